"""Readings of many units, and the increments between them on which a fit rests."""

import datetime
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from renewal import InputError
from renewal.models.fitting._falls import without_falls
from renewal.models.fitting._options import Options

# Covariances hold the squares of such scales, and their inverses.
_LARGEST = 1e60


class Readings(NamedTuple):
    """One entry per reading, in any order. A missing level is NaN.

    `unit` indexes `names`, `replaced` marks the first reading after a replacement, and `place`
    says where an entry stands in the source. `profile` indexes `profile_names`, or is −1. The last
    `zeros` entries are those that `--from-zero` adds. Dates count from `origin`, the earliest of
    them all. `time_unit` and `level_unit` are None where the data do not name them. `ages` says
    that the heading of the times makes them each unit's own.
    """

    names: Sequence[str]
    unit: np.ndarray
    time: np.ndarray
    level: np.ndarray
    replaced: np.ndarray
    place: Callable[[int], str]
    origin: datetime.datetime | None = None
    time_unit: str | None = None
    level_unit: str | None = None
    ages: bool = False
    profile: np.ndarray | None = None
    profile_names: Sequence[str] = ()
    zeros: int = 0

    @property
    def dated(self) -> bool:
        """Whether the times were dates."""
        return self.origin is not None

    def added(self, entries: np.ndarray) -> np.ndarray:
        """Whether each entry is one of the zeros."""
        return entries >= self.time.size - self.zeros

    def with_unread(self, entries: np.ndarray) -> "Readings":
        """These readings, and a replacement with no reading just after each of some entries."""
        kept, is_new = np.r_[: self.time.size, entries], np.ones(entries.size, bool)
        place = self.place
        return self._replace(
            unit=self.unit[kept],
            time=self.time[kept],
            level=np.append(self.level, np.nan * is_new),
            replaced=np.append(self.replaced, is_new),
            place=lambda entry: place(kept[entry]),
            profile=None if self.profile is None else self.profile[kept],
        )

    def report(self, log: list[str], what: str, entries: np.ndarray) -> None:
        """Add a line about some entries, if there are any."""
        if entries.size:
            shown = "; ".join(self.describe(entry) for entry in entries[:3])
            log.append(f"{what}: {entries.size} ({shown}{'; ...' * (entries.size > 3)})")

    def describe(self, entry: int) -> str:
        """The unit and the place of an entry, to open a message."""
        return f"unit '{self.names[self.unit[entry]]}', {self.place(entry)}"


class Paths(NamedTuple):
    """Checked readings, ordered by path and time. A replacement starts a new path of its unit.

    `level` rises with wear, whichever way the readings go. `exact` marks a level that is known
    without noise, and `entry` is the place among the readings.
    """

    names: Sequence[str]
    unit: np.ndarray
    path: np.ndarray
    time: np.ndarray
    level: np.ndarray
    age: np.ndarray
    exact: np.ndarray
    entry: np.ndarray

    @property
    def ends(self) -> np.ndarray:
        """The readings that end an increment."""
        return np.flatnonzero(np.diff(self.path) == 0) + 1

    @property
    def starts(self) -> np.ndarray:
        """The first reading of each path."""
        return np.flatnonzero(np.diff(self.path, prepend=-1))

    def increments(self) -> tuple[np.ndarray, np.ndarray]:
        """The duration and the gain of each increment."""
        ends = self.ends
        return self.time[ends] - self.time[ends - 1], self.level[ends] - self.level[ends - 1]

    def take(self, rows: np.ndarray) -> "Paths":
        """Some of the readings, with their paths counted anew."""
        taken = Paths(self.names, *(part[rows] for part in self[1:]))
        return taken._replace(path=np.cumsum(np.diff(taken.path, prepend=-1) != 0) - 1)


def with_zeros(readings: Readings, options: Options, log: list[str]) -> Readings:
    """The readings, and after them one of level 0 at time 0 for each unit."""
    read = ~np.isnan(readings.level)
    at_zero = readings.time == 0
    for faulty, cause in (
        (readings.time < 0, "the time is before 0"),
        (
            at_zero & read & (readings.level != 0) & (not options.noise),
            "the level at time 0 is not 0",
        ),
    ):
        if faulty.any():
            raise InputError(
                f"{readings.describe(int(faulty.argmax()))}: {cause}, but --from-zero says that "
                "every unit was new then, at level 0. Give ages and the wear since new, or leave "
                "it out"
            )
    if options.falling and np.median(readings.level[read] if read.any() else 0) > 0:
        raise InputError(
            "with --falling and --from-zero, levels fall from 0, and most of these are above it. "
            "Add a reading of each new unit at time 0, and leave out --from-zero"
        )
    noisy = np.flatnonzero(at_zero & read & (readings.level != 0))
    readings.report(log, "readings at time 0, where the level is known to be 0, left out", noisy)
    log.append("every unit starts at level 0 at time 0" + ", the earliest date" * readings.dated)
    count = len(readings.names)
    kept, profile = np.flatnonzero(~at_zero), readings.profile
    if profile is not None:
        first = np.full(count, -1)
        first[readings.unit[at_zero]] = profile[at_zero]
        profile = np.append(profile[kept], first)
    return readings._replace(
        unit=np.append(readings.unit[kept], np.arange(count)),
        time=np.append(readings.time[kept], np.zeros(count)),
        level=np.append(readings.level[kept], np.zeros(count)),
        replaced=np.append(readings.replaced[kept], np.zeros(count, bool)),
        place=lambda entry: readings.place(kept[entry]) if entry < kept.size else "time 0",
        profile=profile,
        zeros=count,
    )


def to_paths(readings: Readings, options: Options, log: list[str]) -> Paths:
    """Order and check readings. Whatever is left out or reinterpreted is added to `log`."""
    _check_finite(readings)
    timed = np.flatnonzero(~np.isnan(readings.time))
    order = timed[np.lexsort((readings.time[timed], readings.unit[timed]))]
    # Counted before missing readings go, since one of them may carry the mark of a replacement.
    path = np.cumsum(readings.replaced[order] | (np.diff(readings.unit[order], prepend=-1) != 0))
    missing = np.isnan(readings.level)
    readings.report(log, "missing readings, bridged by their neighbours", np.flatnonzero(missing))
    readings.report(log, "marked replacements", np.flatnonzero(readings.replaced))
    order, path = _order_replacements(readings, order[~missing[order]], path[~missing[order]])
    order, path = without_falls(readings, order, path, options, log)
    first = np.diff(path, prepend=-1) != 0
    path = np.cumsum(first) - 1
    age = _ages(readings, order, first, path, log) if options.trend else np.zeros(order.size)
    unit, time, level = readings.unit[order], readings.time[order], readings.level[order]
    exact = readings.added(order)
    return Paths(readings.names, unit, path, time, options.sign * level, age, exact, order)


def with_increments(readings: Readings, paths: Paths, options: Options, log: list[str]) -> Paths:
    """The paths that were read twice or more, if a process can be fitted to them."""
    alone = np.bincount(paths.path)[paths.path] == 1
    lone = paths.entry[alone & ~paths.exact]
    readings.report(log, "lone readings, which give no increment", lone)
    paths = paths.take(~alone)
    _check_increments(readings, paths, options.resolution is not None or options.form.may_fall)
    return paths


def _ages(
    readings: Readings, order: np.ndarray, first: np.ndarray, path: np.ndarray, log: list[str]
) -> np.ndarray:
    """The time itself, except where nothing says when a unit was new: then its first reading."""
    time, starts = readings.time[order], order[first]
    unknown = (np.diff(readings.unit[starts], prepend=-1) == 0) | readings.replaced[starts]
    if readings.dated and not readings.zeros:
        unknown[:] = True
    readings.report(log, "paths whose age counts from their first reading", starts[unknown])
    age = time - np.where(unknown, time[first], 0.0)[path]
    if (age < 0).any():
        raise InputError(
            f"{readings.describe(order[np.argmax(age < 0)])}: the time is before 0, but with "
            "--trend it is the age of the unit. Count time from when the unit was new"
        )
    return age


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
            "which column has them). For times to failure, give --law to `fit`"
        )
    early = tied[marked[tied]]
    order, path = order.copy(), path.copy()
    order[early], order[early + 1] = order[early + 1], order[early]
    # The unmarked reading ends the path before, if its unit has one.
    follows = (early > 0) & (readings.unit[order[early - 1]] == readings.unit[order[early]])
    path *= 2
    path[early] = np.where(follows, path[early - 1], path[early] - 1)
    return order, path


def _check_increments(readings: Readings, paths: Paths, censored: bool) -> None:
    ends = paths.entry[paths.ends]
    if ends.size == 0:
        raise InputError(
            "there is no increment: a fit needs units that were read at least twice. If every unit "
            "was new at time 0, at level 0, add --from-zero. For times to failure, give --law to "
            "`fit`"
        )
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
