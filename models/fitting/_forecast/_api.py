"""From readings to the time that each unit has left."""

import dataclasses
import math
from collections import OrderedDict
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri

from renewal import InputError, Result
from renewal.models.fitting._api import Read, fit_wear, read_wear
from renewal.models.fitting._fit import Fit
from renewal.models.fitting._forecast._clock import common_time, in_time_unit, pace_of
from renewal.models.fitting._forecast._futures import MOST_STEPS, sample_futures
from renewal.models.fitting._forecast._remaining import Fans, Outlook
from renewal.models.fitting._forecast._result import Forecast
from renewal.models.fitting._forecast._state import Units, present_lives
from renewal.models.fitting._intervals import between_ends
from renewal.models.fitting._options import SECONDS, Options
from renewal.models.fitting._reading._questions import check_decoded


def forecast(
    data: Any = None,
    *,
    failure_level: float,
    within: float | None = None,
    now: Any = None,
    fitted: Fit | None = None,
    **options: Any,
) -> Forecast:
    """The remaining life of each unit from now on, the most urgent first.

    With varying units, a unit's own readings tell its rate. With noise, they tell its true wear.

    Parameters
    ----------
    data, **options
        The readings and what to fit to them, as in `fit`.
    failure_level
        The level at which a unit fails, on the scale of the readings, also if they fall.
    within
        Also give `failure_probability`, the chance to have failed by this time from now.
    now
        A date, or a time on a clock that all units share, or "last-reading" for each unit's own.
        The default is the latest date, or "last-reading" if the times are numbers.
    fitted
        A fit of wear to use, rather than fitting these readings. It is converted to their unit.

    Examples
    --------
    >>> levels = [[0, 0.5, 1.9, 2.2], [1, 1.8, 2.4, 3.3], [2, 2.9, 3.8, 5.1]]
    >>> found = forecast(time=[0, 1, 3, 4], level=levels, unit=["A", "B", "C"], failure_level=5)
    >>> found.units, found.failed.tolist(), found["median_remaining_life"].value.round(1).tolist()
    (('C', 'B', 'A'), [True, False, False], [0.0, 2.8, 4.5])
    """
    if not (isinstance(failure_level, Real) and math.isfinite(failure_level)):
        raise InputError(f"failure_level = {failure_level!r} must be a finite number")
    if within is not None and not (isinstance(within, Real) and 0 < within < math.inf):
        raise InputError(f"within = {within!r} must be a finite time above 0")
    asked = _checked(data, options, fitted)
    read = read_wear(asked)
    wanted = fitted.time_unit if fitted and read.readings.dated and not asked.time_unit else None
    if wanted in SECONDS and wanted != read.readings.time_unit:
        read = read_wear(dataclasses.replace(asked, time_unit=wanted))
    for name in (one for one in read.readings.names if "\\x" in one):
        check_decoded(f"a unit is named '{name}'")
    fit = fitted or fit_wear(asked, read)
    notes, sign = list(fit.notes), asked.sign
    pace = pace_of(fit, read.readings, notes)
    shares = fit._data.increments.shares if fit.profiles else None
    units = present_lives(read.paths, shares, _still_there(read, notes))
    if fit.profiles:
        units = units._replace(profile=_present_profiles(read, units, fit))

    are_ages = asked.trend or asked.from_zero or read.readings.ages
    now = common_time(now, read, units.last, are_ages, notes)
    unread = np.zeros(units.last.time.size) if now is None else now - units.last.time
    failure, estimate = sign * float(failure_level), fit._estimate
    steps = _steps_to_sample(estimate.values, units, failure, notes) if fit.profiles else 0

    def outlook(values: dict[str, Any]) -> Outlook:
        futures = sample_futures(values, steps) if steps else None
        return Outlook(units, in_time_unit(values, pace), futures, unread)

    best = outlook(estimate.values)
    values = best.results(failure, within)
    ends = estimate.axes(fit.confidence, asked.confidence).reshape(-1, estimate.point.size)
    moved = [outlook(estimate.named(end)).results(failure, within) for end in ends]
    # With noise, a unit counts as failed if that is more likely than not.
    states = best.states
    failed = np.bincount(states.unit, states.chance * (states.wear >= failure)) >= 0.5
    if failed.all():
        notes.append(
            f"Every unit is past the failure level {failure_level:g}. It is a level on the scale "
            "of the readings, not a change in them."
        )

    chance = values.get("failure_probability", 0 * failed)
    lives = (values[f"{one}_remaining_life"] * ~failed for one in ("mean", "median"))
    order = np.lexsort((-units.last.level, *lives, -chance, ~failed))
    results, limits = OrderedDict(), {}
    for name, value in values.items():
        at_ends = np.stack([one[name] for one in moved], axis=-1).reshape(value.size, -1, 2)
        is_chance = name == "failure_probability"
        value[failed], at_ends[failed] = is_chance, is_chance
        error, low, high = _spread(value, at_ends, is_chance, asked.confidence, estimate.widening)
        results[name], limits[name] = Result(value[order], error[order]), (low[order], high[order])
    last = units.last
    return Forecast(
        results,
        limits,
        asked.confidence,
        units=[last.names[unit] for unit in last.unit[order]],
        time=last.time[order],
        level=sign * last.level[order],
        failed=failed[order],
        failure_level=float(failure_level),
        within=None if within is None else float(within),
        now=now,
        origin=read.readings.origin,
        time_unit=read.readings.time_unit or fit.time_unit,
        fit=fit,
        reading=read.log,
        notes=notes,
        _fans=Fans(best, read.paths, order, sign, failure),
        _source=asked.source,
    )


def _checked(data: Any, given: dict[str, Any], fitted: Fit | None) -> Options:
    """The options, with those that a given fit implies."""
    known = [field.name for field in dataclasses.fields(Options)[1:]]
    for name in given:
        if name not in known:
            raise InputError.unknown("option", name, known)
    if fitted is not None and not isinstance(fitted, Fit):
        raise InputError(f"fitted = {fitted!r} must be what fit or load_fit returns")
    if given.get("law") is not None or (fitted is not None and fitted.law):
        raise InputError("a forecast follows readings of wear, and a law of lives has none")
    options = Options(data, **given)
    if options.trend and options.profile is not None:
        raise InputError("a forecast takes --trend or --profile, not both. Leave one out")
    if fitted is None:
        return options
    if fitted.profiles:
        raise InputError("a forecast with profiles fits its own readings. Give --profile instead")
    implied: dict[str, Any] = {
        "process": fitted.process,
        "trend": "exponent" in fitted,
        "varying_units": "rate_variation" in fitted,
        "noise": "noise" in fitted,
        "falling": fitted.falling,
        "resolution": fitted.resolution,
    }
    others = [name for name in implied if getattr(options, name) != implied[name]]
    options.refuse(
        [*others, "profile", "compare", "new_level"], "is not part of the given fit. Leave it out"
    )
    return Options(
        data, **dict(given | implied, confidence=given.get("confidence", fitted.confidence))
    )


def _still_there(read: Read, notes: list[str]) -> np.ndarray:
    """The units whose last reading is of the item that is in place now."""
    readings, paths, _ = read
    last = np.full(len(readings.names), -np.inf)
    np.maximum.at(last, paths.unit, paths.time)
    kept = np.isfinite(last)
    unread = readings.replaced & np.isnan(readings.level)
    kept[readings.unit[unread & (readings.time >= last[readings.unit])]] = False
    if not kept.any():
        raise InputError("no unit has a reading since it was new, so there is nothing to forecast")
    if not kept.all():
        names = ", ".join(readings.names[unit] for unit in np.flatnonzero(~kept)[:5])
        notes.append(
            f"Units with no reading since they were new are left out: {(~kept).sum()} ({names})."
        )
    return kept


def _present_profiles(read: Read, units: Units, fit: Fit) -> np.ndarray:
    """The last profile that each unit showed up to its last reading."""
    readings, last = read.readings, units.last
    assert readings.profile is not None
    until, codes = np.full(len(readings.names), -np.inf), np.full(len(readings.names), -1)
    until[last.unit] = last.time
    rows = np.flatnonzero((readings.profile >= 0) & (readings.time <= until[readings.unit]))
    rows = rows[np.argsort(readings.time[rows], kind="stable")]
    codes[readings.unit[rows]] = readings.profile[rows]
    if (lacking := codes[last.unit] < 0).any():
        where = readings.describe(last.entry[lacking.argmax()])
        raise InputError(f"{where}: the profile is missing. Fill it in")
    return np.array([fit.profiles.index(name) for name in readings.profile_names])[codes[last.unit]]


def _steps_to_sample(values: dict[str, Any], units: Units, failure: float, notes: list[str]) -> int:
    """Enough for the unit with most life left to fail in the mildest profile."""
    needed = values["rate"] * max(failure - units.last.level.min(), 0.0) + 1
    needed = (needed + 4 * np.sqrt(needed)) * (1 + 3 * values.get("rate_variation", 0.0))
    if needed / values["shape"].mean() > MOST_STEPS:
        notes.append(
            f"The usage was sampled up to its limit of {MOST_STEPS} units of time. For longer "
            "lives, the spread that it adds is overstated."
        )
    return int(np.clip(needed / values["shape"].min(), 2, MOST_STEPS))


def _spread(
    value: np.ndarray, at_ends: np.ndarray, is_chance: bool, confidence: float, widening: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard error that the secants across the axes imply, and the interval."""
    error = np.linalg.norm(np.diff(at_ends)[..., 0], axis=-1) / (-2 * ndtri((1 - confidence) / 2))
    curved = between_ends(value, at_ends, "logit" if is_chance else "log", widening)
    # At the edge of its range, a value has no logarithm to go by.
    at_edge = (
        (np.minimum(value, 1 - value) < 1e-12) if is_chance else (value == 0) | ~at_ends.all((1, 2))
    )
    low, high = np.where(at_edge, between_ends(value, at_ends, "linear", widening), curved)
    return error, np.maximum(low, 0.0), np.minimum(high, 1.0 if is_chance else np.inf)
