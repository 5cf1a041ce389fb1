"""Runs and repairs without end: the two models of Kijima (1989).

From the virtual age v a run lasts U, with the survival function S(v + u) / S(v). With ρ the
efficiency, the repair then leaves v + (1 − ρ) U (Kijima I) or (1 − ρ)(v + U) (Kijima II).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Process
from renewal.blocks import Block, failed, life
from renewal.kernels import Interval, Landing
from renewal.laws import Law
from renewal.parameters import choice, number

# The states reach this many times as far as the ages that can occur, so that their end is not felt.
# At 1.3 times, the example converged to 1e-5 only.
_SPARE = 2.0
# Later costs are discounted by more than e to this power, and later ages are as unlikely.
_FOLDS = 32.0


class Repairs(Process):
    """On the virtual ages up to `oldest`. Its cost counts the failures."""

    lifetime: Law
    efficiency: jax.Array = number()
    oldest: jax.Array = number()
    repair: str = choice("last-run", "whole-age")

    def states(self) -> list[Interval]:
        return [Interval(0.0, self.oldest, panels=6)]

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        def repaired(run: jax.Array) -> jax.Array:
            removed = self.efficiency * (run if self.repair == "last-run" else x + run)
            return jnp.minimum(x + run - removed, self.oldest)

        return life(self.lifetime, age=x).outcomes(failed(then=repaired, cost=1))


def repairs(model: Any, time: Any, start: Any) -> Repairs:
    """The process of a `VirtualAge` up to a time or for ever, on all ages that matter by then."""
    oldest = _oldest(*jax.lax.stop_gradient((model, time)))
    fields = {"start": start, "time": time, "discount_rate": model.discount_rate}
    return Repairs(model.lifetime, model.efficiency, oldest, model.repair, **fields)


def _oldest(model: Any, time: Any) -> jax.Array:
    life_span, kept = model.lifetime.mean(), 1 - model.efficiency
    horizon = 1e3 * life_span if time is None else jnp.max(time)
    if time is None and model.discount_rate is not None and model.repair == "last-run":
        horizon = jnp.minimum(_FOLDS / model.discount_rate, 1e100)
    gained = kept * horizon
    if model.repair == "whole-age":
        # From an age v, a repair leaves more only after a run of v ρ / (1 − ρ).
        ages = gained * 0.8 ** np.arange(60.0)
        runs = ages * (1 / jnp.maximum(kept, 1e-9) - 1)
        grows = jax.vmap(lambda age, run: model.lifetime.after(age).survival(run))(ages, runs)
        gained = jnp.min(ages, initial=gained, where=grows < math.exp(-_FOLDS))
    return jnp.max(model.start) + _SPARE * gained + 1e-3 * life_span
