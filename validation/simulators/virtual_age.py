"""Virtual age: run to a failure and repair, or to the end of the period and replace."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from renewal.laws import Exponential
from renewal.validation.simulators import Experiment, stepping
from renewal.validation.simulators.durations import remaining


def experiments(model: Any) -> Iterator[Experiment]:
    """A state is the virtual age, and the time left of the period."""
    settles = model.efficiency == 1 or (model.repair == "whole-age" and model.efficiency > 0)
    has_rate = model.period < np.inf or settles or isinstance(model.lifetime, Exponential)
    policy = stepping.Policy(
        model,
        partial(_begin, model),
        partial(_step, model),
        ("failures", "cost"),
        {"cost_rate": "cost"} if has_rate else {},
        can_fail=False,
        renewals="failures",
        discount_rate=model.discount_rate,
    )
    return stepping.experiments(policy)


def _begin(model: Any, rng: np.random.Generator, starts: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ravel(model.start)[starts], np.full(len(starts), model.period)])


def _step(model: Any, rng: np.random.Generator, state: np.ndarray) -> stepping.Step:
    age, left = state.T
    run = remaining(model.lifetime, age, rng)
    fails, kept = run <= left, 1 - model.efficiency
    age = age + kept * run if model.repair == "last-run" else kept * (age + run)
    state = np.column_stack([age * fails, np.where(fails, left - run, model.period)])
    cost = np.where(fails, model.costs.repair, model.costs.preventive)
    return stepping.Step(state, np.minimum(run, left), {"failures": fails, "cost": cost})
