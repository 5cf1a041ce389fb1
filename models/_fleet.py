"""Age replacement of units that are already in service, with discounting and deviations.

A unit of age x reaches the limit a after ℓ = a − x, so its cost V(x, t) jumps along t = ℓ, and no
mesh in x follows that. Let U(x, t) be the cost if this first unit were run to failure instead. It
is smooth in x, and the two differ only if the unit lives to the limit:

    V(x, t) = U(x, t) + 1{t ≥ ℓ} e^(−δℓ) S(a) / S(x) · (V(a, t − ℓ) − U(a, t − ℓ)).

So a fleet of any size needs U on a mesh of ages, and the last difference on a mesh of times.
"""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, Process
from renewal.blocks import Block, failed, life, working
from renewal.kernels import Interval, Landing, Mesh, plan_time
from renewal.laws import Law, Timing
from renewal.models._lives import Lives, Sizes
from renewal.operators import Operator, Values
from renewal.parameters import number

# The difference is a fractional power of the time since each multiple of the age.
_GRADED = np.array([0.0, 0.004, 0.03, 0.15])
# The table is read just after each jump too, which takes shorter steps than a life asks for.
_STEPS_PER_PERIOD = 6
# The mesh of ages spans at least this share of a life.
_LEAST_SPAN = 0.1


class InService(Process):
    """The policy from the age `start`. The first unit is replaced at the age `first_limit`."""

    lifetime: Law
    age: jax.Array = number(infinite=True)
    first_limit: jax.Array = number(infinite=True)
    costs: Any = None

    def states(self) -> list[Any]:
        if not self.start.ndim:
            return [0.0, 0.0]
        # The slope in the age needs a mesh of some width, even if all units are new.
        life = jnp.minimum(self.lifetime.mean(), self.age)
        oldest = jax.lax.stop_gradient(jnp.maximum(jnp.max(self.start), _LEAST_SPAN * life))
        return [0.0, Interval(0.0, oldest, panels=4)]

    def beginning(self) -> tuple[Any, Any]:
        return self.start, np.ones((), int)

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        limit = jnp.where(to.origin == 0, self.age, self.first_limit)
        return life(self.lifetime, age=x, until=limit - x).outcomes(
            working(cost=self.costs.preventive, preventive_replacements=1),
            failed(cost=self.costs.corrective, corrective_replacements=1),
        )


def plan_fleet(horizon: float, age: float, life: Timing) -> Grid:
    """Its first units run to failure, and its table reaches to the end of the last period."""
    periods = Grid.round_up(horizon / age + 1e-6)
    return plan_time(
        1.02 * horizon + min(age, 1.01 * horizon),
        resolution=min(life.resolution or age, age / _STEPS_PER_PERIOD),
        reach=life.reach,
        atoms=[age] * (age < life.reach),
        sizes=Sizes(periods=periods),
    )


class Fleet(Lives):
    """The operator of an `AgeReplacement`, from its start or its starts."""

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        if np.ndim(self.model.start) and (periods := self.grid.named(Sizes).periods):
            return _at_times(self.model, self.grid, names, rate, periods)
        return self._each_alone(lambda unit: unit.totals(names, rate))

    def rates(self, names: Collection[str], rate: Any = None) -> Values:
        return self._for_ever(lambda units: units.rates(names, rate))

    def variance(self, name: str, rate: Any = None) -> jax.Array:
        return self._each_alone(lambda unit: unit.variance(name, rate))

    def variance_rate(self, name: str, rate: Any) -> jax.Array:
        return self._for_ever(lambda units: units.variance_rate(name, rate))

    def _for_ever(self, ask: Callable[[Operator], Any]) -> Any:
        """Such a cost is smooth in the age, unless the law has jumps."""
        if np.ndim(self.model.start) and not _has_breaks(self.model.lifetime):
            return ask(_process(self.model, _ages(self.model), time=None).operator(self.plain))
        return self._each_alone(ask)

    def _each_alone(self, ask: Callable[[Operator], Any]) -> Any:
        def alone(age: Any) -> Any:
            return ask(_process(self.model, age).operator(self.plain))

        if np.ndim(start := self.model.start):
            return jax.lax.map(alone, _ages(self.model))
        return alone(np.zeros(()) if start is None else start)


def _ages(model: Any) -> jax.Array:
    return jnp.where(model.start < model.age, model.start, model.age)


def _has_breaks(law: Law) -> bool:
    ends = (end for _, part in law.parts() for end in part.support())
    return not all(isinstance(end, int | float) and end in (0, np.inf) for end in ends)


def _process(model: Any, start: Any, **changes: Any) -> InService:
    """The process of an `AgeReplacement`, from one age or a list."""
    keys = {"first_limit": model.age, "time": model.time, "discount_rate": model.discount_rate}
    return InService(model.lifetime, model.age, costs=model.costs, start=start, **keys | changes)


def _at_times(model: Any, grid: Grid, names: Collection[str], rate: Any, periods: int) -> Values:
    """Means at `time` for a list of starts. The times span at most `periods` of the age limit."""
    times, plain = jnp.ravel(model.time), dataclasses.replace(grid, sizes=())
    horizon = jax.lax.stop_gradient(jnp.max(times))
    ages = _ages(model)
    # A limit that no unit reaches by the horizon may as well be just out of reach.
    far = jax.lax.stop_gradient(jnp.max(ages)) + 1.01 * horizon + 1e-300
    limit = jnp.where(model.age < far, model.age, far)
    period = jnp.where(limit < 1.01 * horizon, limit, 1.01 * horizon + 1e-300)
    within = Mesh(period * np.append(_GRADED, [0.35, 0.55, 0.78, 1 - 1e-9]), grid.order + 1)
    table = (period * np.arange(periods)[:, None] + within.nodes[None, :]).ravel()
    table = jnp.where(table < 1.02 * horizon + period, table, 0.0)

    def solved(start: Any, time: jax.Array, first_limit: Any) -> dict[str, jax.Array]:
        process = _process(model, start, time=time, first_limit=first_limit)
        return process.operator(plain).totals(names, rate)

    uncut = solved(ages, times, jnp.inf)
    replaced, kept = (solved(limit, table, first) for first in (limit, jnp.inf))
    waits = limit - ages
    reaches = jax.vmap(lambda x: model.lifetime.after(x).survival(limit - x))(ages)
    reaches *= 1.0 if rate is None else jnp.exp(-rate * waits)
    since = times[None, :] - waits[:, None]
    whole = jnp.floor(since / period + 1e-12)
    is_due, past = whole >= 0, jnp.maximum(since - whole * period, 0.0)
    joined = Mesh(
        (within.edges[None, :] + 2 * period * np.arange(periods)[:, None]).ravel(), within.degree
    )
    fits = jnp.where(horizon < periods * period, 1.0, jnp.nan)

    def total(name: str) -> jax.Array:
        gaps = (replaced[name] - kept[name]).reshape(periods, -1)
        # The panels that bridge two periods are never read.
        gaps = jnp.pad(gaps, ((0, 0), (0, within.degree - 1))).ravel()[: joined.size]
        later = joined.look_up(gaps, 2 * period * whole.clip(0, periods - 1) + past)
        value = uncut[name] + jnp.where(is_due, reaches[:, None] * later, 0.0)
        return fits * value.reshape(len(ages), *np.shape(model.time))

    return {name: total(name) for name in names}
