"""Solve a causal block-Toeplitz system, V[k] = G[k] + Σₗ B[l] E[k − l], step by step.

E[k] is V[k] with one more node, "just failed". That node takes the value after the restart, or
0 in the equations that stop at failure, so both kinds share one kernel and one march.

Shapes: blocks (lags, (n + 1)·p, n·p), sources (steps, n·p, equations), restart (p, n·p),
for n nodes and p polynomials; `resumes` is 1 for each equation that goes on after a failure.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import legvander

from renewal.kernels._quadrature import unit_gauss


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


def blocks_from(moments: jax.Array) -> jax.Array:
    """Galerkin blocks (cells + 1, columns, p, n, p) from moments (n, cells, 2p, columns)."""
    tables = np.concatenate(shift_tables(moments.shape[2] // 2))
    padded = jnp.pad(moments, ((0, 0), (1, 1), (0, 0), (0, 0)))
    pairs = jnp.concatenate([padded[:, 1:], padded[:, :-1]], axis=2)
    return jnp.einsum("ilcj,cab->ljbia", pairs, tables)


@jax.custom_jvp
def march(
    blocks: jax.Array, sources: jax.Array, restart: jax.Array, resumes: jax.Array, used: jax.Array
) -> jax.Array:
    """E at the first `used` steps and 0 after, of shape (steps, (n + 1)·p, equations)."""
    extra = jnp.zeros_like(sources[:, : len(restart)])
    return _solve(blocks, sources, extra, restart, resumes, used)


@march.defjvp
def _march_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # Differentiating the loop would add to the blocks' cotangent at every step. The implicit
    # form does that in one product per lag.
    blocks, sources, restart, resumes, used = primals
    d_blocks, d_sources, d_restart, _, _ = tangents
    values = march(*primals)
    d_failed = jnp.einsum("aj,kjc->kac", d_restart, values[:, : sources.shape[1]])
    forcing = d_sources + _convolve(d_blocks, values)
    return values, _solve(blocks, forcing, d_failed, restart, resumes, used)


def _solve(
    blocks: jax.Array,
    sources: jax.Array,
    extra: jax.Array,
    restart: jax.Array,
    resumes: jax.Array,
    used: jax.Array,
) -> jax.Array:
    """The march, with `extra` added to the value after a restart. Equations are rows here."""
    lags, extended, width = blocks.shape
    own, identity = blocks[0, :width], jnp.eye(width)
    # Where a delay of a step or more precedes every move, nothing is implicit.
    inverse = jax.lax.cond(
        jnp.any(own != 0), jnp.linalg.inv, lambda _: identity + own, identity - own
    )
    # A failure and its restart within one step are a correction of rank p.
    response = blocks[0, width:] @ inverse
    loop = jnp.linalg.inv(jnp.eye(len(restart)) - response @ restart.T)
    memory = blocks.reshape(-1, width)

    def advance(history: jax.Array, source: jax.Array, added: jax.Array) -> jax.Array:
        stopped = (source.T + jnp.pad(history, ((0, 0), (extended, 0))) @ memory) @ inverse
        failed = (stopped @ restart.T + added.T) @ loop * resumes[:, None]
        return jnp.concatenate([stopped + failed @ response, failed], axis=1)

    def step(history: jax.Array, given: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        nothing = jnp.zeros((len(history), extended))
        value = jax.lax.cond(given[0] < used, advance, lambda *_: nothing, history, *given[1:])
        return jnp.concatenate([value, history], axis=1)[:, : history.shape[1]], value.T

    history = jnp.zeros((sources.shape[2], (lags - 1) * extended))
    return jax.lax.scan(step, history, (jnp.arange(len(sources)), sources, extra))[1]


def _convolve(blocks: jax.Array, values: jax.Array) -> jax.Array:
    lags, (steps, extended, equations) = len(blocks), values.shape
    padded = jnp.pad(values.transpose(0, 2, 1), ((lags, 0), (0, 0), (0, 0))).reshape(-1, extended)

    @jax.checkpoint
    def product(block: jax.Array, lag: jax.Array) -> jax.Array:
        first = (lags - lag) * equations
        return jax.lax.dynamic_slice_in_dim(padded, first, steps * equations) @ block

    total = jnp.zeros((steps * equations, blocks.shape[2]))
    total, _ = jax.lax.scan(
        lambda total, item: (total + product(*item), None), total, (blocks, jnp.arange(lags))
    )
    return total.reshape(steps, equations, -1).transpose(0, 2, 1)
