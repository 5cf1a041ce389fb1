"""Inspection: let the wear grow until the next inspection, read it, and act."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from renewal.validation.simulators import Experiment, gamma_paths, stepping, wear_paths

_AT_TIME = (
    "cost",
    "availability",
    "reliability",
    "downtime",
    "inspections",
    "preventive_actions",
    "corrective_replacements",
)
_LONG_RUN = {"cost_rate": "cost", "long_run_unavailability": "unavailability"}


def experiments(model: Any) -> Iterator[Experiment]:
    """A state is the wear, and for wear that ages, the unit's age and its own rate (0 if new)."""
    begin, step = partial(_begin, model), partial(_step, model)
    policy = stepping.Policy(
        model, begin, step, _AT_TIME, _LONG_RUN, discount_rate=model.discount_rate
    )
    return stepping.experiments(policy)


def _begin(model: Any, rng: np.random.Generator, starts: np.ndarray) -> np.ndarray:
    return np.ravel(model.start)[starts, None] * np.array([[1.0, 0.0, 0.0]])


def _step(model: Any, rng: np.random.Generator, state: np.ndarray) -> stepping.Step:
    wear, age, rate = state.T
    wait = np.full(len(wear), model.period)
    if model.shortest_period is not None:
        wait = np.interp(wear, [0, model.shortest_from], [model.period, model.shortest_period])
    room = model.failure_level - wear
    if any(getattr(model.wear, key, None) is not None for key in ("exponent", "rate_variation")):
        gain, failure, rate = _ageing(model.wear, rng, age, rate, wait, room)
        age = age + wait
    else:
        gain, failure = wear_paths.within(model.wear, rng, wait, room)
    wear, failed = wear + gain, failure < np.inf
    acted = ~failed & (wear + model.noise * rng.standard_normal(len(wear)) >= model.threshold)
    wear = np.where(acted, (1 - model.efficiency) * wear, wear) * ~failed
    kept, costs = ~(failed | acted), model.costs
    paid = {
        "cost": costs.inspection + costs.preventive * acted + costs.corrective * failed,
        "inspections": 1.0,
        "preventive_actions": acted,
        "corrective_replacements": failed,
    }
    state = np.column_stack([wear, age * kept, rate * kept])
    return stepping.Step(state, wait, paid, {}, {"cost": costs.downtime}, failure, failure)


def _ageing(
    wear: Any, rng: np.random.Generator, age: Any, rate: Any, wait: Any, room: Any
) -> tuple[np.ndarray, ...]:
    """The gain and the time of failure on the clock shape × age^exponent, and each unit's rate."""
    exponent = 1.0 if wear.exponent is None else wear.exponent
    own = np.full(len(age), wear.inverse_scale)
    if wear.rate_variation:
        own = own * rng.gamma(wear.rate_variation**-2, wear.rate_variation**2, len(age))
    rate = np.where(age > 0, rate, own)
    before, after = (wear.shape * time**exponent for time in (age, age + wait))
    gain, passed = gamma_paths.passage_within(rng, after - before, rate * room)
    failure = np.maximum(((before + passed) / wear.shape) ** (1 / exponent) - age, 0.0)
    return gain / rate, failure, rate
