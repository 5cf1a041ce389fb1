"""The rule that gives columns their roles.

A column gets a role from an option; or from a heading that is, as a whole, a usual name of the
role, if no other heading suggests it; or because no other column is left. Otherwise we ask.
"""

import dataclasses
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._options import Options
from renewal.models.fitting._reading._cells import Column, as_cells, is_value
from renewal.models.fitting._reading._files import read_table
from renewal.models.fitting._reading._headings import UNITS
from renewal.models.fitting._reading._questions import Choice, Unclear, check_decoded, listed
from renewal.models.fitting._reading._tables import Table, numbers_rows

Found = TypeVar("Found")

_MOST_ANSWERS = 6
_WORDS = ("unit", "status", "replaced", "profile")
_WITHOUT = {
    "unit": "the rows are all of one unit",
    "status": "every unit failed",
    "entry": "every unit was watched from new, and failed at exactly its time",
    "count": "each row is one unit",
    "replaced": "no unit was replaced or repaired",
}


def interpret(
    options: Options,
    log: list[str],
    read: Callable[[Table, Options, list[str]], Found],
    trial: Callable[[Table, Options, list[str]], Any] | None = None,
) -> Found:
    """What `read` makes of a file or a data frame. A question shows answers that pass `trial`."""
    table = read_table(options.data, options, log)
    dead_ends: list[str] = []

    def answers(error: InputError, said: dict[str, Any]) -> Iterator[Choice]:
        """The choices that work, each with answers to the questions that follow it."""
        # No option is asked for twice, except that the events may be listed after their column.
        settled = {name for name in said if name != "replaced" or "=" in str(said[name])}
        choices = [one for one in getattr(error, "choices", []) if not one[1].keys() <= settled]
        dead_ends.extend([] if choices else error.args)
        for meaning, keywords in choices:
            try:
                (trial or read)(table, dataclasses.replace(options, **said | keywords), [])
                yield meaning, said | keywords
            except InputError as further:
                for rest, whole in islice(answers(further, said | keywords), 2):
                    yield f"{meaning}, and {rest}", whole

    try:
        return read(table, options, log)
    except InputError as error:
        if working := list(islice(answers(error, {}), _MOST_ANSWERS)):
            raise Unclear(error.args[0], {str(one[1]): one for one in working}.values()) from None
        check_decoded(message := ". Besides, ".join(dict.fromkeys([*error.args, *dead_ends[:1]])))
        raise InputError(message) from None


def array_columns(given: dict[str, Any], main: str) -> dict[str, Column]:
    """Arrays as columns, with an entry for each of `main`. Levels may have a row for each unit."""
    needed = {main, "upper" if main == "lower" else "time"}
    if not needed <= {*given} or any(isinstance(one, str) for one in given.values()):
        wanted = " and ".join(sorted(needed, reverse=True))
        raise InputError(f"fit needs a file or a data frame, or else arrays for {wanted}")
    arrays = {role: _as_array(role, values) for role, values in given.items()}
    shape = arrays[main].shape
    if not 0 < len(shape) <= 1 + (main == "level") or 0 in shape:
        raise InputError(f"{main} has shape {shape}. It needs an entry for each reading or life")
    if len(shape) == 2 and arrays.setdefault("unit", np.arange(shape[0])).ndim == 1:
        arrays["unit"] = arrays["unit"][:, None]

    def place(entry: int) -> str:
        return f"index {', '.join(map(str, np.unravel_index(entry, shape)))}"

    for role, values in arrays.items():
        try:
            arrays[role] = np.broadcast_to(values, shape).ravel()
        except ValueError:
            cause = f"{role} has shape {np.shape(given[role])}, which does not match {main}'s"
            raise InputError(f"{cause} {shape}") from None
    return {role: Column(values, place) for role, values in arrays.items()}


def _as_array(role: str, values: Any) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"the rows of {role} differ in length. Pad them with NaN") from None
    is_typed = array.dtype.kind in ("" if role in _WORDS else "iufM" if role != "level" else "iuf")
    if is_typed and not np.ma.is_masked(values):
        return array
    cells = as_cells(pd.Series(array.ravel())).reshape(array.shape)
    return np.where(np.ma.getmaskarray(values), "", cells) if np.ma.is_masked(values) else cells


class Columns:
    """The columns of a table. `roles` has those that are settled, and None for a role declined."""

    def __init__(self, table: Table, given: dict[str, Any]) -> None:
        self.all = [table.column(at) for at in range(table.columns.size)]
        self.counter = next(filter(numbers_rows, self.all[:2]), None)
        self.roles: dict[str, Column | None] = {
            role: None if key == "none" and role in _WITHOUT else self.find(role, key)
            for role, key in given.items()
            if key is not None
        }
        if len({*self.used.values()}) < len(self.used):
            raise InputError(f"--{', --'.join(self.used)} must name different columns")
        last = max((one.number for one in self.all if one.name), default=float("inf"))
        for column in (one for one in self.free if one.number > last and one.numeric):
            raise InputError(
                f"{column.where([*map(is_value, column.distinct)].index(True))} has no heading. "
                "Add one; or, if a decimal comma has split a number, save with semicolons"
            )

    @property
    def used(self) -> dict[str, Column]:
        """The column of each role that has one."""
        return {role: column for role, column in self.roles.items() if column}

    @property
    def free(self) -> list[Column]:
        """The columns with no role yet, but for row numbers and empty ones that are not named."""
        taken = {self.counter, *self.roles.values()}
        return [one for one in self.all if one not in taken and (one.sample or one.heading.usual)]

    def find(self, role: str, key: Any) -> Column:
        """The column that a heading or a number from 1 names."""
        if not isinstance(key, str | int):
            raise InputError(f"with a file or a data frame, {role} must be the name of a column")
        wanted = str(key).strip()
        if role == "replaced" and "=" in wanted and wanted not in [one.name for one in self.all]:
            name, _, listed = wanted.partition("=")
            column = self.find("", name)
            column.listed = listed
            return column
        found = [one for one in self.all if one.name == wanted]
        found += [one for one in self.all if one.name.casefold() == wanted.casefold()]
        found += [one for one in self.all if str(one.number) == wanted]
        if not found:
            known = [one.name or str(one.number) for one in self.all]
            raise InputError.unknown(f"{role} column", key, known)
        return found[0]

    def key(self, column: Column) -> str | int:
        """What names a column in an option."""
        is_plain = re.fullmatch(r"[^,=\\]+", column.name) and self.find("", column.name) is column
        return column.name if is_plain else int(column.number)

    def rivals(self, role: str, fits: Callable[[Column], Any]) -> list[Column]:
        """The columns whose heading suggests a role, and whose cells allow it."""
        return [one for one in self.free if role in one.heading.hints and fits(one)]

    def by_heading(
        self,
        role: str,
        fits: Callable[[Column], Any],
        contests: Callable[[Column, Column], Any] = lambda other, named: False,
    ) -> None:
        """Give a role to the one column that suggests it, if its heading is a usual name.

        A column of unknown heading prevents that if it `contests` the role by its cells. One
        with far fewer values than the named column is a setting, such as a pressure of a test.
        """
        # Under a usual name, faulty cells are refused rather than passed over.
        faulty = self.rivals(role, lambda one: role != "count" and not one.has_digits)
        found = self.rivals(role, fits) or faulty
        if len(found) != 1 or role in self.roles or role not in (named := found[0]).heading.names:
            return
        others = (one for one in self.free if not one.heading.usual and fits(one))
        if not any(
            contests(one, named) and 2 * one.distinct.size > named.distinct.size for one in others
        ):
            self.roles[role] = named

    def require(
        self,
        role: str,
        able: list[Column],
        advice: str,
        more: Sequence[Choice] = (),
        insist: bool = False,
    ) -> None:
        """Give a role to the only column that is left for it, or ask."""
        if role not in self.roles and (len(able) != 1 or more or insist):
            able = sorted(able, key=lambda one: role not in one.heading.hints)
            raise Unclear(
                f"cannot tell which column holds the {role}, among {listed(able or self.all, 12)}. "
                f"Say which with --{role}. {advice}",
                [*more, *((f"{one} holds the {role}", {role: self.key(one)}) for one in able[:12])],
            )
        self.roles.setdefault(role, next(iter(able), None))

    def ask(
        self,
        role: str,
        suspects: list[Column],
        advice: str = "",
        more: Sequence[Choice] = (),
        may_decline: bool = True,
    ) -> None:
        """Stop if a role is open, and columns that nothing uses could fill it."""
        if suspects and role not in self.roles:
            what = "events" if role == "replaced" else role
            choices = [(f"{one} holds the {what}", {role: self.key(one)}) for one in suspects[:12]]
            raise Unclear(
                f"{listed(suspects)} could hold the {what}. Name the column with --{role}, or "
                f"give --{role} none{advice}",
                [*more, *choices, *[(_WITHOUT[role], {role: "none"})] * may_decline],
            )

    def describe(self, form: str, others: Sequence[Column] = ()) -> list[str]:
        """The roles and the columns left out, for the log. None of those may mix units."""
        for one in (one for one in self.free if str([*one.sample, ""][0]).casefold() in UNITS):
            units = {UNITS.get(word) for word in one.words if word}
            if None not in units and len(units) > 1 and max(map(len, one.words)) > 1:
                raise InputError(
                    f"{one} gives different units: {listed(one.words)}. Convert the numbers to one"
                )
        used = {one: role for role, one in self.used.items()}
        taken = {*used, *others}
        left = [one for one in self.all if one not in taken and one.sample]
        parts = ", ".join(f"{used[one]} in {one}" for one in self.all if one in used)
        return [form + parts, *[f"not used: {listed(left)}"] * bool(left)]
