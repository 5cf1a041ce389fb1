"""From data in any form to a fit."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from renewal import InputError
from renewal.laws import law_class
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._fit import Fit, make_fit
from renewal.models.fitting._lives._diagnostics import diagnose_lives
from renewal.models.fitting._lives._likelihood import FAMILIES, estimate_lives
from renewal.models.fitting._options import Form, Options
from renewal.models.fitting._readings import Paths, Readings, to_paths, with_increments, with_zeros
from renewal.models.fitting._wear._diagnostics import diagnose
from renewal.models.fitting._wear._increments import FittedReadings, Increments
from renewal.models.fitting._wear._maximum import estimate_wear
from renewal.models.fitting._wear._new_level import new_level
from renewal.models.fitting._wear._usage import estimate_usage, joined


def fit(
    data: Any = None,
    *,
    unit: Any = None,
    time: Any = None,
    level: Any = None,
    replaced: Any = None,
    resolution: float | None = None,
    decreases: str = "refuse",
    confidence: float = 0.95,
    layout: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    process: str | None = None,
    trend: bool = False,
    varying_units: bool = False,
    noise: bool = False,
    falling: bool = False,
    from_zero: bool = False,
    new_level: float | None = None,
    profile: Any = None,
    law: str | None = None,
    status: Any = None,
    entry: Any = None,
    count: Any = None,
    failed: Any = None,
    compare: bool = False,
) -> Fit:
    """Fit a process to readings of wear, or a `law` to lives, by maximum likelihood.

    Only the increments between a unit's readings count, so paths may start at any time and level.

    Parameters
    ----------
    data
        The path of a text or .xlsx file, a data frame, or a dict of columns, in long or wide form.
    unit, time, level, replaced
        With `data`, the names of these columns (or their positions, from 1), where they are not
        found unaided. Without it, arrays with one entry per reading; or `level` has a row for each
        unit and `time` an entry for each of its columns. NaN is a missing level. `replaced` is
        true at the first reading after a replacement, or a column of events: "Event=A,B" lists
        those that count. "none" says that no column is the unit, `replaced`, `status`, `entry` or
        `count`. With a law, time="A,B" names a list of failures and one of suspensions.
    resolution
        The step of the gauge. Increments, among them those of 0, are then treated as censored.
    decreases
        "refuse" a level below the one before, take it as a "replacement", or "skip" the fewest
        readings that remove all decreases. With `noise`, only a large drop is a replacement.
    confidence
        The level of the intervals.
    layout
        "long", or wide with units in "rows" or in "columns".
    decimal
        The decimal mark, "point" or "comma".
    dates
        "day-first", "month-first" or "year-first", for dates such as 01/02/2024.
    time_unit
        "seconds", "minutes", "hours", "days" (the default for dates), "weeks" or "years". Dates,
        and numbers under a heading with a unit, are converted to it. It names that of others.
    encoding, sheet
        Of a text file, and of a workbook.
    process
        "gamma" (the default) or "inverse-gaussian".
    trend
        Fit an `exponent`: the gamma shape gathered by the age t is ``shape * t**exponent``.
    varying_units
        Fit a `rate_variation`: each unit has its own rate.
    noise
        Fit the standard deviation of a normal error in each reading. Levels may then decrease.
    falling
        The measure declines with wear, as a capacity does.
    from_zero
        Every unit was new at time 0, at level 0. One reading of each is then enough.
    new_level
        What a new unit reads, in place of the level that the first readings suggest.
    profile
        A column or an array of the usage profile from each reading on. Fit a shape for each
        profile, and their `transition` matrix.
    law
        "weibull", "gamma", "lognormal" or "exponential". `time` is then the age of each unit at its
        failure, or when it was last seen.
    status, entry, count
        With a law, columns or arrays: whether each unit failed, the age from which it was watched,
        and how many units a row stands for.
    failed
        The values of the status that mark a failure, where that is unclear.
    compare
        Also fit the other processes or laws, and rank them by AIC in `Fit.candidates`.

    Raises
    ------
    InputError
        For data that are faulty or ambiguous, with the row and the cause, and for data that do
        not determine a parameter.

    Examples
    --------
    >>> fitted = fit(time=[0, 1, 3, 4], level=[[0, 0.5, 1.9, 2.2], [1, 1.8, 2.4, 3.3]])
    >>> fitted.increments, round(float(fitted.wear.shape / fitted.wear.rate), 4)
    (6, 0.5625)
    >>> lives = fit(time=[3, 5, 8, 8], status=["F", "F", "S", "S"], law="exponential")
    >>> round(float(lives.lifetime.mean()), 4)
    12.0
    """
    options = Options(**locals())
    return fit_wear(options, read_wear(options)) if options.law is None else _fit_lives(options)


class Read(NamedTuple):
    """Readings, all their paths, and how they were read."""

    readings: Readings
    paths: Paths
    log: list[str]


def read_wear(options: Options) -> Read:
    """The readings that the options name."""
    # Imported here, so that a saved fit opens without pandas.
    from renewal.models.fitting._reading._sources import gather

    log: list[str] = []
    readings = gather(options, log)
    if options.from_zero:
        readings = with_zeros(readings, options, log)
    return Read(readings, to_paths(readings, options, log), log)


def fit_wear(options: Options, read: Read) -> Fit:
    """The fit of a process to the readings that the options name."""
    readings, every, log = read
    form, confidence = options.form, options.confidence
    paths = with_increments(readings, every, options, log)
    usage = None if readings.profile is None else estimate_usage(readings, paths, confidence, log)
    data = Increments.of(paths, usage and usage.shares)

    def estimate(form: Form, data: Increments, confidence: float | None) -> Estimate:
        found = estimate_wear(data, form, confidence)
        return found if usage is None else joined(found, usage.chain)

    def candidate(form: Form) -> Estimate:
        aged = data
        if form.trend and not options.trend:
            again = to_paths(readings, dataclasses.replace(options, trend=True, process=None), [])
            aged = Increments.of(again, data.shares)
        return estimate(form, aged, None)

    best = estimate(form, data, confidence)
    if (new := options.new_level) is None:
        new = new_level(readings, every, data, best.values, options, log)
    if form.resolution is not None and not form.noise:
        zeros = int((data.gain == 0).sum())
        log.append(f"increments censored at resolution {form.resolution:g}; {zeros} of them read 0")
    forms = _rivals(form, data) if options.compare else []
    return make_fit(
        best,
        confidence,
        process=form.process,
        units=1 + int((paths.unit[1:] != paths.unit[:-1]).sum()),
        increments=data.gain.size,
        resolution=form.resolution,
        new_level=new,
        falling=options.falling,
        levels="wear" if new == 0 else None,
        time_unit=readings.time_unit,
        level_unit=readings.level_unit,
        profiles=usage.names if usage else (),
        candidates=_ranked({one.flags: partial(candidate, one) for one in forms}),
        reading=log,
        notes=[*best.notes, *diagnose(data, form, best.values)],
        _data=FittedReadings(paths, data, form, options.sign),
        _source=options.source,
    )


def _fit_lives(options: Options) -> Fit:
    """The fit of a law to the lives that the options name."""
    from renewal.models.fitting._reading._lives import read_lives

    log: list[str] = []
    (lives, time_unit), law = read_lives(options, log), str(options.law)
    best = estimate_lives(lives, law, options.confidence)
    laws = FAMILIES if options.compare else ()
    return make_fit(
        best,
        options.confidence,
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
        _source=options.source,
    )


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
    return [one for one in forms if one.is_possible]


def _ranked(fits: Mapping[str, Callable[[], Estimate]]) -> tuple[dict[str, Any], ...]:
    candidates: list[dict[str, Any]] = []
    for flags, estimate in fits.items():
        try:
            found = estimate()
        except InputError as error:
            candidates.append({"options": flags, "failure": str(error).split(". ")[0]})
            continue
        height = float(found.log_likelihood)
        scores = {"parameters": found.free, "log_likelihood": height}
        candidates.append({"options": flags, **scores, "aic": 2 * found.free - 2 * height})
    return tuple(sorted(candidates, key=lambda one: one.get("aic", math.inf)))
