"""The time of a forecast: the unit that it counts in, and the moment that it counts from."""

import datetime
import math
from typing import Any

import numpy as np

from renewal import InputError
from renewal.models.fitting._api import Read
from renewal.models.fitting._fit import Fit
from renewal.models.fitting._options import SECONDS
from renewal.models.fitting._reading._questions import Unclear
from renewal.models.fitting._readings import Paths, Readings

_OWN = "last-reading"
_OF_A_CALENDAR = ("days", "weeks", "months", "years")
# A unit that lags by so many usual intervals is either much younger or long unread.
_LAG = 3


def pace_of(fit: Fit, readings: Readings, notes: list[str]) -> float:
    """How many of the fit's units of time make one of the readings'. Other units must agree."""
    ours, theirs, pace = readings.time_unit, fit.time_unit, 1.0
    units = {"times": (ours, theirs), "levels": (readings.level_unit, fit.level_unit)}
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


def in_time_unit(values: dict[str, Any], pace: float) -> dict[str, Any]:
    """The parameters of wear, for a unit of time that is `pace` times as long."""
    if "mean" in values:
        return values | {"mean": values["mean"] * pace, "shape": values["shape"] * pace**2}
    return values | {"shape": values["shape"] * pace ** values.get("exponent", 1.0)}


def common_time(
    now: Any, read: Read, last: Paths, are_ages: bool, notes: list[str]
) -> float | None:
    """The time that all results count from, or None where each unit has a clock of its own.

    Dates are one clock. Numbers are mostly each unit's own age or meter, as last read.
    """
    readings, latest = read.readings, float(last.time.max())
    if isinstance(now, str) and now.strip().lower() == _OWN:
        return None
    if now is not None:
        if (time := _as_time(now, readings)) < latest - 1e-12 * abs(latest):
            raise InputError(
                f"now = {now} is before the latest reading, at "
                f"{moment(latest, readings.origin, readings.time_unit)}. Give a later time"
            )
        return max(time, latest)
    if readings.dated:
        return float(readings.time[readings.replaced | ~np.isnan(readings.level)].max())
    if are_ages or not (lag := np.ptp(last.time)):
        return None
    name, durations = last.names[last.unit[last.time.argmin()]], read.paths.increments()[0]
    cause = f"Unit '{name}' was last read at {latest - lag:g}, and another at {latest:g}"
    if (
        readings.time_unit in _OF_A_CALENDAR
        and durations.size
        and lag > _LAG * np.median(durations)
    ):
        raise Unclear(
            f"{cause}. It may be younger, or have gone unread and worn on. Say which with --now",
            [
                ("all units share one clock", {"now": latest}),
                ("the times are each unit's own age", {"now": _OWN}),
            ],
        )
    notes.append(f"{cause}. If they share one clock, add --now {latest:.15g} to count from then.")
    return None


def moment(time: float, origin: datetime.datetime | None, unit: str | None) -> str:
    """A time for people, with its date if it has one."""
    if origin is None:
        return f"time {time:.8g}"
    date = origin + datetime.timedelta(seconds=round(time * SECONDS[str(unit)]))
    return f"{str(date).removesuffix(' 00:00:00')} (time {time:.8g})"


def _as_time(now: Any, readings: Readings) -> float:
    wanted = "a date such as 2024-03-15" if readings.dated else "a finite number, as the times are"
    try:
        if readings.origin is None:
            time = float(now)
        else:
            date = datetime.datetime.fromisoformat(str(now).strip())
            date = date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date
            time = (date - readings.origin).total_seconds() / SECONDS[str(readings.time_unit)]
    except (TypeError, ValueError):
        time = math.nan
    if not math.isfinite(time):
        raise InputError(f"now = {now!r} must be {wanted}, or {_OWN}")
    return time
