"""Age replacement: each unit serves for its life or until the age limit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from renewal.validation.simulators import Experiment, Samples, ratio, stepping
from renewal.validation.simulators.durations import draw, events_until, remaining

_AT_TIME = ("cost", "preventive_replacements", "corrective_replacements")
_LONG_RUN = ("cost_rate", "preventive_replacement_rate", "corrective_replacement_rate")


def experiments(model: Any) -> Iterator[Experiment]:
    """Paths up to `time`, and single units for the long run. A state is the unit's age."""
    if model.time is not None:
        rules = partial(_begin, model), partial(_step, model), _AT_TIME
        policy = stepping.Policy(model, *rules, can_fail=False, discount_rate=model.discount_rate)
        events = events_until(float(model.time.max()), model.lifetime, float(model.age))
        yield stepping.up_to_time(model, _AT_TIME, partial(stepping.paths, policy), events)
    yield Experiment(_LONG_RUN, partial(_sample_units, model))


def _begin(model: Any, rng: np.random.Generator, starts: np.ndarray) -> np.ndarray:
    return np.ravel(0.0 if model.start is None else model.start)[starts, None]


def _step(model: Any, rng: np.random.Generator, state: np.ndarray) -> stepping.Step:
    if state.any():
        # A unit that has reached the limit is replaced at once.
        left, life = np.maximum(model.age - state[:, 0], 0.0), np.full(len(state), np.inf)
        life[left > 0] = remaining(model.lifetime, state[left > 0, 0], rng)
    else:
        left, life = model.age, draw(model.lifetime, rng, len(state))
    fails = life <= left
    cost = np.where(fails, model.costs.corrective, model.costs.preventive)
    paid = dict(zip(_AT_TIME, (cost, ~fails, fails), strict=True))
    return stepping.Step(np.zeros_like(state), np.minimum(life, left), paid)


def _sample_units(model: Any, rng: np.random.Generator, count: int) -> Samples:
    step = _step(model, rng, np.zeros((count, 1)))
    rates = (ratio(amount, step.duration) for amount in step.paid.values())
    return dict(zip(_LONG_RUN, rates, strict=True))
