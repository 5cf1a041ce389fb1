"""Numbers, dates and names as people type them."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._reading._options import SECONDS, Options

Place = Callable[[int], str]

_MISSING = frozenset(
    ["", "-", "--", "–", "—", ".", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"]
)
_YES = frozenset(["yes", "y", "true", "1", "x", "replaced", "replacement", "new"])
_NO = _MISSING | {"no", "n", "false", "0"}

_NUMBER = r"[-+−]?(?:\d[\d.,'’\s]*\d|\d\.?|[.,]\d+)(?:e[-+]?\d+)?"
_MEASURED = re.compile(rf"({_NUMBER})(\s*%|\s+[^\d\s]{{1,7}})", re.IGNORECASE)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"(?:,?[T\s]+\d\d?:\d\d.*)?"
_NUMERIC_DATE = re.compile(rf"(\d\d?)([./-])(\d\d?)\2(\d{{4}}|\d\d)({_CLOCK})")
_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?{_CLOCK}|\d{{4}}-\d\d|{_NUMERIC_DATE.pattern}|"
    rf"(?:\d\d?\.?[-\s]{_MONTH}|{_MONTH}\s\d\d?),?[-\s](?:\d{{4}}|\d\d){_CLOCK}|{_MONTH}[-\s]\d{{4}}",
    re.IGNORECASE,
)
_VALUE = re.compile(rf"{_DATE.pattern}|{_NUMBER}|{_MEASURED.pattern}", re.IGNORECASE)
_NAMED_OFFSET = re.compile(r"(?i)\s*\(?(?:UTC|GMT)\s*([-+−])\s*(\d\d?):?(\d\d)?\)?$")
_BLOCK = 1000
_MARKS = {"point": ".", "comma": ","}


class Duration(float):
    """A cell that holds a span of time, in days."""


class Uncomputed(float):
    """A formula whose value was not stored. It counts as a number until its value is needed."""


def refuse_uncomputed(cells: np.ndarray, place: Place) -> None:
    """Name the first formula among some cells that has no value."""
    if Uncomputed in (kinds := list(map(type, cells))):
        raise InputError(
            f"{place(kinds.index(Uncomputed))}: this formula has no stored value. Open the "
            "workbook in a spreadsheet program and save it, which computes the formulas"
        )


def is_value(cell: Any) -> bool:
    """Whether a cell looks like a number or a date."""
    return type(cell) is not str or _VALUE.fullmatch(cell) is not None


def is_date(cell: Any) -> bool:
    """Whether a cell looks like a date."""
    return type(cell) is str and _DATE.fullmatch(cell) is not None


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or says that there is no value."""
    return type(cell) is str and cell.casefold() in _MISSING


def as_name(cell: Any) -> str:
    """A cell as one line of printable text."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = str(cell)
    if not (text.isascii() and text.isprintable()):
        text = " ".join(unicodedata.normalize("NFKC", text).split())
        text = "".join(letter for letter in text if letter.isprintable())
    return text.strip()


def decimal_mark(
    groups: Sequence[tuple[np.ndarray, Place]], separator: str, *, guess: bool = False
) -> str:
    """ "point" or "comma", from the cells that can be read in only one way.

    Where there is none, 1.250 and 1,250 follow the custom of the separator, unless the numbers
    around them suggest thousands.
    """
    texts = [_joined(cells.tolist()) for cells, _ in groups]
    text = "\n".join(texts)
    if "," not in text and separator != ";":
        return "point"
    proofs = {name: _proof(mark).search(text) for name, mark in _MARKS.items() if mark in text}
    if proven := [name for name, proof in proofs.items() if proof]:
        return max(proven, key=lambda name: text.count(_MARKS[name]))
    for (cells, place), part in zip(groups, texts, strict=True):
        found = re.search(r"(?m)^.*[.,].*$", part)
        thousands = re.search(r"(?m)^\d{3}$", part) or not re.search(r"[.,](?!000)", part)
        if found and not guess and (separator != ";" or thousands or len(proofs) > 1):
            raise InputError(
                f"{place(list(cells).index(found[0]))}: in '{found[0]}' the mark may be decimal or "
                "may separate thousands, and no other number tells. Give the decimal mark: "
                "--decimal comma or --decimal point"
            )
    return next(iter(proofs), "point")


def to_numbers(cells: np.ndarray, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in cells, NaN where there is none, and the entries that hold other text."""
    numbers = np.full(len(cells), np.nan)
    filled = np.flatnonzero(cells != "")
    for start in range(0, filled.size, _BLOCK):
        block = filled[start : start + _BLOCK]
        numbers[block] = _plain_numbers(cells[block].tolist(), mark)
    left = filled[np.isnan(numbers[filled])]
    if not left.size:
        return numbers, left
    codes, distinct = pd.factorize(cells[left])
    numbers[left] = np.array([_grouped_number(str(cell), mark) for cell in distinct])[codes]
    excused = np.array([is_missing(cell) for cell in distinct], bool)[codes]
    return numbers, left[np.isnan(numbers[left]) & ~excused]


def read_numbers(cells: np.ndarray, place: Place, mark: str, log: list[str]) -> np.ndarray:
    """The numbers in cells. Text is refused, except the same unit of measure after all of them."""
    numbers, faulty = to_numbers(cells, mark)
    if faulty.size and np.isnan(numbers).all():
        found = [_MEASURED.fullmatch(cell) for cell in cells[faulty]]
        measures = {match[2].strip() if match else "" for match in found}
        if len(measures) == 1 and (measure := measures.pop()):
            log.append(f"'{measure}' after each number is taken as its unit of measure")
            cells = cells.copy()
            cells[faulty] = [match[1] for match in found if match]
            numbers, faulty = to_numbers(cells, mark)
    if faulty.size:
        cell = str(cells[faulty[0]])
        hint = f" with a decimal {mark} (see --decimal)" * bool(re.fullmatch(_NUMBER, cell))
        raise InputError(
            f"{place(faulty[0])}: {cell[:60]!r} is not a number{hint}"
            f"{f' (the first of {faulty.size} such cells)' * (faulty.size > 1)}. Correct it, or "
            "leave the cell empty for a missing reading"
        )
    return numbers


def read_flags(cells: np.ndarray, place: Place) -> np.ndarray:
    """Which cells say yes."""
    codes, distinct = pd.factorize(cells)
    words = [as_name(cell).casefold() for cell in distinct]
    for code, word in enumerate(words):
        if word not in _YES | _NO:
            raise InputError(
                f"{place(int(np.argmax(codes == code)))}: {word!r} must be 'yes' to mark a "
                "replacement, or else 'no' or empty"
            )
    return np.array([word in _YES for word in words], bool)[codes]


def holds_dates(cells: np.ndarray) -> bool:
    """Whether most cells are dates, or all are whole numbers that spell one, as 20240131 does."""
    sample = [cell for cell in cells[:: 1 + cells.size // 300] if not is_missing(cell)]
    compact = r"(19|20)\d\d(0[1-9]|1[012])(0[1-9]|[12]\d|3[01])"
    return 2 * sum(map(is_date, sample)) > len(sample) or (
        bool(sample) and all(re.fullmatch(compact, as_name(cell)) for cell in sample)
    )


def read_dates(cells: np.ndarray, place: Place, options: Options, log: list[str]) -> np.ndarray:
    """The times from the earliest of some dates, NaN where there is none."""
    codes, distinct = pd.factorize(cells)
    texts = ["" if is_missing(cell) else as_name(cell) for cell in distinct]

    def where(code: int) -> str:
        return f"{place(int(np.argmax(codes == code)))}: {texts[code]!r}"

    parts = {at: match for at, text in enumerate(texts) if (match := _NUMERIC_DATE.fullmatch(text))}
    spelled = pd.Series(texts, dtype=object)
    if parts:
        order = options.dates or _date_order(parts, where)
        log.append(f"dates are {order}")
        spelled[list(parts)] = [_year_first(match, order) for match in parts.values()]
    for code, text in enumerate(texts):
        # The parser would take 'today', and 2024.5 for May.
        if text.isdecimal() and len(text) != 8:
            raise InputError(f"{where(code)} is a number among dates. Write 2024-01-31")
        if 0 < len(text) < 8 and not is_date(text):
            raise InputError(f"{where(code)} is not a date as the others are. Write 2024-01-31")
    stamps = pd.to_datetime(spelled, format="ISO8601", utc=True, errors="coerce")
    # pandas 2 warns of a change to what `dt` gives.
    stamps = stamps.dt.as_unit("us").copy()
    for code in np.flatnonzero(stamps.isna() & (spelled != "")).tolist():
        if is_date(texts[code]):
            text = _NAMED_OFFSET.sub(_plain_offset, spelled[code])
            stamps[code] = pd.to_datetime(text, format="mixed", utc=True, errors="coerce").floor(
                "us"
            )
        if pd.isna(stamps[code]):
            raise InputError(f"{where(code)} is not a date as the others are. Write 2024-01-31")
    return elapsed(stamps, options, log)[codes]


def _plain_offset(match: re.Match[str]) -> str:
    """UTC+2 as +02:00. The parser would read it as POSIX does, with the other sign."""
    return f" {'+' if match[1] == '+' else '-'}{int(match[2]):02}:{match[3] or '00'}"


def in_time_unit(cells: np.ndarray, unit: str, log: list[str]) -> np.ndarray:
    """The cells, with durations as numbers of a unit."""
    if Duration not in map(type, cells):
        return cells
    log.append(f"times are in {unit} (see --time-unit)")
    per_day = SECONDS["days"] / SECONDS[unit]
    return np.array([cell * per_day if type(cell) is Duration else cell for cell in cells], object)


def elapsed(times: pd.Series, options: Options, log: list[str]) -> np.ndarray:
    """Dates, from the earliest of them, or durations, as numbers."""
    unit = options.time_unit or "days"
    origin, start = "", None
    if times.dtype.kind == "M":
        origin = f" since {str(times.min())[:19].removesuffix(' 00:00:00')}"
        start = times.min().tz_localize(None).to_pydatetime(warn=False)
        times = times - times.min()
    options.counted = unit, start
    log.append(f"times are in {unit}{origin} (see --time-unit)")
    return times.dt.total_seconds().to_numpy(float, na_value=np.nan) / SECONDS[unit]


def _proof(mark: str) -> re.Pattern[str]:
    """Matches a number that is valid with this decimal mark and not with the other."""
    mark, other = re.escape(mark), re.escape(",."[mark == ","])
    grouped = rf"[-+]?[1-9]\d{{0,2}}(?:{mark}\d{{3}})+(?!\d)"
    return re.compile(
        rf"(?m)^(?:(?!{grouped})[-+−]?[\d'’ \u00a0\u202f]*{mark}\d"
        rf"|[-+]?\d{{1,3}}{other}\d{{3}}(?:{mark}|{other})\d)"
    )


def _joined(cells: list[Any]) -> str:
    """The cells that are text, one on each line."""
    try:
        return "\n".join(cells)
    except TypeError:
        return "\n".join([cell for cell in cells if type(cell) is str])


def _plain_numbers(cells: list[Any], mark: str) -> np.ndarray:
    """A block at a time where all is well, and otherwise a cell at a time."""
    text = _joined(cells)
    if mark == "comma":
        cells = [_with_point(cell) if type(cell) is str else cell for cell in cells]
    if "_" not in text:
        with suppress(ValueError, OverflowError):
            return np.fromiter(map(float, cells), float, len(cells))
    return np.array([_plain_number(cell) for cell in cells])


def _with_point(text: str) -> str:
    """A decimal comma as a point. A point that was there must not pass for one."""
    return text.replace(".", "?").replace(",", ".")


def _plain_number(cell: Any) -> float:
    try:
        # Python alone reads 1_0 as ten.
        return math.nan if type(cell) is str and "_" in cell else float(cell)
    except (ValueError, OverflowError):
        return math.nan


def _grouped_number(text: str, mark: str) -> float:
    """A number with thousands marks, or with typographic signs and digits."""
    text = as_name(text).replace("−", "-")
    group = r"[. '’]" if mark == "comma" else r"[, '’]"
    if re.match(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+($|{re.escape(_MARKS[mark])}\d*$)", text):
        text = re.sub(group, "", text)
    return _plain_number(_with_point(text) if mark == "comma" else text)


def _date_order(parts: dict[int, re.Match[str]], where: Place) -> str:
    matches = parts.values()
    if all(m[2] == "-" and int(m[3]) <= 12 and int(m[4]) <= 31 for m in matches):
        raise InputError(
            f"{where(min(parts))} may have the year first or last. Give --dates year-first, "
            "day-first or month-first"
        )
    if any(int(match[1]) > 12 for match in matches):
        return "day-first"
    if any(int(match[3]) > 12 for match in matches):
        return "month-first"
    # No country writes the month first with points.
    doubts = (
        at for at, match in parts.items() if match[2] != "." and int(match[1]) != int(match[3])
    )
    if (doubt := next(doubts, None)) is not None:
        raise InputError(
            f"{where(doubt)} may have the day or the month first, and no other date tells. "
            "Give --dates day-first or --dates month-first"
        )
    return "day-first"


def _year_first(match: re.Match[str], order: str) -> str:
    places = {"year-first": (1, 3, 4), "day-first": (4, 3, 1), "month-first": (4, 1, 3)}[order]
    year, month, day = map(int, match.group(*places))
    year += 0 if year > 99 else 2000 if year < 69 else 1900
    # Left to itself, the parser would swap a month past 12 with the day.
    return f"{year}-{month:02}-{day:02}{match[5].lstrip(',')}" if month <= 12 else "no date"
