"""What is kept of batches of samples, and the estimates that follow, with standard errors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from renewal import Result
from renewal.validation.simulators import Derived, Omitted

# With fewer nonzero divisors, or fewer samples beyond a quantile, an estimate is too skewed for its
# standard error to describe it.
_FEWEST = 25
# The standard error allows for this many unseen samples. So 4.5 errors reach to 9 of them, and all
# of those are missed once in 8,000 runs.
_UNSEEN = 2.0
# A quantile's error is read this many standard deviations of its rank away. Fewer would often
# miss the next value of a count; more would follow the curve of the tail.
_RANK_DEVIATIONS = 3.0


class Means(NamedTuple):
    """The means of some columns, along the first axis, and their scatter."""

    size: int
    means: np.ndarray
    scatter: np.ndarray
    events: int
    function: Callable[..., Any] | None
    unseen: np.ndarray

    def merged(self, other: "Means") -> "Means":
        size, gap = self.size + other.size, other.means - self.means
        between = gap[:, None] * gap[None, :] * (self.size * other.size / size)
        means, scatter = self.means + gap * (other.size / size), self.scatter + other.scatter
        events, unseen = self.events + other.events, np.maximum(self.unseen, other.unseen)
        return Means(size, means, scatter + between, events, self.function, unseen)

    def estimate(self) -> Result | Omitted:
        if self.function and self.events < min(_FEWEST, self.size):
            return Omitted(
                f"it rests on an event seen in {self.events} of {self.size} samples, and needs "
                f"{_FEWEST}. Ask for more paths"
            )
        covariance = self.scatter / (self.size * (self.size - 1.0))
        covariance += self.unseen[:, None] * self.unseen[None, :] * (_UNSEEN / self.size) ** 2
        slopes = np.array([self.slope(column) for column in range(len(self.means))])
        variance = np.einsum("i...,ij...,j...->...", slopes, covariance, slopes)
        value = self.function(*self.means) if self.function else self.means[0][()]
        return Result(value, np.sqrt(np.maximum(variance, 0.0))[()])

    def slope(self, column: int) -> np.ndarray:
        """Of the estimate in one mean, by a complex step."""
        step = 1e-20 * np.where(self.means[column] == 0, 1.0, np.abs(self.means[column]))
        moved = self.means.astype(complex)
        moved[column] += 1j * step
        return np.imag(self.function(*moved) if self.function else moved[0]) / step


class Moments(NamedTuple):
    """The sums of the powers 0 to 4 of the samples' distances from a centre, for a deviation."""

    size: int
    centre: np.ndarray
    sums: np.ndarray

    def merged(self, other: "Moments") -> "Moments":
        return Moments(self.size + other.size, self.centre, self.sums + other._about(self.centre))

    def estimate(self) -> Result:
        size, _, second, _, fourth = self._about(self.centre + self.sums[1] / self.size)
        variance = np.maximum(second, 0.0) / (size - 1)
        scatter = (fourth / size - variance**2 * (size - 3) / (size - 1)) / size
        error = np.sqrt(np.maximum(scatter, 0.0) / (4 * np.where(variance > 0, variance, 1.0)))
        return Result(np.sqrt(variance)[()], error[()])

    def _about(self, centre: np.ndarray) -> np.ndarray:
        gap, sums = self.centre - centre, self.sums
        terms = (
            [math.comb(n, k) * sums[k] * gap ** (n - k) for k in range(n + 1)] for n in range(5)
        )
        return np.array(list(map(sum, terms)))


class Ranks(NamedTuple):
    """Every sample, batch by batch, for the least that some per cent of them do not exceed."""

    percent: int
    batches: tuple[np.ndarray, ...]

    def merged(self, other: "Ranks") -> "Ranks":
        return Ranks(self.percent, self.batches + other.batches)

    def estimate(self) -> Result | Omitted:
        """The count below the true quantile is binomial, so neighbouring ranks give the error."""
        samples, share = np.concatenate(self.batches), self.percent / 100
        size, rarer = len(samples), min(self.percent, 100 - self.percent)
        if size * rarer < 100 * _FEWEST:
            return Omitted(
                f"{size * rarer // 100} of {size} samples lie beyond it, and it needs {_FEWEST}. "
                "Ask for more paths"
            )
        rank, deviation = (size * self.percent - 1) // 100, math.sqrt(size * share * (1 - share))
        reach = math.ceil(_RANK_DEVIATIONS * deviation)
        samples.partition(ranks := [rank - reach, rank, rank + reach], axis=0)
        low, value, high = samples[ranks]
        return Result(value, np.maximum(high - value, value - low) * deviation / reach)


def summarise(samples: np.ndarray | Derived | Omitted, statistic: str | int = "mean") -> Any:
    """What is kept of one batch for its "mean", its "deviation", or the quantile at a per cent."""
    if isinstance(samples, Omitted):
        return samples
    if isinstance(samples, Derived) and statistic != "mean":
        return Omitted("it is estimated from several means, so no path has a value of its own")
    function, arrays, rare = samples if isinstance(samples, Derived) else (None, (samples,), ())
    columns = np.array(np.broadcast_arrays(*arrays), dtype=float)
    if isinstance(statistic, int):
        return Ranks(statistic, (columns[0],))
    size = columns.shape[1]
    events = int(np.min(np.count_nonzero(columns[-1], axis=0))) if function else 0
    # Measured from the first sample, a constant has its own value as mean and no scatter.
    origin = columns[:, 0].copy()
    columns -= origin[:, None]
    shift = columns.mean(axis=1)
    columns -= shift[:, None]
    if statistic == "deviation":
        powers = np.cumprod([np.ones_like(columns[0]), *[columns[0]] * 4], axis=0)
        return Moments(size, (origin + shift)[0], powers.sum(axis=1))
    scatter = np.einsum("in...,jn...->ij...", columns, columns)
    unseen = np.array([one + 0 * shift[0] for one in rare]) if rare else 0 * shift
    return Means(size, origin + shift, scatter, events, function, unseen)


def merge(one: Any, other: Any) -> Any:
    """The summary of two sets of samples together."""
    omitted = [each for each in (one, other) if isinstance(each, Omitted)]
    return omitted[0] if omitted else one.merged(other)
