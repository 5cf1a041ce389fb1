"""Age replacement: a unit is replaced at failure or at the age a, whichever comes first.

With F the law of a life, the mean cost up to t and its long-run rate are

    C(t) = ∫_[0, min(a, t)] (c_f + C(t − s)) F(ds) + 1{a ≤ t} (1 − F(a)) (c_p + C(t − a)),
    (c_f F(a) + c_p (1 − F(a))) / ∫₀ᵃ (1 − F(s)) ds.
"""

from collections.abc import Collection, Iterator
from dataclasses import KW_ONLY
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, Model, Quantity, discounting
from renewal.kernels import Atom, Density, Flow, Kernel, fits_in_time
from renewal.laws import Law, timing
from renewal.models._fleet import Fleet, plan_fleet
from renewal.models._lives import lasts, plan_lives
from renewal.models._quantities import declared, deviations, scales
from renewal.operators import Values
from renewal.parameters import Parameters, Rule, number

_TAIL = 1e-19
_PREVENTIVE, _CORRECTIVE = "preventive_replacements", "corrective_replacements"


class Costs(Parameters):
    """The cost of a replacement at failure, and of one at the age limit."""

    _: KW_ONLY
    corrective: jax.Array = number(at_least=0, linear=True, default=0.0)
    preventive: jax.Array = number(at_least=0, linear=True, default=0.0)


class AgeReplacement(Model):
    """A unit that is replaced at failure, or preventively at a given age.

    Replacements at exactly `time` count. A life that ends at exactly `age` is a failure.

    Parameters
    ----------
    lifetime
        F.
    age
        a. Infinity means running to failure.
    costs
        c_f and c_p.
    time
        One time or a list. Without it, only long-run results are given.
    start
        The age of the unit at time 0, or a list for a fleet, which then comes first among the axes
        of each result that depends on it. From `age` on, the unit is replaced at once.
    discount_rate
        Per unit of time.
    """

    _: KW_ONLY
    lifetime: Law
    age: jax.Array = number(above=0, infinite=True)
    costs: Costs = eqx.field(default_factory=Costs)
    time: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)
    start: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)
    discount_rate: jax.Array | None = number(at_least=0, default=None)

    def rules(self) -> Iterator[Rule]:
        yield lasts(self.lifetime)
        yield self.lifetime.ends("lifetime")
        if self.start is not None:
            alive = (self.start < self.lifetime.support()[1]) | (self.start == 0)
            yield Rule("start", alive, "must be an age that a life can outlast")

    def quantities(self) -> list[Quantity]:
        return declared(
            "cost",
            "preventive_replacements",
            "corrective_replacements",
            "cost_rate",
            "preventive_replacement_rate",
            "corrective_replacement_rate",
            *discounting.QUANTITIES,
            *deviations("cost", "discounted_cost", "present_cost", renewals="replacements"),
        )

    def plan(self) -> Grid:
        life, age = timing([self.lifetime]), float(self.age)
        limit = (age,) if age < life.reach else ()
        cycle = life._replace(
            reach=min(life.reach, age),
            starts=tuple(start for start in life.starts if start <= age),
            atoms=(*(atom for atom in life.atoms if atom <= age), *limit),
        )
        if self._is_fleet and self.time is not None and not (life.atoms or life.starts):
            return plan_fleet(float(np.max(self.time)), age, life)
        return plan_lives(self.time, cycle, nodes=1)

    def result_scales(self) -> dict[str, float]:
        return scales(self)

    def notes(self) -> list[str]:
        if self.discount_rate is None:
            return []
        return discounting.notes(self.discount_rate, min(self.age, self.lifetime.mean()))

    def fits(self, grid: Grid) -> bool:
        return fits_in_time(grid, 1 if not self._is_fleet else grid.order * (grid.order + 3))

    def kernel(self, grid: Grid) -> Kernel:
        """The kernel of the long-run results. Its one node is the new unit."""
        # Heavy tails hold much of the mean life in very little of the probability.
        return _Cycle(self.lifetime, self.age, tail=10.0 ** (-100 - 10 * grid.level))

    def operator(self, grid: Grid) -> Fleet:
        return _Replacements(self, grid)

    @property
    def _is_fleet(self) -> bool:
        return self.start is not None and self.start.ndim > 0


class _Replacements(Fleet):
    """A new unit without discounting needs a kernel of one node. The rest is left to `Fleet`."""

    def __init__(self, model: AgeReplacement, grid: Grid) -> None:
        super().__init__(model, grid)
        self.prices = {_PREVENTIVE: model.costs.preventive, _CORRECTIVE: model.costs.corrective}

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        is_new = self.model.start is None and rate is None
        return self._counts if is_new else super().totals(names, rate)

    def rates(self, names: Collection[str], rate: Any = None) -> Values:
        if rate is not None:
            return super().rates(names, rate)
        rates = self.long_run.rates()
        # The kernel leaves out an age that is reached too rarely to lengthen the cycles.
        spared = _spared(self.model.lifetime, self.model.age)
        return rates | {_PREVENTIVE: spared * (rates[_PREVENTIVE] + rates[_CORRECTIVE])}

    def finished(self, result: Quantity, value: jax.Array) -> tuple[jax.Array, Any]:
        model, price = self.model, {"cost": self.prices[_PREVENTIVE], _PREVENTIVE: 1.0}
        if result.name not in price or model.start is not None:
            return value, None
        spared = _spared(model.lifetime, model.age)
        cycles = (1 + self._counts[_CORRECTIVE]) * (model.age <= self.time)
        left_out = jax.lax.stop_gradient(jnp.where(spared > _TAIL, 0.0, spared) * cycles)
        return value, price[result.name] * left_out

    @cached_property
    def _counts(self) -> Values:
        return self.march(_Cycle(self.model.lifetime, self.model.age), self.prices, None)


class _Cycle(Kernel):
    lifetime: Law
    age: jax.Array
    tail: float = eqx.field(static=True, default=_TAIL)

    @property
    def size(self) -> int:
        return 1

    def terms(self, node: jax.Array) -> list[Atom | Density]:
        failure = Flow(move=jnp.ones(1), reward={_CORRECTIVE: 1.0})
        failures = self.lifetime.terms(lambda _: failure, until=self.age, tail=self.tail)
        spared = _spared(self.lifetime, self.age)
        spared = jnp.where(spared > self.tail, spared, 0.0)
        # An age that no life reaches must not lengthen the cycle that the grid has to span.
        time = jnp.where(spared > 0, self.age, 0.0)
        return [*failures, Atom(time, Flow(move=spared[None], reward={_PREVENTIVE: spared}))]


def _spared(lifetime: Law, age: jax.Array) -> jax.Array:
    """The probability of reaching the age, with a derivative even where that is infinite."""
    longest = jnp.minimum(lifetime.support()[1], 1e100)
    return lifetime.survival(jnp.where(age < longest, age, longest))
