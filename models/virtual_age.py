"""Imperfect repair by virtual age: the two models of Kijima (1989), with periodic replacement.

From the virtual age v a run lasts U, with the survival function S(v + u) / S(v). With ρ the
efficiency, the repair then leaves v + (1 − ρ) U (Kijima I) or (1 − ρ)(v + U) (Kijima II).

A replacement at each multiple of the period makes the periods independent, so their means add, and
so do their variances.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Model, Process, Quantity, discounting
from renewal.blocks import Block, failed, life
from renewal.kernels import Interval, Landing
from renewal.laws import Exponential, Law
from renewal.models._lives import lasts
from renewal.models._quantities import declared, deviations
from renewal.parameters import Parameters, Rule, choice, number

# The states reach this factor beyond the ages that can occur, so that their end is not felt.
_SPARE = 2.0
# Later costs are discounted by more than e to this power, and later ages are as unlikely.
_FOLDS = 32.0


class Repairs(Process):
    """Runs and repairs without end, on the virtual ages up to `oldest`."""

    lifetime: Law
    efficiency: jax.Array = number()
    oldest: jax.Array = number()
    repair: str = choice("last-run", "whole-age")

    def states(self) -> list[Interval]:
        return [Interval(0.0, self.oldest, panels=6)]

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        def repaired(run: jax.Array) -> jax.Array:
            removed = self.efficiency * (run if self.repair == "last-run" else x + run)
            return jnp.minimum(x + run - removed, self.oldest)

        return life(self.lifetime, age=x).outcomes(failed(then=repaired, cost=1))


class Costs(Parameters):
    """The cost of a repair, and of a periodic replacement."""

    _: KW_ONLY
    repair: jax.Array = number(at_least=0, default=0.0)
    preventive: jax.Array = number(at_least=0, default=0.0)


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
            Quantity("failures", "the mean number of failures up to `time`", timed=True),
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
        if self.period < math.inf or self.efficiency == 1 or isinstance(self.lifetime, Exponential):
            return {}
        if self.repair == "whole-age" and self.efficiency > 0:
            return {}
        reason = "without replacements the virtual age grows for ever. Give a period"
        discounted = ("present_cost", "equivalent_cost_rate") * bool(self.discount_rate == 0)
        return dict.fromkeys(("cost_rate", *discounted), reason)

    def notes(self) -> list[str]:
        if self.discount_rate is None:
            return []
        return discounting.notes(self.discount_rate, min(self.period, self.lifetime.mean()))

    def plan(self) -> Grid:
        is_finite = bool(self.period < math.inf)
        if not is_finite and self.time is None and self.discount_rate is None and self.undefined():
            raise InputError("time is missing: without a period, this model has no long run")
        times = self._times(self.period if is_finite else None)
        grid = Grid(level=2) if times is None else self._repairs(times, self.start).plan()
        return dataclasses.replace(grid, sizes=_Sizes(int(is_finite), int(not is_finite)))

    def fits(self, grid: Grid) -> bool:
        return self._repairs(None, self.start).fits(dataclasses.replace(grid, sizes=()))

    def evaluate(self, grid: Grid, names: Collection[str] | None = None) -> dict[str, jax.Array]:
        asked = [one for one in self.quantities() if one.name in names] if names else []
        asked = asked or [one for one in self.quantities() if not one.on_request]
        wanted = [one.name for one in asked if self.time is not None or not one.timed]
        if self.discount_rate is None:
            wanted = [name for name in wanted if name not in _DISCOUNTED]
        sizes, plain = grid.named(_Sizes), dataclasses.replace(grid, sizes=())
        is_finite = self.period < math.inf
        finite = self._periodic(plain, wanted) if sizes.finite else dict.fromkeys(wanted, jnp.nan)
        endless = self._endless(plain, wanted) if sizes.infinite else dict.fromkeys(wanted, jnp.nan)
        return {name: jnp.where(is_finite, finite[name], endless[name]) for name in wanted}

    def _endless(self, grid: Grid, names: list[str]) -> dict[str, jax.Array]:
        """Each result is one of `Repairs`, whose cost counts the failures."""
        inner = {name: _COUNTS.get(name, name) for name in names}
        timed = {one.name for one in self.quantities() if one.timed}
        found = {}
        for time, group in ((self.time, inner.keys() & timed), (None, inner.keys() - timed)):
            if group:
                own = sorted({inner[name] for name in group})
                found |= self._repairs(time, self.start).evaluate(grid, own)
        return {n: found[inner[n]] * (1.0 if n in _COUNTS else self.costs.repair) for n in names}

    def _periodic(self, grid: Grid, names: list[str]) -> dict[str, jax.Array]:
        period = jnp.where(self.period < math.inf, self.period, jnp.max(self._times(None, 1.0)))
        starts, rate = jnp.append(self.start, 0.0), self.discount_rate
        inner = {_IN_A_PERIOD[name] for name in names}
        found = self._repairs(self._times(period), starts).evaluate(grid, sorted(inner))
        repair, replacement = self.costs.repair, self.costs.preventive
        whole = 0.0 if self.time is None else _whole_periods(self.time, period)

        def total(name: str, count: Any, rate: Any, power: int, price: Any, each: Any) -> jax.Array:
            """Over `count` whole periods and the rest, of a mean or, at power 2, of a variance."""
            values = (price * found[_IN_A_PERIOD[name]]) ** power
            first, new = values[:-1, :1], values[-1:, :1]
            one = jnp.exp(-power * rate * period)
            if count is None:
                later = one * (new + each) / discounting.annuity(power * rate, period)
                sums = power * rate * first + later
            else:
                count = jnp.reshape(count, (1, -1))
                spans = (
                    discounting.annuity(power * rate, n * period) for n in (count - 1, count, 1)
                )
                between, all_, single = spans
                later = one * (new * between + each * all_) / single
                sums = jnp.where(
                    count > 0, first + later + one**count * values[-1:, 1:], values[:-1, 1:]
                )
            return sums.reshape(
                np.shape(self.start) + (() if count is None else np.shape(self.time))
            )

        def root(variance: jax.Array) -> jax.Array:
            return jnp.where(
                variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), variance
            )

        def result(name: str) -> jax.Array:
            price, each = (1.0, 0.0) if name in _COUNTS else (repair, replacement)
            at = rate if name in _DISCOUNTED else 0.0
            count = (
                whole
                if name
                in ("failures", "cost", "discounted_cost", "cost_deviation", "renewal_deviation")
                else None
            )
            if name == "present_cost_deviation":
                return root(discounting.present_value(total(name, None, at, 2, price, 0.0) / 2, at))
            if name in ("cost_deviation", "renewal_deviation"):
                return root(total(name, count, at, 2, price, 0.0))
            mean = total(name, count, at, 1, price, each)
            return discounting.present_value(mean, at) if name == "present_cost" else mean

        return {name: result(name) for name in names}

    def _times(self, period: Any, otherwise: Any = None) -> Any:
        """The times to solve for: one period, and what each time has beyond whole periods."""
        if period is None:
            return otherwise if self.time is None else self.time
        if self.time is None:
            return jnp.asarray(period)[None]
        rest = self.time - period * _whole_periods(self.time, period)
        return jnp.append(period, jnp.where(rest >= 0, rest, rest - jax.lax.stop_gradient(rest)))

    def _repairs(self, time: Any, start: Any) -> Repairs:
        """The process up to a time or for ever, on all ages that matter by then."""
        model, kept = jax.lax.stop_gradient((self, 1 - self.efficiency))
        life_span = model.lifetime.mean()
        horizon = 1e3 * life_span
        if time is not None:
            horizon = jnp.max(jax.lax.stop_gradient(time))
        elif model.discount_rate is not None and self.repair == "last-run":
            horizon = jnp.minimum(_FOLDS / model.discount_rate, horizon)
        oldest = kept * horizon
        if self.repair == "whole-age":
            # From an age v, a repair leaves more only after a run of v ρ / (1 − ρ).
            ages = oldest * 0.8 ** np.arange(60.0)
            runs = ages * (1 / jnp.maximum(kept, 1e-9) - 1)
            grows = jax.vmap(lambda v, u: model.lifetime.after(v).survival(u))(ages, runs)
            oldest = jnp.min(ages, initial=oldest, where=grows < math.exp(-_FOLDS))
        oldest = jnp.max(model.start) + _SPARE * oldest + 1e-3 * life_span
        fields = {"start": start, "time": time, "discount_rate": self.discount_rate}
        return Repairs(self.lifetime, self.efficiency, oldest, self.repair, **fields)


_COUNTS = {"failures": "cost", "renewal_deviation": "cost_deviation"}
_DISCOUNTED = (*(one.name for one in discounting.QUANTITIES), "present_cost_deviation")
_IN_A_PERIOD = {
    **dict.fromkeys(("failures", "cost", "cost_rate"), "cost"),
    **dict.fromkeys(_DISCOUNTED, "discounted_cost"),
    **dict.fromkeys(("cost_deviation", "renewal_deviation"), "cost_deviation"),
    "present_cost_deviation": "discounted_cost_deviation",
}


def _whole_periods(time: Any, period: Any) -> jax.Array:
    return jnp.floor(time / period * (1 + 1e-12))
