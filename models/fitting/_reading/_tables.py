"""A rectangle of cells that remember their places, and where its header ends."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from renewal import InputError
from renewal.models.fitting._reading._cells import as_name, is_date, is_value
from renewal.models.fitting._reading._headings import is_summary, role_of

_TOP_ROWS = 200
_TOP_COLUMNS = 100


class Table(NamedTuple):
    """Cells that are numbers or trimmed text, with the source's row and column numbers."""

    cells: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    turned: bool = False

    @classmethod
    def of(cls, cells: np.ndarray, rows: Any) -> "Table":
        """The table of these cells, without its empty rows and columns."""
        filled = cells != ""
        table = cls(cells, np.asarray(rows), np.arange(1, cells.shape[1] + 1))
        return table.take(filled.any(axis=1), filled.any(axis=0))

    def take(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Table":
        """Some of the rows and columns, by slices, lists of positions or masks."""
        # Copying millions of cells is slow, and masks mostly keep them all.
        rows, columns = (
            slice(None) if isinstance(part, np.ndarray) and part.all() else part
            for part in (rows, columns)
        )
        cells = self.cells[rows][:, columns]
        return Table(cells, self.rows[rows], self.columns[columns], self.turned)

    def turn(self) -> "Table":
        """Rows for columns. Places are still those of the source."""
        return Table(self.cells.T, self.columns, self.rows, not self.turned)

    def place(self, row: int, column: int) -> str:
        """Where a cell stands in the source."""
        numbers = self.rows[row], self.columns[column]
        return "row {}, column {}".format(*numbers[:: -1 if self.turned else 1])

    def sample(self, column: int, size: int) -> list[Any]:
        """Filled cells from all over a column."""
        cells = self.cells[:, column]
        spaced = [cell for cell in cells[:: 1 + cells.size // size].tolist() if cell != ""]
        return spaced or cells[cells != ""][:size].tolist()


def split_header(
    table: Table, log: list[str], is_data: Callable[[Any], bool] | None = None
) -> tuple[list[str] | None, Table]:
    """The header if there is one in words, and the rows of data. The rest is added to `log`.

    `is_data` knows a cell of text that only a row of data would hold.
    """
    top = table.cells[:_TOP_ROWS, :_TOP_COLUMNS]
    values = np.vectorize(is_value, otypes=[bool])(top)
    counts, filled = values.sum(axis=1), (top != "").sum(axis=1)
    comments = np.array([_is_comment(row) for row in top])
    if not (counts * ~comments).any():
        raise InputError(
            f"there are no readings: no numbers follow row {table.rows[0]}, "
            f"which begins {_quoted(top[0])}"
        )
    first = int(np.argmax(counts * ~comments >= min(2, (counts * ~comments).max())))
    roles = [
        set() if count else set(map(role_of, row)) for count, row in zip(counts, top, strict=True)
    ]
    named = [len(found & {"unit", "time", "level"}) for found in roles]
    for row in range(first + 1, len(top) - 1):
        # Details of an export may hold numbers too, but not in the columns that the data do.
        if named[row] >= 2 and not (values[:row] == values[row + 1]).all(1).any():
            first = row + 1
            break

    width, last = np.median(filled[first:]), np.flatnonzero(values[first])[-1]
    spans = (filled >= max(2, width - 1)) & ((top[:, last] != "") | (filled > 2))
    words = [row for row in range(first) if named[row] >= 2 or (spans[row] and not counts[row])]
    header = max(words, key=lambda row: (named[row], not comments[row], filled[row]), default=None)
    keep = np.ones(table.rows.size, bool)
    for row in range(first):
        # A first reading that is incomplete or faulty must not pass for a title.
        if header is None:
            keep[row] = counts[row] and filled[row] >= width > 2
        else:
            keep[row] = row > header and (counts[row] or top[row, 0] == top[first, 0] != "")
            keep[row] |= row > header and is_data is not None and any(map(is_data, top[row]))
        keep[row] &= not comments[row]
    above = [row for row in range(first) if not keep[row] and row != header]
    _report(log, "above the data", table, above)
    aside = _rows_aside(table, first)
    _report(log, "as comments or summaries", table, aside)
    keep[aside] = False
    if not keep.any():
        raise InputError("there are no readings, only comments and summaries")
    return (None if header is None else list(map(as_name, table.cells[header]))), table.take(keep)


def join_clock(
    header: list[str] | None, body: Table, log: list[str]
) -> tuple[list[str] | None, Table]:
    """Add a column of clock times to the dates in the column before it."""
    for at in range(min(body.columns.size, _TOP_COLUMNS) - 1):
        dates, clocks = body.sample(at, 10), body.sample(at + 1, 10)
        if dates and clocks and all(map(is_date, dates)) and all(map(_is_clock, clocks)):
            log.append(f"dates in column {body.columns[at]} have their clock time in the next")
            joined = body.take(columns=np.arange(body.columns.size) != at + 1)
            joined.cells[:, at] = [
                f"{str(date).removesuffix(' 00:00:00')} {clock}".strip()
                for date, clock in body.cells[:, at : at + 2]
            ]
            return header and header[: at + 1] + header[at + 2 :], joined
    return header, body


def listed(items: Sequence[Any], most: int = 6) -> str:
    """The first few of some items, for a message."""
    more = f" and {len(items) - most} more" * (len(items) > most)
    return ", ".join(map(str, items[:most])) + more


def _rows_aside(table: Table, first: int) -> list[int]:
    """Comments, rows such as a total, and a footer."""
    rows = set()
    # The second column holds such names where the first numbers the rows.
    for at, start in enumerate(
        [first, max(first, table.rows.size - _TOP_ROWS)][: table.columns.size]
    ):
        column = table.cells[start:, at]
        words = [
            cell for cell in set(column.tolist()) if type(cell) is str and not cell[:1].isdigit()
        ]
        for word in filter(is_summary, words):
            if (found := np.flatnonzero(column == word)).size == 1:
                rows.add(start + int(found[0]))
        if at == 0 and any(word.startswith("#") for word in words):
            marked = (start + row for row, cell in enumerate(column) if str(cell).startswith("#"))
            rows.update(row for row in marked if _is_comment(table.cells[row]))
    for row in range(table.rows.size - 1, first, -1):
        filled = [cell for cell in table.cells[row] if cell != ""]
        if row not in rows and (len(filled) > 1 or is_value(filled[0])):
            break
        rows.add(row)
    return sorted(rows)


def _is_clock(cell: Any) -> bool:
    return re.fullmatch(r"(?i)\d\d?:\d\d(:[\d.]+)?\s*([ap]m)?", str(cell)) is not None


def _is_comment(row: np.ndarray) -> bool:
    return str(row[0]).startswith("#") and not any(map(is_value, row[1:]))


def _report(log: list[str], why: str, table: Table, rows: list[int]) -> None:
    if rows:
        shown = [f"row {table.rows[row]} {_quoted(table.cells[row])}" for row in rows[:4]]
        log.append(f"left out {why}: {listed([*shown, *rows[4:]], 4)}")


def _quoted(row: np.ndarray) -> str:
    text = as_name(next(cell for cell in row if cell != ""))
    return f"'{text[:30]}{'...' * (len(text) > 30)}'"
