"""From readings in any form to a fit."""

import math
import os
from numbers import Real
from pathlib import Path
from typing import Any

from renewal import InputError
from renewal.models.fitting._censored import maximize_censored
from renewal.models.fitting._diagnostics import diagnose
from renewal.models.fitting._fit import Fit, make_fit
from renewal.models.fitting._intervals import check_confidence
from renewal.models.fitting._likelihood import maximize_exact
from renewal.models.fitting._reading._options import Options
from renewal.models.fitting._readings import to_paths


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
) -> Fit:
    """Fit a stationary gamma process to readings of wear, by maximum likelihood.

    Only the increments between a unit's readings count, so paths may start at any time and level.

    Parameters
    ----------
    data
        The path of a text or .xlsx file, a data frame, or a dict of columns, in long or wide form.
    unit, time, level, replaced
        With `data`, the names of these columns (or their positions, from 1), where they are not
        found unaided. Without it, arrays with one entry per reading; or `level` has a row for each
        unit and `time` an entry for each of its columns. NaN is a missing level. `replaced` is
        true at the first reading after a replacement.
    resolution
        The step of the gauge. Increments, among them those of 0, are then treated as censored.
    decreases
        "refuse" a level below the one before, take it as a "replacement", or "skip" the fewest
        readings that remove all decreases.
    confidence
        The level of the intervals.
    layout
        "long", or wide with units in "rows" or in "columns".
    decimal
        The decimal mark, "point" or "comma".
    dates
        "day-first", "month-first" or "year-first", for dates such as 01/02/2024.
    time_unit
        What dates are counted in: "seconds", "minutes", "hours", "days" (the default), "weeks"
        or "years".
    encoding, sheet
        Of a text file, and of a workbook.

    Raises
    ------
    InputError
        For data that are faulty or ambiguous, with the row and the cause.

    Examples
    --------
    >>> fitted = fit(time=[0, 1, 3, 4], level=[[0, 0.5, 1.9, 2.2], [1, 1.8, 2.4, 3.3]])
    >>> fitted.increments, round(float(fitted.wear.shape / fitted.wear.rate), 4)
    (6, 0.5625)
    """
    # Imported here, so that a saved fit opens without pandas.
    from renewal.models.fitting._reading._sources import gather

    check_confidence(confidence)
    if resolution is not None:
        if not (isinstance(resolution, Real) and 0 < resolution < math.inf):
            raise InputError(f"resolution = {resolution!r} must be a finite number above 0")
        resolution = float(resolution)
    options = Options(
        columns={"unit": unit, "time": time, "level": level, "replaced": replaced},
        decreases=decreases,
        layout=layout,
        decimal=decimal,
        dates=dates,
        time_unit=time_unit,
        encoding=encoding,
        sheet=sheet,
    )
    log: list[str] = []
    paths = to_paths(gather(data, options, log), options.decreases, resolution is not None, log)
    durations, gains = paths.increments()
    if resolution is None:
        best = maximize_exact(durations, gains)
    else:
        best = maximize_censored(durations, gains, resolution)
        zeros = int((gains == 0).sum())
        log.append(f"increments censored at resolution {resolution:g}; {zeros} of them read 0")
    return make_fit(
        **best._asdict(),
        confidence=float(confidence),
        units=1 + int((paths.unit[1:] != paths.unit[:-1]).sum()),
        increments=gains.size,
        resolution=resolution,
        reading=log,
        notes=diagnose(paths, best.shape, best.rate, resolution),
        _paths=paths,
        _source=Path(data).expanduser().absolute() if isinstance(data, str | os.PathLike) else None,
    )
