"""The maximum of a log-likelihood in a few coordinates, and its observed information.

SciPy searches along a basis whose columns are one standard error long. That serves any scale of the
data, and parameters that are nearly collinear. Derivatives are differences, because compiling exact
ones would take a hundred times as long as a small fit.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from renewal.models.fitting._likelihood import IMPOSSIBLE, Likelihood

_MOST_ROUNDS = 20
# Coordinates are logarithms or of order 1, so a standard error this large means a flat likelihood.
_WIDEST = 5.0
# How far one round may go along each column. A longer move may leap over the nearest peak.
_LONGEST_MOVE = 2.0
# A search that has multiplied a parameter by e^16 is running to infinity.
_FARTHEST = 16.0


class Peak(NamedTuple):
    """Where a search ended. `basis` times its transpose inverts the observed information."""

    point: np.ndarray
    height: float
    basis: np.ndarray
    found: bool


def maximize(likelihood: Likelihood, sample: Likelihood | None = None) -> Peak:
    """The highest peak from the chart's starts, which are tried on a `sample` of large data."""
    first, (start, *others) = sample or likelihood, likelihood.chart.starts
    peak = climb(first, start)
    # Rival peaks come from a bounded parameter, which may or may not take a share of the scatter.
    if not peak.found or any(one.bounds for one in likelihood.chart.coordinates):
        peak = best_of([peak, *(climb(first, other) for other in others)])
    if sample is not None:
        near = peak.found and likelihood(peak.point) > IMPOSSIBLE
        peak = climb(likelihood, peak.point, peak.basis / 3) if near else maximize(likelihood)
    return settle(likelihood, peak)


def best_of(peaks: Iterable[Peak]) -> Peak:
    """The highest; of searches that end equally high, one that converged."""
    return max(peaks, key=lambda peak: peak.height + 1e-3 * peak.found)


def settle(likelihood: Likelihood, peak: Peak) -> Peak:
    """Put parameters that are best on a bound exactly there, and refuse a peak that is none."""
    coordinates = likelihood.chart.coordinates
    for at, bound in ((at, end) for at, one in enumerate(coordinates) for end in one.bounds):
        peak, errors = _mirrored(likelihood, peak), np.linalg.norm(peak.basis, axis=1)
        # Between two bounds, weak data may have a further peak at either, as a cusp.
        is_weak = len(coordinates[at].bounds) == 2 and not 0 < errors[at] < 0.05
        if abs(peak.point[at] - bound) < errors[at] or is_weak or not peak.found:
            others = np.arange(errors.size) != at
            basis = np.diag(np.minimum(errors, 0.1))[:, others & (errors > 0)]
            flat = climb(likelihood, np.where(others, peak.point, bound), basis)
            if flat.height > peak.height - likelihood.stride**2 / 2:
                peak = flat
    if not peak.found:
        raise coordinates[int(np.linalg.norm(peak.basis, axis=1).argmax())].undetermined()
    return _mirrored(likelihood, peak)


def _mirrored(likelihood: Likelihood, peak: Peak) -> Peak:
    """The image of a peak that lies within the bounds."""
    point, basis = peak.point.copy(), peak.basis.copy()
    for at, one in enumerate(likelihood.chart.coordinates):
        low, high = (*one.bounds, np.inf)[:2] if one.bounds else (-np.inf, np.inf)
        while point[at] < low or point[at] > high:
            point[at], basis[at] = 2 * np.clip(point[at], low, high) - point[at], -basis[at]
    return peak._replace(point=point, basis=basis)


def climb(likelihood: Likelihood, start: np.ndarray, basis: Any = None) -> Peak:
    """The nearest peak along the columns of `basis`, which each round scales by the curvature."""
    point, height = start, likelihood(start)
    basis = 0.1 * np.eye(start.size) if basis is None else basis
    if not basis.size:
        return Peak(point, height, basis, True)
    moving = basis.any(axis=1, keepdims=True)
    for _ in range(_MOST_ROUNDS if height > IMPOSSIBLE else 0):
        slope, information = _differences(likelihood, point, height, basis)
        if np.abs(information).max() > 1e20:
            basis = basis / 10
            continue
        curvatures, axes = np.linalg.eigh(information)
        sizes = np.maximum(np.abs(curvatures), 1e-4)
        whitened, slope = basis @ axes / np.sqrt(sizes), slope @ axes / np.sqrt(sizes)
        directions, lengths, _ = np.linalg.svd(whitened, full_matrices=False)
        basis, is_flat = directions * np.minimum(lengths, _WIDEST) * moving, lengths[0] > _WIDEST
        before, noise = height, 1e-14 * (1 + abs(height))
        if slope @ slope > likelihood.stride**2:
            point, height = highest(likelihood, point, basis, likelihood.stride**2 / 100)
        elif (polished := likelihood(last := point + whitened @ slope)) > height + noise:
            point, height = last, polished
        # Differences on a basis of the wrong scale give no curvature to trust.
        if height - before < likelihood.stride**2 and (
            is_flat or np.abs(np.log(sizes)).max() < 1.5
        ):
            return Peak(point, height, basis, curvatures[0] > 0 and not is_flat)
        if np.abs(point - start).max() > _FARTHEST:
            return Peak(point, height, np.diag(np.abs(point - start) + 1e-3) * moving, False)
    return Peak(point, height, basis, False)


def highest(
    likelihood: Likelihood, start: np.ndarray, basis: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """The highest point within reach along columns of about one standard error, and its height."""
    if not basis.shape[1]:
        return start, likelihood(start)
    reach = _LONGEST_MOVE / np.linalg.norm(basis, axis=0)
    found = minimize(
        lambda steps: -likelihood(start + basis @ steps),
        np.zeros(reach.size),
        method="SLSQP",
        bounds=list(zip(-reach, reach, strict=True)),
        options={"ftol": tolerance, "eps": likelihood.stride**2, "maxiter": 25},
    )
    return start + basis @ found.x, -found.fun


def _differences(
    likelihood: Likelihood, point: np.ndarray, height: float, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian along a basis, by central differences."""
    moves = likelihood.stride * basis.T
    up, down = (np.array([likelihood(point + side * move) for move in moves]) for side in (1, -1))
    bends = np.diag(up + down - 2 * height)
    for i, j in combinations(range(len(moves)), 2):
        both = sum(likelihood(point + side * (moves[i] + moves[j])) - height for side in (1, -1))
        bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
    return (up - down) / (2 * likelihood.stride), -bends / likelihood.stride**2
