"""What all policies make of their counts and downtime."""

from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp

from renewal import Grid
from renewal.discounting import annuity
from renewal.operators import Operator, Values


class Priced(Operator):
    """The prices, and the inspections of usage, which no policy has to solve for."""

    def __init__(self, model: Any, grid: Grid) -> None:
        super().__init__(model, grid)
        costs, is_joint = model.costs, model.policy == "hubm1"
        self._clock = {"hubm2": model.usage_period, "ubm": model.period}.get(model.policy)
        self.prices = {
            "preventive_replacements": costs.preventive,
            "corrective_replacements": costs.corrective,
            "health_inspections": costs.health_inspection + is_joint * costs.usage_inspection,
            "downtime": costs.downtime,
            **({} if self._clock is None else {"usage_inspections": costs.usage_inspection}),
        }

    def needs(self, name: str) -> Collection[str]:
        others = {"uptime": ["downtime"], "usage_inspections": ["health_inspections"]}
        return others.get(name) or super().needs(name)

    def read(self, name: str, found: Mapping[str, Any]) -> Any:
        if name == "usage_inspections" and self._clock is None:
            return found["health_inspections"] * (self.model.policy == "hubm1")
        return 1 - found["downtime"] if name == "uptime" else super().read(name, found)

    def with_clock(self, found: Values, rate: Any, *, timed: bool) -> Values:
        """With the inspections at the multiples of a period: as totals, or else as rates."""
        if (period := self._clock) is None:
            return found
        ticks = 1 / period if rate is None else jnp.exp(-rate * period) / annuity(rate, period)
        if timed:
            count = jnp.floor(self.time / period)
            ticks = count if rate is None else ticks * annuity(rate, count * period)
        like = next(iter(found.values()))
        return found | {"usage_inspections": jnp.broadcast_to(ticks, like.shape)}
