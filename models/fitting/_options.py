"""What a caller may say about the data and about what to fit, checked."""

import dataclasses
import datetime
import math
import os
import re
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from renewal import InputError
from renewal.files import expanded
from renewal.laws import Law, law_class
from renewal.models.fitting._intervals import check_confidence
from renewal.models.fitting._lives._data import REPAIRS

_DAY = 86400.0
SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0}
SECONDS |= {"days": _DAY, "weeks": 7 * _DAY, "years": 365.25 * _DAY}
_CHOICES = {
    "process": ("gamma", "inverse-gaussian", "wiener"),
    "repairs": tuple(REPAIRS),
    "decreases": ("refuse", "replacement", "skip"),
    "layout": ("long", "rows", "columns"),
    "decimal": ("point", "comma"),
    "dates": ("day-first", "month-first", "year-first"),
    "time_unit": tuple(SECONDS),
}
_SPELLINGS = {".": "point", ",": "comma"}
_COLUMNS_OF_WEAR = ("level", "replaced", "profile")
_COLUMNS_OF_LIVES = ("status", "entry", "count", "lower", "upper", "installed")
_SWITCHES = ("trend", "varying_units", "noise", "falling", "from_zero")
_OF_WEAR = ("process", "resolution", "layout", "new_level", "decreases", *_SWITCHES)


class Form(NamedTuple):
    """Which process is fitted, and with which further parameters."""

    process: str = "gamma"
    trend: bool = False
    varying_units: bool = False
    noise: bool = False
    resolution: float | None = None
    fix: Mapping[str, float] = {}

    @property
    def flags(self) -> str:
        """As the command line writes it."""
        extras = (f"--{name.replace('_', '-')}" for name in _SWITCHES[:3] if getattr(self, name))
        return " ".join([f"--process {self.process}", *extras])

    @property
    def may_fall(self) -> bool:
        """Whether a level may lie below the one before."""
        return self.noise or self.process == "wiener"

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
    law: Any = None
    status: Any = None
    entry: Any = None
    count: Any = None
    failed: Any = None
    lower: Any = None
    upper: Any = None
    installed: Any = None
    now: Any = None
    covariate: Any = None
    repairs: str | None = None
    fix: Any = None
    compare: bool = False

    @classmethod
    def of(cls, data: Any, given: Mapping[str, Any]) -> "Options":
        """From a caller's keywords."""
        known = [field.name for field in dataclasses.fields(cls)[1:]]
        for name in given.keys() - known:
            raise InputError.unknown("option", name, known)
        return cls(data, **given)

    def __post_init__(self) -> None:
        check_confidence(self.confidence)
        self.confidence = float(self.confidence)
        self.resolution = finite("resolution", self.resolution, positive=True)
        self.new_level = finite("new_level", self.new_level)
        if not isinstance(self.fix, Mapping | None):
            raise InputError(f"fix = {self.fix!r} must be a dict, such as {{'shape': 2}}")
        self.fix = {key: finite(key, one, needed=True) for key, one in (self.fix or {}).items()}
        for name in (*_SWITCHES, "compare"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} = {value!r} must be True or False")
            setattr(self, name, bool(value))
        for name, choices in _CHOICES.items():
            if (given := getattr(self, name)) is not None or name == "decreases":
                word = re.sub("[_ ]", "-", str(given).strip().lower())
                if (word := _SPELLINGS.get(word, word)) not in choices:
                    raise InputError.unknown(name, given, choices)
                setattr(self, name, word)
        if self.law is None:
            names = (*_COLUMNS_OF_LIVES, "failed", "now", "covariate", "repairs")
            self.refuse(names, "is for lives. Add --law, as in --law weibull")
        else:
            self.refuse(_COLUMNS_OF_WEAR + _OF_WEAR, "is for wear, and --law fits lives. Drop one")
            if not issubclass(self.law if isinstance(self.law, type) else type(self.law), Law):
                self.law = law_class(self.law)
        if (self.lower is None) != (self.upper is None):
            raise InputError("--lower and --upper name the ends of an interval: give both")
        if self.lower is not None:
            self.refuse(["time"], "does not go with --lower and --upper. Equal ends are a time")
        if self.new_level:
            self.refuse(["from_zero"], "says that a new unit reads 0. Leave out --new-level")
        if self.form.process != "gamma":
            self.refuse(("trend", "varying_units", "profile"), "needs --process gamma")
        other = "--varying-units" if self.varying_units else f"--process {self.process}"
        if self.form.may_fall and self.decreases == "skip":
            cause = "--noise" if self.noise else other
            raise InputError(f"--decreases skip does not go with {cause}, which lets levels fall")
        if not self.form.is_possible:
            raise InputError(
                f"--resolution with {other} needs --noise too, which counts rounding as noise"
            )

    def refuse(self, names: Any, reason: str) -> None:
        """Name the first of some arguments that is given."""
        for name in names:
            value, default = getattr(self, name), getattr(Options, name)
            if value != (default or {}) if isinstance(value, str | dict) else value is not default:
                raise InputError(f"--{name.replace('_', '-')} {reason}")

    @property
    def form(self) -> Form:
        """What is fitted to wear."""
        process = self.process or "gamma"
        return Form(process, self.trend, self.varying_units, self.noise, self.resolution, self.fix)

    @property
    def sign(self) -> float:
        """What turns a level into wear."""
        return -1.0 if self.falling else 1.0

    @property
    def columns(self) -> dict[str, Any]:
        """The column or the array of each role that is given. Each covariate is a role."""
        roles = ("unit", "time", *_COLUMNS_OF_WEAR, *_COLUMNS_OF_LIVES)
        found = {role: getattr(self, role) for role in roles if getattr(self, role) is not None}
        given = {} if self.covariate is None else self.covariate
        if self.data is None and not isinstance(given, Mapping) and not hasattr(given, "columns"):
            raise InputError("without data, covariate must be a dict of arrays by their names")
        if self.data is not None:
            given = dict(enumerate([given] if isinstance(given, str | int) else given, 1))
        return found | {f"covariate {name}": one for name, one in given.items()}

    @property
    def source(self) -> Path | None:
        """The file of the data, which no output may overwrite."""
        is_file = isinstance(self.data, str | os.PathLike)
        return expanded(self.data).absolute() if is_file else None


def finite(name: str, value: Any, positive: bool = False, needed: bool = False) -> Any:
    """A float, or None if it is not given."""
    if value is None and not needed:
        return None
    if not (isinstance(value, Real) and math.isfinite(value) and not (positive and value <= 0)):
        raise InputError(f"{name} = {value!r} must be a finite number{' above 0' * positive}")
    return float(value)


def as_time(name: str, given: Any, origin: datetime.datetime | None, unit: str | None) -> float:
    """A number, or else a date as the time since the `origin` of the data's own dates."""
    wanted = "a date such as 2024-03-15" if origin else "a finite number, as the data's times are"
    try:
        if origin is None:
            return finite(name, float(given))
        date = datetime.datetime.fromisoformat(str(given).strip())
    except (TypeError, ValueError):
        raise InputError(f"{name} = {given!r} must be {wanted}") from None
    date = date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date
    return (date - origin).total_seconds() / SECONDS[str(unit)]


def as_date(time: float, origin: Any, unit: Any) -> str | None:
    """The reverse of `as_time`, to the second. None beyond the calendar."""
    try:
        date = origin + datetime.timedelta(seconds=round(time * SECONDS[unit]))
    except OverflowError:
        return None
    return date.isoformat(" ", "seconds").removesuffix(" 00:00:00")
