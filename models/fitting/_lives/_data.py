"""Lives that may be censored on the right and truncated on the left."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from renewal import InputError

_LARGEST = 1e60


class Lives(NamedTuple):
    """Each row stands for `count` units, watched from the age `entry` to the age `time`."""

    time: np.ndarray
    failed: np.ndarray
    entry: np.ndarray
    count: np.ndarray  # type: ignore[assignment]

    @property
    def failures(self) -> int:
        """How many units failed."""
        return int(self.count @ self.failed)

    def take(self, rows: np.ndarray | slice) -> "Lives":
        """Some of the rows."""
        return Lives(*(part[rows] for part in self))


def checked(lives: Lives, place: Callable[[int], str], log: list[str]) -> Lives:
    """Refuse faulty rows by their place, and leave out those that say nothing."""
    time, failed, entry, count = lives
    for faulty, cause in (
        (np.isnan(time), "the time is missing"),
        (time < 0, "the time is negative"),
        (
            time > _LARGEST,
            "the time is infinite or too large; a unit that has not failed has an age",
        ),
        (failed & (time < 1 / _LARGEST), "a failure at time 0, which none of the laws gives"),
        (entry < 0, "the entry is negative"),
        (entry > time, "the entry is after the time; both are ages, counted from when it was new"),
        (~((count >= 0) & (count < 1e12) & (count == count.round())), "the count is not whole"),
    ):
        if faulty.any():
            more = f" (the first of {faulty.sum()} such rows)" * bool(faulty.sum() > 1)
            raise InputError(f"{place(int(faulty.argmax()))}: {cause}{more}. Correct or delete it")
    if (unseen := (~failed & (entry == time)) | (count == 0)).any():
        log.append(f"rows that watch no unit for any time, left out: {unseen.sum()}")
        lives = lives.take(~unseen)
    if not lives.failures:
        raise InputError(
            "no unit failed, so the data determine no law. If that is not so, check the sense of "
            "the status: --failed names the value that marks a failure"
        )
    if not np.any(lives.time > lives.entry):
        raise InputError("every unit failed at its entry, so the data determine no law")
    units, late = int(lives.count.sum()), int(lives.count @ (lives.entry > 0))
    log.append(
        f"{lives.failures} failures, {units - lives.failures} units that had not failed when last "
        f"seen, and {late} that were first seen after age 0"
    )
    return lives
