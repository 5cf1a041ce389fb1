"""What a new unit reads: the level from which a model counts wear."""

from typing import Any

import numpy as np

from renewal.models.fitting._options import Options
from renewal.models.fitting._readings import Paths, Readings
from renewal.models.fitting._wear._gains import gains_over
from renewal.models.fitting._wear._increments import Increments

# A level within so many standard errors of 0 is 0. That misses one true 0 in 2,000.
_ERRORS = 3.5
# As shares of the mean wear along a path: how far from 0 such a level may be, and how widely the
# readings of new units may spread. Units that were first read at all ages spread more.
_NEAR, _ALIKE = 0.25, 0.5


def new_level(
    readings: Readings,
    paths: Paths,
    data: Increments,
    values: dict[str, Any],
    options: Options,
    log: list[str],
) -> float | None:
    """From the first readings of the units, or those after replacements if they show less wear.

    None if the readings do not show it.
    """
    if options.from_zero:
        return 0.0
    starts, rise = paths.starts, data.gain.sum() / (data.path[-1] + 1)
    is_later = readings.replaced[paths.entry[starts]] | (
        np.diff(paths.unit[starts], prepend=-1) == 0
    )
    firsts, basis = starts[~is_later], "the first readings"
    if not readings.dated and np.any(paths.time[firsts] == 0):
        firsts, basis = firsts[paths.time[firsts] == 0], "the readings at time 0"
    levels, renewed = paths.level[firsts], paths.level[starts[is_later]]
    if firsts.size:
        worn, error = _worn_by(paths.time[firsts].clip(0) * (not readings.dated), data, values)
        if abs(np.mean(levels - worn)) <= _ERRORS * error <= _NEAR * rise:
            return 0.0
        # Times that begin much later than 0 are those of a calendar, and no ages.
        if 0 < worn.mean() <= rise:
            levels, basis = levels - worn, f"{basis}, taken back to time 0"
    if renewed.size and (
        not firsts.size or renewed.mean() < levels.mean() - values.get("noise", 0)
    ):
        levels, basis = renewed, "the readings after replacements"
    levels = options.sign * levels + 0.0
    span = f"({levels.min():.6g} to {levels.max():.6g})"
    if levels.std() > _ALIKE * rise:
        log.append(f"{basis} {span} differ too much to show what a new unit reads")
        return None
    log.append(f"a new unit is taken to read {levels.mean():.6g}, the mean of {basis} {span}")
    return float(levels.mean())


def _worn_by(ages: np.ndarray, data: Increments, values: dict[str, Any]) -> tuple[Any, float]:
    """The mean wear at each age, and the standard error of the mean of readings less that."""
    shares = None if data.shares is None else data.shares.mean(axis=0)
    worn, variance = np.zeros((2, ages.size))
    if (aged := ages > 0).any():
        worn[aged], variance[aged] = gains_over(values, 0.0, ages[aged], shares).moments()
    # The fitted pace has an error too, which counts for more the farther it is carried back.
    variance *= 1 + ages.sum() / data.duration.sum()
    variance += values.get("noise", 0.0) ** 2 + (values.get("rate_variation", 0.0) * worn) ** 2
    return worn, float(np.sqrt(variance.sum()) / ages.size)
