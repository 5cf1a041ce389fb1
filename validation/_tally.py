"""Streaming means and covariances, and the estimates that follow from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from renewal import Result
from renewal.validation._spread import Moments, Ranks
from renewal.validation.simulators import Derived, Omitted

# With fewer nonzero divisors, a ratio is too skewed for its standard error to describe it.
FEWEST_EVENTS = 25
# The standard error allows for this many unseen samples. So 4.5 errors reach to 9 of them, and all
# of those are missed once in 8,000 runs.
_UNSEEN = 2.0
_COMPLEX_STEP = 1e-20


class Tally(NamedTuple):
    """What is kept of some samples. The columns lie along the first axes."""

    size: int
    means: np.ndarray
    scatter: np.ndarray
    events: int
    function: Callable[..., Any] | None
    unseen: np.ndarray


Summary = Tally | Moments | Ranks | Omitted


def summarise_spread(samples: np.ndarray | Derived | Omitted, percent: int | None) -> Summary:
    """What is kept of one batch for a quantile or, without a per cent, for the deviation."""
    if isinstance(samples, Omitted):
        return samples
    if isinstance(samples, Derived):
        return Omitted("it is estimated from several means, so no path has a value of its own")
    values = np.array(samples, dtype=float)
    return Moments.of(values) if percent is None else Ranks(percent, (values,))


def summarise(samples: np.ndarray | Derived | Omitted) -> Tally | Omitted:
    """The tally of one batch."""
    if isinstance(samples, Omitted):
        return samples
    function, arrays, rare = samples if isinstance(samples, Derived) else (None, (samples,), ())
    columns = np.array(np.broadcast_arrays(*arrays), dtype=float)
    events = int(np.min(np.count_nonzero(columns[-1], axis=0))) if function else 0
    # Measured from the first sample, a constant has its own value as mean and no scatter.
    origin = columns[:, 0].copy()
    columns -= origin[:, None]
    shift = columns.mean(axis=1)
    columns -= shift[:, None]
    scatter = np.einsum("in...,jn...->ij...", columns, columns)
    unseen = (
        np.array([np.broadcast_to(one, shift.shape[1:]) for one in rare]) if rare else 0 * shift
    )
    return Tally(columns.shape[1], origin + shift, scatter, events, function, unseen)


def merge(one: Summary, other: Any) -> Summary:
    """The summary of two sets of samples together, from two of one kind."""
    if isinstance(one, Omitted):
        return one
    if isinstance(other, Omitted):
        return other
    if not isinstance(one, Tally):
        return one.merged(other)
    size = one.size + other.size
    gap = other.means - one.means
    between = gap[:, None] * gap[None, :] * (one.size * other.size / size)
    return Tally(
        size,
        one.means + gap * (other.size / size),
        one.scatter + other.scatter + between,
        one.events + other.events,
        one.function,
        np.maximum(one.unseen, other.unseen),
    )


def estimate(tally: Summary) -> Result | Omitted:
    """The value and its standard error."""
    if isinstance(tally, Omitted):
        return tally
    if not isinstance(tally, Tally):
        return tally.estimate()
    covariance = tally.scatter / (tally.size * (tally.size - 1.0))
    covariance += tally.unseen[:, None] * tally.unseen[None, :] * (_UNSEEN / tally.size) ** 2
    if tally.function is None:
        return Result(tally.means[0][()], np.sqrt(covariance[0, 0])[()])
    if tally.events < min(FEWEST_EVENTS, tally.size):
        return Omitted(
            f"it rests on an event seen in {tally.events} of {tally.size} samples, and needs "
            f"{FEWEST_EVENTS}. Ask for more paths"
        )
    slopes = np.array([_slope(tally.function, tally.means, i) for i in range(len(tally.means))])
    variance = np.einsum("i...,ij...,j...->...", slopes, covariance, slopes)
    return Result(tally.function(*tally.means), np.sqrt(np.maximum(variance, 0.0))[()])


def _slope(function: Callable[..., Any], means: np.ndarray, index: int) -> np.ndarray:
    step = _COMPLEX_STEP * np.where(means[index] == 0, 1.0, np.abs(means[index]))
    moved = means.astype(complex)
    moved[index] += 1j * step
    return np.imag(function(*moved)) / step
