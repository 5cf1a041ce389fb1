"""The log-likelihood of wear in every form.

Increment i has the gamma shape a_i and the gain d_i. If the rate of a path has a gamma law of shape
k and mean β, and the path gathers the shape A and the wear D, it contributes

    Σ [(a_i − 1) log d_i − log Γ(a_i)] + A log β
        + log(Γ(k + A) / Γ(k) k^A) − (k + A) log(1 + βD / k),

which ends in − βD as k grows. Other gains have their density. Noise needs `_filter` or `_normal`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from renewal.models.fitting._likelihood import Values
from renewal.models.fitting._options import Form
from renewal.models.fitting._wear._censored import log_chance
from renewal.models.fitting._wear._filter import filter_paths
from renewal.models.fitting._wear._gains import gathered, log_density, log_peak
from renewal.models.fitting._wear._increments import Increments
from renewal.models.fitting._wear._normal import normal_log_likelihood

Height = Callable[[Values], float]

# Noise this far below the mean gain is lost in the rounding of the filter, and counts as none.
_NO_NOISE = 1e-6


def height_of(data: Increments, form: Form, grid: tuple[int, bool]) -> Height:
    """The log-likelihood of some increments. `grid` holds the settings of the filter."""
    if form.process == "wiener":
        return partial(normal_log_likelihood, data) if form.noise else _wiener(data)
    if form.resolution is not None and not form.noise:
        kinds, kind = _distinct(data, np.round(data.gain / form.resolution, 9))
        counts, step = np.bincount(kind), form.resolution
        return lambda at: (
            counts @ log_chance(kinds.laws(at).shape, at["rate"] * kinds.gain, at["rate"] * step)
        )
    exact = _gamma if form.process == "gamma" else _inverse_gaussian
    noiseless, least = exact(data) if data.gain.min() > 0 else None, _NO_NOISE * data.gain.mean()

    def height(values: Values) -> float:
        if values.get("noise", 0.0) > least:
            return filter_paths(data, values, *grid).log_likelihood.sum()
        return noiseless(values) if noiseless else -np.inf

    return height


def _distinct(data: Increments, *more: np.ndarray) -> tuple[Increments, np.ndarray]:
    """One of each kind of increment, and the kind of each. Planned readings have few kinds."""
    kind = np.unique(data.duration, return_inverse=True)[1]
    for column in filter(
        np.ptp, (data.age, *more, *(() if data.shares is None else data.shares.T))
    ):
        codes = np.unique(column, return_inverse=True)[1]
        kind = np.unique(kind * (codes.max() + 1) + codes, return_inverse=True)[1]
    firsts = np.empty(kind.max() + 1, int)
    firsts[kind] = np.arange(kind.size)
    return data.take(firsts), kind


def _gamma(data: Increments) -> Height:
    """From the mean gain of each kind and the scatter around it, so that no large terms cancel."""
    kinds, kind = _distinct(data)
    counts, totals = np.bincount(kind), np.bincount(data.path, data.gain)
    means = np.bincount(kind, data.gain) / counts
    ratios = data.gain / means[kind]
    scatter = np.bincount(kind, ratios - 1 - np.log(ratios))
    start, length = data.age[data.firsts], np.bincount(data.path, data.duration)

    def height(values: Values) -> float:
        shapes, rate = kinds.laws(values).shape, values["rate"]
        alike = counts @ log_density(shapes, rate * means) + kind.size * np.log(rate)
        alike -= (shapes - 1) @ scatter
        if not (variation := values.get("rate_variation")):
            return alike
        if data.shares is None:
            whole = values["shape"] * gathered(start, length, values.get("exponent", 1.0))
        else:
            whole = np.bincount(data.path, shapes[kind])
        k, worn = variation**-2, rate * totals
        drawn = (k + whole) * np.log1p((whole - worn) / (k + worn)) + worn - whole
        return alike + np.sum(drawn + log_peak(k) - log_peak(k + whole))

    return height


def _inverse_gaussian(data: Increments) -> Height:
    time, gain = data.duration, data.gain
    constant = np.sum(np.log(time) - np.log(2 * np.pi * gain**3) / 2)

    def height(values: Values) -> float:
        misfit = np.sum((gain / values["mean"] - time) ** 2 / gain)
        return constant + (gain.size * np.log(values["shape"]) - values["shape"] * misfit) / 2

    return height


def _wiener(data: Increments) -> Height:
    count, total, logs = data.gain.size, data.duration.sum(), np.log(data.duration).sum()
    speed = data.gain.sum() / total
    scatter = np.sum((data.gain - speed * data.duration) ** 2 / data.duration)

    def height(values: Values) -> float:
        variance = values["volatility"] ** 2
        misfit = (scatter + total * (values["drift"] - speed) ** 2) / variance
        return -(logs + count * np.log(2 * np.pi * variance) + misfit) / 2

    return height
