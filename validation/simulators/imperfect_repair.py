"""Imperfect delayed repair, Models I and II, followed from one visit of the team to the next.

The state is the margin below the threshold, which keeps its digits when the wear is close to it.
It is in the standard units of `gamma_paths`.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from renewal.laws import Law
from renewal.validation.simulators import Derived, Experiment, Omitted, Samples, ratio, stepping
from renewal.validation.simulators.durations import draw
from renewal.validation.simulators.gamma_paths import bridge_value, delayed_visit

_AT_TIME = (
    *("availability", "unavailability", "reliability", "failure_probability", "cost", "downtime"),
    *("repairs", "preventive_replacements", "corrective_replacements"),
)
_LONG_RUN = ("long_run_availability", "cost_rate", "mttf")

_PILOT_CYCLES = 32
_MOST_PILOT_VISITS = 3_000
_MOST_VISITS = 100_000
_VISITS_PER_PATH = 10
_DRAWS_PER_VISIT = 20
_LEAST_SHARE_OF_THRESHOLD = 1e-200
_ENDLESS = (
    f"a system can last over {_MOST_PILOT_VISITS} repairs before it is new again, so whole "
    "renewal cycles are too long to simulate"
)
_CROWDED = Omitted(
    "repairs leave the wear so close to the threshold that visits come too often to simulate. "
    "Lengthen delay, or shorten time"
)


def experiments(model: Any) -> Iterator[Experiment]:
    """Paths up to `time`, and renewal cycles for the long run."""
    if model.time is not None:
        stays = _is_perfect(model) and model.start < model.threshold
        margin = _margin(model, model.start if stays else 0.0)
        alarm = margin and (1 + margin) / (2 + abs(math.log(margin))) / model.wear.shape
        delay = np.mean(_drawn(model.delay, np.random.default_rng(0), _PILOT_CYCLES))
        events = _DRAWS_PER_VISIT * (1 + float(model.time.max() / (alarm + delay)))
        yield stepping.up_to_time(model, _AT_TIME, partial(_sample_paths, model), events)
    # The pilot only sets how many cycles are drawn, so it adds no bias.
    pilot = _cycles(model, 0.0, np.random.default_rng(0), _PILOT_CYCLES, _MOST_PILOT_VISITS)
    if pilot is None:
        yield stepping.left_out(_LONG_RUN, _ENDLESS)
    else:
        visits, sample = pilot[-1].mean(), partial(_sample_cycles, model)
        share = min(1.0, _VISITS_PER_PATH / visits)
        yield Experiment(_LONG_RUN, sample, _DRAWS_PER_VISIT * visits, share=share)


def _drawn(value: Any, rng: np.random.Generator, count: int) -> Any:
    return draw(value, rng, count) if isinstance(value, Law) else float(value)


def _is_perfect(model: Any) -> bool:
    efficiency = model.efficiency
    return bool((efficiency.support()[0] if isinstance(efficiency, Law) else efficiency) == 1)


def _margin(model: Any, wear: Any) -> float:
    return float(model.wear.inverse_scale * (model.threshold - wear))


def _step(model: Any, rng: np.random.Generator, state: np.ndarray) -> stepping.Step:
    margin, shape, costs = state[:, 0], float(model.wear.shape), model.costs
    wait, efficiency = (_drawn(one, rng, len(state)) for one in (model.delay, model.efficiency))
    delay, kept = shape * wait, 1 - efficiency
    visit = delayed_visit(rng, margin, -_margin(model, model.failure_level), delay)
    alarm, failed = visit.alarm.time, visit.failed
    if model.repair == "degradation":
        repaired = efficiency * margin - kept * visit.excess
    else:
        # The wear goes back to what this path had at a younger age. From the alarm on, that is
        # above the threshold. Before it, the path is a bridge to its value just before the jump.
        age = kept * (alarm + delay)
        rows = np.flatnonzero((age < alarm) & ~failed)
        undershoot = visit.alarm.undershoot[rows]
        climb = np.maximum(margin[rows] - undershoot, 0.0)
        repaired = np.zeros(len(margin))
        repaired[rows] = undershoot + bridge_value(rng, (alarm - age)[rows], age[rows], climb)
    holds, replaced = ~failed & (repaired > 0), ~failed & (repaired <= 0)
    paid = {
        "repairs": holds,
        "preventive_replacements": replaced,
        "corrective_replacements": failed,
    }
    paid["cost"] = costs.repair * ~failed + costs.preventive * replaced + costs.corrective * failed
    duration = alarm / shape + wait
    failure = np.where(failed, np.maximum(duration - visit.downtime / shape, 0.0), np.inf)
    state = np.where(holds, repaired, _margin(model, 0.0))[:, None]
    return stepping.Step(state, duration, paid, {}, {"cost": costs.downtime}, failure, failure)


def _sample_paths(model: Any, rng: np.random.Generator, count: int) -> Samples:
    visits, least = itertools.count(1), _LEAST_SHARE_OF_THRESHOLD * _margin(model, 0.0)

    def begin(rng: np.random.Generator, starts: np.ndarray) -> np.ndarray:
        return np.full((count, 1), _margin(model, model.start))

    def step(rng: np.random.Generator, state: np.ndarray) -> stepping.Step:
        taken = _step(model, rng, state)
        if next(visits) > _MOST_VISITS or taken.state.min() < least:
            raise OverflowError
        return taken

    policy = stepping.Policy(model, begin, step, _AT_TIME, discount_rate=model.discount_rate)
    try:
        return stepping.paths(policy, rng, count)
    except OverflowError:
        return dict.fromkeys((*_AT_TIME, "discounted_cost", "renewals"), _CROWDED)


def _cycles(model: Any, wear: Any, rng: np.random.Generator, count: int, most: int) -> Any:
    """The length, uptime, cost, failure and visits of each system up to its replacement.

    With efficiency 1 a repair restores the state that the cycle began in, and so ends it too.
    """

    def onward(state: np.ndarray) -> tuple:
        step = _step(model, rng, state)
        length, uptime = step.duration, np.minimum(step.failure, step.duration)
        cost = step.paid["cost"] + model.costs.downtime * (length - uptime)
        amounts = length, uptime, cost, step.failure < np.inf, np.ones(len(state))
        return step.state, step.paid["repairs"] & (not _is_perfect(model)), amounts

    return stepping.summed(onward, np.full((count, 1), _margin(model, wear)), most)


def _sample_cycles(model: Any, rng: np.random.Generator, count: int) -> Samples:
    new = _cycles(model, 0.0, rng, count, _MOST_VISITS)
    first = _cycles(model, model.start, rng, count, _MOST_VISITS) if model.start > 0 else new
    if new is None or first is None:
        return dict.fromkeys(_LONG_RUN, Omitted(_ENDLESS))
    length, uptime, cost, failed, _ = new
    if first is new or (_is_perfect(model) and model.start < model.threshold):
        mttf = ratio(first[1], first[3])
    else:
        mttf = Derived(_mttf_of_used, (first[1], first[3], uptime, failed), unseen=(0, 1, 0, 0))
    return dict(zip(_LONG_RUN, (ratio(uptime, length), ratio(cost, length), mttf), strict=True))


def _mttf_of_used(uptime: float, failed: float, new_uptime: float, new_failed: float) -> float:
    """The used system's uptime, and then new systems until a failure if it did not fail."""
    return uptime + (1 - failed) * new_uptime / new_failed
