"""The error of a value, judged from the same value on the two levels below."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from renewal.kernels._grid import Grid

LEVELS = 3
# After a result's name, this marks a model's own bound on an error that all levels share.
TRUNCATION = ":truncation"

_ROUNDING = 2e-13
# Smaller factors stop refinement sooner. These are the least that covered 99.9 % of the errors in
# the audit of two seeds, which the published audit does not use.
_SAFETY = 2.0
_SLOWEST_RATIO = 0.9
_FASTEST_RATIO = 0.125


def ladder(grid: Grid) -> list[Grid]:
    """The grids whose values give the error on this one, coarsest first."""
    return [grid.refined(-below) for below in range(LEVELS - 1, -1, -1)]


def estimate_errors(levels: Sequence[Mapping[str, Any]], xp: ModuleType) -> dict[str, Any]:
    """Bound the error of the last of three levels, coarsest first, with NumPy or JAX as `xp`."""
    coarse, middle, fine = levels
    errors = {
        name: _bound(coarse[name], middle[name], fine[name], xp) + fine.get(name + TRUNCATION, 0.0)
        for name in fine
        if not name.endswith(TRUNCATION)
    }
    return {name: xp.where(xp.isnan(error), xp.inf, error) for name, error in errors.items()}


def spread(levels: Sequence[Mapping[str, Any]], name: str) -> Any:
    """An error for a value that has yet to converge steadily, so that no change is discounted."""
    *coarser, fine = levels[-LEVELS:]
    gaps = [_gap(fine[name], level[name], np) for level in coarser]
    return _SAFETY * np.max(gaps, axis=0) + fine.get(name + TRUNCATION, 0.0)


def _bound(coarse: Any, middle: Any, fine: Any, xp: ModuleType) -> Any:
    last, before = _gap(fine, middle, xp), _gap(middle, coarse, xp)
    rounding = _ROUNDING * xp.where(xp.isinf(fine), 0.0, abs(fine))
    # Slow convergence leaves a geometric tail that is longer than the last change.
    ratio = xp.minimum(last / (before + 10 * rounding + 1e-300), _SLOWEST_RATIO)
    tail = last * xp.maximum(1.0, ratio / (1 - ratio))
    # Two levels can agree by accident, so the change before still counts.
    return xp.maximum(_SAFETY * tail, _FASTEST_RATIO * before) + rounding


def _gap(one: Any, other: Any, xp: ModuleType) -> Any:
    """The distance, which is 0 between equal infinities."""
    return xp.where(one == other, 0.0, abs(one - other))
