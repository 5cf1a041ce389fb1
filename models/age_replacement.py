"""Age replacement: a unit is replaced at failure or at the age a, whichever comes first.

With F the law of a life, the mean cost up to t and its long-run rate are

    C(t) = ∫_[0, min(a, t)] (c_f + C(t − s)) F(ds) + 1{a ≤ t} (1 − F(a)) (c_p + C(t − a)),
    (c_f F(a) + c_p (1 − F(a))) / ∫₀ᵃ (1 − F(s)) ds.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import KW_ONLY
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, Model, Quantity, discounting
from renewal.kernels import Atom, Density, fits_in_time
from renewal.laws import Law, timing
from renewal.models._fleet import fleet_counts, fleet_fits, mesh_of_ages, plan_fleet
from renewal.models._lives import Ending, Lives, LivesOperator, Sizes, lasts, plan_lives
from renewal.models._quantities import declared, deviations, scales
from renewal.operators import Operator, Values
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
        grid = plan_lives(self.time, cycle, nodes=1)
        # A march follows a jump only with steps that are short beside the time since then.
        times = np.ravel(0.0 if self.time is None else self.time)
        has_jumps = self.start is not None or (len(times) > 1 and age < times.max())
        return (
            plan_fleet(self, grid, life) if has_jumps and not (life.atoms or life.starts) else grid
        )

    def result_scales(self) -> dict[str, float]:
        return scales(self)

    def notes(self) -> list[str]:
        if self.discount_rate is None:
            return []
        return discounting.notes(self.discount_rate, min(self.age, self.lifetime.mean()))

    def fits(self, grid: Grid) -> bool:
        return fits_in_time(grid, 1 if self.start is None else 2) and fleet_fits(grid)

    def kernel(self, grid: Grid) -> Lives:
        """The kernel of the long-run results. Its one node is the new unit."""
        return _Cycle(self.lifetime, self.age, None, _far_tail(grid))

    def operator(self, grid: Grid) -> Operator:
        return _Replacements(self, grid)


class _Cycle(Lives):
    """If there is a `start`, the first life has reached that age."""

    lifetime: Law
    age: jax.Array
    start: jax.Array | None
    tail: float = eqx.field(static=True)

    @property
    def size(self) -> int:
        return 1 if self.start is None else 2

    def entered(self) -> np.ndarray:
        return np.arange(self.size) == 0

    def life(self, node: jax.Array, ending: Ending, knots: Any = ()) -> list[Atom | Density]:
        past = 0.0 if self.start is None else node * self.start
        law, left = self.lifetime.after(past), self.age - past
        new = jnp.eye(self.size)[0]
        failures = law.terms(
            partial(ending, _CORRECTIVE, new), knots=knots, until=left, tail=self.tail
        )
        spared = _spared(law, left)
        spared = jnp.where(spared > self.tail, spared, 0.0)
        # An age that no life reaches must not lengthen the cycle that the grid has to span.
        time = jnp.where(spared > 0, left, 0.0)
        return [*failures, Atom(time, ending(_PREVENTIVE, new, time).scaled(spared))]


class _Replacements(Operator):
    """It puts each question to one unit, or to each unit of a list."""

    def __init__(self, model: AgeReplacement, grid: Grid) -> None:
        super().__init__(model, grid)
        self.prices = {_CORRECTIVE: model.costs.corrective, _PREVENTIVE: model.costs.preventive}
        start, self._sizes = model.start, grid.named(Sizes)
        self._ages: Any = None if start is None else jnp.where(start < model.age, start, model.age)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        return self._plain_counts if rate is None else self._counts(rate)

    def rates(self, names: Collection[str], rate: Any = None) -> Values:
        if rate is not None:
            return self._for_ever(lambda unit: unit.rates(names, rate))
        rates = self.long_run.rates()
        # The kernel leaves out an age that is reached too rarely to lengthen the cycles.
        spared = _spared(self.model.lifetime, self.model.age)
        return rates | {_PREVENTIVE: spared * (rates[_PREVENTIVE] + rates[_CORRECTIVE])}

    def variance(self, name: str, rate: Any = None) -> jax.Array:
        return self._each(lambda unit: unit.variance(name, rate))

    def variance_rate(self, name: str, rate: Any) -> jax.Array:
        return abs(self._for_ever(lambda unit: unit.variance_rate(name, rate)))

    def finished(self, result: Quantity, value: jax.Array) -> tuple[jax.Array, Any]:
        model, price = self.model, {"cost": self.prices[_PREVENTIVE], _PREVENTIVE: 1.0}
        if result.name not in price or model.start is not None:
            return value, None
        spared = _spared(model.lifetime, model.age)
        cycles = (1 + self._plain_counts[_CORRECTIVE]) * (model.age <= self.time)
        left_out = jax.lax.stop_gradient(jnp.where(spared > _TAIL, 0.0, spared) * cycles)
        return value, price[result.name] * left_out

    @cached_property
    def _plain_counts(self) -> Values:
        return self._counts(None)

    def _counts(self, rate: Any) -> Values:
        if not self._sizes.periods:
            return self._each(lambda unit: unit.totals(self.prices, rate))
        ages = jnp.zeros(()) if self._ages is None else self._ages
        counts = fleet_counts(self.model, self.grid, ages, 0.0 if rate is None else rate)
        return dict(zip(self.prices, counts, strict=True))

    def _unit(self, start: Any, tail: float) -> Operator:
        kernel = _Cycle(self.model.lifetime, self.model.age, start, tail)
        return LivesOperator(self.model, self.grid, kernel, self.prices)

    def _each(self, ask: Callable[[Operator], Any], tail: float = _TAIL) -> Any:
        if np.ndim(self._ages):
            return jax.lax.map(lambda age: ask(self._unit(age, tail)), self._ages)
        return ask(self._unit(self._ages, tail))

    def _for_ever(self, ask: Callable[[Operator], Any]) -> Any:
        """Such a value is smooth in the age, if the law is."""
        if not (np.ndim(self._ages) and self._sizes.age_panels):
            return self._each(ask, _far_tail(self.grid))
        mesh = mesh_of_ages(self.model, self.grid, self._ages)
        at_nodes = jax.vmap(lambda age: ask(self._unit(age, _far_tail(self.grid))))(mesh.nodes)
        return jax.tree.map(lambda values: mesh.look_up(values, self._ages), at_nodes)


def _far_tail(grid: Grid) -> float:
    """Heavy tails hold much of the mean life in very little of the probability."""
    return 10.0 ** (-100 - 10 * grid.level)


def _spared(lifetime: Law, age: jax.Array) -> jax.Array:
    """The probability of reaching the age, with a derivative even where that is infinite."""
    longest = jnp.minimum(lifetime.support()[1], 1e100)
    return lifetime.survival(jnp.where(age < longest, age, longest))
