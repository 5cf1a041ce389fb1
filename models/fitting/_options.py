"""What a caller may say about the data and about what to fit, checked."""

import dataclasses
import math
import os
import re
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from renewal import InputError
from renewal.files import expanded
from renewal.models.fitting._intervals import check_confidence
from renewal.models.fitting._lives._likelihood import FAMILIES

_DAY = 86400.0
SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0}
SECONDS |= {"days": _DAY, "weeks": 7 * _DAY, "years": 365.25 * _DAY}
_CHOICES = {
    "law": tuple(FAMILIES),
    "process": ("gamma", "inverse-gaussian"),
    "decreases": ("refuse", "replacement", "skip"),
    "layout": ("long", "rows", "columns"),
    "decimal": ("point", "comma"),
    "dates": ("day-first", "month-first", "year-first"),
    "time_unit": tuple(SECONDS),
}
_SPELLINGS = {".": "point", ",": "comma"}
_ROLES = ("unit", "time", "level", "replaced", "profile", "status", "entry", "count")
_SWITCHES = ("trend", "varying_units", "noise", "falling", "from_zero")
_OF_WEAR = ("process", "profile", "level", "replaced", "resolution", "layout", "new_level")
_OF_LIVES = ("status", "entry", "count", "failed")


class Form(NamedTuple):
    """Which process is fitted, and with which further parameters."""

    process: str = "gamma"
    trend: bool = False
    varying_units: bool = False
    noise: bool = False
    resolution: float | None = None

    @property
    def flags(self) -> str:
        """As the command line writes it."""
        extras = {
            "--trend": self.trend,
            "--varying-units": self.varying_units,
            "--noise": self.noise,
        }
        return " ".join([f"--process {self.process}", *(flag for flag in extras if extras[flag])])

    @property
    def is_possible(self) -> bool:
        """Rounding has an exact likelihood only for gamma wear of one rate."""
        is_simple = self.process == "gamma" and not self.varying_units
        return self.resolution is None or self.noise or is_simple


@dataclasses.dataclass
class Options:
    """The arguments of `fit`, which documents them. Words are in lower case."""

    data: Any = None
    unit: Any = None
    time: Any = None
    level: Any = None
    replaced: Any = None
    resolution: float | None = None
    decreases: str = "refuse"
    confidence: float = 0.95
    layout: str | None = None
    decimal: str | None = None
    dates: str | None = None
    time_unit: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    process: str | None = None
    trend: bool = False
    varying_units: bool = False
    noise: bool = False
    falling: bool = False
    from_zero: bool = False
    new_level: float | None = None
    profile: Any = None
    law: str | None = None
    status: Any = None
    entry: Any = None
    count: Any = None
    failed: Any = None
    compare: bool = False

    def __post_init__(self) -> None:
        check_confidence(self.confidence)
        self.confidence = float(self.confidence)
        if self.resolution is not None:
            if not (isinstance(self.resolution, Real) and 0 < self.resolution < math.inf):
                raise InputError(
                    f"resolution = {self.resolution!r} must be a finite number above 0"
                )
            self.resolution = float(self.resolution)
        for name in (*_SWITCHES, "compare"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} = {value!r} must be True or False")
            setattr(self, name, bool(value))
        if self.new_level is not None:
            if not (isinstance(self.new_level, Real) and math.isfinite(self.new_level)):
                raise InputError(f"new_level = {self.new_level!r} must be a finite number")
            if self.new_level:
                self.refuse(["from_zero"], "says that a new unit reads 0. Leave out --new-level")
            self.new_level = float(self.new_level)
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) is not None or name == "decreases":
                word = re.sub("[_ ]", "-", str(given).strip().lower())
                if (word := _SPELLINGS.get(word, word)) not in choices:
                    raise InputError.unknown(name, given, choices)
                setattr(self, name, word)
        if self.law is None:
            self.refuse(_OF_LIVES, "is for lives. Add --law, as in --law weibull")
        else:
            self.refuse(
                (*_OF_WEAR, *_SWITCHES, "decreases"),
                "is for wear, and --law fits lives. Leave one out",
            )
        if self.process == "inverse-gaussian":
            self.refuse(("trend", "varying_units", "profile"), "needs --process gamma")
        if self.noise and self.decreases == "skip":
            raise InputError(
                "--decreases skip does not go with --noise, which lets levels decrease"
            )
        if not self.form.is_possible:
            other = "--varying-units" if self.varying_units else "--process inverse-gaussian"
            raise InputError(
                f"--resolution with {other} needs --noise too, which counts rounding as noise"
            )

    def refuse(self, names: Any, reason: str) -> None:
        """Name the first of some arguments that is given."""
        for name in names:
            value, default = getattr(self, name), getattr(Options, name)
            if value != default if isinstance(value, str) else value is not default:
                raise InputError(f"--{name.replace('_', '-')} {reason}")

    @property
    def form(self) -> Form:
        """What is fitted to wear."""
        process = self.process or "gamma"
        return Form(process, self.trend, self.varying_units, self.noise, self.resolution)

    @property
    def sign(self) -> float:
        """What turns a level into wear."""
        return -1.0 if self.falling else 1.0

    @property
    def columns(self) -> dict[str, Any]:
        """The column or the array of each role that is given."""
        return {role: getattr(self, role) for role in _ROLES if getattr(self, role) is not None}

    @property
    def source(self) -> Path | None:
        """The file of the data, which no output may overwrite."""
        is_file = isinstance(self.data, str | os.PathLike)
        return expanded(self.data).absolute() if is_file else None
