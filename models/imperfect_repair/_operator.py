"""The imperfect-repair model on one grid, from its kernel in standard units."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from renewal import Grid, Quantity
from renewal.models._quantities import reflected
from renewal.models.imperfect_repair._kernel import UNTIL_FAILURE
from renewal.models.imperfect_repair._squared import ACTIONS, SquaredRepairs
from renewal.operators import Operator, Square, Values
from renewal.special import gamma_tails

# Two probabilities, each from its own equation, are scaled to sum to 1: the smaller decides.
_PAIRS = {name: two for two in (("availability", "unavailability"), UNTIL_FAILURE) for name in two}
_FOR_EVER = ("present", "equivalent")


class RepairOperator(Operator):
    """The kernel sees a failure when the team arrives, which is later by the time spent down."""

    renewals, until_failure, hidden = ACTIONS, UNTIL_FAILURE, "downtime"

    def __init__(self, model: Any, grid: Grid) -> None:
        super().__init__(model, grid)
        self.start, self.speed, costs = self.kernel.start, model.wear.shape, model.costs
        self.prices = {
            "downtime": costs.downtime,
            "repairs": costs.repair,
            "preventive_replacements": costs.repair + costs.preventive,
            "corrective_replacements": costs.corrective,
        }
        # An alarm at time 0 makes an atom, for which this grid must have been planned.
        is_planned = (model.start < model.threshold) | (grid.ticks > 0)
        self._nan_if_unplanned = jnp.where(is_planned, 1.0, jnp.nan)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        return jax.tree.map(reflected, super().totals(names, rate, stopped=stopped))

    def averages(self, names: Collection[str]) -> Values:
        found = super().averages(names)
        return {name: reflected(found[name]) for name in names}

    def squared(self, square: Square) -> SquaredRepairs:
        prices = dict(self.weights(square.name))
        prices["downtime"] = prices["downtime"] / self.speed
        return SquaredRepairs(self.kernel, square, prices)

    def needs(self, name: str) -> Collection[str]:
        return _PAIRS.get(name) or super().needs(name)

    def read(self, name: str, found: Mapping[str, Any]) -> Any:
        if name in _PAIRS:
            return found[name] / (found[_PAIRS[name][0]] + found[_PAIRS[name][1]])
        return found[name] / self.speed if name == "downtime" else super().read(name, found)

    def finished(self, result: Quantity, value: jax.Array) -> tuple[jax.Array, Any]:
        value, cut = self._with_latest(value) if result.name == "reliability" else (value, None)
        return self._nan_if_unplanned * (
            reflected(value) if result.question in _FOR_EVER else value
        ), cut

    def _with_latest(self, reliability: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The kernel leaves out the latest alarms, and with them the wear that stays untouched.

        With no room above the threshold, that is all that survives.
        """
        time, (threshold, room, margin, *_) = self.time * self.speed, self.kernel.given
        is_late = time > self.kernel.latest
        untouched = jnp.where(is_late, gamma_tails(time, margin + room)[0], 0.0)
        # No more can be missing than the chance of so late an alarm.
        lost = jnp.minimum(untouched, gamma_tails(self.kernel.latest, threshold)[0])
        is_all = (room == 0) & is_late
        return jnp.where(is_all, untouched, reliability), jnp.where(is_all, 0.0, 2 * lost)
