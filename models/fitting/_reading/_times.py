"""Times that are numbers, durations or dates, and the unit that they count in."""

import datetime
import re

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._options import SECONDS, Options
from renewal.models.fitting._reading._cells import DATE, Column, as_name, is_missing, read_numbers
from renewal.models.fitting._reading._headings import TIME_UNITS
from renewal.models.fitting._reading._questions import Unclear

_ANY_ORDER = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%b %d %y", "%b %Y", "%Y %m"]
_ORDERS = {
    "day-first": ["%d %m %Y", "%d %m %y", "%d %b %y"],
    "month-first": ["%m %d %Y", "%m %d %y", "%d %b %y"],
    "year-first": ["%y %m %d", "%y %b %d"],
}
_ISO = re.compile(r"\d{4}-(0\d|1[012])-\d\d(.\d\d:|$)|$")
_NAMED_OFFSET = re.compile(r"(?i)\s*\(?(?:UTC|GMT)\s*([-+−])\s*(\d\d?):?(\d\d)?\)?(\s*\(.*\))?$")


def read_times(
    column: Column, mark: str, options: Options, log: list[str]
) -> tuple[np.ndarray, str | None, datetime.datetime | None]:
    """The times, their unit if anything names it, and the date of time 0 if they are dates."""
    unit, wanted, origin, since = column.heading.time_unit, options.time_unit, None, ""
    if column.dated:
        dates = _dates(column, options, log)
        origin, unit, spans = dates.min().to_pydatetime(warn=False), "days", dates - dates.min()
        since = f" since {str(origin)[:19].removesuffix(' 00:00:00')}"
    elif any(isinstance(cell, datetime.timedelta) for cell in column.sample):
        for code, cell in enumerate(column.distinct):
            if not (isinstance(cell, datetime.timedelta) or is_missing(cell) or cell == 0):
                raise InputError(f"{column.where(code)} is not a duration as the others are")
        spans = pd.to_timedelta(column.distinct, errors="coerce")
    else:
        values, measure = read_numbers(column, mark)
        unit = TIME_UNITS.get(measure := measure.casefold().rstrip("."), measure) or unit or wanted
        if wanted is None or wanted == unit:
            return values, unit, None
        if unit not in SECONDS:
            raise InputError(f"{column} counts in {unit}, not in {wanted}. Leave out --time-unit")
        log.append(f"times are in {wanted} (see --time-unit), converted from {unit}")
        return values * SECONDS[unit] / SECONDS[wanted], wanted, None
    unit = wanted or (unit if unit in SECONDS else "days")
    log.append(f"times are in {unit}{since} (see --time-unit)")
    return spans.total_seconds().to_numpy()[column.codes] / SECONDS[unit], unit, origin


def _dates(column: Column, options: Options, log: list[str]) -> pd.DatetimeIndex:
    """The moment of each distinct cell, in UTC if it gives an offset."""
    texts = column.distinct
    if texts.dtype == object and not all(map(_ISO.match, map(str, texts))):
        found = [DATE.fullmatch(as_name(cell)) for cell in texts]
        days = _days(column, [one[1] if one else "" for one in found], options.dates, log)
        clocks = [(one and one[2]) or "00:00" for one in found]
        texts = np.array(list(map("{} {}".format, days, clocks)), object)
    stamps = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").tz_localize(None)
    moments = stamps.to_numpy("datetime64[us]", copy=True)
    for code in np.flatnonzero(stamps.isna() & pd.notna(texts)).tolist():
        if is_missing(column.distinct[code]):
            continue
        # The parser would read GMT+1 as POSIX does, with the other sign.
        text = _NAMED_OFFSET.sub(lambda m: f" {m[1]}{m[2]:0>2}:{m[3] or '00'}", texts[code])
        stamp = pd.to_datetime(text.replace("−", "-"), format="mixed", utc=True, errors="coerce")
        if pd.isna(stamp):
            raise InputError(f"{column.where(code)} is not a date as the others are")
        moments[code] = stamp.to_datetime64()
    return pd.DatetimeIndex(moments)


def _days(column: Column, written: list[str], given: str | None, log: list[str]) -> list[str]:
    """The days as 2024-01-31 or "NaT", in the one order of day, month and year that reads most."""
    codes, days = pd.factorize(np.array(written, object))
    plain = pd.Series([re.sub(r"(?i)(?<=[a-z]{3})[a-z]+|\W+", " ", day) for day in days])

    def parsed(forms: list[str], known: pd.Series) -> pd.Series:
        for form in (form for form in forms if known.hasnans):
            known = known.fillna(
                pd.to_datetime(plain, format=form, errors="coerce").dt.as_unit("s")
            )
        return known

    best = parsed(_ANY_ORDER, pd.Series(pd.NaT, plain.index, "datetime64[s]"))
    if doubts := list(days[best.isna() & (days != "")]):
        read = {order: parsed(_ORDERS[order], best) for order in ([given] if given else _ORDERS)}
        most = max(one.count() for one in read.values())
        first, *others = [order for order, one in read.items() if one.count() == most]
        # No country writes the month first with points. The year is seldom first, but in 24-01-15,
        # or where another order would spread the days of a month over the years.
        spans = [one.max() - one.min() for one in (read[first], [*read.values()][-1])]
        is_early = re.fullmatch(r"[-\d]+", doubts[0]) or spans[0] > 2 * spans[1]
        likely = {"month-first": "." not in doubts[0], "year-first": is_early}
        if others := [one for one in others if likely[one] and not read[one].equals(read[first])]:
            raise Unclear(
                f"{column.where(written.index(doubts[0]))} has its day, month and year in an "
                "order that no other date tells. Give --dates",
                [(f"the dates are {order}", {"dates": order}) for order in [first, *others]],
            )
        log.append(f"dates are {first}")
        best = read[first]
    return best.to_numpy("datetime64[D]").astype(str)[codes].tolist()
