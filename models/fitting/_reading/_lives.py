"""Lives from a file, a data frame or arrays: which column is which, and what a status means."""

from typing import Any

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._lives._data import Lives, checked
from renewal.models.fitting._reading._cells import (
    Place,
    decimal_mark,
    holds_dates,
    in_time_unit,
    read_numbers,
    refuse_uncomputed,
)
from renewal.models.fitting._reading._columns import Columns
from renewal.models.fitting._reading._headings import role_of, time_unit_in, words_of
from renewal.models.fitting._reading._options import Options
from renewal.models.fitting._reading._sources import as_array, as_cells, read_table
from renewal.models.fitting._reading._status import is_status, names_status, read_status
from renewal.models.fitting._reading._tables import listed

_ROLES = ("time", "status", "entry", "count")
_ENTRY = {"entry", "entered", "enter", "start", "truncation", "truncated", "trunc", "tl", "begin"}
_COUNT = {"count", "counts", "quantity", "qty", "frequency", "freq", "anzahl"}
_LIFE = {"life", "lives", "lifetime", "lifetimes", "duration", "ttf", "exit", "stop", "lebensdauer"}

Column = tuple[np.ndarray, Place]


def read_lives(data: Any, options: Options, log: list[str]) -> tuple[Lives, str | None]:
    """The lives, and the unit of their times if the data name it."""
    lives = gather_lives(data, options, log)
    named = next((line for line in log if line.startswith("lives: ")), "")
    return lives, options.time_unit or time_unit_in(named.split(", status")[0])


def gather_lives(data: Any, options: Options, log: list[str]) -> Lives:
    """The lives in `data`, or else in `options.columns`. `log` gets how they were read."""
    if data is None:
        found = _from_arrays(options.columns)
        return _read(found, dict.fromkeys(found, ""), "", found["time"][1], options, log)
    header, body, separator = read_table(data, options, log, lambda cell: is_status([cell]))
    columns = Columns(header, body, {})
    roles = _roles(columns, options)
    log.append(
        "lives: " + ", ".join(f"{role} in {columns.title(at)}" for role, at in roles.items())
    )
    log += columns.unused(roles.values())

    def down(at: int) -> Column:
        return body.cells[:, at], lambda row: body.place(row, at)

    found = {role: down(at) for role, at in roles.items()}
    headings = {role: columns.names[at] for role, at in roles.items()}
    return _read(found, headings, separator, lambda row: f"row {body.rows[row]}", options, log)


def _from_arrays(given: dict[str, Any]) -> dict[str, Column]:
    if "time" not in given or any(isinstance(one, str) for one in given.values()):
        raise InputError("a fit of lives needs a file or a data frame, or else an array for time")
    arrays = {role: as_array(role, values) for role, values in given.items()}
    for role, values in arrays.items():
        if values.ndim != 1 or values.shape != arrays["time"].shape or not values.size:
            raise InputError(f"{role} has shape {values.shape}. It needs an entry for each life")
    return {role: (as_cells(values), "index {}".format) for role, values in arrays.items()}


def _role(heading: str) -> str | None:
    words = words_of(heading)
    if _ENTRY & {*words}:
        return "entry"
    if _COUNT & {*words} or words[:2] in (["number", "of"], ["number", "in"]):
        return "count"
    if _LIFE & {*words} or role_of(heading) == "time":
        return "time"
    return "status" if names_status(heading) else None


def _roles(columns: Columns, options: Options) -> dict[str, int]:
    """Options decide, then headings, and then values, where only one column could serve."""
    roles = {role: columns.find(role, key) for role, key in options.columns.items()}
    if len(set(roles.values())) < len(roles):
        raise InputError(f"{', '.join(f'--{one}' for one in roles)} must name different columns")
    columns.check_headed(at for at in range(columns.count) if at not in roles.values())

    def free() -> list[int]:
        return [at for at in columns.useful if at not in roles.values()]

    def choose(role: str, found: list[int]) -> None:
        found = [at for at in found if columns.names[at].casefold() == role] or found
        if role not in roles and len(found) > 1:
            titles = listed([columns.title(at) for at in found])
            raise InputError(f"the {role} may be in any of {titles}. Say which with --{role}")
        if role not in roles and found:
            roles[role] = found[0]

    for role in _ROLES:
        found = [at for at in free() if _role(columns.names[at]) == role]
        ages = [at for at in found if columns.numeric[at] and not columns.dated[at]]
        marks = [at for at in found if is_status(columns.body.sample(at, 300))]
        choose(role, marks if role == "status" else ages)
        if role == "time" and role not in roles and any(columns.dated[at] for at in found):
            raise _dates(columns.title(found[0]))
    # A column that is headed as a status is one even if its values are odd or missing.
    left = [at for at in range(columns.count) if at not in roles.values()]
    choose("status", [at for at in left if _role(columns.names[at]) == "status"])
    choose("status", [at for at in free() if is_status(columns.body.sample(at, 300))])
    numbers = [
        at
        for at in free()
        if columns.numeric[at] and not columns.dated[at] and columns.roles[at] != "unit"
    ]
    choose("time", numbers)
    if "time" not in roles and columns.counter is not None and not columns.names[columns.counter]:
        roles["time"] = columns.counter
    if "time" not in roles:
        titles = listed([columns.title(at) for at in range(columns.count)], 12)
        raise InputError(f"cannot tell which column holds the time, among {titles}. Give --time")
    if "status" not in roles and not options.columns:
        _check_not_wear(columns, [at for at in numbers if at != roles["time"]])
    return {role: roles[role] for role in _ROLES if role in roles}


def _check_not_wear(columns: Columns, others: list[int]) -> None:
    """Times of inspections would pass for lives that all ended in failure."""
    for at in (at for at in others if columns.roles[at] == "level"):
        raise InputError(
            f"{columns.title(at)} looks like readings of wear, and --law fits lives. Leave out "
            "--law, or name the column of lives with --time"
        )


def _dates(where: str) -> InputError:
    return InputError(
        f"{where}: a life is an age, and this is a date. Add a column that subtracts the date of "
        "installation, and name it with --time"
    )


def _read(
    found: dict[str, Column],
    headings: dict[str, str],
    separator: str,
    row: Place,
    options: Options,
    log: list[str],
) -> Lives:
    numeric = {role: column for role, column in found.items() if role != "status"}
    if not separator:
        counted_in = options.time_unit or time_unit_in(headings["time"]) or "days"
        for cells, place in found.values():
            refuse_uncomputed(cells, place)
        for role, (cells, place) in numeric.items():
            numeric[role] = in_time_unit(cells, counted_in, log if role == "time" else []), place
    elif options.time_unit:
        raise InputError(
            f"--time-unit {options.time_unit} says what durations are counted in, and these times "
            "are numbers. Leave it out: the law is in the unit of the times as they stand"
        )
    for cells, place in numeric.values():
        if holds_dates(cells):
            raise _dates(place(0))
    mark = options.decimal or decimal_mark(list(numeric.values()), separator)
    if mark == "comma" or separator == ";":
        log.append(f"numbers have a decimal {mark}")
    numbers = {role: read_numbers(*column, mark, log) for role, column in numeric.items()}
    time = numbers["time"]
    if "status" in found:
        failed = read_status(*found["status"], headings["status"], options.failed, log)
    elif options.failed is not None:
        raise InputError("--failed needs a column of the status. Name it with --status")
    else:
        failed = np.ones(time.size, bool)
        log.append("no column of the status: every unit is taken to have failed (see --status)")
    entry = pd.Series(numbers.get("entry", np.zeros(time.size))).fillna(0.0).to_numpy()
    return checked(Lives(time, failed, entry, numbers.get("count", np.ones(time.size))), row, log)
