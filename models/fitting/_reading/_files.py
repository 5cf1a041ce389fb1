"""The cells of a text file, a workbook or a data frame."""

import csv
import io
import json
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.files import contents
from renewal.models.fitting._options import Options
from renewal.models.fitting._reading._cells import UNCOMPUTED, as_cells, is_value
from renewal.models.fitting._reading._headings import heading_of
from renewal.models.fitting._reading._questions import Unclear, listed
from renewal.models.fitting._reading._tables import Table, with_header

_MOST_BYTES, _MOST_CELLS = 200_000_000, 50_000_000
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
# openpyxl reads such a formula as an empty cell. One that gave empty text has the type "str".
_BARE_FORMULA = re.compile(rb'<c r="(\w+)"(?![^>]*"str")[^>]*><f[^<]*(?:</f>|/>)(?!<v>[^<])')


def read_table(data: Any, options: Options, log: list[str]) -> Table:
    """The table in a file or a data frame."""
    if isinstance(data, pd.DataFrame | Mapping):
        return _frame_table(data, options, log)
    if not isinstance(data, str | os.PathLike):
        raise InputError(
            f"data must be a path, a data frame or a dict, not {type(data).__name__}. Give arrays "
            "by keyword: fit(unit=..., time=..., level=...)"
        )
    content, name = contents(data, _MOST_BYTES), Path(data).name
    is_workbook = content.startswith(b"PK\x03\x04")
    if options.sheet is not None and not is_workbook:
        raise InputError(f"sheet = {options.sheet!r} needs a workbook, and {name} is not one")
    table = (_read_workbook if is_workbook else _read_text)(name, content, options, log)
    if not table.cells.size:
        raise InputError(f"{name} is empty. It needs a row for each reading or life")
    return with_header(table, log)


def _read_text(name: str, content: bytes, options: Options, log: list[str]) -> Table:
    # JSON's detection suits any text that starts in ASCII. It knows Unicode alone.
    encoding = options.encoding or json.detect_encoding(content)
    try:
        # Other bytes stay apart as escapes, so that no guess at a code page can merge two names.
        text = content.decode(encoding, "backslashreplace")
    except (LookupError, UnicodeError):
        raise InputError(f"unknown encoding {encoding!r}. Try utf-8, utf-16 or cp1252") from None
    controls = re.findall(r"[\x01-\x08\x0e-\x19]", text[:10_000])
    if content.startswith(b"\xd0\xcf\x11\xe0") or len(controls) > len(text[:10_000]) / 100:
        raise InputError(f"{name} is neither text nor an unlocked .xlsx workbook. Save it as CSV")
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    separator = _separator(text, options)
    escapes = ", and other bytes as \\x.. (see --encoding)" * ("\\x" in text)
    log.append(f"{name}: {encoding} text{escapes}, cells separated by {_SEPARATORS[separator]}")
    records = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        table = _table(records, is_text=True)
    except csv.Error as error:
        raise InputError(f"row {records.line_num}: {error}. Is a quote left open?") from None
    if '"' in text and table.cells.size and records.line_num > table.rows[-1]:
        hidden = re.compile(rf"[\r\n].*{re.escape(separator)}[-+.\d]")
        for row, _ in np.argwhere(np.vectorize(hidden.search, [bool])(table.cells)):
            raise InputError(f"row {table.rows[row]}: a quote is left open, and hides later rows")
    return table._replace(separator=separator)


def _separator(text: str, options: Options) -> str:
    """The one that sets the most numbers free. Decimal commas and titles mislead `csv.Sniffer`."""
    lines = [line[0][:1000] for line in islice(re.finditer(r"[^\r\n]*\S", text), 200)]
    lines = [line for line in lines if not line.startswith("# ")]
    first = next((at for at, line in enumerate(lines) if is_value(line)), 0)
    is_headed = first and "," not in lines[first - 1] and heading_of(lines[first - 1]).hints
    if (is_headed or options.decimal) and all(
        one.count(",") < 2 and is_value(one) for one in lines[first : first + 4]
    ):
        return "\t"  # One column, whose commas and spaces belong to its numbers.

    def freed(separator: str) -> float:
        records = (csv.reader([one], delimiter=separator, skipinitialspace=True) for one in lines)
        rows = [[is_value(cell.strip()) for cell in next(record)] for record in records]
        rows = [row for row in rows if len(row) > 1 and any(row)]
        # Between spaces an empty cell leaves no trace, so rows must be complete.
        if separator == " " and (
            2 * len(rows) < len(lines) or len({len(row) for row in rows if sum(row) > 1}) > 1
        ):
            return -1
        # Decimal commas free numbers by accident, so tabs and semicolons get a head start.
        return sum(map(sum, rows)) + len(rows) * (separator in "\t;")

    return max(_SEPARATORS, key=freed)


def _table(rows: Iterable[list[Any]], is_text: bool = False) -> Table:
    flat: list[Any] = []
    lengths = []
    for row in rows:
        flat += row
        lengths.append(len(row))
        if not is_text and len(flat) > _MOST_CELLS:
            break
    if len(lengths) * (width := max(lengths, default=0)) > _MOST_CELLS:
        raise InputError(f"the table is past the size limit of {_MOST_CELLS:,} cells")
    cells = np.fromiter(map(str.strip, flat) if is_text else flat, object, len(flat))
    grid = np.full((len(lengths), width), "", object)
    grid[np.arange(width) < np.array(lengths, int)[:, None]] = cells if is_text else as_cells(cells)
    return Table.of(grid, first_row=1)


def _read_workbook(name: str, content: bytes, options: Options, log: list[str]) -> Table:
    from openpyxl import load_workbook

    try:
        archive = zipfile.ZipFile(file := io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > _MOST_BYTES:
            raise ValueError("it is past the size limit of 200 MB once unpacked")
        parts = (archive.read(one) for one in archive.namelist() if "worksheets/" in one)
        bare = {found.decode() for part in parts for found in _BARE_FORMULA.findall(part)}
        # The warnings are about styles and extensions, which do not bear on the values.
        with warnings.catch_warnings(action="ignore"):
            book = load_workbook(file, read_only=True, data_only=True)
            sheets = [one for one in book.worksheets if one.sheet_state == "visible"]
            if (wanted := options.sheet) is not None:
                sheets = [one for one in book if one.title.casefold() == str(wanted).casefold()]
            tables = {one.title: _table(_rows(one, bare)) for one in sheets}
    except Exception as error:  # A damaged workbook fails in the zip, XML or cell layer, variously.
        raise InputError(f"{name} is not a readable .xlsx workbook: {error}") from None
    if not tables:
        raise InputError.unknown("sheet", wanted, book.sheetnames)
    sizes = {key: sum(map(is_value, one.cells.flat[:10_000])) for key, one in tables.items()}
    titles = [title for title in tables if sizes[title] > 3] or [max(sizes, key=sizes.__getitem__)]
    if len(titles) > 1:
        choices = [(f"they are in '{title}'", {"sheet": title}) for title in titles]
        raise Unclear(f"{name} has data in the sheets {listed(titles)}. Give --sheet", choices)
    log.append(f"{name}: workbook, sheet '{titles[0]}'")
    return tables[titles[0]]


def _rows(sheet: Any, bare: set[str]) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the rows short.
    return ([_shown(cell, bare) for cell in cells] for cells in sheet.iter_rows())


def _shown(cell: Any, bare: set[str]) -> Any:
    if cell.value is None:
        return UNCOMPUTED if getattr(cell, "coordinate", "") in bare else None
    # A per-cent cell holds a hundredth of what it shows. A % in quotes is only a label.
    is_percent = type(cell.value) in (int, float) and cell.has_style and "%" in cell.number_format
    if is_percent and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return float(f"{100 * cell.value:.15g}")
    return str(cell.value) if type(cell.value) is bool else cell.value


def _frame_table(data: Any, options: Options, log: list[str]) -> Table:
    try:
        frame = pd.DataFrame(data)
    except ValueError as error:
        raise InputError(f"data is not a table: {error}") from None
    if frame.isna().all(axis=None):
        raise InputError("the data frame is empty. It needs a row for each reading")
    log.append("a data frame, with rows counted from 0 and columns from 1")
    top, index = list(frame.columns.get_level_values(-1)), frame.index
    if isinstance(frame.columns, pd.RangeIndex) and frame.columns.name is None:
        top = [""] * len(top)
    columns = [column for _, column in frame.items()]
    # Bare whole numbers are what filtering and sorting leave, unless a wide table lacks times.
    has_time = "time" in options.columns or any("time" in heading_of(str(one)).hints for one in top)
    is_timed = has_time or len(top) == 1 or columns[0].nunique() <= len(frame) / 2
    if (
        index.name
        or index.dtype.kind != "i"
        or not (is_timed or index.equals(pd.RangeIndex(len(frame))))
    ):
        top = [*index.names, *top]
        columns = [*map(index.get_level_values, range(index.nlevels)), *columns]
    cells = np.column_stack(list(map(as_cells, columns)))
    table = Table.of(np.vstack([as_cells(np.array(top, object)), cells]), first_row=-1)
    if table.rows[0] == 0 or sum(map(is_value, table.cells[0])) > 1:
        return table
    return table.headed()
