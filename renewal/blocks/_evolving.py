"""An inspection of wear that is exposed to fatal shocks, or grows in a changing environment.

No formula gives its law, so the law is evolved. On cells of the wear, with one more node for a
failure and a copy of all for each state of the environment, one short step δ is the matrix

    E(δ/2) · S(δ/2) · W(δ) · S(δ/2) · E(δ/2),

where W is Galerkin's projection of the wear's own gains, S is that of the shocks, and E moves the
environment (Strang, 1968). Squaring it again and again reaches the longest wait. Each such matrix
is kept as a *change*, which is the matrix less the identity, so that a small one keeps its digits.
"""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from renewal.blocks._account import Account
from renewal.blocks._block import Features
from renewal.blocks._inspection import NOISE_KNOTS, Band, WearInspection
from renewal.blocks._outcomes import Outcome, as_found
from renewal.blocks._wear import Wear, gain_knots, gain_rule, passage_knots, scales
from renewal.kernels import Atom, Density, Landing, gauss
from renewal.kernels._cells import Cells, moving_as_one
from renewal.kernels._grid import Grid
from renewal.kernels._quadrature import lagrange
from renewal.laws import Law
from renewal.laws._flaws import Flaws
from renewal.operators import Tally

# The short step is the longest wait halved this often, and once more on each level. A table of
# times has this many scales.
_HALVINGS, _SCALES = 14, 3
# The share of its rates by which a row of a generator may miss the sum 0.
_ROW_SUM = 1e-8
_NEAR_NEW = np.array([0.02, 0.2])
_PASSAGE_SCORES = np.array([-4.0, 0.0, 4.0])


class _Table(NamedTuple):
    """A function of time, by (scale, time, ...).

    Scale s has equal times from 0 to `span` / 4^s, so that quick changes early on are followed.
    """

    values: jax.Array
    span: jax.Array
    degree: int

    def at(self, time: jax.Array) -> jax.Array:
        """By a polynomial through the nearest times. It is NaN beyond the table."""
        scales, count = self.values.shape[:2]
        scale = jnp.sum(time * 4.0 ** np.arange(1, scales) < self.span)
        place = time / self.span * 4.0**scale * (count - 1)
        first = jnp.floor(place - self.degree / 2 + 0.5).clip(0, count - 1 - self.degree)
        weights = lagrange(place - first, np.arange(self.degree + 1.0))
        weights *= jnp.where(time <= self.span * (1 + 1e-9), 1.0, jnp.nan)
        rows = scale * count + first.astype(int) + np.arange(self.degree + 1)
        return jnp.tensordot(weights, self.values.reshape(-1, *self.values.shape[2:])[rows], 1)


class _Course(NamedTuple):
    """What becomes of one start.

    Attributes
    ----------
    failed, chain
        The chance of a failure so far by phase, and that of going from phase to phase.
    masses
        From a time to the law then, on the nodes of each phase in turn. Its last is a failure.
    """

    cells: Cells
    failed: _Table
    chain: _Table
    masses: Callable[[jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class EvolvingInspection(WearInspection):
    """`wears` has the wear in each state of the environment, whose generator is `environment`."""

    wears: tuple[Wear, ...]
    hazard: Callable[[jax.Array], Any] | None
    environment: Any
    course: Any = None

    @property
    def _axis(self) -> str | None:  # type: ignore[override]
        return None if self.environment is None else "environment"

    @property
    def _phases(self) -> int:
        return len(self.wears)

    def _features(self) -> Features:
        # Twice the usual panels, since the cells have a lower degree than the mesh.
        grain = jnp.min(jnp.array([scales(wear)[1] for wear in self.wears]))
        return super()._features()._replace(grains=4 * self.failure_level / grain)

    def _numbers(self, to: Landing) -> list[Any]:
        return [*super()._numbers(to), self._hazards(self.x)]

    def _flaws(self) -> Flaws:
        flaws: Flaws = OrderedDict()
        least = self._hazards(self.x).min()
        flaws["the hazard is {:.6g}, and must not be below 0"] = ~(least >= 0), least
        if self.environment is not None:
            least = jnp.min(self.environment * (1 - np.eye(self._phases)))
            flaws["a rate of the environment is {:.6g}, and must not be below 0"] = least < 0, least
            sums, sizes = self.environment.sum(1), abs(self.environment).sum(1)
            sentence = "a row of the environment's generator sums to {:.6g}, and must sum to 0"
            flaws[sentence] = jnp.any(abs(sums) > _ROW_SUM * sizes), sums[abs(sums).argmax()]
        return flaws

    def _hazards(self, wear: jax.Array) -> jax.Array:
        """By phase."""
        rates = 0.0 if self.hazard is None else self.hazard(wear)
        return jnp.broadcast_to(jnp.asarray(rates, float), self._phases)

    def _terms(self, account: Account) -> list[Atom | Density]:
        return WearInspection._terms(
            dataclasses.replace(self, course=self._evolved(account.to)), account
        )

    def _evolved(self, to: Landing) -> _Course:
        grid, phases = to._grid, np.eye(self._phases)
        edges = to._interval(0).edges
        # A new unit is read at a single point, where only short cells are accurate.
        near = edges[0] + (edges[-1] - edges[0]) / to._panels * _NEAR_NEW
        cells = Cells(moving_as_one(jnp.sort(jnp.append(near, edges))), grid.order - 1)
        # A random wait has a long tail, which needs more of everything.
        is_random, span = isinstance(self.after, Law), to._extent.longest
        scales, digits = _SCALES + is_random, math.ceil(math.log2(1.5 * to._panels * grid.order))
        digits += is_random
        halvings = max(_HALVINGS + grid.level + 4 * is_random, digits + 2 * scales)
        changes = _doubled(self._short_step(cells, span / 2**halvings, grid), halvings)

        def table(rows: Any, changes: list[jax.Array]) -> _Table:
            each = (changes[: len(changes) - 2 * scale][-1 - digits :] for scale in range(scales))
            return _Table(jnp.stack([_tabulated(rows, one) for one in each]), span, grid.order + 2)

        failures = np.kron(phases, np.eye(cells.size + 1)[-1])
        worn = jnp.append(_reading(cells, self.x), 0.0)
        worn = jnp.where(self.x < self.failure_level, worn, failures[0, : cells.size + 1])
        first = jnp.kron(self.phase == np.arange(self._phases), worn)
        # By (scale, time, phase of the failed unit, node at the start).
        failing = table(failures, [one.T for one in changes[-digits - 2 * scales :]])
        failed = failing._replace(values=failing.values @ first)
        chain = failing._replace(values=(failing.values @ failures.T).mT)
        if is_random:
            return _Course(cells, failed, chain, table(first, changes).at)
        return _Course(cells, failed, chain, lambda time: _after(first, changes, time / span))

    def _short_step(self, cells: Cells, step: jax.Array, grid: Grid) -> jax.Array:
        x, project = cells.projection()
        at_x, level = cells.basis(x), self.failure_level

        def gains(wear: Wear, x: jax.Array, here: jax.Array) -> jax.Array:
            gains, weights = gain_rule(
                wear, gain_knots(wear, step), 0.0, level - x, cells.edges - x, grid
            )
            mass = weights * jax.vmap(wear.density, (None, 0))(step, gains)
            failing = wear.tails(step, level - x)[1]
            return jnp.append(
                cells.deposit(mass, x + gains) - (mass.sum() + failing) * here, failing
            )

        def projected(rows: jax.Array) -> jax.Array:
            """With a row of zeros for the failure, which lasts."""
            return jnp.pad(project @ rows, ((0, 1), (0, 0)))

        each = jax.vmap(gains, (None, 0, 0))
        change = block_diag(*(projected(each(wear, x, at_x)) for wear in self.wears))
        if self.hazard is not None:
            killing = jnp.column_stack([-at_x, np.ones(len(x))])
            chances = -jnp.expm1(-step / 2 * jax.vmap(self._hazards)(x))
            shocks = block_diag(*(projected(one[:, None] * killing) for one in chances.T))
            change = _chained(shocks, _chained(change, shocks))
        if self.environment is not None:
            moves = _exponential(step / 2 * _generator(self.environment))
            moves = jnp.kron(moves, np.eye(cells.size + 1))
            change = _chained(moves, _chained(change, moves))
        return change

    def _failed_by(self, time: jax.Array, end: jax.Array) -> jax.Array:
        return self.course.failed.at(time) @ self.course.chain.at(end - time)

    def _tails(self, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        failed = self.course.failed.at(time).sum()
        return 1 - failed, failed

    def _failing(self, time: jax.Array) -> jax.Array:
        chances, slopes = jax.jvp(self.course.failed.at, (time,), (jnp.ones_like(time),))
        if self.environment is None:
            return slopes
        # A failed unit's environment still changes, which is no new failure.
        return slopes - chances @ _generator(self.environment)

    def _time_knots(self) -> jax.Array:
        room = self.failure_level - self.x
        return jnp.concatenate([passage_knots(wear, room, _PASSAGE_SCORES) for wear in self.wears])

    def _findings(self, outcome: Outcome) -> Any:
        # Wear that is left as found breaks only at the edges of the cells, so nothing is searched.
        case = next(case for case in self._cases() if case[0] is outcome)
        is_left = all(function is as_found for one in case for function in one.functions())
        return None if is_left else super()._findings(outcome)

    def _working(self, account: Account) -> list[Tally]:
        return [account.tally(band.outcome, *self._in(band, account.to)) for band in self._bands()]

    def _in(self, band: Band, to: Landing) -> tuple[jax.Array, jax.Array]:
        """Wear that leads to a reading in the band, and its chances. All states share the first."""
        cells = self.course.cells
        low, high = dataclasses.replace(self, x=cells.edges[0])._span(band, to._grid.level)
        low, high = cells.edges[0] + low, cells.edges[0] + jnp.where(high > low, high, low)
        cuts = [cells.edges, jnp.asarray(band.outcome.breaks, float)]
        if self.noise is not None:
            cuts += [one + self.noise * NOISE_KNOTS for one in band[1:] if one is not None]
        edges = jnp.sort(jnp.concatenate(cuts))
        edges = jnp.where(edges <= low, low, jnp.where(edges >= high, high, edges))
        found, weights = (one.ravel() for one in gauss(edges, cells.points + 1))
        widths = cells.rule()[1]
        shares = weights[:, None] * cells.basis(found) / jnp.where(widths > 0, widths, 1.0)[None, :]
        masses = self.course.masses(self.after).reshape(self._phases, -1)[band.outcome.phase, :-1]
        return found, self.weight * (shares @ masses) * self._read_in(band, found)


def _chained(first: jax.Array, second: jax.Array) -> jax.Array:
    """The change that two make in turn."""
    return first + second + first @ second


def _doubled(change: jax.Array, count: int) -> list[jax.Array]:
    """The changes of 1, 2, 4, … 2^`count` steps."""
    changes = [change]
    for _ in range(count):
        changes.append(2 * changes[-1] + changes[-1] @ changes[-1])
    return changes


def _exponential(rates: jax.Array) -> jax.Array:
    """The change of a small chain over a unit of time, for rates up to 1e12."""
    return jax.lax.fori_loop(0, 40, lambda _, change: _chained(change, change), rates / 2.0**40)


def _tabulated(rows: Any, changes: list[jax.Array]) -> jax.Array:
    """Rows after 0, 1, 2, … steps of the first change, up to the time of the last."""
    table = jnp.asarray(rows)[None]
    for change in changes[:-1]:
        table = jnp.concatenate([table, table + table @ change])
    return jnp.concatenate([table, table[:1] + table[:1] @ changes[-1]])


def _after(row: jax.Array, changes: list[jax.Array], share: jax.Array) -> jax.Array:
    """A row after a share of the last change: by its binary digits, and a series for the rest."""
    steps = share * 2 ** (len(changes) - 1)
    whole = jnp.floor(steps)
    once, rest = row @ changes[0], steps - whole
    row += rest * (once + (rest - 1) / 2 * (once @ changes[0]))
    for digit, change in enumerate(changes):
        row += jnp.floor(whole / 2**digit) % 2 * (row @ change)
    return row


def _reading(cells: Cells, x: Any) -> jax.Array:
    """The weight of each node at x. On an edge, the two cells count by their widths.

    The mesh of the states then integrates these values as the cells do, and their errors cancel.
    """
    beside = 4e-16 * jax.lax.stop_gradient(cells.edges[-1]) * np.array([-1.0, 1.0])
    sides = cells.basis(x + beside)
    widths = jax.lax.stop_gradient(sides @ jnp.repeat(jnp.diff(cells.edges), cells.points)) + 1e-300
    return widths @ sides / widths.sum()


def _generator(rates: Any) -> jax.Array:
    """With the diagonal taken from the other entries, so that each has a derivative by itself."""
    others = jnp.asarray(rates, float) * (1 - np.eye(len(rates)))
    return others - jnp.diag(others.sum(axis=1))
