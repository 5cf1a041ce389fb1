"""Which cells of a table of readings are units, times and levels."""

import re
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._options import Options
from renewal.models.fitting._reading._cells import Column, as_cells, as_name, is_value
from renewal.models.fitting._reading._columns import Columns
from renewal.models.fitting._reading._events import find_events
from renewal.models.fitting._reading._headings import SUMMARY, heading_of
from renewal.models.fitting._reading._questions import Unclear, listed
from renewal.models.fitting._reading._tables import Table, numbers_rows

# Between the share of steps one way less that of steps the other, along the two edges.
_CLEAR_LEAD = 0.3
# A rank correlation that chance seldom gives in a few dozen rows, and the rows that it is taken on.
_DRIFT, _JUDGED = 0.4, 2000
_MANY_UNITS = 4
_WIDE = [(f"each {one} is a unit", {"layout": f"{one}s"}) for one in ("row", "column")]
_LONG = "each row is one reading", {"layout": "long"}
_ADVICE = "A wide table needs a column or a first row of times. For times to failure, give --law"


def find_layout(table: Table, options: Options, log: list[str]) -> dict[str, Column]:
    """The column of each role. In wide form, the levels have a row a time and a column a unit."""
    table = _with_times_on_top(_with_clock(table, log))
    if table.header is None and table.columns.size > 3 and _has_row_numbers(table):
        table = table.take(columns=slice(1, None))
    given = {role for role, key in options.columns.items() if key != "none"}
    if "profile" in given and options.layout not in (None, "long"):
        raise InputError("--profile needs the long layout, with a row for each reading")
    is_long = given - {"time", "unit"} or (table.columns.size < 3 and not options.layout)
    form = "long" if is_long else options.layout or _form(table, given)
    return {"long": _long, "rows": _in_rows, "columns": _in_columns}[form](table, options, log)


def _with_clock(table: Table, log: list[str]) -> Table:
    """Add a column of clock times to the dates in the column before it."""
    for at, cell in enumerate(table.cells[0, 1:]):
        if re.match(r"\d\d?:\d\d", str(cell)) and table.column(at).dated:
            log.append(f"dates in {table.column(at)} have their clock time in the next")
            pairs, names = table.cells[:, at : at + 2], table.header or []
            table = table.take(columns=table.columns != table.columns[at + 1])
            days = (f"{str(day).removesuffix(' 00:00:00')} {clock}" for day, clock in pairs)
            table.cells[:, at] = [day.strip() for day in days]
            return table._replace(header=names[: at + 1] + names[at + 2 :] or None)
    return table


def _with_times_on_top(table: Table) -> Table:
    """Headings such as t=0 and t=250 are a row of times. So may be the row below a header."""
    names, corner = table.header or [], str(table.cells[0, 0])
    stems = [re.sub(r"\d[\d.,]*", " ", name) for name in names if re.search(r"\d", name)]
    stem = heading_of(stems[0] if len(stems) > 1 == len({*stems}) else "")
    if "time" in stem.hints and all(heading_of(name).usual != "time" for name in names):
        top = [re.sub(r"\D*(\d[\d.,]*).*", rf"\1 {stem.time_unit or ''}", one) for one in names]
        cells = np.vstack([as_cells(np.array(top, object)), table.cells])
        return table._replace(cells=cells, rows=np.r_[table.rows[0] - 1, table.rows], header=None)
    is_corner = len(corner) > 1 and heading_of(corner).usual in ("unit", "time")
    return table._replace(header=None) if is_corner and corner not in table.cells[1:, 0] else table


def _form(table: Table, given: set[str]) -> str:
    """Long, unless the headings are those of one measure, or an edge of the table holds times."""
    if table.header:
        columns = Columns(table.take(columns=slice(100)), {})
        time = next(filter(_is_timed, columns.free), None)
        series = [one for one in _series(columns)[time is None :] if one is not time]
        measures = {(one.heading.measures, one.heading.bracket) for one in series}
        names = [
            one for one in columns.free if one.heading.usual == ("unit" if one.numeric else None)
        ]
        has_units = "unit" in given or columns.rivals("unit", lambda one: not one.numeric)
        is_long = has_units or any(one.recurs for one in names + columns.free[:1])
        return "columns" if len(series) > 1 and len(measures) == 1 and not is_long else "long"
    top, side = Column(table.cells[0, 1:]), table.take(slice(1, None)).column(0)
    corner = heading_of(str(table.cells[0, 0])).usual if table.cells[0, 0] != "" else "blank"
    if corner == "unit" or not side.numeric:
        is_corner = corner and table.cells[0, 0] not in side.cells
        return "rows" if is_corner or (top.planned and not side.recurs) else "long"
    across = top.planned and not top.recurs and "time" not in given
    down = side.planned and not side.recurs and "unit" not in given
    if not (across and down):
        is_long = side.recurs and table.columns.size == 3
        return "columns" if down else "rows" if across and not is_long else "long"
    # Both edges could be times, but the levels may move steadily along one alone.
    levels = pd.DataFrame(np.char.replace(table.cells[1:60, 1:60].astype(str), ",", "."))
    levels = levels.apply(pd.to_numeric, errors="coerce")
    down, across = (abs(np.sign(levels.diff(axis=axis)).stack().mean()) for axis in (0, 1))
    if abs(down - across) > _CLEAR_LEAD or corner == "time":
        return "rows" if across - down > _CLEAR_LEAD else "columns"
    raise Unclear("the times may be in the first row or the first column. Give --layout", _WIDE)


def _is_timed(column: Column) -> bool:
    """Beside a column of times, T1 and H may be units."""
    is_name = any(map(str.isdigit, column.heading.words)) or len(column.name) == 1 < column.number
    return ("time" in column.heading.hints and column.has_digits and not is_name) or column.dated


def _series(columns: Columns) -> list[Column]:
    """The columns that could each be a unit of a wide table."""
    found = [one for one in columns.free if any(map(is_value, one.sample))]
    found = [one for one in found if not (_is_timed(one) and (one.dated or one.heading.names))]
    return [
        one for one in found if not (one.heading.usual == "label" or SUMMARY.fullmatch(one.name))
    ]


def _long(table: Table, options: Options, log: list[str]) -> dict[str, Column]:
    columns = Columns(table, options.columns)
    find_events(columns)
    columns.by_heading("time", lambda one: one.has_digits)
    columns.by_heading("level", _varies, partial(_drifts, columns.roles.get("time")))
    _find_unit(columns)
    able = [one for one in columns.free if one.has_digits and one.heading.usual != "unit"]
    lacking = {"time", "level"} - {*columns.roles}
    if "time" in lacking and len(able) < len(lacking) and columns.counter:
        able.insert(0, columns.counter)
    # Levels rise with times as times do with levels, so the usual order needs some support.
    is_pair = len(able) == len(lacking) == 2 and not _looks_timed(*able[::-1])
    if is_pair and (_looks_timed(*able) or not (table.header or columns.counter)):
        columns.roles["time"] = able[0]
    times = [one for one in able if one.heading.usual not in ("level", "label")]
    columns.require("time", times, _ADVICE, _WIDE * (len(times) > 2 and not table.header))
    free = {*columns.free}
    levels = [one for one in able if one in free and one.heading.usual != "time" and not one.dated]
    is_one = "unit" not in columns.used
    columns.require("level", levels, _ADVICE, _WIDE[1:] * (is_one and len(levels) > 1))
    log += columns.describe(f"long form{', one unit' * is_one}: ")
    return columns.used


def _varies(one: Column) -> bool:
    return one.has_digits and not one.dated and one.distinct.size > 1


def _drifts(time: Column | None, one: Column, level: Column) -> bool:
    """Whether a column moves with the time or with the level, as another measure of wear would."""
    ranks = pd.DataFrame([column.ranks(_JUDGED) for column in (one, level, time or level)]).T
    return not np.all(ranks.corr().abs().to_numpy()[0, 1:] < _DRIFT)


def _looks_timed(one: Column, beside: Column) -> bool:
    is_said = "time" in one.heading.hints or "level" in beside.heading.hints
    is_shared = 2 * one.distinct.size <= beside.distinct.size
    return not beside.dated and (is_said or is_shared or (one.planned and not beside.planned))


def _find_unit(columns: Columns) -> None:
    """Under a usual heading; or else names that recur, in the first column or where times do."""
    columns.by_heading("unit", lambda one: one.recurs and one.distinct.size > 1)
    time, first = columns.roles.get("time"), columns.free[:1]
    is_needed = time is not None and time.distinct.size < time.cells.size
    # Numbers name units only if the time and the level leave them over.
    is_spare = sum(one.numeric for one in columns.free) > len({"time", "level"} - {*columns.roles})
    # A later column that says 'mm' throughout names no unit.
    varied = [one for one in columns.free if one.distinct.size > 1 or one in first]
    names = [one for one in varied if one.recurs and (is_spare or not one.numeric)]
    likely = columns.rivals("unit", varied.__contains__) + [one for one in names if one in first]
    others = [one for one in names if not (one.numeric or one.heading.usual)]
    # An asset's number and its name part the rows alike.
    found = [*{one.codes.tobytes(): one for one in likely + others}.values()] or names * is_needed
    if len(found) == 1 and (is_needed or likely):
        columns.roles.setdefault("unit", found[0])
    columns.ask("unit", found)


def _in_columns(table: Table, options: Options, log: list[str]) -> dict[str, Column]:
    """One column of times, and one of levels for each unit."""
    if table.header is None and table.rows.size > 1 and not is_value(table.cells[0, 0]):
        table = table.headed()
    columns = Columns(table, {"time": options.columns.get("time")})
    numeric = [one for one in columns.all[:100] if one.numeric]
    # Times 0, 1, 2 before levels look just like row numbers before uneven times.
    is_counted = columns.counter in numeric[:1] and table.header is not None
    planned = [one for one in numeric[is_counted:][:1] if one.planned]
    likely = planned if planned and not (is_counted and numeric[-1].planned) else numeric[:2]
    able = [*filter(_is_timed, columns.free)] or likely
    columns.require("time", able, _ADVICE, [_LONG] * (able is likely and len(able) > 1))
    if not (series := _series(columns)):
        raise InputError(f"there are no levels beside the times. {_ADVICE}")
    if not options.layout and _may_be_measures(series):
        raise Unclear(
            f"{listed(series)} may be units, or different measures of one unit. Give --layout "
            "columns, or name the wear with --level. For times to failure, give --law",
            _WIDE[1:]
            + [(f"{one} holds the level", {"level": columns.key(one)}) for one in series[:5]],
        )
    names, places = [one.name or str(one) for one in series], [one.place for one in series]
    log += columns.describe(f"wide form: the units {listed(names)}; ", series)
    cells, count = np.column_stack([one.cells for one in series]), len(series)
    level = Column(cells, lambda at: places[at % count](at // count), series[0].name)
    return columns.used | {"unit": Column(np.array(names, object)), "level": level}


def _may_be_measures(series: list[Column]) -> bool:
    """Names of units are numbered, lettered or alike; or else they are many, on one scale."""
    uses = Counter(word for one in series for word in one.heading.words)
    headings = (one.heading.words for one in series if one.name)
    if not any(all(w.isalpha() and len(w) > 2 and uses[w] == 1 for w in one) for one in headings):
        return False
    spans = np.array([(one.rough.min(), one.rough.max()) for one in series if one.rough.size])
    return len(spans) < _MANY_UNITS or spans[:, 0].max() > spans[:, 1].min()


def _in_rows(table: Table, options: Options, log: list[str]) -> dict[str, Column]:
    """A row of times, and below it a row of levels for each unit."""
    top, below, rows = table.cells[0], table.take(slice(1, None)), table.rows
    timed = np.flatnonzero(list(map(is_value, top)))
    if timed.size < 2 or rows.size < 2 or table.header:
        raise InputError(f"with units in rows, the first row must hold the times. {_ADVICE}")
    # Numbers under no word are levels whose time is faulty, for the reading of times to refuse.
    span = np.array([timed[0] <= at <= timed[-1] for at in range(top.size)])
    for at in (np.flatnonzero(~span[1:]) + 1).tolist():
        span[at] = below.column(at).numeric and bool(
            re.search(r"(?i)\d|^(inf|nan|n/?a|)$", top[at])
        )
    labels = below.take(columns=~span)._replace(header=list(map(as_name, top[~span])))
    columns = Columns(labels, {"unit": options.columns.get("unit")})
    columns.by_heading("unit", lambda one: one.sample)
    free = sorted(columns.free, key=lambda one: (one.numeric, one.recurs))
    first = next(iter(free), columns.counter)
    unit = columns.roles.setdefault("unit", first)
    where = "the header" if rows[0] < 0 else f"row {rows[0]}"
    log += columns.describe(f"wide form: times in {where}, a row for each {'' if unit else 'unit'}")
    names = [(unit and as_name(unit.cells[at])) or f"row {row}" for at, row in enumerate(rows[1:])]
    numbers, count = table.columns[span], len(names)

    def place(at: int) -> str:
        return f"row {rows[1 + at % count]}, column {numbers[at // count]}"

    corner = " ".join(one.name for one in columns.rivals("time", bool))
    time = Column(top[span], lambda at: f"row {rows[0]}, column {numbers[at]}", corner)
    level = Column(below.cells[:, span].T, place)
    return {"unit": Column(np.array(names, object)), "time": time, "level": level}


def _has_row_numbers(table: Table) -> bool:
    """Where no heading tells, 1, 2, 3 are row numbers before names or times, and else times."""
    first, second, last = (table.take(slice(1, None)).column(at) for at in (0, 1, -1))
    are_names = not is_value(table.cells[0, 0]) and is_value(table.cells[0, 1])
    are_followed = not second.numeric or (second.planned and not last.planned)
    return numbers_rows(first) and are_followed and not are_names
