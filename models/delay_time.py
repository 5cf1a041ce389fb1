"""The delay-time model of Christer (1982), with inspections that can miss a defect."""

import math
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax

from renewal.blocks import Block, failed, inspection, working
from renewal.kernels import Interval, Landing
from renewal.laws import Law
from renewal.models._catalogue import Policy, price
from renewal.parameters import Parameters, number


class Costs(Parameters):
    """The cost of an inspection, of a replacement on top of it, and of one after a failure."""

    _: KW_ONLY
    inspection: jax.Array = price()
    preventive: jax.Array = price()
    corrective: jax.Array = price()


class DelayTime(Policy):
    """A defect comes after the time `defect`, and leads to a failure `delay` later.

    Each inspection finds a present defect with the chance `detection`, and the unit is then
    replaced. A failure shows at once, and is replaced at once.
    """

    _: KW_ONLY
    defect: Law
    delay: Law
    period: jax.Array | Law = number(above=0)
    detection: jax.Array = number(at_least=0, at_most=1, default=1.0)
    costs: Costs = eqx.field(default_factory=Costs)

    def states(self) -> dict[str, Any]:
        return {"age": Interval(0.0, math.inf), "stage": range(2)}

    def transitions(self, x: Any, to: Landing) -> list[Block]:
        costs, seen = self.costs, [0.0, self.detection]
        paid = costs.inspection + costs.preventive
        found = inspection([self.defect, self.delay], x.age, after=self.period, hidden=False)
        return found.outcomes(
            working(when=seen, cost=paid, inspections=1, preventive_replacements=1),
            working(then={}, cost=costs.inspection, inspections=1),
            failed(cost=costs.corrective, corrective_replacements=1),
        )
