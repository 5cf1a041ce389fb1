"""The maximum of a log-likelihood in a few coordinates, and its observed information.

SciPy searches along a basis whose columns are one standard error long. That serves any scale of the
data, and parameters that are nearly collinear. Derivatives are differences, because compiling exact
ones would take a hundred times as long as a small fit.
"""

import dataclasses
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from renewal import InputError

_MOST_ROUNDS = 20
# Coordinates are logarithms or of order 1, so a standard error this large means a flat likelihood.
_WIDEST = 5.0
# How far one round may go along each column. A longer move may leap over the nearest peak.
_LONGEST_MOVE = 2.0
# A search that has multiplied a parameter by e^16 is running to infinity.
_FARTHEST = 16.0
# Stands for the log-likelihood of impossible data, in a number that a line search can halve.
_IMPOSSIBLE = -1e30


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
    power
        The standard errors of the later coordinates go as this power of its exponential.
    hidden
        Whether noise or rounding may hide this scatter, so that `size` overstates what is known.
    """

    name: str
    advice: str
    scatter: int = 0
    size: float = np.inf
    means: int = 1
    even: bool = False
    hidden: bool = False
    power: float = 0.0


@dataclasses.dataclass
class Surface:
    """A log-likelihood, and the parameters that a point stands for.

    `stride` is the step of differences in standard errors. It is larger for a likelihood that is
    itself approximated, and its square is the gain in height at which a search ends.
    """

    height: Callable[[np.ndarray], float]
    coordinates: Sequence[Coordinate]
    values: Callable[[np.ndarray], dict[str, Any]]
    stride: float = 0.01
    # SciPy asks for the same point again and again.
    _known: dict[bytes, float] = dataclasses.field(default_factory=dict)

    def at(self, point: np.ndarray) -> float:
        """The log-likelihood, also where parameters overflow or the data are impossible."""
        if (key := point.tobytes()) not in self._known:
            with np.errstate(all="ignore"):
                height = float(self.height(point))
            self._known[key] = height if _IMPOSSIBLE < height < np.inf else _IMPOSSIBLE
        return self._known[key]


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
    peak = climb(first, starts[0], basis)
    # Rival peaks come from a deviation, which may or may not take a share of the scatter.
    if not peak.found or any(one.even for one in surface.coordinates):
        peak = max([peak, *(climb(first, start, basis) for start in starts[1:])], key=rank_of)
    if sample is not None:
        near = peak.found and surface.at(peak.point) > _IMPOSSIBLE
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
            if flat.height > peak.height - surface.stride**2 / 2:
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


def climb(surface: Surface, start: np.ndarray, basis: np.ndarray) -> Peak:
    """The nearest peak along the columns of `basis`, which each round scales by the curvature."""
    point, height = start, surface.at(start)
    moving = basis.any(axis=1, keepdims=True)
    for _ in range(_MOST_ROUNDS if height > _IMPOSSIBLE else 0):
        slope, information = _differences(surface, point, height, basis)
        if np.abs(information).max() > 1e20:
            basis = basis / 10
            continue
        curvatures, axes = np.linalg.eigh(information)
        sizes = np.maximum(np.abs(curvatures), 1e-4)
        whitened, slope = basis @ axes / np.sqrt(sizes), slope @ axes / np.sqrt(sizes)
        directions, lengths, _ = np.linalg.svd(whitened, full_matrices=False)
        basis, is_flat = directions * np.minimum(lengths, _WIDEST) * moving, lengths[0] > _WIDEST
        before = height
        if slope @ slope > surface.stride**2:
            point, height = highest(surface, point, basis, surface.stride**2 / 100)
        elif (polished := surface.at(last := point + whitened @ slope)) > height:
            point, height = last, polished
        # Differences on a basis of the wrong scale give no curvature to trust.
        if height - before < surface.stride**2 and (is_flat or np.abs(np.log(sizes)).max() < 1.5):
            return Peak(point, height, basis, curvatures[0] > 0 and not is_flat)
        if np.abs(point - start).max() > _FARTHEST:
            return Peak(point, height, np.diag(np.abs(point - start) + 1e-3) * moving, False)
    return Peak(point, height, basis, False)


def highest(
    surface: Surface, start: np.ndarray, basis: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """The highest point within reach along columns of about one standard error, and its height."""
    if not basis.shape[1]:
        return start, surface.at(start)
    reach = _LONGEST_MOVE / np.linalg.norm(basis, axis=0)
    found = minimize(
        lambda steps: -surface.at(start + basis @ steps),
        np.zeros(reach.size),
        method="SLSQP",
        bounds=list(zip(-reach, reach, strict=True)),
        options={"ftol": tolerance, "eps": surface.stride**2, "maxiter": 25},
    )
    return start + basis @ found.x, -found.fun


def rank_of(peak: Peak) -> float:
    """Of searches that end equally high, one that converged."""
    return peak.height + 1e-3 * peak.found


def _differences(
    surface: Surface, point: np.ndarray, height: float, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian along a basis, by central differences."""
    moves = surface.stride * basis.T
    up, down = (np.array([surface.at(point + side * move) for move in moves]) for side in (1, -1))
    bends = np.diag(up + down - 2 * height)
    for i, j in combinations(range(len(moves)), 2):
        both = sum(surface.at(point + side * (moves[i] + moves[j])) - height for side in (1, -1))
        bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
    return (up - down) / (2 * surface.stride), -bends / surface.stride**2
