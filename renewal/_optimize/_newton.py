"""Newton's method on the conditions of optimality (Karush, Kuhn and Tucker).

With the free numbers x and the binding margins c, the Lagrangian is L = loss − λ·c. A step solves

    [L_xx  c_xᵀ] [ dx]     [L_x]
    [c_x    0  ] [−dλ] = − [ c ].

It reaches full precision, where a comparison of losses gets half the digits.
"""

import numpy as np

from renewal._optimize._descent import PRECISE, descend, simplex
from renewal._optimize._surface import Point, Surface, moved

# How near to the solution, in coordinates, Newton's method ends, and a descent where that fails.
# The first leaves room for rounding in the slopes; the second is about what losses can resolve.
PRECISION, DESCENT_PRECISION = 1e-10, 5e-7
# About the cube root of the machine precision, which balances rounding against truncation.
DIFFERENCE_STEP = 1e-5


@np.errstate(all="ignore")
def settle(surface: Surface, point: Point) -> Point:
    """The minimum next to a point, which may come from another surface."""
    if point.matrix is not None and (found := _newton(surface, point)):
        return found
    if found := _newton(surface, point := surface.at(point.z)):
        return found
    if found := _newton(surface, point := descend(surface, point, 0.01, PRECISE)):
        return found
    # On a plateau or a bound no slope is left. On a kink or a jump there is.
    is_flat = np.abs(_residual(point, point)).max(initial=0) <= 1e-5 * abs(point.loss)
    return point if is_flat or point.violation else simplex(surface, point)


def _newton(surface: Surface, start: Point) -> Point | None:
    """None where the method fails."""
    free, length, matrix = start.inner, np.inf, start.matrix
    if start.violation or not free.any():
        return None
    # Where the method has converged once, a short step can be trusted without a further one.
    enough = PRECISION if matrix is None or start.active.any() else DIFFERENCE_STEP
    if matrix is None:
        # Forward differences suffice, since the matrix only sets how fast the steps converge.
        rows, steps = _rows(start, start), difference_steps(start)
        near = {at: surface.shifted(start, at, steps[at]) for at in np.flatnonzero(free)}
        matrix, _ = linearised(rows, [(_rows(near[at], start) - rows) / steps[at] for at in near])
    first = point = surface.at(start.z)
    for _ in range(8):
        if point.failed or not np.isfinite([*matrix, residual := _residual(point, start)]).all():
            return None
        step = -solve_scaled(matrix, residual)[: free.sum()]
        before, length = length, float(np.abs(step).max())
        is_noise = before < 1e-7 and before / 2 < length < 1e-6
        if is_noise or length <= enough:
            # Keeping a requirement may cost something; otherwise a rise means a saddle.
            is_lower = start.active.any() or not first.beats(point, 1e-9 * abs(first.loss))
            z = moved(point.z, free, np.clip(point.z[free] + step, *point.space.ends[:, free]))
            last = point._replace(z=z, x=point.space.place(z), matrix=matrix)
            is_alike = all(last.active == start.active) and all(last.inner == free)
            return last if is_lower and is_alike and not point.violation else None
        if length > min(before, 0.02):
            return None
        point = surface.shifted(point, free, step)
    return None


def _rows(point: Point, start: Point) -> np.ndarray:
    """The slopes of the loss and of the margins that bind at `start`, in its inner axes."""
    return np.vstack([point.slope, point.margin_slopes[start.active]])[:, start.inner]


def _residual(point: Point, start: Point) -> np.ndarray:
    rows = _rows(point, start)
    return np.append(_weights(rows) @ rows, point.margins[start.active])


def _weights(rows: np.ndarray) -> np.ndarray:
    """1 and −λ: the weights of the rows in the Lagrangian that leave it the least slope."""
    if not (rows[1:].size and np.isfinite(rows).all()):
        return np.eye(len(rows))[0]
    sizes = np.abs(rows[1:]).max(axis=1) + np.finfo(float).tiny
    return np.append(1.0, -np.linalg.lstsq(rows[1:].T / sizes, rows[0])[0] / sizes)


def difference_steps(point: Point) -> np.ndarray:
    """A step in each coordinate that stays inside the box."""
    return np.minimum(DIFFERENCE_STEP, abs(point.z - point.space.ends).min(axis=0) / 2)


def linearised(rows: np.ndarray, curvatures: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix above, and the derivatives of the conditions in any further variables.

    `rows` holds the slopes of the loss and of each binding margin, with the columns of x first.
    `curvatures` holds its derivative in each x, from differences, which need no second program.
    """
    count = len(curvatures)
    slopes = np.vstack([*(_weights(rows[:, :count]) @ one for one in curvatures), rows[1:]])
    border = np.vstack([rows[1:, :count].T, np.zeros((len(rows) - 1,) * 2)])
    return np.hstack([slopes[:, :count], border]), slopes[:, count:]


def solve_scaled(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Least squares after equilibration, since losses and margins have unrelated units."""
    scale = np.ones(len(matrix))
    for _ in range(8):
        sizes = np.abs(matrix * np.outer(scale, scale)).max(axis=1, initial=0)
        scale /= np.sqrt(np.where(sizes > 0, sizes, 1))
    solution = np.linalg.lstsq(matrix * np.outer(scale, scale), (right.T * scale).T, rcond=1e-11)[0]
    return (solution.T * scale).T
