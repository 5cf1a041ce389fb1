"""From data in any form to a fit."""

import dataclasses
from typing import Any, NamedTuple

from renewal.laws import Law
from renewal.models.fitting._compare import other_lives, other_wear, ranked
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._fit import Fit, make_fit
from renewal.models.fitting._lives._data import Records
from renewal.models.fitting._lives._diagnostics import diagnose_lives
from renewal.models.fitting._lives._laws import name_of
from renewal.models.fitting._lives._likelihood import LifeForm, estimate_lives
from renewal.models.fitting._options import Form, Options
from renewal.models.fitting._readings import Paths, Readings, to_paths, with_increments, with_zeros
from renewal.models.fitting._wear._diagnostics import diagnose
from renewal.models.fitting._wear._increments import Increments
from renewal.models.fitting._wear._maximum import estimate_wear
from renewal.models.fitting._wear._new_level import new_level
from renewal.models.fitting._wear._usage import estimate_usage, joined


def fit(data: Any = None, **options: Any) -> Fit:
    """Fit a process to readings of wear, or a `law` to lives, by maximum likelihood.

    Only the increments between a unit's readings count, so paths may start at any time and level.

    Parameters
    ----------
    data
        The path of a text or .xlsx file, a data frame, or a dict of columns, in long or wide form.
    **options
        Those of `renewal fit`, as below.

    Other Parameters
    ----------------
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
        "gamma" (the default), "inverse-gaussian" or "wiener".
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
        A name such as "weibull", a subclass of `Law`, or one of its laws to start the search from.
        `time` is then the age of each unit at its failure, or when it was last seen.
    lower, upper
        In place of `time`, the ages between which it failed. A missing `upper` is no failure.
    installed, now
        The date from which each age counts, if the times are dates; and the date at which the
        units that have no time were still running.
    covariate
        The names of columns, or a dict of arrays. A life is multiplied by exp(`effect` · value).
    repairs
        "as-new", "minimal", "last-run" or "whole-age". The rows of a `unit` are then its failures
        at its running age, and its last row may be the end of its watch.
    status, entry, count
        With a law, columns or arrays: whether each unit failed, the age from which it was watched,
        and how many units a row stands for.
    failed
        The values of the status that mark a failure, where that is unclear.
    fix
        Values that are held rather than fitted, by their keys: ``{"shape": 2}``.
    compare
        Also fit the other processes, laws or kinds of repair, and rank them in `Fit.candidates`.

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
    asked = Options.of(data, options)
    if asked.law is None:
        return fit_wear(asked, read_wear(asked))
    from renewal.models.fitting._reading._lives import read_lives

    return fit_lives(asked, read_lives(asked))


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

    def estimate(form: Form, confidence: float | None = None) -> Estimate:
        aged = data
        if form.trend and not options.trend:
            again = to_paths(readings, dataclasses.replace(options, trend=True, process=None), [])
            aged = Increments.of(again, data.shares)
        found = estimate_wear(aged, form, confidence)
        return found if usage is None else joined(found, usage.chain)

    best = estimate(form, confidence)
    if (new := options.new_level) is None:
        new = new_level(readings, every, data, best.values, options, log)
    if form.resolution is not None and not form.noise:
        zeros = int((data.gain == 0).sum())
        log.append(f"increments censored at resolution {form.resolution:g}; {zeros} of them read 0")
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
        candidates=ranked(other_wear(form, data) if options.compare else [], estimate),
        fixed=form.fix,
        reading=log,
        notes=[*best.notes, *diagnose(data, form, best.values)],
        _data=(paths, data, form, options.sign),
        _source=options.source,
    )


def fit_lives(options: Options, records: Records) -> Fit:
    """The fit of a law to the lives that the options name."""
    lives, guess = records.lives, options.law if isinstance(options.law, Law) else None
    kind = type(guess) if guess else options.law
    # An effect may be named by its place, as the items of any list are.
    places = {f"effect.{at}": f"effect.{name}" for at, name in enumerate(records.covariates)}
    places |= {"effect": places["effect.0"]} if len(places) == 1 else {}
    fix = {places.get(key, key): value for key, value in options.fix.items()}
    if guess and getattr(guess, "location", None) is not None:
        fix = {"location": float(guess.get("location"))} | fix
    form = LifeForm(kind, options.repairs, records.covariates, fix, guess)
    best = estimate_lives(lives, form, options.confidence)
    rivals = other_lives(form) if options.compare else ()
    return make_fit(
        best,
        options.confidence,
        law=name_of(kind),
        units=int(lives.count @ lives.first),
        failures=lives.failures,
        repairs=form.repairs,
        covariates=form.covariates,
        fixed=fix,
        time_unit=records.time_unit,
        candidates=ranked(rivals, lambda one: estimate_lives(lives, one, None)),
        reading=records.log,
        notes=[*best.notes, *diagnose_lives(lives, form, best.values)],
        _kind=kind,
        _data=(lives, form),
        _source=options.source,
    )
