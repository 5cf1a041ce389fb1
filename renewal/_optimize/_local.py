"""From a starting point to the local minimum below it."""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from renewal._optimize._surface import Point, Surface, best_of

# Descent stays this far inside the cube, because slopes may be infinite at the very ends.
INSET = 1e-6
ACTIVE_MARGIN = 1e-5

_PRECISION = 1e-8
_ROUGH_PRECISION = 1e-4
_RESTARTS = 6


def descend(surface: Surface, start: Point, step: float = 0.1, *, rough: bool = False) -> Point:
    """Meet the requirements, then lower the loss. `step` is the length of the first move.

    A rough descent is enough to compare losses, and takes a fraction of the evaluations.
    """
    if start.failed or not free_axes(surface, start).any():
        return start
    point = start
    if point.violation:
        point = _slsqp(surface, point, step, _violation, constrained=False)
    if point.violation:
        return point
    if rough:
        return _slsqp(surface, point, step, _loss, constrained=True, precision=_ROUGH_PRECISION)
    for _ in range(_RESTARTS):
        before, point = point, _slsqp(surface, point, step, _loss, constrained=True)
        # A loss that fell by orders of magnitude is not yet resolved on its new scale.
        if abs(point.loss) < 1e-2 * abs(before.loss):
            continue
        if _is_stationary(surface, point, step, before):
            return point
        if not point.beats(before, 1e-6 * abs(before.loss)) or free_axes(surface, point).sum() == 1:
            break
    return _compass(surface, point, step / 8)


def free_axes(surface: Surface, point: Point) -> np.ndarray:
    """Continuous axes that are not pinned to an exact end."""
    return ~surface.space.whole & (point.z > 0) & (point.z < 1)


def inner_axes(surface: Surface, point: Point) -> np.ndarray:
    """Continuous axes that are clear of both ends."""
    return ~surface.space.whole & (abs(point.z - 0.5) < 0.5 - 2 * INSET)


def moved(z: np.ndarray, axes: np.ndarray | int, to: np.ndarray | float) -> np.ndarray:
    """A copy of `z` with some coordinates changed, and kept inside the cube."""
    z = z.copy()
    z[axes] = np.clip(to, INSET, 1 - INSET)
    return z


def _loss(point: Point) -> tuple[float, np.ndarray]:
    return point.loss, point.slope


def _violation(point: Point) -> tuple[float, np.ndarray]:
    # Aim a little inside, so that the descent crosses the boundary instead of creeping up to it.
    shortfall = np.minimum(point.margins - 1e-3 * (point.violation > 0), 0) * (point.margins < 0)
    size = float(np.linalg.norm(shortfall))
    return size, shortfall @ point.margin_slopes / (size or 1.0)


def _slsqp(
    surface: Surface,
    start: Point,
    step: float,
    target: Callable[[Point], tuple[float, np.ndarray]],
    *,
    constrained: bool,
    precision: float = _PRECISION,
) -> Point:
    """The best point that SLSQP visits, in units that make its first move one `step` long."""
    free = free_axes(surface, start)
    level, slope = target(start)
    scale = step * float(np.linalg.norm(slope[free]))
    if not 1e-14 * abs(level) < scale < np.inf:
        return start
    visited = {np.zeros(free.sum()).tobytes(): start}

    def visit(y: np.ndarray) -> Point:
        if y.tobytes() not in visited:
            if not np.isfinite(y).all():
                raise StopIteration
            visited[y.tobytes()] = surface.at(moved(start.z, free, start.z[free] + step * y))
        point = visited[y.tobytes()]
        if not (constrained or point.violation):
            raise StopIteration
        return point

    def objective(y: np.ndarray) -> tuple[float, np.ndarray]:
        point = visit(y)
        value, slope = target(point)
        if point.failed or not np.isfinite(slope[free]).all():
            # A wall, from which the line search backs off.
            return 1.0 + float(y @ y), 2 * y
        return (value - level) / scale, slope[free] * step / scale

    constraint = {
        "type": "ineq",
        "fun": lambda y: (start if visit(y).failed else visit(y)).margins,
        "jac": lambda y: step * (start if visit(y).failed else visit(y)).margin_slopes[:, free],
    }
    with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(StopIteration):
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        minimize(
            objective,
            np.zeros(free.sum()),
            jac=True,
            method="SLSQP",
            bounds=[((INSET - at) / step, (1 - INSET - at) / step) for at in start.z[free]],
            constraints=[constraint] if constrained and len(start.margins) else [],
            options={"ftol": max(precision, 1e-15 * abs(level) / scale), "maxiter": 80},
        )
    points = list(visited.values())
    if constrained and points[-1].violation:
        points.append(restored(surface, points[-1]))
    return best_of(points)


def restored(surface: Surface, point: Point) -> Point:
    """Step back onto the requirements, which SLSQP may approach from outside."""
    for _ in range(6):
        broken = point.margins < 0
        movable = inner_axes(surface, point)
        normals = point.margin_slopes[broken][:, movable]
        if not (0 < point.violation < np.inf and normals.size and np.isfinite(normals).all()):
            break
        move = np.linalg.lstsq(normals, -point.margins[broken])[0]
        point = surface.at(moved(point.z, movable, point.z[movable] + move))
    return point


def _is_stationary(surface: Surface, point: Point, step: float, start: Point) -> bool:
    """Whether no slope is left that the active requirements do not explain."""
    outward = np.sign(point.z - 0.5) * point.slope < 0
    free = free_axes(surface, point) & (inner_axes(surface, point) | ~outward)
    slope = point.slope[free]
    normals = point.margin_slopes[point.margins < ACTIVE_MARGIN][:, free]
    if not (np.isfinite(slope).all() and np.isfinite(normals).all()):
        return False
    if normals.size:
        slope = slope - normals.T @ np.linalg.lstsq(normals.T, slope)[0]
    gained = max(abs(start.loss - point.loss) / step, 1e-3 * abs(point.loss))
    return bool(np.linalg.norm(slope) <= 1e-2 * gained)


def _compass(surface: Surface, point: Point, step: float) -> Point:
    """Close in without slopes: on a kink, a jump, or the edge of a region where the model fails."""
    axes = np.flatnonzero(free_axes(surface, point)).tolist()
    for _ in range(60):
        trials = (
            surface.at(moved(point.z, axis, point.z[axis] + sign * step))
            for axis in axes
            for sign in ((-1, 1) if point.slope[axis] > 0 else (1, -1))
        )
        better = next((trial for trial in trials if trial.beats(point)), None)
        if better is not None:
            point = better
        elif (step := step / 4) < 1e-8:
            break
    return point
