"""How far the likelihood lets the parameters go, along axes that are uncorrelated.

Axis j moves coordinate j, holds the earlier ones and maximises over the later ones. It ends where
the root of twice the fall in log-likelihood reaches a critical value. Those values are the ones
that are exact for a normal sample of the same size: from χ² for a scatter, and from Student's t for
a mean. They remove most of the bias of a fitted scatter, which makes small samples look too sure.
"""

from typing import Any

import numpy as np
from scipy.optimize import approx_fprime, minimize
from scipy.special import chdtri, ndtri, stdtrit

from renewal.models.fitting._estimate import Estimate, flat
from renewal.models.fitting._likelihood import Coordinate, Likelihood
from renewal.models.fitting._search import Peak, highest

# A profile that has not fallen far enough after this distance, a factor of 400, hardly ever does.
_FARTHEST = 6.0
# A parameter that has moved by this factor there has no limit either.
_RUNS_AWAY = 10.0
# A root this near to its aim, as a share of it, is stretched the rest of the way in proportion.
_CLOSE = 0.04
# A root that stays below this from one bound to the other tells nothing of the parameter.
_FLAT = 0.05
# With standard errors below this, a profile bends too little to leave its straight line.
_LARGE_SAMPLE = 0.25


def estimate_at(likelihood: Likelihood, peak: Peak, confidence: float | None) -> Estimate:
    """The parameters at a peak with their covariance, and given a `confidence`, their axes."""
    point, chart = peak.point, likelihood.chart
    slopes = approx_fprime(point, lambda at: flat(chart.values(at)), 1e-8)
    spread = slopes.reshape(-1, point.size) @ peak.basis
    estimate = Estimate(chart.values(point), spread @ spread.T, peak.height, point.size)
    if confidence is None:
        return estimate

    free: Any = peak.basis.any(axis=1)
    columns = np.zeros((point.size, point.size))
    # The Cholesky factor of the covariance, without squaring its condition number.
    factor = np.linalg.qr(peak.basis[free].T)[1].T
    columns[np.ix_(free, free)] = factor * np.sign(np.diag(factor))
    widening, best = np.zeros((point.size, 2, point.size)), estimate.point
    ends, notes, unlimited = [], [], np.zeros((2, best.size), bool)
    for at, one in enumerate(chart.coordinates):
        later = columns[:, free & ((np.arange(point.size) > at) | ~free[at])]
        column = columns[:, at] if free[at] else 0.1 * np.eye(point.size)[at]
        if one.hidden and one.size < np.inf:
            # Where noise hides the scatter, the standard error says how many readings it is worth.
            worth = 2 / np.sum(columns[at] ** 2) + one.means
            one = one._replace(size=min(one.size, max(worth, 5)))
        own, roots = estimate.named(np.arange(best.size))[one.key.split(".")[0]].flat[one.entry], []
        for side, root in enumerate(_critical(one, confidence)):
            bound = one.bounds[side : side + 1]
            most = (abs(bound[0] - point[at]) if bound else _FARTHEST) / column[at]
            end, reached = _end(likelihood, peak, (2 * side - 1) * column, later, root, most)
            if bound and reached < root:
                end[at] = bound[0]
            ends.append(far := flat(chart.values(end)))
            if not bound and reached < root:
                rises = int(far[own] > best[own])
                limit = ("lower", "upper")[rises]
                notes.append(f"The data give no {limit} limit to {one.key}. {one.advice}")
                runs = np.array([_RUNS_AWAY * far < best, far > _RUNS_AWAY * best])
                unlimited |= runs & (estimate.scales == "log")
                unlimited[rises, own] = True
            widening[at, side, at + 1 :] = one.power * (end[at] - point[at])
            roots.append(reached)
        if max(roots) < _FLAT and len(one.bounds) == 2:
            raise one.undetermined()
        if len(one.bounds) == 2 and min(roots) < root and np.ptp(ends[-2:], axis=0)[own] > 0.5:
            notes.append(
                f"The data say little of {one.key}, and the other intervals may then be too "
                "narrow. If it is known, give it with --fix."
            )
    return estimate._replace(
        ends=np.reshape(ends, (point.size, 2, -1)),
        unlimited=unlimited,
        widening=widening,
        notes=tuple(notes),
    )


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
    likelihood: Likelihood,
    peak: Peak,
    column: np.ndarray,
    later: np.ndarray,
    root: float,
    most: float,
) -> tuple[np.ndarray, float]:
    """The point of a profile at `root`, or at the distance `most`; and the root that it has."""
    basis = np.c_[column, later]

    def root_at(steps: np.ndarray) -> float:
        return np.sqrt(2 * max(peak.height - likelihood(peak.point + basis @ steps), 1e-12))

    if most == 0:
        return peak.point.copy(), 0.0
    steps = np.r_[min(root, 0.8 * most), np.zeros(later.shape[1])]
    # Large samples have a quadratic likelihood, which one value confirms.
    is_straight = steps[0] == root and (not later.size or np.abs(basis).max() < _LARGE_SAMPLE)
    if not is_straight or abs((reached := root_at(steps)) / root - 1) > _CLOSE:
        # The farthest step along the column that stays within the root, on a logarithmic scale
        # because the likelihood may fall off a cliff.
        steps = minimize(
            lambda steps: (-root * steps[0], -root * np.eye(steps.size)[0]),
            steps,
            jac=True,
            method="SLSQP",
            bounds=[(0.01 * steps[0], most), *[(None, None)] * later.shape[1]],
            constraints={"type": "ineq", "fun": lambda steps: np.log(root / root_at(steps))},
            options={"ftol": _CLOSE, "eps": likelihood.stride**2, "maxiter": 25},
        ).x
        reached = root_at(steps)
    if steps[0] > 0.999 * most:
        point, height = highest(likelihood, peak.point + basis @ steps, later, 0.01)
        return point, min(root, np.sqrt(2 * max(peak.height - height, 0.0)))
    stretch = root / reached if abs(reached / root - 1) < 2 * _CLOSE else 1.0
    return peak.point + basis @ steps * min(stretch, most / steps[0]), root
