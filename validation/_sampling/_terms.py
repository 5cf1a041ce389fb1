"""Sample the hand-written terms of a process, from a fine table of states and times.

A state between two of the table is rounded to either, with the chances that keep its mean. A time
is spread evenly around its quadrature node. Both leave an error of the second order in the spacing.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._assembly._profile import profile
from renewal._assembly._rows._kernel import ProcessKernel
from renewal._events._following import state_breaks
from renewal._events._form import outline, space_of
from renewal._programs import program
from renewal.blocks import Block
from renewal.kernels import Atom, Density, Interval, Landing, Mesh
from renewal.kernels._grid import Breaks, Grid
from renewal.kernels._methods._moments import source_at
from renewal.kernels._methods._sampling import Layout, is_endless
from renewal.kernels._quadrature import rule
from renewal.laws._law import on_nodes
from renewal.validation._sampling._blocks import on_rows
from renewal.validation.simulators.stepping import INTEGRAL, Step

_IN_TIME, _IN_STATE = Grid(level=8), Grid(level=5)
# States on each interval. With a density in time, the table holds their square for each time.
_STATES, _STATES_WITH_TIMES = 512, 96
_TOWARDS_AN_END = 0.5 ** np.arange(1.0, 9.0)


class Table(NamedTuple):
    """The terms from each state of the table.

    Attributes
    ----------
    states
        The value and the part of each row.
    times, widths
        The times by (row, sample), and how far each is spread.
    endings
        By row, the running sum of the chances of each (sample, next row or failure).
    amounts
        For each reward, and then for the integral of each source, its mass by (row, sample).
    """

    process: Any
    states: np.ndarray
    times: np.ndarray
    widths: np.ndarray
    endings: np.ndarray
    restart: np.ndarray | None
    amounts: dict[str, np.ndarray]

    @classmethod
    def of(cls, process: Any) -> "Table":
        """Tabulate a process. The last row is its first start."""
        room = profile(process)["room"]
        states, times, widths, moves, rewards, sources, restart = _tabulated(process, room=room)
        form = outline(process)
        amounts = {
            name: (rewards if name in form.rewarded else sources)[..., index]
            for index, name in enumerate(form.names)
        }
        amounts = {n if n in form.rewarded else INTEGRAL + n: a for n, a in amounts.items()}
        endings = np.cumsum(np.maximum(moves, 0.0).reshape(len(states), -1), axis=1)
        return cls(process, states, times, widths, endings, restart, amounts)

    def rounded(self, rng: np.random.Generator, state: np.ndarray) -> np.ndarray:
        """A row for each state."""
        rows = np.zeros(len(state), int)
        for part in np.unique(state[:, 1]):
            own, paths = np.flatnonzero(self.states[:-1, 1] == part), state[:, 1] == part
            place = np.interp(state[paths, 0], self.states[own, 0], own)
            rows[paths] = np.minimum(place + rng.random(len(place)), own[-1]).astype(int)
        return np.where(np.all(state == self.states[-1:], axis=1), len(self.states) - 1, rows)

    def step(self, rng: np.random.Generator, rows: np.ndarray) -> tuple[Step, Any]:
        """A step, and whether these terms took it. Otherwise its state is NaN."""
        size = len(self.states)
        mass = self.endings[rows, -1]
        # Quadrature leaves a little mass out, which is no end of the process.
        draws = rng.random(len(rows)) * np.where(abs(mass - 1) < 1e-4, mass, 1.0)
        taken = draws < mass
        sample, target = np.divmod(_searched(self.endings, rows, draws), size + 1)
        duration = np.where(taken, self._time(rng, rows, sample), np.inf)
        fails, following = taken & (target == size), np.vstack([self.states, [np.nan] * 2])
        if self.restart is not None:
            chances = np.maximum(self.restart, 0.0)
            target[fails] = rng.choice(size, fails.sum(), p=chances / chances.sum())
        events = []
        for name, masses in self.amounts.items():
            # One time for each amount, in proportion to its size there.
            sizes = np.cumsum(abs(masses), axis=1)
            sample = _searched(sizes, rows, rng.random(len(rows)) * sizes[rows, -1])
            amount = sizes[rows, -1] * np.sign(masses[rows, sample])
            events.append((name, self._time(rng, rows, sample), amount))
        form = outline(self.process)
        step = Step(
            following[np.where(taken, target, size)],
            duration,
            failure=np.where(fails, duration, np.inf),
            events=tuple(events),
            sources=partial(self._sources, rows) if form.sourced else None,
        )
        return step, taken

    def _time(self, rng: np.random.Generator, rows: np.ndarray, sample: np.ndarray) -> np.ndarray:
        return self.times[rows, sample] + self.widths[rows, sample] * (rng.random(len(rows)) - 0.5)

    def _sources(self, rows: np.ndarray, left: np.ndarray) -> dict[str, np.ndarray]:
        pairs = np.column_stack([np.repeat(rows, left.shape[1]), np.maximum(left, 0.0).ravel()])
        values, form = on_rows(_source, self.process, pairs), outline(self.process)
        return {
            n: values[:, i].reshape(left.shape)
            for i, n in enumerate(form.names)
            if n in form.sourced
        }


def _searched(sums: np.ndarray, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """For each draw, the first entry of its row that is above it, or else the last."""
    low, high = np.zeros(len(rows), int), np.full(len(rows), sums.shape[1] - 1)
    for _ in range(sums.shape[1].bit_length()):
        middle = (low + high) // 2
        is_below = (sums[rows, middle] <= draws) & (low < high)
        low, high = np.where(is_below, middle + 1, low), np.where(is_below, high, middle)
    return low


class _Linear(Mesh):
    """A mesh of degree 1, whose weights are the chances of rounding to each side."""

    def deposit(self, masses: jax.Array, x: jax.Array, run: int = 1) -> jax.Array:
        place = jnp.interp(x, self.edges, jnp.arange(len(self.edges), dtype=float))
        below = jnp.minimum(place.astype(int), len(self.edges) - 2)
        share = place - below
        return (
            jnp.zeros(self.size)
            .at[below]
            .add(masses * (1 - share))
            .at[below + 1]
            .add(masses * share)
        )


class _Rounding(Landing):
    def _shares(self, bottom: jax.Array, top: jax.Array, part: Any) -> jax.Array:
        return jnp.zeros(0)


class _Written(ProcessKernel):
    """The kernel without its blocks, on linear meshes."""

    def landing(self, origin: Any) -> Landing:
        return _Rounding(self.meshes, replace(_IN_STATE, breaks=self.grid.breaks), origin)

    def parts(self, node: jax.Array, to: Landing) -> list[Atom | Density | Block]:
        return [part for part in super().parts(node, to) if not isinstance(part, Block)]

    @classmethod
    def of(cls, process: Any, room: Breaks) -> "_Written":
        count = _STATES_WITH_TIMES if outline(process).has_densities else _STATES
        ends = _TOWARDS_AN_END / count
        shares = np.concatenate([np.linspace(0, 1, count + 1), ends, 1 - ends])

        def mesh(index: int, part: Interval) -> Mesh:
            found = state_breaks(process, index, room).edges(part)
            kinks = jnp.append(jnp.asarray(part.kinks, float), found).clip(part.low, part.high)
            return _Linear(
                jnp.sort(jnp.append(part.low + (part.high - part.low) * shares, kinks)), 1
            )

        meshes = [
            mesh(at, part) if isinstance(part, Interval) else None
            for at, part in enumerate(space_of(process).parts)
        ]
        return cls(process, replace(_IN_TIME, breaks=room), meshes=meshes)


@program
def _tabulated(process: Any, *, room: Breaks) -> tuple:
    kernel, names = _Written.of(process, room), outline(process).names

    def filled(flow: Any) -> tuple:
        parts, widths = Layout(kernel.size, names)(flow), (kernel.size + 1, len(names), len(names))
        return tuple(
            jnp.zeros(n) if one is None else one for one, n in zip(parts, widths, strict=True)
        )

    def row(node: jax.Array) -> tuple:
        samples = []
        for term in kernel.terms(node):
            if isinstance(term, Atom):
                if not np.ndim(term.time):
                    term = jax.tree.map(lambda part: jnp.asarray(part, float)[None], term)
                samples.append(jax.vmap(lambda s, flow: (s, 0 * s, *filled(flow)))(*term))
            elif not is_endless(term):
                nodes, weights = (
                    p.ravel()
                    for p in rule(
                        term.length, term.knots, term.singular, _IN_TIME, jumps=term.jumps
                    )[:2]
                )

                def at(since: jax.Array, weight: jax.Array, term: Density = term) -> tuple:
                    flow = on_nodes(term.flow(since), term.onto).scaled(weight)
                    if term.clock is not None:
                        return term.start + term.clock(since), jnp.zeros(()), *filled(flow)
                    return term.start + since, jnp.minimum(weight, 2 * since), *filled(flow)

                samples.append(jax.vmap(at)(nodes, weights))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *samples)

    states = jnp.column_stack([kernel.values(), kernel.origins()])
    return states, *jax.lax.map(row, jnp.arange(kernel.size), batch_size=8), kernel.restart()


@program
def _source(process: Any, pairs: jax.Array) -> jax.Array:
    kernel, names = _Written.of(process, Breaks()), outline(process).names
    layout = Layout(kernel.size, names)
    value = partial(source_at, kernel, layout, _IN_TIME, jnp.max(pairs[:, 1]) + 1e-200)
    return jax.vmap(lambda pair: jnp.zeros(len(names)) + value(pair[0].astype(int), pair[1]))(pairs)
