"""Present values, from paths that outlast the discounting."""

from collections.abc import Callable
from functools import partial

import numpy as np

from renewal.validation.simulators import Experiment, Omitted, Samples
from renewal.validation.simulators.stepping import left_out

RESULTS = ("present_cost", "equivalent_cost_rate")

# A path ends when discounting has left e^−16, or 1e-7: far less than a standard error.
_FOLDS = 16.0
# Events are played one after another, so a longer path takes minutes however few are drawn.
_MOST_EVENTS = 1e5
_EVENTS_PER_PATH = 1_000
_LONGEST_TIME = 1e300


def for_ever(rate: float, until: Callable[[float], Experiment | None]) -> Experiment:
    """The present cost, given the experiment that samples `discounted_cost` up to any one time."""
    if rate == 0:
        return left_out(RESULTS, "at discount_rate = 0 a path would have no end. Use cost_rate")
    if (paths := until(min(_FOLDS / rate, _LONGEST_TIME))) is None:
        return left_out(RESULTS, "this model's simulator gives no discounted_cost")
    if rate * _LONGEST_TIME < _FOLDS or not paths.events <= _MOST_EVENTS:
        return left_out(
            RESULTS,
            f"at discount_rate = {rate:g} a path needs over {_MOST_EVENTS:.0e} events to outlast "
            "the discounting. Use solve, or cost_rate",
        )
    return Experiment(
        RESULTS,
        partial(_sample, paths.sample, rate),
        events=paths.events,
        cause=f"discount_rate = {rate:g}",
        width=paths.width,
        share=min(paths.share, _EVENTS_PER_PATH / max(paths.events, 1.0)),
        only_means=paths.only_means,
    )


def _sample(paths: Callable, rate: float, rng: np.random.Generator, count: int) -> Samples:
    cost = paths(rng, count)["discounted_cost"]
    equivalent = cost if isinstance(cost, Omitted) else rate * cost
    return dict(zip(RESULTS, (cost, equivalent), strict=True))
