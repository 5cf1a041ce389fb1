"""The kernel of a `Process`: its terms from the nodes of its states, and from its start."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal._process._form import checked_terms, outline, probed
from renewal.blocks._account import Account
from renewal.blocks._block import Block, Features
from renewal.kernels import Atom, Density, Flow, Interval, Kernel, Landing, Mesh
from renewal.kernels._grid import Grid
from renewal.kernels._methods._sampling import Samples, is_endless
from renewal.kernels._states import even_knots


class Sizes(NamedTuple):
    """What `Grid.sizes` holds for a process of blocks."""

    panels: int = 3
    rough_levels: int = 0  # inside an interval, each with graded panels below it
    shifted: int = 0  # 1 if the time to an inspection depends on the state


class ProcessKernel(Kernel):
    """A `Process` on the nodes of its parts, and one more for the start.

    `stopped`, `squared`, `future` and `centre` are as in `Account`. `kinks` are further edges.
    """

    process: Any
    grid: Grid
    # Applied to every density in state; the conformance check looks at negative parts with it.
    view: Callable[[jax.Array], jax.Array] = eqx.field(static=True, default=jnp.positive)
    stopped: bool = eqx.field(static=True, default=False)
    squared: str | None = eqx.field(static=True, default=None)
    rate: Any = 0.0
    future: jax.Array | None = None
    centre: Any = 0.0
    meshes: list[Mesh | None] = eqx.field(default=None)

    def __post_init__(self) -> None:
        if self.meshes is None:
            self.meshes = meshes_of(self.process, self.grid)

    @property
    def size(self) -> int:
        return len(self.groups())

    @property
    def start(self) -> int:
        """The node of the start."""
        return len(self._own_groups()) - 1

    def groups(self) -> np.ndarray:
        own = self._own_groups()
        is_doubled = self.squared is not None and self.future is None
        return np.append(own, own + own[-1] + 1) if is_doubled else own

    def entered(self) -> np.ndarray:
        is_start = np.arange(self.size) % (self.start + 1) == self.start
        return ~(is_start & outline(self.process).has_blocks)

    def values(self) -> jax.Array:
        """The state at each node."""
        parts = zip(self.process.states(), self.meshes, strict=True)
        first = jnp.ravel(self.process.beginning()[0])[0]
        return jnp.hstack([*(mesh.nodes if mesh else part for part, mesh in parts), first])

    def origins(self) -> jax.Array:
        """The part that holds each node."""
        first = jnp.ravel(self.process.beginning()[1])[0]
        return jnp.append(self._own_groups()[:-1], first.astype(int))

    def restart(self) -> jax.Array | None:
        return None if self.stopped else self.process.restart(self.landing(0))

    def landing(self, origin: Any) -> Landing:
        """Where transitions from a part can lead."""
        return Landing(
            self.meshes, self.grid, origin, self.view, sizes_of(self.process, self.grid).panels
        )

    def account(self, node: jax.Array) -> Account:
        """How the blocks from a node are to be booked."""
        to = self.landing(self.origins()[node % (self.start + 1)])
        settings = (self.stopped, self.squared, self.rate, node <= self.start)
        return Account(to, *settings, self.future, self.centre)

    def parts(self, x: jax.Array, to: Landing) -> list[Any]:
        """What the process says of a state."""
        found = checked_terms(self.process.transitions(x, to))
        return found if self.squared is None else [one._paying(self.squared) for one in found]

    def terms(self, node: jax.Array) -> list[Atom | Density]:
        x, account = self.values()[node % (self.start + 1)], self.account(node)
        terms: list[Atom | Density] = []
        for part in self.parts(x, account.to):
            terms += checked_terms(part._terms(account)) if isinstance(part, Block) else [part]
        terms = list(map(self._with_knots, terms))
        if outline(self.process).has_source and self.squared is None:
            endless = Density(
                lambda t: Flow(source=self.process.source(x, t)), math.inf, singular=True
            )
            terms.append(endless)
        return terms

    def _own_groups(self) -> np.ndarray:
        sizes = [1 if mesh is None else mesh.size for mesh in self.meshes]
        return np.repeat(np.arange(len(sizes) + 1), [*sizes, 1])

    def _with_knots(self, term: Atom | Density) -> Atom | Density:
        if isinstance(term, Atom) or is_endless(term):
            return term
        own = jnp.asarray(term.knots, float).ravel()
        if outline(self.process).only_blocks and self.grid.level < 5:
            return term._replace(knots=own)
        return term._replace(knots=jnp.append(own, even_knots(term.length, self.grid)))


def sizes_of(process: Any, grid: Grid) -> Sizes:
    """The sizes that the blocks need. Those of a grid for hand-written terms are not read."""
    return grid.named(Sizes) if outline(process).has_blocks else Sizes()


def meshes_of(process: Any, grid: Grid, kinks: Any = ()) -> list[Mesh | None]:
    """A mesh on each interval of the states, which follows what the blocks from there need."""
    sizes = sizes_of(process, grid)
    meshes: list[Mesh | None] = []
    for index, part in enumerate(process.states()):
        if not isinstance(part, Interval):
            meshes.append(None)
            continue
        edges = [jnp.ravel(jnp.asarray(one, float)) for one in (part.kinks, kinks)]
        needs = features(process, index)
        part = part._replace(
            rough_low=part.rough_low or needs.rough_at_zero,
            rough_high=part.rough_high or bool(needs.rough_below),
            panels=max(part.panels, sizes.panels) if needs.rough_below else part.panels,
        )
        if needs.rough_below and sizes.rough_levels:
            levels = jnp.sort(jnp.array(needs.rough_below, float))[: sizes.rough_levels]
            widths = (part.high - part.low) / part.panels * 0.2 ** np.arange(1.0, grid.level + 3)
            edges.append((levels[:, None] - jnp.append(widths, 0.0)[None, :]).ravel())
        meshes.append(part._replace(kinks=jnp.concatenate(edges)).mesh(grid))
    return meshes


def features(process: Any, index: int) -> Features:
    """What all blocks need of the mesh on one interval."""
    if not outline(process).has_blocks:
        return Features()
    parts = probed(process, jnp.asarray(process.states()[index].high, float), index)
    found = [part._features() for part in parts if isinstance(part, Block)]
    return Features(
        tuple(level for one in found for level in one.rough_below),
        any(one.rough_at_zero for one in found),
        jnp.max(jnp.array([one.grains for one in found], float)),
    )


def masses(samples: Sequence[Samples], nodes: int) -> jax.Array:
    """The probability that a transition from each node ends, in a move or in failure."""
    ends = (sample.ending() for sample in samples if sample.move is not None)
    return sum((jnp.sum(ending, axis=1) for ending in ends), jnp.zeros(nodes))
