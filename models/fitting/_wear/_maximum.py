"""From increments to an estimate of the wear, in closed form or by a search."""

import dataclasses

import numpy as np

from renewal import InputError
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._options import Form
from renewal.models.fitting._profile import estimate_at
from renewal.models.fitting._search import Peak, Surface, climb, maximize, rank_of, settle
from renewal.models.fitting._wear._filter import GRIDS, level_for
from renewal.models.fitting._wear._increments import Increments
from renewal.models.fitting._wear._likelihood import Chart
from renewal.models.fitting._wear._normal import normal_log_likelihood
from renewal.models.fitting._wear._plain import maximize_exact

# From this many increments of plain gamma wear on, the delta method misses equally on both sides.
_DELTA_METHOD_FROM = 5000
# Starts are tried on this many increments, which takes about a second.
_SAMPLE = 20_000
_FEW_NOISY = 1000


def estimate_wear(data: Increments, form: Form, confidence: float | None) -> Estimate:
    """The maximum of the likelihood. Without a `confidence`, no limits are sought."""
    chart = Chart(data, form)
    is_plain = form.process == "gamma" and len(chart.coordinates) == 2 and data.shares is None
    if is_plain and data.gain.size >= _DELTA_METHOD_FROM:
        confidence = None
    if is_plain and form.resolution is None:
        return _plain(data, chart, confidence)
    _check_design(data, chart)
    notes: list[str] = []
    if form.noise:
        surface, peak = _noisy_peak(data, chart, notes)
    else:
        sample = chart.surface(data.thinned(_SAMPLE)) if data.gain.size > 2 * _SAMPLE else None
        surface = chart.surface(data)
        peak = maximize(surface, chart.starts(), sample)
    estimate = estimate_at(surface, peak, confidence)
    return estimate._replace(notes=(*notes, *estimate.notes, *_at_zero(chart, peak)))


def _noisy_peak(data: Increments, chart: Chart, notes: list[str]) -> tuple[Surface, Peak]:
    """Start from a normal stand-in, and refine the filter until its grid no longer matters."""
    normal = Surface(
        lambda point: normal_log_likelihood(data, chart.values(point)),
        chart.coordinates,
        chart.values,
        stride=0.1,
    )
    starts = chart.starts()
    basis = 0.1 * np.eye(len(chart.coordinates))
    pilot = max((climb(normal, start, basis) for start in starts), key=rank_of)
    if pilot.found:
        # The stand-in cannot see noise that is small beside skewed gains. The falls show it.
        at, falls = int(chart.form.varying_units), data.gain[data.gain < 0] / chart.deviation
        seen = np.sqrt(np.mean(falls**2)) if falls.size else 0.05
        noises = max(abs(pilot.point[at]), -falls.min(initial=0.0) / 6), seen
        starts += [np.r_[pilot.point[:at], noise, pilot.point[at + 1 :]] for noise in noises]
        basis = pilot.basis
    level = level_for(data, chart.values(pilot.point if pilot.found else starts[2]))
    level = min(level, len(GRIDS) - 1)
    surface = chart.surface(data, level)
    starts.sort(key=lambda start: -surface.at(start))
    # Rival peaks belong to small samples, where a second search costs little.
    tried = starts[: 1 + (data.gain.size * (1 + 4 * chart.form.varying_units) < _FEW_NOISY)]
    peak = max((climb(surface, start, basis) for start in tried), key=rank_of)
    for finer in (chart.surface(data, one) for one in range(level + 1, len(GRIDS))):
        if abs(finer.at(peak.point) - peak.height) < 0.05 + 1e-4 * data.gain.size:
            break
        surface, peak = finer, climb(finer, peak.point, peak.basis if peak.found else basis)
    peak = settle(surface, peak)
    values = chart.values(peak.point)
    if level_for(data, values) == len(GRIDS):
        notes.append(
            "The noise is so much larger than the scatter of one increment that the filter stopped "
            "at its finest grid, and shape is only rough. Keep fewer readings of each unit."
        )
    if not values["noise"]:
        # Without noise the likelihood is exact, and can be climbed to the last digit.
        peak = climb(dataclasses.replace(surface, stride=0.01), peak.point, peak.basis)
    return surface, peak


def _plain(data: Increments, chart: Chart, confidence: float | None) -> Estimate:
    estimate = maximize_exact(data.duration, data.gain)
    if confidence is None:
        return estimate
    shape, surface = estimate.values["shape"], chart.surface(data)
    point = np.log([shape * chart.duration, 1.0])
    # The two coordinates are uncorrelated, and the mean's variance is that of the total gain.
    errors = [np.sqrt(estimate.covariance[0, 0]) / shape, (shape * data.duration.sum()) ** -0.5]
    found = estimate_at(surface, Peak(point, surface.at(point), np.diag(errors), True), confidence)
    # The closed form keeps digits that large shapes lose in the general likelihood.
    return found._replace(
        values=estimate.values,
        covariance=estimate.covariance,
        log_likelihood=estimate.log_likelihood,
    )


def _check_design(data: Increments, chart: Chart) -> None:
    """Name the cause where the plan of the readings cannot give a parameter."""
    form, count, free = chart.form, data.gain.size, len(chart.coordinates)
    if count < free + (free > 2):
        raise InputError(f"{count} increments cannot give {free} parameters. Add readings")
    if form.resolution is not None and form.resolution < 1e-18 * data.gain.max():
        raise InputError(
            f"resolution = {form.resolution:g} is finer than 64-bit floats. Leave it out"
        )
    if form.varying_units and data.path[-1] == 0:
        raise InputError(
            "one unit cannot give rate_variation. Add units, or leave out --varying-units"
        )
    if form.trend and not (np.ptp(data.age) or np.ptp(data.duration)):
        raise InputError(
            "every increment covers the same ages, which cannot give an exponent. Add readings at "
            "another age, or leave out --trend"
        )
    if data.gain.sum() <= 0:
        raise InputError("the levels do not rise on the whole: there is no wear to fit")
    if form.noise and form.resolution is None and data.gain.min() == 0:
        raise InputError(
            "some increments are 0 and none is negative, as on a coarse gauge, and then the data "
            "do not determine noise. Give the step of the gauge with --resolution"
        )


def _at_zero(chart: Chart, peak: Peak) -> list[str]:
    claims = {
        "rate_variation": "rate_variation is best at 0: the units differ no more than the process "
        "allows. Its interval is one-sided, and the fit is that without --varying-units.",
        "noise": "noise is best at 0. Its interval is one-sided, and the fit is that without "
        "--noise.",
    }
    if chart.least_noise:
        claims["noise"] = "noise is best at the rounding of the gauge. Its interval is one-sided."
    pairs = zip(chart.coordinates, peak.point, strict=True)
    return [claims[one.name] for one, value in pairs if one.even and value == 0]
