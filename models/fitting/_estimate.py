"""Fitted parameters with their uncertainty, whatever they are parameters of."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from renewal.laws import Law
from renewal.models.fitting._likelihood import Values

# Results are nearly linear in the logarithm of a positive parameter, except in these.
_SCALES = {"exponent": "linear", "rate_variation": "square", "noise": "square"}
# Of differences, in standard errors.
_STEP = 1e-5
_POSITIVE, _SIGNED = (0.0, np.inf), (-np.inf, np.inf)
_RANGES = dict.fromkeys(["mu", "drift", "effect"], _SIGNED)
_RANGES |= dict.fromkeys(["transition", "efficiency"], (0.0, 1.0))


class Estimate(NamedTuple):
    """The maximum of a likelihood.

    Attributes
    ----------
    values
        By the keys that they fill. `covariance` and `ends` list their numbers in this order.
    free
        How many numbers were fitted.
    ends
        For each of some uncorrelated axes, the parameters at its two confidence limits. None
        where the delta method serves.
    widening
        By axis, end and other axis: the logarithm of how much longer that other one is at this end.
    unlimited
        In two rows, whether the data leave each number without a lower and an upper limit.
    notes
        Limits that the search met.
    ranges
        The least and the greatest value of each key of a law.
    """

    values: dict[str, Any]
    covariance: np.ndarray
    log_likelihood: float
    free: int
    ends: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    unlimited: Any = False
    widening: Any = 0.0
    ranges: Mapping[str, tuple[float, float]] = {}

    @property
    def point(self) -> np.ndarray:
        """All numbers in a row."""
        return flat(self.values)

    @property
    def scales(self) -> np.ndarray:
        """For each number: "log", "linear" or "square"."""
        sizes = [np.size(value) for value in self.values.values()]
        return np.repeat([self.scale(name) for name in self.values], sizes)

    def with_ranges(self, built: Any) -> "Estimate":
        """With the ranges that a law gives its keys, if that is what was built from it."""
        keys = built.keys() if isinstance(built, Law) else ()
        return self._replace(ranges={key: built.range(key)[:2] for key in keys})

    def range(self, name: str) -> tuple[float, float]:
        """The least and the greatest value of a parameter."""
        return self.ranges.get(name) or _RANGES.get(name, _POSITIVE)

    def scale(self, name: str) -> str:
        """Where results are nearest to linear in a parameter."""
        usual = "log" if self.range(name) == _POSITIVE else "linear"
        return usual if name in self.ranges else _SCALES.get(name, usual)

    def mapped(self, function: Callable[[Values], Values], ends: Any = None) -> "Estimate":
        """The estimate of functions of these parameters, with its own or other `ends`."""

        def moved(point: np.ndarray) -> np.ndarray:
            return flat(function(self.named(point)))

        ends, point = self.ends if ends is None else ends, self.point
        moves = _STEP * square_root(self.covariance).T
        with np.errstate(invalid="ignore"):
            spread = np.array([moved(point + one) - moved(point - one) for one in moves]) / (
                2 * _STEP
            )
        ends = None if ends is None else np.apply_along_axis(moved, -1, ends)
        return self._replace(values=function(self.values), covariance=spread.T @ spread, ends=ends)

    def named(self, numbers: Any) -> dict[str, Any]:
        """A row of numbers, or a last axis of them, by key."""
        parts, start = {}, 0
        for name, value in self.values.items():
            part = numbers[..., start : (start := start + np.size(value))]
            parts[name] = part.reshape(numbers.shape[:-1] + np.shape(value))
        return parts

    def widened(self, first: int, count: int) -> np.ndarray:
        """`widening` among `count` axes, of which its own are those from `first` on."""
        whole = np.zeros((count, 2, count))
        if np.ndim(self.widening):
            own = slice(first, first + len(self.widening))
            whole[own, :, own] = self.widening
        return whole

    def axes(self, own: float, confidence: float) -> np.ndarray:
        """The ends at `confidence`: those found at `own` stretched, or else the delta method's."""
        point, scales = self.point, self.scales
        with np.errstate(all="ignore"):
            if self.ends is None:
                moves = square_root(self.covariance).T[:, None] * [[-1.0], [1.0]]
                moves = moves * -ndtri((1 - confidence) / 2)
                return np.where(scales == "log", point * np.exp(moves / point), point + moves)
            if confidence == own:
                return self.ends
            stretch = ndtri((1 - confidence) / 2) / ndtri((1 - own) / 2)
            squares = np.maximum(point**2 + stretch * (self.ends**2 - point**2), 0.0)
            ends = np.select(
                [scales == "log", scales == "square"],
                [point * (self.ends / point) ** stretch, np.sqrt(squares)],
                point + stretch * (self.ends - point),
            )
        named = self.named(ends).items()
        return np.dstack(
            [one.clip(*self.range(key)).reshape(len(ends), 2, -1) for key, one in named]
        )

    def tangents(self, ends: np.ndarray) -> np.ndarray:
        """The moves to multiply slopes by, for a result that is linear on each number's scale."""
        point, scales = self.point, self.scales
        with np.errstate(all="ignore"):
            return np.select(
                [scales == "log", (scales == "square") & (point > 0), scales == "square"],
                [point * np.log(ends / point), (ends**2 - point**2) / (2 * point), 0.0],
                ends - point,
            )


def flat(values: Mapping[str, Any]) -> np.ndarray:
    """The numbers of some parameters in a row."""
    return np.concatenate([np.ravel(value) for value in values.values()])


def square_root(covariance: np.ndarray) -> np.ndarray:
    """Uncorrelated moves of one standard error, in columns. The covariance may be singular."""
    errors = np.sqrt(np.diag(covariance))
    safe = np.where(errors > 0, errors, 1.0)
    variances, directions = np.linalg.eigh(covariance / safe / safe[:, None])
    kept = variances > 1e-13
    return errors[:, None] * directions[:, kept] * np.sqrt(variances[kept])
