"""Sampled failures and planned replacements of units that are repaired or replaced at once."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from renewal import InputError
from renewal.laws import Law
from renewal.models.fitting._lives._laws import logs

MOST_EVENTS = 20_000


def histories(
    law: Law,
    age: np.ndarray,
    horizon: Any,
    repair: str = "whole-age",
    efficiency: Any = 1.0,
    limit: Any = np.inf,
    period: Any = np.inf,
    since: Any = 0.0,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Round by round: the units that have a further event, its time, and whether it is a failure.

    A unit is replaced at the age `limit`, and at each multiple of `period`. Its present run has
    lasted for the time `since`. The seed is fixed.
    """
    ages = np.append(0.0, np.geomspace(1e-12, 1.01, 20_000) * np.max(age + horizon))
    hazards, rng = -logs(law, ages), np.random.default_rng(0)
    unit, clock, due = np.arange(age.size), np.zeros(age.size), np.full(age.size, period)
    since = np.broadcast_to(since, age.shape)
    horizon = np.broadcast_to(horizon, age.shape) * (1 + 1e-12)
    for _ in range(MOST_EVENTS):
        reached = np.interp(age, ages, hazards) + rng.exponential(size=age.size)
        life = np.interp(reached, hazards, ages, right=np.inf) - age
        run = np.minimum(life, np.minimum(np.maximum(limit - age, 0.0), due - clock))
        going = np.flatnonzero(clock + run <= horizon[unit])
        if not going.size:
            return
        unit, age, life, run, due = (part[going] for part in (unit, age, life, run, due))
        clock, failed = clock[going] + run, run == life
        yield unit, clock, failed
        removed = efficiency * (run + (since[going] if repair == "last-run" else age))
        since = 0 * run
        age, due = np.where(failed, age + run - removed, 0.0), np.where(failed, due, due + period)
    raise InputError(f"a unit has over {MOST_EVENTS} events, which is too many to sample")
