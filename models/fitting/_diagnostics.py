"""Tests of what a stationary gamma process claims: one speed, like units, gamma increments."""

import numpy as np
from scipy.special import chdtrc, gammainc, kolmogorov, ndtr, ndtri

from renewal.models.fitting._censored import chance_up_to
from renewal.models.fitting._readings import Paths

# Each of the three tests warns about at most this share of data sets that do follow the process.
_FALSE_ALARMS = 0.005
_FEW_INCREMENTS = 30


def diagnose(paths: Paths, shape: float, rate: float, resolution: float | None) -> list[str]:
    """A plain warning for each way in which the readings contradict the fit."""
    durations, gains = paths.increments()
    found = (
        _trend(paths, shape, resolution),
        _unlike_units(paths, shape, rate, resolution),
        _wrong_law(probabilities(shape * durations, gains, rate, resolution)),
    )
    warnings = [warning for warning in found if warning]
    if resolution is not None:
        steps = gains / resolution
        if np.abs(steps - steps.round()).max() > 0.05:
            warnings.append(
                f"Some increments are not multiples of the resolution {resolution:g}. Check that "
                "it is the step of the gauge: one that is too large understates the variance."
            )
    if gains.size < _FEW_INCREMENTS:
        warnings.append(
            f"With only {gains.size} increments, shape and rate tend to come out too high and "
            "the intervals too narrow."
        )
    return warnings


def probabilities(
    shapes: np.ndarray, gains: np.ndarray, rate: float, resolution: float | None
) -> np.ndarray:
    """Where each gain falls in its fitted law: uniform on (0, 1) if the law is right.

    A rounded gain covers a range of probabilities, and is spread over it with a fixed seed.
    """
    if resolution is None:
        return gammainc(shapes, rate * gains)
    low, high = (
        chance_up_to(shapes, rate * record, rate * resolution)
        for record in (gains - resolution, gains)
    )
    # Drawn by rank, so that the order of the readings does not matter.
    shares = np.empty(gains.size)
    shares[np.argsort(high.round(9))] = np.random.default_rng(0).random(gains.size)
    return low + shares * (high - low)


def _trend(paths: Paths, shape: float, resolution: float | None) -> str | None:
    """Given a path's total, its increments are Dirichlet shares: test their lean to late times."""
    durations, gains = paths.increments()
    ends = paths.ends
    path = paths.path[ends]
    lengths, totals = np.bincount(path, durations), np.bincount(path, gains)
    middles = paths.time[ends] - durations / 2
    lateness = middles - (np.bincount(path, durations * middles) / lengths)[path]
    lateness[np.bincount(path)[path] == 1] = 0.0
    spreads = np.bincount(path, durations * lateness**2) / lengths
    variance = spreads @ (totals**2 / (shape * lengths + 1) + (resolution or 0.0) ** 2 / 2)
    if variance == 0:
        return None
    score = lateness @ gains / np.sqrt(variance)
    if (chance := 2 * ndtr(-abs(score))) > _FALSE_ALARMS:
        return None
    early, late = (
        gains[half].sum() / durations[half].sum() for half in (lateness < 0, lateness > 0)
    )
    return (
        f"The wear {'speeds up' if score > 0 else 'slows down'}: {early:.3g} per unit of time in "
        f"the first half of the paths and {late:.3g} in the second ({_p(chance)}). A stationary "
        "gamma process fits badly. Transform the time or the level so that paths run straight, "
        "or fit only the range that matters."
    )


def _unlike_units(paths: Paths, shape: float, rate: float, resolution: float | None) -> str | None:
    """The normal scores of the paths' totals have a chi-squared sum of squares."""
    path = paths.path[paths.ends]
    lengths, totals = (np.bincount(path, part) for part in paths.increments())
    if (freedom := totals.size - 1) == 0:
        return None
    scores = ndtri(probabilities(shape * lengths, totals, rate, resolution).clip(1e-16, 1 - 1e-16))
    if (chance := chdtrc(freedom, scores @ scores)) > _FALSE_ALARMS:
        return None
    return (
        "The units differ more than the process allows: their total wear spreads "
        f"{np.sqrt(scores @ scores / freedom):.2g} times as widely as it predicts ({_p(chance)}). "
        "The fit describes an average unit, so it understates the risk of the fast ones, and its "
        "intervals are too narrow. Fit like units together."
    )


def _wrong_law(found: np.ndarray) -> str | None:
    """Kolmogorov's test, which errs on the quiet side since the law was fitted."""
    count = found.size
    gap = np.abs(np.sort(found) - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    if (chance := kolmogorov(np.sqrt(count) * gap)) > _FALSE_ALARMS:
        return None
    return (
        f"The increments do not follow a gamma law: their probability plot strays {gap:.2g} from "
        f"the diagonal ({_p(chance)})."
    )


def _p(chance: float) -> str:
    return "p < 1e-6" if chance < 1e-6 else f"p = {chance:.1g}"
