"""How the reader asks about data that can be read in several ways."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from renewal import InputError

Choice = tuple[str, dict[str, Any]]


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
