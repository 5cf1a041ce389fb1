"""Readings of many units, and the increments between them on which a fit rests."""

import bisect
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from renewal import InputError

# Covariances hold the squares of such scales, and their inverses.
_LARGEST = 1e60


class Readings(NamedTuple):
    """One entry per reading, in any order. A missing level is NaN.

    `unit` indexes `names`, `replaced` marks the first reading after a replacement, and `place`
    says where an entry stands in the source.
    """

    names: Sequence[str]
    unit: np.ndarray
    time: np.ndarray
    level: np.ndarray
    replaced: np.ndarray
    place: Callable[[int], str]

    def describe(self, entry: int) -> str:
        """The unit and the place of an entry, to open a message."""
        return f"unit '{self.names[self.unit[entry]]}', {self.place(entry)}"


class Paths(NamedTuple):
    """Checked readings, ordered by path and time. A replacement starts a new path of its unit."""

    names: Sequence[str]
    unit: np.ndarray
    path: np.ndarray
    time: np.ndarray
    level: np.ndarray

    @property
    def ends(self) -> np.ndarray:
        """The readings that end an increment."""
        return np.flatnonzero(np.diff(self.path) == 0) + 1

    def increments(self) -> tuple[np.ndarray, np.ndarray]:
        """The duration and the gain of each increment."""
        ends = self.ends
        return self.time[ends] - self.time[ends - 1], self.level[ends] - self.level[ends - 1]


def to_paths(readings: Readings, decreases: str, censored: bool, log: list[str]) -> Paths:
    """Order and check readings. Whatever is left out or reinterpreted is added to `log`."""
    _check_finite(readings)
    timed = np.flatnonzero(~np.isnan(readings.time))
    order = timed[np.lexsort((readings.time[timed], readings.unit[timed]))]
    # Counted before missing readings go, since one of them may carry the mark of a replacement.
    path = np.cumsum(readings.replaced[order] | (np.diff(readings.unit[order], prepend=-1) != 0))
    missing = np.isnan(readings.level)
    _report(log, "missing readings, bridged by their neighbours", readings, np.flatnonzero(missing))
    _report(log, "marked replacements", readings, np.flatnonzero(readings.replaced))
    order, path = order[~missing[order]], path[~missing[order]]
    order, path = _order_replacements(readings, order, path)
    order, path = _remedy_decreases(readings, order, path, decreases, log)

    alone = np.bincount(path)[path] == 1
    _report(log, "lone readings, which give no increment", readings, order[alone])
    order, path = order[~alone], path[~alone]
    path = np.cumsum(np.diff(path, prepend=path[:1]) != 0)
    paths = Paths(
        readings.names, readings.unit[order], path, readings.time[order], readings.level[order]
    )
    _check_increments(readings, order[paths.ends], paths, censored)
    return paths


def _report(log: list[str], what: str, readings: Readings, entries: np.ndarray) -> None:
    if entries.size:
        shown = "; ".join(readings.describe(entry) for entry in entries[:3])
        log.append(f"{what}: {entries.size} ({shown}{'; ...' * (entries.size > 3)})")


def _check_finite(readings: Readings) -> None:
    for faulty, cause in (
        (np.abs(readings.time) > _LARGEST, "the time is infinite or too large"),
        (np.abs(readings.level) > _LARGEST, "the level is infinite or too large"),
        (
            np.isnan(readings.time) & (readings.replaced | ~np.isnan(readings.level)),
            "the time is missing",
        ),
    ):
        if faulty.any():
            entry = int(faulty.argmax())
            raise InputError(f"{readings.describe(entry)}: {cause}. Correct or delete the reading")


def _order_replacements(
    readings: Readings, order: np.ndarray, path: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Two readings share a time only as the last before a replacement and the first after it."""
    tied = np.flatnonzero(
        (np.diff(readings.unit[order]) == 0) & (np.diff(readings.time[order]) == 0)
    )
    marked = readings.replaced[order]
    faulty = (marked[tied] == marked[tied + 1]) | np.isin(tied + 1, tied)
    if faulty.any():
        first, second = order[tied[faulty.argmax()] + np.arange(2)]
        raise InputError(
            f"{readings.describe(second)}: the same time twice, as in {readings.place(first)}. "
            "Keep one of the readings, or give different units different names (--unit says "
            "which column has them)"
        )
    early = tied[marked[tied]]
    order, path = order.copy(), path.copy()
    order[early], order[early + 1] = order[early + 1], order[early]
    # The unmarked reading ends the path before, if its unit has one.
    follows = (early > 0) & (readings.unit[order[early - 1]] == readings.unit[order[early]])
    path *= 2
    path[early] = np.where(follows, path[early - 1], path[early] - 1)
    return order, path


def _remedy_decreases(
    readings: Readings, order: np.ndarray, path: np.ndarray, remedy: str, log: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    level = readings.level[order]
    starts = np.diff(path, prepend=-1) != 0
    change = np.where(starts, 0.0, np.diff(level, prepend=0.0))
    falls = change < 0
    if not falls.any():
        return order, path
    if remedy == "replacement":
        _report(log, "decreases taken as replacements", readings, order[falls])
        return order, np.cumsum(starts | falls)
    if remedy == "skip":
        kept = np.ones(len(level), bool)
        for faulty in np.unique(path[falls]):
            span = slice(*np.searchsorted(path, [faulty, faulty + 1]))
            kept[span] = _longest_rise(level[span].tolist())
        _report(log, "readings out of order with the others, left out", readings, order[~kept])
        return order[kept], path[kept]
    at, count = int(falls.argmax()), int(falls.sum())
    fault = (
        f"{readings.describe(order[at])}: the level decreases from {level[at - 1]:.15g} to "
        f"{level[at]:.15g}{f' (the first of {count} decreases)' * (count > 1)}, and gamma wear "
        "never does."
    )
    if count > max(2, 2 * int(np.sum(change > 0))):
        fault += " Most levels fall: if they measure what is left, give the loss instead."
    raise InputError(
        f"{fault} To mark a replacement, put 'yes' in a column 'replaced' at the first reading "
        "after it, or give the new unit a new name. Or choose a remedy: --decreases replacement "
        "takes every decrease as a replacement, and --decreases skip leaves out the fewest "
        "readings that remove them"
    )


def _longest_rise(levels: list[float]) -> list[bool]:
    """Which levels form the longest series that never falls; of several, the earliest."""
    # From the end: the highest first level, negated, of a series of each length.
    firsts: list[float] = []
    lengths = []
    for level in reversed(levels):
        lengths.append(length := bisect.bisect_right(firsts, -level))
        firsts[length : length + 1] = [-level]
    kept, wanted, last = [], len(firsts) - 1, -math.inf
    for level, length in zip(levels, reversed(lengths), strict=True):
        kept.append(length == wanted and level >= last)
        if kept[-1]:
            wanted, last = wanted - 1, level
    return kept


def _check_increments(readings: Readings, ends: np.ndarray, paths: Paths, censored: bool) -> None:
    if ends.size == 0:
        raise InputError("there is no increment: a fit needs units that were read at least twice")
    if ends.size == 1:
        raise InputError(
            f"{readings.describe(ends[0])}: this ends the only increment, and a single increment "
            "cannot give both a shape and a rate. Add readings"
        )
    durations, gains = paths.increments()
    span = f"from {readings.place(ends.min())} to {readings.place(ends.max())}"
    if not gains.any():
        raise InputError(f"every increment is 0, {span}: there is no wear to fit")
    if not censored and not gains.all():
        zeros = ends[gains == 0]
        raise InputError(
            f"{readings.describe(zeros[0])}: an increment of 0"
            f"{f' (the first of {zeros.size})' * (zeros.size > 1)}, which gamma wear never gives. "
            "Give the step of the gauge with --resolution, and increments are treated as censored "
            f"(the smallest step here is {gains[gains > 0].min():.6g})"
        )
    if min(durations.min(), gains.max()) < 1 / _LARGEST:
        raise InputError(f"the steps in time or level are below {1 / _LARGEST:g}. Rescale them")
    speeds = gains / durations
    # Differences of large times or levels carry the rounding of both.
    rounding = np.abs(paths.level).max() / gains.max() + np.abs(paths.time).max() / durations.min()
    if np.ptp(speeds) <= speeds.max() * min(1e-3, 1e-7 + 1e-15 * rounding):
        raise InputError(
            f"the increments are identical, {speeds[0]:.6g} per unit of time {span}, which "
            "leaves no variance to fit. Check that the levels are measured rather than computed"
        )
