"""The error of a value, estimated from the same value on the two levels below.

With d₁ the last change, d₂ the one before and r = d₁ / d₂, the estimate is

    max(2 d₁, 10 r d₁, ¾ √(d₁ d₂), d₂ / 16)

plus rounding and truncation. The second term covers the rest of a geometric series up to r = 0.9,
where it stops growing. Past r = 1.5 there is no such series: the coarser levels agreed by accident,
and r is taken as 0.6. The last two terms are for finer levels that agree by accident. For the same
reason it is at least 3 d₁ and d₂ / 6 up to 1e-7 of the value, and d₂ / 2 up to 3e-10 of it.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from renewal._results._declared import Level
from renewal.kernels._grid import Grid

LEVELS = 3
# Of the value: about a thousand roundings, which is what a long march gathers.
_ROUNDING = 2e-13
# Smaller factors stop refinement sooner, and fall short more often. These were chosen on the audits
# of the seeds 6120, 6121, 7302, 7303, 8401, 20127, 29122, 30127 and 41001 to 41003. The signs of
# the changes, and the ratios of the other results of a solve, gave no better trade.
_SAFETY, _TAIL, _MEAN, _FLOOR = 2.0, 10.0, 0.75, 1 / 16
# Floors on d₁ and d₂, up to a share of the value that costs no level at tol = 1e-6 or 1e-9.
_HIGH_FLOORS = ((3.0, 1 / 6, 1e-7), (3.0, 1 / 2, 3e-10))
_SLOWEST_RATIO = 0.9
_ACCIDENT, _RATIO_AFTER_ACCIDENT = 1.5, 0.6
# A value that still moved by this share has yet to converge steadily.
_UNSETTLED = 0.01


def ladder(grid: Grid) -> list[Grid]:
    """The grids whose values give the error on this one, coarsest first."""
    return [grid.refined(-below) for below in range(LEVELS - 1, -1, -1)]


def estimate_errors(
    levels: Sequence[Level], xp: ModuleType, kinked: bool = False
) -> dict[str, Any]:
    """The errors of the last of three levels, coarsest first, with NumPy or JAX as `xp`.

    `kinked` is that of their grid.
    """
    values, errors, start = levels[-1].values, {}, 0
    if not values:
        return {}
    # All results as one vector, since each operation on so few numbers takes the same time.
    joined = [xp.concatenate([xp.ravel(one.values[name]) for name in values]) for one in levels]
    estimates = _estimate(joined, xp, kinked)
    for name, value in values.items():
        error = estimates[start : (start := start + xp.size(value))].reshape(xp.shape(value))
        error = error + levels[-1].truncations.get(name, 0.0)
        errors[name] = xp.where(xp.isnan(error), xp.inf, error)
    return errors


def spread(levels: Sequence[Level], name: str) -> Any:
    """An error for a value that has yet to converge steadily, so that no change is discounted.

    A coarser level that has no value gives way to the one below it.
    """
    *coarser, fine = levels
    coarser.sort(key=lambda level: not np.isnan(level.values[name]).any())
    gaps = [_gap(fine.values[name], level.values[name], np) for level in coarser[1 - LEVELS :]]
    return _SAFETY * np.max(gaps, axis=0) + fine.truncations.get(name, 0.0)


def _estimate(values: list[Any], xp: ModuleType, kinked: bool) -> Any:
    coarse, middle, fine = values
    last, before = _gap(fine, middle, xp), _gap(middle, coarse, xp)
    size = xp.where(xp.isinf(fine), 0.0, abs(fine))
    ratio = last / xp.maximum(before, 10 * _ROUNDING * size + 1e-300)
    ratio = xp.where(ratio > _ACCIDENT, _RATIO_AFTER_ACCIDENT, xp.minimum(ratio, _SLOWEST_RATIO))
    tail = last * xp.maximum(_SAFETY, _TAIL * ratio)
    mean = _MEAN * xp.sqrt(last) * xp.sqrt(before)
    if kinked:
        floor = _SAFETY * (last + before)
    else:
        floor = before * xp.where(before > _UNSETTLED * size, 1.0, _FLOOR)
        for of_last, of_before, affordable in _HIGH_FLOORS:
            high = xp.maximum(of_last * last, of_before * before)
            floor = xp.maximum(floor, xp.minimum(high, affordable * size))
    return xp.maximum(xp.maximum(tail, mean), floor) + _ROUNDING * size


def _gap(one: Any, other: Any, xp: ModuleType) -> Any:
    """The distance, which is 0 between equal infinities."""
    return xp.where(one == other, 0.0, abs(one - other))
