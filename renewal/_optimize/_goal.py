"""What is sought: an objective, and requirements on other results."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from renewal.errors import InputError

_FORM = re.compile(r"\s*([\w.]+)\s*(>=|<=|>|<|≥|≤)\s*([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)\s*")


def size_of(value: float) -> float:
    """What a change of a result is compared with: for an availability of 0.999, that is 0.001."""
    return max(1 - abs(value), 1e-7) if 0.5 < abs(value) < 1 else abs(value)


class Requirement(NamedTuple):
    """``sign * (result - bound) >= 0``."""

    name: str
    sign: int
    bound: float

    @classmethod
    def parse(cls, text: object) -> "Requirement":
        """Read ``availability >= 0.999``."""
        parts = _FORM.fullmatch(text) if isinstance(text, str) else None
        if parts is None or math.isinf(float(parts[3])):
            raise InputError(
                f"requirement {text!r} must have the form RESULT>=X or RESULT<=X with a finite "
                "number X, as in 'long_run_availability>=0.999'. In a shell, put it in quotes"
            )
        return cls(parts[1], 1 if parts[2] in (">=", ">", "≥") else -1, float(parts[3]))

    @property
    def scale(self) -> float:
        """The size of a shortfall that matters."""
        return size_of(self.bound) or 1.0

    def __str__(self) -> str:
        return f"{self.name} {'>=' if self.sign > 0 else '<='} {self.bound:.12g}"


class Goal(NamedTuple):
    """Minimise the loss, ``sign * objective``, subject to the requirements."""

    objective: str
    sign: int
    requirements: tuple[Requirement, ...]

    @classmethod
    def parse(cls, minimize: Any, maximize: Any, require: str | Sequence[str]) -> list["Goal"]:
        """A goal for each result that the arguments of `optimize` or `trade_off` name."""
        needs = tuple(dict.fromkeys(map(Requirement.parse, listed(require))))
        named = [(name, 1) for name in listed(minimize)] + [(name, -1) for name in listed(maximize)]
        return [cls(str(name), sign, needs) for name, sign in named]


def listed(names: Any) -> list[Any]:
    """One name, several or None, as a list."""
    return list(names) if isinstance(names, list | tuple) else [names] * (names is not None)
