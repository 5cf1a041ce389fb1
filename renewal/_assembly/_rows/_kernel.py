"""The kernel of a `Process`: its terms from the nodes of its states, and from its start."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal._events._following import StateBreaks, cut_at, cuts_of, joined, parts_of, state_breaks
from renewal._events._form import Probe, checked_terms, outline, space_of, start_of
from renewal._events._intervals import distinct, far_ends, features, interval, rough_states
from renewal._events._soundness import chance_flaws
from renewal._programs import is_traced
from renewal.blocks._account import Account
from renewal.blocks._block import Block
from renewal.kernels import Atom, Density, Kernel, Landing, Mesh
from renewal.kernels._cells import moving_as_one
from renewal.kernels._grid import Grid
from renewal.kernels._methods._sampling import is_endless
from renewal.kernels._quadrature import snapped
from renewal.kernels._states import Extent, even_knots
from renewal.operators import Square

# An audit samples each density this near to its ends too, where a landing strays first.
_NEAR_ENDS = np.array([1e-5, 1 - 1e-3, 1 - 1e-6])

# No mesh resolves the wear between this share of a failure level and the level itself.
_NEAR_LEVEL = 1 - 2e-5
# Wear that can fall leaves its mesh with a chance of e to minus this power, in each life.
_FOLDS, _FOLDS_PER_LEVEL = 17.0, 1.5
# Up to this many starts each get a node, and are then as accurate as by themselves. A longer list
# is interpolated, which costs no more for ten thousand than for a hundred.
_MOST_STARTS = 64


class Sizes(NamedTuple):
    """What `Grid.sizes` holds for a process of blocks."""

    panels: int = 3
    rough_levels: int = 0  # inside an interval, each with graded panels below it
    shifted: int = 0  # 1 if the time to an inspection depends on the state
    generations: int = 0  # of states that an outcome leads to a rough level, or to such a state


class ProcessKernel(Kernel):
    """A `Process` on the nodes of its parts, and one more for each of the first `starts` starts.

    `stopped` and `square` are as in `Account`. One that `audits` moves to the last node whatever
    lands nowhere.
    """

    process: Any
    grid: Grid
    starts: int = eqx.field(static=True, default=1)
    audits: bool = eqx.field(static=True, default=False)
    stopped: bool = eqx.field(static=True, default=False)
    square: Square | None = None
    meshes: list[Mesh | None] = eqx.field(default=None)
    breaks: dict[int, StateBreaks] = eqx.field(default=None)
    ends: tuple[Any, Any] = eqx.field(default=None)  # `top` and `longest` of an `Extent`
    # By node, so that the search is traced once however often the terms are.
    cuts: Any = None

    def __post_init__(self) -> None:
        if self.breaks is None:
            self.breaks = _breaks_of(self.process, self.grid)
        if self.meshes is None:
            self.meshes = meshes_of(self.process, self.grid, breaks=self.breaks)
        if self.ends is None:
            self.ends = far_ends(self.process, self.grid, self.meshes)
        if self.cuts is None and (self.grid.breaks.cuts or self.grid.breaks.splits):
            self.cuts = jax.vmap(self._cuts_from)(self.values(), self.origins())

    @property
    def size(self) -> int:
        return len(self.groups())

    @property
    def start(self) -> int:
        """The node of the first start."""
        return self._nodes - self.starts

    @property
    def _nodes(self) -> int:
        """Their number for a mean. A second moment may have each twice."""
        return len(self._own_groups())

    def groups(self) -> np.ndarray:
        own = self._own_groups()
        return own if self.square is None else self.square.groups(own)

    def entered(self) -> np.ndarray:
        is_start = np.arange(self.size) % self._nodes >= self.start
        return ~(is_start & outline(self.process).has_blocks)

    def begins_with_atoms(self) -> bool:
        return bool(self.grid.ticks) or not outline(self.process).alarms

    def values(self) -> jax.Array:
        """The state at each node."""
        parts = zip(space_of(self.process).parts, self.meshes, strict=True)
        first = jnp.ravel(start_of(self.process)[0])[: self.starts]
        return jnp.hstack([*(mesh.nodes if mesh else part for part, mesh in parts), first])

    def origins(self) -> jax.Array:
        """The part that holds each node."""
        first = jnp.ravel(jnp.broadcast_arrays(*start_of(self.process))[1])[: self.starts]
        return jnp.append(self._own_groups()[: self.start], first.astype(int))

    def restart(self) -> jax.Array | None:
        return None if self.stopped else self.process.restart(self.landing(0))

    def landing(self, origin: Any) -> Landing:
        """Where transitions from a part can lead."""
        panels = sizes_of(self.process, self.grid).panels
        settings = {"_panels": panels, "_breaks": self._broken_states(), "_audits": self.audits}
        extent = Extent(
            space_of(self.process).shares_a_mesh,
            outline(self.process).falls,
            *self.ends,
            self.starts,
        )
        return Landing(self.meshes, self.grid, origin, _extent=extent, **settings)

    def account(self, node: jax.Array) -> Account:
        """How the blocks from a node are to be booked."""
        to = self.landing(self.origins()[node % self._nodes])
        if self.square is None:
            return Account(to, self.stopped)
        return Account(to, square=dataclasses.replace(self.square, second=node < self._nodes))

    def parts(self, node: jax.Array, to: Landing) -> list[Any]:
        """What the process says of the state at a node."""
        node = node % self._nodes
        found = parts_of(self.process, self.values()[node], to)
        if self.cuts is not None:
            found = list(map(cut_at, found, jax.tree.map(lambda part: part[node], self.cuts)))
        if outline(self.process).has_blocks and not self.audits:
            found = _nan_if_flawed(found)
        if self.square is None:
            return found
        return [one._paying(self.square.name) for one in found if isinstance(one, Block)]

    def terms(self, node: jax.Array) -> list[Atom | Density]:
        account = self.account(node)
        terms: list[Atom | Density] = []
        for part in self.parts(node, account.to):
            terms += checked_terms(part._terms(account)) if isinstance(part, Block) else [part]
        return list(map(self._with_knots, terms))

    def _broken_states(self) -> Any:
        return joined([places for one in self.breaks.values() for places in one[:2]])

    def _cuts_from(self, x: jax.Array, origin: jax.Array) -> list[Any]:
        to = Probe.of(self.process, origin, self._broken_states(), self.grid)
        return cuts_of(self.process, parts_of(self.process, x, to), to)

    def _own_groups(self) -> np.ndarray:
        sizes = [1 if mesh is None else mesh.size for mesh in self.meshes]
        return np.repeat(np.arange(len(sizes) + self.starts), [*sizes, *[1] * self.starts])

    def _with_knots(self, term: Atom | Density) -> Atom | Density:
        if isinstance(term, Atom) or is_endless(term):
            return term
        own = jnp.asarray(term.knots, float).ravel()
        if self.audits:
            own = jnp.append(own, term.length * _NEAR_ENDS)
        if outline(self.process).only_blocks and self.grid.level < 5:
            return term._replace(knots=own)
        return term._replace(knots=jnp.append(own, even_knots(term.length, self.grid)))


def kernel_of(process: Any, grid: Grid) -> ProcessKernel:
    """With a node for each start, if the states need a mesh and the starts are few."""
    count = np.size(process.start) if space_of(process).meshed() else 1
    return ProcessKernel(process, grid, count if count <= _MOST_STARTS else 1)


def _nan_if_flawed(parts: list[Any]) -> list[Any]:
    """No plan looks at the chances on a fixed grid, where a bad value gives NaN."""
    applies = [one[0] for one in chance_flaws(parts).values()]
    if not is_traced(applies) and not any(applies):
        return parts
    factor = jnp.where(jnp.any(jnp.array(applies)), jnp.nan, 1.0)
    return [
        dataclasses.replace(one, weight=one.weight * factor) if isinstance(one, Block) else one
        for one in parts
    ]


def _breaks_of(process: Any, grid: Grid) -> dict[int, StateBreaks]:
    return {
        index: state_breaks(process, index, grid.breaks) for index in space_of(process).meshed()
    }


def sizes_of(process: Any, grid: Grid) -> Sizes:
    """The sizes that the blocks need. Those of a grid for hand-written terms are not read."""
    return grid.named(Sizes) if outline(process).has_blocks else Sizes()


def meshes_of(
    process: Any, grid: Grid, kinks: Any = (), breaks: dict[int, StateBreaks] | None = None
) -> list[Mesh | None]:
    """A mesh on each interval of the states, which follows the rules and what the blocks need."""
    space, breaks = space_of(process), breaks or _breaks_of(process, grid)
    meshes = {index: _mesh(process, index, grid, kinks, found) for index, found in breaks.items()}
    return [meshes.get(0 if space.continuous else index) for index in range(len(space.parts))]


def _mesh(process: Any, index: int, grid: Grid, kinks: Any, found: StateBreaks) -> Mesh:
    sizes, needs = sizes_of(process, grid), features(process, index)
    part = interval(process, index, grid.level)
    edges = [jnp.ravel(jnp.asarray(one, float)) for one in (part.kinks, kinks)]
    for level in needs.failure_levels:
        # An end that slid past the singularity there would give a false slope.
        is_near = (part.high < level) & (part.high > _NEAR_LEVEL * level)
        part = part._replace(high=jnp.where(is_near, level, part.high))
    is_rough = len(needs.rough_below) > 0
    part = part._replace(
        rough_low=part.rough_low or needs.rough_at_zero,
        rough_high=part.rough_high or is_rough,
        panels=max(part.panels, sizes.panels)
        if is_rough or outline(process).falls
        else part.panels,
    )
    if outline(process).alarms:
        # Below a threshold the values vary like 1 / log, which needs panels that shrink faster.
        shares = np.exp(-np.cumsum(np.linspace(1.6, 2.8, min(grid.level + 2, 11))))
        edges.append(part.high - (part.high - part.low) / part.panels * shares)
        part = part._replace(rough_high=False)
    width = (part.high - part.low) / part.panels
    if is_rough and (sizes.rough_levels or len(found.jumps)):
        levels = distinct(rough_states(needs, sizes.generations))[: sizes.rough_levels]
        gaps = jnp.diff(jnp.append(part.low, levels))
        widths = jnp.append(jnp.minimum(2.5 * gaps, width), jnp.full(len(found.jumps), width))
        graded = widths[:, None] * 0.2 ** np.arange(1.0, grid.level + 3)[None, :]
        edges += [levels, (jnp.append(levels, found.jumps)[:, None] - graded).ravel()]
    if any(map(len, found)):
        edges.append(found.edges(part))
    mesh = part._replace(kinks=jnp.concatenate(edges)).mesh(grid)
    edges = [snapped(mesh.edges, joined(list(found[:2])))]
    if outline(process).evolves:
        edges = [moving_as_one(edges[0])]
    if outline(process).falls:
        # The values are nearly straight far down, so the panels can widen quickly.
        depth = needs.depth * (_FOLDS + _FOLDS_PER_LEVEL * grid.level) + 1e-9 * width
        first = jax.lax.stop_gradient(jnp.clip(2 * needs.stride, 1e-3 * depth, depth / 4) / depth)
        edges.insert(0, part.low - depth * first ** np.linspace(0, 1, 3 + grid.level))
    return Mesh(jnp.concatenate(edges), mesh.degree)
