"""Readings from a file, a data frame or arrays."""

import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._reading._cells import (
    Duration,
    Place,
    as_name,
    decimal_mark,
    elapsed,
    holds_dates,
    in_time_unit,
    is_missing,
    is_value,
    read_dates,
    read_flags,
    read_numbers,
    refuse_uncomputed,
)
from renewal.models.fitting._reading._files import read_file, to_cell
from renewal.models.fitting._reading._headings import role_of, time_unit_in, unit_in
from renewal.models.fitting._reading._layout import Layout, find_layout
from renewal.models.fitting._reading._options import SECONDS, Options
from renewal.models.fitting._reading._tables import Table, join_clock, listed, split_header
from renewal.models.fitting._readings import Readings


def gather(data: Any, options: Options, log: list[str]) -> Readings:
    """The readings in `data`, or else in `options.columns`. `log` gets how they were read."""
    if data is None:
        return _from_arrays(options, log)
    header, body, separator = read_table(data, options, log)
    try:
        layout = find_layout(*join_clock(header, body, log), options)
    except InputError:
        refuse_uncomputed(body.cells.ravel(), lambda at: body.place(*divmod(at, body.columns.size)))
        raise
    return _from_layout(layout, separator, options, log)


def read_table(
    data: Any, options: Options, log: list[str], is_data: Callable[[Any], bool] | None = None
) -> tuple[list[str] | None, Table, str]:
    """The header of a file or a data frame, the rows below it, and the separator of text."""
    if isinstance(data, str | os.PathLike):
        table, separator = read_file(Path(data).expanduser(), options, log)
        return *split_header(table, log, is_data), separator
    if isinstance(data, pd.DataFrame | Mapping):
        return *_frame_table(data, options, log), ""
    raise InputError(
        f"data must be a path, a data frame or a dict, not {type(data).__name__}. Give arrays "
        "by keyword: fit(unit=..., time=..., level=...)"
    )


def _from_layout(layout: Layout, separator: str, options: Options, log: list[str]) -> Readings:
    body, width = layout.body, len(layout.levels)
    log += layout.description
    # The readings keep their places for messages, which must not keep every cell in memory.
    frame, columns = body._replace(cells=np.empty((0, 0))), layout.levels

    def down(column: int) -> tuple[np.ndarray, Place]:
        return body.cells[:, column], lambda row: body.place(row, column)

    def place(entry: int) -> str:
        return frame.place(entry // width, columns[entry % width])

    levels = body.cells[:, layout.levels].ravel()
    times, time_place = down(layout.time)
    if not separator:
        refuse_uncomputed(levels, place)
        for column in {layout.time, layout.unit, layout.replaced} - {None}:
            refuse_uncomputed(*down(column))  # type: ignore[arg-type]
        counted_in = options.time_unit or time_unit_in(layout.time_heading) or "days"
        times = in_time_unit(times, counted_in, log)
    time, level = _read_values((times, time_place), (levels, place), separator, options, log)
    time_unit, origin = options.counted
    named = next((line for line in layout.description if "level in" in line), "")
    scales = (
        origin,
        time_unit or time_unit_in(layout.time_heading),
        unit_in(named.partition("level in")[2]),
    )
    if layout.names is not None:
        names, unit = _units(np.array(layout.names, object), str, log)
        names, unit = _parted(names, unit, level.reshape(-1, width), log)
        unit, time = np.tile(unit, time.size), np.repeat(time, width)
        return Readings(names, unit, time, level, np.zeros(level.size, bool), place, *scales)
    names, unit = ["1"], np.zeros(level.size, int)
    if layout.unit is not None:
        names, unit = _units(*down(layout.unit), log)
    replaced = np.zeros(level.size, bool)
    if layout.replaced is not None:
        replaced = read_flags(*down(layout.replaced))
    found = Readings(
        names, unit, time, level, replaced, lambda at: f"row {frame.rows[at]}", *scales
    )
    if layout.unit is None and options.from_zero:
        found = _read_once(found, options, log)
    return found if layout.profile is None else _with_profiles(found, down(layout.profile)[0])


def _read_once(readings: Readings, options: Options, log: list[str]) -> Readings:
    """Rows that name no unit are a unit each, if they cannot be one path."""
    read = np.flatnonzero(~np.isnan(readings.time + readings.level))
    order = read[np.argsort(readings.time[read])]
    gains = np.diff(readings.level[order]) * (-1 if options.falling else 1)
    is_path = np.diff(readings.time[order]).all() and (options.noise or np.all(gains >= 0))
    if is_path or readings.replaced.any() or options.decreases != "refuse":
        return readings
    log.append("the rows cannot be one path, so each is taken as a unit that was read once")
    rows = range(readings.time.size)
    return readings._replace(names=[readings.place(row) for row in rows], unit=np.array(rows))


def _with_profiles(readings: Readings, cells: np.ndarray) -> Readings:
    """Letter case does not count in the names of profiles."""
    codes, distinct = pd.factorize(cells)
    spellings = [
        "" if is_missing(cell) and cell.casefold() != "none" else _profile_name(cell)
        for cell in distinct
    ]
    names = {name.casefold(): name for name in reversed(spellings) if name}
    places = {key: at for at, key in enumerate(sorted(names))}
    profile = np.array([places.get(name.casefold(), -1) for name in spellings])[codes]
    return readings._replace(profile=profile, profile_names=[names[key] for key in places])


def _profile_name(cell: Any) -> str:
    """A spreadsheet may save 1 as 1.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", as_name(cell)).rstrip(".")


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


def _read_values(
    times: tuple[np.ndarray, Place],
    levels: tuple[np.ndarray, Place],
    separator: str,
    options: Options,
    log: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    dated = holds_dates(times[0])
    mark = options.decimal or decimal_mark([levels] if dated else [levels, times], separator)
    if mark == "comma" or separator == ";":
        log.append(f"numbers have a decimal {mark}")
    if options.time_unit and not dated and separator:
        raise InputError(
            f"--time-unit {options.time_unit} says what dates are counted in, and these times are "
            "numbers. Leave it out: the shape is per unit of the times as they stand"
        )
    time = read_dates(*times, options, log) if dated else read_numbers(*times, mark, log)
    return time, read_numbers(*levels, mark, log)


def _units(cells: np.ndarray, place: Place, log: list[str]) -> tuple[list[str], np.ndarray]:
    """The names of the units, and each cell's index among them. Letter case does not count."""
    codes, distinct = pd.factorize(cells)
    spellings = np.array([as_name(cell) for cell in distinct], object)
    blank = (spellings == "")[codes]
    if blank.any():
        if blank[0] or np.bincount(codes[~blank]).max(initial=0) > 1:
            raise InputError(f"{place(int(blank.argmax()))}: the unit has no name. Fill it in")
        # Each name stands once, over its readings, as merged cells leave it.
        codes = codes[np.maximum.accumulate(np.where(blank, 0, np.arange(codes.size)))]
        log.append("rows with no unit belong to the unit named above them")
    merged, _ = pd.factorize(np.array([name.casefold().rstrip(".") for name in spellings], object))
    names = spellings[np.unique(merged, return_index=True)[1]]
    if (others := np.flatnonzero(spellings != names[merged])).size:
        pairs = [f"'{spellings[at]}' is '{names[merged[at]]}'" for at in others]
        log.append(f"spellings taken as one unit: {listed(pairs, 3)}")
    # Copies, since names that lie among the cells would keep Python from freeing their memory.
    return [f"{name} "[:-1] for name in names], merged[codes]


def as_cells(values: Any) -> np.ndarray:
    """A column of any type as cells."""
    series = pd.Series(values)
    if series.dtype.kind in "mM" and series.notna().any():
        codes, distinct = pd.factorize(series)
        if series.dtype.kind == "m":
            days = distinct.total_seconds() / SECONDS["days"]
            return np.array([*map(Duration, days), ""], object)[codes]
        return np.array([*distinct.astype(str), ""], object)[codes]
    cells = series.to_numpy(object, copy=True)
    cells[series.isna().to_numpy()] = ""
    if series.dtype.kind in "iuf":
        return cells
    return np.fromiter(map(to_cell, cells), object, cells.size)


def _frame_table(data: Any, options: Options, log: list[str]) -> tuple[list[str] | None, Table]:
    try:
        frame = pd.DataFrame(data)
    except ValueError as error:
        raise InputError(f"data is not a table: {error}") from None
    if frame.isna().all(axis=None):
        raise InputError("the data frame is empty. It needs a row for each reading")
    log.append("a data frame, with rows counted from 0 and columns from 1")
    headings = [label[-1] if isinstance(label, tuple) else label for label in frame.columns]
    if isinstance(frame.columns, pd.RangeIndex) and frame.columns.name is None:
        headings = [""] * len(headings)
    columns = [as_cells(column) for _, column in frame.items()]
    index = frame.index
    if _index_is_data(frame, "time" in options.columns or "time" in map(role_of, headings)):
        headings = [name or "" for name in index.names] + headings
        levels = (index.get_level_values(at) for at in range(index.nlevels))
        columns = [as_cells(level) for level in levels] + columns
    top = np.array([to_cell(heading) for heading in headings], object)
    table = Table.of(np.vstack([top, np.column_stack(columns)]), np.arange(-1, len(frame)))
    if table.rows[0] == 0 or sum(map(is_value, top)) > 1:
        return None, table
    return list(map(as_name, table.cells[0])), table.take(slice(1, None))


def _index_is_data(frame: pd.DataFrame, has_time: bool) -> bool:
    """Bare whole numbers are what filtering and sorting leave, unless a wide table lacks times."""
    index = frame.index
    if any(index.names) or index.dtype.kind != "i":
        return True
    is_long = frame.iloc[:, 0].nunique() <= len(frame) / 2
    return not (has_time or is_long or index.equals(pd.RangeIndex(len(frame))))


def _from_arrays(options: Options, log: list[str]) -> Readings:
    given = options.columns
    if not {"time", "level"} <= set(given) or any(isinstance(one, str) for one in given.values()):
        raise InputError("fit needs a file or a data frame, or else arrays for time and level")
    arrays = {role: as_array(role, values) for role, values in given.items()}
    shape = arrays["level"].shape
    if len(shape) not in (1, 2) or 0 in shape:
        raise InputError(
            f"level has shape {shape}. It needs an entry for each reading, or a row for each unit"
        )
    if len(shape) == 2 and arrays.setdefault("unit", np.arange(shape[0])).ndim == 1:
        arrays["unit"] = arrays["unit"][:, None]

    def place(entry: int) -> str:
        return f"index {', '.join(map(str, np.unravel_index(entry, shape)))}"

    flat = {}
    for role, values in ({"unit": np.array(1), "replaced": np.array(0)} | arrays).items():
        try:
            flat[role] = np.broadcast_to(values, shape).ravel()
        except ValueError:
            raise InputError(
                f"{role} has shape {np.shape(given[role])}, which does not match level's {shape}"
            ) from None
    if flat["time"].dtype.kind in "mM":
        flat["time"] = elapsed(pd.Series(flat["time"]), options, log)
    if all(flat[role].dtype.kind in "iuf" for role in ("time", "level")):
        time, level = flat["time"].astype(float), flat["level"].astype(float)
    else:
        times = in_time_unit(as_cells(flat["time"]), options.time_unit or "days", log)
        levels = as_cells(flat["level"])
        time, level = _read_values((times, place), (levels, place), "", options, log)
    names, unit = _units(as_cells(flat["unit"]), place, log)
    replaced = read_flags(as_cells(flat["replaced"]), place)
    found = Readings(names, unit, time, level, replaced, place, *options.counted[::-1])
    if "unit" not in arrays and options.from_zero:
        found = _read_once(found, options, log)
    return _with_profiles(found, as_cells(flat["profile"])) if "profile" in flat else found


def as_array(role: str, values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(
            f"the rows of {role} differ in length. Pad them with NaN, or give flat arrays with unit"
        ) from None
