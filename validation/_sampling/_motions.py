"""Draw what happens during one block, for many paths, from the rules of its motion."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from renewal import InputError
from renewal.validation.simulators import wear_paths
from renewal.validation.simulators.durations import draw, remaining

# From some of the paths and their wear to their hazards, by phase.
Hazards = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Course(NamedTuple):
    """What happened. `ran_out` is a failure or the end of a life, and `phase` what was found."""

    duration: np.ndarray
    found: np.ndarray
    reading: np.ndarray
    ran_out: np.ndarray
    failure: np.ndarray
    phase: Any = 0


def drawn(own: dict[str, Any], rng: np.random.Generator, hazards: Hazards) -> Course:
    """From a block's settings: an array for each number, and one law or wear for all paths."""
    count = len(own["weight"])
    if "hidden" not in own:
        life = (
            remaining(own["law"], own["age"], rng) if "age" in own else draw(own["law"], rng, count)
        )
        until = draw(own["limit"], rng, count) if "limit" in own else own.get("until", np.inf)
        duration = np.minimum(life, np.maximum(until, 0.0))
        return Course(duration, duration, duration, life <= duration, duration)
    wait, before, phase = own.get("after"), np.zeros(count), own["phase"].astype(int)
    if wait is None:
        wait = draw(own["wait"], rng, count)
    if "law" in own:
        found, failure, phase = _stages(own, rng, wait, phase)
    elif "wears" in own:
        found, failure, phase = _exposed(own, rng, wait, phase, hazards)
    elif "exponent" in own:
        found, failure = _ageing(own, rng, wait)
    else:
        found = own["x"]
        if "threshold" in own:
            before, gain = wear_paths.passage(own["wear"], rng, own["threshold"] - found)
            found = found + gain
        gain, failure = wear_paths.within(own["wear"], rng, wait, own["failure_level"] - found)
        found = found + gain
        removed = draw(own["removed"], rng, count) if "removed" in own else own.get("efficiency", 0)
        found = found - removed * (found - own["x"])
    duration = before + np.where(own["hidden"] > 0, wait, np.minimum(wait, failure))
    reading = found + own["noise"] * rng.standard_normal(count) if "noise" in own else found
    return Course(duration, found, reading, failure < np.inf, before + failure, phase)


def _stages(own: dict, rng: np.random.Generator, wait: Any, stage: np.ndarray) -> tuple[Any, ...]:
    age = own["x"]
    if "delay" not in own:
        life = remaining(own["law"], age, rng)
        return age + wait, np.where(life <= wait, life, np.inf), 0
    defect = np.where(stage == 0, remaining(own["law"], age * (stage == 0), rng), 0.0)
    life = defect + remaining(own["delay"], age * stage, rng)
    appears = (stage == 0) & (defect <= wait)
    found = np.where(appears, wait - defect, age + wait)
    return found, np.where(life <= wait, life, np.inf), stage + appears


def _ageing(own: dict, rng: np.random.Generator, wait: Any) -> tuple[np.ndarray, np.ndarray]:
    age, power = own["age"], own["exponent"]
    span = (age + wait) ** power - age**power
    gain, passed = wear_paths.within(own["wear"], rng, span, own["failure_level"] - own["x"])
    return own["x"] + gain, np.maximum((age**power + passed) ** (1 / power) - age, 0.0)


def _exposed(
    own: dict, rng: np.random.Generator, wait: Any, phase: np.ndarray, hazards: Hazards
) -> tuple[np.ndarray, ...]:
    """From one event to the next: a change of the environment, or a shock that may be fatal.

    Shocks come at the highest rate, and each counts with the share of it that the wear has then.
    """
    count, phases = len(phase), len(own["wears"])
    moves = own.get("environment", np.zeros((count, 1, 1))) * (1 - np.eye(phases))[None]
    wear, phase, rows = own["x"].copy(), phase.copy(), np.arange(count)
    clock, failure = np.zeros(count), np.full(count, np.inf)
    while rows.size:
        rates = np.cumsum(np.column_stack([moves[rows, phase[rows]], own["highest"][rows]]), axis=1)
        stay = rng.standard_exponential(rows.size) / np.maximum(rates[:, -1], 1e-300)
        span, goes_on = np.minimum(stay, wait[rows] - clock[rows]), stay < wait[rows] - clock[rows]
        for state, law in enumerate(own["wears"]):
            at = np.flatnonzero((phase[rows] == state) & (failure[rows] == np.inf))
            room = (own["failure_level"] - wear)[rows[at]]
            gain, passed = wear_paths.within(law, rng, span[at], room)
            wear[rows[at]] += gain
            failure[rows[at]] = clock[rows[at]] + passed
        clock[rows] += span
        # A failure that shows ends the wait, in the state that the environment has then.
        goes_on &= (own["hidden"][rows] > 0) | (failure[rows] == np.inf)
        event = np.sum(rng.random((rows.size, 1)) * rates[:, -1:] >= rates[:, :-1], axis=1)
        rows, event = rows[goes_on], event[goes_on]
        if (shaken := rows[(event == phases) & (failure[rows] == np.inf)]).size:
            share = hazards(shaken, wear[shaken])[np.arange(shaken.size), phase[shaken]]
            if np.any((share := share / own["highest"][shaken]) > 1):
                raise InputError("the hazard has a peak in the wear that is too narrow to simulate")
            fatal = shaken[rng.random(shaken.size) < share]
            failure[fatal] = clock[fatal]
        phase[rows] = np.where(event < phases, event, phase[rows])
        rows = rows[(own["hidden"][rows] > 0) | (failure[rows] == np.inf)]
    return wear, failure, phase
