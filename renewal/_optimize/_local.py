"""From a starting point to the local minimum below it, by SciPy's SLSQP (Kraft, 1988)."""

import warnings
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from renewal._optimize._axis import INSET
from renewal._optimize._surface import Point, Surface, rank

# SLSQP stops at this share of what its first move was expected to gain. Newton's method supplies
# the last digits more cheaply. The rough one is enough to compare losses, in far fewer evaluations.
_PRECISION, _ROUGH_PRECISION = 1e-8, 1e-4
# A restart rescales the loss. Each costs a few evaluations, and a kink gains nothing from any.
_RESTARTS = 6


def descend(surface: Surface, start: Point, step: float = 0.1, *, rough: bool = False) -> Point:
    """Meet the requirements, then lower the loss. `step` is the length of the first move."""
    if start.failed or not _free(start).any():
        return start
    point = _slsqp(surface, start, step) if start.violation else start
    if point.violation:
        return point
    if rough:
        return _slsqp(surface, point, step, _ROUGH_PRECISION)
    for _ in range(_RESTARTS):
        before, point = point, _slsqp(surface, point, step)
        # A loss that fell by orders of magnitude is not yet resolved on its new scale.
        if abs(point.loss) < 1e-2 * abs(before.loss):
            continue
        if _is_stationary(point, step, before):
            return point
        if not point.beats(before, 1e-6 * abs(before.loss)) or _free(point).sum() == 1:
            break
    return _compass(surface, point, step / 8)


def _free(point: Point) -> np.ndarray:
    """Marks the continuous axes that are not pinned to an exact end."""
    return ~point.space.whole & (point.z > 0) & (point.z < 1)


def _violation(point: Point) -> tuple[float, np.ndarray]:
    # Aim a little inside, so that the descent crosses the boundary instead of creeping up to it.
    shortfall = np.minimum(point.margins - 1e-3 * (point.violation > 0), 0) * (point.margins < 0)
    size = float(np.linalg.norm(shortfall))
    return size, shortfall @ point.margin_slopes / (size or 1.0)


def _slsqp(surface: Surface, start: Point, step: float, precision: float = _PRECISION) -> Point:
    """The best point that SLSQP visits, in units that make its first move one `step` long.

    From a start that misses the requirements, it lowers their violation until they are met.
    """
    free, is_feasible = _free(start), not start.violation
    target = (lambda point: (point.loss, point.slope)) if is_feasible else _violation
    level, slope = target(start)
    scale = step * float(np.linalg.norm(slope[free]))
    if not 1e-14 * abs(level) < scale < np.inf:
        return start
    visited = {np.zeros(free.sum()).tobytes(): start}

    def visit(y: np.ndarray) -> Point:
        if y.tobytes() not in visited:
            if not np.isfinite(y).all():
                raise StopIteration
            visited[y.tobytes()] = surface.shifted(start, free, step * y)
        point = visited[y.tobytes()]
        if not (is_feasible or point.violation):
            raise StopIteration
        return point

    def objective(y: np.ndarray) -> tuple[float, np.ndarray]:
        point = visit(y)
        value, slope = target(point)
        if point.failed or not np.isfinite(slope[free]).all():
            # A failed point acts as a wall, from which the line search backs off.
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
            constraints=[constraint] if is_feasible and len(start.margins) else [],
            options={"ftol": max(precision, 1e-15 * abs(level) / scale), "maxiter": 80},
        )
    points = list(visited.values())
    return min([*points, restored(surface, points[-1])] if is_feasible else points, key=rank)


def restored(surface: Surface, point: Point) -> Point:
    """Step back onto the requirements, which SLSQP may approach from outside."""
    for _ in range(6):
        broken = point.margins < 0
        normals = point.margin_slopes[broken][:, point.inner]
        if not (0 < point.violation < np.inf and normals.size and np.isfinite(normals).all()):
            break
        move = np.linalg.lstsq(normals, -point.margins[broken])[0]
        point = surface.shifted(point, point.inner, move)
    return point


def _is_stationary(point: Point, step: float, start: Point) -> bool:
    """Whether no slope is left that the bounds and the binding requirements do not explain."""
    outward = np.sign(point.z - 0.5) * point.slope < 0
    free = _free(point) & (point.inner | ~outward)
    slope, normals = point.slope[free], point.margin_slopes[point.active][:, free]
    if not (np.isfinite(slope).all() and np.isfinite(normals).all()):
        return False
    gained = max(abs(start.loss - point.loss) / step, 1e-3 * abs(point.loss))
    unexplained = slope - lagrange_multipliers(slope, normals) @ normals
    return bool(np.linalg.norm(unexplained) <= 1e-2 * gained)


def lagrange_multipliers(slope: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The weights with which the rows of `normals` come closest to `slope`."""
    if not (normals.size and np.isfinite(normals).all() and np.isfinite(slope).all()):
        return np.zeros(len(normals))
    sizes = np.abs(normals).max(axis=1) + np.finfo(float).tiny
    return np.linalg.lstsq(normals.T / sizes, slope)[0] / sizes


def _compass(surface: Surface, point: Point, step: float) -> Point:
    """Close in without slopes: on a kink, a jump, or the edge of a region where the model fails."""
    axes = np.flatnonzero(_free(point)).tolist()
    for _ in range(60):
        trials = (
            surface.shifted(point, axis, sign * step)
            for axis in axes
            for sign in ((-1, 1) if point.slope[axis] > 0 else (1, -1))
        )
        better = next((trial for trial in trials if trial.beats(point)), None)
        if better is not None:
            point = better
        elif (step := step / 4) < 1e-8:
            break
    return point
