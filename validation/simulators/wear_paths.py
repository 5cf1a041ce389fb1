"""Draw the paths of any wear, from its parameters or from its own method `sample`."""

from typing import Any

import numpy as np

from renewal import InputError
from renewal.validation.simulators import gamma_paths

# Halvings of the span that holds a passage. The time is then known to 1e-12 of it.
_HALVINGS = 40
# Wear of the user's own has no bridge, so it is followed in this many steps. A passage is put in
# the middle of its step, which leaves an error of the order of the step squared.
OWN_STEPS = 64


def is_exact(wear: Any) -> bool:
    """Whether passages are drawn with no time step."""
    return not hasattr(wear, "sample")


def within(
    wear: Any, rng: np.random.Generator, span: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gain over a span, and when it reaches a level: infinity if it does not."""
    if hasattr(wear, "sample"):
        return _in_steps(wear, rng, span, level)[:2]
    if _kind(wear) == "gamma":
        shape, rate = wear.shape, wear.inverse_scale
        gain, time = gamma_paths.passage_within(rng, shape * span, rate * level)
        return gain / rate, time / shape
    gain, time = _inverse_gaussian(wear, rng, span), np.full(len(level), np.inf)
    rows = np.flatnonzero(gain >= level)
    time[rows] = _bisected(wear, rng, span[rows], gain[rows], level[rows])[0]
    return gain, time


def passage(
    wear: Any, rng: np.random.Generator, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """When a free path first reaches a level, and its gain just after."""
    if is_exact(wear) and _kind(wear) == "gamma":
        found = gamma_paths.first_passage(rng, wear.inverse_scale * level)
        return found.time / wear.shape, level + found.overshoot / wear.inverse_scale
    clock, total = np.zeros((2, len(level)))
    rows, span = np.flatnonzero(level > 0), np.zeros(len(level))
    if rows.size:
        span[:] = _typical_passage(wear, rng, float(level.max()))
    while rows.size:
        left = level[rows] - total[rows]
        if is_exact(wear):
            gain, time = _inverse_gaussian(wear, rng, span[rows]), span[rows]
            past = gain >= left
            time[past], gain[past] = _bisected(wear, rng, time[past], gain[past], left[past])
        else:
            gain, time, reached = _in_steps(wear, rng, span[rows], left)
            past = time < np.inf
            gain, time = np.where(past, reached, gain), np.where(past, time, span[rows])
        clock[rows] += time
        total[rows] += gain
        rows = rows[~past]
    return clock, total


def _kind(wear: Any) -> str:
    kinds = {"GammaWear": "gamma", "InverseGaussianWear": "inverse-gaussian"}
    if type(wear).__module__ != "renewal.models.wear":
        raise InputError(
            f"the wear {type(wear).__name__} cannot be simulated: give it a method "
            "sample(rng, times) that returns a gain for each time"
        )
    return kinds[type(wear).__name__]


def _inverse_gaussian(wear: Any, rng: np.random.Generator, span: np.ndarray) -> np.ndarray:
    some = np.where(span > 0, span, 1.0)
    return rng.wald(wear.mean * some, wear.shape * some**2) * (span > 0)


def _typical_passage(wear: Any, rng: np.random.Generator, level: float) -> float:
    """A power of 2 in time, over which about half of the paths pass the level."""

    def passes(span: float) -> bool:
        spans = np.full(25, span)
        gains = _inverse_gaussian(wear, rng, spans) if is_exact(wear) else wear.sample(rng, spans)
        return bool(np.median(gains) > level)

    span = 1.0
    while span > 1e-30 and passes(span):
        span /= 2
    while span < 1e30 and not passes(span):
        span *= 2
    return span


def _bisected(
    wear: Any, rng: np.random.Generator, span: np.ndarray, gain: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The passage of an inverse Gaussian bridge, and the gain just after it.

    With u the share of a gain g that comes in the first half of a span 2h, the variable
    (2u − 1) h √(shape / (g u (1 − u))) is standard normal.
    """
    time, before = np.zeros((2, len(level)))
    for _ in range(_HALVINGS):
        span = span / 2
        spread = rng.standard_normal(len(level)) * np.sqrt(gain)
        first = gain * (1 + spread / np.sqrt(spread**2 + 4 * wear.shape * span**2 + 1e-300)) / 2
        later = before + first < level
        time, before = time + span * later, before + first * later
        gain = np.maximum(np.where(later, gain - first, first), 0.0)
    return time, np.maximum(before + gain, level)


def _in_steps(
    wear: Any, rng: np.random.Generator, span: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gain over a span, the time of a passage, and the gain then."""
    step, total = span / OWN_STEPS, np.zeros(len(level))
    time, reached = np.where(level <= 0, 0.0, np.inf), np.zeros(len(level))

    def drawn(spans: np.ndarray) -> np.ndarray:
        return np.asarray(wear.sample(rng, np.where(spans > 0, spans, 1.0))) * (spans > 0)

    # The first step is of random length, so that the steps have no fixed place.
    ends = np.minimum(
        np.arange(OWN_STEPS + 1)[:, None] + rng.random(len(level))[None, :], OWN_STEPS
    )
    for begin, end in zip([0 * ends[0], *ends], ends, strict=False):
        total += drawn(step * (end - begin))
        passes = np.flatnonzero((total >= level) & (time == np.inf))
        time[passes], reached[passes] = (step * (begin + end) / 2)[passes], total[passes]
    return total, time, reached
