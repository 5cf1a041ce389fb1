"""How far the likelihood lets the parameters go, along axes that are uncorrelated.

Axis j moves coordinate j, holds the earlier ones and maximises over the later ones. It ends where
the root of twice the fall in log-likelihood reaches a critical value. Those values are the ones
that are exact for a normal sample of the same size: from χ² for a scatter, and from Student's t for
a mean. They remove most of the bias of a fitted scatter, which makes small samples look too sure.
"""

from typing import Any

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from renewal.models.fitting._estimate import Estimate, flat
from renewal.models.fitting._search import Coordinate, Peak, Surface, climb, height_at, undetermined

# A profile that has not fallen far enough after this distance, a factor of 400, hardly ever does.
_FARTHEST = 6.0
_MOST_STEPS = 25
# A root this near to its aim, as a share of it, is stretched the rest of the way in proportion.
_CLOSE = 0.04


def estimate_at(surface: Surface, peak: Peak, confidence: float | None) -> Estimate:
    """The parameters at a peak with their covariance, and given a `confidence`, their axes."""
    point = peak.point
    shifts = 1e-6 * np.eye(point.size)
    jacobian = np.transpose(
        [
            flat(surface.values(point + shift)) - flat(surface.values(point - shift))
            for shift in shifts
        ]
    )
    spread = jacobian @ peak.basis / 2e-6
    estimate = Estimate(surface.values(point), spread @ spread.T, peak.height, point.size)
    if confidence is None:
        return estimate

    free: Any = peak.basis.any(axis=1)
    columns = np.zeros((point.size, point.size))
    # The Cholesky factor of the covariance, without squaring its condition number.
    factor = np.linalg.qr(peak.basis[free].T)[1].T
    columns[np.ix_(free, free)] = factor * np.sign(np.diag(factor))
    search = surface._replace(tolerance=max(surface.tolerance, 0.02))
    ends, notes = [], []
    for at, coordinate in enumerate(surface.coordinates):
        later = columns[:, free & ((np.arange(point.size) > at) | ~free[at])]
        column = columns[:, at] if free[at] else 0.1 * np.eye(point.size)[at]
        if coordinate.scatter < 0:
            # Where noise hides the scatter, the standard error says how many readings it is worth.
            worth = 2 / np.sum(columns[at] ** 2) + coordinate.means
            coordinate = coordinate._replace(size=min(coordinate.size, max(worth, 5)))
        for sign, root in zip((-1, 1), _critical(coordinate, confidence), strict=True):
            to_zero = coordinate.even and sign < 0
            most = (point[at] if to_zero else _FARTHEST) / column[at]
            end, reached = _end(search, peak, sign * column, later, root, most)
            if to_zero and reached < root:
                end[at] = 0.0
            elif reached < min(root, 0.5):
                raise undetermined(coordinate)
            elif reached < root:
                side = "upper" if sign > 0 else "lower"
                notes.append(
                    f"The data set no {side} limit to {coordinate.name}. The search for one "
                    f"stopped at its own limit, so the intervals are too short on that side. "
                    f"{coordinate.advice}"
                )
            ends.append(flat(surface.values(end)))
    return estimate._replace(ends=np.reshape(ends, (point.size, 2, -1)), notes=tuple(notes))


def _critical(coordinate: Coordinate, confidence: float) -> tuple[float, float]:
    """The roots at which an axis ends, below the peak and above it."""
    tail, count = (1 - confidence) / 2, coordinate.size
    if np.isinf(count):
        return -ndtri(tail), -ndtri(tail)
    count = max(count, coordinate.means + 1)
    freedom = count - coordinate.means
    if not coordinate.scatter:
        root = -stdtrit(freedom, tail) * np.sqrt(count / freedom)
        return root, root
    # At a very low confidence, the unbiased interval would not hold the estimate.
    least = 0.01 * np.sqrt(count)
    squares = (
        max(chdtri(freedom, tail), count + least),
        min(chdtri(freedom, 1 - tail), count - least),
    )
    less, more = (np.sqrt(one - count - count * np.log(one / count)) for one in squares)
    return (less, more) if coordinate.scatter > 0 else (more, less)


def _end(
    surface: Surface, peak: Peak, column: np.ndarray, later: np.ndarray, root: float, most: float
) -> tuple[np.ndarray, float]:
    """The point of a profile at `root`, or at the distance `most`; and the root that it has."""

    def root_of(height: float) -> float:
        return np.sqrt(2 * max(peak.height - height, 1e-12))

    if most == 0:
        return peak.point.copy(), 0.0
    distance = min(root, most)
    # Large samples have a quadratic likelihood, which one value confirms.
    straight = root_of(height_at(surface, peak.point + distance * column))
    if distance == root and abs(straight / root - 1) < _CLOSE:
        return peak.point + min(root * root / straight, most) * column, root
    inside, outside = (0.0, 0.0, peak.point), None
    start = peak.point + distance * column
    for _ in range(_MOST_STEPS):
        top = climb(surface, start, later, quick=True)
        reached = root_of(top.height)
        if abs(reached / root - 1) < _CLOSE and distance * root / reached < most:
            return peak.point + (top.point - peak.point) * root / reached, root
        if reached > root:
            outside = (distance, reached, top.point)
        elif distance >= most:
            return top.point.copy(), reached
        else:
            inside = (distance, reached, top.point)
        near, near_root, near_point = inside
        if outside is None:
            distance = min(near * min(1.05 * root / near_root, 2.5), most)
            start = peak.point + (near_point - peak.point) * distance / near
        else:
            share = np.clip((root - near_root) / (outside[1] - near_root), 0.2, 0.95)
            distance = near + share * (outside[0] - near)
            start = near_point + share * (outside[2] - near_point)
    # With a bracket, the likelihood falls off a cliff there.
    return inside[2].copy(), inside[1] if outside is None else root
