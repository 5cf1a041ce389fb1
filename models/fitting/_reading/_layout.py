"""Decide which cells are units, times and levels.

Options and headings decide where they can. Otherwise every possible layout is tried on a sample,
and the one in which levels rise with time is taken. If two are, the caller is asked.
"""

import re
from collections.abc import Iterator
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._reading._cells import as_name, is_missing, is_value
from renewal.models.fitting._reading._columns import Columns, looks_planned, rough_numbers
from renewal.models.fitting._reading._headings import is_summary, role_of, times_in
from renewal.models.fitting._reading._options import Options
from renewal.models.fitting._reading._tables import Table, listed

_TRIAL_ROWS = 3000
_TRIAL_UNITS = 60
# Shares of increments that rise: a lead that settles a choice, and the weight of a heading's hint.
_CLEAR_LEAD = 0.1
_HINT = 0.15
_LONG_ROLES = ("unit", "time", "level", "replaced", "profile")


class Layout(NamedTuple):
    """A way to read a table. `body` has one time in each row, turned if need be.

    In long form, `unit` is the column of the units, if there is one. In wide form, `names` are
    the units of the columns in `levels`.
    """

    form: str
    body: Table
    time: int
    levels: list[int]
    description: list[str]
    unit: int | None = None
    replaced: int | None = None
    names: list[str] | None = None
    hint: float = 0.0
    time_heading: str = ""
    profile: int | None = None


def find_layout(header: list[str] | None, body: Table, options: Options) -> Layout:
    """The layout of the rows below a header."""
    form, given, sign = options.layout, set(options.columns), -1 if options.falling else 1
    if "profile" in given and form not in (None, "long"):
        raise InputError("--profile needs the long layout, with a row for each reading")
    if header and form in (None, "rows") and given <= {"unit"}:
        timed = _under_timed_header(header, body, options)
        if timed:
            return timed
    if form == "rows" or (given == {"unit"} and not form and _may_start_with_times(header, body)):
        if found := _units_in_rows(body, options):
            return found
        if form == "rows":
            raise InputError(
                f"with units in rows, row {body.rows[0]} must hold the times, in order"
            )
    columns = Columns(header, body, options.columns)
    if form == "columns":
        return _units_in_columns(columns, insist=True)  # type: ignore[return-value]
    # Units that were each read once have names that do not repeat.
    once = options.from_zero and len(columns.headed("unit")) == len(columns.headed("time")) == 1
    if form == "long" or given - {"time"} or once or _is_headed_long(columns):
        return _best_long(columns, sign)

    long = list(_long_layouts(columns))
    repeating = [one for one in long if one.unit is not None and columns.repeats(one.unit)]
    if any(not columns.numeric[one.unit] or _order(one, sign) > 0.75 for one in repeating):  # type: ignore[index]
        return _best_long(columns, sign)
    in_rows = not given and _may_start_with_times(header, body)
    wide = [_units_in_columns(columns), _units_in_rows(body, options) if in_rows else None]
    if rivals := [*filter(None, wide), *([_best_long(columns, sign)] if repeating else [])]:
        return _clearly_best(rivals, sign)
    return _best_long(columns, sign)


def _may_start_with_times(header: list[str] | None, body: Table) -> bool:
    """Whether the first row of numbers could be times, rather than the levels of a first unit."""
    corner = body.cells[0, 0]
    if is_value(corner):
        return header is None
    if role_of(corner) is not None and not re.search(r"\d", corner):
        return True
    worded = header is not None and len(set(header)) > max(2, len(header) / 2)
    return not worded and looks_planned(rough_numbers(body.cells[0, 1:1000]))


def _is_headed_long(columns: Columns) -> bool:
    units = [at for at in columns.headed("unit") if columns.repeats(at)]
    return (
        len(columns.headed("level")) == 1
        or bool(columns.headed("replaced"))
        or (len(units) == len(columns.headed("unit")) == 1 and bool(columns.headed("time")))
    )


def _long_layouts(columns: Columns) -> Iterator[Layout]:
    """The long layouts that headings and options leave open."""
    chosen = {role: columns.choose(role) for role in _LONG_ROLES}
    free = [at for at in columns.useful if at not in chosen.values()]
    units: list[Any] = [chosen["unit"]]
    if chosen["unit"] is None:
        units += [at for at in free[:_TRIAL_UNITS] if columns.could_name_units(at)]
    lacking = [role for role in ("time", "level") if chosen[role] is None]
    if "time" in lacking and columns.names_each_row():
        return
    for unit in units:
        numeric = [at for at in free if columns.numeric[at] and at != unit]
        if len(numeric) == len(lacking) - 1 and "time" in lacking and columns.counter is not None:
            numeric.insert(0, columns.counter)
        if lacking and len(numeric) != len(lacking):
            continue
        for order in permutations(numeric, len(lacking)):
            roles: dict[str, Any] = chosen | dict(zip(lacking, order, strict=True)) | {"unit": unit}
            # Two bare columns that both look measured may be two units, with no times.
            bare = unit is None and len(lacking) == 2 and (columns.header or columns.counter == 0)
            if bare and not columns.is_planned(roles["time"]):
                continue
            if not columns.dated[roles["level"]] or not lacking:
                used = {role: at for role, at in roles.items() if at is not None}
                parts = ", ".join(f"{role} in {columns.title(at)}" for role, at in used.items())
                description = [f"long form: {parts}{'; one unit' * (unit is None)}"]
                description += columns.unused(used.values())
                time, level = roles["time"], roles["level"]
                found = ("long", columns.body, time, [level], description, unit, roles["replaced"])
                yield Layout(*found, time_heading=columns.names[time], profile=roles["profile"])


def _best_long(columns: Columns, sign: int) -> Layout:
    layouts = list(_long_layouts(columns))
    if not layouts:
        roles = [role for role in ("time", "level") if columns.choose(role) is None]
        raise InputError(
            f"cannot tell which column holds the {' and which the '.join(roles)}, among "
            f"{listed([columns.title(at) for at in range(columns.count)], 12)}. Name the columns "
            "with --unit, --time and --level. A wide table needs a column of times (--time), or a "
            "first row of them (--layout rows). For times to failure, give --law to `fit`"
        )
    columns.check_headed(range(columns.count))
    if len(layouts) == 1:
        return layouts[0]
    # Where levels rise equally well, a column before the times names units, and one after does not.
    unit = max(layouts, key=lambda one: _order(one, sign) + 0.02 * _names_come_first(one)).unit
    layouts = [one for one in layouts if one.unit == unit]
    if len(layouts) == 1:
        return layouts[0]
    # Levels rise with times just as times rise with levels, so the values must tell them apart.
    usual, swapped = layouts
    if abs(_rise(usual, sign) - _rise(swapped, sign)) > _CLEAR_LEAD:
        return max(layouts, key=lambda one: _rise(one, sign))
    if not columns.is_schedule(swapped.time, beside=usual.time):
        return usual
    if unit is not None and unit > swapped.time:
        return swapped
    raise InputError(
        f"either of {columns.title(usual.time)} and {columns.title(swapped.time)} may hold the "
        "time: the first by its place, the second by its values. Say which with --time"
    )


def _names_come_first(layout: Layout) -> bool:
    return layout.unit is not None and layout.unit < layout.time


def _units_in_columns(columns: Columns, insist: bool = False) -> Layout | None:
    """One column of times, and one of levels for each unit."""
    first = [as_name(cell) for cell in columns.body.cells[0]]
    headed_in_numbers = "time" in map(role_of, first[:2] + first[-1:]) or (
        columns.header is None and not is_value(columns.body.cells[0, 0])
    )
    if headed_in_numbers and columns.body.rows.size > 1:
        columns = Columns(first, columns.body.take(slice(1, None)), columns.given)
    time = columns.choose("time")
    named = time is not None
    if time is None:
        time = columns.unnamed_time(insist)
    if time is None:
        if insist:
            raise InputError("cannot tell which column holds the time. Name it with --time")
        return None
    levels = [
        at
        for at in columns.useful
        if at != time
        and columns.has_values[at]
        and not columns.dated[at]
        and columns.roles[at] != "time"
        and not is_summary(columns.names[at])
    ]
    if not levels:
        if insist:
            raise InputError(f"there is no column of levels beside {columns.title(time)}")
        return None
    columns.check_headed(levels)
    names = [columns.names[at] or f"column {columns.body.columns[at]}" for at in levels]
    description = [f"wide form: times in {columns.title(time)}, and the units {listed(names)}"]
    description += columns.unused([time, *levels])
    found = Layout("columns", columns.body, time, levels, description, names=names)
    return found._replace(hint=_HINT * named, time_heading=columns.names[time])


def _under_timed_header(header: list[str], body: Table, options: Options) -> Layout | None:
    """Units in rows, under headings such as t=0 and t=250."""
    cut = times_in(header)
    if cut is None or any(role_of(cell) == "time" for cell in cut):
        return None
    rows = np.append(body.rows[0] - 1, body.rows)
    table = Table(np.vstack([cut, body.cells]), rows, body.columns)
    return _units_in_rows(table, options)


def _units_in_rows(table: Table, options: Options) -> Layout | None:
    """A row of times, and below it a row of levels for each unit."""
    top = table.cells[0]
    timed = np.array([is_value(cell) for cell in top])
    counts = rough_numbers(table.cells[:, 0])
    if timed[0] and counts.size > 2 and counts[0] in (0, 1) and np.all(np.diff(counts) == 1):
        timed[0] = False
    if timed.sum() < 2 or table.rows.size < 2:
        return None
    # Text between two times is a faulty time, for the reading of the numbers to refuse.
    span = np.flatnonzero(timed)
    beside = [at for at in range(top.size) if not span[0] <= at <= span[-1]]
    steps = np.diff(rough_numbers(top[timed]))
    in_order = max(np.mean(steps > 0), np.mean(steps < 0))
    labelled = bool(beside) and not timed[0]
    if in_order < (0.5 if labelled else 0.75) and options.layout != "rows":
        return None

    below = table.take(slice(1, None))
    labels = Columns(
        [as_name(top[at]) for at in beside], below.take(columns=beside), options.columns
    )
    labels.check_headed([at for at in range(labels.count) if beside[at] > span[-1]])
    unit = labels.choose("unit")
    if unit is None:
        unit = min(labels.useful, key=lambda at: labels.numeric[at], default=labels.counter)
    for at in labels.useful:
        # Numbers beside the times, under no word: these are levels whose time is faulty.
        worded = not is_missing(labels.names[at]) and not re.search(r"\d|^inf$", labels.names[at])
        if at != unit and labels.numeric[at] and not worded:
            span = np.sort(np.append(span, beside[at]))
    names = [f"row {row}" for row in below.rows]
    if unit is not None:
        cells = labels.body.cells[:, unit]
        names = [as_name(cell) or name for cell, name in zip(cells, names, strict=True)]
    where = "" if unit is None else f", named in {labels.title(unit)}"
    heading = "the header" if table.rows[0] < 0 else f"row {table.rows[0]}"
    description = [f"wide form: times in {heading}, a unit in each row below{where}"]
    description += labels.unused([unit])
    body = table.take(columns=slice(span[0], span[-1] + 1)).turn()
    told = unit is not None and (labels.roles[unit] == "unit" or not labels.numeric[unit])
    levels = list(range(1, table.rows.size))
    found = Layout("rows", body, 0, levels, description, names=names)
    return found._replace(hint=_HINT * told, time_heading=" ".join(labels.names))


def _clearly_best(layouts: list[Layout], sign: int) -> Layout:
    if len(layouts) == 1:
        return layouts[0]
    ranked = sorted(
        ((_rise(one, sign) + one.hint, at) for at, one in enumerate(layouts)), reverse=True
    )
    (best, first), (rival, second) = ranked[:2]
    if best - rival < _CLEAR_LEAD:
        raise InputError(
            f"the table can be read in two ways ({layouts[first].description[0]}; or "
            f"{layouts[second].description[0]}). Say which with --layout long, --layout rows or "
            "--layout columns" + ". For a measure that declines, add --falling" * (sign > 0)
        )
    return layouts[first]


def _order(layout: Layout, sign: int) -> float:
    """How steadily the levels of each unit move. A later check names a wrong direction."""
    return max(_rise(layout, sign), _rise(layout, -sign) - _CLEAR_LEAD)


def _rise(layout: Layout, sign: int) -> float:
    """In a sample, the share of increments that rise, rather than fall or take no time."""
    cells = layout.body.cells
    if layout.unit is None:
        cells = cells[:_TRIAL_ROWS]
        levels = cells[:, layout.levels[:_TRIAL_UNITS]]
        unit = np.tile(np.arange(levels.shape[1]), len(cells))
    else:
        unit = pd.factorize(cells[:, layout.unit])[0]
        rows = np.flatnonzero(unit < _TRIAL_UNITS)[:_TRIAL_ROWS]
        cells, unit, levels = cells[rows], unit[rows], cells[rows][:, layout.levels]
    time = np.repeat(rough_numbers(cells[:, layout.time]), levels.shape[1])
    level = sign * rough_numbers(levels.ravel())
    order = np.lexsort((time, unit))
    order = order[np.isfinite(time + level)[order]]
    within = np.diff(unit[order]) == 0
    durations, gains = np.diff(time[order])[within], np.diff(level[order])[within]
    good, bad = np.sum((durations > 0) & (gains > 0)), np.sum((durations == 0) | (gains < 0))
    return float(good / max(good + bad, 1))
