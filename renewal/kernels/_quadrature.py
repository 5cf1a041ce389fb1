"""Composite Gauss–Legendre rules, ∫ f = Σ wₖ f(xₖ), whose pieces move smoothly with their edges.

Towards a singular end the pieces are graded geometrically (Schwab, 1994).
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import leggauss

from renewal._programs._inlining import inlined
from renewal.kernels._grid import Grid

# Knots below a singular start, as logarithms. The pieces double in log width, which integrates
# s^(a-1) at the same rate for every a > 0.
_GRADING = np.exp(-np.array([1.0, 2.0, 3.0, 5.0, 8.5, 14.5, 25.0, 44.0, 80.0]))

# Past this ratio of its edges, a piece near a singular 0 is smoother in the logarithm.
_LOG_RATIO = 3.0
# Nearer than this to a point, the product of all distances could underflow.
_SAME_POINT = 1e-200
# Places that differ by less than this share are equal but for rounding.
_SAME_PLACE = 2e-13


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
    nodes, widths = mapped(edges[:-1, None], edges[1:, None], unit, graded)
    return nodes, widths * weights


def mapped(low: jax.Array, high: jax.Array, unit: Any, graded: bool) -> tuple[Any, Any]:
    """Places from 0 to 1 as nodes of the pieces, and the slope of that map. See `gauss`."""
    nodes, widths = low + (high - low) * unit, high - low
    if graded:
        log_low = jnp.log(low)
        span = jnp.log(high) - log_low
        wide = span > np.log(_LOG_RATIO)
        nodes = jnp.where(wide, jnp.exp(log_low + span * unit), nodes)
        widths = jnp.where(wide, span * nodes, widths)
    return nodes, widths


def nearest_to_zero(scale: Any, grid: Grid) -> Any:
    """The least time at which a flow is evaluated. It falls with the level, to be seen as error."""
    return jax.lax.stop_gradient(scale) * math.exp(-130 - 8 * grid.level)


@inlined
def rule(
    span: Any,
    knots: Any,
    singular: bool,
    grid: Grid,
    cuts: Any = (),
    step: Any = None,
    jumps: Any = (),
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Nodes and weights on [0, span], in pieces, and how many of `cuts` lie before each piece.

    Knots are held still in a derivative. Cuts and jumps move, as they must where the integrand
    jumps.
    """
    edges, is_cut = rule_edges(span, knots, singular, grid, cuts, step, jumps)
    nodes, weights = gauss(edges, grid.order + 3, graded=singular)
    passed = jnp.cumsum(jnp.concatenate([np.zeros(1, int), is_cut]))
    return nodes, weights * (span > 0) if singular else weights, passed


@inlined
def rule_edges(
    span: Any,
    knots: Any,
    singular: bool,
    grid: Grid,
    cuts: Any = (),
    step: Any = None,
    jumps: Any = (),
) -> tuple[jax.Array, jax.Array]:
    """The edges of the pieces of `rule`, and 1 for each inner one that is a cut."""
    knots = jax.lax.stop_gradient(jnp.asarray(knots, float).ravel())
    first: Any = 0.0
    if singular:
        span = jnp.where(span > 0, span, 1.0)
        top = jax.lax.stop_gradient(span if step is None else jnp.minimum(span, step))
        scale = jnp.min(knots, initial=jnp.inf, where=knots > 0).clip(max=top)
        knots = jnp.concatenate([knots, scale * _GRADING, top * _GRADING[:3]])
        first = nearest_to_zero(scale, grid)
    inner = jnp.concatenate([jnp.asarray(cuts, float), knots])
    if len(jumps):
        inner = snapped(jnp.append(inner, jumps), jumps)
    inner, is_cut = jax.lax.sort_key_val(inner, (np.arange(len(inner)) < len(cuts)).astype(int))
    inner = jnp.where(inner <= first, first, jnp.where(inner >= span, span, inner))
    return jnp.concatenate([jnp.full(1, first), inner, jnp.full(1, span)]), is_cut


def snapped(places: jax.Array, jumps: jax.Array, origin: Any = 0.0) -> jax.Array:
    """The places, of which those on a jump move with the first such. Both count from `origin`.

    A piece of no width between the two would else count in a derivative, with either side's value.
    """
    if not len(jumps):
        return places
    reach = jnp.minimum(_SAME_PLACE * abs(origin + jumps), abs(jumps) / 2)
    is_on = abs(places[:, None] - jumps[None, :]) <= reach[None, :]
    return jnp.where(is_on.any(axis=1), jnp.asarray(jumps)[is_on.argmax(axis=1)], places)


@inlined
def legendre(x: jax.Array, count: int) -> jax.Array:
    """The first `count` Legendre polynomials, orthonormal on [0, 1], along a new last axis."""
    points = unit_gauss(count)[0]
    values = np.polynomial.legendre.legvander(2 * points - 1, count - 1)
    return jnp.tensordot(lagrange(x, points), values * np.sqrt(2 * np.arange(count) + 1), (0, 0))


def lagrange(x: jax.Array, points: np.ndarray) -> jax.Array:
    """The Lagrange polynomials of `points` at x, along a new first axis.

    With the many x along the last axis, the compiler's loops run over vectors.
    """
    return _lagrange_on(tuple(points))(x)


def gaps_to(x: jax.Array, points: np.ndarray) -> jax.Array:
    """x less each point, along a new first axis, rounded alike in every loop that computes it.

    The clip keeps the compiler from fusing a product in x with the subtraction in some loops
    only. At a point, one loop would then find 0 and another 1e-17.
    """
    return jnp.clip(x, -1e300, 1e300)[None] - points.reshape(-1, *[1] * x.ndim)


def lagrange_slopes(points: np.ndarray) -> np.ndarray:
    """The slope of each Lagrange polynomial (column) at each point (row)."""
    weights = barycentric_weights(points)
    slopes = weights[None, :] / weights[:, None] / _distances(points)
    return slopes - np.diag(slopes.sum(axis=1))


def barycentric_weights(points: np.ndarray) -> np.ndarray:
    """The leading coefficient of each Lagrange polynomial."""
    return 1 / _distances(points).prod(axis=1)


def _distances(points: np.ndarray) -> np.ndarray:
    return points[:, None] - points[None, :] + np.eye(len(points))


@cache
def _lagrange_on(listed: tuple[float, ...]) -> Callable[[jax.Array], jax.Array]:
    """The first barycentric form, which is stable beyond the ends too (Higham, 2004).

    It cannot be differentiated at the points themselves, so its derivative is interpolated.
    """
    points = np.array(listed)
    weights, slopes = barycentric_weights(points), lagrange_slopes(points)

    @jax.custom_jvp
    def basis(x: jax.Array) -> jax.Array:
        shape = (-1, *[1] * x.ndim)
        gaps = gaps_to(x, points)
        at_point = abs(gaps) < _SAME_POINT
        product = jnp.prod(jnp.where(at_point, 0.0, gaps), axis=0, keepdims=True)
        return jnp.where(at_point, 1.0, product * weights.reshape(shape) / gaps)

    @basis.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        values = basis(*primals)
        return values, jnp.tensordot(slopes.T, values, 1) * tangents[0][None]

    return jax.jit(basis)
