"""A semi-Markov process: draw the next state, and then how long it takes to get there."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from renewal.validation.simulators import Experiment, stepping
from renewal.validation.simulators.durations import draw_each


def experiments(model: Any) -> Iterator[Experiment]:
    """A state is the index of the one that was just entered."""
    shares = [f"probability_{state}" for state in range(len(model.transition))]
    long_run = {f"long_run_{name}": name for name in ("availability", *shares)}
    policy = stepping.Policy(
        model,
        partial(_begin, model),
        partial(_step, model),
        ("availability", "reliability", "cost", *shares),
        long_run | {"cost_rate": "cost"},
        discount_rate=model.discount_rate,
    )
    return stepping.experiments(policy)


def _begin(model: Any, rng: np.random.Generator, starts: np.ndarray) -> np.ndarray:
    return np.ravel(model.start)[starts, None]


def _step(model: Any, rng: np.random.Generator, state: np.ndarray) -> stepping.Step:
    now, count = state[:, 0].astype(int), len(model.transition)
    limits = np.cumsum(model.transition, axis=1)[now]
    following = np.sum(rng.random((len(now), 1)) * limits[:, -1:] >= limits[:, :-1], axis=1)
    laws, picks = model.sojourn if isinstance(model.sojourn, tuple) else (model.sojourn,), now
    if isinstance(laws[0], tuple):
        laws, picks = sum(laws, ()), now * count + following
    stay, costs = draw_each(laws, picks, rng), model.costs
    down = np.where(np.isin(now, model.up), np.inf, 0.0)
    return stepping.Step(
        following[:, None].astype(float),
        stay,
        paid={"cost": 0.0 if costs.transition is None else costs.transition[now, following]},
        running={"cost": 0.0 if costs.state is None else costs.state[now]},
        failure=np.minimum(down, np.where(np.isin(following, model.up), np.inf, stay)),
        down_from=down,
        held={f"probability_{one}": now == one for one in range(count)},
    )
