"""From readings or lives to the time that each unit has left, and to the fleet's totals."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from renewal import InputError, Model, Result
from renewal.models.fitting._fit import Fit
from renewal.models.fitting._forecast._fleets import Fleet, of_lives, of_wear
from renewal.models.fitting._forecast._policy import Plan
from renewal.models.fitting._forecast._remaining import LifeOutlook, WearOutlook, remaining
from renewal.models.fitting._forecast._result import Forecast
from renewal.models.fitting._intervals import Intervals, between_ends
from renewal.models.fitting._options import Options, as_time, finite


def forecast(
    data: Any = None,
    *,
    failure_level: float | None = None,
    within: float | None = None,
    until: Any = None,
    now: Any = None,
    fitted: Fit | None = None,
    policy: Model | Callable[[Fit], Model] | None = None,
    **options: Any,
) -> Forecast:
    """The remaining life of each unit from now on, the most urgent first.

    With varying units, a unit's own readings tell its rate. With noise, they tell its true wear.
    With a `law`, the units are those that still run, each from its age.

    Parameters
    ----------
    data, **options
        The readings or lives and what to fit to them, as in `fit`.
    failure_level
        The level at which a unit fails, on the scale of the readings, also if they fall. The
        default is that of the `policy`.
    within, until
        Also give `failure_probability`, the chance to have failed by this time from now, or by this
        date or time.
    now
        A date, or a time on a clock that all units share, or "last-reading" for each unit's own.
        The default is the latest date, or "last-reading" if the times are numbers.
    fitted
        A fit to use, rather than fitting these data. It is converted to their unit.
    policy
        A model that has a `time` and takes a list as its `start`, or a function of the fit that
        gives one. It gets the fitted wear or law, and `Forecast.fleet` has its totals.

    Examples
    --------
    >>> levels = [[0, 0.5, 1.9, 2.2], [1, 1.8, 2.4, 3.3], [2, 2.9, 3.8, 5.1]]
    >>> found = forecast(time=[0, 1, 3, 4], level=levels, unit=["A", "B", "C"], failure_level=5)
    >>> found.units, found.failed.tolist(), found["median_remaining_life"].value.round(1).tolist()
    (('C', 'B', 'A'), [True, False, False], [0.0, 2.8, 4.5])
    """
    level, within = finite("failure_level", failure_level), finite("within", within, positive=True)
    asked = _checked(data, options, fitted)
    if (level is None and policy is None) if asked.law is None else level is not None:
        raise InputError("readings of wear need --failure-level, and lives under --law take none")
    fleet = (of_wear if asked.law is None else of_lives)(asked, fitted, now)
    fit, estimate, notes = fleet.fit, fleet.fit._estimate, fleet.notes
    plan = None if policy is None else Plan(policy, fleet, asked.confidence)
    level = plan.failure_level(level) if plan and asked.law is None else level
    within, ahead = _horizon(fleet, within, until)

    def answers(point: np.ndarray) -> tuple[Any, dict[str, Any], dict[str, Any]]:
        values = estimate.named(point)
        outlook = LifeOutlook(fleet, values) if level is None else WearOutlook(fleet, values, level)
        totals = plan.totals(point, outlook) if plan else {}
        return outlook, remaining(outlook, fleet.unread, ahead, fleet.pace), totals

    ends = estimate.axes(fit.confidence, asked.confidence).reshape(-1, estimate.point.size)
    best, values, totals = answers(estimate.point)
    moved, failed = [(values, totals), *(answers(end)[1:] for end in ends)], best.failed
    for each, total in moved:
        for name, value in each.items():
            value[failed] = name == "failure_probability"
        # A repaired system may fail again, which only a policy counts.
        if ahead is not None and not fit.repairs:
            total["expected_failures"] = fleet.count @ (each["failure_probability"] * ~failed)
    if failed.all():
        notes.append(
            f"Every unit is past the failure level {level:g}. It is a level on the scale of the "
            "readings, not a change in them."
        )
    lives = values["mean_remaining_life"], values["median_remaining_life"]
    worn = fleet.time if fleet.level is None else asked.sign * fleet.level
    order = np.lexsort((-worn, *lives, -values.get("failure_probability", 0 * worn), ~failed))
    ordered = [{name: one[order] for name, one in each.items()} for each, _ in moved]
    found = _spread(ordered, asked.confidence, estimate.widening)
    return Forecast(
        found.results,
        found.limits,
        asked.confidence,
        units=tuple(fleet.names[at] for at in order),
        time=fleet.time[order],
        level=None if fleet.level is None else fleet.level[order],
        count=fleet.count[order],
        failed=failed[order],
        failure_level=level,
        within=within,
        until=None if until is None else str(until),
        now=fleet.now,
        origin=fleet.origin,
        time_unit=fleet.time_unit or fit.time_unit,
        fleet=_spread([total for _, total in moved], asked.confidence, estimate.widening),
        policy=plan and plan.model,
        fit=fit,
        reading=tuple(fleet.log),
        notes=tuple(notes),
        _seen=fleet.seen[order],
        _fans=(best, order),
        _source=asked.source,
    )


def _checked(data: Any, given: dict[str, Any], fitted: Fit | None) -> Options:
    """The options, with those that a given fit implies."""
    law = {"law": fitted._kind} if isinstance(fitted, Fit) and fitted.law else {}
    options = Options.of(data, law | given)
    if options.trend and options.profile is not None:
        raise InputError("a forecast takes --trend or --profile, not both. Leave one out")
    if fitted is None:
        return options
    if not isinstance(fitted, Fit):
        raise InputError(f"fitted = {fitted!r} must be what fit or load_fit returns")
    if fitted.profiles:
        raise InputError("a forecast with profiles fits its own readings. Give --profile instead")
    implied: dict[str, Any] = {
        "process": fitted.process,
        "trend": bool(fitted.process) and "exponent" in fitted,
        "varying_units": bool(fitted.process) and "rate_variation" in fitted,
        "noise": bool(fitted.process) and "noise" in fitted,
        "falling": fitted.falling,
        "resolution": fitted.resolution,
        "law": fitted.law and fitted._kind,
        "repairs": fitted.repairs,
    }
    others = [name for name in implied if getattr(options, name) != implied[name]]
    others += ["profile", "compare", "new_level", "fix"]
    options.refuse(others, "is not part of the given fit. Leave it out")
    implied["confidence"] = given.get("confidence", fitted.confidence)
    implied["covariate"] = given.get("covariate", fitted.covariates or None)
    return dataclasses.replace(options, **implied)


def _horizon(fleet: Fleet, within: float | None, until: Any) -> tuple[float | None, Any]:
    """The time from now that is asked about if all units share it, and that of each unit."""
    if until is None:
        return within, None if within is None else np.full(fleet.time.size, within)
    if within is not None:
        raise InputError("--within and --until both end the forecast. Give one")
    if fleet.origin is None and fleet.level is None:
        raise InputError("--until needs lives that are given by dates. For ages, give --within")
    end = as_time("until", until, fleet.origin, fleet.time_unit)
    if np.min(ahead := end - fleet.seen - fleet.unread) <= 0:
        raise InputError(f"until = {until} must be later than now, and than every reading")
    return None if fleet.now is None else end - fleet.now, ahead


def _spread(moved: list[dict[str, Any]], confidence: float, widening: Any) -> Intervals:
    """From results at the estimate, and then at the ends of its axes.

    The standard error is the one that the secants across the axes imply.
    """
    results, limits = {}, {}
    for name, value in moved[0].items():
        at_ends = np.stack([one[name] for one in moved[1:]], -1).reshape(*np.shape(value), -1, 2)
        is_chance, value = name == "failure_probability", np.asarray(value)
        with np.errstate(invalid="ignore"):
            spans = np.diff(at_ends)[..., 0]
        reach = np.linalg.norm(np.where(np.isnan(spans), 0.0, spans), axis=-1)
        # At the edge of its range, a value has no logarithm to go by.
        at_edge = (value == 0) | ~at_ends.all((-2, -1))
        at_edge = np.minimum(value, 1 - value) < 1e-12 if is_chance else at_edge
        scales = "linear", "logit" if is_chance else "log"
        plain, curved = (between_ends(value, at_ends, one, widening) for one in scales)
        low, high = np.where(at_edge, plain, curved)
        results[name] = Result(value[()], reach / (-2 * ndtri((1 - confidence) / 2)))
        limits[name] = np.maximum(low, 0.0), np.minimum(high, 1.0 if is_chance else np.inf)
    return Intervals(OrderedDict(results), limits, confidence)
