"""The log-likelihood of wear in every form, and the coordinates in which it is searched.

Increment i has the gamma shape a_i and the gain d_i. If the rate of a path has a gamma law of shape
k and mean β, and the path gathers the shape A and the wear D, it contributes

    Σ [(a_i − 1) log d_i − log Γ(a_i)] + A log β
        + log(Γ(k + A) / Γ(k) k^A) − (k + A) log(1 + βD / k),

which ends in − βD as k grows. Inverse Gaussian gains have their density, and noise needs `_filter`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaln

from renewal.models.fitting._options import Form
from renewal.models.fitting._search import Coordinate, Surface
from renewal.models.fitting._wear._censored import log_chance
from renewal.models.fitting._wear._filter import filter_paths
from renewal.models.fitting._wear._gains import gathered
from renewal.models.fitting._wear._increments import Increments

Likelihood = Callable[[dict[str, Any]], float]

_MORE = "Add readings, or fit fewer parameters."
# Noise this far below the mean gain is lost in the rounding of the filter, and counts as none.
_NO_NOISE = 1e-6


class Chart:
    """Coordinates of order 1, in which scatter and means are nearly uncorrelated.

    In order: the variation, the noise, the log shape of an average increment, the log exponent,
    the log ratios of the profiles' shapes to the first, and the log of the mean gain.
    """

    def __init__(self, data: Increments, form: Form) -> None:
        self.form = form
        count, paths = data.gain.size, int(data.path[-1]) + 1
        self.profiles = 0 if data.shares is None else data.shares.shape[1]
        self.gain, self.duration = data.gain.mean(), data.duration.mean()
        self.age = np.average(data.age + data.duration, weights=data.duration)
        self.residuals = data.gain - self.gain * data.duration / self.duration
        self.deviation = self.residuals.std()
        # Rounding alone is this much noise, which keeps the density at gains of 0 finite.
        self.least_noise = (form.resolution or 0.0) / np.sqrt(12)

        means = max(self.profiles, 1) + form.trend
        trend = "It needs readings at three ages or more. Leave out --trend."
        variation = "Add units, read each more often, or leave out --varying-units."
        hidden = form.resolution and (
            f"A resolution of {form.resolution:g} explains all the scatter of the increments. "
            "Check it, or use readings that lie further apart."
        )
        if form.noise:
            hidden = "Noise can explain all the scatter: add units, or leave out --noise."
        # Other sources of scatter leave the means less to do with the shape.
        power = 0.0 if hidden or form.varying_units else -0.5
        self.coordinates = [
            *[Coordinate("rate_variation", variation, 1, paths, even=True)] * form.varying_units,
            *[Coordinate("noise", "Leave out --noise.", 1, count, even=True)] * form.noise,
            Coordinate(
                "shape", hidden or _MORE, -1, count, means, hidden=bool(hidden), power=power
            ),
            *[Coordinate("exponent", trend, 0, count, means)] * form.trend,
            *[Coordinate("the shape of each profile", _MORE, 0, count, means)]
            * (self.profiles - 1),
            Coordinate("the mean wear", _MORE, 0, count, means),
        ]
        if form.varying_units or form.noise:
            # Then the mean rests on the scatter between paths, or between a few long stretches.
            rests_on = paths if form.varying_units else max(paths, count // 4, 4)
            self.coordinates[-1] = self.coordinates[-1]._replace(size=rests_on, means=1)

    def values(self, point: np.ndarray) -> dict[str, Any]:
        """The parameters at a point, by their keys."""
        form, rest = self.form, list(point)
        extras = {}
        if form.varying_units:
            extras["rate_variation"] = abs(rest.pop(0))
        if form.noise:
            extras["noise"] = np.hypot(self.deviation * rest.pop(0), self.least_noise)
        shape, gain = np.exp(rest.pop(0)), self.gain * np.exp(rest.pop())
        if form.process != "gamma":
            mean = gain / self.duration
            return {"mean": mean, "shape": shape * mean / self.duration} | extras
        values = {"shape": shape / self.duration, "rate": shape / gain}
        if form.trend:
            values["exponent"] = np.exp(rest.pop(0))
            values["shape"] *= self.age ** (1 - values["exponent"])
        if self.profiles:
            values["shape"] *= np.exp([0.0, *rest])
        return values | extras

    def starts(self) -> list[np.ndarray]:
        """Points that give the scatter to the process, to the noise or to the units."""
        form = self.form
        shape = 2 * np.log(self.gain / self.deviation)
        # The filter must reach the largest fall.
        reach = max(0.0, -(self.residuals.min() + self.gain) / self.deviation / 6)
        return [
            np.array(
                [variation] * form.varying_units
                + [max(noise, reach)] * form.noise
                + [shape + calmer]
                + [exponent] * form.trend
                + [0.0] * max(self.profiles, 1)
            )
            for variation, noise, calmer, exponent in (
                (0.2, 0.4, 0.4, 0.0),
                (0.05, 0.1, 0.0, -0.5),
                (0.6, 0.65, 2.0, 0.6),
            )
        ]

    def surface(self, data: Increments, level: int = 0) -> Surface:
        """The log-likelihood of some increments, with the filter on a grid of this level."""
        likelihood = _likelihood(data, self.form, level)
        # The filter is approximate, and a likelihood of many readings is all but quadratic.
        is_large = data.gain.size > (2000 if self.form.noise else 5e4)
        stride = 0.25 if is_large else 0.1 if self.form.noise else 0.01
        return Surface(
            lambda point: likelihood(self.values(point)), self.coordinates, self.values, stride
        )


def _likelihood(data: Increments, form: Form, level: int) -> Likelihood:
    if form.resolution is not None and not form.noise:
        return _rounded(data, form.resolution)
    exact = _gamma(data) if form.process == "gamma" else _inverse_gaussian(data)
    least = _NO_NOISE * data.gain.mean()

    def likelihood(values: dict[str, Any]) -> float:
        if values.get("noise", 0.0) > least:
            return filter_paths(data, values, level).log_likelihood.sum()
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


def _gamma(data: Increments) -> Likelihood:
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


def _inverse_gaussian(data: Increments) -> Likelihood:
    time, gain = data.duration, np.where(data.gain > 0, data.gain, 1.0)
    constant = np.sum(np.log(time) - np.log(2 * np.pi * gain**3) / 2)

    def likelihood(values: dict[str, Any]) -> float:
        misfit = np.sum((gain / values["mean"] - time) ** 2 / gain)
        return constant + (gain.size * np.log(values["shape"]) - values["shape"] * misfit) / 2

    return likelihood


def _rounded(data: Increments, resolution: float) -> Likelihood:
    kinds, kind = _distinct(data, np.round(data.gain / resolution, 9))
    counts = np.bincount(kind)

    def likelihood(values: dict[str, Any]) -> float:
        shapes, rate = kinds.laws(values)
        return counts @ log_chance(shapes, rate * kinds.gain, rate * resolution)

    return likelihood
