"""Small dense linear systems. Use these in place of `jnp.linalg.solve` and `jnp.linalg.inv`.

Under `vmap`, JAX's calls to LAPACK hand their batch to XLA's threads and wait for it on one of
those same threads. As many such calls at once as there are cores wait for ever. Here a batch is
worked off in turn.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike

_upper = partial(jax.lax.linalg.triangular_solve, left_side=True)
_lower = partial(_upper, lower=True, unit_diagonal=True)


@jax.jit
def linear_solve(matrix: jax.Array, given: ArrayLike) -> jax.Array:
    """Like `jnp.linalg.solve`, for a vector or a matrix of columns, and safe under `vmap`."""
    return solver(matrix)(given)


def solver(matrix: jax.Array) -> Callable[[ArrayLike], jax.Array]:
    """Factorise a matrix for several solves. `lu_solve` would sort the pivots again for each."""
    return partial(substitute, *factorised(matrix))


def factorised(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The triangular factors and the order of the rows, for `substitute` alone.

    The factors are flat, by columns as LAPACK keeps them, so the compiler cannot rearrange them.
    They carry the derivative of the matrix, which is all that a solution's derivative needs.
    """
    factors, rows = in_turn(_factors)(jax.lax.stop_gradient(matrix))
    return _moving_as(factors, matrix.T.ravel()), rows


@jax.jit
def substitute(factors: jax.Array, rows: jax.Array, given: ArrayLike) -> jax.Array:
    """The solution, from the factors and the order of the rows."""
    fixed = jax.lax.stop_gradient(factors)
    # Only the derivative of this product in the factors is used.
    return jax.lax.custom_linear_solve(
        lambda x: factors.reshape(len(rows), -1).T @ x,
        jnp.asarray(given, factors.dtype),
        lambda _, x: in_turn(_solved)(fixed, rows, x),
        lambda _, x: in_turn(_solved_transposed)(fixed, rows, x),
    )


def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function that calls `jnp.linalg` safe under `vmap`, by taking a batch in turn.

    The matrix is its first argument. It has no derivatives: call it on `stop_gradient` of that.
    """
    looping = custom_vmap(function)

    @looping.def_vmap
    def _(size: int, is_batched: list[bool], *given: jax.Array) -> tuple[Any, Any]:
        axes = [0 if one else None for one in is_batched]
        together = jax.vmap(function, axes)

        def one_by_one(*given: jax.Array) -> Any:
            def at(index: jax.Array) -> Any:
                parts = zip(given, is_batched, strict=True)
                return looping(*(part[index] if is_so else part for part, is_so in parts))

            return jax.lax.map(at, jnp.arange(size))

        if is_batched[0]:
            found = jax.lax.platform_dependent(*given, cpu=one_by_one, default=together)
        else:
            # One matrix with more columns, until a further `vmap` batches the matrix too.
            found = in_turn(together)(*given)
        return found, jax.tree.map(lambda _: True, found)

    return looping


@jax.custom_jvp
def _moving_as(value: jax.Array, other: jax.Array) -> jax.Array:
    return value


_moving_as.defjvp(lambda given, slopes: (_moving_as(*given), slopes[1]))


def _factors(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    factors, _, rows = jax.lax.linalg.lu(matrix)
    return factors.T.ravel(), rows


def _solved(factors: jax.Array, rows: jax.Array, given: jax.Array) -> jax.Array:
    square = factors.reshape(len(rows), -1).T
    return _upper(square, _lower(square, _permuted(given, rows)))


def _solved_transposed(factors: jax.Array, rows: jax.Array, given: jax.Array) -> jax.Array:
    square = factors.reshape(len(rows), -1).T
    found = _lower(square, _upper(square, given, transpose_a=True), transpose_a=True)
    return _permuted(found, jax.lax.sort_key_val(rows, jax.lax.iota(rows.dtype, len(rows)))[1])


def _permuted(given: jax.Array, rows: jax.Array) -> jax.Array:
    return given.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
