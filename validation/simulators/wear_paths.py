"""Draw the paths of any wear, from its parameters or from its own method `sample`."""

from typing import Any

import numpy as np

from renewal import InputError
from renewal.validation.simulators import gamma_paths
from renewal.validation.simulators.durations import draw_each

# Halvings of the span that holds a passage. The time is then known to 1e-12 of it.
_HALVINGS = 40
# Wear of the user's own has no bridge, so it is followed in this many steps. A passage is put in
# the middle of its step, which leaves an error of the order of the step squared.
OWN_STEPS = 64


def within(
    wear: Any, rng: np.random.Generator, span: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gain over a span, and when it reaches a level: infinity if it does not."""
    if _kind(wear) != "GammaWear":
        return _DRAWS[_kind(wear)](wear, rng, span, level)[:2]
    gain, time = gamma_paths.passage_within(rng, wear.shape * span, wear.inverse_scale * level)
    return gain / wear.inverse_scale, time / wear.shape


def passage(
    wear: Any, rng: np.random.Generator, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """When a free path first reaches a level, and its gain just after."""
    if _kind(wear) == "GammaWear":
        found = gamma_paths.first_passage(rng, wear.inverse_scale * level)
        return found.time / wear.shape, level + found.overshoot / wear.inverse_scale
    clock, total = np.zeros((2, len(level)))
    rows = np.flatnonzero(level > 0)
    span = _typical_passage(wear, rng, level.max()) if rows.size else 0.0
    while rows.size:
        spans, left = np.full(rows.size, span), level[rows] - total[rows]
        gain, time, reached = _DRAWS[_kind(wear)](wear, rng, spans, left)
        clock[rows] += np.minimum(time, span)
        total[rows] += np.where(time < np.inf, reached, gain)
        rows = rows[time == np.inf]
    return clock, total


def _kind(wear: Any) -> str:
    if not hasattr(wear, "sample") and not type(wear).__module__.startswith("renewal."):
        raise InputError(
            f"the wear {type(wear).__name__} cannot be simulated: give it a method "
            "sample(rng, times) that returns a gain for each time"
        )
    return "own" if hasattr(wear, "sample") else type(wear).__name__


def _typical_passage(wear: Any, rng: np.random.Generator, level: float) -> float:
    """A power of 2 in time, over which about half of the paths pass the level."""

    def passes(span: float) -> bool:
        return bool(np.median(within(wear, rng, np.full(25, span), np.full(25, np.inf))[0]) > level)

    span = 1.0
    while span > 1e-30 and passes(span):
        span /= 2
    while span < 1e30 and not passes(span):
        span *= 2
    return span


def _inverse_gaussian(wear: Any, rng: np.random.Generator, span: Any, level: Any) -> tuple:
    """A passage is found by halving a bridge.

    With u the share of a gain g that comes in the first half of a span 2h, the variable
    (2u − 1) h √(shape / (g u (1 − u))) is standard normal.
    """
    some = np.where(span > 0, span, 1.0)
    whole = rng.wald(wear.mean * some, wear.shape * some**2) * (span > 0)
    passages, rows = np.full((2, len(level)), np.inf), np.flatnonzero(whole >= level)
    span, gain, level, (time, before) = (
        span[rows],
        whole[rows],
        level[rows],
        np.zeros((2, rows.size)),
    )
    for _ in range(_HALVINGS):
        span = span / 2
        spread = rng.standard_normal(len(level)) * np.sqrt(gain)
        first = gain * (1 + spread / np.sqrt(spread**2 + 4 * wear.shape * span**2 + 1e-300)) / 2
        later = before + first < level
        time, before = time + span * later, before + first * later
        gain = np.maximum(np.where(later, gain - first, first), 0.0)
    passages[:, rows] = time, np.maximum(before + gain, level)
    return whole, *passages


def _wiener(wear: Any, rng: np.random.Generator, span: Any, level: Any) -> tuple:
    """The passage is drawn first. Until then, what is left of the level is a Bessel bridge."""
    room = np.where(level > 0, level, 1.0)
    time = rng.wald(room / wear.drift, (room / wear.volatility) ** 2) * (level > 0)
    left = 1 - np.minimum(span, time) / np.maximum(time, 1e-300)
    place = wear.volatility * np.sqrt(span * left)[None] * rng.standard_normal((3, len(level)))
    place[0] += level * left
    return level - np.linalg.norm(place, axis=0), np.where(time <= span, time, np.inf), level


def _in_steps(wear: Any, rng: np.random.Generator, span: Any, level: Any) -> tuple:
    step, total = span / OWN_STEPS, np.zeros(len(level))
    time, reached = np.where(level <= 0, 0.0, np.inf), np.zeros(len(level))

    def drawn(spans: np.ndarray) -> np.ndarray:
        if isinstance(wear, list):
            return np.sum([within(part, rng, spans, spans + np.inf)[0] for part in wear], axis=0)
        return np.asarray(wear.sample(rng, np.where(spans > 0, spans, 1.0))) * (spans > 0)

    # The first step is of random length, so that the steps have no fixed place.
    ends = np.add.outer(np.arange(OWN_STEPS + 1), rng.random(len(level))).clip(max=OWN_STEPS)
    for begin, end in zip([0 * ends[0], *ends], ends, strict=False):
        total += drawn(step * (end - begin))
        passes = np.flatnonzero((total >= level) & (time == np.inf))
        time[passes], reached[passes] = (step * (begin + end) / 2)[passes], total[passes]
    return total, time, reached


def _gamma(wear: Any, rng: np.random.Generator, span: Any, level: Any) -> tuple:
    rate, gain = wear.inverse_scale, rng.standard_gamma(wear.shape * span)
    passages, rows = np.full((2, len(level)), np.inf), np.flatnonzero(gain >= rate * level)
    found = gamma_paths.bridge_passage(rng, wear.shape * span[rows], gain[rows], rate * level[rows])
    passages[:, rows] = found.time / wear.shape, level[rows] + found.overshoot / rate
    return gain / rate, *passages


def _summands(wear: Any) -> list[Any]:
    if _kind(wear) != "WearSum":
        return [wear]
    return [one for part in wear.components for one in _summands(part)]


def _shaken(wear: Any, rng: np.random.Generator, span: Any, level: Any) -> tuple:
    """From shock to shock. Between them, the other parts of a sum go on."""
    shocks = [part for part in _summands(wear) if _kind(part) == "ShockWear"]
    others = [part for part in _summands(wear) if _kind(part) != "ShockWear"]
    rates, left = np.array([part.rate for part in shocks]), np.array(span + np.zeros(len(level)))
    (clock, total, reached), rows = np.zeros((3, len(level))), np.arange(len(level))
    time = np.where(level <= 0, 0.0, np.inf)

    def add(gain: np.ndarray, after: Any, by_then: np.ndarray) -> None:
        first = (time[rows] == np.inf) & (after < np.inf)
        time[rows[first]] = (clock[rows] + after)[first]
        reached[rows[first]] = (total[rows] + by_then)[first]
        total[rows] += gain

    while rows.size:
        stay = rng.standard_exponential(rows.size) / max(rates.sum(), 1e-300)
        step, room = np.minimum(stay, left[rows] - clock[rows]), level[rows] - total[rows]
        if len(others) == 1:
            add(*_DRAWS[_kind(others[0])](others[0], rng, step, np.where(room > 0, room, np.inf)))
        elif others:
            add(*_in_steps(others, rng, step, room))
        clock[rows] += step
        if (rows := rows[step == stay]).size:
            picks = rng.choice(len(shocks), rows.size, p=rates / rates.sum())
            damage = draw_each([part.damage for part in shocks], picks, rng)
            add(damage, np.where(total[rows] + damage >= level[rows], 0.0, np.inf), damage)
    return total, time, reached


# Each gives the gain over a span, the time at which it reaches a level, and the gain then.
_DRAWS = {"InverseGaussianWear": _inverse_gaussian, "WienerWear": _wiener, "own": _in_steps}
_DRAWS |= {"GammaWear": _gamma, "ShockWear": _shaken, "WearSum": _shaken}
