"""How far each number can move, alone, before the loss is 1 % worse or a requirement fails."""

import bisect
import math

import numpy as np
from scipy.optimize import brentq

from renewal._optimize._confirm import Answer
from renewal._optimize._surface import SLACK, Point, Surface

_SHARE = 0.01
# An end is found to this share of its distance from the optimum.
_PRECISION = 1e-6


def leeway(answer: Answer) -> np.ndarray:
    """The lowest and highest such value of each number, a row each."""
    surface, point = answer.coarse, answer.point
    if point.violation:
        return np.column_stack([point.x, point.x])
    point = surface.at(point.z)
    return np.reshape([_reach(surface, point, *side) for side in point.space.sides], (-1, 2))


def _reach(surface: Surface, point: Point, index: int, side: int) -> float:
    """Follow the marks of a scan until the leeway ends, then close in by Brent's method."""
    axis, sign, inside = surface.space.axis_at(point.x, index), 2 * side - 1, float(point.x[index])
    allowed = _SHARE * abs(point.loss) or np.finfo(float).tiny
    # On a coarser grid than that of the optimum, a binding requirement may just fail.
    floors = np.minimum(point.margins, 0) - SLACK

    def excess(value: float) -> float:
        """Negative within the leeway. The root makes it nearly linear around a minimum."""
        near = surface.along(point, index, value)
        if near.failed:
            return 1.0
        rise = math.sqrt(min(max(near.loss - point.loss, 0.0), 1e6 * allowed) / allowed) - 1
        return max(rise * (abs(rise) > _PRECISION), (floors - near.margins).max(initial=-math.inf))

    if np.any(sign * point.margin_slopes[point.active, index] < 0):
        return inside
    # What the search has seen on this line costs nothing, and may show a ridge between the marks.
    seen = np.array([np.frombuffer(x) for grid, x in surface.memory if grid == surface.grid])
    seen = seen[np.delete(seen == point.x, index, axis=1).all(axis=1), index]
    ahead = sign * np.append(seen[np.isfinite(seen)], [axis.value(z) for z in axis.marks()])
    for outside in (sign * np.unique(ahead[ahead > sign * inside])).tolist():
        if excess(outside) <= 0:
            inside = outside
        elif axis.limits.whole:
            values = range(int(inside), int(outside), sign)
            return values[bisect.bisect(values, False, key=lambda x: excess(x) > 0) - 1]
        elif math.isinf(inside):
            return inside
        else:
            return brentq(excess, inside, outside, xtol=_PRECISION * abs(outside - inside))
    return float((axis.ends if axis.limits.whole else axis.limits)[side])
