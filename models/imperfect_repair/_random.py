"""Model I with a delay or an efficiency that each visit draws anew, as a process of blocks."""

from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp

from renewal import Grid, Process, Quantity
from renewal.blocks import Block, alarm, below, failed, working
from renewal.kernels import Interval, Landing
from renewal.laws import Beta, Law
from renewal.operators import Operator
from renewal.parameters import Parameters

# Each is a panel of the mesh. Those of a longer table are each too slight to need one.
_MOST_KINKS = 6


class RandomRepairs(Process):
    """The rules of an `ImperfectRepair`."""

    policy: Parameters

    @classmethod
    def of(cls, model: Any) -> "RandomRepairs":
        return cls(model, time=model.time, discount_rate=model.discount_rate)

    def states(self) -> list[Interval]:
        model: Any = self.policy
        return [Interval(0.0, model.threshold, kinks=model.threshold - _kinks(model))]

    def beginning(self) -> tuple[Any, Any]:
        return self.policy.get("start"), 0

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        model: Any = self.policy
        keys = ("threshold", "delay", "failure_level", "efficiency")
        visit, costs = alarm(model.wear, x, **{key: model.get(key) for key in keys}), model.costs
        return visit.outcomes(
            below(model.threshold, cost=costs.repair, repairs=1),
            working(cost=costs.repair + costs.preventive, preventive_replacements=1),
            failed(cost=costs.corrective, cost_per_time=costs.downtime, corrective_replacements=1),
        )

    def operator(self, grid: Grid) -> Operator:
        operator = super().operator(grid)
        own = {one.name: one for one in operator.offered()}

        def offered() -> Collection[Quantity]:
            down = own["long_run_unavailability"].equation
            pairs = {"availability": "unavailability", "reliability": "failure_probability"}
            others = (own[n]._replace(name=pairs[n], equation=down) for n in pairs if n in own)
            return [*own.values(), *others]

        vars(operator)["offered"] = offered
        return operator


def _kinks(model: Any) -> jax.Array:
    """The margins from which every repair of some efficiency holds, and one that leads to such."""
    room, law = model.failure_level - model.threshold, model.efficiency
    parts = [part for _, part in law.parts()] if isinstance(law, Law) else []
    ends = {id(end): end for one in parts if not isinstance(one, Beta) for end in one.support()}
    given = list(ends.values())[:_MOST_KINKS] if parts else [law]
    shares = jnp.maximum(jnp.array(given, float), 1e-9)
    first = room * (1 - shares) / shares
    return first if parts else jnp.append(first, first * (1 + 1 / shares))
