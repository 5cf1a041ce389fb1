"""What a caller may say about the data, and how the reader asks for it."""

import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import Any

from renewal import InputError

_DAY = 86400.0
SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0}
SECONDS |= {"days": _DAY, "weeks": 7 * _DAY, "years": 365.25 * _DAY}
_CHOICES = {
    "decreases": ("refuse", "replacement", "skip"),
    "layout": ("long", "rows", "columns"),
    "decimal": ("point", "comma"),
    "dates": ("day-first", "month-first", "year-first"),
    "time_unit": tuple(SECONDS),
}
_SPELLINGS = {".": "point", ",": "comma"}


Choice = tuple[str, dict[str, Any]]


@dataclasses.dataclass
class Options:
    """The options of `fit`, checked and in lower case. None leaves the choice to the reader."""

    columns: dict[str, Any] = dataclasses.field(default_factory=dict)
    decreases: str = "refuse"
    layout: str | None = None
    decimal: str | None = None
    dates: str | None = None
    time_unit: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    falling: bool = False
    from_zero: bool = False
    noise: bool = False
    failed: Any = None

    def __post_init__(self) -> None:
        self.columns = {role: given for role, given in self.columns.items() if given is not None}
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) is not None or name == "decreases":
                word = str(given).strip().lower()
                if (word := _SPELLINGS.get(word, word)) not in choices:
                    raise InputError.unknown(name, given, choices)
                setattr(self, name, word)

    def adding(self, keywords: dict[str, Any]) -> "Options":
        """These options with further keywords of `fit`."""
        own = {name: value for name, value in keywords.items() if hasattr(self, name)}
        roles = {name: value for name, value in keywords.items() if name not in own}
        return dataclasses.replace(self, columns=self.columns | roles, **own)


class Unclear(InputError):
    """Data with several readings. Each choice is what it means, and the keywords that say so."""

    def __init__(self, cause: str, choices: Iterable[Choice] = ()) -> None:
        super().__init__(cause)
        self.choices = list(choices)

    def __str__(self) -> str:
        return self.args[0] + "".join(
            f"\nIf {meaning}, add:\n    " + ", ".join(f"{k}={v!r}" for k, v in keywords.items())
            for meaning, keywords in self.choices
        )


def listed(items: Sequence[Any], most: int = 6) -> str:
    """The first few of some items, for a message."""
    more = f" and {len(items) - most} more" * (len(items) > most)
    return ", ".join(map(str, items[:most])) + more


def check_decoded(text: str) -> None:
    """Ask for the code page of a file that is not Unicode, where text that matters shows it."""
    if re.search(r"\\x[89a-f][0-9a-f]", text):
        pages = {"Western": "cp1252", "Central European": "cp1250", "Cyrillic": "cp1251"}
        choices = [(f"the letters are {kind}", {"encoding": page}) for kind, page in pages.items()]
        raise Unclear(f"{text}. The file is not UTF-8: give its --encoding", choices)
