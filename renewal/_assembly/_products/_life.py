"""Follow one life of a unit with wear and age, by a sweep over the ages from 0 upwards.

The sweep keeps the chances of what inspections find, on the channels of the wear and on `Cells` of
the age. A wait shifts the age, which is projected exactly. Ages are counted in cells, of which the
first wait has a whole number. Its multiples can have a chance of their own, so each has a thin cell
of next to no width.

The axes in each `einsum` are:

    m  weighted by 1, and by an amount so far
    c  a channel                            q  a wear at which a wait begins
    k  a node of the cell that it begins in t  a node of the cells that it can reach
    a  an age of the tables of one wait     u  a time of those tables
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._assembly._products._channels import block_of, channels_of
from renewal.kernels import Mesh
from renewal.kernels._cells import Cells
from renewal.kernels._grid import Grid
from renewal.kernels._quadrature import lagrange, unit_gauss

# The width of a thin cell. As a power of 2, it is shifted with no rounding.
_THIN = 2.0**-30
# `Sizes` counts its spans in so many parts of the first wait.
PARTS = 16


class Sizes(NamedTuple):
    """What `Grid.sizes` holds.

    Its three spans are counted in `PARTS` of the first wait. A grid that is joined from two then
    has room for both, whichever has the shorter cells.
    """

    first: int  # cells of the age in the first wait
    longest: int  # the span of the longest wait
    spread: int  # that between the shortest wait and the longest
    young: int  # that below the limit
    cells: int  # in each band of wear
    panels: int  # on which the chances of one wait are tabulated, in the age and in the time

    @classmethod
    def on(cls, grid: Grid) -> "Sizes":
        """With the level's factor, and the spans in cells."""
        sizes = grid.named(cls)
        first = grid.scaled(sizes.first)
        longest, spread, young = (math.ceil(span * first / PARTS) for span in sizes[1:4])
        return sizes._replace(first=first, longest=longest, spread=spread, young=young)


class Course(NamedTuple):
    """What a life holds at each node of the age, which is the last axis.

    Attributes
    ----------
    found
        By (m, channel): the chance that an inspection finds that channel.
    down
        By m: the chance of being down.
    lost
        The mean discounted downtime so far, of a unit that is down.
    """

    found: jax.Array
    down: jax.Array
    lost: jax.Array


class _Wait(NamedTuple):
    """Tables of one wait, by (a, channel that it begins at, ...).

    Attributes
    ----------
    reading
        From the ages at which waits begin to the weights of a.
    rows
        The chance of each channel next.
    failed, lost
        At the nodes of `times`: the chance of a failure, and the discounted downtime.
    """

    reading: Callable[[jax.Array], jax.Array]
    times: Mesh
    rows: jax.Array
    failed: jax.Array
    lost: jax.Array


class Life:
    """Of a `Process` whose transition is one inspection with an `age`.

    Attributes
    ----------
    width
        Of a cell, in units of time. `cells` and `multiples` are counted in cells.
    ages, weights
        The nodes of the cells and their Gauss weights, in units of time.
    """

    def __init__(self, process: Any, grid: Grid) -> None:
        self.process, self.grid, self.sizes = process, grid, Sizes.on(grid)
        self.block = block_of(process)
        (self.channels,) = channels_of(process, self.block, self.sizes.cells, grid)
        (self.aged,) = self.block._of_kind("aged")
        first, longest, _, young = self.sizes[:4]
        self.width = self.block.after / first
        limit = jnp.where(self.aged.level > self.width / 2, self.aged.level / self.width, 0.5)
        # A limit on an edge is put just before it, so that no cell is empty.
        whole = jnp.round(limit)
        nudge = (whole - _THIN / 2 - limit) * (abs(limit - whole) < 4 * _THIN)
        self._limit = limit + jax.lax.stop_gradient(nudge)
        self.multiples = np.arange(0.0, young + longest + 6, first)
        edges = np.append(np.arange(young + longest + 7.0), self.multiples + _THIN)
        self.cells = Cells(jnp.sort(jnp.append(edges, self._limit)), grid.order)
        self.ages, self.weights = (self.width * one for one in self.cells.rule())
        self._is_old = np.repeat(np.arange(len(edges)), grid.order) >= jnp.sum(edges < self._limit)
        keeps = self._by_channel([one.keeps_age for one in self.channels.outcomes])
        # 1 where the same life goes on, by (channel, age). The last channel is the start.
        self._goes_on = keeps.at[-1].set(1.0)[:, None] * ~self._is_old[None, :]
        self._chances = self._by_channel([one.chance for one in self.channels.outcomes])

    def prices(self, name: str) -> jax.Array:
        """What an inspection pays, by (channel, age)."""
        own = self._by_channel([one.amounts[name] for one in self.channels.outcomes])
        works = self.channels.owners.sum(0) > self.channels.fails
        is_aged = self._is_old[None, :] & works[:, None]
        return jnp.where(is_aged, self.aged.amounts[name], own[:, None])

    def ending(self, found: jax.Array) -> jax.Array:
        """By age, the part of some masses by (channel, age) with which the life ends."""
        return ((1 - self._goes_on) * found).sum(0)

    def course(self, name: str | None = None, rate: Any = 0.0) -> Course:
        """Go from cell to cell. The axis m has a second entry only if an amount is named."""
        (first, longest, _, young, *_), (edges, points) = self.sizes, self.cells
        wait, (shifts, project, basis) = self._one_wait(rate), self._shifts()
        window = longest + longest // first + 4
        price = self.block.running.while_failed.get(name, 0.0)
        paid = None if name is None else self.prices(name) * jnp.exp(-rate * self.ages)[None, :]

        def step(course: Course, cell: jax.Array) -> tuple[Course, None]:
            def cut(table: jax.Array, cells: int = 1) -> jax.Array:
                return jax.lax.dynamic_slice_in_dim(table, cell * points, cells * points, -1)

            def add(old: jax.Array, new: jax.Array) -> jax.Array:
                summed = cut(old, window) + new
                return jax.lax.dynamic_update_slice_in_dim(old, summed, cell * points, -1)

            masses, ages = cut(course.found), cut(self.ages)
            if paid is not None:
                masses = masses.at[1].add(cut(paid) * masses[0])
            masses = jnp.einsum("mck,ck,cq->mqk", masses, cut(self._goes_on), project)
            rows, failed, lost = (
                jnp.einsum("ka,ac...,qc->qk...", wait.reading(ages), table, basis)
                for table in (wait.rows, wait.failed, wait.lost)
            )
            moved = _shifted(jax.lax.dynamic_slice_in_dim(edges, cell, window + 1), shifts, points)
            found = jnp.einsum("mqk,qkc,qkt->mct", masses, rows, moved)
            # The chance that the wait is under way at each later age, and what reads its tables.
            lasts = _accumulated(np.eye(points, window * points)[None] - moved, points)
            onto = _continued(wait.times, cut(self.ages, window)[None, :] - ages[:, None])
            down = jnp.einsum("mqk,qkt,qku,ktu->mt", masses, lasts, failed, onto)
            so_far = jnp.zeros(window * points)
            if paid is not None:
                worth = masses[0] * jnp.exp(-rate * ages)[None, :]
                so_far = jnp.einsum("qk,qkt,qku,ktu->t", worth, lasts, lost, onto)
                whole = jnp.einsum("qku,qu->qk", lost, wait.times.weights(shifts * self.width))
                charged = price * jnp.einsum("qk,qkt->t", worth * whole, moved)
                found = found.at[1].add(jnp.outer(self._chances * self.channels.fails, charged))
            return Course(*map(add, course, (found, down, so_far))), None

        count, size = 1 if name is None else 2, len(self.ages)
        begun = np.zeros((count, len(project), size))
        begun[0, -1, :points] = unit_gauss(points)[1]
        course = Course(jnp.asarray(begun), jnp.zeros((count, size)), jnp.zeros(size))
        course = jax.lax.scan(step, course, jnp.arange(young + young // first + 2))[0]
        # A grid that was planned for other numbers may have no room for these.
        has_room = (shifts.min() >= 1 - 1e-9) & (shifts.max() <= longest + 1e-9)
        valid = jnp.where(has_room & (self._limit <= young + _THIN), 1.0, jnp.nan)
        return Course(*(valid * one for one in course._replace(found=course.found - begun)))

    def _by_channel(self, by_outcome: list[Any]) -> jax.Array:
        return jnp.array(by_outcome, float) @ self.channels.owners

    def _wait_from(self, wear: jax.Array) -> jax.Array:
        return jnp.asarray(block_of(self.process, [wear, 0.0]).after, float)

    def _shifts(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The wait in cells from each wear q, and the matrices by (c, q) and by (q, c)."""

        def shift(wear: jax.Array) -> jax.Array:
            return self._wait_from(wear) / self.block.after * self.sizes.first

        def watched(wear: jax.Array) -> list[jax.Array]:
            """It breaks wherever a shifted edge passes another."""
            moved = shift(wear) + _THIN / 4
            return [moved, jnp.floor(moved), jnp.floor(moved - self._limit)]

        wear, project, basis = self.channels.starts(0.0, watched, 2 * self.sizes.spread + 2)
        return jax.vmap(shift)(wear), project, basis

    def _one_wait(self, rate: Any) -> _Wait:
        block, channels, order = self.block, self.channels, self.grid.order
        first, width, limit = jax.lax.stop_gradient((block.after, self.width, self._limit))
        shares = jnp.linspace(0, 1, self.sizes.panels + 1)
        # The tables have the age 0, and then a mesh in the logarithm of the age.
        logs = Mesh(shares * jnp.log(jnp.maximum(width * (limit + 1) / first, 2.0)), order)
        times = Mesh(shares * width * (self.sizes.longest + 1), order + 1)

        def reading(ages: jax.Array) -> jax.Array:
            is_new = ages < first / 2
            later = logs.weights(jnp.log(jnp.where(is_new, 1.0, ages / first)))
            return jnp.column_stack([1.0 * is_new, ~is_new[:, None] * later])

        def from_state(age: jax.Array, x: jax.Array, wait: jax.Array) -> tuple[jax.Array, ...]:
            tails = jax.vmap(block.wear.tails, (0, None))
            failed = tails(block.elapsed(age, times.nodes), block.failure_level - x)[1]
            return self._chances * channels.row(x, block.elapsed(age, wait)), failed

        x, project, _ = channels.starts(0.0)
        each = jax.vmap(jax.vmap(from_state, (None, 0, 0)), (0, None, None))
        tables = each(jnp.append(0.0, first * jnp.exp(logs.nodes)), x, jax.vmap(self._wait_from)(x))
        rows, failed = (jnp.einsum("cq,aq...->ac...", project, table) for table in tables)
        unit, weights = unit_gauss(self.sizes.panels * order)
        inner = times.nodes[:, None] * unit[None, :]
        worth = times.nodes[:, None] * weights[None, :] * jnp.exp(-rate * inner)
        # From the chances at the times u to their integrals up to the times v, by Gauss points g.
        integrals = jnp.einsum("vg,vgu->uv", worth, times.weights(inner))
        return _Wait(reading, times, rows, failed, failed @ integrals)


def _shifted(edges: jax.Array, shifts: jax.Array, points: int) -> jax.Array:
    """Masses on the nodes of the first cell, moved by each shift: by (q, k, t)."""
    (unit, weights), width = unit_gauss(points), edges[1] - edges[0]
    # Where each edge lies in the first cell, once that has moved.
    places = (edges[None, :] - edges[0] - shifts[:, None]) / width
    inside = jnp.where(places <= 0, 0.0, jnp.where(places >= 1, 1.0, places))
    # By (q, cell w, Gauss point g of its overlap with the first cell).
    overlaps = jnp.diff(inside, axis=1)[..., None]
    sources = inside[:, :-1, None] + overlaps * unit[None, None, :]
    targets = (sources - places[:, :-1, None]) * width / jnp.diff(edges)[None, :, None]
    targets = jnp.where(overlaps > 0, targets.clip(-1.0, 2.0), 0.5)
    masses = overlaps * weights[None, None, :]
    leaving = lagrange(sources, unit) * masses[None] / weights.reshape(-1, 1, 1, 1)
    # j is a node of the cell w.
    moved = jnp.einsum("kqwg,jqwg->qkwj", leaving, lagrange(targets, unit))
    return moved.reshape(len(shifts), points, -1)


def _continued(times: Mesh, since: jax.Array) -> jax.Array:
    """Weights that read a table which is 0 at the time 0, and continue it smoothly before that.

    A projection needs such values, for the ages of a cell that come before the wait.
    """
    shares = np.array([1 / 3, 2 / 3, 1.0]).reshape(-1, *[1] * since.ndim)
    near = times.weights(shares * abs(since)[None])
    # By the cubic through 0 and those three.
    before = jnp.tensordot(np.array([-45.0, 36.0, -10.0]), near, 1)
    return jnp.where(since[..., None] < 0, before, near[-1])


def _accumulated(masses: Any, points: int) -> jax.Array:
    """The mass before each node, for masses on the nodes of cells along the last axis."""
    unit, weights = unit_gauss(points)
    polynomials = np.linalg.inv(np.polynomial.legendre.legvander(2 * unit - 1, points - 1))
    integrals = np.polynomial.legendre.legint(polynomials, lbnd=-1, scl=0.5)
    within = np.polynomial.legendre.legval(2 * unit - 1, integrals) / weights[:, None]
    cells = masses.reshape(*masses.shape[:-1], -1, points)
    totals = cells.sum(-1, keepdims=True)
    return (jnp.cumsum(totals, -2) - totals + cells @ within).reshape(masses.shape)
