"""An inspection of Wiener wear.

With the room r to the failure level, a path that gains g < r over the time τ has stayed below the
level with the chance 1 − exp(−2 r (r − g) / (σ² τ)), as a Brownian bridge does.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal.blocks._block import Features
from renewal.blocks._inspection import WearInspection
from renewal.blocks._wear import gain_points, scales
from renewal.blocks._wiener import WienerWear
from renewal.kernels import gauss
from renewal.kernels._grid import Grid

_SCORES = np.array([-9.0, -6.0, -4.0, -2.0, 0.0, 2.0, 4.0, 6.5, 9.0, 12.0, 15.0])
# Powers of e by which the bridge's chance of passing has fallen.
_FOLDS = np.array([2.0, 8.0, 20.0])
# Multiples of the time in which the noise alone crosses the room.
_CROSSINGS = np.array([0.015, 0.05, 0.2, 1.0, 5.0, 25.0, 125.0, 625.0])
# No path ever drops by more grains than this, but with the chance e^−50.
_DEEPEST = 25.0


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class FallingInspection(WearInspection):
    """Its values are smooth at every level, so its mesh needs no grading."""

    wear: WienerWear

    def _features(self) -> Features:
        grain = scales(self.wear)[1]
        stride = self.wear.deviation(self._mean_wait())
        return Features(grains=self.failure_level / grain, depth=grain / 2, stride=stride)

    def _time_knots(self) -> jax.Array:
        room, noise = jax.lax.stop_gradient((self.failure_level - self.x, self.wear.volatility))
        return jnp.append(super()._time_knots(), (room / noise) ** 2 * _CROSSINGS)

    @property
    def _least_gain(self) -> Any:
        return -_DEEPEST * scales(self.wear)[1]

    def _density(self, gain: jax.Array) -> jax.Array:
        room = self.failure_level - self.x
        folds = 2 * room * (room - gain) / self.wear.deviation(self.after) ** 2
        return super()._density(gain) * -jnp.expm1(-jnp.where(folds > 0, folds, 0.0))

    def _gain_knots(self) -> jax.Array:
        deviation, room = self.wear.deviation(self.after), self.failure_level - self.x
        layer = room - _FOLDS * deviation**2 / (2 * room + deviation)
        bulk = self.wear.drift * self.after + _SCORES * deviation
        return jax.lax.stop_gradient(jnp.append(bulk, layer))

    def _gain_rule(self, knots: Any, low: Any, high: Any, cuts: Any, grid: Grid) -> tuple[Any, Any]:
        low, high = self._possible(low, high)
        inner = jnp.append(knots, cuts)
        inner = jnp.where(inner <= low, low, jnp.where(inner >= high, high, inner))
        nodes, weights = gauss(jnp.hstack([low, jnp.sort(inner), high]), gain_points(grid))
        return nodes.ravel(), weights.ravel()
