"""The operator of wear and age, where the wait may depend on the wear.

Age is the time since the unit was new. So one sweep over the ages, from 0 upwards, gives the law of
a life and all that is paid in it, and what is left is an ordinary renewal equation.

The sweep keeps the chances of what inspections find, on the channels of the wear and on `Cells` of
the age. A wait shifts the age, which is projected exactly. Ages are counted in cells, of which the
first wait has a whole number. Its multiples can have a chance of their own, so each has a cell of
next to no width.
"""

import math
from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._process._channels import block_of, channels_of
from renewal._process._offers import offered
from renewal._process._planning import check, profile
from renewal._programs import program
from renewal._results._declared import Quantity
from renewal.blocks._account import DOWN, DOWNTIME, UP
from renewal.blocks._wear import scales
from renewal.discounting import annuity
from renewal.errors import InputError
from renewal.kernels import Atom, Density, Flow, Kernel, Mesh, fits_in_time, plan_time
from renewal.kernels._cells import Cells
from renewal.kernels._grid import Grid
from renewal.kernels._quadrature import lagrange, unit_gauss
from renewal.operators import Operator, Square, Values

# The width of the cell of a multiple. As a power of 2, it is shifted with no rounding.
_THIN = 2.0**-30
# Size limits: cells of the age, and those times the cells in the longest wait.
_MOST_CELLS, _MOST_PAIRS = 1500, 4e4
# A plan gives the first wait at most this many cells only for the sake of waits that differ little.
_MOST_FOR_SPREAD = 24
# The chance of a failure so far. It is no Python name, so no amount can be it.
_FAILED = "has failed"


class Sizes(NamedTuple):
    """What `Grid.sizes` holds. The first four count cells of the age, before the level's factor."""

    first: int  # in the first wait
    longest: int  # in the longest wait
    spread: int  # between the shortest wait and the longest
    young: int  # below the limit
    cells: int  # in each band of wear
    panels: int  # on which the chances of one wait are tabulated, in the age and in the time


class _Life(NamedTuple):
    """At the nodes of the age. Along a first axis, each is weighted by 1 and by an amount so far.

    `found` has the chance of each channel next, after any failure's downtime. `down` is the chance
    of being down, and `lost` the discounted downtime so far.
    """

    found: jax.Array
    down: jax.Array
    lost: jax.Array


class _Cycles(Kernel):
    """Flows by (node, ...): `atoms` at `times`, and `densities` at the nodes of the ages."""

    times: jax.Array
    atoms: Flow
    ages: jax.Array
    densities: Flow
    restarts: Any = None

    @property
    def size(self) -> int:
        return len(self.atoms.move)

    def restart(self) -> jax.Array | None:
        return self.restarts

    def terms(self, node: jax.Array) -> list[Atom | Density]:
        atoms, densities = jax.tree.map(lambda part: part[node], (self.atoms, self.densities))
        points = densities.move.shape[1]

        def flow(age: jax.Array) -> Flow:
            # An age at a multiple belongs to the wide cell that begins there.
            cell = jnp.sum(age + 3 * self.ages[1] >= self.ages[1:-1])
            low, high = self.ages[cell], self.ages[cell + 1]
            weights = lagrange((age - low) / (high - low), unit_gauss(points)[0])
            return jax.tree.map(lambda table: jnp.tensordot(weights, table[cell], 1), densities)

        return [Atom(self.times, atoms), Density(flow, self.ages[-1], jumps=self.ages[1:-1])]


class AgesOperator(Operator):
    """Of a `Process` whose transition is one inspection with an `age`."""

    hidden = DOWNTIME

    def __init__(self, process: Any, grid: Grid) -> None:
        super().__init__(process, grid)
        self._block, self._sizes = block_of(process), grid.named(Sizes)
        (self._channels,) = channels_of(process, self._block, self._sizes.cells, grid)
        (self._aged,) = self._block._of_kind("aged")
        self._counts = first, longest, _, young = _counts(grid)
        self._width = self._block.after / first
        # The limit lies just before a whole number, so that no cell is empty.
        limit = jnp.where(self._aged.level > self._width / 2, self._aged.level / self._width, 0.5)
        whole = jnp.round(limit)
        self._limit = limit + jax.lax.stop_gradient(
            (whole - _THIN / 2 - limit) * (abs(limit - whole) < 4 * _THIN)
        )
        self._multiples = np.arange(0.0, young + longest + 6, first)
        edges = np.append(np.arange(young + longest + 7.0), self._multiples + _THIN)
        self._cells = Cells(jnp.sort(jnp.append(edges, self._limit)), grid.order)
        self._ages, self._weights = (self._width * one for one in self._cells.rule())
        self._is_old = np.repeat(np.arange(len(edges)), grid.order) >= jnp.sum(edges < self._limit)
        # 1 where the same life goes on, by (channel, age).
        keeps = np.array([one.keeps_age for one in self._channels.outcomes]) @ self._channels.owners
        self._goes_on = np.append(keeps[:-1], 1.0)[:, None] * ~self._is_old[None, :]

    @staticmethod
    def plan(process: Any) -> Grid:
        """Cells that are shorter than any wait, and that follow how the waits differ."""
        check(process)
        found, (limit, growth) = profile(process), _limit_and_growth(process)
        first, shortest, longest = found["wait"], found["waits"].min(), found["waits"].max()
        differ = longest - shortest > 1e-12 * first
        count = min(1.5 * first / (longest - shortest), _MOST_FOR_SPREAD) if differ else 2
        count = Grid.round_up(min(max(first / shortest * (1 - 1e-12), count, 2), 1e6))
        spans = (first, longest, longest - shortest, limit)
        wanted = [min(count * span / first * (1 - 1e-12), 1e9) for span in spans]
        wanted += [max(1.5 * found["bends"], 3), min(max(growth / 2, 2), 64)]
        sizes = Sizes(*map(Grid.round_up, wanted))
        if not AgesOperator.fits(process, Grid(sizes=sizes)):
            raise InputError(
                f"an age of {limit:g} with waits from {shortest:g} to {longest:g} is past the size "
                "limit. Lower the age, lengthen the shortest wait, or simulate"
            )
        timing = {"resolution": min(first / 2, 2 * shortest), "reach": limit + longest + first}
        return plan_time(process.time, atoms=[first], starts=[limit], sizes=sizes, **timing)

    @staticmethod
    def fits(process: Any, grid: Grid) -> bool:
        """Whether the sweep and the march stay within the size limit."""
        _, longest, spread, young = _counts(grid)
        pairs = young * longest * (1 + spread / 8) * (grid.order / 7) ** 3
        return young + longest <= _MOST_CELLS and pairs <= _MOST_PAIRS and fits_in_time(grid, 2)

    def offered(self) -> Collection[Quantity]:
        return offered(self.model)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        down = _FAILED if stopped else DOWN
        found = super().totals(
            [down if name == UP else name for name in names], rate, stopped=stopped
        )
        return found | ({UP: 1 - found[down]} if UP in names else {})

    def averages(self, names: Collection[str]) -> Values:
        down = self.rates([DOWNTIME])[DOWNTIME]
        return {UP: 1 - down, DOWN: down}

    @cached_property
    def kernel(self) -> _Cycles:
        (found,), (down,), _ = self._swept()
        failure = self._channels.fails @ found
        paid = {name: (self._prices(name) * found).sum(0) for name in self._aged.amounts}
        ends = Flow((self._ending(found) - failure)[:, None], failure, paid | {_FAILED: failure})
        prices = {**self._block.running.while_failed, DOWNTIME: 1.0}
        during = Flow(
            None,
            None,
            {n: price * down for n, price in prices.items()},
            {DOWN: down, _FAILED: down},
        )
        return self._cycles([(ends, during)], jnp.ones(1))

    def squared(self, square: Square) -> _Cycles:
        """Its flows are discounted already."""
        name, worth = square.name, jnp.exp(-square.rate * self._ages)
        (ends, held), means, squares = self._moments(name, square.rate)
        moves = [[worth**2 * ends, 2 * worth * held], [0 * ends, worth * ends]]
        return self._cycles(
            [
                (Flow(jnp.stack(move, 1), reward={name: paid}), Flow(reward={name: running}))
                for move, (paid, running) in zip(moves, (squares, means), strict=True)
            ]
        )

    def moments(self, doubled: Kernel, name: str, rates: Any) -> tuple[jax.Array, jax.Array]:
        return super().moments(doubled, name, None)

    def variance_rate(self, name: str, rate: Any) -> jax.Array:
        # Lives are independent, so it is that of a life's amount less its share of the mean.
        (ends, held), *moments = self._moments(name, rate)
        mean, square = (paid.sum() + running @ self._weights for paid, running in moments)
        length = annuity(rate, self._ages)
        share = mean / (ends @ length)
        square += share**2 * ends @ length**2 - 2 * share * held @ length
        return abs(square) / (ends @ annuity(2 * rate, self._ages))

    def _moments(self, name: str, rate: Any) -> tuple[tuple, tuple, tuple]:
        """By age: how a life ends, alone and weighted by an amount; how that grows; and its square.

        The growth is in two parts: masses at inspections, and a density while the unit is down.
        """
        (found, held), (down, held_down), lost = self._swept(name, rate)
        worth, price = jnp.exp(-rate * self._ages), self._block.running.while_failed.get(name, 0.0)
        paid = self._prices(name) * worth[None, :]
        ends = self._ending(found), self._ending(held + paid * found)
        squares = (
            (paid * (2 * held + paid * found)).sum(0),
            2 * price * worth * (held_down + price * lost),
        )
        return ends, ((paid * found).sum(0), price * worth * down), squares

    def _prices(self, name: str) -> jax.Array:
        """What an inspection pays, by (channel, age)."""
        channels = self._channels
        own = jnp.array([one.amounts[name] for one in channels.outcomes], float) @ channels.owners
        works = channels.owners.sum(0) - channels.fails
        return jnp.where(
            self._is_old[None, :] & (works > 0)[:, None], self._aged.amounts[name], own[:, None]
        )

    def _ending(self, found: jax.Array) -> jax.Array:
        return ((1 - self._goes_on) * found).sum(0)

    def _cycles(self, rows: list[tuple[Flow, Flow]], restarts: Any = None) -> _Cycles:
        """From the masses and the densities at the ages, for each node of a kernel."""
        edges, points = self._cells
        is_multiple = 1.0 * (edges[None, :-1] == self._multiples[1:, None])

        def tables(masses: Flow, densities: Flow) -> tuple[Flow, Flow]:
            def by_cell(table: jax.Array) -> jax.Array:
                return table.reshape(-1, points, *table.shape[1:])

            atoms = jax.tree.map(
                lambda one: jnp.tensordot(is_multiple, by_cell(one).sum(1), 1), masses
            )
            spread = jax.tree.map(
                lambda one: (one.T / self._weights.reshape(*[1] * (one.ndim - 1), -1)).T, masses
            )
            return atoms, jax.tree.map(by_cell, spread.plus(densities))

        atoms, densities = jax.tree.map(
            lambda *each: jnp.stack(each), *(tables(*row) for row in rows)
        )
        return _Cycles(
            self._width * self._multiples[1:], atoms, self._width * edges, densities, restarts
        )

    def _wait_from(self, wear: jax.Array) -> jax.Array:
        return jnp.asarray(block_of(self.model, [wear, 0.0]).after, float)

    def _one_wait(self, rate: Any) -> tuple[Any, Mesh, jax.Array, jax.Array, jax.Array]:
        """Tables of one wait by (age, channel), and what reads them at the ages that it begins at.

        They are the chance of each channel, and by the time within the wait, that of a failure and
        the discounted downtime.
        """
        block, channels, grid, panels = self._block, self._channels, self.grid, self._sizes.panels
        first, last = jax.lax.stop_gradient((block.after, self._width * (self._limit + 1)))
        logs = Mesh(
            jnp.log(jnp.geomspace(first, jnp.maximum(last, 2 * first), panels + 1)), grid.order
        )
        times = Mesh(
            jax.lax.stop_gradient(self._width) * np.linspace(0, self._counts[1] + 1, panels + 1),
            grid.order + 1,
        )
        x, project, _ = channels.starts(0.0)
        chances = jnp.array([one.chance for one in channels.outcomes], float) @ channels.owners

        def from_state(
            age: jax.Array, x: jax.Array, wait: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            tails = jax.vmap(block.wear.tails, (0, None))
            failed = tails(block.elapsed(age, times.nodes), block.failure_level - x)[1]
            return chances * channels.row(x, block.elapsed(age, wait)), failed

        each = jax.vmap(jax.vmap(from_state, (None, 0, 0)), (0, None, None))
        tables = each(jnp.append(0.0, jnp.exp(logs.nodes)), x, jax.vmap(self._wait_from)(x))
        rows, failed = (jnp.einsum("cq,aq...->ac...", project, table) for table in tables)
        unit, weights = unit_gauss(panels * grid.order)
        inner = times.nodes[:, None] * unit[None, :]
        worth = times.nodes[:, None] * weights[None, :] * jnp.exp(-rate * inner)
        lost = failed @ jnp.einsum("tg,tgu->ut", worth, times.weights(inner))

        def reading(ages: jax.Array) -> jax.Array:
            is_new = ages < first / 2
            later = logs.weights(jnp.log(jnp.where(is_new, first, ages)))
            return jnp.column_stack([1.0 * is_new, ~is_new[:, None] * later])

        return reading, times, rows, failed, lost

    def _swept(self, name: str | None = None, rate: Any = 0.0) -> _Life:
        """Follow a life from cell to cell. With a name, also weighted by that amount."""
        (first, longest, spread, young), (edges, points) = self._counts, self._cells
        reading, times, *tables = self._one_wait(rate)

        def in_cells(wear: jax.Array) -> jax.Array:
            return self._wait_from(wear) / self._block.after * first

        def watched(wear: jax.Array) -> list[jax.Array]:
            shift = in_cells(wear) + _THIN / 4
            return [shift, jnp.floor(shift), jnp.floor(shift - self._limit)]

        x, project, values = self._channels.starts(0.0, watched, 2 * spread + 2)
        shifts = jax.vmap(in_cells)(x)
        window = longest + longest // first + 4
        price = self._block.running.while_failed.get(name, 0.0)
        paid = None if name is None else self._prices(name) * jnp.exp(-rate * self._ages)[None, :]

        def step(life: _Life, cell: jax.Array) -> tuple[_Life, None]:
            def cut(table: jax.Array, cells: int = 1) -> jax.Array:
                return jax.lax.dynamic_slice_in_dim(table, cell * points, cells * points, -1)

            masses, ages = cut(life.found), cut(self._ages)
            if paid is not None:
                masses = masses.at[1].add(cut(paid) * masses[0])
            masses = jnp.einsum("mck,ck,cq->mqk", masses, cut(self._goes_on), project)
            rows, failed, lost = (
                jnp.einsum("ka,ac...,qc->qk...", reading(ages), one, values) for one in tables
            )
            moved = _shifted(jax.lax.dynamic_slice_in_dim(edges, cell, window + 1), shifts, points)
            found = jnp.einsum("mqk,qkc,qkt->mct", masses, rows, moved)
            # The chance that the wait is under way, and the tables, at each later age.
            lasts = _accumulated(np.eye(points, window * points)[None] - moved, points)
            since = cut(self._ages, window)[None, :] - ages[:, None]
            onto = _continued(times, since)
            down = jnp.einsum("mqk,qkt,qku,ktu->mt", masses, lasts, failed, onto)
            added = [found, down, jnp.zeros(window * points)]
            if paid is not None:
                worth = masses[0] * jnp.exp(-rate * ages)[None, :]
                added[2] = jnp.einsum("qk,qkt,qku,ktu->t", worth, lasts, lost, onto)
                whole = jnp.einsum("qku,qu->qk", lost, times.weights(shifts * self._width))
                charged = price * jnp.einsum("qk,qkt->t", worth * whole, moved)
                added[0] = found.at[1].add(jnp.outer(self._failing(), charged))
            put = jax.lax.dynamic_update_slice_in_dim
            return _Life(
                *(
                    put(old, cut(old, window) + new, cell * points, -1)
                    for old, new in zip(life, added, strict=True)
                )
            ), None

        count, size = 1 if name is None else 2, len(self._ages)
        begun = np.zeros((count, len(project), size))
        begun[0, -1, :points] = unit_gauss(points)[1]
        life = _Life(jnp.asarray(begun), jnp.zeros((count, size)), jnp.zeros(size))
        life = jax.lax.scan(step, life, jnp.arange(young + young // first + 2))[0]
        fits = (
            (self._limit <= young + _THIN)
            & (shifts.min() >= 1 - 1e-9)
            & (shifts.max() <= longest + 1e-9)
        )
        return _Life(
            *(one * jnp.where(fits, 1.0, jnp.nan) for one in (life.found - begun, *life[1:]))
        )

    def _failing(self) -> jax.Array:
        """How a failure is shared among the channels."""
        channels = self._channels
        return (
            jnp.array([one.chance for one in channels.outcomes], float)
            @ channels.owners
            * channels.fails
        )


def _counts(grid: Grid) -> tuple[int, ...]:
    """The first four sizes on this level."""
    sizes = grid.named(Sizes)
    first = grid.scaled(sizes.first)
    return tuple(math.ceil(count * first / sizes.first) for count in sizes[:4])


def _shifted(edges: jax.Array, shifts: jax.Array, points: int) -> jax.Array:
    """Masses on the nodes of the first cell, moved: by (shift, node, node of any cell)."""
    (unit, weights), width = unit_gauss(points), edges[1] - edges[0]
    # Where each edge lies in the first cell, once that has moved.
    places = (edges[None, :] - edges[0] - shifts[:, None]) / width
    inside = jnp.where(places <= 0, 0.0, jnp.where(places >= 1, 1.0, places))
    overlaps = jnp.diff(inside, axis=1)[..., None]  # (shift, cell, point)
    sources = inside[:, :-1, None] + overlaps * unit[None, None, :]
    targets = (sources - places[:, :-1, None]) * width / jnp.diff(edges)[None, :, None]
    targets = jnp.where(overlaps > 0, targets.clip(-1.0, 2.0), 0.5)
    leaving = (
        lagrange(sources, unit)
        * (overlaps * weights[None, None, :])[None]
        / weights.reshape(-1, 1, 1, 1)
    )
    return jnp.einsum("kqwg,jqwg->qkwj", leaving, lagrange(targets, unit)).reshape(
        len(shifts), points, -1
    )


def _continued(times: Mesh, since: jax.Array) -> jax.Array:
    """Weights that read a table which is 0 at the time 0, and continue it smoothly before that.

    A projection needs such values, for the ages of a cell that come before the wait.
    """
    shares = np.array([1 / 3, 2 / 3, 1.0]).reshape(-1, *[1] * since.ndim)
    near = times.weights(shares * abs(since)[None])
    # By the cubic through 0 and those three.
    return jnp.where(
        since[..., None] < 0, jnp.tensordot(np.array([-45.0, 36.0, -10.0]), near, 1), near[-1]
    )


def _accumulated(masses: Any, points: int) -> jax.Array:
    """The mass before each node, for masses on the nodes of cells along the last axis."""
    unit, weights = unit_gauss(points)
    polynomials = np.linalg.inv(np.polynomial.legendre.legvander(2 * unit - 1, points - 1))
    integrals = np.polynomial.legendre.legint(polynomials, lbnd=-1, scl=0.5)
    within = np.polynomial.legendre.legval(2 * unit - 1, integrals) / weights[:, None]
    cells = masses.reshape(*masses.shape[:-1], -1, points)
    totals = cells.sum(-1, keepdims=True)
    return (jnp.cumsum(totals, -2) - totals + cells @ within).reshape(masses.shape)


@program
def _limit_and_growth(process: Any) -> tuple[jax.Array, jax.Array]:
    """The age limit, and how much the root of one wait's gain changes up to there, in grains."""
    block = block_of(process)
    limit, (speed, grain) = block._of_kind("aged")[0].level, scales(block.wear)
    gains = block.elapsed(jnp.array([block.after, limit], float), block.after) * speed / grain
    return jnp.asarray(limit, float), jnp.sqrt(gains.max()) + abs(jnp.diff(jnp.sqrt(gains))[0])
