"""Maximum likelihood for lives: a unit watched from age e to age t contributes

log f(t) − log S(e) if it failed at t, and log S(t) − log S(e) if it had not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincc, gammaln, log_ndtr

from renewal import InputError
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._lives._data import Lives
from renewal.models.fitting._profile import estimate_at
from renewal.models.fitting._search import Coordinate, Surface, maximize

_SAMPLE = 20_000


class Family(NamedTuple):
    """A law's parameters from a steepness and a typical life, and its functions of time."""

    values: Callable[[float, float], dict[str, Any]]
    log_density: Callable[..., np.ndarray]
    log_survival: Callable[..., np.ndarray]


def _weibull_density(t: np.ndarray, shape: float, scale: float) -> np.ndarray:
    power = shape * np.log(t / scale)
    return np.log(shape / t) + power - np.exp(power)


def _gamma_density(t: np.ndarray, shape: float, rate: float) -> np.ndarray:
    return (shape - 1) * np.log(rate * t) - rate * t + (np.log(rate) - gammaln(shape))


def _gamma_survival(t: np.ndarray, shape: float, rate: float) -> np.ndarray:
    survival = gammaincc(shape, rate * t)
    logs, far = np.log(np.maximum(survival, 1e-300)), survival < 1e-300
    # Where it underflows, the hazard is close to its limit.
    logs[far] = _gamma_density(t[far], shape, rate) - np.log(rate - (shape - 1) / t[far])
    return logs


def _lognormal_density(t: np.ndarray, mu: float, sigma: float) -> np.ndarray:
    logs = np.log(t)
    return -(((logs - mu) / sigma) ** 2) / 2 - logs - np.log(sigma * np.sqrt(2 * np.pi))


FAMILIES = {
    "weibull": Family(
        lambda steep, life: {"shape": steep, "scale": life},
        _weibull_density,
        lambda t, shape, scale: -((t / scale) ** shape),
    ),
    "gamma": Family(
        lambda steep, life: {"shape": steep**2, "rate": steep**2 / life},
        _gamma_density,
        _gamma_survival,
    ),
    "lognormal": Family(
        lambda steep, life: {"mu": np.log(life), "sigma": 1 / steep},
        _lognormal_density,
        lambda t, mu, sigma: log_ndtr((mu - np.log(t)) / sigma),
    ),
    "exponential": Family(
        lambda steep, life: {"rate": 1 / life},
        lambda t, rate: np.log(rate) - rate * t,
        lambda t, rate: -rate * t,
    ),
}


def estimate_lives(lives: Lives, law: str, confidence: float | None) -> Estimate:
    """The maximum of the likelihood. Without a `confidence`, no limits are sought."""
    ages = lives.time[lives.failed]
    if law != "exponential" and np.ptp(ages) == 0 and ages[0] == lives.time.max():
        raise InputError(
            f"every failure is at {ages[0]:g} and no unit lived longer, so the data do not "
            "determine the spread of the law. Add lives, or use --law exponential"
        )
    # The exponential law's mean, and a start among the failures for a steep law.
    mean = lives.count @ (lives.time - lives.entry) / lives.failures
    steep = np.log(1 / np.clip(np.log(ages).std(), 0.05, 3))
    late = np.log(np.quantile(lives.time, 0.9) / mean)
    starts = np.array([[0.0, 0.0], [steep, late], [steep / 2, late / 2]])
    sample = None
    if lives.time.size > 3 * _SAMPLE:
        kept = np.random.default_rng(0).choice(lives.time.size, _SAMPLE, replace=False)
        if (thinned := lives.take(kept)).failed.sum() > 50:
            sample = _surface(thinned, law, mean)
    surface = _surface(lives, law, mean)
    peak = maximize(surface, list(starts[:1, 1:] if law == "exponential" else starts), sample)
    return estimate_at(surface, peak, confidence)


def _surface(lives: Lives, law: str, mean: float) -> Surface:
    family, count = FAMILIES[law], lives.count
    ages, failures = _tallied(lives.time[lives.failed], count[lives.failed])
    seen = np.append(lives.time[~lives.failed], lives.entry)
    seen, alive = _tallied(seen[seen > 0], np.append(count[~lives.failed], -count)[seen > 0])

    def values(point: np.ndarray) -> dict[str, Any]:
        return family.values(np.exp(point[0]), mean * np.exp(point[-1]))

    def height(point: np.ndarray) -> float:
        at = values(point)
        return failures @ family.log_density(ages, **at) + alive @ family.log_survival(seen, **at)

    advice = "Add failures, or try another --law."
    spread = "sigma" if law == "lognormal" else "shape"
    coordinates = [
        Coordinate(spread, advice, -1, lives.failures),
        Coordinate("the typical life", advice, 0, max(lives.failures, 3)),
    ]
    if law == "exponential":
        coordinates = [Coordinate("rate", advice)]
    surface = Surface(height, coordinates, values)
    # The last step of Newton's method is all but exact on a likelihood of many failures.
    return surface._replace(stride=0.1, tolerance=0.1) if lives.failures > 5e4 else surface


def _tallied(times: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distinct, kind = np.unique(times, return_inverse=True)
    return distinct, np.bincount(kind, counts, distinct.size)
