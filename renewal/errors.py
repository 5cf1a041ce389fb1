"""The two ways a call fails: the input is wrong, or the accuracy was not reached."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

__all__ = ["InputError", "ToleranceError"]


class InputError(ValueError):
    """Bad input. The message names the key, its value and what to change."""

    @classmethod
    def unknown(cls, kind: str, name: object, known: Iterable[str]) -> "InputError":
        """The error for a name that is not among `known`, with the nearest one suggested."""
        names = list(known)
        word = str(name).lower()
        # By its letters alone, "unavailability" is nearest to "long_run_availability".
        longer = [one for one in names if f"_{word}_" in f"_{one}_"]
        nearest = sorted(longer, key=len) or get_close_matches(word, names, n=1)
        hint = f" Did you mean '{nearest[0]}'?" if nearest else ""
        return cls(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}")


class UnknownResultError(InputError):
    """A result that the model does not have, whatever its parameters."""


class ToleranceError(ArithmeticError):
    """The tolerance was not reached. `solution` holds the best values, with their errors."""

    def __init__(self, message: str, solution: Any = None) -> None:
        super().__init__(message)
        self.solution = solution
