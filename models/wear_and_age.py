"""Ageing wear, inspected on the schedule of Grall, Dieulle, Bérenguer & Roussignol (2002)."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from renewal.blocks import Block, Wear, aged, below, failed, inspection, working
from renewal.kernels import Interval, Landing
from renewal.models._catalogue import Policy, RepairCosts
from renewal.parameters import number


class WearAndAge(Policy):
    """A unit is repaired from a threshold of wear on, and replaced from an age on.

    The wait falls linearly with the wear, from `period` at 0 to `shortest_period` at the threshold.
    A repair removes the share `efficiency` of the wear, and leaves the age as it is.
    """

    _: KW_ONLY
    failure_level: jax.Array = number(above=0)
    threshold: jax.Array = number(above=0)
    age: jax.Array = number(above=0)
    period: jax.Array = number(above=0)
    shortest_period: jax.Array = number(above=0)
    efficiency: jax.Array = number(at_least=0, at_most=1)
    wear: Wear
    costs: RepairCosts = eqx.field(default_factory=RepairCosts)

    at_most: ClassVar = {"threshold": "failure_level", "shortest_period": "period"}

    def states(self) -> dict[str, Any]:
        return {"wear": Interval(0.0, self.failure_level), "age": Interval(0.0, self.age)}

    def transitions(self, x: Any, to: Landing) -> list[Block]:
        level, costs, left = self.failure_level, self.costs, 1 - self.efficiency
        worn = jnp.minimum(x.wear / self.threshold, 1.0)
        wait = self.period - (self.period - self.shortest_period) * worn
        return inspection(self.wear, x.wear, age=x.age, after=wait, failure_level=level).outcomes(
            aged(self.age, cost=costs.preventive, preventive_replacements=1),
            below(self.threshold),
            working(then=lambda found: left * found, cost=costs.repair, repairs=1),
            failed(cost=costs.corrective, cost_per_time=costs.downtime, corrective_replacements=1),
            cost=costs.inspection,
            inspections=1,
        )
