"""Lives from a file, a data frame or arrays."""

import re
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._lives._data import Records, checked
from renewal.models.fitting._options import Options
from renewal.models.fitting._reading._ages import REMOVED, read_records
from renewal.models.fitting._reading._cells import Column, as_name
from renewal.models.fitting._reading._columns import Columns, array_columns, interpret
from renewal.models.fitting._reading._headings import MEANINGS, TIME_UNITS
from renewal.models.fitting._reading._questions import Choice, Unclear
from renewal.models.fitting._reading._status import RUNNING, is_status
from renewal.models.fitting._reading._tables import Table

_LIST = re.compile(r"(?i)suspen|\bcensored|zensier|not failed|unfailed")
# Some row of grouped lives counts fewer units than this.
_SERIALS_FROM = 10_000
_AGES = "A life is an age. For two dates see --installed, and for two ages --lower and --upper"
_INSTALLED = {"installed", "install", "installation", "commissioned", "fitted", "einbau"}
_SHORT_NAME = re.compile(r".{,3}|(?=.*\d)\S+( \S+)?")


def read_lives(options: Options) -> Records:
    """The lives in the data, or else in the arrays."""
    if options.data is not None:
        return interpret(options, [], _from_table)
    main = "time" if options.lower is None else "lower"
    roles = array_columns(options.columns, main)
    records = read_records(roles, roles[main].place, "", options, [])
    return _checked(records, roles, roles[main].place, options)


def _from_table(table: Table, options: Options, log: list[str]) -> Records:
    table, given = _stacked(table, options.columns, log)
    columns = Columns(table, given)
    columns.by_heading("entry", _is_entry)
    if "lower" not in given:
        _find_time(columns)
    columns.by_heading("count", _is_count)
    time = columns.used.get("time") or columns.used["upper"]
    if options.repairs:
        names = [one for one in columns.free if one.recurs and not is_status(one)]
        columns.by_heading("unit", bool)
        columns.ask("unit", [*dict.fromkeys(columns.rivals("unit", bool) + names)])
    _find_status(columns, time, options)
    starts = columns.rivals("entry", _is_age)
    columns.ask("entry", starts, f". {_AGES}", _between(columns, starts, [time]))
    columns.ask("count", _could_count(columns))
    log += columns.describe("repairs: " if options.repairs else "lives: ")

    def place(row: int) -> str:
        return f"row {table.rows[row]}"

    names = columns.rivals("unit", bool) + [one for one in columns.free[:1] if not one.numeric]
    records = read_records(columns.used, place, table.separator, options, log, [*names, None][0])
    if "time" in columns.used and not (time.dated or options.repairs):
        _check_last_row(records.lives.time, table)
    for one in columns.free if "unit" not in given and not options.repairs else ():
        may_name = not one.numeric or (one is columns.free[0] and one.whole)
        if may_name or "unit" in one.heading.hints:
            is_unknown = not (
                one.heading.usual or one.heading.hints or columns.rivals("unit", bool)
            )
            is_named = (is_unknown and one.number < time.number) or "unit" in one.heading.hints
            _check_independent(records, one, is_named)
    return _checked(records, columns.used, place, options)


def _checked(records: Records, roles: dict[str, Column], place: Any, options: Options) -> Records:
    if options.repairs:
        _check_running_ages(records, roles.get("time"), place)
    elif "unit" in roles:
        _check_independent(records, roles["unit"])
    return records._replace(lives=checked(records.lives, place, bool(options.repairs), records.log))


def _find_time(columns: Columns) -> None:
    """A column of ages; or else two of dates, such as Installed and Removed."""
    columns.by_heading("time", _is_age, _could_be_life)
    dated, time = [one for one in columns.free if one.dated], columns.roles.get("time")
    if "installed" in columns.roles:
        columns.require("time", dated, "It holds the dates of failures or removals")
    elif time is not None and time.dated and len(dated) == 1:
        columns.roles["installed"] = dated[0]
    able = [one for one in columns.free if _is_age(one) and one.heading.usual != "unit"]
    able = able or [one for one in columns.all[:1] if one is columns.counter and not one.name]
    hinted, lists = columns.rivals("time", _is_age), _two_lists(columns, able)
    pairs = [(a, b) for a, b in permutations(dated[:3], 2) if not _INSTALLED & {*b.heading.words}]
    for a, b in pairs if len(dated) == 2 and time is None and not hinted else ():
        if _INSTALLED & {*a.heading.words} and (REMOVED & {*b.heading.words} or b.heading.sense):
            columns.roles |= {"installed": a, "time": b}
    # Beside dates or the start of an interval, the only other number may be anything.
    starts = [one for one in able if "entry" in one.heading.hints and len(able) > 1]
    is_unsure = bool(starts or pairs or (dated and not hinted))
    labels = [one for one in able if one.heading.usual == "label" and (hinted or is_unsure)]
    able = [one for one in able if one not in starts + labels]
    lists += _between(columns, starts, able)
    lists += [
        (f"a life lasts from {a} to {b}", {"installed": columns.key(a), "time": columns.key(b)})
        for a, b in pairs
    ]
    columns.require("time", able, _AGES, lists, insist=is_unsure)


def _between(columns: Columns, starts: list[Column], ends: list[Column]) -> list[Choice]:
    return [
        (f"a failure lies between {a} and {b}", {"lower": columns.key(a), "upper": columns.key(b)})
        for a in starts[:2]
        for b in ends[:2]
    ]


def _is_calendar(one: Column) -> bool:
    is_year = re.search("(?i)year|jahr|ann[eé]", one.name) and one.whole and min(one.rough) > 1800
    return one.dated or bool(is_year)


def _is_entry(one: Column) -> bool:
    """'Entry' may also head calendar years, or the numbers of the rows."""
    is_other = one.whole and (np.all(abs(one.rough - 2000) < 100) or {*np.diff(one.rough)} == {1})
    return one.has_digits and not (one.dated or is_other)


def _is_age(one: Column) -> bool:
    return one.has_digits and not _is_calendar(one) and not is_status(one)


def _could_be_life(one: Column, time: Column) -> bool:
    """Not in a unit of something else, not serial numbers, and not what its heading suggests."""
    is_other = one.heading.bracket and one.heading.time_unit not in TIME_UNITS.values()
    is_serial = (
        one.whole
        and one.rough.size > 3
        and np.ptp(one.rough) < max(one.rough.size, min(one.rough) / 10)
    )
    is_less = one.rough.size and time.rough.size and np.median(one.rough) < np.median(time.rough)
    is_told = one.heading.sense is not None or (one.heading.hints and is_less)
    return one.numeric and not (is_other or is_serial or is_told)


def _is_count(one: Column) -> bool:
    is_bare = one.heading.bracket.casefold() in ("", "n", "-", "#", "pcs", "units")
    return one.has_digits and is_bare and not _is_calendar(one)


def _find_status(columns: Columns, time: Column, options: Options) -> None:
    """A status has a heading that says so, or speaks for itself. Else many columns are suspects."""
    free = [one for one in columns.free if one.heading.usual != "unit" or one.mentions(RUNNING)]
    # Under Operator, F and S may be initials.
    flags = [one for one in free if is_status(one) and one.heading.usual != "label"]
    found = [one for one in flags if "status" in one.heading.hints or not one.name]
    found += [one for one in flags if {*one.words} <= {*MEANINGS} and one.distinct.size > 1]
    found = [*dict.fromkeys(found)] or [one for one in free if one.heading.usual == "status"]
    found = found or [one for one in flags if {*one.words} <= {*MEANINGS}]
    tallies = {one.heading.sense: one for one in free if one.numeric and _is_age(one)}
    if True in tallies and False in tallies and "status" not in columns.roles:
        raise InputError(
            f"{tallies[True]} and {tallies[False]} may count failures and suspensions. Give each "
            "kind its own rows, with a status and a count; or, for two lists of times, --time A,B"
        )
    suspects = found or [one for one in free if _could_tell(one, time)]
    is_tally = len(suspects) == 1 and suspects[0] in (tallies.get(True), tallies.get(False))
    if len(suspects) == 1 and (options.failed is not None or (found and not is_tally)):
        columns.roles.setdefault("status", suspects[0])
    is_wear = any(one.heading.measures for one in suspects)
    lists = _two_lists(columns, [time, *filter(_is_age, suspects)])
    may_decline = not any(one.heading.sense is False or one.mentions(RUNNING) for one in suspects)
    # The ends of an interval tell the fate already, unless a status says otherwise.
    if "upper" not in columns.used or found or not may_decline:
        advice = ". For readings of wear, leave out --law" * is_wear
        columns.ask("status", suspects, advice, lists, may_decline)


def _could_tell(one: Column, time: Column) -> bool:
    """Whether a column might set some lives apart as no failures, or show that they are none."""
    if "status" in one.heading.hints or one.heading.usual == "level":
        return True
    if one.numeric:
        is_bare = not (one.heading.bracket or "count" in one.heading.hints)
        is_few = one.distinct.size > 1 and ("" in one.distinct or one.distinct.size <= 3)
        return is_few and is_bare and (one.heading.usual != "label" or {*one.rough} <= {0, 1, 2})
    # Remarks may all differ too, but names are short or numbered.
    is_name = one.number < time.number and not (one.recurs or one.heading.usual == "note")
    is_name = is_name and all(_SHORT_NAME.fullmatch(as_name(cell)) for cell in one.sample)
    return (one.distinct.size > 1 and not is_name) or one.mentions(RUNNING)


def _could_count(columns: Columns) -> list[Column]:
    """Grouped lives name no unit and list no time twice, and the counts of failures are often 1."""
    able = [one for one in columns.free if _is_count(one) and one.rough.max(initial=0) > 1]
    # "Failures" that are no status count them.
    unsaid = [
        one for one in able if one.heading.sense or not (one.heading.usual or one.heading.hints)
    ]
    unsaid = [one for one in unsaid if one.whole and min(one.rough) < _SERIALS_FROM]
    keys = {role: one.codes for role, one in columns.used.items() if unsaid}
    if columns.rivals("unit", bool) or pd.DataFrame(keys).duplicated().any():
        unsaid = [one for one in unsaid if 1 in one.rough]
    return columns.rivals("count", able.__contains__) + unsaid


def _two_lists(columns: Columns, able: list[Column]) -> list[Choice]:
    """Two columns may list the failures and the suspensions, if they differ in length or say so."""
    if len(able) != 2 or any("entry" in one.heading.hints for one in able):
        return []
    return [
        (f"{a} lists failures and {b} suspensions", {"time": f"{columns.key(a)},{columns.key(b)}"})
        for a, b in permutations(able)
        if b.heading.sense is False
        or ("" in {*a.distinct, *b.distinct} and a.heading.sense is not False)
    ]


def _stacked(table: Table, given: dict[str, Any], log: list[str]) -> tuple[Table, dict[str, Any]]:
    """Lists of failures and of suspensions, as one of times with a status."""
    columns, key = Columns(table, {}), given.get("time")
    pair = sorted(filter(_is_age, columns.free), key=lambda one: not one.heading.sense)
    if isinstance(key, str) and key.count(",") == 1 and key not in (table.header or []):
        pair = [columns.find("time", part) for part in key.split(",")]
    elif given or len(pair) != 2 or not (pair[0].heading.sense and _LIST.search(pair[1].name)):
        return table, given
    log.append(f"failures in {pair[0]} and suspensions in {pair[1]}")
    times, header = np.append(pair[0].cells, pair[1].cells), [pair[0].name, "status"]
    cells = np.c_[times, np.repeat(["failure", "suspension"], table.rows.size)]
    both = Table(cells, np.tile(table.rows, 2), np.array([1, 2]), header, table.separator)
    return both.take(times != ""), given | {"time": 1, "status": 2}


def _check_last_row(time: np.ndarray, table: Table) -> None:
    """A total or a mean may stand below the lives under any name, or none."""
    if time.size > 5:
        is_apart = np.diff(table.rows[-3:], 2)[0] > 0 or table.cells[-1, 0] == ""
        is_mean = is_apart and np.isclose(time[-1], time[:-1].mean(), rtol=5e-3, atol=0)
        if is_mean or np.isclose(time[-1], time[:-1].sum(), rtol=1e-6, atol=0):
            raise InputError(
                f"row {table.rows[-1]} holds the {'mean' if is_mean else 'sum'} of the times "
                "above it. Delete it; or, if it is a life, move it up among them"
            )


def _check_independent(records: Records, column: Column, is_named: bool = True) -> None:
    """Stop at names that recur as those of repaired systems do, with ages that run on."""
    if column.distinct.size == column.cells.size or column.dated or column.words[0] in TIME_UNITS:
        return
    lives, born = records.lives, 0 if records.born is None else records.born
    frame = pd.DataFrame({"unit": column.codes, "time": lives.time, "running": ~lives.failed})
    frame = frame.assign(born=born)[(lives.entry == 0) & (column.cells != "")]
    units = frame.groupby(["unit", "born"])
    steps = units["time"].diff().dropna()
    in_order = steps.any() and max((steps >= 0).mean(), (steps <= 0).mean()) >= 0.9
    # In a file that is sorted by time, any kind of name has rising times.
    is_sorted = len({*np.sign(np.diff(lives.time[lives.failed]))} - {0}) < 2
    # In any order, a system's record has one suspension, at its end.
    ends = frame["running"] == (frame["time"] == units["time"].transform("max"))
    is_closed = ends.all() and (is_named or units.ngroups > 2) and steps.size > 1
    if (in_order and (is_named or not (is_sorted or column.heading.usual))) or is_closed:
        raise Unclear(
            f"{column.where(frame['unit'][steps.index[0]])} recurs at rising times, which "
            "may be the repairs of one system at its running age. Those are not lives: give "
            "--repairs. If each row is a life, give --unit none",
            [
                ("they are repairs, which may make it younger", {"repairs": "last-run"}),
                ("each row is a life of its own, counted from new", {"unit": "none"}),
            ],
        )


def _check_running_ages(records: Records, time: Column | None, place: Any) -> None:
    """Stop at the times between failures, where the ages of a repaired system are wanted."""
    lives = records.lives.take(np.argsort(records.lives.unit, kind="stable"))
    steps, advice = np.where(lives.first, 0, lives.time - lives.before), ""
    rises, falls = (np.bincount(lives.unit, sign * steps > 0) > 0 for sign in (1, -1))
    faulty = falls[lives.unit] & rises.any() & lives.failed.all() & (steps < 0)
    if records.born is not None:
        faulty |= ~lives.first & (np.diff(records.born[lives.row], prepend=0) != 0)
        advice = ", all from one date"
    if faulty.any() or (time and {"tbf", "between"} & {*time.heading.words}):
        raise InputError(
            f"{place(int(lives.row[faulty.argmax()]))} may hold a time between failures. --repairs "
            f"takes each system's running ages{advice}: add the times up, or sort the rows by age"
        )
