"""What a team finds after an alarm, for any wear, and for a delay or a repair that is random.

From a margin m below the threshold, let Ψ_τ(e) be what an inspection after τ finds above the
threshold, starting e below it. No alarm has come by the time r if the gain y is still below m, so
the density in r of whatever the team finds is

    (∂/∂τ − ∂/∂r) ∫₀ᵐ f_r(y) Ψ_τ(m − y) dy.

Castro & Mercier, Proposition 1, has the gamma case. The distance e, the overshoot, r and τ are each
held on cells that all states share, so the wear's law is evaluated once for all of them. A random
delay convolves the result with its law, which leaves a density in the time r + τ.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal.blocks._account import Account, added
from renewal.blocks._shocks import JumpWear
from renewal.blocks._wear import Wear, scales
from renewal.errors import InputError
from renewal.kernels import Density, Flow, Landing, gauss
from renewal.kernels._cells import Cells
from renewal.laws import Law
from renewal.operators import Tally

# By a bound that holds for all growing wear, a later passage has a probability below e^−36.
_LATEST_FOLDS = 36.0
# Edges towards a singular end, as logarithms of their share of the first even one.
_GRADING = np.array([-20.0, -12.0, -7.0, -3.7, -1.5])
# Fewer will do for a rule whose integrand vanishes there like a power.
_POWER_GRADING = np.array([-18.0, -7.0, -2.3])
# A margin below this share of the threshold is rounding.
_NO_MARGIN = 1e-14
# Multiples of the share that a repair leaves, over which the chance that it holds dies out.
_PAST_A_KINK = np.array([1.0, 1.6, 3.0, 8.0])
# So many cells of the alarm's time lie before that of one grain.
_EARLY = 7
# Each value of a delay's table needs cells of its own.
_MOST_VALUES = 100


class Found(NamedTuple):
    """For an alarm at one time: the density of the outcomes, and what lasts if none has come.

    `lost` is as in `Account.lasting`, and `ended` is the density of such downtime that ends.
    """

    tally: Tally
    intact: Any
    broken: Any
    lost: Any
    ended: Any


class Watch(NamedTuple):
    """The wait for an alarm. Without a margin it has no weight, and any margin will do.

    `gains`, `left` and `weights` are a rule over the margin. The first of `left` is for no gain.
    """

    wear: Wear
    to: Landing
    waits: jax.Array
    margin: jax.Array
    top: jax.Array
    latest: jax.Array
    gains: jax.Array
    left: jax.Array
    weights: jax.Array

    @classmethod
    def of(cls, block: Any, to: Landing) -> "Watch":
        margin, grain = block.threshold - block.x, scales(block.wear)[1]
        waits = jnp.asarray(margin > _NO_MARGIN * block.threshold)
        margin = jnp.where(waits, margin, grain)
        top = jnp.maximum(jax.lax.stop_gradient(block.threshold), grain)
        # Both ends may be singular.
        edges = np.exp(_graded(to._panels // 2, _POWER_GRADING)) / 2
        near, weights = (part.ravel() for part in gauss(edges, to._grid.order + 2, graded=True))
        rule = jnp.append(near, 1 - near), jnp.hstack([1.0, 1 - near, near]), jnp.tile(weights, 2)
        latest = _passed(block.wear, top)
        return cls(block.wear, to, waits, margin, top, latest, *(margin * one for one in rule))

    def knots(self, fine: bool = False) -> jax.Array:
        """Rising times that follow the alarm from any margin: for a rule, or if `fine` cells."""
        speed, grain = scales(self.wear)
        shares = np.linspace(0, 1, (1 + fine) * self.to._panels + 1) ** (1.35 if fine else 1)
        roots = 1.2 + (jnp.sqrt(self.top / grain) + 3) * shares
        # A tiny margin is passed early.
        early = 2.8 ** np.arange(-_EARLY, 0.0) if fine else 3.5 ** np.arange(-3.0, 0)
        return grain / speed * jnp.append(1.44 * early, roots**2)

    def unalarmed(self, time: jax.Array, density: Any = None) -> tuple[jax.Array, jax.Array]:
        """The chance of each of `left` at a time, and its rate of change."""
        density = density or jax.vmap(self.wear.density, (None, 0))

        def chances(time: jax.Array) -> jax.Array:
            mass = self.weights * density(time, self.gains)
            return self.waits * jnp.append(self.wear.tails(time, self.margin)[0] - mass.sum(), mass)

        return jax.jvp(chances, (time,), (jnp.ones(()),))

    @staticmethod
    def lasting(block: Any, account: Account, left: jax.Array) -> tuple[Any, ...]:
        """After the delay from this far below the threshold: intact, broken, and the time lost."""
        below = dataclasses.replace(block, x=block.threshold - left)
        lost = 0.0 if account.square is None else below._lost(account, block.after)
        return *below._tails(block.after), lost

    @staticmethod
    def found(account: Account, tally: Tally, lasting: Any, mass: Any, slope: Any) -> Found:
        """From `lasting` at some distances, and the chances of those."""
        intact, broken, lost = (mass @ one for one in lasting)
        if account.square is None:
            return Found(tally, intact, broken, 0.0, 0.0)
        # The downtime that is under way grows by the failed units and by interest. What it does not
        # keep has just ended, with the arrival of the team.
        return Found(
            tally, intact, broken, lost, broken + account.square.rate * lost - slope @ lasting[2]
        )


class Arrivals:
    """The tables of one block. Distances and overshoots are held in their logarithms."""

    def __init__(self, block: Any, account: Account, watch: Watch) -> None:
        self.block, self.account, self.watch, to = block, account, watch, account.to
        self.points, room = to._grid.order + 2, block.failure_level - block.threshold
        self.room = jnp.where(room > 1e-30 * watch.top, room, 1e-30 * watch.top)
        self.distances = Cells(jnp.log(watch.top) + _graded(to._panels), self.points)
        self.overshoots = Cells(jnp.log(self.room) + _graded(to._panels), self.points)
        self.tallies = self._after_the_repair()

    def at_once(self, delay: jax.Array) -> Tally:
        """Of an alarm at once."""
        masses = jnp.append(self._inspected(delay, jnp.zeros(()))[:-1], self.block._tails(delay)[1])
        return _weighted(~self.watch.waits * masses, self.tallies)

    def later(self) -> Density:
        """A term whose flow is a `Found`, by the time since the least delay."""
        block, watch, knots = self.block, self.watch, self.watch.knots(fine=True)
        alarms = Cells(jnp.hstack([0.0, knots, watch.latest]), self.points)
        # Both by alarm and distance.
        readings = jax.vmap(self._reading)(alarms.rule()[0])
        if isinstance(block.after, Law):
            return self._convolved(block.after, alarms, readings)
        table = self._found(readings, jnp.asarray(block.after, float))
        flow: Callable = partial(_read, alarms, table)
        return Density(flow, watch.latest, block.after, knots)

    def _reading(self, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        wear, cells = self.watch.wear, self.distances

        def interpolated(time: jax.Array, gains: jax.Array) -> jax.Array:
            nodes = jnp.exp(cells.rule()[0])
            table = nodes * jax.vmap(wear.density, (None, 0))(time, nodes)
            return cells.basis(jnp.log(gains)) @ table / gains * (gains > nodes[0])

        # An inversion is too dear to be made for the gains of each state.
        both = self.watch.unalarmed(time, interpolated if isinstance(wear, JumpWear) else None)
        basis = cells.basis(jnp.log(self.watch.left))
        return both[0] @ basis, both[1] @ basis

    def _found(self, readings: tuple[jax.Array, jax.Array], delay: jax.Array) -> Found:
        """For one delay, by alarm."""
        left, block = (
            jnp.exp(self.distances.rule()[0]),
            dataclasses.replace(self.block, after=delay),
        )
        inspected = jax.vmap(self._inspected, (None, 0))
        value, growth = jax.jvp(lambda delay: inspected(delay, left), (delay,), (jnp.ones(()),))
        tally = _weighted(readings[0] @ growth - readings[1] @ value, self.tallies)
        lasting = jax.vmap(partial(self.watch.lasting, block, self.account))(left)
        found = partial(self.watch.found, self.account)
        return jax.vmap(found, (0, None, 0, 0))(tally, lasting, *readings)

    def _inspected(self, delay: jax.Array, distance: jax.Array) -> jax.Array:
        """The chances of the overshoot's nodes, of one that is all but 0, and of a failure."""
        wear, (logs, weights) = self.block.wear, self.overshoots.rule()
        masses = jax.vmap(wear.density, (None, 0))(delay, distance + jnp.exp(logs))
        masses *= weights * jnp.exp(logs)
        short, (works, fails) = (
            wear.tails(delay, distance)[0],
            wear.tails(delay, distance + self.room),
        )
        return jnp.hstack([masses, works - short - masses.sum(), fails])

    def _after_the_repair(self) -> Tally:
        """The tally of each of the cases in `_inspected`."""
        block, account = self.block, self.account
        if isinstance(block.efficiency, Law):
            # Up to these efficiencies, a unit that has all but failed is not left below a level.
            levels = [band.high for band in block._bands() if band.high is not None]
            span = jnp.maximum(block.failure_level - block.x, self.room)
            cuts = 1 - jnp.outer(jnp.array(levels, float) - block.x, _PAST_A_KINK / span)
            removed, weights = block.efficiency.rule(account.to._grid, cuts)
            working = _summed(
                lambda share, w: _weighted(w, self._repaired(share), 0), 1 - removed, weights
            )
        else:
            working = self._repaired(1.0 if block.efficiency is None else 1 - block.efficiency)
        return jax.tree.map(
            lambda rows, last: jnp.concatenate([rows, last[None]]),
            working,
            block._failed(account, 1.0),
        )

    def _repaired(self, share: Any) -> Tally:
        """By overshoot, if a repair leaves this share. The rules are in the wear that is left."""
        block, cells, share = self.block, self.overshoots, jnp.where(share > 1e-30, share, 1e-30)
        base = jnp.where(self.watch.waits, block.threshold, block.x)
        least = base - (1 - share) * (base - block.x)
        left = dataclasses.replace(block, x=least, failure_level=math.inf)
        room, tallies = share * (block.failure_level - base), []
        for band in left._bands():
            low, high = left._span(band)
            high = jnp.where(high < room, high, room)
            gains, weights = left._rule(self.account, band, share * jnp.exp(cells.edges), low, high)
            logs = jnp.log(gains / share)
            means = cells.basis(logs).T * (weights / gains * (logs > cells.edges[0]))[None, :]
            none = ((low <= 0) & (high > 0)) * np.eye(1, len(gains))
            tally = partial(self.account.tally, band.outcome, mass=block.weight * jnp.ones(1))
            each = jax.vmap(tally)((least + gains)[:, None])
            tallies.append(_weighted(jnp.vstack([means / cells.rule()[1][:, None], none]), each))
        return added(tallies)

    def _convolved(self, law: Law, alarms: Cells, readings: Any) -> Density:
        block, grid, square = self.block, self.account.to._grid, self.account.square
        (speed, grain), low, far = scales(block.wear), law.support()[0], block._longest(grid)
        # Once failure is certain, only the downtime of a second moment still changes.
        top = jnp.clip(_passed(block.wear, jax.lax.stop_gradient(block.failure_level)), low, far)
        # Delays are interpolated in their root, and that takes a high degree.
        unit, panels = grain / speed, self.account.to._panels
        first, last, count = jnp.sqrt(low + unit), jnp.sqrt(top + unit), max(3, panels // 2)
        roots = jnp.linspace(first, last, 2 * count + 1)
        tail: Any = (
            [] if square is None else last * (jnp.sqrt(far + unit) / last) ** np.array([0.4, 1])
        )
        points = math.ceil(self.points * (panels + 3) / count)
        delays = Cells(jnp.append(roots[::2], jnp.asarray(tail)), points)
        cuts, term = (
            jnp.append(roots, jnp.asarray(tail)) ** 2 - unit,
            _spanned(law, alarms.edges, far),
        )
        inner = jnp.sort(jnp.append(term.knots, term.jumps).clip(0, term.length))
        # In the logarithm, for a law with a long tail.
        times = Cells(jnp.log1p(jnp.hstack([0.0, inner, term.length]) / unit), self.points)
        finer = dataclasses.replace(grid, trim=grid.trim - 2)

        def pairs(time: jax.Array) -> jax.Array:
            """The weight of each delay (row) and alarm (column) in an arrival at this time."""
            values, weights = law.rule(finer, jnp.append(time - alarms.edges, cuts))
            weights *= (values < time) & (values > time - alarms.edges[-1])
            return (
                delays.basis(jnp.sqrt(values + unit)).T
                * weights[None, :]
                @ alarms.basis(time - values)
            )

        def with_interest(found: Found, factor: Any) -> Found:
            return found._replace(lost=found.lost * factor, ended=found.ended * factor)

        def part(delay: jax.Array, weights: jax.Array) -> Found:
            found = self._found(readings, delay)
            if square is not None:
                # No polynomial follows the growth by interest, so it is taken out meanwhile.
                growth = square.interest(delay) * square.interest(alarms.rule()[0])
                found = with_interest(found, 1 / growth)
            return _weighted(weights, found)

        since = unit * jnp.expm1(times.rule()[0])
        weights = jax.lax.map(
            jax.checkpoint(pairs, prevent_cse=False), low + since, batch_size=self.points
        )
        weights = (weights * (since + unit)[:, None, None]).swapaxes(0, 1)
        table = _summed(part, jnp.maximum(delays.rule()[0] ** 2 - unit, 0.0), weights)

        def flow(since: jax.Array) -> Any:
            found = _read(times, table, jnp.log1p(since / unit), 1 / (since + unit))
            return found if square is None else with_interest(found, square.interest(low + since))

        return term._replace(flow=flow)


def _spanned(law: Law, alarms: jax.Array, far: jax.Array) -> Density:
    """A term with no flow yet, whose knots follow the sum of a delay and of an alarm's time."""
    low, (edges, knots) = law.support()[0], law._places()
    if len(edges) > _MOST_VALUES:
        raise InputError(f"delay has {len(edges)} values, past the limit of {_MOST_VALUES}")
    after = alarms[1:] if len(edges) < 5 else alarms[_EARLY - 2 :: min(len(edges) // 3, 12)]
    bulk = [knots, law.mean() + alarms[_EARLY::2]] if len(knots) else []
    inner = jnp.hstack([*bulk, (edges[:, None] + after[None, :]).ravel(), far + alarms[_EARLY::4]])
    inner, is_rough = jax.lax.stop_gradient(inner - low), law._singular and len(knots) > 0
    return Density(Flow, far - low + alarms[-1], low, inner, is_rough, jumps=edges - low)


def _read(cells: Cells, table: Found, place: jax.Array, factor: Any = 1.0) -> Found:
    return _weighted(factor * cells.basis(place[None])[0], table)


def _weighted(weights: jax.Array, tree: Any, axes: int = 1) -> Any:
    return jax.tree.map(lambda part: jnp.tensordot(weights, part, axes), tree)


def _summed(function: Callable, *arrays: jax.Array) -> Any:
    """Over the first axis, one entry at a time. A gradient computes each again, to spare memory."""
    each = jax.checkpoint(function, prevent_cse=False)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(each, *(one[0] for one in arrays)))
    return jax.lax.scan(
        lambda total, at: (jax.tree.map(jnp.add, total, each(*at)), None), zero, arrays
    )[0]


def _graded(panels: int, grading: np.ndarray = _GRADING) -> np.ndarray:
    """Logarithms of edges up to 1, which are graded towards 0 and then even in the root."""
    logs = 2 * np.log(np.linspace(0, 1, panels + 3)[1:])
    return np.append(logs[0] + grading, logs)


def _passed(wear: Wear, level: jax.Array) -> jax.Array:
    """A time by which the wear has all but surely gained so much."""
    speed, grain = scales(wear)
    half = _LATEST_FOLDS * grain / 2
    return (jnp.sqrt(level + half) + jnp.sqrt(half)) ** 2 / speed
