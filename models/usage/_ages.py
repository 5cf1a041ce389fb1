"""The optimal replacement age for one constant profile, when failures stay hidden.

With F(t) = P(X_t ≥ L), replacing at the age A costs, per unit of time,

    (c_p (1 − F(A)) + c_c F(A) + c_u ∫₀ᴬ F(t) dt) / A.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid
from renewal.kernels import Atom, Density, Flow, Kernel, LongRun
from renewal.special import gamma_tails

_GRID = Grid(level=6)
# Steps in the root of the total shape, around the level. A standard deviation is 0.5.
_KNOTS = np.linspace(-4.5, 4.5, 10)
_CANDIDATES = 48
_ZOOMS = 6


class Prices(NamedTuple):
    """c_p, c_c and c_u."""

    preventive: jax.Array
    corrective: jax.Array
    downtime: jax.Array


class _Life(Kernel):
    shape: jax.Array
    level: jax.Array
    age: jax.Array
    costs: Prices

    @property
    def size(self) -> int:
        return 1

    def terms(self, node: jax.Array) -> list[Atom | Density]:
        def down(time: jax.Array) -> Flow:
            failed = gamma_tails(self.shape * time, self.level)[1]
            return Flow(reward={"cost": self.costs.downtime * failed})

        working, failed = gamma_tails(self.shape * self.age, self.level)
        cost = self.costs.preventive * working + self.costs.corrective * failed
        knots = jnp.maximum(jnp.sqrt(self.level) + _KNOTS, 0) ** 2 / self.shape
        return [
            Atom(self.age, Flow(move=jnp.ones(1), reward={"cost": cost})),
            Density(down, self.age, knots=knots),
        ]


@jax.jit
def optimal_ages(shapes: jax.Array, level: jax.Array, costs: Prices) -> jax.Array:
    """One age for each shape, for `level` in units of the scale; 0 or ∞ where none is optimal.

    The cost can dip, rise and fall again, so a wide scan comes before the narrow ones.
    """
    root = jnp.sqrt(level)
    near = jnp.linspace(jnp.maximum(root - 4.5, 0.3), root + 4.5, _CANDIDATES * 3 // 4) ** 2
    totals = jnp.append(near[0] * np.geomspace(1e-6, 0.8, _CANDIDATES // 4), near)

    def best(shape: jax.Array) -> jax.Array:
        def cost_rate(age: jax.Array) -> jax.Array:
            return LongRun.of(_Life(shape, level, age, costs), _GRID, 0).rates()["cost"]

        def zoom(ages: jax.Array, _: None) -> tuple[jax.Array, tuple[jax.Array, ...]]:
            rates = jax.vmap(cost_rate)(ages)
            index = jnp.argmin(rates)
            low, high = ages[jnp.clip(index + np.array([-1, 1]), 0, _CANDIDATES - 1)]
            return jnp.linspace(low, high, _CANDIDATES), (ages[index], rates[index])

        ages, rates = jax.lax.scan(zoom, totals / shape, length=_ZOOMS)[1]
        # A unit that is never replaced ends up down for ever.
        age = jnp.where(costs.preventive > 0, ages[-1], 0.0)
        return jnp.where(rates[-1] < costs.downtime, age, jnp.inf)

    return jax.lax.map(best, shapes)
