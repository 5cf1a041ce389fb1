"""Solve the causal block-Toeplitz system of the Galerkin method, step by step.

The unknown E has shape (steps, nodes, p, equations), for p polynomials. Its last node is "just
failed". That node takes the value after the restart, or 0 in the equations that stop at failure,
so both kinds share one kernel and one march.

The march multiplies by the kernel's 2p moments in each lag rather than by its p × p blocks. That
is twice the arithmetic on a third of the memory, and memory is what a march waits for.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from numpy.polynomial.legendre import legvander

from renewal.kernels._quadrature import unit_gauss

# Lags are taken in chunks of about this many products, which outweighs the cost of a loop.
_PRODUCTS_PER_CHUNK = 2e6


@cache
def shift_tables(count: int) -> tuple[np.ndarray, np.ndarray]:
    """How a delay of u steps, 0 ≤ u ≤ 1, maps coefficients to the same step and to the next.

    Entry [c, a, b] is the weight of the c-th Legendre polynomial in u, from coefficient b to a.
    """

    def basis(x: np.ndarray, count: int) -> np.ndarray:
        return legvander(2 * x - 1, count - 1) * np.sqrt(2 * np.arange(count) + 1)

    delay, delay_weights = unit_gauss(2 * count)
    unit, weights = unit_gauss(count)
    x = delay[:, None] + (1 - delay[:, None]) * unit
    same = np.einsum(
        "uc,u,q,uqa,uqb->cab",
        basis(delay, 2 * count),
        delay_weights * (1 - delay),
        weights,
        basis(x, count),
        basis(x - delay[:, None], count),
        optimize=True,
    )
    # Spilling over by u is staying by 1 - u, with the roles of the two steps exchanged.
    return same, same.transpose(0, 2, 1) * (-1.0) ** np.arange(2 * count)[:, None, None]


def accumulated(moments: jax.Array, steps: int) -> jax.Array:
    """The running totals (steps, n, p, columns) of amounts with moments (n, lags, 2p, columns).

    An amount is a move to a state whose value is 1 at all times.
    """
    tables = np.concatenate(shift_tables(moments.shape[2] // 2))[..., 0]
    padded = jnp.pad(moments, ((0, 0), (1, max(steps - moments.shape[1], 0)), (0, 0), (0, 0)))
    pairs = jnp.concatenate([padded[:, 1:], padded[:, :-1]], axis=2)[:, :steps]
    return jnp.cumsum(jnp.einsum("ilcj,ca->liaj", pairs, tables), axis=0)


def march(
    moments: jax.Array, sources: jax.Array, restart: jax.Array, resumes: np.ndarray, used: jax.Array
) -> jax.Array:
    """E at the first `used` steps, and 0 after.

    For n nodes before the last, `moments` has shape (n, lags, 2p, n + 1) and `sources`
    (steps, n, p, equations). `resumes` is 1 for each equation that goes on after a failure.
    """
    steps, size, order, _ = sources.shape
    moments = jnp.pad(moments, ((0, 1), (0, 0), (0, 0), (0, 0)))
    sources = jnp.pad(sources, ((0, 0), (0, 1), (0, 0), (0, 0)))
    failed, restart = jnp.asarray(np.eye(size + 1)[-1]), jnp.pad(restart, (0, 1))
    live = (jnp.arange(steps) < used)[:, None, None, None]
    tables = np.array(shift_tables(order))

    def apply(values: jax.Array) -> jax.Array:
        restarted = jnp.einsum("i,j,kjae,e->kiae", failed, restart, values, resumes)
        return values - live * (_convolve(moments, tables, values) + restarted)

    def forward(_: object, given: jax.Array) -> jax.Array:
        return _solve(moments, tables, (failed, restart), resumes, used, given)

    def backward(_: object, given: jax.Array) -> jax.Array:
        """The transposed system is one of the same kind, backwards in time."""
        flip = (used - 1 - jnp.arange(steps)) % steps
        swapped = (moments.transpose(3, 1, 2, 0), tables.swapaxes(2, 3), (restart, failed))
        return _solve(*swapped, resumes, used, given[flip])[flip]

    # Differentiated implicitly, so the loops may stop early and keep no history for a gradient.
    return jax.lax.custom_linear_solve(apply, live * sources, forward, backward)


def _solve(
    moments: jax.Array,
    tables: np.ndarray,
    link: tuple[jax.Array, jax.Array],
    resumes: np.ndarray,
    used: jax.Array,
    given: jax.Array,
) -> jax.Array:
    """The march, where equations that resume have the instant move outer(*link) as well."""
    steps, size, order, equations = given.shape
    lags = moments.shape[1]
    chunks = math.ceil(lags / max(_PRODUCTS_PER_CHUNK // (2 * (size * order) ** 2 * equations), 1))
    chunk = math.ceil(lags / chunks)
    own = moments[:, 0].reshape(-1, size)
    # Chunk c holds the lags from (c + 1) × chunk down to c × chunk + 1, as the history runs.
    memory = jnp.pad(moments[:, 1:], ((0, 0), (0, chunks * chunk + 1 - lags), (0, 0), (0, 0)))
    memory = memory.reshape(size, chunks, chunk, 2 * order, size)[:, :, ::-1]
    memory = memory.transpose(1, 0, 3, 2, 4).reshape(chunks, 2 * order * size, chunk * size)
    acts = jnp.any(memory != 0, axis=(1, 2))
    first, end = jnp.argmax(acts), chunks - jnp.argmax(acts[::-1])
    within_step = _within_step(moments[:, 0], tables[0], link, resumes)
    shift = partial(jnp.einsum, "cab,icbe->iae")

    def step(at: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        values, spilled = state

        def add(index: jax.Array, total: jax.Array) -> jax.Array:
            met = jax.lax.dynamic_slice_in_dim(values, at - index * chunk, chunk)
            return total + memory[index] @ met.reshape(chunk * size, -1)

        total = jnp.zeros((len(own), order * equations))
        if chunks == 1:
            total = add(jnp.zeros((), int), total)
        else:
            total = jax.lax.fori_loop(first, jnp.minimum(end, -(-at // chunk)), add, total)
        shape = (size, 2 * order, order, equations)
        value = within_step(values[at + chunk] + spilled + shift(tables[0], total.reshape(shape)))
        total += own @ value.reshape(size, -1)
        return values.at[at + chunk].set(value), shift(tables[1], total.reshape(shape))

    values = jnp.pad(given, ((chunk, 0), (0, 0), (0, 0), (0, 0)))
    state = (values, jnp.zeros(given.shape[1:]))
    return jax.lax.fori_loop(0, jnp.minimum(used, steps), step, state)[0][chunk:]


def _within_step(
    moments: jax.Array, table: np.ndarray, link: tuple[jax.Array, jax.Array], resumes: np.ndarray
) -> Callable[[jax.Array], jax.Array]:
    """The solver for the moves that begin and end in one step."""
    size, order = len(moments), table.shape[1]
    # Where a delay of a step or more precedes every move, nothing is implicit.
    implicit = jnp.any(moments != 0)

    def factorise() -> tuple[jax.Array, jax.Array]:
        block = jnp.einsum("icj,cab->iajb", moments, table).reshape(size * order, -1)
        factors, _, rows = jax.lax.linalg.lu(jnp.eye(size * order) - block)
        return factors, rows

    nothing = (jnp.zeros((size * order, size * order)), jnp.zeros(size * order, jnp.int32))
    factors, rows = jax.lax.cond(implicit, factorise, lambda: nothing)

    def substitute(given: jax.Array) -> jax.Array:
        given = solve_triangular(factors, given[rows], lower=True, unit_diagonal=True)
        return solve_triangular(factors, given)

    plain = partial(jax.lax.cond, implicit, substitute, lambda given: given)
    # A failure and its restart within one step are a correction of rank p.
    into, out_of = (jnp.kron(side[:, None], jnp.eye(order)) for side in link)
    response = plain(into)
    response @= jnp.linalg.inv(jnp.eye(order) - out_of.T @ response)

    def solve(given: jax.Array) -> jax.Array:
        value = plain(given.reshape(size * order, -1))
        if resumes.any():
            value += response @ (out_of.T @ value * resumes[None, :])
        return value.reshape(given.shape)

    return solve


def _convolve(moments: jax.Array, tables: np.ndarray, values: jax.Array) -> jax.Array:
    """The kernel applied to all steps at once. Only derivatives compute this."""
    steps, size, order, equations = values.shape
    lags = min(moments.shape[1] + 1, steps)
    rows = jnp.pad(values.transpose(0, 3, 1, 2), ((lags, 0), (0, 0), (0, 0), (0, 0)))
    rows = rows.reshape(-1, size * order)
    padded = jnp.pad(moments.transpose(1, 0, 2, 3), ((1, 1), (0, 0), (0, 0), (0, 0)))
    pairs = jnp.concatenate([padded[1:], padded[:-1]], axis=2)[:lags]

    @jax.checkpoint
    def product(pair: jax.Array, lag: jax.Array) -> jax.Array:
        block = jnp.einsum("icj,cab->jbia", pair, np.concatenate(tables))
        met = jax.lax.dynamic_slice_in_dim(rows, (lags - lag) * equations, steps * equations)
        return met @ block.reshape(size * order, -1)

    total = jnp.zeros((steps * equations, size * order))
    total, _ = jax.lax.scan(
        lambda total, item: (total + product(*item), None), total, (pairs, jnp.arange(lags))
    )
    return total.reshape(steps, equations, size, order).transpose(0, 2, 3, 1)
