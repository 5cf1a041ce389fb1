"""Imperfect repair by virtual age, with a replacement at each multiple of a period P.

The periods are independent, so their means add, and so do their variances. With q = e^(−δP), the
cost c of a replacement, and V_v(t) the cost of the repairs from the age v, the time kP + t costs

    V_start(P) + (q + … + q^(k−1)) V_0(P) + (q + … + q^k) c + q^k V_0(t).
"""

import dataclasses
import math
from collections.abc import Collection, Iterator
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Model, Quantity, discounting
from renewal.laws import Exponential, Law
from renewal.models._lives import lasts
from renewal.models._quantities import declared, deviations, scales
from renewal.models.virtual_age._repairs import repairs
from renewal.parameters import Parameters, Rule, choice, number

# Past this cumulative hazard, the law of the next run has lost six digits to rounding.
_MOST_HAZARD = 1e10


class _Recipe(NamedTuple):
    """How a result follows from those of `Repairs`, at a time and for ever."""

    in_a_period: str
    endless: str
    is_count: bool = False
    is_discounted: bool = False
    power: int = 1


_RECIPES = {
    "failures": _Recipe("cost", "cost", is_count=True),
    "cost": _Recipe("cost", "cost"),
    "cost_rate": _Recipe("cost", "cost_rate"),
    **{
        q.name: _Recipe("discounted_cost", q.name, is_discounted=True)
        for q in discounting.QUANTITIES
    },
    "cost_deviation": _Recipe("cost_deviation", "cost_deviation", power=2),
    "renewal_deviation": _Recipe("cost_deviation", "cost_deviation", is_count=True, power=2),
    "present_cost_deviation": _Recipe(
        "discounted_cost_deviation", "present_cost_deviation", is_discounted=True, power=2
    ),
}


class Costs(Parameters):
    """The cost of a repair, and of a periodic replacement."""

    _: KW_ONLY
    repair: jax.Array = number(at_least=0, linear=True, default=0.0)
    preventive: jax.Array = number(at_least=0, linear=True, default=0.0)


class _Sizes(NamedTuple):
    """Which periods a grid serves. Each flag adds a solve."""

    finite: int
    infinite: int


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
            Quantity("failures", "the mean number of failures up to `time`", "count", True),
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
        if self.period < math.inf or self._settles:
            return {}
        reason = "without replacements the virtual age grows for ever. Give a period"
        discounted = ("present_cost", "equivalent_cost_rate") * bool(self.discount_rate == 0)
        return dict.fromkeys(("cost_rate", *discounted), reason)

    @property
    def _settles(self) -> Any:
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
        time = self._times(self.period) if is_finite else self.time
        grid = Grid(level=2) if time is None else self._plan_until(time)
        # The kink at the oldest age is never felt, so it is not searched for.
        sizes = _Sizes(int(is_finite), int(not is_finite))
        return dataclasses.replace(grid, sizes=sizes, breaks=Grid().breaks)

    def _plan_until(self, time: Any) -> Grid:
        process = repairs(self, time, self.start.max())
        try:
            return process.plan()
        except InputError:
            if -self.lifetime.log_survival(np.asarray(process.oldest)) < _MOST_HAZARD:
                raise
        key = "period" if self.period < math.inf else "time"
        raise InputError(
            f"{key} = {np.max(self.get(key)):g} is past the size limit: from start = "
            f"{self.start.max():g}, the unit gets so old that its failures come too fast to follow"
        )

    def fits(self, grid: Grid) -> bool:
        return repairs(self, None, self.start.max()).fits(dataclasses.replace(grid, sizes=()))

    def evaluate(self, grid: Grid, names: Collection[str] | None = None) -> dict[str, jax.Array]:
        wanted = [
            one
            for one in self.quantities()
            if (one.name in names if names else not one.on_request)
            and (self.time is not None or not one.timed)
            and (self.discount_rate is not None or not _RECIPES[one.name].is_discounted)
        ]
        sizes, plain = grid.named(_Sizes), dataclasses.replace(grid, sizes=())
        finite = self._periodic(plain, wanted) if sizes.finite and wanted else {}
        endless = self._endless(plain, wanted) if sizes.infinite else {}
        return {
            name: jnp.where(
                self.period < math.inf, finite.get(name, jnp.nan), endless.get(name, jnp.nan)
            )
            for name, *_ in wanted
        }

    def _endless(self, grid: Grid, wanted: list[Quantity]) -> dict[str, jax.Array]:
        results = {}
        for is_timed, time in ((True, self.time), (False, None)):
            recipes = {one.name: _RECIPES[one.name] for one in wanted if one.timed == is_timed}
            names = sorted({recipe.endless for recipe in recipes.values()})
            found = repairs(self, time, self.start).evaluate(grid, names) if names else {}
            for name, recipe in recipes.items():
                results[name] = found[recipe.endless] * (
                    1.0 if recipe.is_count else self.costs.repair
                )
                if not is_timed:
                    rate: Any = self.discount_rate if recipe.is_discounted else 0.0
                    exists = self._settles | (rate > 0)
                    results[name] += jnp.where(exists, 0.0, jnp.nan)
        return results

    def _periodic(self, grid: Grid, wanted: list[Quantity]) -> dict[str, jax.Array]:
        # Where the period is infinite these values are not used, and only have to be finite.
        period = jnp.where(self.period < math.inf, self.period, self.lifetime.mean())
        process = repairs(self, self._times(period), jnp.append(self.start, 0.0))
        found = process.evaluate(grid, sorted({_RECIPES[one.name].in_a_period for one in wanted}))
        return {one.name: self._summed(one, found, period) for one in wanted}

    def _summed(self, result: Quantity, found: dict[str, jax.Array], period: Any) -> jax.Array:
        """One result, from values by (each start and then 0, the period and then each rest)."""
        recipe, costs = _RECIPES[result.name], self.costs
        values = (
            found[recipe.in_a_period] * (1.0 if recipe.is_count else costs.repair)
        ) ** recipe.power
        replacement = 0.0 if recipe.is_count or recipe.power == 2 else costs.preventive
        rate: Any = self.discount_rate if recipe.is_discounted else 0.0
        first, new = values[:-1, :1], values[-1:, :1]
        kept, annuity = (
            jnp.exp(-recipe.power * rate * period),
            partial(discounting.annuity, recipe.power * rate),
        )
        if result.timed:
            count = _whole_periods(self.time, period).reshape(1, -1)
            later = new * annuity((count - 1) * period) + replacement * annuity(count * period)
            total = first + kept * later / annuity(period) + kept**count * values[-1:, 1:]
            total = jnp.where(count > 0, total, values[:-1, 1:])
        else:
            total = rate * first + kept * (new + replacement) / annuity(period) / recipe.power
            if result.name in ("present_cost", "present_cost_deviation"):
                total = discounting.present_value(total, rate)
        if recipe.power == 2:
            total = jnp.where(total > 0, jnp.sqrt(jnp.where(total > 0, total, 1.0)), total)
        return total.reshape(self.start.shape + jnp.shape(self.time if result.timed else 0))  # type: ignore[arg-type]

    def _times(self, period: Any) -> jax.Array:
        """The times to solve for: one period, and what each time has beyond whole periods."""
        if self.time is None:
            return jnp.asarray(period)[None]
        rest = self.time - period * _whole_periods(self.time, period)
        return jnp.append(period, jnp.where(rest >= 0, rest, rest - jax.lax.stop_gradient(rest)))


def _whole_periods(time: Any, period: Any) -> jax.Array:
    return jnp.floor(time / period * (1 + 1e-12))
