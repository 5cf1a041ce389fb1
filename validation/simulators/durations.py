"""Draw durations from the parameters of a law, with NumPy's generators and none of its formulas."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from renewal import InputError
from renewal.laws import (
    Beta,
    Discrete,
    Exponential,
    Fixed,
    Gamma,
    Law,
    Lognormal,
    Mixture,
    Normal,
    Uniform,
    Weibull,
)

# An event at exactly `time` counts, even if a sum of durations rounds to a little later.
SLACK = 1 + 1e-12

_PILOT_DRAWS = 2_000
_MOST_REJECTIONS = 100_000


def draw(law: Law, rng: np.random.Generator, count: int) -> np.ndarray:
    """Independent durations. A law of the user's needs a method ``sample(rng, count)``."""
    if hasattr(law, "sample"):
        return np.asarray(law.sample(rng, count), dtype=float)
    if type(law) not in _SAMPLERS:
        raise InputError(
            f"the law {type(law).__name__} cannot be simulated: give it a method "
            "sample(rng, count) that returns that many durations"
        )
    location = getattr(law, "location", None)
    return _SAMPLERS[type(law)](law, rng, count) + (0.0 if location is None else location)


def draw_each(laws: Sequence[Law], picks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One duration from ``laws[pick]`` for each pick."""
    if len(laws) == 1:
        return draw(laws[0], rng, len(picks))
    durations = np.empty(len(picks))
    for pick in np.unique(picks):
        chosen = picks == pick
        durations[chosen] = draw(laws[pick], rng, int(chosen.sum()))
    return durations


def remaining(law: Any, age: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """What is left of durations that have lasted these ages."""
    if hasattr(law, "sample") or type(law) not in _LATER:
        return _by_rejection(law, age, rng)
    location = getattr(law, "location", None)
    own = age if location is None else age - location
    return np.maximum(_LATER[type(law)](law, np.maximum(own, 0.0), rng) - own, 0.0)


def _by_rejection(law: Law, age: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    durations, again = np.zeros(len(age)), np.arange(len(age))
    for _ in range(_MOST_REJECTIONS):
        durations[again] = draw(law, rng, again.size)
        if not (again := again[(durations[again] <= age[again]) & (age[again] > 0)]).size:
            return durations - age
    raise InputError(
        f"the law {type(law).__name__} cannot be simulated from the age {age[again].max():g}: "
        f"none of {_MOST_REJECTIONS} draws lasted that long"
    )


def _later_score(score: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Standard normal variables, given that they exceed a score."""
    return -special.ndtri_exp(special.log_ndtr(-score) - rng.standard_exponential(len(score)))


def _later_gamma(law: Any, age: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    tail = special.gammaincc(law.shape, age / _scale(law)) * (1 - rng.random(len(age)))
    # Where the tail underflows, the hazard has all but reached its limit.
    hazard = 1 / _scale(law) - (law.shape - 1) / np.maximum(age, 1e-300)
    far = age + rng.standard_exponential(len(age)) / np.where(tail > 1e-290, 1.0, hazard)
    return np.where(tail > 1e-290, _scale(law) * special.gammainccinv(law.shape, tail), far)


def _later_weibull(law: Any, age: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    hazard = (age / _scale(law)) ** law.shape + rng.standard_exponential(len(age))
    return _scale(law) * hazard ** (1 / law.shape)


def events_until(horizon: float, law: Law, limit: float = np.inf) -> float:
    """Roughly how many durations, each cut at `limit`, it takes to pass the horizon."""
    pilot = np.minimum(draw(law, np.random.default_rng(0), _PILOT_DRAWS), min(limit, horizon))
    return 1 + horizon / max(float(pilot.mean()), 1e-300)


def _scale(law: Any) -> float:
    return 1 / law.rate if law.scale is None else law.scale


def _mixed(law: Any, rng: np.random.Generator, count: int) -> np.ndarray:
    picks = rng.choice(len(law.weights), count, p=law.weights / law.weights.sum())
    return draw_each(law.components, picks, rng)


def _positive_normal(law: Any, rng: np.random.Generator, count: int) -> np.ndarray:
    durations = np.zeros(count)
    while (again := np.flatnonzero(durations <= 0)).size:
        durations[again] = rng.normal(law.mu, law.sigma, again.size)
    return durations


_SAMPLERS: dict[type, Callable[[Any, np.random.Generator, int], np.ndarray]] = {
    Fixed: lambda law, rng, count: np.full(count, law.value),
    Exponential: lambda law, rng, count: rng.exponential(_scale(law), count),
    Gamma: lambda law, rng, count: rng.gamma(law.shape, _scale(law), count),
    Weibull: lambda law, rng, count: _scale(law) * rng.weibull(law.shape, count),
    Lognormal: lambda law, rng, count: rng.lognormal(law.mu, law.sigma, count),
    Uniform: lambda law, rng, count: rng.uniform(law.low, law.high, count),
    Beta: lambda law, rng, count: rng.beta(law.alpha, law.beta, count),
    Normal: _positive_normal,
    Mixture: _mixed,
    Discrete: lambda law, rng, count: rng.choice(
        law.values, count, p=law.weights / law.weights.sum()
    ),
}
# Whole durations, given that they are longer than an age.
_LATER: dict[type, Callable[[Any, np.ndarray, np.random.Generator], np.ndarray]] = {
    Fixed: lambda law, age, rng: law.value + 0 * age,
    Exponential: lambda law, age, rng: age + rng.exponential(_scale(law), len(age)),
    Gamma: _later_gamma,
    Weibull: _later_weibull,
    Lognormal: lambda law, age, rng: np.exp(
        law.mu + law.sigma * _later_score((np.log(age + 1e-300) - law.mu) / law.sigma, rng)
    ),
    Uniform: lambda law, age, rng: rng.uniform(np.clip(age, law.low, law.high), law.high),
    Normal: lambda law, age, rng: (
        law.mu + law.sigma * _later_score((age - law.mu) / law.sigma, rng)
    ),
}
