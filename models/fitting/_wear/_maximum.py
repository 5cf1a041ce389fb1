"""From increments to an estimate of the wear: the chart of each form, and its search."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from renewal import InputError
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._likelihood import Chart, Coordinate, Likelihood, Values
from renewal.models.fitting._options import Form
from renewal.models.fitting._profile import estimate_at
from renewal.models.fitting._search import Peak, best_of, climb, maximize, settle
from renewal.models.fitting._wear._filter import GRIDS, can_share, level_for
from renewal.models.fitting._wear._increments import Increments
from renewal.models.fitting._wear._likelihood import height_of
from renewal.models.fitting._wear._normal import normal_log_likelihood

# From this many increments of plain gamma wear on, the delta method misses equally on both sides.
_DELTA_METHOD_FROM = 5000
# Starts are tried on this many increments, which takes about a second.
_SAMPLE = 20_000
_FEW_NOISY = 1000
_MORE = "Add readings, or fit fewer parameters."
_KEYS = {"gamma": ("shape", "rate"), "inverse-gaussian": ("shape", "mean")}
_KEYS["wiener"] = ("volatility", "drift")


def estimate_wear(data: Increments, form: Form, confidence: float | None) -> Estimate:
    """The maximum of the likelihood. Without a `confidence`, no limits are sought."""
    _check_design(data, form)
    chart = _chart(data, form)
    if (count := data.gain.size) < (free := len(chart.keys)) + (free > 2):
        raise InputError(f"{count} increments cannot give {free} parameters. Add readings")
    if chart.keys == ["shape", "rate"] and count >= _DELTA_METHOD_FROM:
        confidence = None
    notes: list[str] = []
    if form.noise and form.process != "wiener":
        likelihood, peak = _noisy_peak(data, form, chart, notes)
    else:
        likelihood, is_slow = _likelihood(data, form, chart), count > 2 * _SAMPLE and free > 2
        peak = maximize(
            likelihood, _likelihood(data.thinned(_SAMPLE), form, chart) if is_slow else None
        )
    for key, at in zip(chart.keys, peak.point, strict=True):
        if at == 0 and key == "noise" and form.resolution:
            notes.append("noise is best at the rounding of the gauge. Its interval is one-sided.")
        elif at == 0 and key in ("noise", "rate_variation"):
            notes.append(f"{key} is best at 0, as if it were left out. Its interval is one-sided.")
    estimate = estimate_at(likelihood, peak, confidence)
    return estimate._replace(notes=(*estimate.notes, *notes))


def _likelihood(data: Increments, form: Form, chart: Chart, grid: Any = None) -> Likelihood:
    # The filter is approximate, and a likelihood of many readings is all but quadratic.
    is_filtered = form.noise and form.process != "wiener"
    is_large = data.gain.size > (2000 if is_filtered else 5e4)
    stride = 0.25 if is_large else 0.1 if is_filtered else 0.01 if form.resolution else 0.003
    return Likelihood(chart, height_of(data, form, grid), stride)


def _chart(data: Increments, form: Form) -> Chart:
    """Coordinates in which scatter and means are nearly uncorrelated.

    In order: the variation, the noise, the log shape of an average increment, the log exponent, the
    log ratios of the profiles' shapes to the first, and the log of the mean gain. Its three starts
    give the scatter to the process, to the noise or to the units.
    """
    count, paths, fix = data.gain.size, int(data.path[-1]) + 1, form.fix
    profiles = 0 if data.shares is None else data.shares.shape[1]
    gain, duration = data.gain.mean(), data.duration.mean()
    age = np.average(data.age + data.duration, weights=data.duration)
    residuals = data.gain - gain * data.duration / duration
    deviation, is_wiener = residuals.std(), form.process == "wiener"
    # The filter must reach the largest fall.
    reach = max(0.0, -(residuals.min() + gain) / deviation / 6)
    hidden = form.resolution and (
        f"A resolution of {form.resolution:g} explains all the scatter of the increments. "
        "Check it, or use readings that lie further apart."
    )
    if form.noise:
        hidden = "Noise can explain all the scatter: add units, or leave out --noise."
    (scatter, pace), means = _KEYS[form.process], max(profiles, 1) + form.trend
    of_a_mean = partial(Coordinate, size=count, means=means)
    of_a_deviation = partial(Coordinate, scatter=1, bounds=(0.0,))
    variation = "Add units, read each more often, or leave out --varying-units."
    trend = "It needs readings at three ages or more. Leave out --trend."
    noises = np.maximum([0.4, 0.1, 0.65], reach)
    shapes = 2 * np.log(gain / deviation) + np.array([0.4, 0.0, 2.0])
    if not (form.may_fall or form.resolution) and form.process == "gamma":
        shapes[0] = np.log(duration * _plain_shape(data))
    # Other sources of scatter leave the means less to do with the shape.
    power = 0.0 if hidden or form.varying_units else -0.5
    coordinates = [
        *[of_a_deviation("rate_variation", variation, (0.2, 0.05, 0.6), size=paths)]
        * form.varying_units,
        *[of_a_deviation("noise", "Leave out --noise.", noises, size=count)] * form.noise,
        of_a_mean(scatter, hidden or _MORE, shapes, -1, hidden=bool(hidden), power=power),
        *[of_a_mean("exponent", trend, (0.0, -0.5, 0.6))] * form.trend,
        *(of_a_mean(f"shape.{at}", _MORE, entry=at) for at in range(1, profiles)),
        of_a_mean(pace, _MORE),
    ]
    if form.varying_units or form.noise:
        # Then the mean rests on the scatter between paths, or between a few long stretches.
        rests_on = paths if form.varying_units else max(paths, count // 4, 4)
        coordinates[-1] = Coordinate(pace, _MORE, size=rests_on)

    def values(at: dict[str, float]) -> Values:
        shape, speed = np.exp(at[scatter]) / duration, gain / duration * np.exp(at[pace])
        found: dict[str, Any] = {"shape": shape, "rate": shape / speed}
        if form.process == "inverse-gaussian":
            found = {"mean": speed, "shape": shape * speed}
        if is_wiener:
            # The interval of a drift may reach below 0.
            drift = (gain + deviation * at[pace]) / duration
            found = {"drift": drift, "volatility": gain / duration / np.sqrt(shape)}
        if form.trend:
            found["exponent"] = fix.get("exponent", np.exp(at["exponent"]))
            found["shape"] *= age ** (1 - found["exponent"])
        if profiles:
            found["shape"] *= np.exp([0.0, *(at[f"shape.{n}"] for n in range(1, profiles))])
        if form.varying_units:
            found["rate_variation"] = abs(at["rate_variation"])
        if form.noise:
            # Rounding alone is some noise, which keeps the density at gains of 0 finite.
            found["noise"] = np.hypot(deviation * at["noise"], (form.resolution or 0) / np.sqrt(12))
        return found

    return Chart(coordinates, values, fix)


def _plain_shape(data: Increments) -> float:
    """The best shape α of plain gamma wear. With u_i the speed of a gain over the mean speed,

    Σ t_i [log(α t_i) − ψ(α t_i)] = Σ t_i [u_i − 1 − log u_i].
    """
    ratios = data.gain / data.duration * (data.duration.sum() / data.gain.sum())
    most = ratios.size / (data.duration @ (ratios - 1 - np.log(ratios)))
    lengths, counts = np.unique(data.duration, return_counts=True)

    def excess(factor: float) -> float:
        k = np.minimum(factor * most * lengths, 1e6)
        return counts @ (k * (np.log(k) - digamma(k))) / ratios.size - factor

    # 1/2 < k (log k − ψ(k)) < 1, which brackets the root within a factor of 2.
    return most * brentq(excess, 0.49, 1.01)


def _noisy_peak(
    data: Increments, form: Form, chart: Chart, notes: list[str]
) -> tuple[Likelihood, Peak]:
    """Start from a normal stand-in, and refine the filter until its grid no longer matters."""
    normal = Likelihood(chart, partial(normal_log_likelihood, data), 0.1)
    starts, basis = list(chart.starts), None
    pilot = best_of(climb(normal, start) for start in starts)
    rough = chart.values(pilot.point if pilot.found else starts[-1])
    levels = range(min(level_for(data, rough), len(GRIDS) - 1), len(GRIDS))
    likelihood, *finer_ones = (
        _likelihood(data, form, chart, (level, can_share(data, rough))) for level in levels
    )
    if pilot.found:
        # The stand-in cannot see noise that is small beside skewed gains. The falls show it.
        is_noise, basis = np.equal(chart.keys, "noise"), pilot.basis
        deviation = np.std(data.gain - data.gain.mean() * data.duration / data.duration.mean())
        falls = data.gain[data.gain < 0] / deviation
        seen = np.sqrt(np.mean(falls**2)) if falls.size else 0.05
        noises = np.maximum(abs(pilot.point), -falls.min(initial=0.0) / 6), seen
        starts += [np.where(is_noise, noise, pilot.point) for noise in noises]
    starts.sort(key=lambda start: -likelihood(start))
    # Rival peaks belong to small samples, where a second search costs little.
    tried = starts[: 1 + (data.gain.size * (1 + 4 * form.varying_units) < _FEW_NOISY)]
    peak = best_of(climb(likelihood, start, basis) for start in tried)
    for finer in finer_ones:
        if abs(finer(peak.point) - peak.height) < 0.05 + 1e-4 * data.gain.size:
            break
        likelihood, peak = finer, climb(finer, peak.point, peak.basis if peak.found else basis)
    peak = settle(likelihood, peak)
    values = chart.values(peak.point)
    if level_for(data, values) == len(GRIDS):
        notes.append(
            "The noise is so much larger than the scatter of one increment that the filter stopped "
            "at its finest grid, and shape is only rough. Keep fewer readings of each unit."
        )
    if not values["noise"]:
        # Without noise the likelihood is exact, and can be climbed to the last digit.
        peak = climb(Likelihood(chart, likelihood.height), peak.point, peak.basis)
    return likelihood, peak


def _check_design(data: Increments, form: Form) -> None:
    """Name the cause where the plan of the readings cannot give a parameter."""
    for key, value in form.fix.items():
        if value < 0 or (value == 0 and key not in ("noise", "rate_variation")):
            raise InputError(f"--fix {key} = {value:g} must be above 0")
        if key.startswith("shape") and data.shares is not None:
            raise InputError("--fix cannot hold the shapes of profiles. Leave it out")
    if form.resolution is not None and form.resolution < 1e-18 * data.gain.max():
        raise InputError(
            f"resolution = {form.resolution:g} is finer than 64-bit floats. Leave it out"
        )
    if form.varying_units and data.path[-1] == 0 and "rate_variation" not in form.fix:
        raise InputError(
            "one unit cannot give rate_variation. Add units, or leave out --varying-units"
        )
    if form.trend and not (np.ptp(data.age) or np.ptp(data.duration) or "exponent" in form.fix):
        raise InputError(
            "every increment covers the same ages, which cannot give an exponent. Add readings at "
            "another age, or leave out --trend"
        )
    if data.gain.sum() <= 0:
        raise InputError("the levels do not rise on the whole: there is no wear to fit")
    if not (form.may_fall or form.resolution or data.gain.min() > 0):
        raise InputError("some levels do not rise, which needs --noise")
    is_coarse = form.resolution is None and data.gain.min() == 0 and form.process != "wiener"
    if form.noise and is_coarse and "noise" not in form.fix:
        raise InputError(
            "some increments are 0 and none is negative, as on a coarse gauge, and then the data "
            "do not determine noise. Give the step of the gauge with --resolution"
        )
