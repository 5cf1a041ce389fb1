"""Product integration (Young, 1954): the kernel enters only through its moments

    ∫ P_c(s / h − l) q(i; ds, j)    over each step l, for Legendre polynomials P_c.

So a singular or narrow density needs a fine quadrature rule, and no short steps.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.kernels._quadrature import legendre, rule
from renewal.kernels._terms import Atom, Density, Flow, Kernel

# Times closer than this share of their scale are one instant: 3 × 0.1 is 0.3.
SAME_INSTANT = 1e-12

# Up to this many cells, a product of matrices sums their pieces quicker than a loop does.
_FEW_CELLS = 33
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


# The form of each kernel that is alive, by its identity.
_forms: dict[int, Form] = {}


def survey(kernel: Kernel) -> Form:
    """Find a kernel's form by tracing one row, which computes nothing and is done once."""
    if id(kernel) not in _forms:
        _forms[id(kernel)] = _traced_form(kernel)
        weakref.finalize(kernel, _forms.pop, id(kernel), None)
    return _forms[id(kernel)]


def _traced_form(kernel: Kernel) -> Form:
    flows: list[tuple[bool, Flow]] = []
    endless: set[str] = set()

    def trace(node: jax.Array, time: jax.Array) -> None:
        for term in kernel.terms(node):
            if isinstance(term, Atom):
                if term.flow.source:
                    raise InputError("an Atom cannot have a source; put it in a Density")
                flows.append((True, term.flow))
            else:
                flows.append((False, term.flow(time)))
                if is_endless(term):
                    if _acts(flows[-1][1]):
                        raise InputError("only a source may be endless; give this Density a length")
                    endless.update(flows[-1][1].source)

    jax.eval_shape(trace, 0, 1.0)
    return Form(
        tuple(dict.fromkeys(name for _, flow in flows for name in (*flow.reward, *flow.source))),
        frozenset(name for _, flow in flows for name in flow.reward),
        frozenset(name for _, flow in flows for name in flow.source),
        frozenset(endless),
        any(flow.failure is not None for _, flow in flows),
        any(atomic for atomic, _ in flows),
        any(_acts(flow) for atomic, flow in flows if not atomic),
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
                time = jnp.where(jnp.isinf(term.time), 0.0, term.time)[None]
                parts = jax.tree.map(lambda part: part[None], layout(term.flow))
            elif is_endless(term):
                continue
            else:
                nodes, weights, _ = rule(term.length, term.knots, term.singular, grid)
                time = term.start + jax.vmap(term.clock or jnp.positive)(nodes.ravel())
                parts = jax.vmap(lambda t, flow=term.flow: layout(flow(t)))(nodes.ravel())
                parts = jax.tree.map(partial(jnp.multiply, weights.reshape(-1, 1)), parts)
            samples.append(Samples(time, **parts._asdict(), onto=getattr(term, "onto", None)))
        return samples

    return jax.vmap(row)(jnp.arange(kernel.size))


def cell_moments(
    term: Density,
    layout: Layout,
    grid: Grid,
    *,
    offset: Any,
    step: Any,
    cells: int,
    limit: Any,
    count: int,
) -> Columns:
    """Integrals of the flow against `count` Legendre polynomials on each of some cells.

    The term starts `offset` into the cells and is followed for at most `limit`. Each part has
    shape (cells + 1, count, columns); the extra cell gathers whatever lies beyond the others.
    The columns of the moves are those of the flow, and `rows_of` leads from them to the nodes.
    """
    cuts = step * np.arange(1.0, cells + 1) - offset
    if term.clock is None:
        span = jnp.where(limit < term.length, jnp.where(limit > 0, limit, 0.0), term.length)
        cuts = jnp.where(cuts < SAME_INSTANT * step, 0.0, cuts)
        nodes, weights, cell = rule(span, term.knots, term.singular, grid, cuts, step)
        times = nodes
    else:
        cuts = _unwound(term.clock, term.length, jnp.append(cuts, limit))
        nodes, weights, _ = rule(term.length, term.knots, term.singular, grid, cuts)
        times = jnp.vectorize(term.clock)(nodes)
        middle = times[:, nodes.shape[1] // 2]
        cell = jnp.floor((middle + offset) / step).astype(int).clip(0, cells)
        weights *= (middle < limit)[:, None]
    place = jnp.clip((times + offset) / step - cell[:, None], -0.5, 1.5)
    tests = legendre(place, count) * weights[..., None]

    def integrate(part: jax.Array) -> jax.Array:
        pieces = jnp.einsum("pqc,pqj->pcj", tests, part.reshape(*nodes.shape, -1))
        if cells <= _FEW_CELLS:
            return jnp.tensordot((np.arange(cells + 1)[:, None] == cell[None, :]) * 1.0, pieces, 1)
        return jax.ops.segment_sum(pieces, cell, cells + 1, indices_are_sorted=term.clock is None)

    def by_equation(at: list[int] | None) -> jax.Array | None:
        return None if at is None else jnp.pad(amounts, ((0, 0), (0, 0), (0, 1)))[..., at]

    moves, amounts, places = _distinct_samples(term, layout, nodes.ravel())
    moves, amounts = jax.tree.map(integrate, (moves, amounts))
    return Columns(moves, *map(by_equation, places))


def _distinct_samples(term: Density, layout: Layout, times: jax.Array) -> tuple[Any, Any, list]:
    """The moves, each distinct amount, and which of those is each equation's reward and source.

    Most equations share an amount or have none, which is marked by -1.
    """
    places: list[list[int] | None] = []

    def sample(elapsed: jax.Array) -> tuple[Any, Any]:
        flow = term.flow(elapsed)
        parts = [[part.get(name) for name in layout.names] for part in (flow.reward, flow.source)]
        distinct = {id(amount): amount for part in parts for amount in part if amount is not None}
        for part in parts:
            at = [-1 if amount is None else list(distinct).index(id(amount)) for amount in part]
            places.append(at if max(at) >= 0 else None)
        amounts = jnp.stack(list(distinct.values()), dtype=float) if distinct else None
        return layout(Flow(flow.move, flow.failure)).move, amounts

    return *jax.vmap(sample)(times), places


def _unwound(clock: Callable, length: Any, times: jax.Array) -> jax.Array:
    """Where a monotone clock shows these times, by Newton's method from its chord."""
    first, last = clock(jnp.zeros(())), clock(jnp.asarray(length, float))
    places = length * (times - first) / jnp.where(first == last, 1.0, last - first)
    for _ in range(2):
        places = jnp.clip(places, 1e-9 * length, (1 - 1e-9) * length)
        shown, slope = jax.jvp(jax.vmap(clock), (places,), (jnp.ones_like(places),))
        places += (times - shown) / jnp.where(slope == 0, 1.0, slope)
    return places


def rows_of(term: Density) -> jax.Array | None:
    """The matrix from the columns of a term's moves to the nodes and failure, if it needs one."""
    if term.onto is None:
        return None
    rows = jnp.pad(term.onto, ((0, 1), (0, 1)))
    return rows + np.outer(np.eye(len(rows))[-1], np.eye(rows.shape[1])[-1])
