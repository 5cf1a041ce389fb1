"""Exact passages of a gamma process over a level, with no time step and no stopping tolerance.

All is in standard units: wear is multiplied by the rate and time by the shape, so that the gain
over a span s has a gamma law of shape s and rate 1.

Given its total, the path over a span s is a Dirichlet process. By Sethuraman's construction it
is one jump at a uniform time, taking a Beta(1, s) share of the total, plus an independent copy of
itself scaled to the rest. Either that jump carries the path over the level, or the search goes
on to one side of it. The span shrinks geometrically, and the search ends on the very jump.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_BELOW_ONE = 1 - 4 * np.finfo(float).eps


class Passage(NamedTuple):
    """The jump that passes a level: its time, and the distances from the level around it."""

    time: np.ndarray
    undershoot: np.ndarray
    overshoot: np.ndarray


class Visit(NamedTuple):
    """What a team finds some time after an alarm. `excess` is the wear above the alarm level."""

    alarm: Passage
    excess: np.ndarray
    failed: np.ndarray
    downtime: np.ndarray


def delayed_visit(
    rng: np.random.Generator, margin: np.ndarray, clearance: float, delay: ArrayLike
) -> Visit:
    """Follow paths from `margin` below an alarm level until `delay` after they pass it.

    A path fails on reaching `clearance` above the alarm level.
    """
    alarm = first_passage(rng, margin)
    gain, failure = passage_within(rng, delay, clearance - alarm.overshoot)
    return Visit(alarm, alarm.overshoot + gain, failure < np.inf, np.maximum(delay - failure, 0.0))


def first_passage(rng: np.random.Generator, level: np.ndarray) -> Passage:
    """The passage of a free path from 0 over each level of a vector; at once if not above 0."""
    start, span, gain, left = np.zeros((4, len(level)))
    rows = np.flatnonzero(level > 0)
    clock, room = np.zeros(len(rows)), level[rows]
    while len(rows):
        # Stop short of a far level, so that the span left to search is small.
        step = np.maximum(room - np.sqrt(room), 1.0)
        drawn = rng.standard_gamma(step)
        start[rows], span[rows], gain[rows], left[rows] = clock, step, drawn, room
        short = np.flatnonzero(drawn <= room)
        rows, clock, room = rows[short], (clock + step)[short], (room - drawn)[short]
    passage = bridge_passage(rng, span, gain, left)
    return Passage(start + passage.time, passage.undershoot, passage.overshoot - level.clip(max=0))


def bridge_passage(
    rng: np.random.Generator, span: ArrayLike, gain: np.ndarray, level: np.ndarray
) -> Passage:
    """The passage over `level` of a path from 0 that is known to reach `gain` at `span`.

    `gain` and `level` are vectors, with ``0 <= level <= gain``. Level 0 is passed at once.
    """
    time, undershoot, overshoot = np.zeros((3, len(level)))
    rows = np.flatnonzero(level > 0)
    length = np.broadcast_to(np.asarray(span, dtype=float), level.shape)[rows]
    start, gain, level = np.zeros(len(rows)), gain[rows], level[rows]
    while len(rows):
        # Rounding must not lift the level out of reach.
        level = np.minimum(level, gain * _BELOW_ONE)
        log_rest = -rng.standard_exponential(len(rows)) / length
        rest = gain * np.exp(log_rest)
        early = length * rng.random(len(rows))
        late = length - early
        before = bridge_value(rng, early, late, rest)
        under = level - before
        over = gain - rest - under
        time[rows], undershoot[rows], overshoot[rows] = start + early, under, over

        earlier = under < 0
        missed = np.flatnonzero(earlier | (over < 0))
        rows, earlier = rows[missed], earlier[missed]
        start = start[missed] + np.where(earlier, 0.0, early[missed])
        length = np.where(earlier, early[missed], late[missed])
        gain = np.where(earlier, before[missed], (rest - before)[missed])
        level = np.where(earlier, level[missed], -over[missed])
    return Passage(time, undershoot, overshoot)


def bridge_value(
    rng: np.random.Generator, early: np.ndarray, late: np.ndarray, gain: np.ndarray
) -> np.ndarray:
    """The value at time `early` of a path from 0 that reaches `gain` at ``early + late``."""
    # NumPy's beta refuses a shape of 0, and turns to logarithms itself for tiny ones.
    return gain * rng.beta(np.maximum(early, 1e-300), np.maximum(late, 1e-300))


def passage_within(
    rng: np.random.Generator, span: ArrayLike, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A free path's gain over `span`, and when it passes `level`: infinity if it does not.

    A level of 0 or below is passed at time 0.
    """
    spans = np.broadcast_to(np.asarray(span, dtype=float), level.shape)
    gain = rng.standard_gamma(spans)
    time = np.full(len(level), np.inf)
    rows = np.flatnonzero(gain >= level)
    time[rows] = bridge_passage(rng, spans[rows], gain[rows], level[rows]).time
    return gain, time
