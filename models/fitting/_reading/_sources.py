"""Readings from a file, a data frame or arrays."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._options import Options
from renewal.models.fitting._reading._cells import (
    UNCOMPUTED,
    Column,
    as_name,
    decimal_mark,
    is_missing,
    read_numbers,
)
from renewal.models.fitting._reading._columns import array_columns, interpret
from renewal.models.fitting._reading._events import with_events
from renewal.models.fitting._reading._layout import find_layout
from renewal.models.fitting._reading._questions import listed
from renewal.models.fitting._reading._tables import Table
from renewal.models.fitting._reading._times import read_times
from renewal.models.fitting._readings import Readings, to_paths

_AGES = {"age", "life", "running", "run", "operating", "service", "since"}


def gather(options: Options, log: list[str]) -> Readings:
    """The readings in the data, or else in the arrays. `log` gets how they were read."""
    if options.data is not None:
        return interpret(options, log, _from_table, _to_paths)
    roles = array_columns(options.columns, "level")
    return _read(roles, roles["level"].place, "", options, log)


def _from_table(table: Table, options: Options, log: list[str]) -> Readings:
    roles, rows = find_layout(table, options, log), table.rows
    place = roles["level"].place if roles["level"].cells.ndim == 2 else lambda at: f"row {rows[at]}"
    return _read(roles, place, table.separator, options, log)


def _to_paths(table: Table, options: Options, log: list[str]) -> None:
    to_paths(_from_table(table, options, log), options, log)


def _read(
    roles: dict[str, Column],
    place: Callable[[int], str],
    separator: str,
    options: Options,
    log: list[str],
) -> Readings:
    mark = decimal_mark([roles["level"], roles["time"]], separator, options, log)
    time, time_unit, origin = read_times(roles["time"], mark, options, log)
    level, measure = read_numbers(roles["level"], mark)
    names, unit = read_units(roles.get("unit") or Column(np.ones(time.size, int)), log)
    if roles["level"].cells.ndim == 2:
        names, unit = _parted(names, unit, level.reshape(time.size, -1), log)
        unit, time = np.tile(unit, time.size), np.repeat(time, unit.size)
    ages = origin is None and bool(_AGES.intersection(roles["time"].heading.words))
    scales = origin, time_unit, measure or roles["level"].heading.level_unit, ages
    found = Readings(names, unit, time, level, np.zeros(level.size, bool), place, *scales)
    if "profile" in roles:
        found = _with_profiles(found, roles["profile"])
    if "replaced" in roles:
        found = with_events(found, roles["replaced"], options, log)
    return _read_once(found, options, log) if "unit" not in roles and options.from_zero else found


def _read_once(readings: Readings, options: Options, log: list[str]) -> Readings:
    """Rows that name no unit are a unit each, if they cannot be one path."""
    read = np.flatnonzero(~np.isnan(readings.time + readings.level))
    order = read[np.argsort(readings.time[read])]
    gains = np.diff(readings.level[order]) * options.sign
    is_path = np.diff(readings.time[order]).all() and (options.form.may_fall or np.all(gains >= 0))
    if is_path or readings.replaced.any() or options.decreases != "refuse":
        return readings
    log.append("the rows cannot be one path, so each is taken as a unit that was read once")
    rows = range(readings.time.size)
    return readings._replace(names=[readings.place(row) for row in rows], unit=np.array(rows))


def _with_profiles(readings: Readings, column: Column) -> Readings:
    """Letter case does not count in the names of profiles, and a spreadsheet may save 1 as 1.0."""
    codes, distinct = column.codes, column.distinct
    spellings = [
        "" if is_missing(cell) and cell.casefold() != "none" else as_name(cell) for cell in distinct
    ]
    spellings = [re.sub(r"^(\d+)[.,]0+$", r"\1", name).rstrip(".") for name in spellings]
    names = {name.casefold(): name for name in reversed(spellings) if name}
    places = {key: at for at, key in enumerate(sorted(names))}
    profile = np.array([places.get(name.casefold(), -1) for name in spellings])[codes]
    return readings._replace(profile=profile, profile_names=[names[key] for key in places])


def _parted(
    names: list[str], unit: np.ndarray, levels: np.ndarray, log: list[str]
) -> tuple[list[str], np.ndarray]:
    """Series of a wide table that share a name and a time of reading are different units."""
    unit, is_read = unit.copy(), ~np.isnan(levels)
    for shared in np.flatnonzero(np.bincount(unit) > 1):
        series = np.flatnonzero(unit == shared)
        if is_read[:, series].sum(axis=1).max() > 1:
            log.append(f"'{names[shared]}' names {len(series)} series, which are taken as units")
            unit[series] = [shared, *range(len(names), len(names) + len(series) - 1)]
            names = [*names, *(f"{names[shared]} ({n})" for n in range(2, len(series) + 1))]
    return names, unit


def read_units(column: Column, log: list[str]) -> tuple[list[str], np.ndarray]:
    """The names of the units, and each cell's index among them. Letter case does not count."""
    codes, distinct = column.codes, column.distinct
    spellings = np.array([as_name(cell) for cell in distinct], object)
    for code in np.flatnonzero(distinct == UNCOMPUTED).tolist():
        raise InputError(f"{column.where(code)} is no name")
    blank = (spellings == "")[codes]
    if blank.any():
        if blank[0] or np.bincount(codes[~blank]).max(initial=0) > 1:
            raise InputError(
                f"{column.place(int(blank.argmax()))}: the unit has no name. Fill it in"
            )
        # Each name stands once, over its readings, as merged cells leave it.
        codes = codes[np.maximum.accumulate(np.where(blank, 0, np.arange(codes.size)))]
        log.append("rows with no unit belong to the unit named above them")
    # In an unknown code page, a letter may be half of a character.
    keys = (
        distinct
        if "\\x" in "".join(spellings)
        else [name.casefold().rstrip(".") for name in spellings]
    )
    merged, _ = pd.factorize(np.array(keys, object))
    names = spellings[np.unique(merged, return_index=True)[1]]
    if (others := np.flatnonzero(spellings != names[merged])).size:
        pairs = [f"'{spellings[at]}' is '{names[merged[at]]}'" for at in others]
        log.append(f"spellings taken as one unit: {listed(pairs, 3)}")
    # Copies, since names that lie among the cells would keep Python from freeing their memory.
    return [f"{name} "[:-1] for name in names], merged[codes]
