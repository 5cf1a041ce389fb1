"""Cut a range into pieces on which a user's function is smooth, so that Gauss rules converge.

Cuts are where a switch of the function flips. They are found by a scan and bisection, and move
with the parameters by the implicit function theorem. That gives a derivative in the place of a
jump. Splits close in on narrow features: each goes to the piece with the largest Chebyshev
coefficients of high degree (as in Pachón, Platte and Trefethen, 2010), and is held still.

How many there are of each is static. A plan raises these counts until `Found.need` is met.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs._inlining import inlined, not_inlined
from renewal.kernels._quadrature import mapped
from renewal.kernels._switches import Switches

# The scan's points in each piece. The offset keeps them off round numbers, where switches flip.
_SCAN = (np.arange(24) + 0.3819660112501051) / 24
_BISECTIONS = 46
_MOST_CENTRES = 16
# Switches are not followed where less than this share of every integral lies beyond them.
_NEGLIGIBLE = 1e-13
# Chebyshev points, which keep this share of a piece from its ends, where the function may jump.
_DEGREE, _INSET = 32, 1e-7
_ANGLES = np.pi * np.arange(_DEGREE + 1) / _DEGREE
_POINTS = _INSET + (1 - 2 * _INSET) * (1 - np.cos(_ANGLES)) / 2
_WEIGHTS = np.gradient(_POINTS)
_TO_VALUES = np.cos(np.outer(_ANGLES, np.arange(_DEGREE + 1)))
_TO_COEFFICIENTS = np.linalg.inv(_TO_VALUES)
# The first levels integrate up to about the first degree. Later ones reach the second.
_SOON, _AT_ALL = 16, 29
# As shares of an integral: what may lie beyond such a degree, and what no answer may rest on.
SMOOTH, ROUGH = 1e-9, 1e-6


class Need(NamedTuple):
    """How many cuts a function has, and the share of it that lies beyond two degrees."""

    cuts: Any = 0
    slow: Any = 0.0
    unseen: Any = 0.0


class Found(NamedTuple):
    """Cuts and splits, in no order. Cuts that are not needed lie below the range."""

    cuts: jax.Array
    splits: jax.Array
    need: Need

    def places(self) -> jax.Array:
        """All of them. NaN if they were too few, so that no number rests on them."""
        is_enough = (self.need.cuts <= len(self.cuts)) & (self.need.unseen <= ROUGH)
        return jnp.append(self.cuts, self.splits) * jnp.where(is_enough, 1.0, jnp.nan)


def find_breaks(
    function: Switches,
    edges: jax.Array,
    cuts: int,
    splits: int,
    *,
    weight: Callable[[jax.Array], Any] | None = None,
    graded: bool = False,
    judged: bool = False,
) -> Found:
    """The breaks of a function between sorted edges, which are as in `gauss`.

    `weight` is a density that the function will be integrated against, and need not be smooth.
    Without splits, smoothness is looked at only if it is to be `judged`.
    """
    pieces = _Pieces(function, weight, graded)
    edges, judged = jax.lax.stop_gradient(edges), judged or splits > 0
    if not (function.count or judged):
        return Found(jnp.zeros(0), jnp.zeros(0), Need())
    places, centres, count = _flips(pieces, edges, cuts if function.count else 0, judged)
    if not judged:
        return Found(places, jnp.zeros(0), Need(count))
    edges = jnp.sort(jnp.append(edges, jax.lax.stop_gradient(places).clip(edges[0])))
    added = _split(pieces, edges, centres, splits) if splits else jnp.zeros(0)
    edges = jnp.sort(jnp.concatenate([edges, added, centres]))
    rough = pieces.roughness(edges[:-1], edges[1:])
    slow, unseen = (jnp.max(rough.shares(part).sum(0)) for part in (rough.slow, rough.unseen))
    return Found(places, added, Need(count, slow, unseen))


class _Roughness(NamedTuple):
    """By piece and value: its part of the integral, and what of that lies beyond two degrees."""

    size: jax.Array
    slow: jax.Array
    unseen: jax.Array
    series: jax.Array  # the Chebyshev coefficients, along a middle axis

    def shares(self, part: jax.Array) -> jax.Array:
        return part / (self.size.sum(0, keepdims=True) + 1e-280)


class _Pieces(NamedTuple):
    function: Switches
    weight: Callable[[jax.Array], Any] | None
    graded: bool

    def sampled(self, low: jax.Array, high: jax.Array, unit: np.ndarray) -> tuple[Any, Any]:
        """Weights by (piece, point), and values times the width, with a further axis."""
        points, widths = mapped(low[:, None], high[:, None], unit[None, :], self.graded)
        values = _finite(jax.vmap(self.function.values)(points.ravel()))
        weights: Any = np.ones(points.shape)
        if self.weight is not None:
            weights = abs(_finite(jax.vmap(not_inlined(self.weight))(points.ravel()))).reshape(
                points.shape
            )
        values = values.reshape(*points.shape, -1) * widths[..., None]
        return jax.lax.stop_gradient((weights, values))

    @inlined
    def roughness(self, low: jax.Array, high: jax.Array) -> _Roughness:
        weights, values = self.sampled(low, high, _POINTS)
        weights = weights * _WEIGHTS[None, :]
        series = jnp.einsum("dq,pqv->pdv", _TO_COEFFICIENTS, values)
        tails = abs(series) * weights.sum(1)[:, None, None]
        size = jnp.einsum("pq,pqv->pv", weights, abs(values))
        return _Roughness(size, tails[:, _SOON:].max(1), tails[:, _AT_ALL:].max(1), series)

    def worst_place(self, low: jax.Array, high: jax.Array, series: jax.Array) -> jax.Array:
        """Where the function is least like a polynomial on one piece, but clear of its ends."""
        rest = abs(_TO_VALUES[:, _SOON:] @ series[_SOON:]) / (abs(series).max(0)[None] + 1e-280)
        share = jnp.asarray(_POINTS.clip(0.2, 0.8))[rest.sum(1).argmax()]
        return mapped(low, high, share, self.graded)[0]


def _finite(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


@inlined
def _flips(pieces: _Pieces, edges: jax.Array, cuts: int, centred: bool) -> tuple[Any, Any, Any]:
    """The cuts, the first zeros of some differences, and how many cuts there should be."""
    function = pieces.function
    scan = mapped(edges[:-1, None], edges[1:, None], _SCAN[None, :], pieces.graded)[0]
    ends = edges[0] + (edges[-1] - edges[0]) * np.array([1e-15, 1 - 1e-15])
    scan = jnp.sort(jnp.append(scan, ends))
    first, last = _range_that_matters(pieces, edges) if function.count else (0.0, 0.0)

    def labels(places: jax.Array) -> tuple[jax.Array, jax.Array]:
        """By place: the position of each switch, and the sign of each difference."""
        found = jax.lax.stop_gradient(jax.vmap(function.arguments)(places))
        switches = jnp.hstack([found.at_zero > found.rounding, _finite(jnp.floor(found.at_whole))])
        return switches, found.differences > 0

    def counted(points: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The switches at sorted points, and the running count of their flips."""
        switches = labels(points)[0]
        matters = (points[1:] >= first) & (points[:-1] <= last)
        return switches, jnp.cumsum(abs(jnp.diff(switches, axis=0)).sum(1) * matters)

    def search(brackets: tuple, _: None) -> tuple[tuple, jax.Array]:
        # With the last brackets among its points, a scan sees a window between two of them.
        points = jnp.sort(jnp.concatenate([scan, *brackets]))
        switches, total = counted(points)
        wanted = np.arange(1, cuts + 1)
        cell = jnp.sum(total[None, :] < wanted[:, None], axis=1).clip(max=len(total) - 1)
        left, before = wanted - jnp.append(0, total)[cell], switches[cell]

        def is_past(places: jax.Array) -> jax.Array:
            return abs(labels(places)[0] - before).sum(1) >= left

        return _bisected(is_past, points[cell], points[cell + 1]), total[-1]

    places, centres, count = jnp.zeros(0), jnp.zeros(0), jnp.zeros(())
    if cuts:
        (low, high), counts = not_inlined(jax.lax.scan)(
            search, (scan[np.zeros(cuts, int)],) * 2, length=2
        )
        count = counts[-1]
        # A switch may seem to flip a rounding later than those that it causes.
        margin = 1e-8 * abs(high)
        flipped = jnp.argmax(labels(low - margin)[0] != labels(high + margin)[0], axis=1)
        is_used = np.arange(cuts) < count
        places = not_inlined(_moving)(
            function, flipped, jnp.where(is_used, high, scan[len(scan) // 2])
        )
        below_the_range = 2 * edges[0] - abs(edges[0]) - edges[-1] - 1e-200
        places = jnp.where(is_used, places, below_the_range)
    elif function.count:
        count = counted(scan)[1][-1]
    if centred and (signs := labels(scan)[1]).size:
        changes = signs[1:] != signs[:-1]
        chosen = jnp.argsort(~changes.any(0), stable=True)[:_MOST_CENTRES]
        cell = changes.argmax(0)[chosen]

        def has_changed(places: jax.Array) -> jax.Array:
            return labels(places)[1][np.arange(len(chosen)), chosen] != signs[cell, chosen]

        zeros = _bisected(has_changed, scan[cell], scan[cell + 1])[1]
        centres = jnp.where(changes.any(0)[chosen], zeros, edges[0])
    return places, centres, count


@inlined
def _range_that_matters(pieces: _Pieces, edges: jax.Array) -> tuple[Any, Any]:
    """The edges outside of which all values are negligible. One that is 0 may have a window."""
    weights, values = pieces.sampled(edges[:-1], edges[1:], _SCAN)
    is_zero = jnp.all(values == 0, axis=(0, 1), keepdims=True)
    sizes = abs(values) + is_zero * jnp.diff(edges)[:, None, None]
    sizes = jnp.einsum("pq,pqv->pv", weights, sizes)
    matters = jnp.any(sizes > _NEGLIGIBLE * sizes.sum(0, keepdims=True), axis=1)
    # A further piece on each side, since a function may begin between two points of the scan.
    first, last = jnp.argmax(matters) - 1, len(edges) - jnp.argmax(matters[::-1])
    return edges[first.clip(min=0)], edges[last.clip(max=len(edges) - 1)]


def _bisected(is_past: Callable, low: jax.Array, high: jax.Array) -> tuple[jax.Array, jax.Array]:
    def halve(brackets: tuple, _: None) -> tuple[tuple, None]:
        middle = (brackets[0] + brackets[1]) / 2
        past = is_past(middle)
        return (jnp.where(past, brackets[0], middle), jnp.where(past, middle, brackets[1])), None

    return not_inlined(jax.lax.scan)(halve, (low, high), length=_BISECTIONS)[0]


def _moving(function: Switches, flipped: jax.Array, places: jax.Array) -> jax.Array:
    """The places where these switches flip, as differentiable functions of the parameters."""

    def offsets(places: jax.Array) -> jax.Array:
        found = jax.vmap(function.arguments)(places)
        whole = found.at_whole - jax.lax.stop_gradient(jnp.round(found.at_whole))
        return jnp.hstack([found.at_zero, whole])[np.arange(len(places)), flipped]

    def divided(linear: Callable, change: jax.Array) -> jax.Array:
        slopes = linear(jnp.ones(len(places)))
        return change / jnp.where(slopes == 0, jnp.inf, slopes)

    def polished(offsets: Callable, places: jax.Array) -> jax.Array:
        # One step of Newton's method undoes the margin for rounding, and gives a level exactly.
        offset, linear = jax.linearize(offsets, places)
        step = divided(linear, offset)
        return places - jnp.where(abs(step) < 1e-5 * abs(places), step, 0.0)

    return jax.lax.custom_root(offsets, places, polished, divided)


def _split(pieces: _Pieces, edges: jax.Array, centres: jax.Array, count: int) -> jax.Array:
    """Places that split the pieces: first the centres, and then always the roughest piece."""
    spare = jnp.full(count, edges[0])
    low, high = jnp.append(edges[:-1], spare), jnp.append(edges[1:], spare)
    # Half of the splits at most, so that some are left to close in on them.
    centres = jnp.append(centres[: count // 2], spare)[:count]

    def split(state: tuple, step: tuple) -> tuple[tuple, jax.Array]:
        (low, high, rough), (slot, centre) = state, step
        holds = (low < centre) & (centre < high)
        piece = jnp.where(holds.any(), holds.argmax(), rough.shares(rough.slow).max(1).argmax())
        worst = pieces.worst_place(low[piece], high[piece], rough.series[piece])
        place = jnp.where(holds.any(), centre, worst)
        ends = jnp.stack([low[piece], place]), jnp.stack([place, high[piece]])
        slots, new = jnp.stack([piece, slot]), (*ends, pieces.roughness(*ends))
        return jax.tree.map(lambda whole, part: whole.at[slots].set(part), state, new), place

    steps = (len(edges) - 1 + np.arange(count), centres)
    return jax.lax.scan(split, (low, high, pieces.roughness(low, high)), steps)[1]
