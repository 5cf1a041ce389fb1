"""A kernel's form, and its terms as arrays of samples."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs._memo import by_identity
from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.kernels._quadrature import rule
from renewal.kernels._terms import Atom, Density, Flow, Kernel

# Times closer than this share of their scale are one instant: 3 × 0.1 is 0.3.
SAME_INSTANT = 1e-12

# A loop over batches takes longer to trace and compile, and halves the run for 150 nodes.
_MOST_NODES_AT_ONCE = 128
_NODES_PER_BATCH = 6


class Columns(NamedTuple):
    """A flow as arrays over a last axis; None for a part that the flow does not have.

    `move` has one column per node and a last one for failure. `reward` and `source` have one
    per equation.
    """

    move: Any
    reward: Any
    source: Any


class Samples(NamedTuple):
    """One term as masses at times: (nodes, samples), and (nodes, samples, columns) or None.

    With `onto`, the columns of `move` are coefficients of its rows, and then failure.
    """

    time: jax.Array
    move: Any
    reward: Any
    source: Any
    onto: Any = None

    def on_nodes(self, coefficients: jax.Array) -> jax.Array:
        """Linear combinations of `move`, of shape (nodes, count, columns), with a column a node."""
        return coefficients if self.onto is None else jax.vmap(_expand)(coefficients, self.onto)

    def ending(self) -> jax.Array:
        """The probability of a move or a failure at each sample."""
        if self.onto is None:
            return jnp.sum(self.move, axis=2)
        sums = jnp.pad(jnp.sum(self.onto, axis=2), ((0, 0), (0, 1)), constant_values=1.0)
        return jnp.einsum("iqr,ir->iq", self.move, sums)


def _expand(coefficients: jax.Array, onto: jax.Array) -> jax.Array:
    return jnp.concatenate([coefficients[..., :-1] @ onto, coefficients[..., -1:]], axis=-1)


class Form(NamedTuple):
    """What a kernel has: its equations, and which kinds of term."""

    names: tuple[str, ...]
    rewarded: frozenset[str]
    sourced: frozenset[str]
    endless: frozenset[str]
    can_fail: bool
    has_atoms: bool
    has_densities: bool  # that move or reward
    is_regular: bool  # no density is singular, endless or on a clock
    moving: tuple[bool, ...]  # for each term, whether it moves or fails
    rank: int  # of the moves from one node, or 0 if only atoms move
    atomic: tuple[bool, ...]  # for each term that is sampled, whether it is an atom


@by_identity
def survey(kernel: Kernel) -> Form:
    """Find a kernel's form by tracing one row, which computes nothing and is done once."""
    flows: list[tuple[bool, Flow]] = []
    endless: set[str] = set()
    irregular: list[bool] = []
    ranks: list[int] = []
    atomic: list[bool] = []

    def trace(node: jax.Array, time: jax.Array) -> None:
        for term in kernel.terms(node):
            if isinstance(term, Atom) or not is_endless(term):
                atomic.append(isinstance(term, Atom))
            if isinstance(term, Atom):
                if term.flow.source:
                    raise InputError("an Atom cannot have a source; put it in a Density")
                flows.append((True, term.flow))
                ranks.append(np.size(term.time))
            else:
                flows.append((False, term.flow(time)))
                ranks.append(kernel.size if term.onto is None else len(term.onto) + 1)
                irregular.append(term.singular or is_endless(term) or term.clock is not None)
                if is_endless(term):
                    if _acts(flows[-1][1]):
                        raise InputError("only a source may be endless; give this Density a length")
                    endless.update(flows[-1][1].source)

    jax.eval_shape(trace, 0, 1.0)
    moving = tuple(flow.move is not None or flow.failure is not None for _, flow in flows)
    marches = any(moves and not atomic for moves, (atomic, _) in zip(moving, flows, strict=True))
    return Form(
        tuple(dict.fromkeys(name for _, flow in flows for name in (*flow.reward, *flow.source))),
        frozenset(name for _, flow in flows for name in flow.reward),
        frozenset(name for _, flow in flows for name in flow.source),
        frozenset(endless),
        any(flow.failure is not None for _, flow in flows),
        any(atomic),
        any(_acts(flow) for is_atom, flow in flows if not is_atom),
        not any(irregular),
        moving,
        marches * sum(compress(ranks, moving)),
        tuple(atomic),
    )


def _acts(flow: Flow) -> bool:
    return flow.move is not None or flow.failure is not None or bool(flow.reward)


class Layout(NamedTuple):
    """Lays a flow out as arrays, for this many nodes and these equations."""

    size: int
    names: Sequence[str]

    def __call__(self, flow: Flow) -> Columns:
        move = None
        if flow.move is not None or flow.failure is not None:
            move = jnp.append(
                np.zeros(self.size) if flow.move is None else flow.move,
                0.0 if flow.failure is None else flow.failure,
            )

        def stack(part: Any) -> jax.Array | None:
            if not any(name in part for name in self.names):
                return None
            return jnp.stack([part.get(name, 0.0) for name in self.names], dtype=float)

        return Columns(move, stack(flow.reward), stack(flow.source))

    def of_atom(self, atom: Atom) -> tuple[jax.Array, Columns]:
        """Its times as a vector, and its flow with a first axis for them."""
        if np.ndim(atom.time):
            return jnp.asarray(atom.time, float), jax.vmap(self.__call__, axis_size=len(atom.time))(
                atom.flow
            )
        return jax.tree.map(
            lambda part: jnp.asarray(part, float)[None], (atom.time, self(atom.flow))
        )


def is_endless(term: Density) -> bool:
    """Whether the term is a source that never ends."""
    return isinstance(term.length, float) and math.isinf(term.length)


def over_nodes(row: Callable[[jax.Array], Any], size: int) -> Any:
    """`row` of every node, stacked. Many nodes go in equal batches, whose samples fit the cache."""
    if size <= _MOST_NODES_AT_ONCE:
        return jax.vmap(row)(jnp.arange(size))
    batches = math.ceil(size / _NODES_PER_BATCH)
    nodes = np.minimum(np.arange(batches * _NODES_PER_BATCH), size - 1).reshape(batches, -1)
    found = jax.lax.map(jax.vmap(row), nodes)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:size], found)


def sample_kernel(kernel: Kernel, grid: Grid) -> list[Samples]:
    """Every term but the endless ones, from every node, on the terms' own knots."""
    layout = Layout(kernel.size, survey(kernel).names)

    def row(node: jax.Array) -> list[Samples]:
        samples = []
        for term in kernel.terms(node):
            if isinstance(term, Atom):
                time, parts = layout.of_atom(term)
                time = jnp.where(jnp.isinf(time), 0.0, time)
            elif is_endless(term):
                continue
            else:
                nodes, weights, _ = rule(
                    term.length, term.knots, term.singular, grid, jumps=term.jumps
                )
                time = term.start + jax.vmap(term.clock or jnp.positive)(nodes.ravel())
                parts = jax.vmap(lambda t, flow=term.flow: layout(flow(t)))(nodes.ravel())
                parts = jax.tree.map(partial(jnp.multiply, weights.reshape(-1, 1)), parts)
            samples.append(Samples(time, **parts._asdict(), onto=getattr(term, "onto", None)))
        return samples

    return jax.vmap(row)(jnp.arange(kernel.size))
