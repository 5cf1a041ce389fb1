"""Newton's method on the conditions of optimality (Karush, Kuhn and Tucker).

With the free numbers x and the binding margins c, the Lagrangian is L = loss − λ·c. A step solves

    [L_xx  c_xᵀ] [ dx]     [L_x]
    [c_x    0  ] [−dλ] = − [ c ].

It reaches full precision, where a comparison of losses gets half the digits.
"""

import numpy as np

from renewal._optimize._local import descend, lagrange_multipliers
from renewal._optimize._surface import Point, Surface

# How near to the solution, in coordinates, Newton's method ends, and a descent where that fails.
# The first leaves room for rounding in the slopes; the second is about what losses can resolve.
_NEWTON_PRECISION, _DESCENT_PRECISION = 1e-10, 5e-7
# About the cube root of the machine precision, which balances rounding against truncation.
DIFFERENCE_STEP = 1e-5


def settle(surface: Surface, point: Point, matrix: np.ndarray | None = None) -> tuple[Point, float]:
    """Solve the conditions of optimality near `point`, which may come from another surface.

    Gives the point, and an estimate of how far its coordinates are from the solution.
    """
    start, free, active = surface.at(point.z), point.inner, point.active
    matrix = optimality_matrix(surface, point) if matrix is None else matrix
    trial, length = start, np.inf
    for _ in range(8):
        residual = np.concatenate([trial.slope[free], trial.margins[active]])
        if matrix is None or trial.failed or not np.isfinite(residual).all():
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
            trial = surface.shifted(trial, free, step)
        if length <= _NEWTON_PRECISION:
            # Keeping a requirement may cost something; otherwise a rise means a saddle.
            is_lower = active.any() or not start.beats(trial, 1e-9 * abs(start.loss))
            if is_lower and not trial.violation:
                return trial, _NEWTON_PRECISION
            break
    return descend(surface, start, 0.01), _DESCENT_PRECISION


def optimality_matrix(surface: Surface, point: Point) -> np.ndarray | None:
    """The matrix of a step in the inner axes, or None where Newton's method does not apply."""
    if point.violation or not point.inner.any():
        return None

    def rows(near: Point) -> np.ndarray:
        return np.vstack([near.slope, near.margin_slopes[point.active]])[:, point.inner]

    # Forward differences suffice, since the matrix only sets how fast the steps converge.
    steps = difference_steps(point)
    with np.errstate(all="ignore"):
        curvatures = [
            (rows(surface.shifted(point, index, steps[index])) - rows(point)) / steps[index]
            for index in np.flatnonzero(point.inner)
        ]
        matrix, _ = linearised(rows(point), curvatures)
    return matrix if np.isfinite(matrix).all() else None


def difference_steps(point: Point) -> np.ndarray:
    """A step in each coordinate that stays inside the cube."""
    return np.minimum(DIFFERENCE_STEP, (0.5 - abs(point.z - 0.5)) / 2)


def linearised(rows: np.ndarray, curvatures: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix above, and the derivatives of the conditions in any further variables.

    `rows` holds the slopes of the loss and of each binding margin, with the columns of x first.
    `curvatures` holds its derivative in each x, from differences, which need no second program.
    """
    count = len(curvatures)
    normals = rows[1:, :count]
    weights = np.append(1.0, -lagrange_multipliers(rows[0, :count], normals))
    slopes = np.vstack([*(weights @ one for one in curvatures), rows[1:]])
    border = np.vstack([normals.T, np.zeros((len(normals), len(normals)))])
    return np.hstack([slopes[:, :count], border]), slopes[:, count:]


def solve_scaled(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Least squares after equilibration, since losses and margins have unrelated units."""
    scale = np.ones(len(matrix))
    for _ in range(8):
        sizes = np.abs(matrix * np.outer(scale, scale)).max(axis=1, initial=0)
        scale /= np.sqrt(np.where(sizes > 0, sizes, 1))
    solution = np.linalg.lstsq(matrix * np.outer(scale, scale), (right.T * scale).T, rcond=1e-11)[0]
    return (solution.T * scale).T
