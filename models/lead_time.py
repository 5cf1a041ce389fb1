"""A spare part that takes time to come, after Wang, Chu & Mao (2008)."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax

from renewal.blocks import Block, Wear, below, failed, inspection, working
from renewal.kernels import Interval, Landing
from renewal.laws import Law
from renewal.models._catalogue import Costs, Policy
from renewal.parameters import number


class LeadTime(Policy):
    """A part is ordered at a reading from the threshold on, or at a failure, which shows at once.

    It is fitted `lead_time` later, with no inspection between.
    """

    _: KW_ONLY
    failure_level: jax.Array = number(above=0)
    threshold: jax.Array = number(at_least=0)
    period: jax.Array | Law = number(above=0)
    lead_time: jax.Array | Law = number(at_least=0)
    wear: Wear
    costs: Costs = eqx.field(default_factory=Costs)

    at_most: ClassVar = {"threshold": "failure_level"}

    def states(self) -> dict[str, Any]:
        return {"wear": Interval(0.0, self.failure_level), "ordered": range(2)}

    def transitions(self, x: Any, to: Landing) -> list[Block]:
        level, costs = self.failure_level, self.costs
        read = inspection(self.wear, x.wear, after=self.period, failure_level=level, hidden=False)
        fitted = inspection(self.wear, x.wear, after=self.lead_time, failure_level=level)
        return read.outcomes(
            below(self.threshold, cost=costs.inspection, inspections=1),
            working(then={"ordered": 1}, cost=costs.inspection, inspections=1),
            failed(then={"wear": level, "ordered": 1}),
            weight=x.ordered == 0,
        ) + fitted.outcomes(
            working(cost=costs.preventive, preventive_replacements=1),
            failed(cost=costs.corrective, cost_per_time=costs.downtime, corrective_replacements=1),
            weight=x.ordered == 1,
        )
