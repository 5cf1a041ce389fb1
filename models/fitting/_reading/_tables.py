"""A rectangle of cells that remember their places, and where its header and its data are."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._reading._cells import Column, as_name, is_value
from renewal.models.fitting._reading._headings import ROW_NUMBERS, SUMMARY, heading_of
from renewal.models.fitting._reading._questions import listed

_TOP_ROWS, _TOP_COLUMNS = 200, 100
_SUMMARY_LINE = re.compile(rf"\n((?i:{SUMMARY.pattern}))(?=\n)")


class Table(NamedTuple):
    """Cells, with the source's row and column numbers. `header` is there if it is in words."""

    cells: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    header: list[str] | None = None
    separator: str = ""

    @classmethod
    def of(cls, cells: np.ndarray, first_row: int) -> "Table":
        """The table of these cells, without its empty rows and columns."""
        filled = cells != ""
        table = cls(cells, first_row + np.arange(len(cells)), 1 + np.arange(cells.shape[1]))
        return table if filled.all() else table.take(filled.any(axis=1), filled.any(axis=0))

    def take(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Table":
        """Some of the rows and columns, by slices, lists of positions or masks."""
        cells = self.cells[rows][:, columns]
        return self._replace(cells=cells, rows=self.rows[rows], columns=self.columns[columns])

    def headed(self) -> "Table":
        """The table with its first row as the header."""
        return self.take(slice(1, None))._replace(header=list(map(as_name, self.cells[0])))

    def column(self, at: int) -> Column:
        """The column at a position. Its places do not keep the cells in memory."""
        rows, number, name = self.rows, self.columns[at], self.header[at] if self.header else ""
        return Column(
            self.cells[:, at], lambda at: f"row {rows[at]}, column {number}", name, number
        )


def numbers_rows(column: Column) -> bool:
    """Whether a column only numbers the rows. Under a heading that says so, it may have gaps."""
    named = ROW_NUMBERS.fullmatch(column.name)
    if not (named and column.whole and column.distinct.size == column.cells.size > 1):
        return False
    numbers = pd.to_numeric(pd.Series(column.cells), errors="coerce")
    is_named = bool(named[1]) and column.number == 1 and numbers.is_monotonic_increasing
    return is_named or numbers.max() < numbers.min() + numbers.size <= numbers.size + 2


def with_header(table: Table, log: list[str]) -> Table:
    """The rows of data, under their header if it is in words. The rest is added to `log`."""
    table = _closed_up(table) if table.separator == "\t" else table
    header, first = _find_start(table.cells[:_TOP_ROWS, :_TOP_COLUMNS])
    keep = np.arange(table.rows.size) >= first
    keep[_rows_aside(table.cells, first)] = False
    if not keep.any():
        raise InputError("there are no readings, only comments and summaries")
    left = [row for row in np.flatnonzero(~keep) if row != header]
    starts = (as_name(next(cell for cell in table.cells[row] if cell != "")) for row in left)
    shown = [f"row {row} '{text[:30]}'" for row, text in zip(table.rows[left], starts, strict=True)]
    log += [f"left out as titles, comments or summaries: {listed(shown, 4)}"] * bool(left)
    names = list(map(as_name, table.cells[header])) if header >= 0 else None
    table = table.take(keep if left else slice(first, None))
    if names and all(names[:-1]) and not names[-1] and numbers_rows(table.column(0)):
        names = ["", *names[:-1]]  # R writes no heading for its row names.
    return table._replace(header=names)


def _find_start(top: np.ndarray) -> tuple[int, int]:
    """The row of the header, or −1, and the first row of data."""
    values = np.vectorize(is_value, otypes=[bool])(top) & ~np.c_[list(map(_is_comment, top))]
    counts, filled = values.sum(axis=1), (top != "").sum(axis=1)
    if not counts.any():
        raise InputError("there are no readings: no row holds a number")
    # Details of an export may hold numbers too, but not in the columns that the data do.
    numeric, width = values[counts > 0].mean(axis=0) >= 0.5, np.median(filled[counts > 0])
    first, ranks = int(np.minimum(values[:, numeric].sum(axis=1), 2).argmax()), {}
    for row in np.flatnonzero(counts[: max(first, min(30, len(top) // 2))] == 0).tolist():
        named = len({heading_of(str(cell)).usual for cell in top[row]} - {None})
        spans = filled[row] >= width - 1 and (filled[row] > 2 or any(top[row, numeric][-1:] != ""))
        if named > 1 or (row < first and spans):
            ranks[row] = named, not _is_comment(top[row]), filled[row], row * (width < 2)
    header = max(ranks, key=ranks.__getitem__, default=-1)
    # A first reading that is incomplete or faulty must not pass for a title or a row of units.
    for row in range(header + 1, first):
        recurs = ((top[first:] == top[row]) & (top[row] != "")).any()
        is_data = (
            recurs or any(re.search(r"\d", str(cell)) for cell in top[row, numeric]) or counts[row]
        )
        if is_data if header >= 0 else counts[row] and filled[row] >= width > 2:
            return header, row
    return header, max(first, header + 1)


def _closed_up(table: Table) -> Table:
    """Tabs that only align the columns leave gaps, and yet as many cells in every row."""
    filled = table.cells != ""
    counts = filled.sum(axis=1)
    width, rows = counts.max(), counts > 1
    if not (1 < width < table.columns.size and np.all(counts[rows.argmax() :] == width)):
        return table
    cells = table.cells[rows][filled[rows]].reshape(-1, width)
    return table._replace(cells=cells, rows=table.rows[rows], columns=1 + np.arange(width))


def _rows_aside(cells: np.ndarray, first: int) -> list[int]:
    """Comments, rows such as a total, and a footer."""
    rows: set[int] = set()
    count = len(cells)
    starts = "\n".join([cell for cell in cells[first:, 0].tolist() if type(cell) is str])
    if "#" in starts:
        rows.update(row for row in range(first, count) if _is_comment(cells[row]))
    for word in {found[1] for found in _SUMMARY_LINE.finditer(f"\n{starts}\n")}:
        found = first + np.flatnonzero(cells[first:, 0] == word)
        # Above the last rows, Max is a name.
        rows.update(found if found.size == 1 and (len(word) > 3 or found[0] >= count - 6) else ())
    for row in range(count - 1, first, -1):
        start, *rest = [str(cell) for cell in cells[row] if cell != ""]
        is_footer = not rest and not re.match(r"\W*(ca\W*)?\d", start)
        # The second cell holds such a name where the first numbers the rows.
        if not (
            row in rows or is_footer or (start.isdigit() and SUMMARY.fullmatch([*rest, ""][0]))
        ):
            break
        rows.add(row)
    return sorted(rows)


def _is_comment(row: np.ndarray) -> bool:
    return str(row[0]).startswith("#") and not any(map(is_value, row[1:]))
