"""Lives that may be censored and truncated, lived under covariates, or follow repairs."""

import datetime
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import dtbsv

from renewal import InputError
from renewal.models.fitting._likelihood import Values

# The efficiency of each kind of repair, or None where it is fitted.
REPAIRS: dict[str, Any] = {"as-new": 1.0, "minimal": 0.0, "last-run": None, "whole-age": None}
_LARGEST = 1e60


def as_virtual_age(repairs: str | None, values: Values) -> dict[str, Any]:
    """The keys of the virtual-age model for a kind of repair."""
    repair = "last-run" if repairs in ("last-run", "minimal") else "whole-age"
    return {"repair": repair, "efficiency": values.get("efficiency", REPAIRS[str(repairs)])}


class Lives(NamedTuple):
    """Each row stands for `count` units, which were seen to work from the age `entry` to `time`.

    They had failed by the age `upper`, which is `time` if that is known exactly, and infinite if
    they had not. Rows of one `unit` are the runs of a repaired system, in order. `covariates` has a
    column for each, and `row` is the place in the source.
    """

    time: np.ndarray
    upper: np.ndarray
    entry: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    covariates: np.ndarray
    unit: np.ndarray
    row: np.ndarray

    @property
    def failed(self) -> np.ndarray:
        """Whether each row ends in a failure."""
        return self.upper < np.inf

    @property
    def failures(self) -> int:
        """How many there are."""
        return int(self.count @ self.failed)

    @property
    def first(self) -> np.ndarray:
        """Whether each row is the first of its unit."""
        return np.diff(self.unit, prepend=-1) != 0

    @property
    def before(self) -> np.ndarray:
        """The age of the last repair before each row, or 0."""
        return np.where(self.first, 0.0, np.roll(self.time, 1))

    def take(self, rows: np.ndarray | slice) -> "Lives":
        """Some of the rows."""
        return Lives(*(part[rows] for part in self))


class Records(NamedTuple):
    """Lives as they were read. `name` gives that of a row, and `log` says how they were read.

    Where ages come from dates, `born` has by row the time of age 0 since the date `origin`, and
    `gone` lists the rows whose units were taken out.
    """

    lives: Lives
    covariates: tuple[str, ...]
    name: Callable[[int], str]
    time_unit: str | None
    log: list[str]
    origin: datetime.datetime | None = None
    born: np.ndarray | None = None
    gone: Any = ()


def ageing(lives: Lives, repairs: str | None) -> Callable[[Values], Lives]:
    """The rows as lives of a new unit with all covariates 0, as a function of the parameters.

    A run after a repair is such a life, truncated at the virtual age that the repair left.
    """
    before, follows = lives.before, ~lives.first
    runs = np.where(follows, before - np.roll(before, 1), 0.0)
    since = [lives.time - before, lives.upper - before, np.maximum(lives.entry - before, 0.0)]

    def aged(values: Values) -> Lives:
        ages = list(lives[:3])
        if repairs:
            left = 1 - values.get("efficiency", REPAIRS[repairs])
            virtual = left * before
            if repairs == "whole-age":
                # v′ = left · (v + run) is a bidiagonal system, whose diagonal is not read.
                bands = np.repeat(-left * np.roll(follows, -1), 2).reshape(-1, 2).T
                virtual = dtbsv(1, bands, left * runs, lower=1, diag=1)
            ages = [virtual + part for part in since]
        if lives.covariates.size:
            pace = np.exp(-(lives.covariates @ values["effect"]))
            ages = [pace * part for part in ages]
        return Lives._make([*ages, *lives[3:]])

    return aged


def checked(lives: Lives, place: Callable[[int], str], repairs: bool, log: list[str]) -> Lives:
    """Refuse faulty rows by their place, and leave out those that say nothing."""

    def refuse(faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            more = f" (the first of {faulty.sum()} such rows)" * bool(faulty.sum() > 1)
            where = place(int(lives.row[faulty.argmax()]))
            raise InputError(f"{where}: {cause}{more}. Correct or delete it")

    time, upper, entry, count, covariates, *_ = lives
    refuse(np.isnan(time), "the time is missing")
    refuse(time < 0, "the time is negative")
    refuse(
        (time > _LARGEST) | lives.failed & (upper > _LARGEST),
        "the time is infinite or too large; a unit that has not failed has an age",
    )
    refuse(upper < time, "the upper end is before the lower one")
    refuse(upper < 1 / _LARGEST, "a failure at time 0, which none of the laws gives")
    refuse(entry < 0, "the entry is negative")
    refuse(entry > time, "the entry is after the time; both are ages, counted from when it was new")
    refuse(~((count >= 0) & (count < 1e12) & (count == count.round())), "the count is not whole")
    refuse(~(np.abs(covariates) < _LARGEST).all(axis=1), "a covariate is missing or infinite")
    if repairs:
        refuse(lives.failed & (upper > time), "a repair needs the exact age of its failure")
        lives = lives.take(np.lexsort((upper, time, lives.unit)))
        follows = ~lives.first
        refuse(
            np.roll(follows, -1) & ~lives.failed,
            "this is no failure, and only the last row of a system may be the end of its watch",
        )
        refuse(
            follows & (lives.count != np.roll(lives.count, 1)),
            "the count changes within a system; it says how many systems share the whole record",
        )
    if (empty := lives.count == 0).any():
        log.append(f"rows that count no unit, left out: {empty.sum()}")
        lives = lives.take(~empty)
    units = lives.count * lives.first
    log.append(
        f"{lives.failures} failures, {lives.count @ (lives.upper == lives.time):.0f} of them at a "
        f"known age; {lives.count @ ~lives.failed:.0f} units that worked when last seen; and "
        f"{units @ (lives.entry > 0):.0f} that were first seen after age 0"
    )
    return lives
