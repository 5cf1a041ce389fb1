"""Search an unbounded range in wider and wider windows, and say what lies at their edges.

An end of a range is best only if the loss levels off towards it, or improves over every decade up
to the last widening. A search that stops sooner, at the size limit, has shown nothing.
"""

from typing import NamedTuple

import numpy as np

from renewal._optimize._local import INSET, moved
from renewal._optimize._search import search
from renewal._optimize._setup import WIDENINGS, widened
from renewal._optimize._surface import Point, Surface

# An axis, and 0 for its lower side or 1 for its upper one.
Side = tuple[int, int]

# The loss has levelled off if a factor of e in the key changes it by less than this share.
_LEVEL = 1e-7
# Whole numbers have local minima, so a window reaches this many times as far as its best one.
_WHOLE_CLEARANCE = 4
# The least reach of an open window from its origin, or its inverse, that counts as the end.
_FARTHEST = 1e40


class Searched(NamedTuple):
    """The local minima, best first, and the sides on which the search ran out of window."""

    surface: Surface
    minima: list[Point]
    cut_off: list[Side]


def search_widely(surface: Surface) -> Searched:
    """Search, and widen the windows for as long as better points may lie beyond them."""
    minima = search(surface)
    first, edge = Searched(surface, minima, []), None
    for times in range(len(WIDENINGS)):
        if not (sides := _inviting(surface, minima[0])):
            break
        wider = widened(surface, sides, times)
        if np.array_equal(wider.space.corners, surface.space.corners):
            continue
        surface, edge = wider, _far_edge_if_promising(wider)
        minima = search(wider) if edge is None else [edge]
    minima = minima if edge is None else search(surface)
    best = minima[0]
    falling = [side for side in _short_sides(surface) if _presses(surface, best, side)]
    cut_off = [side for side in falling if not _is_at_the_end(surface, best, side)]
    # Where the loss improves without end, the first window shows it on the cheapest grid.
    is_endless = falling and not cut_off and not first.minima[0].violation
    if is_endless and edges(surface, best) == edges(first.surface, first.minima[0]):
        return first
    return Searched(surface, minima, cut_off)


def edges(surface: Surface, point: Point) -> list[Side]:
    """The (axis, side) at which a point lies on the edge of its window."""
    found = []
    for index, axis in enumerate(surface.space.axes):
        reach = 0.75 / axis.size if axis.limits.whole else 2 * INSET
        found += [(index, side) for side in (0, 1) if abs(point.z[index] - side) <= reach]
    return found


def _far_edge_if_promising(surface: Surface) -> Point | None:
    """The last of a line of whole numbers, if it shows that this window is not worth a search."""
    if _short_sides(surface) != [(0, 1)] or surface.space.whole.tolist() != [True]:
        return None
    edge, inner = (surface.at(np.array([at])) for at in (1 - INSET, 1 / _WHOLE_CLEARANCE))
    return edge if edge.beats(inner) else None


def _short_sides(surface: Surface) -> list[Side]:
    axes = enumerate(surface.space.axes)
    return [(index, side) for index, axis in axes for side in (0, 1) if axis.stops_short(side)]


def _inviting(surface: Surface, best: Point) -> list[Side]:
    """The sides of windows beyond which better points may lie."""
    axes, sides = surface.space.axes, []
    for index, side in _short_sides(surface):
        ends = [_at_edge(surface, best, (index, end)) for end in (0, 1)]
        is_flat = len(axes) == 1 and not any(best.beats(end) for end in ends)
        is_near = axes[index].limits.whole and abs(best.z[index] - side) < 1 - 1 / _WHOLE_CLEARANCE
        # Past a ridge, the loss may fall again to below the best so far.
        falls_again = not ends[side].violation and _falls(surface, ends[side], (index, side))
        is_near &= not axes[index].stops_short(1 - side)
        if is_flat or is_near or falls_again or _presses(surface, best, (index, side)):
            sides.append((index, side))
    return sides


def _at_edge(surface: Surface, point: Point, side: Side) -> Point:
    return surface.at(moved(point.z, *side))


def _presses(surface: Surface, point: Point, side: Side) -> bool:
    """Whether a point would gain by going on, but the window ends or the model gives no number."""
    if point.failed:
        return False
    if side in edges(surface, point):
        return bool(point.violation) or _falls(surface, point, side)
    outward = _stepped(surface, point, side, 1e-3)
    return outward.failed and _is_allowed(surface, outward) and _falls(surface, point, side)


def _falls(surface: Surface, point: Point, side: Side) -> bool:
    """Whether the loss falls towards a side, and has not levelled off."""
    axis, size = surface.space.axes[side[0]], abs(point.loss)
    if axis.limits.whole:
        return point.beats(_stepped(surface, point, side, -1.0), _LEVEL * size / axis.size)
    fall = (1 - 2 * side[1]) * point.slope[side[0]] / axis.span
    if not fall > 1e-14 * size:
        return False
    # A slight slope that still grows is the start of a fall, not its end.
    earlier = _stepped(surface, point, side, -1.0).slope[side[0]] / axis.span
    return bool(fall > min(_LEVEL * size, abs(earlier)))


def _stepped(surface: Surface, point: Point, side: Side, length: float) -> Point:
    """The point some factors of e, or at least one whole number, towards a side."""
    (index, end), axis = side, surface.space.axes[side[0]]
    step = np.sign(length) / axis.size if axis.limits.whole else length / axis.span
    return surface.at(moved(point.z, index, point.z[index] + (2 * end - 1) * step))


def _is_allowed(surface: Surface, point: Point) -> bool:
    return bool(surface.space.model_at(point.x).is_valid())


def _is_at_the_end(surface: Surface, point: Point, side: Side) -> bool:
    """Whether a point is as near to the end of its range as numbers can tell."""
    axis, x = surface.space.axes[side[0]], point.x[side[0]]
    if axis.limits.whole:
        return False
    if np.isinf(limit := axis.limits[side[1]]):
        return bool(abs(x - axis.origin) > _FARTHEST)
    return bool(abs(x - limit) <= max(1 / _FARTHEST, 1e-11 * abs(limit)))
