"""How far each number can move, alone, before the loss is 1 % worse or a requirement fails."""

import math

import numpy as np
from scipy.optimize import brentq

from renewal._optimize._axis import INSET
from renewal._optimize._surface import SLACK, Point, Surface

_SHARE = 0.01


def leeway(surface: Surface, point: Point) -> np.ndarray:
    """The lowest and highest such value of each number, a row each."""
    if point.violation:
        return np.column_stack([point.x, point.x])
    point, indices = surface.at(point.z), range(len(point.z))
    return np.array([[_reach(surface, point, index, side) for side in (0, 1)] for index in indices])


def _reach(surface: Surface, point: Point, index: int, side: int) -> float:
    """Stride towards a side until the leeway ends, then close in by Brent's method."""
    axis = surface.space.axis_at(point.x, index)
    allowed = _SHARE * abs(point.loss) or np.finfo(float).tiny
    # On a coarser grid than that of the optimum, a binding requirement may just fail.
    floors = np.minimum(point.margins, 0) - SLACK

    def excess(value: float) -> float:
        """Negative within the leeway. The root makes it nearly linear around a minimum."""
        near = surface.along(point, index, value)
        if near.failed:
            return 1.0
        rise = min(max(near.loss - point.loss, 0.0), 1e6 * allowed) / allowed
        return max(math.sqrt(rise) - 1, (floors - near.margins).max(initial=-math.inf))

    def value_at(z: float) -> float:
        return axis.value(min(max(z, INSET), 1 - INSET))

    direction, value = 2 * side - 1, float(point.x[index])
    if axis.limits.whole:
        edge, stride = (axis.low, axis.high)[side], 1
        while value != edge and stride:
            trial = min(max(value + direction * stride, axis.low), axis.high)
            value, stride = (trial, 2 * stride) if excess(trial) <= 0 else (value, stride // 2)
        return value
    if axis.low >= axis.high:
        return value
    inside = origin = axis.coordinate(value)
    step = 0.2 / max(axis.span, 4) if axis.is_stretched else 0.05
    # A stride must not leap a ridge that the search has already seen.
    seen = np.array([np.frombuffer(x) for grid, x in surface.memory if grid == surface.grid])
    on_line = np.delete(seen == point.x, index, axis=1).all(axis=1)
    ahead = sorted((direction * seen[on_line, index]).tolist())
    ridge = next((x for x in ahead if x > direction * value and excess(direction * x) > 0), None)
    stop = side if ridge is None else axis.coordinate(direction * ridge)
    while abs(inside - side) > 2 * INSET:
        outside = inside + direction * step
        if 0 < direction * (stop - inside) < step:
            outside, stop = stop, side
        outside = min(max(outside, INSET), 1 - INSET)
        if excess(value_at(outside)) > 0:
            if excess(value_at(inside)) >= 0:
                return value
            root = brentq(lambda z: excess(value_at(z)), inside, outside, xtol=2e-4 * step)
            return value if abs(root - origin) <= 4e-4 * step else value_at(root)
        inside, step = outside, min(2 * step, 0.2)
    return float(axis.limits[side])
