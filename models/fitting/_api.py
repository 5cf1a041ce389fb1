"""From data in any form to a fit."""

from typing import Any

from renewal.models.fitting._fit import Fit
from renewal.models.fitting._request import Request, fit_lives, fit_wear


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
    request = Request(**locals())
    return fit_wear(request) if request.law is None else fit_lives(request)
