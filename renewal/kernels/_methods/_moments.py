"""Product integration (Young, 1954): the kernel enters only through its moments

    ∫ P_c(s / h − l) q(i; ds, j)    over each step l, for Legendre polynomials P_c.

So a singular or narrow density needs a fine quadrature rule, and no short steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs._inlining import inlined, not_inlined
from renewal.kernels._grid import Grid
from renewal.kernels._methods._sampling import SAME_INSTANT, Layout, is_endless
from renewal.kernels._quadrature import legendre, nearest_to_zero, rule, unit_gauss
from renewal.kernels._terms import Density, Flow, Kernel

# Up to this many cells, a product of matrices sums their pieces quicker than a loop does.
_FEW_CELLS = 33


class Moments(NamedTuple):
    """One term's integrals, each of shape (cells + 1, count, columns), or None.

    The extra cell gathers whatever lies beyond the others. The columns of the moves are those of
    the flow, and `rows_of` leads from them to the nodes. Amounts need only p + 1 moments. `own` is
    the term's part of G at a time.
    """

    move: Any
    reward: Any
    source: Any
    own: Any


@inlined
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
    time: jax.Array | None = None,
) -> Moments:
    """Integrals of the flow against `count` Legendre polynomials on each of some cells.

    The term starts `offset` into the cells and is followed for at most `limit`. A regular term
    can be read at a `time` too, from one more piece of samples. That spares the compiler two more
    copies of the flow.
    """
    cuts = step * np.arange(1.0, cells + 1) - offset
    if term.clock is None:
        span = jnp.where(limit < term.length, jnp.where(limit > 0, limit, 0.0), term.length)
        cuts = jnp.where(cuts < SAME_INSTANT * step, 0.0, cuts)
        nodes, weights, cell = rule(span, term.knots, term.singular, grid, cuts, step, term.jumps)
        if time is not None:
            nodes, reading = _with_reading(term, grid, nodes, weights, time)
            weights, cell = jnp.pad(weights, ((0, 1), (0, 0))), jnp.pad(cell, (0, 1), mode="edge")
        times = nodes
    else:
        clock = not_inlined(term.clock)
        cuts = _unwound(clock, term.length, jnp.append(cuts, limit))
        nodes, weights, _ = rule(
            term.length, term.knots, term.singular, grid, cuts, jumps=term.jumps
        )
        times = jnp.vectorize(clock)(nodes)
        middle = times[:, nodes.shape[1] // 2]
        cell = jnp.floor((middle + offset) / step).astype(int).clip(0, cells)
        weights *= (middle < limit)[:, None]
    place = jnp.clip((times + offset) / step - cell[:, None], -0.5, 1.5)
    tests = legendre(place, count) * weights[..., None]

    def integrate(part: jax.Array | None, count: int) -> Any:
        if part is None:
            return None
        pieces = jnp.einsum("pqc,pqj->pcj", tests[..., :count], part.reshape(*nodes.shape, -1))
        if cells <= _FEW_CELLS:
            return jnp.tensordot((np.arange(cells + 1)[:, None] == cell[None, :]) * 1.0, pieces, 1)
        return jax.ops.segment_sum(pieces, cell, cells + 1, indices_are_sorted=term.clock is None)

    moves, amounts, places = _distinct_samples(term, layout, nodes.ravel())
    own: Any = 0.0
    if time is not None and amounts is not None:
        parts = zip(reading @ amounts, places, strict=True)
        own = sum(_by_equation(part, at) for part, at in parts if at is not None)
    moves, amounts = integrate(moves, count), integrate(amounts, grid.polynomials + 1)
    reward, source = (None if at is None else _by_equation(amounts, at) for at in places)
    return Moments(moves, reward, source, own)


def _with_reading(
    term: Density, grid: Grid, nodes: jax.Array, weights: jax.Array, time: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The nodes with a further piece, and two rows of weights: for rewards, and for sources.

    The new piece leads from the last whole one up to `time`, and has its last node there.
    """
    left, widths = time_left(term, time), jnp.sum(weights, axis=1)
    until = jnp.where(left < term.length, left, term.length)
    is_whole = jnp.cumsum(widths) <= until
    low, (unit, shares) = jnp.sum(widths * is_whole), unit_gauss(nodes.shape[1] - 1)
    elapsed, inside = _source_place(term, grid, jnp.where(time > 0, time, 1.0), time)
    piece = jnp.append(low + (until - low) * unit, elapsed)
    earned = jnp.append(weights * is_whole[:, None], (until - low) * np.append(shares, 0.0))
    last = np.arange(len(earned)) == len(earned) - 1
    return jnp.vstack([nodes, piece]), jnp.stack([earned, inside * last])


def _by_equation(amounts: jax.Array, places: list[int]) -> jax.Array:
    """From distinct amounts along the last axis to the equations."""
    return jnp.pad(amounts, [(0, 0)] * (amounts.ndim - 1) + [(0, 1)])[..., places]


def _distinct_samples(term: Density, layout: Layout, times: jax.Array) -> tuple[Any, Any, list]:
    """The moves, each distinct amount, and which of those is each equation's reward and source.

    Most equations share an amount or have none, which is marked by -1.
    """
    places: list[list[int] | None] = []

    def sample(elapsed: jax.Array) -> tuple[Any, Any]:
        flow = not_inlined(term.flow)(elapsed)
        parts = [[part.get(name) for name in layout.names] for part in (flow.reward, flow.source)]
        distinct = {id(amount): amount for part in parts for amount in part if amount is not None}
        for part in parts:
            at = [-1 if amount is None else list(distinct).index(id(amount)) for amount in part]
            places.append(at if max(at, default=-1) >= 0 else None)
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


def source_at(
    kernel: Kernel,
    layout: Layout,
    grid: Grid,
    horizon: jax.Array,
    node: jax.Array,
    time: jax.Array,
) -> jax.Array:
    """The sources of a node at a time, continuous from the right."""
    total = jnp.zeros(())
    for term in kernel.terms(node):
        if isinstance(term, Density) and term.clock is None:
            elapsed, inside = _source_place(term, grid, horizon, time)
            if (source := layout(term.flow(elapsed)).source) is not None:
                total += jnp.where(inside, source, 0.0)
    return total


def _source_place(
    term: Density, grid: Grid, horizon: jax.Array, time: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Where to evaluate a term's source for a time, and whether it counts then."""
    slack, elapsed = SAME_INSTANT * horizon, time - term.start
    inside = (elapsed >= -slack) & (elapsed < term.length - slack)
    if len(term.jumps):
        elapsed += slack * jnp.any(abs(jnp.asarray(term.jumps) - elapsed) <= slack)
    # At the very start the flow may be singular, so stay beside it, keeping the derivative.
    edge = nearest_to_zero(horizon, grid) + (elapsed - jax.lax.stop_gradient(elapsed))
    anywhere = horizon if is_endless(term) else jnp.minimum(term.length / 2, horizon)
    outside = jax.lax.stop_gradient(jnp.maximum(anywhere, slack))
    return jnp.where(inside, jnp.where(elapsed > slack, elapsed, edge), outside), inside


def time_left(term: Density, time: jax.Array) -> jax.Array:
    """From the start of a term to a time; 0 if that is no later."""
    left = time - term.start
    return jnp.where(left > SAME_INSTANT * time, left, 0.0)
