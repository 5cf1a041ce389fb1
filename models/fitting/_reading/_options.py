"""What a caller may say about the data, where they do not speak for themselves, and how we ask."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from renewal import InputError

SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "years": 365.25 * 86400.0,
}
_CHOICES = {
    "decreases": ("refuse", "replacement", "skip"),
    "layout": ("long", "rows", "columns"),
    "decimal": ("point", "comma"),
    "dates": ("day-first", "month-first", "year-first"),
    "time_unit": tuple(SECONDS),
}
_SPELLINGS = {".": "point", ",": "comma"}


class Unclear(InputError):
    """Data with several readings. Each choice is what it means, and the keywords that say so."""

    def __init__(self, cause: str, choices: Iterable[tuple[str, dict[str, Any]]] = ()) -> None:
        super().__init__(cause)
        self.cause, self.choices = cause, list(choices)

    def __str__(self) -> str:
        lines = [self.cause]
        for meaning, keywords in self.choices:
            lines += [f"If {meaning}, add:", ", ".join(f"{k}={v!r}" for k, v in keywords.items())]
            lines[-1] = f"    {lines[-1]}"
        return "\n".join(lines)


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
        self.counted: tuple[Any, Any] = None, None
        self.columns = {role: given for role, given in self.columns.items() if given is not None}
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) is not None or name == "decreases":
                word = str(given).strip().lower()
                if (word := _SPELLINGS.get(word, word)) not in choices:
                    raise InputError.unknown(name, given, choices)
                setattr(self, name, word)
