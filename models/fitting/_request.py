"""The arguments of `fit`, checked against one another, and the steps from them to a fit."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from renewal import InputError
from renewal.files import expanded
from renewal.laws import law_class
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._fit import Fit, make_fit
from renewal.models.fitting._intervals import check_confidence
from renewal.models.fitting._lives._diagnostics import diagnose_lives
from renewal.models.fitting._lives._likelihood import FAMILIES, estimate_lives
from renewal.models.fitting._reading._options import Options
from renewal.models.fitting._readings import (
    Paths,
    Readings,
    Rules,
    to_paths,
    with_increments,
    with_zeros,
)
from renewal.models.fitting._wear._diagnostics import diagnose
from renewal.models.fitting._wear._fitted import FittedReadings
from renewal.models.fitting._wear._increments import Form, Increments
from renewal.models.fitting._wear._maximum import estimate_wear
from renewal.models.fitting._wear._new_level import new_level
from renewal.models.fitting._wear._usage import estimate_usage, joined

_PROCESSES = ("gamma", "inverse-gaussian")
_SWITCHES = ("trend", "varying_units", "noise", "falling", "from_zero")
_OF_WEAR = (
    "process",
    *_SWITCHES,
    "profile",
    "level",
    "replaced",
    "resolution",
    "layout",
    "new_level",
)
_OF_LIVES = ("status", "entry", "count", "failed")


@dataclasses.dataclass
class Request:
    """The arguments of `fit`, which documents them."""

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
        self.law = _word("law", self.law, tuple(FAMILIES))
        self.process = _word("process", self.process, _PROCESSES)
        self.decreases = Options(decreases=self.decreases).decreases
        if self.law is None:
            self.refuse(_OF_LIVES, "is for lives. Add --law, as in --law weibull")
        else:
            self.refuse(
                (*_OF_WEAR, "decreases"), "is for wear, and --law fits lives. Leave one out"
            )
        if self.process == "inverse-gaussian":
            self.refuse(("trend", "varying_units", "profile"), "needs --process gamma")
        if self.noise and self.decreases == "skip":
            raise InputError(
                "--decreases skip does not go with --noise, which lets levels decrease"
            )
        if not _is_possible(self.form):
            other = "--varying-units" if self.varying_units else "--process inverse-gaussian"
            raise InputError(
                f"--resolution with {other} needs --noise too, which counts rounding as noise"
            )

    def refuse(self, names: Any, reason: str) -> None:
        """Name the first of some arguments that is given."""
        for name in names:
            value, default = getattr(self, name), getattr(Request, name)
            if value != default if isinstance(value, str) else value is not default:
                raise InputError(f"--{name.replace('_', '-')} {reason}")

    @property
    def form(self) -> Form:
        """What is fitted to wear."""
        process = self.process or "gamma"
        return Form(process, self.trend, self.varying_units, self.noise, self.resolution)

    @property
    def rules(self) -> Rules:
        """How readings become paths."""
        rounded = self.resolution is not None
        return Rules(self.decreases, rounded, self.noise, self.falling, self.from_zero, self.trend)

    @property
    def options(self) -> Options:
        """How the data are read."""
        roles = ("unit", "time", "level", "replaced", "profile", "status", "entry", "count")
        names = (field.name for field in dataclasses.fields(Options)[1:])
        columns = {role: getattr(self, role) for role in roles}
        return Options(columns, **{name: getattr(self, name) for name in names})

    @property
    def source(self) -> Path | None:
        """The file of the data, which no output may overwrite."""
        is_file = isinstance(self.data, str | os.PathLike)
        return expanded(self.data).absolute() if is_file else None


class Read(NamedTuple):
    """Readings, all their paths, and how they were read."""

    readings: Readings
    paths: Paths
    log: list[str]


def read_wear(request: Request) -> Read:
    """The readings that a request names."""
    # Imported here, so that a saved fit opens without pandas.
    from renewal.models.fitting._reading._sources import gather

    log: list[str] = []
    readings = gather(request.data, request.options, log)
    if request.from_zero:
        readings = with_zeros(readings, request.rules, log)
    return Read(readings, to_paths(readings, request.rules, log), log)


def fit_wear(request: Request, read: Read | None = None) -> Fit:
    """The fit of a process to the readings of a request."""
    readings, every, log = read or read_wear(request)
    form, rules, confidence = request.form, request.rules, request.confidence
    paths = with_increments(readings, every, rules, log)
    usage = None if readings.profile is None else estimate_usage(readings, paths, confidence, log)
    data = Increments.of(paths, usage and usage.shares)

    def estimate(form: Form, data: Increments, confidence: float | None) -> Estimate:
        found = estimate_wear(data, form, confidence)
        return found if usage is None else joined(found, usage.chain)

    def candidate(form: Form) -> Estimate:
        aged = data
        if form.trend and not request.trend:
            again = to_paths(readings, rules._replace(trend=True), [])
            aged = Increments.of(again, data.shares)
        return estimate(form, aged, None)

    best = estimate(form, data, confidence)
    if (new := request.new_level) is None:
        new = new_level(readings, every, data, best.values, rules, log)
    if form.resolution is not None and not form.noise:
        zeros = int((data.gain == 0).sum())
        log.append(f"increments censored at resolution {form.resolution:g}; {zeros} of them read 0")
    forms = _rivals(form, data) if request.compare else []
    return make_fit(
        best,
        confidence,
        process=form.process,
        units=1 + int((paths.unit[1:] != paths.unit[:-1]).sum()),
        increments=data.gain.size,
        resolution=form.resolution,
        new_level=new,
        falling=request.falling,
        levels="wear" if new == 0 else None,
        time_unit=readings.time_unit,
        level_unit=readings.level_unit,
        profiles=usage.names if usage else (),
        candidates=_ranked({one.flags: partial(candidate, one) for one in forms}),
        reading=log,
        notes=[*best.notes, *diagnose(data, form, best.values)],
        _data=FittedReadings(paths, data, form, rules.sign),
        _source=request.source,
    )


def fit_lives(request: Request) -> Fit:
    """The fit of a law to the lives of a request."""
    from renewal.models.fitting._reading._lives import read_lives

    log: list[str] = []
    (lives, time_unit), law = read_lives(request.data, request.options, log), str(request.law)
    best = estimate_lives(lives, law, request.confidence)
    laws = FAMILIES if request.compare else ()
    return make_fit(
        best,
        request.confidence,
        law=law,
        units=int(lives.count.sum()),
        failures=lives.failures,
        time_unit=time_unit,
        candidates=_ranked(
            {f"--law {one}": partial(estimate_lives, lives, one, None) for one in laws}
        ),
        reading=log,
        notes=[*best.notes, *diagnose_lives(lives, law_class(law)(**best.values))],
        _data=lives,
        _source=request.source,
    )


def _word(name: str, given: Any, choices: tuple[str, ...]) -> str | None:
    word = str(given).strip().lower().replace("_", "-").replace(" ", "-")
    if given is not None and word not in choices:
        raise InputError.unknown(name, given, choices)
    return None if given is None else word


def _is_possible(form: Form) -> bool:
    """Rounding has an exact likelihood only for gamma wear of one rate."""
    is_simple = form.process == "gamma" and not form.varying_units
    return form.resolution is None or form.noise or is_simple


def _rivals(form: Form, data: Increments) -> list[Form]:
    """The forms whose likelihoods compare with this one's. Noise is slow, so it is by request."""
    exact_too = form.noise and form.resolution is None and data.gain.min() > 0
    noises = [False, True] if exact_too else [form.noise]
    kinds = [
        Form("gamma", *pair)
        for pair in ((False, False), (True, False), (False, True), (True, True))
    ]
    kinds += [Form("inverse-gaussian")] * (data.shares is None)
    forms = (
        kind._replace(noise=one, resolution=form.resolution) for kind in kinds for one in noises
    )
    return list(filter(_is_possible, forms))


def _ranked(fits: Mapping[str, Callable[[], Estimate]]) -> tuple[dict[str, Any], ...]:
    candidates: list[dict[str, Any]] = []
    for options, estimate in fits.items():
        try:
            found = estimate()
        except InputError as error:
            candidates.append({"options": options, "failure": str(error).split(". ")[0]})
            continue
        height = float(found.log_likelihood)
        scores = {"parameters": found.free, "log_likelihood": height}
        candidates.append({"options": options, **scores, "aic": 2 * found.free - 2 * height})
    return tuple(sorted(candidates, key=lambda one: one.get("aic", math.inf)))
