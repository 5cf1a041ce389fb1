"""How a result varies between paths: its standard deviation and quantiles, with standard errors."""

import math
from typing import NamedTuple

import numpy as np

from renewal import Result
from renewal.validation.simulators import Omitted

# With fewer samples beyond a quantile, their ranks are too skewed to give its error.
_FEWEST_BEYOND = 25
# A quantile's error is read this many standard deviations of its rank away. Fewer would often
# miss the next value of a count; more would follow the curve of the tail.
_RANK_DEVIATIONS = 3.0


class Moments(NamedTuple):
    """The mean of some samples, and the sums of the powers of their distances from it."""

    size: int
    mean: np.ndarray
    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray) -> "Moments":
        """For one batch, whose paths lie along the first axis."""
        # Measured from the first sample, a constant has no scatter at all.
        gaps = samples - samples[0]
        shift = gaps.mean(axis=0)
        gaps -= shift
        squares = gaps * gaps
        sums = (np.sum(squares * factor, axis=0) for factor in (1.0, gaps, squares))
        return cls(len(samples), samples[0] + shift, *sums)

    def merged(self, other: "Moments") -> "Moments":
        """For two sets of samples together."""
        size = self.size + other.size
        mean = self.mean + (other.mean - self.mean) * (other.size / size)
        sums = (a + b for a, b in zip(self._about(mean), other._about(mean), strict=True))
        return Moments(size, mean, *sums)

    def estimate(self) -> Result:
        """The standard deviation. Its error follows from that of the variance."""
        size, variance = self.size, self.second / (self.size - 1)
        scatter = (self.fourth / size - variance**2 * (size - 3) / (size - 1)) / size
        error = np.sqrt(np.maximum(scatter, 0.0) / (4 * np.where(variance > 0, variance, 1.0)))
        return Result(np.sqrt(variance)[()], error[()])

    def _about(self, centre: np.ndarray) -> tuple[np.ndarray, ...]:
        size, mean, second, third, fourth = self
        gap = mean - centre
        return (
            second + size * gap**2,
            third + 3 * gap * second + size * gap**3,
            fourth + 4 * gap * third + 6 * gap**2 * second + size * gap**4,
        )


class Ranks(NamedTuple):
    """Every sample, batch by batch, for the quantile at some per cent."""

    percent: int
    batches: tuple[np.ndarray, ...]

    def merged(self, other: "Ranks") -> "Ranks":
        """For two sets of samples together."""
        return Ranks(self.percent, self.batches + other.batches)

    def estimate(self) -> Result | Omitted:
        """The least sample that this share of them do not exceed.

        The number of samples below the true quantile is binomial whatever their law, so the error
        comes from the samples at neighbouring ranks, with no estimate of a density.
        """
        samples, share = np.concatenate(self.batches), self.percent / 100
        size, rarer = len(samples), min(self.percent, 100 - self.percent)
        if size * rarer < 100 * _FEWEST_BEYOND:
            return Omitted(
                f"{size * rarer // 100} of {size} samples lie beyond it, and it needs "
                f"{_FEWEST_BEYOND}. Ask for more paths"
            )
        rank, deviation = (size * self.percent - 1) // 100, math.sqrt(size * share * (1 - share))
        reach = math.ceil(_RANK_DEVIATIONS * deviation)
        ranks = [rank - reach, rank, rank + reach]
        samples.partition(ranks, axis=0)
        low, value, high = samples[ranks]
        return Result(value, np.maximum(high - value, value - low) * deviation / reach)
