"""From a starting point to the local minimum below it, by SciPy's SLSQP (Kraft, 1988)."""

import warnings
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from renewal._optimize._surface import Point, Surface, rank

# SLSQP stops at this share of what its first move was expected to gain. That is enough to compare
# losses, and Newton's method supplies the last digits more cheaply.
_ROUGH, PRECISE = 1e-5, 1e-8


def descend(surface: Surface, point: Point, step: float = 0.03, precision: float = _ROUGH) -> Point:
    """Meet the requirements, then lower the loss. `step` is the length of the first move."""
    for _ in range(8):
        before, point = point, _slsqp(surface, point, step, precision)
        # What fell far further than its slope promised, or by orders of magnitude, is not yet
        # resolved on its new scale.
        (height, slope), left = before.height, point.height[0]
        is_resolved = not height - left > 100 * min(step * np.linalg.norm(slope), abs(left))
        if is_resolved and bool(before.violation) == bool(point.violation):
            break
    return point


def walk(surface: Surface, start: Point, visited: dict[bytes, Point], step: float = 0.03) -> Point:
    """A descent that also steps through whole numbers, with a descent at each step.

    `visited` keeps the best point that is known for each combination of them.
    """
    point, whole = descend(surface, start, step), surface.space.whole
    key = point.z[whole].tobytes()
    visited[key] = min(point, visited.get(key, point), key=rank)

    def neighbour(move: np.ndarray) -> Point:
        z = np.where(whole, surface.space.inside(point.z + move), point.z)
        if (key := z[whole].tobytes()) not in visited:
            visited[key] = descend(surface, surface.at(z))
        return visited[key]

    before, moves = None, [*np.eye(len(whole))[whole], *[1.0 * whole] * int(whole.sum() > 1)]
    while point is not before:
        before = point
        for move in (sign * move for move in moves for sign in (1, -1)):
            while (trial := neighbour(move)).beats(point):
                point, move = trial, 2 * move
    return point


def _free(point: Point) -> np.ndarray:
    """Marks the continuous axes that are not pinned to an exact end."""
    return ~point.space.whole & (point.z != point.space.ends).all(axis=0)


@np.errstate(all="ignore")
def _slsqp(surface: Surface, start: Point, step: float, precision: float) -> Point:
    """The best point that SLSQP visits, in units that make its first move one `step` long.

    From a start that misses the requirements, it lowers their violation until they are met.
    """
    free, is_feasible, (level, slope) = _free(start), not start.violation, start.height
    scale = step * float(np.linalg.norm(slope[free]))
    if start.failed or not 1e-14 * abs(level) < scale < np.inf:
        return start
    visited = {np.zeros(free.sum()).tobytes(): start}

    def visit(y: np.ndarray) -> Point:
        if not np.isfinite(y).all():
            raise StopIteration
        if y.tobytes() not in visited:
            visited[y.tobytes()] = surface.shifted(start, free, step * y)
        if not (is_feasible or visited[y.tobytes()].violation):
            raise StopIteration
        return visited[y.tobytes()]

    def objective(y: np.ndarray) -> tuple[float, np.ndarray]:
        point = visit(y)
        value, slope = (point.loss, point.slope) if is_feasible else point.height
        if point.failed or not np.isfinite(slope[free]).all():
            # A failed point acts as a wall, from which the line search backs off.
            return 1.0 + float(y @ y), 2 * y
        return (value - level) / scale, slope[free] * step / scale

    def margins(y: np.ndarray) -> np.ndarray:
        point = start if visit(y).failed else visit(y)
        # SLSQP holds them to its own precision, so a rough one needs a weight.
        return precision / PRECISE * np.c_[point.margins, step * point.margin_slopes[:, free]]

    needs = {"type": "ineq", "fun": lambda y: margins(y)[:, 0], "jac": lambda y: margins(y)[:, 1:]}
    with warnings.catch_warnings(), suppress(StopIteration):
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        minimize(
            objective,
            np.zeros(free.sum()),
            jac=True,
            method="SLSQP",
            bounds=(surface.space.inside(surface.space.ends) - start.z).T[free] / step,
            constraints=[needs] if is_feasible and len(start.margins) else [],
            options={"ftol": max(precision, 1e-15 * abs(level) / scale), "maxiter": 80},
        )
    return min(visited.values(), key=rank)


def simplex(surface: Surface, start: Point) -> Point:
    """Close in without slopes: on a kink, a jump, or the edge of a region where the model fails."""
    free, visited = _free(start), [start]

    def loss(shift: np.ndarray) -> float:
        visited.append(surface.shifted(start, free, shift))
        return np.finfo(float).max if visited[-1].violation else visited[-1].loss

    corners = 2e-3 * np.eye(free.sum() + 1, free.sum(), -1)
    options = {"initial_simplex": corners, "xatol": 2e-8, "fatol": np.inf}
    minimize(loss, corners[0], method="Nelder-Mead", options=options)
    return min(visited, key=rank)
