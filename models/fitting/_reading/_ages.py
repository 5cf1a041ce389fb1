"""The numbers of lives, from the columns that have their roles."""

import dataclasses
import datetime
from collections.abc import Callable
from typing import Any

import numpy as np

from renewal import InputError
from renewal.models.fitting._lives._data import Lives, Records
from renewal.models.fitting._options import SECONDS, Options, as_date, as_time
from renewal.models.fitting._reading._cells import Column, as_name, decimal_mark, read_numbers
from renewal.models.fitting._reading._questions import Unclear
from renewal.models.fitting._reading._sources import read_units
from renewal.models.fitting._reading._status import read_status
from renewal.models.fitting._reading._times import read_times

REMOVED = {"removed", "removal", "replaced", "retired", "scrapped", "ausbau", "ausgebaut"}


def read_records(
    roles: dict[str, Column],
    place: Callable[[int], str],
    separator: str,
    options: Options,
    log: list[str],
    named: Column | None = None,
) -> Records:
    """The rows, not yet checked. `named` names them, if no column has the role of the unit."""
    numbers = [one for role, one in roles.items() if role not in ("unit", "status")]
    mark = decimal_mark(numbers, separator, options, log)
    ages, unit, origin, born = _ages(roles, mark, options, log)
    time = ages.get("time", ages.get("lower"))
    assert time is not None
    size, entry = time.size, np.nan_to_num(ages.get("entry", np.zeros(time.size)))
    gone, upper = False, ages.get("upper", time)
    is_open = np.isnan(upper) & (born is not None and "time" in roles)
    failed, is_early = _fates(roles, upper, is_open, options, log)
    if "upper" in roles:
        for row in np.flatnonzero(failed & ~is_early & ~np.isfinite(upper)).tolist():
            raise InputError(f"{place(row)}: a failure with no upper end. Equal ends are a time")
        # A unit that has not failed worked up to the later end.
        upper = np.where(np.isfinite(upper), upper, time)
        time = np.where(failed, np.where(np.nan_to_num(time) == 0, entry, time), upper)
    elif born is not None:
        ends = born + time
        latest = np.nanmax(np.append(ends, born))
        # Beside empty cells, a date says that a unit has gone. So may its heading.
        is_removal = bool(REMOVED & {*roles["time"].heading.words})
        gone = ~is_open if is_open.any() else is_removal & (ends < latest - 1e-9)
        time = np.where(is_open, _now(latest, is_open, origin, unit, place, options) - born, time)
    elif options.now is not None:
        raise InputError("--now is for lives that are given by two dates. Leave it out")
    time = np.where(is_early, np.where(np.isnan(upper), upper, np.fmin(entry, upper)), time)

    count = read_numbers(roles["count"], mark)[0] if "count" in roles else np.ones(size)
    covariates = {role: one for role, one in roles.items() if role.startswith("covariate ")}
    names = tuple(one.name or role.removeprefix("covariate ") for role, one in covariates.items())
    values = np.reshape([read_numbers(one, mark)[0] for one in covariates.values()], (-1, size)).T
    systems, named = np.arange(size), roles.get("unit", named)
    if options.repairs:
        systems = read_units(roles["unit"], log)[1] if "unit" in roles else 0 * systems
    lives = Lives(
        time, np.where(failed, upper, np.inf), entry, count, values, systems, np.arange(size)
    )

    def name(row: int) -> str:
        return (named and as_name(named.cells[row])) or place(row)

    return Records(lives, names, name, unit, log, origin, born, np.flatnonzero(gone))


def _ages(
    roles: dict[str, Column], mark: str, options: Options, log: list[str]
) -> tuple[dict[str, np.ndarray], str | None, datetime.datetime | None, np.ndarray | None]:
    """The ages by role and their unit. If dates give them, also the first, and each unit's own."""
    ages: dict[str, np.ndarray] = {}
    unit, origin, born = None, None, None
    if (installed := roles.get("installed")) is not None:
        if not installed.dated:
            raise InputError(f"--installed takes dates, and {installed} has none. See --entry")
        born, unit, origin = read_times(installed, mark, options, log)
        for row in np.flatnonzero(np.isnan(born)).tolist():
            raise InputError(f"{installed.place(row)}: the date of installing is missing")
    for role in (role for role in ("time", "upper", "lower", "entry") if role in roles):
        alike = dataclasses.replace(
            options, time_unit=unit if unit in SECONDS else options.time_unit
        )
        ages[role], own, start = read_times(roles[role], mark, alike, [] if unit else log)
        unit = unit or own
        if start is not None and (origin is None or born is None):
            raise InputError(
                f"{roles[role].place(0)}: a life is an age, and this is a date. Name the column "
                "of the dates that it counts from with --installed"
            )
        if start is not None and origin is not None:
            age = ages[role] + (start - origin).total_seconds() / SECONDS[str(unit)] - born
            # Rounded, so that equal spans between different dates stay equal.
            ages[role] = (age.clip(0) if role == "entry" else age).round(9) + 0.0
    return ages, unit, origin, born


def _fates(
    roles: dict[str, Column], upper: np.ndarray, is_open: Any, options: Options, log: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each unit failed, and whether that was at some age before its time."""
    failed, is_early = (
        np.isfinite(upper) if "upper" in roles else ~is_open,
        np.zeros(upper.size, bool),
    )
    if (status := roles.get("status")) is None:
        if options.failed is not None:
            raise InputError("--failed needs a column of the status. Name it with --status")
        if "upper" not in roles:
            units = "every unit" + " with a second date" * bool(is_open.any())
            log.append(f"no column of the status: {units} is taken to have failed (see --status)")
        return failed, is_early
    if is_open.any():
        # A unit that has no date of removal needs no status.
        rows, whole = np.flatnonzero(~(is_open & np.equal(status.words, "")[status.codes])), status
        status = Column(
            whole.cells[rows], lambda at: whole.place(rows[at]), whole.name, whole.number
        )
    told: Any = rows if is_open.any() else slice(None)
    failed[told], is_early[told] = read_status(status, options.failed, "upper" in roles, log)
    for row in np.flatnonzero(is_open & failed).tolist():
        raise InputError(f"{roles['time'].place(row)}: the date of this failure is missing")
    return failed, is_early


def _now(
    latest: float,
    is_open: np.ndarray,
    origin: Any,
    unit: Any,
    place: Callable[[int], str],
    options: Options,
) -> float:
    """The time up to which the units with no date of removal have worked."""
    last = as_date(latest, origin, unit)
    if options.now is None and is_open.any():
        raise Unclear(
            f"{place(int(is_open.argmax()))} has no second date, so its unit is still running. Say "
            "up to which date with --now",
            [("the records end on their latest date", {"now": last})],
        )
    if (
        options.now is not None
        and (now := as_time("now", options.now, origin, unit)) < latest - 1e-9
    ):
        raise InputError(f"now = {options.now} is before the latest date, {last}. Give a later one")
    return latest if options.now is None else now
