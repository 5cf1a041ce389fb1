"""Search an unbounded range in wider and wider windows, and say what lies at their edges.

An end of a range is best only if the loss levels off towards it, or improves over every decade up
to the last widening. A search that stops sooner, at the size limit, has shown nothing.
"""

import dataclasses

import numpy as np

from renewal._optimize._axis import INSET
from renewal._optimize._search import search
from renewal._optimize._setup import planned
from renewal._optimize._space import Space
from renewal._optimize._surface import Point, Side, Surface, moved

# The factor of each widening. Small ones first keep the grid small and the scan dense for an
# optimum that is near, and large ones then pass `_FARTHEST` in two more searches.
WIDENINGS = (1e3, 1e3, 1e3, 1e12, 1e24)
# A loss that still improves at this distance from the origin, or its inverse, has no optimum.
_FARTHEST = 1e40
# The loss has levelled off if a factor of e in the key changes it by less than this share. It is
# a tenth of the default tolerance, and a smaller one would follow numerical noise.
_LEVEL = 1e-7
# Whole numbers have local minima, so a window reaches this many times as far as its best one.
# More would find minima further out, on a larger grid.
_WHOLE_CLEARANCE = 4


def search_widely(surface: Surface) -> tuple[Surface, list[Point], list[Side]]:
    """Search, and widen the windows for as long as better points may lie beyond them.

    Gives the last surface, its minima, and the sides where the window ended as the loss still fell.
    """
    first, first_minima = surface, search(surface)
    minima, edge = first_minima, None
    for times, factor in enumerate(WIDENINGS, 1):
        space, axes = surface.space, list(surface.space.axes)
        if not (sides := [one for one in _short_sides(space) if _invites(surface, minima[0], one)]):
            break
        for index, side in sides:
            axes[index] = axes[index].widened(side, factor)
        wider, grid = planned(Space(space.model, space.keys, axes), growth=4.0 * 8**times)
        if not np.array_equal(wider.corners, space.corners):
            surface = dataclasses.replace(surface, space=wider, grid=grid)
            edge = _far_edge_if_promising(surface)
            minima = search(surface) if edge is None else [edge]
    minima = minima if edge is None else search(surface)
    best = minima[0]
    falling = [side for side in _short_sides(surface.space) if _presses(surface, best, side)]
    cut_off = [side for side in falling if not _is_at_the_end(best, side)]
    # Where the loss improves without end, the first window shows it on the cheapest grid.
    is_endless = falling and not cut_off and not first_minima[0].violation
    if is_endless and best.edges == first_minima[0].edges:
        return first, first_minima, []
    return surface, minima, cut_off


def _short_sides(space: Space) -> list[Side]:
    axes = enumerate(space.axes)
    return [(index, side) for index, axis in axes for side in (0, 1) if axis.stops_short(side)]


def _far_edge_if_promising(surface: Surface) -> Point | None:
    """The last of a line of whole numbers, if it shows that this window is not worth a search."""
    if _short_sides(surface.space) != [(0, 1)] or surface.space.whole.tolist() != [True]:
        return None
    edge, inner = (surface.at(np.array([at])) for at in (1 - INSET, 1 / _WHOLE_CLEARANCE))
    return edge if edge.beats(inner) else None


def _invites(surface: Surface, best: Point, side: Side) -> bool:
    """Whether better points may lie beyond a side of the window."""
    (index, end), axis = side, surface.space.axes[side[0]]
    ends = [surface.at(moved(best.z, index, at)) for at in (0, 1)]
    is_flat = len(best.z) == 1 and not any(best.beats(one) for one in ends)
    is_near = abs(best.z[index] - end) < 1 - 1 / _WHOLE_CLEARANCE and not axis.stops_short(1 - end)
    # Past a ridge, the loss may fall again to below the best so far.
    falls_again = not ends[end].violation and _falls(surface, ends[end], side)
    if is_flat or falls_again or (axis.limits.whole and is_near):
        return True
    return _presses(surface, best, side)


def _presses(surface: Surface, point: Point, side: Side) -> bool:
    """Whether a point would gain by going on, but the window ends or the model gives no number."""
    if point.failed:
        return False
    if side in point.edges:
        return bool(point.violation) or _falls(surface, point, side)
    outward = _stepped(surface, point, side, 1e-3)
    is_beyond_reach = outward.failed and bool(surface.space.model_at(outward.x).is_valid())
    return is_beyond_reach and _falls(surface, point, side)


def _falls(surface: Surface, point: Point, side: Side) -> bool:
    """Whether the loss falls towards a side, and has not levelled off."""
    axis, size = surface.space.axes[side[0]], abs(point.loss)
    if axis.limits.whole:
        return point.beats(_stepped(surface, point, side, -1.0), _LEVEL * size / axis.span)
    fall = (1 - 2 * side[1]) * point.slope[side[0]] / axis.span
    if not fall > 1e-14 * size:
        return False
    # A slight slope that still grows is the start of a fall, not its end.
    earlier = _stepped(surface, point, side, -1.0).slope[side[0]] / axis.span
    return bool(fall > min(_LEVEL * size, abs(earlier)))


def _stepped(surface: Surface, point: Point, side: Side, length: float) -> Point:
    """The point some factors of e, or one whole number, towards a side."""
    (index, end), axis = side, surface.space.axes[side[0]]
    length = np.sign(length) if axis.limits.whole else length
    return surface.shifted(point, index, (2 * end - 1) * length / axis.span)


def _is_at_the_end(point: Point, side: Side) -> bool:
    """Whether a point is as near to the end of its range as numbers can tell."""
    axis, x = point.space.axes[side[0]], point.x[side[0]]
    if axis.limits.whole:
        return False
    if np.isinf(limit := axis.limits[side[1]]):
        return bool(abs(x - axis.origin) > _FARTHEST)
    return bool(abs(x - limit) <= max(1 / _FARTHEST, 1e-11 * abs(limit)))
