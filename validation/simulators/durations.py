"""Draw durations from the parameters of a law, with NumPy's generators and none of its formulas."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from renewal import InputError
from renewal.laws import (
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
    Normal: _positive_normal,
    Mixture: _mixed,
}
