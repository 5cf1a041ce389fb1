"""Wiener wear, which can fall. A unit fails when its path first reaches the failure level."""

import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr

from renewal.blocks._wear import Wear
from renewal.parameters import number

# A shorter time is taken as this one, over which no result can tell the gain from 0.
_INSTANT = 1e-40


class WienerWear(Wear):
    """Wear whose gain over a time t is normal, with mean ``drift * t``.

    Its standard deviation is ``volatility * sqrt(t)``. The wear can fall, below 0 too. A failure
    counts from the first passage of the level, even if the path is below it again when it is read.
    """

    name: ClassVar[str] = "wiener"

    _: KW_ONLY
    drift: jax.Array = number(above=0)
    volatility: jax.Array = number(above=0)

    def moments(self) -> tuple[Any, Any]:
        return self.drift, self.volatility**2

    def deviation(self, time: Any) -> jax.Array:
        """The standard deviation of the gain over a time."""
        return self.volatility * jnp.sqrt(jnp.where(time > _INSTANT, time, _INSTANT))

    def density(self, time: jax.Array, gain: jax.Array) -> jax.Array:
        deviation = self.deviation(time)
        score = (gain - self.drift * time) / deviation
        return jnp.exp(-(score**2) / 2) / (math.sqrt(2 * math.pi) * deviation)

    def no_gain(self, time: jax.Array) -> float:
        return 0.0

    def tails(self, time: jax.Array, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The chances that the path has not yet reached a gain at a time, and that it has."""
        deviation, mean = self.deviation(time), self.drift * time
        room = jnp.where(gain > 0, gain, 0.0)
        # The paths that came back, by reflection. Beyond 1e6 deviations there have long been none.
        far = log_ndtr(jnp.maximum(-(room + mean) / deviation, -1e6), series_order=8)
        back = jnp.exp(jnp.minimum(2 * self.drift * room / self.volatility**2 + far, 0.0))
        back = jnp.where(room + mean < 1e6 * deviation, back, 0.0)
        below, above = (
            ndtr((room - mean) / deviation) - back,
            ndtr((mean - room) / deviation) + back,
        )
        return jnp.where(gain > 0, below, 0.0), jnp.where(gain > 0, above, 1.0)
