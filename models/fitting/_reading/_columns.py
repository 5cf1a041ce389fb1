"""What the headings and the values of a table's columns say about their roles."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._reading._cells import (
    decimal_mark,
    is_date,
    is_missing,
    is_value,
    read_dates,
    read_numbers,
    to_numbers,
)
from renewal.models.fitting._reading._headings import role_of, roles_of, share_a_word
from renewal.models.fitting._reading._options import Options
from renewal.models.fitting._reading._tables import Table, listed

_SAMPLE_CELLS = 30_000


class Columns:
    """The columns of a table, by position. `given` maps roles to the caller's choices.

    `counter` is the column that only numbers the rows, if there is one, and `useful` the others
    that hold anything.
    """

    def __init__(self, header: list[str] | None, body: Table, given: Mapping[str, Any]) -> None:
        self.header, self.body, self.given = header, body, given
        self.count = body.cells.shape[1]
        self.names = header or [""] * self.count
        most = max(3, min(300, _SAMPLE_CELLS // max(self.count, 1)))
        samples = [body.sample(at, most) for at in range(self.count)]
        filled = [at for at, cells in enumerate(samples) if cells]
        samples = [[cell for cell in cells if not is_missing(cell)] for cells in samples]
        values = [sum(map(is_value, cells)) for cells in samples]
        self.has_values = [count > 0 for count in values]
        self.numeric = [2 * n >= len(cells) > 0 for n, cells in zip(values, samples, strict=True)]
        self.dated = [bool(cells) and is_date(cells[-1]) for cells in samples]
        if header and self.count > 2 and not header[-1] and all(header[:-1]) and self._counts(0):
            # R writes no heading for its row names, so the others stand one place to the left.
            self.names = ["", *header[:-1]] if role_of(header[0]) in (None, "unit") else header
        self.roles = roles_of(self.names)
        headed = [at for at, name in enumerate(self.names[:2]) if name.casefold() == "id"]
        headed += [at for at, role in enumerate(self.roles) if role == "row number"][:2]
        self.counter = next(filter(self._counts, headed), None)
        self.useful = [at for at in filled if at != self.counter]
        for role in ("unit", "level"):
            if self._are_units(group := self.headed(role)):
                for at in group:
                    self.roles[at] = None

    def title(self, at: int) -> str:
        """A column as a message names it."""
        number = f"column {self.body.columns[at]}"
        return f"{number} '{self.names[at]}'" if self.names[at] else number

    def headed(self, role: str) -> list[int]:
        """The columns whose heading suggests a role, if their values allow it."""
        found = [at for at, own in enumerate(self.roles) if own == role and at != self.counter]
        found = [at for at in found if at in self.useful or role != "unit"]
        if role in ("time", "level") and len(found) > 1:
            found = [at for at in found if self.numeric[at]] or found
        if role == "unit" and len(found) < 10:
            # A column 'unit' that says 'mm' throughout gives way to one that tells units apart.
            found = [at for at in found if self._distinct(at) > 1] or [
                at for at in found if "level" not in self.roles[:at]
            ]
        return found

    def choose(self, role: str) -> int | None:
        """The column that an option or a heading gives a role, or None."""
        taken = {other: self.find(other, key) for other, key in self.given.items()}
        if len(set(taken.values())) < len(taken):
            raise InputError(
                f"{', '.join(f'--{one}' for one in taken)} must name different columns"
            )
        if role in taken:
            return taken[role]
        found = [at for at in self.headed(role) if at not in taken.values()]
        found = [at for at in found if self.names[at].casefold() == role] or found
        if len(found) > 1:
            raise InputError(
                f"the {role} may be in any of {listed([self.title(at) for at in found])}. "
                f"Say which with --{role}"
            )
        return found[0] if found else None

    def repeats(self, at: int) -> bool:
        """Whether a column's entries recur, as the names of units do in long form."""
        return self._distinct(at) <= 0.7 * self.body.rows.size

    def could_name_units(self, at: int) -> bool:
        """Whether a column holds text or whole numbers that recur."""
        if not self.numeric[at]:
            return self._distinct(at) < self.body.rows.size
        return not self.dated[at] and self._is_whole(at) and self.repeats(at)

    def names_each_row(self) -> bool:
        """Whether the table opens with a different name in each row, as when rows are units."""
        return any(not (self.numeric[at] or self.could_name_units(at)) for at in self.useful[:1])

    def is_planned(self, at: int) -> bool:
        """Whether a column holds dates, whole numbers or equal steps, as times mostly do."""
        return self.dated[at] or looks_planned(rough_numbers(self.body.cells[:1000, at]))

    def is_schedule(self, at: int, beside: int) -> bool:
        """Whether a column looks planned where another looks measured."""
        return (self._is_whole(at) and not self._is_whole(beside)) or (
            2 * self._distinct(at) <= self._distinct(beside)
        )

    def unnamed_time(self, insist: bool) -> int | None:
        """In wide form, the column of times where no heading says so."""
        numeric = [at for at in self.useful if self.numeric[at]]
        if dated := [at for at in numeric if self.dated[at]]:
            return dated[0]
        if not numeric or (self.names_each_row() and not insist):
            return None
        first = numeric[0]
        if self.is_planned(first) and (
            self.counter is None or not all(map(self.is_planned, numeric[:20]))
        ):
            return first
        if self.counter is not None:
            # Times 0, 1, 2 before levels look just like row numbers before uneven times.
            return None
        return first if insist or not self.names[first] else None

    def check_headed(self, columns: Iterable[int]) -> None:
        """Refuse numbers past the end of the header: a comma has split a cell, or a row slid."""
        last = max((at for at, name in enumerate(self.names) if name), default=-1)
        for at in columns:
            if self.header is not None and at > last and self.has_values[at]:
                row = next(row for row, cell in enumerate(self.body.cells[:, at]) if is_value(cell))
                raise InputError(
                    f"{self.body.place(row, at)}: {self.body.cells[row, at]!r} has no heading. Add "
                    "one; or, if a decimal comma has split a number, save with semicolons"
                )

    def unused(self, used: Iterable[int | None]) -> list[str]:
        """A line that lists the columns left out, if there are any."""
        taken = set(used)
        left = [self.title(at) for at in self.useful if at not in taken]
        if self.counter is not None and self.counter not in taken:
            left.insert(0, f"{self.title(self.counter)} (row numbers)")
        return [f"not used: {listed(left)}"] if left else []

    def find(self, role: str, key: Any) -> int:
        """The column that a heading or a number from 1 names."""
        if not isinstance(key, str | int):
            raise InputError(f"with a file or a data frame, {role} must be the name of a column")
        wanted = str(key).strip()
        for names in (self.names, [name.casefold() for name in self.names]):
            for name in (wanted, wanted.casefold()):
                if name in names:
                    return names.index(name)
        numbers = list(map(str, self.body.columns))
        if wanted in numbers:
            return numbers.index(wanted)
        raise InputError.unknown(f"{role} column", key, filter(None, self.header or numbers))

    def _are_units(self, group: list[int]) -> bool:
        """Whether columns such as 'wear A' and 'wear B' are the units of a wide table."""
        if len(group) < 2 or not share_a_word([self.names[at] for at in group]):
            return False
        members = set(group)
        labels = (
            at
            for at in self.useful
            if at not in members and (self.roles[at] in ("unit", "time") or not self.numeric[at])
        )
        return self.numeric[group[0]] and not any(
            self.repeats(at) for at in labels if self._distinct(at) > 1
        )

    def _distinct(self, at: int) -> int:
        return pd.unique(self.body.cells[:, at]).size

    def _is_whole(self, at: int) -> bool:
        numbers = rough_numbers(np.array(self.body.sample(at, 300), object))
        return not np.any(numbers[np.isfinite(numbers)] % 1)

    def _counts(self, at: int) -> bool:
        if not (self.numeric[at] and self.body.rows.size > 1 and self._is_whole(at)):
            return False
        numbers = np.sort(to_numbers(self.body.cells[:, at], "point")[0])
        # Under a heading that says so, rows that were deleted may leave gaps.
        if self.names[at]:
            return bool(np.all(np.diff(numbers) >= 1))
        return bool(numbers[0] <= 2 and np.all(np.diff(numbers) == 1))


def looks_planned(numbers: np.ndarray) -> bool:
    """Whether numbers are whole or equally spaced."""
    numbers = np.unique(numbers[np.isfinite(numbers)])
    steps = np.diff(numbers)
    return not np.any(numbers % 1) or (steps.size > 1 and np.allclose(steps, steps[0], atol=0))


def rough_numbers(cells: np.ndarray) -> np.ndarray:
    """Numbers or dates by the likeliest reading and NaN for the rest, to judge a layout by."""
    if sum(map(is_date, cells[:20])) > len(cells[:20]) / 2:
        dated = np.array([cell if is_date(cell) else "" for cell in cells], object)
        for order in ("day-first", "month-first"):
            with suppress(InputError):
                return read_dates(dated, str, Options(dates=order), [])
    mark = decimal_mark([(cells, str)], ";", guess=True)
    with suppress(InputError):
        return read_numbers(cells, str, mark, [])
    return to_numbers(cells, mark)[0]
