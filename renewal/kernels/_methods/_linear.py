"""Small dense linear systems."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike


def solver(matrix: jax.Array) -> Callable[[ArrayLike], jax.Array]:
    """Factorise a matrix for several solves. `lu_solve` would sort the pivots again for each."""
    return partial(substitute, *factorised(matrix))


def factorised(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The triangular factors, and the order of the rows.

    The factors are flat, by columns as LAPACK keeps them, so the compiler cannot rearrange them.
    """
    factors, _, rows = jax.lax.linalg.lu(matrix)
    return factors.T.ravel(), rows


def substitute(factors: jax.Array, rows: jax.Array, given: ArrayLike) -> jax.Array:
    """The solution, from the factors and the order of the rows."""
    given = jnp.asarray(given).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    square = factors.reshape(len(rows), -1).T
    return solve_triangular(square, solve_triangular(square, given, lower=True, unit_diagonal=True))
