"""Composite Gauss rules whose pieces move smoothly with their edges."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import leggauss

# Past this ratio of its edges, a piece near a singular 0 is smoother in the logarithm.
_LOG_RATIO = 3.0


@cache
def unit_gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = leggauss(count)
    return (nodes + 1) / 2, weights / 2


def gauss(edges: jax.Array, count: int, *, graded: bool = False) -> tuple[jax.Array, jax.Array]:
    """Nodes and weights, of shape (pieces, count), between sorted edges.

    With `graded`, edges are positive and pieces that span a wide ratio are mapped by the
    logarithm, which suits powers of the variable. Pieces of no width get weight 0.
    """
    unit, weights = (array[None, :] for array in unit_gauss(count))
    low, high = edges[:-1, None], edges[1:, None]
    nodes, widths = low + (high - low) * unit, high - low
    if graded:
        log_low = jnp.log(low)
        span = jnp.log(high) - log_low
        wide = span > np.log(_LOG_RATIO)
        nodes = jnp.where(wide, jnp.exp(log_low + span * unit), nodes)
        widths = jnp.where(wide, span * nodes, widths)
    return nodes, widths * weights


def legendre(x: jax.Array, count: int) -> jax.Array:
    """The first `count` Legendre polynomials, orthonormal on [0, 1], along a new last axis."""
    samples = chebyshev_points(count)
    values = np.polynomial.legendre.legvander(2 * samples - 1, count - 1)
    return lagrange(x, samples) @ (values * np.sqrt(2 * np.arange(count) + 1))


def chebyshev_points(count: int) -> np.ndarray:
    """Points of the first kind on [0, 1]."""
    return (1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2


def lagrange(x: jax.Array, points: np.ndarray) -> jax.Array:
    """The Lagrange polynomials of `points` at x, along a new last axis.

    A plain product, unlike the barycentric form, can be differentiated at the points themselves.
    """
    gaps = points[:, None] - points[None, :]
    own = np.eye(len(points), dtype=bool)
    slopes = np.where(own, 0.0, 1 / np.where(own, 1.0, gaps))
    shape = (*[1] * jnp.ndim(x), -1)
    product = jnp.ones(())
    for other, point in enumerate(points):
        factor = (x[..., None] - point) * slopes[:, other].reshape(shape)
        product *= factor + own[:, other].astype(float).reshape(shape)
    return product
