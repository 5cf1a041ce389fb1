"""A column of cells, and its numbers and names as people type them."""

import dataclasses
import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import filterfalse, repeat
from typing import Any

import numpy as np
import pandas as pd

from renewal import InputError
from renewal.models.fitting._options import Options
from renewal.models.fitting._reading._headings import TIME_UNITS, heading_of
from renewal.models.fitting._reading._questions import Unclear

UNCOMPUTED = "formula with no stored value; save it from a spreadsheet"
_MISSING = {"", "-", "--", "–", "—", ".", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
_NUMBER = r"[-+−]?(?:\d+(?:[.,'’]\d+|\s\d{3})*\.?|[.,]\d+)(?:e[-+]?\d+)?"
_MEASURED = re.compile(rf"(?i){_NUMBER}\s*((?:[^\W\d_]|[%°])[^\d\s]{{0,9}})")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# The day, after a weekday if there is one, and the clock time.
DATE = re.compile(
    rf"(?i)(?:[a-z]{{3,9}},? )??(\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d{{4}}-\d\d|{_MONTH}[-\s]\d{{4}}|"
    rf"(?:\d\d?[-/.]\d\d?[-/.]|(?:\d\d?\.?[-\s]{_MONTH}|{_MONTH}\s\d\d?),?[-\s])(?:\d{{4}}|\d\d)|"
    r"(?:19|20)\d\d(?:0[1-9]|1[012])(?:0[1-9]|[12]\d|3[01]))(?:,?[T\s]+(\d\d?:\d\d.*))?"
)
# Without a space, only a known unit may follow a number: 12A is a name.
_SUFFIX = rf"\s[^\d\s]{{1,10}}|%|[cmnuµμ]m|{'|'.join(TIME_UNITS)}"
_VALUE = re.compile(rf"(?i){_NUMBER}(?:{_SUFFIX})?|{DATE.pattern[4:]}|{UNCOMPUTED}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([, '’]\d{3})+(\.\d*)?")
_MARKS = {"point": ".,", "comma": ",."}


@dataclasses.dataclass(eq=False)
class Column:
    """Cells that are numbers or trimmed text. `place` says where each stands in the source."""

    cells: np.ndarray
    place: Callable[[int], str] = str
    name: str = ""
    number: int = 0
    listed: str | None = None  # What an option lists after the name, as in Event=A,B.

    def __post_init__(self) -> None:
        self.heading = heading_of(self.name)
        spaced = [*filterfalse(is_missing, list(self.cells.flat[:: 1 + self.cells.size // 50]))]
        self.sample = spaced or [*filterfalse(is_missing, self.distinct[:50])]

    def __str__(self) -> str:
        return f"column {self.number}" + f" '{self.name}'" * bool(self.name)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        return pd.factorize(self.cells.ravel(), use_na_sentinel=self.cells.dtype == object)

    codes = property(lambda self: self._factors[0], doc="Each cell's index in `distinct`.")
    distinct = property(lambda self: self._factors[1], doc="The different cells.")

    @cached_property
    def words(self) -> list[str]:
        """The distinct cells as keywords."""
        return [as_word(cell) for cell in self.distinct]

    @cached_property
    def text(self) -> str:
        """The distinct cells that are text, one on each line."""
        return "\n".join([cell for cell in self.distinct.tolist() if type(cell) is str])

    @cached_property
    def numeric(self) -> bool:
        """Whether most cells are numbers or dates."""
        return 2 * sum(map(is_value, self.sample)) >= len(self.sample) > 0

    @cached_property
    def has_digits(self) -> bool:
        """Whether most cells are numbers, however badly they are written."""
        starts = (re.match(r"\W*(ca\W*)?\d", str(cell)) is not None for cell in self.sample)
        return self.numeric or 2 * sum(starts) > len(self.sample)

    @cached_property
    def dated(self) -> bool:
        """Whether most cells are dates, or all are whole numbers that spell one, like 20240131."""
        if not any(DATE.match(str(cell)) for cell in self.sample[:1] + self.sample[-1:]):
            return False
        dates = [text for text in map(as_name, self.sample) if DATE.fullmatch(text)]
        return len(dates) / len(self.sample) > (0.99 if "".join(dates).isdigit() else 0.5)

    @cached_property
    def rough(self) -> np.ndarray:
        """The first distinct numbers, with either decimal mark, to judge the column by."""
        values = filter(is_value, self.distinct[:200])
        found = filter(None, (re.search(r"-?\d*[.,]?\d+", str(cell)) for cell in values))
        return np.array([float(one[0].replace(",", ".")) for one in found])

    def ranks(self, most: int) -> pd.Series:
        """Of the first cells, to judge the column by. Dates are ranked as they first appear."""
        texts = pd.Series(self.codes[:most] if self.dated else self.cells[:most]).astype(str)
        return pd.to_numeric(texts.str.replace(",", "."), errors="coerce").rank()

    @property
    def whole(self) -> bool:
        """Whether the column holds whole numbers."""
        is_number = self.numeric and not self.dated and self.rough.size > 0
        return is_number and all(self.rough == self.rough.round())

    @property
    def planned(self) -> bool:
        """Whether it holds dates, whole numbers or equal steps, as times mostly do."""
        steps = np.diff(np.unique(self.rough))
        return self.dated or self.whole or (steps.size > 1 and np.allclose(steps, steps[0], atol=0))

    @property
    def recurs(self) -> bool:
        """Whether it holds text or whole numbers that recur, as the names of units do."""
        share = self.distinct.size / max(self.cells.size, 1)
        return self.whole and share <= 0.7 if self.numeric else bool(self.sample) and share < 1

    def mentions(self, words: Iterable[str]) -> bool:
        """Whether any of some words stands in a cell."""
        text = "" if self.numeric else self.text.casefold()
        return any(word in text and re.search(rf"\b{word}\b", text) for word in words)

    def chosen(self, option: str, given: Any) -> list[str]:
        """The keywords that an option lists. "blank" is an empty cell."""
        values = given.split(",") if isinstance(given, str) else np.ravel(given).tolist()
        words = [re.sub("^blank$", "", as_word(one)) for one in values]
        for word in (word for word in words if word not in self.words):
            raise InputError.unknown(f"value of {option}", word, filter(None, self.words[:20]))
        return words

    def where(self, code: int) -> str:
        """The first place of a distinct cell, and the cell, to open a message."""
        place = self.place(int(np.argmax(self.codes == code)))
        text = as_name(self.distinct[code])[:60]
        return f"{place}: '{text}'" if text else f"{place}: the empty cell"


def as_cells(values: Any) -> np.ndarray:
    """A flat array of any type as cells."""
    codes, distinct = pd.factorize(values)
    distinct = distinct.astype(str) if distinct.dtype.kind == "M" else distinct
    cells = [one.strip() if type(one) is str else _typed(one) for one in distinct.tolist()]
    return np.array([*cells, ""], object)[codes]


def _typed(value: Any) -> Any:
    return value if isinstance(value, int | float | datetime.timedelta) else str(value)


def is_value(cell: Any) -> bool:
    """Whether a cell looks like a number or a date."""
    return _VALUE.fullmatch(cell) is not None if type(cell) is str else type(cell) is not bool


def is_missing(cell: Any) -> bool:
    """Whether a cell is empty, or says that there is no value."""
    return type(cell) is str and cell.casefold() in _MISSING


def as_name(cell: Any) -> str:
    """A cell as one line of printable text."""
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    if not (text.isascii() and text.isprintable()):
        text = " ".join(unicodedata.normalize("NFKC", text).split())
        text = "".join(letter for letter in text if letter.isprintable())
    return text.strip()


def as_word(cell: Any) -> str:
    """A cell as a keyword. A spreadsheet may save 1 as 1.0."""
    word = "" if is_missing(cell) else as_name(cell).casefold().replace("_", " ")
    return re.sub(r"^(\d+)[.,]0*$", r"\1", word).rstrip(".")


def decimal_mark(columns: list[Column], separator: str, options: Options, log: list[str]) -> str:
    """The mark that the cells prove. 1.250 alone proves none, except by the separator's custom."""
    typed = (one for one in columns if one.cells.dtype == object and not one.dated)
    texts = {one: one.text for one in typed}
    text = "\n".join(texts.values())
    mark = options.decimal or ("point" if separator in (",", " ") and "," not in text else "")
    for name in sorted(_MARKS, key=lambda name: -text.count(_MARKS[name][0])):
        own, other = (f"[{one}]" for one in _MARKS[name])
        decimal = rf"(?![-+]?[1-9]\d{{0,2}}({own}\d{{3}})+(?!\d))[-+−]?[\d'’ \xa0\u202f]*{own}\d"
        proof = rf"(?m)^({decimal}|[-+]?\d{{1,3}}{other}\d{{3}}[.,]\d)"
        mark = mark or name * bool(("." in text or "," in text) and re.search(proof, text))
    for column, part in texts.items():
        if not mark and (found := re.search(r"(?m)^([-+]?\d{1,3}[.,]\d{3}).*", part)):
            if separator != ";" or re.search(r"(?m)\.|^\d{3}$", part) or ",000" in found[1]:
                raise Unclear(
                    f"{column.where(list(column.distinct).index(found[0]))} may have a decimal "
                    "mark or a mark of thousands, and no other number tells. Give --decimal",
                    [(f"it is {_number(found[1], one):g}", {"decimal": one}) for one in _MARKS],
                )
            mark = "comma"
    log += [f"numbers have a decimal {mark or 'point'}"] * (mark == "comma" or separator == ";")
    return mark or "point"


def read_numbers(column: Column, mark: str) -> tuple[np.ndarray, str]:
    """The numbers, NaN where there is none, and the unit of measure if one follows them all."""
    if column.cells.dtype != object:
        return column.cells.astype(float), ""
    cells, first = column.distinct.tolist(), _MEASURED.fullmatch(str([*column.sample, ""][0]))
    measure = first[1] if first else ""
    if measure and all(is_missing(cell) or str(cell).endswith(measure) for cell in cells):
        cells = [cell if is_missing(cell) else cell.removesuffix(measure) for cell in cells]
    numbers = np.fromiter(map(_number, cells, repeat(mark)), float)
    for code in np.flatnonzero(np.isnan(numbers)).tolist():
        if not is_missing(cell := cells[code]):
            hint = f" with --decimal {mark}" * bool(re.fullmatch(_NUMBER, str(cell)))
            raise InputError(f"{column.where(code)} is not a number{hint}. Correct or empty it")
    return numbers[column.codes], measure


def _number(cell: Any, mark: str) -> float:
    if type(cell) is not str:
        return cell if isinstance(cell, int | float) else math.nan
    if mark == "comma":
        cell = cell.replace(".", "\0").replace(",", ".").replace("\0", ",")
    try:
        return math.nan if "_" in cell else float(cell)  # Python alone reads 1_0 as ten.
    except ValueError:
        text = as_name(cell).replace("−", "-")
        text = re.sub("[, '’]", "", text) if _GROUPED.fullmatch(text) else text
        return math.nan if text == cell else _number(text, "point")
