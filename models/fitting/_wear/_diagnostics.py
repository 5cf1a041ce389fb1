"""Tests of what a fitted process claims: its pace, its units, and the law of its increments."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, gammainc, kolmogorov, ndtr, ndtri

from renewal.models.fitting._options import Form
from renewal.models.fitting._wear._censored import chance_up_to
from renewal.models.fitting._wear._filter import predicted_probabilities
from renewal.models.fitting._wear._gains import GammaGains, VaryingGains
from renewal.models.fitting._wear._increments import Increments
from renewal.models.fitting._wear._normal import innovations

# Each test warns about at most this share of data sets that do follow the process.
FALSE_ALARMS = 0.005
# Noise that matters nearly always shows as a decrease, so the test for it can afford to be strict.
_FALSE_ECHOES = 0.001
_FEW_INCREMENTS = 30
_FEW_UNITS = 5
_WITH_GAMMA = " with --process gamma"


def diagnose(data: Increments, form: Form, values: dict[str, Any]) -> list[str]:
    """A plain warning for each way in which the readings contradict the fit, with its remedy."""
    chances = predicted(data, form, values)
    scores = ndtri(chances.clip(1e-16, 1 - 1e-16))
    found = (
        _trend(data, form, values, scores),
        None if form.varying_units else _unlike_units(data, form, values, scores),
        None if form.noise or form.resolution else _echo(data, scores),
        _wrong_law(chances, form),
    )
    warnings = [warning for warning in found if warning]
    if form.resolution is not None:
        steps = data.gain / form.resolution
        if np.abs(steps - steps.round()).max() > 0.05:
            warnings.append(
                f"Some increments are not multiples of the resolution {form.resolution:g}. Check "
                "that it is the step of the gauge: one that is too large understates the variance."
            )
    if data.gain.size < _FEW_INCREMENTS:
        warnings.append(
            f"With only {data.gain.size} increments, the scatter of the wear tends to come out too "
            "low, and a misfit is hard to see."
        )
    if form.varying_units and data.path[-1] + 1 < _FEW_UNITS:
        warnings.append(f"With only {data.path[-1] + 1} units, rate_variation is a rough guess.")
    return warnings


def predicted(data: Increments, form: Form, values: dict[str, Any]) -> np.ndarray:
    """Where each gain falls in its law, given its path so far: uniform and independent if right."""
    if values.get("noise") and "drift" in values:
        return ndtr(innovations(data, values)[0])
    if values.get("noise"):
        return predicted_probabilities(data, values)
    laws = data.laws(values)
    if variation := values.get("rate_variation"):
        shape, gain = (np.cumsum(part) - part for part in (laws.shape, data.gain))
        first, prior = data.firsts[data.path], variation**-2
        size = prior / values["rate"] + gain - gain[first]
        return VaryingGains(laws.shape, prior + shape - shape[first], size).cdf(data.gain)
    if isinstance(laws, GammaGains):
        return probabilities(laws.shape, data.gain, laws.rate, form.resolution)
    return laws.cdf(data.gain)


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


def _trend(data: Increments, form: Form, values: dict[str, Any], scores: np.ndarray) -> str | None:
    """Whether the wear leans to the late or the early part of its paths, more than is fitted."""
    path, gains, laws = data.path, data.gain, data.laws(values)
    means = laws.moments()[0]
    lengths, totals, middles = (
        np.bincount(path, means),
        np.bincount(path, gains),
        means.cumsum() - means / 2,
    )
    lateness = middles - (np.bincount(path, means * middles) / lengths)[path]
    lateness[np.bincount(path)[path] == 1] = 0.0
    if not lateness.any():
        return _trend_across(data, form, scores)
    if isinstance(laws, GammaGains) and not values.get("noise"):
        # Given a path's total, its increments are Dirichlet shares, whatever its rate.
        spreads = np.bincount(path, means * lateness**2) / lengths
        variance = spreads @ (
            totals**2 / (laws.rate * lengths + 1) + (form.resolution or 0) ** 2 / 2
        )
        score = lateness @ gains / np.sqrt(variance)
    else:
        score = lateness @ scores / np.linalg.norm(lateness)
    if (chance := 2 * ndtr(-abs(score))) > FALSE_ALARMS:
        return None
    early, late = (
        gains[half].sum() / data.duration[half].sum() for half in (lateness < 0, lateness > 0)
    )
    return (
        f"The wear {'speeds up' if score > 0 else 'slows down'}"
        f"{' against the fitted trend' * form.trend}: {early:.3g} per unit of time in the first "
        f"half of the paths and {late:.3g} in the second ({p_is(chance)}). {_bend(form)}"
    )


def _trend_across(data: Increments, form: Form, scores: np.ndarray) -> str | None:
    """Units that were read once show a trend only against one another."""
    lateness = np.sqrt(data.duration) * (
        np.log(data.duration) - np.average(np.log(data.duration), weights=data.duration)
    )
    if not (np.ptp(data.duration) and data.exact.all()):
        return None
    score = lateness @ scores / np.linalg.norm(lateness)
    if (chance := 2 * ndtr(-abs(score))) > FALSE_ALARMS:
        return None
    return (
        f"The wear {'speeds up' if score > 0 else 'slows down'}: older units have worn "
        f"{'more' if score > 0 else 'less'} than predicted ({p_is(chance)}). {_bend(form)}"
    )


def _bend(form: Form) -> str:
    if form.trend:
        return (
            "No power of the age fits: check that time 0 is when units were new, transform the "
            "level, or fit only the range that matters."
        )
    return f"A stationary process fits badly. Add --trend{_WITH_GAMMA * (form.process != 'gamma')}."


def _unlike_units(
    data: Increments, form: Form, values: dict[str, Any], scores: np.ndarray
) -> str | None:
    """The normal scores of the paths' totals have a chi-squared sum of squares."""
    if (freedom := data.path[-1]) == 0:
        return None
    laws = data.laws(values)
    if isinstance(laws, GammaGains) and not values.get("noise"):
        shapes, totals = np.bincount(data.path, laws.shape), np.bincount(data.path, data.gain)
        scores = ndtri(
            probabilities(shapes, totals, laws.rate, form.resolution).clip(1e-16, 1 - 1e-16)
        )
    else:
        scores = np.bincount(data.path, scores) / np.sqrt(np.bincount(data.path))
    if (chance := chdtrc(freedom, scores @ scores)) > FALSE_ALARMS:
        return None
    needs = _WITH_GAMMA * (form.process != "gamma")
    needs += " and --noise" * bool(form.resolution and not form.noise)
    return (
        "The units differ more than the process allows: their total wear spreads "
        f"{np.sqrt(scores @ scores / freedom):.2g} times as widely as predicted ({p_is(chance)}). "
        "The fit describes an average unit, so it understates the risk of the fast ones, and its "
        f"intervals are too narrow. Add --varying-units{needs}."
    )


def _echo(data: Increments, scores: np.ndarray) -> str | None:
    """An error in a reading adds to one increment what it takes from the next."""
    follows = np.diff(data.path) == 0
    products = (scores[1:] * scores[:-1])[follows]
    if not products.any():
        return None
    if (chance := ndtr(products.sum() / np.linalg.norm(products))) > _FALSE_ECHOES:
        return None
    return (
        f"A large increment tends to be followed by a small one ({p_is(chance)}), as when "
        "readings have errors. The fit counts those as scatter of the wear. Add --noise."
    )


def _wrong_law(found: np.ndarray, form: Form) -> str | None:
    """Kolmogorov's test, which errs on the quiet side since the law was fitted."""
    count = found.size
    gap = np.abs(np.sort(found) - (np.arange(count) + 0.5) / count).max() + 0.5 / count
    if (chance := kolmogorov(np.sqrt(count) * gap)) > FALSE_ALARMS:
        return None
    law = {"gamma": "a gamma", "wiener": "a normal"}.get(form.process, "an inverse Gaussian")
    other = "inverse-gaussian" if form.process == "gamma" else "gamma"
    return (
        f"The increments do not follow {law} law: their probability plot strays {gap:.2g} from "
        f"the diagonal ({p_is(chance)}). Try --process {other}{' or --noise' * (not form.noise)}; "
        "--compare ranks the candidates."
    )


def p_is(chance: float) -> str:
    """For a message."""
    return "p < 1e-6" if chance < 1e-6 else f"p = {chance:.1g}"
