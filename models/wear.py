"""Processes of wear: gamma and inverse Gaussian."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr

from renewal import Grid, InputError
from renewal.blocks import Wear
from renewal.blocks import WienerWear as WienerWear
from renewal.models._alarm import GammaArrival, SlowFactor
from renewal.parameters import Rule, number
from renewal.special import gamma_tails, log_poisson

_NOT_THE_STATE = "must be left out: only the inspection model takes it, with efficiency = 1"
# The kernels of one solve share its trace, and with that its table.
_slow_factor = jax.jit(SlowFactor, static_argnums=(2, 3))


class GammaWear(Wear):
    """Wear whose increment over a time t has a gamma law of shape ``shape * t``.

    Parameters
    ----------
    shape
        α, per unit of time. The usage model takes one per profile.
    rate, scale
        Exactly one of them, by keyword; each is the other's inverse. The papers call both β.
    exponent
        With it, the shape gathered by the age t is ``shape * t**exponent``.
    rate_variation
        With it, each unit draws its rate from a gamma law with the mean `rate` and this coefficient
        of variation.
    """

    name: ClassVar[str] = "gamma"

    _: KW_ONLY
    shape: jax.Array = number(above=0, ndim=(0, 1))
    rate: jax.Array | None = number(above=0, default=None)
    scale: jax.Array | None = number(above=0, default=None)
    exponent: jax.Array | None = number(above=0, default=None)
    rate_variation: jax.Array | None = number(at_least=0, default=None)

    def rules(self) -> Iterator[Rule]:
        if (self.rate is None) == (self.scale is None):
            given = "neither is" if self.rate is None else "both are"
            raise InputError(f"rate and scale: give exactly one (scale = 1 / rate); {given} given")
        return super().rules()

    @property
    def inverse_scale(self) -> jax.Array:
        """The rate, whichever of the two was given."""
        return self.rate if self.scale is None else 1 / self.scale  # type: ignore[return-value]

    def stationary(self, key: str = "wear") -> Iterator[Rule]:
        """The rules of a model that holds this wear under `key`, and has no use for an age."""
        if self.exponent is not None:
            yield Rule(f"{key}.exponent", self.exponent == 1, _NOT_THE_STATE)
        if self.rate_variation is not None:
            yield Rule(f"{key}.rate_variation", self.rate_variation == 0, _NOT_THE_STATE)

    def check_stationary(self) -> None:
        if self.shape.ndim:
            raise InputError("wear.shape must be one number in this model, not a list")
        for rule in self.stationary():
            raise InputError(f"{rule.key} {rule.demand}")

    def moments(self) -> tuple[Any, Any]:
        return self.shape / self.inverse_scale, self.shape / self.inverse_scale**2

    def density(self, time: jax.Array, gain: jax.Array) -> jax.Array:
        shape = self.shape * time
        return shape / gain * jnp.exp(log_poisson(shape, self.inverse_scale * gain))

    def tails(self, time: jax.Array, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
        return gamma_tails(self.shape * time, self.inverse_scale * gain)

    def arrival(self, delay: Any, latest: Any, grid: Grid, panels: int) -> GammaArrival:
        spread = max(2, math.ceil(panels / 2))
        slow = _slow_factor(self.shape * delay, self.shape * latest, grid.order + 1, spread)
        return GammaArrival(slow, self.shape, self.inverse_scale)


class InverseGaussianWear(Wear):
    """Wear whose increment over a time t is inverse Gaussian: IG(``mean * t``, ``shape * t**2``).

    Parameters
    ----------
    mean
        The mean gain per unit of time.
    shape
        The variance per unit of time is ``mean**3 / shape``.
    """

    name: ClassVar[str] = "inverse-gaussian"

    _: KW_ONLY
    mean: jax.Array = number(above=0)
    shape: jax.Array = number(above=0)

    def moments(self) -> tuple[Any, Any]:
        return self.mean, self.mean**3 / self.shape

    def density(self, time: jax.Array, gain: jax.Array) -> jax.Array:
        exponent = -self.shape * (gain / self.mean - time) ** 2 / (2 * gain) - 1.5 * jnp.log(gain)
        return time * jnp.sqrt(self.shape / (2 * math.pi)) * jnp.exp(exponent)

    def tails(self, time: jax.Array, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
        safe = jnp.where(gain > 0, gain, 1.0)
        root, due = jnp.sqrt(self.shape / safe), safe / self.mean
        # The reflected term of a Brownian passage. Beyond 1e4 deviations it has long been 0.
        far = log_ndtr(jnp.maximum(-root * (due + time), -1e4), series_order=8)
        reflected = jnp.exp(2 * self.shape * time / self.mean + far)
        below, above = ndtr(root * (due - time)) + reflected, ndtr(root * (time - due)) - reflected
        return jnp.where(gain > 0, below, 0.0), jnp.where(gain > 0, above, 1.0)
