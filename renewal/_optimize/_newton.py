"""Newton's method on the conditions of optimality, ∇loss = λ · ∇margins and margins = 0."""

import numpy as np

from renewal._optimize._local import ACTIVE_MARGIN, INSET, descend, inner_axes, moved
from renewal._optimize._surface import Point, Surface

_NEWTON_PRECISION = 1e-10
_DESCENT_PRECISION = 5e-7
_DIFFERENCE_STEP = 1e-5


def settle(surface: Surface, point: Point, matrix: np.ndarray | None = None) -> tuple[Point, float]:
    """Solve the conditions of optimality near `point`, which may come from another surface.

    Newton's method reaches full precision, where a comparison of losses gets half the digits.
    Gives the point, and an estimate of how far its coordinates are from the solution.
    """
    start = surface.at(point.z)
    if point.violation:
        return descend(surface, start, 0.01), _DESCENT_PRECISION
    free, active = inner_axes(surface, point), point.margins < ACTIVE_MARGIN
    matrix = optimality_matrix(surface, point) if matrix is None else matrix
    trial, length = start, np.inf
    for _ in range(8 if free.any() and np.isfinite(matrix).all() else 0):
        residual = np.concatenate([trial.slope[free], trial.margins[active]])
        if trial.failed or not np.isfinite(residual).all():
            break
        normals = trial.margin_slopes[active][:, free]
        residual[: free.sum()] -= lagrange_multipliers(trial.slope[free], normals) @ normals
        step = -solve_scaled(matrix, residual)[: free.sum()]
        before, length = length, float(np.abs(step).max())
        if before < 1e-7 and before / 2 < length < 1e-6 and not trial.violation:
            # The steps have reached the rounding noise of the slopes.
            return trial, max(length, before)
        if length > min(before, 0.02):
            break
        if length > _NEWTON_PRECISION or active.any():
            trial = surface.at(moved(trial.z, free, trial.z[free] + step))
        if length <= _NEWTON_PRECISION:
            # Keeping a requirement may cost something; otherwise a rise means a saddle.
            is_lower = active.any() or not start.beats(trial, 1e-9 * abs(start.loss))
            if is_lower and not trial.violation:
                return trial, _NEWTON_PRECISION
            break
    return descend(surface, start, 0.01), _DESCENT_PRECISION


def lagrange_multipliers(slope: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The weights with which the rows of `normals` come closest to `slope`."""
    if not (normals.size and np.isfinite(normals).all() and np.isfinite(slope).all()):
        return np.zeros(len(normals))
    sizes = np.abs(normals).max(axis=1) + np.finfo(float).tiny
    return np.linalg.lstsq(normals.T / sizes, slope)[0] / sizes


def optimality_matrix(surface: Surface, point: Point) -> np.ndarray:
    """The Jacobian of the Karush–Kuhn–Tucker conditions in the inner axes and the multipliers.

    Curvature comes from central differences of exact slopes, which needs no second program.
    """
    free, active = inner_axes(surface, point), point.margins < ACTIVE_MARGIN
    normals = point.margin_slopes[active][:, free]
    weights = lagrange_multipliers(point.slope[free], normals)

    def slope(axis: int, step: float) -> np.ndarray:
        near = surface.at(moved(point.z, axis, point.z[axis] + step))
        return (near.slope - weights @ near.margin_slopes[active])[free]

    rows = []
    with np.errstate(all="ignore"):
        for axis in np.flatnonzero(free).tolist():
            step = min(_DIFFERENCE_STEP, 0.5 - INSET - abs(point.z[axis] - 0.5))
            rows.append((slope(axis, step) - slope(axis, -step)) / (2 * step))
    curvature = np.reshape(rows, (free.sum(), free.sum()))
    return bordered(curvature, normals)


def bordered(curvature: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The symmetric matrix of a Newton step under equality constraints."""
    return np.block([[curvature, normals.T], [normals, np.zeros((len(normals),) * 2)]])


def solve_scaled(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Least squares after equilibration, since losses and margins have unrelated units."""
    scale = np.ones(len(matrix))
    for _ in range(8):
        sizes = np.abs(matrix * np.outer(scale, scale)).max(axis=1, initial=0)
        scale /= np.sqrt(np.where(sizes > 0, sizes, 1))
    solution = np.linalg.lstsq(matrix * np.outer(scale, scale), (right.T * scale).T, rcond=1e-11)[0]
    return (solution.T * scale).T
