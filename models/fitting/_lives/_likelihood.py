"""Maximum likelihood for lives: a unit watched from age e to age t contributes

log f(t) − log S(e) if it failed at t, and log S(t) − log S(e) if it had not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from renewal import InputError
from renewal.laws import Law, law_class
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._lives._data import Lives
from renewal.models.fitting._profile import estimate_at
from renewal.models.fitting._search import Coordinate, Surface, maximize

_SAMPLE = 20_000
# So many ages at once fit the processor's cache, which halves the time of a large fit.
_AGES_AT_ONCE = 8192


class Family(NamedTuple):
    """A law's parameters from a steepness and a typical life.

    `slope` is how much a change in the log life changes the logarithm of the share that fails.
    """

    values: Callable[[float, float], dict[str, Any]]
    slope: Callable[[float], float] = lambda steep: steep


FAMILIES = {
    "weibull": Family(lambda steep, life: {"shape": steep, "scale": life}),
    "gamma": Family(
        lambda steep, life: {"shape": steep**2, "rate": steep**2 / life},
        lambda steep: steep**2 / np.hypot(1, steep),
    ),
    "lognormal": Family(lambda steep, life: {"mu": np.log(life), "sigma": 1 / steep}),
    "exponential": Family(lambda steep, life: {"rate": 1 / life}),
}


def estimate_lives(lives: Lives, law: str, confidence: float | None) -> Estimate:
    """The maximum of the likelihood. Without a `confidence`, no limits are sought."""
    ages, failures = lives.time[lives.failed], lives.count[lives.failed]
    if law != "exponential" and np.ptp(ages) == 0 and ages[0] == lives.time.max():
        raise InputError(
            f"every failure is at {ages[0]:g} and no unit lived longer, so the data do not "
            "determine the spread of the law. Add lives, or use --law exponential"
        )
    middle = np.exp(np.average(np.log(ages), weights=failures))
    # The start is the best Weibull law of a shape that spans the failures.
    steep = 1 if law == "exponential" else 1 / np.clip(np.log(lives.time / middle).std(), 0.05, 3)
    exposure = lives.count @ ((lives.time / middle) ** steep - (lives.entry / middle) ** steep)
    start = np.log([steep, exposure / lives.failures])[law == "exponential" :]
    sample = None
    if lives.time.size > 3 * _SAMPLE:
        kept = np.random.default_rng(0).choice(lives.time.size, _SAMPLE, replace=False)
        if (thinned := lives.take(kept)).failed.sum() > 50:
            sample = _surface(thinned, law, middle)
    surface = _surface(lives, law, middle)
    with np.errstate(all="ignore"):
        estimate = estimate_at(surface, maximize(surface, [start], sample), confidence)
    if not np.all((np.diag(estimate.covariance) > 0) & np.isfinite(estimate.covariance)):
        raise InputError(
            "the failures are so few and so early that the typical life comes out beyond the "
            "range of numbers. Add failures, or try another --law"
        )
    return estimate


def likelihood_of(lives: Lives) -> Callable[[Law], float]:
    """The log-likelihood of these lives, as a function of any law."""
    failures = _tallied(lives.time[lives.failed], lives.count[lives.failed])
    seen = np.append(lives.time[~lives.failed], lives.entry)
    alive = _tallied(seen[seen > 0], np.append(lives.count[~lives.failed], -lives.count)[seen > 0])
    return lambda law: (
        sum(counts @ law.log_density(ages) for ages, counts in failures)
        + sum(counts @ law.log_survival(ages) for ages, counts in alive)
    )


def _surface(lives: Lives, law: str, middle: float) -> Surface:
    """In the log steepness, and the distance of the typical life from the `middle` failure.

    That distance is counted so that the two stay nearly uncorrelated, and of order 1, even if so
    few units fail that the typical life lies many powers of ten beyond the data.
    """
    family, likelihood = FAMILIES[law], likelihood_of(lives)

    def values(point: np.ndarray) -> dict[str, Any]:
        steep = np.exp(point[:-1].sum())
        return family.values(steep, middle * np.exp(point[-1] / family.slope(steep)))

    # Built as JAX builds it, without the checks that would take most of the time of a small fit.
    example = law_class(law)(**family.values(1.0, 1.0))
    keys, structure = example.keys(), jax.tree.structure(example)

    def height(point: np.ndarray) -> float:
        return likelihood(jax.tree.unflatten(structure, map(values(point).get, keys)))

    advice, size = "Add failures, or try another --law.", lives.failures / _completeness(lives) ** 2
    coordinates = [
        Coordinate("sigma" if law == "lognormal" else "shape", advice, -1, size, power=-1.0),
        Coordinate("the typical life", advice, 0, max(size, 3)),
    ]
    if law == "exponential":
        coordinates = [Coordinate("rate", advice)]
    # A likelihood of many failures is all but quadratic.
    return Surface(height, coordinates, values, 0.1 if lives.failures > 5e4 else 0.01)


def _completeness(lives: Lives) -> float:
    """How much of the small-sample bias of a complete sample these lives have, from 0 to 1.

    The bias fades with the share that fail, unless a failure ended the watch on all the rest.
    """
    if np.all(lives.time[~lives.failed] == lives.time[lives.failed].max()):
        return 1.0
    return lives.failures / lives.count.sum()


def _tallied(times: np.ndarray, counts: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The distinct times with their counts, in batches."""
    distinct, kind = np.unique(times, return_inverse=True)
    counts = np.bincount(kind, counts, distinct.size)
    batches = (slice(at, at + _AGES_AT_ONCE) for at in range(0, distinct.size, _AGES_AT_ONCE))
    return [(distinct[batch], counts[batch]) for batch in batches]
