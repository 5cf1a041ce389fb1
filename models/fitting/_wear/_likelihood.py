"""The log-likelihood of wear in every form.

Increment i has the gamma shape a_i and the gain d_i. If the rate of a path has a gamma law of shape
k and mean β, and the path gathers the shape A and the wear D, it contributes

    Σ [(a_i − 1) log d_i − log Γ(a_i)] + A log β
        + log(Γ(k + A) / Γ(k) k^A) − (k + A) log(1 + βD / k),

which ends in − βD as k grows. Other gains have their density. Noise needs `_filter` or `_normal`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaln

from renewal.models.fitting._options import Form
from renewal.models.fitting._wear._censored import log_chance
from renewal.models.fitting._wear._filter import filter_paths
from renewal.models.fitting._wear._gains import gathered
from renewal.models.fitting._wear._increments import Increments
from renewal.models.fitting._wear._normal import normal_log_likelihood

Height = Callable[[dict[str, Any]], float]

# Noise this far below the mean gain is lost in the rounding of the filter, and counts as none.
_NO_NOISE = 1e-6


def height_of(data: Increments, form: Form, grid: tuple[int, bool]) -> Height:
    """The log-likelihood of some increments. `grid` holds the settings of the filter."""
    if form.process == "wiener":
        return partial(normal_log_likelihood, data) if form.noise else _wiener(data)
    if form.resolution is not None and not form.noise:
        return _rounded(data, form.resolution)
    exact = _gamma(data) if form.process == "gamma" else _inverse_gaussian(data)
    least = _NO_NOISE * data.gain.mean()

    def likelihood(values: dict[str, Any]) -> float:
        if values.get("noise", 0.0) > least:
            return filter_paths(data, values, *grid).log_likelihood.sum()
        return exact(values) if data.gain.min() > 0 else -np.inf

    return likelihood if form.noise else exact


def _distinct(data: Increments, *more: np.ndarray) -> tuple[Increments, np.ndarray]:
    """One of each kind of increment, and the kind of each. Planned readings have few kinds."""
    kind = np.zeros(data.gain.size, int)
    for column in (
        data.age + 1j * data.duration,
        *more,
        *(() if data.shares is None else data.shares.T),
    ):
        codes = np.unique(column, return_inverse=True)[1]
        kind = (
            np.unique(kind * (codes.max() + 1) + codes, return_inverse=True)[1]
            if kind.any()
            else codes
        )
    firsts = np.empty(kind.max() + 1, int)
    firsts[kind] = np.arange(kind.size)
    return data.take(firsts), kind


def _gamma(data: Increments) -> Height:
    kinds, kind = _distinct(data)
    counts, totals = np.bincount(kind), np.bincount(data.path, data.gain)
    logs = np.bincount(kind, np.log(np.where(data.gain > 0, data.gain, 1.0)))
    start, length = data.age[data.firsts], np.bincount(data.path, data.duration)

    def likelihood(values: dict[str, Any]) -> float:
        shapes, rate = kinds.laws(values).shape, values["rate"]
        height = (shapes - 1) @ logs + counts @ (shapes * np.log(rate) - gammaln(shapes))
        if not (variation := values.get("rate_variation")):
            return height - rate * totals.sum()
        if data.shares is None:
            whole = values["shape"] * gathered(start, length, values.get("exponent", 1.0))
        else:
            whole = np.bincount(data.path, shapes[kind])
        k = variation**-2
        return height + np.sum(_log_rising(k, whole) - (k + whole) * np.log1p(rate * totals / k))

    return likelihood


def _log_rising(k: float, a: np.ndarray) -> np.ndarray:
    """log(Γ(k + a) / Γ(k) k^a), by Stirling's series where the logarithms would cancel."""
    if k < 100:
        return gammaln(k + a) - gammaln(k) - a * np.log(k)
    late, early = ((1 - 1 / (30 * x * x)) / (12 * x) for x in (k + a, k))
    return (k + a - 0.5) * np.log1p(a / k) - a + late - early


def _inverse_gaussian(data: Increments) -> Height:
    time, gain = data.duration, np.where(data.gain > 0, data.gain, 1.0)
    constant = np.sum(np.log(time) - np.log(2 * np.pi * gain**3) / 2)

    def likelihood(values: dict[str, Any]) -> float:
        misfit = np.sum((gain / values["mean"] - time) ** 2 / gain)
        return constant + (gain.size * np.log(values["shape"]) - values["shape"] * misfit) / 2

    return likelihood


def _wiener(data: Increments) -> Height:
    count, total, logs = data.gain.size, data.duration.sum(), np.log(data.duration).sum()
    speed = data.gain.sum() / total
    scatter = np.sum((data.gain - speed * data.duration) ** 2 / data.duration)

    def likelihood(values: dict[str, Any]) -> float:
        misfit, variance = (
            scatter + total * (values["drift"] - speed) ** 2,
            values["volatility"] ** 2,
        )
        return -(logs + count * np.log(2 * np.pi * variance) + misfit / variance) / 2

    return likelihood


def _rounded(data: Increments, resolution: float) -> Height:
    kinds, kind = _distinct(data, np.round(data.gain / resolution, 9))
    counts = np.bincount(kind)

    def likelihood(values: dict[str, Any]) -> float:
        shapes, rate = kinds.laws(values)
        return counts @ log_chance(shapes, rate * kinds.gain, rate * resolution)

    return likelihood
