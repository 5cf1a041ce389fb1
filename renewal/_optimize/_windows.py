"""Search a range that has no end, such as all positive ages.

A scan covers only a finite part of such a range, the *window*. While the loss still falls at an
edge of the window, that edge moves out and the search is repeated. There are three outcomes:

- The best point lies inside the window, or the loss levels off towards the edge.
- The loss falls all the way to `_FARTHEST`. There is no optimum.
- The search is *cut off*: the loss still falls where the widenings are used up, or where the model
  reaches its size limit. That shows nothing about what lies beyond.
"""

import dataclasses

import numpy as np

from renewal._optimize._search import search
from renewal._optimize._setup import planned
from renewal._optimize._space import Side
from renewal._optimize._surface import Point, Surface, moved

# The factor of each widening. Small ones first keep the grid small and the scan dense for an
# optimum that is near, and large ones then pass `_FARTHEST` in two more searches.
WIDENINGS = (1e3, 1e3, 1e3, 1e12, 1e24)
# A loss that still improves at this distance from the origin, or its inverse, has no optimum.
_FARTHEST = 1e40
# The loss has levelled off if a factor of e in the key changes it by less than this share. It is
# a tenth of the default tolerance, and a smaller one would follow numerical noise.
_LEVEL = 1e-7
# Whole numbers have local minima, so the best one must lie within this share of the window.
# Less would find minima further out, on a larger grid.
_WHOLE_SHARE = 0.25


def search_widely(surface: Surface) -> tuple[Surface, list[Point], list[Side]]:
    """The surface of the last window, its minima, and the sides where the search was cut off."""
    first, first_minima = surface, search(surface)
    minima = first_minima
    for times, factor in enumerate(WIDENINGS, 1):
        sides = [one for one in surface.space.short_sides if _may_gain(surface, minima[0], one)]
        if not sides:
            break
        space, grid = planned(surface.space.widened(sides, factor), growth=4.0 * 8**times)
        surface = dataclasses.replace(surface, space=space, grid=grid)
        is_last = times == len(WIDENINGS)
        minima = search(surface) if is_last else _search_unless_too_short(surface)
    best = minima[0]
    falling = [side for side in surface.space.short_sides if _is_held_back(surface, best, side)]
    cut_off = [side for side in falling if not _is_farthest(best, side)]
    is_endless = falling and not cut_off and not first_minima[0].violation
    if is_endless and best.edges == first_minima[0].edges:
        # Results at the edge of the first window are of a usual size, and on the cheapest grid.
        return first, first_minima, []
    return surface, minima, cut_off


def _search_unless_too_short(surface: Surface) -> list[Point]:
    """For one whole number, two values can show that the window must widen, and spare its scan."""
    if surface.space.whole.tolist() == [True] and surface.space.short_sides == [(0, 1)]:
        edge, inner = (surface.at(np.array([at])) for at in (1.0, _WHOLE_SHARE))
        if edge.beats(inner):
            return [edge]
    return search(surface)


def _may_gain(surface: Surface, best: Point, side: Side) -> bool:
    """Whether better points may lie beyond a side of the window."""
    (index, end), axis = side, surface.space.axes[side[0]]
    edges = [surface.at(moved(best.z, index, at)) for at in (0, 1)]
    is_flat = len(best.z) == 1 and not any(best.beats(edge) for edge in edges)
    is_far_out = abs(best.z[index] - end) < 1 - _WHOLE_SHARE and not axis.stops_short(1 - end)
    if is_flat or (axis.limits.whole and is_far_out):
        return True
    if best.violation and side in best.edges:
        return not best.failed
    # The best point need not be at the edge: past a ridge, the loss may fall again to below it.
    return not edges[end].violation and _falls(surface, edges[end], side)


def _is_held_back(surface: Surface, point: Point, side: Side) -> bool:
    """Whether a point would gain by going on, but the window ends or the model gives no number."""
    if side in point.edges:
        return not point.failed and (point.violation > 0 or _falls(surface, point, side))
    beyond = _towards(surface, point, side, 1 if surface.space.whole[side[0]] else 1e-3)
    is_past_size_limit = beyond.failed and bool(surface.space.model_at(beyond.x).is_valid())
    return is_past_size_limit and _falls(surface, point, side)


def _falls(surface: Surface, point: Point, side: Side) -> bool:
    """Whether the loss falls towards a side, and has not levelled off."""
    (index, end), axis, size = side, surface.space.axes[side[0]], abs(point.loss)
    if axis.limits.whole:
        return point.beats(_towards(surface, point, side, -1), _LEVEL * size / axis.span)
    fall = (1 - 2 * end) * point.slope[index] / axis.span
    if not 1e-14 * size < fall <= _LEVEL * size:
        return bool(fall > _LEVEL * size)
    # A slight slope that still grows is the start of a fall, not its end.
    return bool(fall > abs(_towards(surface, point, side, -1).slope[index]) / axis.span)


def _towards(surface: Surface, point: Point, side: Side, steps: float) -> Point:
    """The point some whole numbers, or some factors of e, nearer to a side."""
    index, end = side
    return surface.shifted(point, index, (2 * end - 1) * steps / surface.space.axes[index].span)


def _is_farthest(point: Point, side: Side) -> bool:
    """Whether a point is as near to the end of its range as numbers can tell."""
    axis, x = point.space.axes[side[0]], point.x[side[0]]
    if np.isinf(limit := axis.limits[side[1]]):
        return bool(abs(x - axis.origin) > _FARTHEST)
    return bool(abs(x - limit) <= max(1 / _FARTHEST, 1e-11 * abs(limit)))
