"""What is sought: an objective, and requirements on other results."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from renewal.errors import InputError

_FORM = re.compile(r"\s*([A-Za-z_]\w*)\s*(>=|<=|>|<|≥|≤)\s*(\S+)\s*")


class Requirement(NamedTuple):
    """``sign * (result - bound) >= 0``."""

    name: str
    sign: int
    bound: float

    @classmethod
    def parse(cls, text: object) -> "Requirement":
        """Read ``availability >= 0.999``."""
        parts = _FORM.fullmatch(text) if isinstance(text, str) else None
        if parts is None:
            raise InputError(
                f"requirement {text!r} must have the form RESULT>=X or RESULT<=X, as in "
                "'long_run_availability>=0.999'. In a shell, put it in quotes"
            )
        try:
            bound = float(parts[3])
        except ValueError:
            bound = math.nan
        if not math.isfinite(bound):
            raise InputError(f"requirement {text!r} must end in a finite number, not {parts[3]!r}")
        return cls(parts[1], 1 if parts[2] in (">=", ">", "≥") else -1, bound)

    @property
    def scale(self) -> float:
        """The size of a shortfall that matters: for an availability of 0.999, that is 0.001."""
        if 0.5 < self.bound < 1:
            return max(1 - self.bound, 1e-7)
        return abs(self.bound) or 1.0

    def tightened(self, by: float) -> "Requirement":
        """The same requirement with a stricter bound."""
        return self._replace(bound=self.bound + self.sign * by)

    def __str__(self) -> str:
        return f"{self.name} {'>=' if self.sign > 0 else '<='} {self.bound:.12g}"


class Goal(NamedTuple):
    """Minimise the loss, ``sign * objective``, subject to the requirements."""

    objective: str
    sign: int
    requirements: tuple[Requirement, ...] = ()

    @classmethod
    def parse(cls, minimize: object, maximize: object, require: str | Sequence[str]) -> "Goal":
        """Read the arguments of `optimize`."""
        objective = maximize if minimize is None else minimize
        if (minimize is None) == (maximize is None) or not isinstance(objective, str):
            raise InputError(
                "give the name of exactly one result to minimize or to maximize. "
                "For two results, ask for their trade-off"
            )
        texts = require if isinstance(require, list | tuple) else [require]
        requirements = tuple(dict.fromkeys(map(Requirement.parse, texts)))
        return cls(objective, -1 if minimize is None else 1, requirements)

    @property
    def names(self) -> tuple[str, ...]:
        """The results to compute, sorted so that goals on the same results share a program."""
        return tuple(sorted({self.objective, *(one.name for one in self.requirements)}))
