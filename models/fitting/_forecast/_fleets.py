"""The units that a forecast is about, from readings or from lives, and the clock that they keep."""

import dataclasses
import datetime
from typing import Any, NamedTuple

import numpy as np

from renewal import InputError
from renewal.models.fitting._api import Read, fit_lives, fit_wear, read_wear
from renewal.models.fitting._fit import Fit
from renewal.models.fitting._forecast._state import present_lives
from renewal.models.fitting._options import SECONDS, Options, as_date, as_time
from renewal.models.fitting._reading._questions import Unclear, check_decoded
from renewal.models.fitting._readings import Paths

_OWN = "last-reading"
_OF_A_CALENDAR = ("days", "weeks", "months", "years")
# A unit that lags by so many usual intervals is either much younger or long unread.
_LAG = 3


class Fleet(NamedTuple):
    """Each row stands for `count` units, which were last seen at their own `time` and `level`.

    That was at the time `seen` since `origin`. One unit of these times is `pace` of the fit's, in
    which `history` counts: the `Units` of readings, or all `Lives` with the rows that go on.
    """

    fit: Fit
    names: list[str]
    time: np.ndarray
    level: np.ndarray | None
    count: np.ndarray  # type: ignore[assignment]
    seen: np.ndarray
    now: float | None
    origin: datetime.datetime | None
    time_unit: str | None
    pace: float
    history: Any
    log: list[str]
    notes: list[str]

    @property
    def unread(self) -> np.ndarray:
        """For how long each unit has not been seen."""
        return 0 * self.seen if self.now is None else np.maximum(self.now - self.seen, 0.0)

    def dates(self, times: Any) -> np.ndarray:
        """Times since the origin as NumPy's dates."""
        seconds = np.round(np.multiply(times, SECONDS[str(self.time_unit)])).astype("m8[s]")
        return np.datetime64(self.origin, "s") + seconds


def of_wear(asked: Options, fitted: Fit | None, now: Any) -> Fleet:
    """The item that is in place in each unit, at its last reading."""
    read = read_wear(asked)
    if read.readings.dated and (again := _in_unit_of(fitted, asked, read.readings.time_unit)):
        read = read_wear(again)
    readings, paths, log = read
    fit = fitted or fit_wear(asked, read)
    notes = list(fit.notes)
    pace = _pace(fit, readings.time_unit, readings.level_unit, notes)
    shares = fit._data[1].shares if fit.profiles else None
    paced = paths._replace(time=pace * paths.time, age=pace * paths.age)
    units = present_lives(paced, shares, _still_there(read, notes))
    last = units.last._replace(time=readings.time[units.last.entry])
    if fit.profiles:
        units = units._replace(profile=_present_profiles(read, last, fit))
    if now is None and readings.dated:
        now = float(readings.time[readings.replaced | ~np.isnan(readings.level)].max())
    elif now is None and not (asked.trend or asked.from_zero or readings.ages):
        _check_lag(read, last, notes)
    else:
        now = _now(now, last.time.max(), readings.origin, readings.time_unit)
    names, level = _decoded([last.names[unit] for unit in last.unit]), asked.sign * last.level
    clock = last.time, now, readings.origin, readings.time_unit, pace
    return Fleet(fit, names, last.time, level, np.ones(level.size), *clock, units, log, notes)


def of_lives(asked: Options, fitted: Fit | None, now: Any) -> Fleet:
    """The units that had not failed when they were last seen, and every repaired system."""
    from renewal.models.fitting._reading._lives import read_lives

    asked = dataclasses.replace(asked, now=None if str(now).strip().lower() == _OWN else now)
    records = read_lives(asked)
    if records.origin and (again := _in_unit_of(fitted, asked, records.time_unit)):
        records = read_lives(again)
    fit, lives = fitted or fit_lives(asked, records), records.lives
    if records.covariates != fit.covariates:
        raise InputError(f"the given fit has the covariates {list(fit.covariates)}, in that order")
    notes, going = list(fit.notes), np.roll(lives.first, -1) if fit.repairs else ~lives.failed
    if not fit.repairs and (gone := going & np.isin(lives.row, records.gone)).any():
        notes.append(f"Units that were removed with no failure are left out: {gone.sum()}.")
        going &= ~gone
    if not going.any():
        raise InputError("no unit is still running. A status or an empty date tells which are")
    pace, last = _pace(fit, records.time_unit, None, notes), lives.take(going)
    seen, origin, unit = last.time, records.origin, records.time_unit
    if records.born is not None:
        seen = seen + records.born[last.row]
        ends = np.where(lives.failed, lives.upper, lives.time) + records.born[lives.row]
        now = float(ends.max()) if now is None else _now(now, ends.max(), origin, unit)
    names = _decoded([records.name(row) for row in last.row.tolist()])
    clock = seen, now if origin else None, origin, unit, pace
    return Fleet(
        fit, names, last.time, None, last.count, *clock, (lives, going), records.log, notes
    )


def _decoded(names: list[str]) -> list[str]:
    for name in (one for one in names if "\\x" in one):
        check_decoded(f"a unit is named '{name}'")
    return names


def _in_unit_of(fitted: Fit | None, asked: Options, unit: str | None) -> Options | None:
    """The options that count dates in the unit of a given fit, if they do not yet."""
    is_other = fitted and fitted.time_unit in SECONDS.keys() - {unit} and not asked.time_unit
    return dataclasses.replace(asked, time_unit=fitted.time_unit) if fitted and is_other else None


def _pace(fit: Fit, ours: str | None, level_unit: str | None, notes: list[str]) -> float:
    """How many of the fit's units of time make one of the data's. Other units must agree."""
    theirs, pace = fit.time_unit, 1.0
    units = {"times": (ours, theirs), "levels": (level_unit, fit.level_unit)}
    if ours != theirs and ours in SECONDS and theirs in SECONDS:
        notes.append(f"The fit is in {theirs}, and was converted to the {ours} of these readings.")
        pace = SECONDS[ours] / SECONDS[theirs]
        del units["times"]
    for what, (ours, theirs) in units.items():
        if ours and theirs and ours.casefold() != theirs.casefold():
            raise InputError(
                f"these {what} are in {ours}, and those of the given fit in {theirs}. Convert the "
                f"readings to {theirs}, or leave out --fit"
            )
        if bool(ours) != bool(theirs):
            lacking = "The fit names" if ours else "The readings name"
            notes.append(f"{lacking} no unit of {what}. They are taken to be {ours or theirs}.")
    return pace


def _now(now: Any, latest: float, origin: Any, unit: str | None) -> float | None:
    """The time that all results count from, or None where each unit has a clock of its own."""
    if now is None or str(now).strip().lower() == _OWN:
        return None
    if (time := as_time("now", now, origin, unit)) < latest - 1e-9 * abs(latest):
        last = as_date(latest, origin, unit) if origin else f"time {latest:.8g}"
        raise InputError(f"now = {now} is before the latest reading, at {last}. Give a later time")
    return max(time, float(latest))


def _check_lag(read: Read, last: Paths, notes: list[str]) -> None:
    """Numbers are mostly each unit's own age or meter, as last read, but may be a calendar."""
    if not (lag := np.ptp(last.time)):
        return
    latest, durations = float(last.time.max()), read.paths.increments()[0]
    name = last.names[last.unit[last.time.argmin()]]
    cause = f"Unit '{name}' was last read at {latest - lag:g}, and another at {latest:g}"
    is_calendar = read.readings.time_unit in _OF_A_CALENDAR and durations.size
    if is_calendar and lag > _LAG * np.median(durations):
        raise Unclear(
            f"{cause}. It may be younger, or have gone unread and worn on. Say which with --now",
            [
                ("all units share one clock", {"now": latest}),
                ("the times are each unit's own age", {"now": _OWN}),
            ],
        )
    notes.append(f"{cause}. If they share one clock, add --now {latest:.15g} to count from then.")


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


def _present_profiles(read: Read, last: Paths, fit: Fit) -> np.ndarray:
    """The last profile that each unit showed up to its last reading."""
    readings = read.readings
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
