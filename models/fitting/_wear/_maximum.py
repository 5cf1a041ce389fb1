"""From increments to an estimate of the wear, in closed form or by a search."""

import numpy as np

from renewal import InputError
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._profile import estimate_at
from renewal.models.fitting._search import Peak, climb, height_at, maximize, settle
from renewal.models.fitting._wear._censored import maximize_censored
from renewal.models.fitting._wear._filter import GRIDS
from renewal.models.fitting._wear._increments import Form, Increments
from renewal.models.fitting._wear._likelihood import Chart
from renewal.models.fitting._wear._plain import maximize_exact

# From this many increments of plain gamma wear on, the delta method covers as it claims.
DELTA_METHOD_FROM = 150
# Starts are tried on this many increments, exact or noisy, which takes about a second.
_SAMPLE = {False: 20_000, True: 600}


def estimate_wear(data: Increments, form: Form, confidence: float | None) -> Estimate:
    """The maximum of the likelihood. Without a `confidence`, no limits are sought."""
    chart = Chart(data, form)
    if form.process == "gamma" and len(chart.coordinates) == 2 and data.shares is None:
        return _plain(data, chart, confidence)
    _check_design(data, chart)
    surface, most = chart.surface(data), _SAMPLE[form.noise]
    sample = chart.surface(data.thinned(most)) if data.gain.size > 2 * most else None
    peak, notes = maximize(surface, chart.starts(), sample), []
    for level in range(1, len(GRIDS) if form.noise else 0):
        finer = chart.surface(data, level)
        change = abs(height_at(finer, peak.point) - peak.height)
        if change < 0.02 + 1e-4 * data.gain.size:
            break
        surface, peak = finer, settle(finer, climb(finer, peak.point, _thawed(peak)))
    else:
        if form.noise and change > 1:
            notes.append(
                "The filter of the noise reached its finest grid, where the log-likelihood still "
                f"changed by {change:.2g}. Look for a stray reading, or keep fewer readings."
            )
    if form.noise and not chart.values(peak.point)["noise"]:
        # Without noise the likelihood is exact, and can be climbed to the last digit.
        peak = climb(surface._replace(stride=0.01, tolerance=1e-8), peak.point, peak.basis)
    estimate = estimate_at(surface, peak, confidence)
    return estimate._replace(notes=(*notes, *estimate.notes, *_at_zero(chart, peak)))


def _thawed(peak: Peak) -> np.ndarray:
    """The basis of a peak, with a column again for each deviation that was put at 0."""
    return np.c_[peak.basis, 0.1 * np.eye(peak.point.size)[:, ~peak.basis.any(axis=1)]]


def _plain(data: Increments, chart: Chart, confidence: float | None) -> Estimate:
    if (resolution := chart.form.resolution) is None:
        best = maximize_exact(data.duration, data.gain)
    else:
        best = maximize_censored(data.duration, data.gain, resolution)
    values = {"shape": best.shape, "rate": best.rate}
    estimate = Estimate(values, best.covariance, best.log_likelihood, 2)
    if confidence is None or data.gain.size >= DELTA_METHOD_FROM:
        return estimate
    shape = best.shape * chart.duration
    point, surface = np.log([shape, shape / best.rate / chart.gain]), chart.surface(data)
    # The two coordinates are uncorrelated, and the mean's variance is that of the total gain.
    errors = [np.sqrt(best.covariance[0, 0]) / best.shape, (shape * data.gain.size) ** -0.5]
    peak = Peak(point, height_at(surface, point), np.diag(errors), True)
    try:
        found = estimate_at(surface, peak, confidence)
    except InputError as error:
        # A coarse gauge can leave a true maximum too flat for a profile.
        note = f"The intervals rest on the delta method alone, since {error}"
        return estimate._replace(notes=(note,))
    return estimate._replace(ends=found.ends, notes=found.notes)


def _check_design(data: Increments, chart: Chart) -> None:
    """Name the cause where the plan of the readings cannot give a parameter."""
    form, count, free = chart.form, data.gain.size, len(chart.coordinates)
    if count < free + (free > 2):
        raise InputError(f"{count} increments cannot give {free} parameters. Add readings")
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
        "noise": "noise is best at 0. Its interval is one-sided, and the fit is that without --noise.",
    }
    if chart.least_noise:
        claims["noise"] = "noise is best at the rounding of the gauge. Its interval is one-sided."
    pairs = zip(chart.coordinates, peak.point, strict=True)
    return [claims[one.name] for one, value in pairs if one.even and value == 0]
