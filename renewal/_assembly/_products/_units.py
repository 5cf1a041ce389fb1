"""The operator of units that are inspected together. Its matrix is never formed.

A law over the states is a flat tensor with an axis of channels for each unit. The units wear
independently, so a wait applies one small matrix along each axis. The inspection then multiplies by
the chance that the rules pick each combination of outcomes:

    next law = weights ⊙ (M₁ ⊗ … ⊗ Mₖ)ᵀ law.

Values at a time repeat that step. All others come from one iterative solve.
"""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import bicgstab

from renewal._assembly._offers import offered
from renewal._assembly._products._channels import Channels, beginning_of, block_of, channels_of
from renewal._assembly._profile import check, profile
from renewal._events._form import outline
from renewal._results._declared import Quantity
from renewal.blocks._account import DOWN, DOWNTIME, UP
from renewal.discounting import annuity
from renewal.errors import InputError
from renewal.kernels import Mesh, gauss
from renewal.kernels._grid import Grid
from renewal.kernels._methods._sampling import SAME_INSTANT
from renewal.operators import LIFETIME, Operator, Values

# Size limits: the states of the product, which take about 3 GB, and those times the inspections
# up to `time`, which take about a minute.
_MOST_STATES, _MOST_WORK = 8.1e6, 2e9
# A plan begins on the highest of these levels that has at most this many states, a second's work.
_LEVELS, _QUICK_STATES = (5, 4, 3, 2), 1.7e5
_LARGE = 2e6
_MOST_ITERATIONS = 3000


class Sizes(NamedTuple):
    """What `Grid.sizes` holds for such a process."""

    cells: int = 2  # in each band of wear


class UnitsOperator(Operator):
    """Of a `Process` whose transition is `together`."""

    hidden = DOWNTIME

    def __init__(self, process: Any, grid: Grid) -> None:
        super().__init__(process, grid)
        starts, cells = beginning_of(process), grid.named(Sizes).cells
        block = block_of(process, starts)
        self._units = channels_of(process, block, cells, grid)
        self._wait = jnp.asarray(block.units[0].after, float)
        self._times = Mesh(self._wait * np.append(0.0, np.linspace(0.1, 1, cells + 1)), grid.order)
        # For each unit: from channel to channel, and the chance of a failure by (time, channel).
        self._moves, self._failed = zip(*map(self._tables, self._units, starts), strict=True)
        self._first = reduce(jnp.kron, (jnp.eye(len(one))[-1] for one in self._moves))
        # By which of the units have failed.
        count = np.indices([2] * len(starts)).sum(axis=0).ravel()
        self._is_down = 1.0 * (len(starts) - count < block.needed)
        picks = np.indices([len(one.outcomes) for one in self._units]).reshape(len(starts), -1)
        self._prices = jax.vmap(block._paid, 1)(picks)
        self._weights = self._on_channels(jax.vmap(block._chance, 1)(picks))
        failures = [np.stack([1 - one.fails, one.fails]) for one in self._units]
        self._fails = _along_each(self._is_down, failures)
        self._while_down = {**block.running.while_failed, DOWNTIME: 1.0}

    @staticmethod
    def plan(process: Any) -> Grid:
        """The cells, a level that is still quick, and the inspections up to `time`."""
        count = len(beginning_of(process))
        # First with the fewest cells, since the checks take a while for each unit.
        _check_size(process, Grid(level=_LEVELS[-1], sizes=Sizes()))
        check(process)
        found = profile(process)
        horizon = 0.0 if process.time is None else float(np.max(process.time))
        ticks = Grid.round_up(min(horizon / found["wait"] * (1 + SAME_INSTANT) // 1 + 1, 1e12))
        sizes = Sizes(Grid.round_up(max(found["bends"] / 1.5, 2)))
        grids = [Grid(level=level, ticks=ticks, sizes=sizes) for level in _LEVELS]
        _check_size(process, grids[-1])
        if not UnitsOperator.fits(process, grids[-1]):
            raise InputError(
                f"time = {horizon:g} is past the size limit for {count} units. Shorten it, leave "
                "it out and use the long-run results, or simulate"
            )
        quick = (
            one for one in grids if _states(process, one) * max(ticks / 50, 1) <= _QUICK_STATES
        )
        return next(quick, grids[-1])

    @staticmethod
    def fits(process: Any, grid: Grid) -> bool:
        """Whether the product of the axes stays within the size limit."""
        states = _states(process, grid)
        return states <= _MOST_STATES and max(states, 2000) * grid.ticks <= _MOST_WORK

    @staticmethod
    def is_large(process: Any, grid: Grid) -> bool:
        """Whether it takes seconds, so that an accelerator is worth compiling for."""
        return isinstance(grid.sizes, Sizes) and _states(process, grid) > _LARGE

    def offered(self) -> Collection[Quantity]:
        return offered(self.model)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        rate = 0.0 if rate is None else rate

        def step(law: jax.Array, _: None) -> tuple[jax.Array, tuple]:
            found = self._advanced(law)
            ended = self._fails * found * stopped
            return found - ended, (self._paid(found), self._down(law), ended.sum())

        paid, down, ended = jax.lax.scan(step, self._first, length=self.grid.ticks)[1]

        def at_time(is_past: jax.Array, is_now: jax.Array, since: jax.Array) -> Values:
            worth = jnp.exp(-rate * self._wait * np.arange(self.grid.ticks))
            whole = worth * is_past
            downtime = whole @ down @ self._integral(self._wait, rate)
            downtime += (worth * is_now) @ down @ self._integral(since, rate)
            found = self._amounts({name: whole @ one for name, one in paid.items()}, downtime, rate)
            is_down = is_now @ down @ self._times.weights(since) + is_past @ ended
            return found | {UP: 1 - is_down, DOWN: is_down}

        return self._at_times(at_time)

    def rates(self, names: Collection[str], rate: Any = None) -> Values:
        rate = 0.0 if rate is None else rate
        means = self._means(self._occupation(rate), rate)
        return {name: value / annuity(rate, self._wait) for name, value in means.items()}

    def averages(self, names: Collection[str]) -> Values:
        down = self.rates([DOWNTIME])[DOWNTIME]
        return {UP: 1 - down, DOWN: down}

    def to_failure(self, names: Collection[str]) -> Values:
        law = self._occupation(0.0, stopped=True)
        failing = self._advanced(law) @ self._fails
        means = self._means(law, 0.0) | {LIFETIME: self._wait}
        return {name: value / failing for name, value in means.items()}

    def variance(self, name: str, rate: Any = None) -> jax.Array:
        rate = 0.0 if rate is None else rate
        price = self._while_down.get(name, 0.0)

        def step(state: tuple, worth: jax.Array) -> tuple[tuple, tuple]:
            # `held` is the mean of the amount so far, by state. It is measured from its mean.
            law, held = state
            found, crossed, square = self._moments(law, name, rate)
            mean, onward = crossed.sum(), self._advanced(held)
            added = worth**2 * (square - mean**2) + 2 * worth * self._means(held, rate)[name]
            onward += worth * (crossed - mean * found)
            return (found, onward), (added, self._down(law), self._down(held))

        worths = jnp.exp(-rate * self._wait * np.arange(self.grid.ticks))
        added, down, held_down = jax.lax.scan(step, (self._first, 0 * self._first), worths)[1]

        def at_time(is_past: jax.Array, is_now: jax.Array, since: jax.Array) -> jax.Array:
            now, once = price * (worths @ is_now), self._integral(since, rate)
            spread = is_now @ down @ self._integral(since, rate, 2) - (is_now @ down @ once) ** 2
            return is_past @ added + now**2 * spread + 2 * now * is_now @ held_down @ once

        return abs(self._at_times(at_time))

    def variance_rate(self, name: str, rate: Any) -> jax.Array:
        # With h the present value less that of the start, and c the amount of a step less its
        # share of that, the variance is the discounted sum of E[c² + 2 c h(next) e^(−δτ)].
        keeps = jnp.exp(-rate * self._wait)
        earned = jax.grad(lambda law: self._means(law, rate)[name])(self._first)
        backwards = jax.linear_transpose(partial(self._balance, keeps), self._first)
        values = self._solved(lambda values: backwards(values)[0], earned)
        # The balance leaves the start with (1 − keeps) / (2 − keeps) of its present value.
        at_start = values @ self._first
        share = (2 - keeps) * at_start
        found, crossed, square = self._moments(self._occupation(2 * rate), name, rate)
        square += share**2 - 2 * share * crossed.sum()
        square += 2 * keeps * (crossed - share * found) @ (values - at_start)
        return abs(square) / annuity(2 * rate, self._wait)

    def _tables(self, unit: Channels, first: Any) -> tuple[jax.Array, jax.Array]:
        x, project, _ = unit.starts(first)
        tails = jax.vmap(jax.vmap(unit.block.wear.tails, (None, 0)), (0, None))
        failed = tails(self._times.nodes, unit.block.failure_level - x)[1]
        return project @ jax.vmap(unit.row, (0, None))(x, self._wait), failed @ project.T

    def _on_channels(self, by_outcomes: jax.Array) -> jax.Array:
        return _along_each(by_outcomes, [one.owners for one in self._units])

    def _advanced(self, law: jax.Array) -> jax.Array:
        return self._weights * _along_each(law, self._moves)

    def _paid(self, found: jax.Array) -> Values:
        chances = _along_each(found, [one.owners.T for one in self._units])
        return {name: prices @ chances for name, prices in self._prices.items()}

    def _down(self, law: jax.Array) -> jax.Array:
        """The chance that the system is down at each of the times within the next wait."""

        def at(*failed: jax.Array) -> jax.Array:
            which = _along_each(law, [jnp.stack([1 - one, one], 1) for one in failed])
            return which @ self._is_down

        return jax.vmap(at)(*self._failed)

    def _integral(self, until: Any, rate: Any, power: int = 1) -> jax.Array:
        """Weights on those chances, for a moment of the discounted downtime up to a time."""
        edges = jnp.where(self._times.edges < until, self._times.edges, until)
        times, weights = (one.ravel() for one in gauss(edges, self.grid.order + 2))
        # Once down, the system stays down until the inspection.
        rest = 1.0 if power == 1 else 2 * jnp.exp(-rate * times) * annuity(rate, until - times)
        return weights * jnp.exp(-rate * times) * rest @ self._times.weights(times)

    def _amounts(self, paid: Values, downtime: jax.Array, rate: Any) -> Values:
        paid = {name: jnp.exp(-rate * self._wait) * value for name, value in paid.items()}
        running = self._while_down.items()
        return paid | {name: paid.get(name, 0.0) + price * downtime for name, price in running}

    def _means(self, law: jax.Array, rate: Any) -> Values:
        """The amounts of one step, valued at its beginning."""
        downtime = self._down(law) @ self._integral(self._wait, rate)
        return self._amounts(self._paid(self._advanced(law)), downtime, rate)

    def _moments(self, law: jax.Array, name: str, rate: Any) -> tuple[jax.Array, ...]:
        """The next law, that weighted by an amount of the step, and the amount's mean square."""
        found = self._advanced(law)
        prices = jnp.exp(-rate * self._wait) * self._on_channels(self._prices[name])
        if name not in self._while_down:
            return found, prices * found, prices**2 @ found
        lost = self._while_down[name] * self._downtime_by_channel(law, rate)
        square = self._while_down[name] ** 2 * self._down(law) @ self._integral(self._wait, rate, 2)
        return found, prices * found + lost, prices**2 @ found + 2 * prices @ lost + square

    def _downtime_by_channel(self, law: jax.Array, rate: Any) -> jax.Array:
        # Each axis gains a channel for a unit that has failed by the time that is looked at.
        merges = [np.vstack([np.eye(len(one.fails)), one.fails]) for one in self._units]
        early = [np.eye(len(one))[-1] for one in merges]
        is_down = _along_each(self._is_down, [np.stack([1 - one, one]) for one in early])

        def add(total: jax.Array, given: tuple) -> tuple[jax.Array, None]:
            weight, failed = given
            splits = [
                jnp.column_stack([moves - one[:, None] * unit.fails[None, :], one])
                for moves, one, unit in zip(self._moves, failed, self._units, strict=True)
            ]
            return total + weight * _along_each(law, splits), None

        total = jax.lax.scan(add, 0 * is_down, (self._integral(self._wait, rate), self._failed))[0]
        return self._weights * _along_each(total * is_down, merges)

    def _balance(self, keeps: Any, law: jax.Array) -> jax.Array:
        """I − `keeps` K, with the total put back at the start so that it is never singular."""
        return law - keeps * self._advanced(law) + self._first * law.sum()

    def _occupation(self, rate: Any, stopped: bool = False) -> jax.Array:
        """The law of the states at which waits begin, weighted by the discount factor."""
        keeps = 1 - self._fails if stopped else jnp.exp(-rate * self._wait)
        law = self._solved(partial(self._balance, keeps), self._first)
        return law / law.sum()

    def _solved(self, product: Callable, given: jax.Array) -> jax.Array:
        # It falls with the level, for the error estimate to see.
        tolerance = max(10 ** (-6 - 1.9 * self.grid.level), 1e-15)

        def solve(product: Callable, given: jax.Array) -> jax.Array:
            # From a guess of 0, the method would break down on a start that nothing returns to.
            guess = given + jnp.mean(abs(given)) * jnp.cos(jnp.arange(len(given), dtype=float))
            found = bicgstab(product, given, guess, tol=tolerance, maxiter=_MOST_ITERATIONS)[0]
            missed, size = (jnp.linalg.norm(one) for one in (product(found) - given, given))
            return found * jnp.where(missed <= max(100 * tolerance, 1e-11) * size, 1.0, jnp.nan)

        return jax.lax.custom_linear_solve(product, given, solve, solve)

    def _at_times(self, read: Callable[[jax.Array, jax.Array, jax.Array], Any]) -> Any:
        """From 1 for the steps that are over, 1 for the one under way, and the time within it."""

        def at(time: jax.Array) -> Any:
            count = jnp.floor(time / self._wait * (1 + SAME_INSTANT))
            steps = np.arange(self.grid.ticks)
            since = time - count * self._wait
            since -= jax.lax.stop_gradient(jnp.minimum(since, 0.0))
            is_room = jnp.where(count < len(steps), 1.0, jnp.nan)
            return read(is_room * (steps < count), is_room * (steps == count), since)

        return jax.vmap(at)(self.time) if np.ndim(self.time) else at(self.time)


def _along_each(tensor: jax.Array, matrices: Sequence[Any]) -> jax.Array:
    """A flat tensor times a matrix along each axis. Each product moves the first axis last."""
    for matrix in matrices:
        tensor = jnp.reshape(tensor, (len(matrix), -1)).T @ matrix
    return tensor.ravel()


def _check_size(process: Any, grid: Grid) -> None:
    if (states := _states(process, grid)) > _MOST_STATES:
        raise InputError(
            f"{len(outline(process).bands)} units are past the size limit: they need {states:.2g} "
            f"states, and the most is {_MOST_STATES:.1g}. Use simulate, which takes any number"
        )


def _states(process: Any, grid: Grid) -> float:
    nodes = grid.named(Sizes).cells * (grid.level + 1)
    return math.prod(float(plain + 1 + celled * nodes) for plain, celled in outline(process).bands)
