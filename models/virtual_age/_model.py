"""Imperfect repair by virtual age, with a replacement at each multiple of a period."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax

from renewal import Grid, InputError, Model, Quantity, discounting
from renewal.laws import Exponential, Law
from renewal.models._lives import lasts
from renewal.models._quantities import at_time, declared, deviations, scales
from renewal.models.virtual_age._periods import Periods, times_to_solve
from renewal.models.virtual_age._repairs import plan_repairs, repairs_fit
from renewal.parameters import Parameters, Rule, choice, number


class Costs(Parameters):
    """The cost of a repair, and of a periodic replacement."""

    _: KW_ONLY
    repair: jax.Array = number(at_least=0, linear=True, default=0.0)
    preventive: jax.Array = number(at_least=0, linear=True, default=0.0)


class VirtualAge(Model):
    """A unit that is repaired at once at each failure, and replaced at each multiple of a period.

    Parameters
    ----------
    lifetime
        The law of the first run of a new unit.
    repair
        What a repair removes a share of: the "last-run" (Kijima I) or the "whole-age" (Kijima II).
    efficiency
        That share. 0 is minimal repair, and 1 leaves a new unit as new.
    period
        Infinity means no replacement. One at exactly `time` counts.
    start
        The virtual age at time 0, or a list of them.
    time
        One time or a list. Without it, only long-run results are given.
    discount_rate
        Per unit of time.
    """

    _: KW_ONLY
    lifetime: Law
    repair: str = choice("last-run", "whole-age", default="last-run")
    efficiency: jax.Array = number(at_least=0, at_most=1)
    period: jax.Array = number(above=0, infinite=True, default=math.inf)
    costs: Costs = eqx.field(default_factory=Costs)
    start: jax.Array = number(at_least=0, ndim=(0, 1), default=0.0)
    time: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)
    discount_rate: jax.Array | None = number(at_least=0, default=None)

    def quantities(self) -> list[Quantity]:
        return declared(
            at_time("failures", "the mean number of failures up to `time`", "count"),
            "cost",
            "cost_rate",
            *discounting.QUANTITIES,
            *deviations("cost", "present_cost", renewals="failures", count="failures"),
        )

    def rules(self) -> Iterator[Rule]:
        yield lasts(self.lifetime)
        yield self.lifetime.ends("lifetime")
        renews = (self.efficiency == 1) & (self.start.max() < self.lifetime.support()[1])
        reason = "must have no upper end, unless efficiency = 1: failures would crowd without limit"
        yield Rule("lifetime", renews | (self.lifetime.support()[1] == math.inf), reason)

    def undefined(self) -> dict[str, str]:
        if self.period < math.inf or self.settles:
            return {}
        reason = "without replacements the virtual age grows for ever. Give a period"
        discounted = ("present_cost", "equivalent_cost_rate") * bool(self.discount_rate == 0)
        return dict.fromkeys(("cost_rate", *discounted), reason)

    @property
    def settles(self) -> Any:
        """Whether the failures have a long-run rate, with no replacements."""
        forgets = (self.efficiency > 0) & (self.repair == "whole-age")
        return (self.efficiency == 1) | forgets | isinstance(self.lifetime, Exponential)

    def result_scales(self) -> dict[str, float]:
        return scales(self)

    def notes(self) -> list[str]:
        if self.discount_rate is None:
            return []
        return discounting.notes(self.discount_rate, min(self.period, self.lifetime.mean()))

    def plan(self) -> Grid:
        is_finite = bool(self.period < math.inf)
        if not is_finite and self.time is None and self.discount_rate is None and self.undefined():
            raise InputError("time is missing: without a period, this model has no long run")
        time = times_to_solve(self.time, self.period) if is_finite else self.time
        return plan_repairs(self, time, "period" if is_finite else "time")

    def fits(self, grid: Grid) -> bool:
        return repairs_fit(grid)

    def operator(self, grid: Grid) -> Periods:
        return Periods(self, grid)
