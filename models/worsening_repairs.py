"""Repairs that leave some wear and speed it up, after Do, Voisin, Levrat & Iung (2015)."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax

from renewal.blocks import Block, below, failed, inspection, working
from renewal.kernels import Interval, Landing
from renewal.laws import Law
from renewal.models._catalogue import Policy, RepairCosts
from renewal.models.wear import GammaWear
from renewal.parameters import Rule, count, number


class WorseningRepairs(Policy):
    """From the threshold on, a working unit is repaired, or replaced if it has had its `repairs`.

    A repair multiplies the wear by `kept` or a draw of it, and ``wear.shape`` by `speedup`.
    """

    _: KW_ONLY
    failure_level: jax.Array = number(above=0)
    threshold: jax.Array = number(at_least=0)
    period: jax.Array | Law = number(above=0)
    repairs: int = count(at_most=30)
    speedup: jax.Array = number(above=0)
    kept: jax.Array | Law = number(at_least=0, at_most=1)
    wear: GammaWear
    costs: RepairCosts = eqx.field(default_factory=RepairCosts)

    at_most: ClassVar = {"threshold": "failure_level"}

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if isinstance(self.kept, Law):
            yield Rule("kept", self.kept.support()[1] <= 1, "is a share, so its law must end by 1")

    def states(self) -> dict[str, Any]:
        return {"wear": Interval(0.0, self.failure_level), "repairs": range(self.repairs + 1)}

    def transitions(self, x: Any, to: Landing) -> list[Block]:
        wear, costs = self.wear.replace(shape=self.wear.shape * self.speedup**x.repairs), self.costs
        repaired = {"wear": lambda found: found * self.kept, "repairs": x.repairs + 1}
        found = inspection(wear, x.wear, after=self.period, failure_level=self.failure_level)
        return found.outcomes(
            below(self.threshold),
            working(when=x.repairs < self.repairs, then=repaired, cost=costs.repair, repairs=1),
            working(cost=costs.preventive, preventive_replacements=1),
            failed(cost=costs.corrective, cost_per_time=costs.downtime, corrective_replacements=1),
            cost=costs.inspection,
            inspections=1,
        )
