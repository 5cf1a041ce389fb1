"""The maximum of a log-likelihood in a few coordinates, by Newton's method on differences.

Differences are taken along a basis whose columns are one standard error long. That serves any
scale of the data, and parameters that are nearly collinear.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from renewal import InputError

_MOST_STEPS = 80
_MOST_STALLS = 5
# Coordinates are logarithms or of order 1, so a standard error this large means a flat likelihood.
_WIDEST = 5.0
_LONGEST_MOVE = 1.5
# A search that has multiplied a parameter by e^16 is running to infinity.
_FARTHEST = 16.0

Height = Callable[[np.ndarray], float]


class Coordinate(NamedTuple):
    """One direction of the search.

    Attributes
    ----------
    name, advice
        The parameter that a message names if the data do not determine it, and what to do then.
    scatter
        1 if the scatter of the data grows along it, -1 if it falls, and 0 for a mean.
    size, means
        How many observations tell of that scatter, and how many means are fitted to them.
    even
        Whether it is a deviation, which counts only through its square and may be best at 0.
    """

    name: str
    advice: str
    scatter: int = 0
    size: float = np.inf
    means: int = 1
    even: bool = False


class Surface(NamedTuple):
    """A log-likelihood, and the parameters that a point stands for.

    `stride` is the step of differences in standard errors, and `tolerance` the gain in height at
    which a search ends. Both are larger for a likelihood that is itself approximated.
    """

    height: Height
    coordinates: Sequence[Coordinate]
    values: Callable[[np.ndarray], dict[str, Any]]
    stride: float = 0.01
    tolerance: float = 1e-8


class Peak(NamedTuple):
    """Where a search ended. `basis` times its transpose inverts the observed information."""

    point: np.ndarray
    height: float
    basis: np.ndarray
    found: bool


def maximize(surface: Surface, starts: Sequence[np.ndarray], sample: Surface | None = None) -> Peak:
    """The highest peak from several starts, which are tried on a `sample` of large data."""
    first = sample or surface
    basis = 0.1 * np.eye(len(surface.coordinates))
    peak = max((climb(first, start, basis) for start in starts), key=rank_of)
    if sample is not None:
        near = peak.found and height_at(surface, peak.point) > -np.inf
        peak = climb(surface, *((peak.point, peak.basis / 3) if near else (starts[0], basis)))
    return settle(surface, peak)


def settle(surface: Surface, peak: Peak) -> Peak:
    """Put deviations that are best at 0 exactly there, and refuse a peak that is none."""
    for at, coordinate in enumerate(surface.coordinates):
        errors = np.linalg.norm(peak.basis, axis=1)
        if coordinate.even and (abs(peak.point[at]) < errors[at] or not peak.found):
            free = (errors > 0) & (np.arange(errors.size) != at)
            start = np.where(free, peak.point, 0.0)
            flat = climb(surface, start, np.diag(np.minimum(errors, 0.1))[:, free])
            if flat.height > peak.height - max(1e-4, 5 * surface.tolerance):
                peak = flat
    if not peak.found:
        raise undetermined(surface.coordinates[int(np.linalg.norm(peak.basis, axis=1).argmax())])
    signs = np.where([one.even for one in surface.coordinates] & (peak.point < 0), -1.0, 1.0)
    return peak._replace(point=signs * peak.point, basis=signs[:, None] * peak.basis)


def undetermined(coordinate: Coordinate) -> InputError:
    """The error for a parameter along which the likelihood has no clear peak."""
    return InputError(
        f"the data do not determine {coordinate.name}: the likelihood has no clear maximum in it. "
        f"{coordinate.advice}"
    )


def height_at(surface: Surface, point: np.ndarray) -> float:
    """The log-likelihood, and −∞ where parameters overflow or the data are impossible."""
    with np.errstate(all="ignore"):
        height = float(surface.height(point))
    return height if np.isfinite(height) else -np.inf


def climb(surface: Surface, start: np.ndarray, basis: np.ndarray, *, quick: bool = False) -> Peak:
    """The nearest peak, moving only along the columns of `basis`.

    A `quick` search wants only the point, and trusts those columns to be nearly uncorrelated.
    """
    point, height = start, height_at(surface, start)
    if not basis.shape[1] or height == -np.inf:
        return Peak(point, height, basis, height > -np.inf)
    stalls = 0
    for turn in range(_MOST_STEPS):
        slope, information = _differences(
            surface, point, height, basis, mixed=not quick or turn > 2
        )
        if not np.isfinite(information).all():
            basis = basis / 10
            continue
        curvatures, axes = np.linalg.eigh(information)
        sizes = np.maximum(np.abs(curvatures), 1e-4)
        step = axes @ (slope @ axes / sizes)
        move = basis @ step
        directions, lengths, _ = np.linalg.svd(basis @ axes / np.sqrt(sizes), full_matrices=False)
        moving = np.count_nonzero(basis, axis=1, keepdims=True) > 0
        basis = directions * np.minimum(lengths, _WIDEST) * moving
        move /= max(1.0, np.abs(move).max() / _LONGEST_MOVE)
        ended = slope @ step < surface.tolerance
        for _ in range(1 if ended else 7):
            if (trial := height_at(surface, point + move)) > height:
                point, height = point + move, trial
                break
            move /= 3
        else:
            # What is left to gain is below the error of the differences.
            stalls += 1
            ended = slope @ step < 1e-2 * stalls**2
            if stalls > _MOST_STALLS:
                break
        is_flat = lengths[0] > _WIDEST
        # Differences on a basis of the wrong scale give no curvature to trust.
        if ended and (quick or is_flat or np.abs(np.log(sizes)).max() < 1.5):
            return Peak(point, height, basis, curvatures[0] > 0 and not is_flat)
        if np.abs(point - start).max() > _FARTHEST:
            return Peak(point, height, np.diag(np.abs(point - start) + 1e-3) * moving, False)
    return Peak(point, height, basis, False)


def rank_of(peak: Peak) -> float:
    """Of searches that end equally high, one that converged."""
    return peak.height + 1e-3 * peak.found


def _differences(
    surface: Surface, point: np.ndarray, height: float, basis: np.ndarray, mixed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian along a basis, by central differences."""
    moves = surface.stride * basis.T

    def sides(move: np.ndarray) -> tuple[float, float]:
        return height_at(surface, point + move) - height, height_at(surface, point - move) - height

    up, down = np.array([sides(move) for move in moves]).T
    with np.errstate(invalid="ignore"):
        bends = np.diag(up + down)
        for i, j in combinations(range(len(moves) * mixed), 2):
            both = sum(sides(moves[i] + moves[j]))
            bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
        return (up - down) / (2 * surface.stride), -bends / surface.stride**2
