"""Imperfect delayed repair, Models I and II, followed from one visit of the team to the next.

The state is the margin below the threshold, which keeps its digits when the wear is close to it.
Times and wear are in the standard units of `gamma_paths`.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from renewal.models.imperfect_repair import ImperfectRepair
from renewal.validation.simulators import Derived, Experiment, Omitted, Samples, ratio
from renewal.validation.simulators.gamma_paths import bridge_value, delayed_visit
from renewal.validation.simulators.present import spread_over

_ACTIONS = ("repairs", "preventive_replacements", "corrective_replacements")
_AT_TIME = (
    *("availability", "unavailability", "reliability", "failure_probability", "cost", "downtime"),
    *_ACTIONS,
)
_LONG_RUN = ("long_run_availability", "cost_rate", "mttf")
_REPAIR, _PREVENTIVE, _CORRECTIVE = range(3)

# An action at exactly `time` counts, even if rounding puts it a little later.
_SLACK = 1 + 1e-14
_PILOT_CYCLES = 32
_MOST_PILOT_VISITS = 3_000
_MOST_VISITS = 100_000
_VISITS_PER_PATH = 10
_DRAWS_PER_VISIT = 20
_LEAST_SHARE_OF_THRESHOLD = 1e-200
_ENDLESS = Omitted(
    f"a system can last over {_MOST_PILOT_VISITS} repairs before it is new again, so whole "
    "renewal cycles are too long to simulate"
)
_CROWDED = Omitted(
    "repairs leave the wear so close to the threshold that visits come too often to simulate. "
    "Lengthen delay, or shorten time"
)


class _Policy(NamedTuple):
    by_age: bool
    threshold: float
    clearance: float
    delay: float
    efficiency: float
    first_margin: float
    shape: float
    action_costs: np.ndarray
    downtime_cost: float
    discount_rate: float | None


class _Step(NamedTuple):
    """From one maintenance to the next. `margin` is that after the action."""

    alarm: np.ndarray
    downtime: np.ndarray
    action: np.ndarray
    margin: np.ndarray


class _Cycles(NamedTuple):
    length: np.ndarray
    uptime: np.ndarray
    cost: np.ndarray
    failed: np.ndarray
    visits: float


def experiments(model: ImperfectRepair) -> Iterator[Experiment]:
    """Paths up to `time`, and renewal cycles for the long run."""
    policy = _policy(model)
    if model.time is not None:
        times = np.asarray(model.time)
        horizon = float(times.max())
        yield Experiment(
            _at_time(policy),
            partial(_sample_paths, policy, times),
            events=_DRAWS_PER_VISIT * (1 + horizon * policy.shape / _typical_step(policy)),
            cause=f"time = {horizon:g}",
            width=times.size,
            on_request=("renewals",),
        )
    # The pilot only sets how many cycles are drawn, so it adds no bias.
    rng = np.random.default_rng(0)
    pilot = _cycles(policy, policy.threshold, rng, _PILOT_CYCLES, _MOST_PILOT_VISITS)
    if pilot is None:
        yield Experiment(_LONG_RUN, _omit_long_run)
    else:
        share = min(1.0, _VISITS_PER_PATH / pilot.visits)
        events = _DRAWS_PER_VISIT * pilot.visits
        yield Experiment(_LONG_RUN, partial(_sample_cycles, policy), events, share=share)


def _policy(model: ImperfectRepair) -> _Policy:
    shape, rate, costs = float(model.wear.shape), model.wear.inverse_scale, model.costs
    return _Policy(
        by_age=model.repair == "age",
        threshold=float(rate * model.threshold),
        clearance=float(rate * (model.failure_level - model.threshold)),
        delay=float(shape * model.delay),
        efficiency=float(model.efficiency),
        first_margin=float(rate * (model.threshold - model.start)),
        shape=shape,
        action_costs=np.array([costs.repair, costs.repair + costs.preventive, costs.corrective]),
        downtime_cost=float(costs.downtime) / shape,
        discount_rate=None if model.discount_rate is None else float(model.discount_rate) / shape,
    )


def _at_time(policy: _Policy) -> tuple[str, ...]:
    return _AT_TIME if policy.discount_rate is None else (*_AT_TIME, "discounted_cost")


def _typical_step(policy: _Policy) -> float:
    """A rough time between visits, for judging the work."""
    margin = policy.threshold
    if policy.efficiency == 1 and policy.first_margin > 0:
        margin = policy.first_margin
    if margin == 0:
        return policy.delay
    return policy.delay + (1 + margin) / (2 + abs(math.log(margin)))


def _step(policy: _Policy, rng: np.random.Generator, margin: np.ndarray) -> _Step:
    visit = delayed_visit(rng, margin, policy.clearance, policy.delay)
    alarm, kept = visit.alarm.time, 1 - policy.efficiency
    if not policy.by_age:
        repaired = policy.efficiency * margin - kept * visit.excess
    else:
        # The wear goes back to what this path had at a younger age. From the alarm on, that is
        # above the threshold. Before it, the path is a bridge to its value just before the jump.
        age = kept * (alarm + policy.delay)
        rows = np.flatnonzero((age < alarm) & ~visit.failed)
        undershoot = visit.alarm.undershoot[rows]
        climb = np.maximum(margin[rows] - undershoot, 0.0)
        repaired = np.zeros(len(margin))
        repaired[rows] = undershoot + bridge_value(rng, (alarm - age)[rows], age[rows], climb)
    action = np.where(visit.failed, _CORRECTIVE, np.where(repaired > 0, _REPAIR, _PREVENTIVE))
    margin = np.where(action == _REPAIR, repaired, policy.threshold)
    return _Step(alarm, visit.downtime, action, margin)


def _sample_paths(
    policy: _Policy, times: np.ndarray, rng: np.random.Generator, count: int
) -> Samples:
    """Each event is entered at the first of the sorted times that sees it, and then summed."""
    marks, order = np.unique(times.ravel() * policy.shape, return_inverse=True)
    seen_by = marks * _SLACK
    actions = np.zeros((len(_ACTIONS), len(marks) + 1, count))
    failures, ended_downtime, failed_at, paid = np.zeros((4, len(marks) + 1, count))
    rate = policy.discount_rate

    rows, margin, waited = np.arange(count), np.full(count, policy.first_margin), np.zeros(count)
    visits = 0
    while len(rows):
        step = _step(policy, rng, margin)
        visits += 1
        if (
            visits > _MOST_VISITS
            or step.margin.min() < _LEAST_SHARE_OF_THRESHOLD * policy.threshold
        ):
            return dict.fromkeys((*_at_time(policy), "renewals"), _CROWDED)
        waited += step.alarm
        # A product rather than a running sum, so that a lattice of visits does not drift.
        arrival = waited + visits * policy.delay
        slot = np.searchsorted(seen_by, arrival)
        actions[step.action, slot, rows] += 1

        down = np.flatnonzero(step.action == _CORRECTIVE)
        failure = arrival[down] - step.downtime[down]
        begins, ends = (np.searchsorted(seen_by, failure), rows[down]), (slot[down], rows[down])
        failures[begins] += 1
        ended_downtime[ends] += step.downtime[down]
        failed_at[begins] += failure
        failed_at[ends] -= failure
        if rate is not None:
            paid[slot, rows] += policy.action_costs[step.action] * np.exp(-rate * arrival)
            paid[ends] += policy.downtime_cost * spread_over(rate, failure, step.downtime[down])

        going = np.flatnonzero(slot < len(marks))
        rows, margin, waited = rows[going], step.margin[going], waited[going]

    actions, failures = actions[:, :-1].cumsum(1), failures[:-1].cumsum(0)
    is_down = failures - actions[_CORRECTIVE]
    running_downtime = is_down * (marks[:, None] - failed_at[:-1].cumsum(0))
    downtime = ended_downtime[:-1].cumsum(0) + running_downtime
    cost = np.einsum("a,atp->tp", policy.action_costs, actions) + policy.downtime_cost * downtime
    values = [1 - is_down, is_down, failures == 0, failures > 0, cost, downtime / policy.shape]
    values += list(actions)
    if rate is not None:
        running = spread_over(rate, marks[:, None] - running_downtime, running_downtime)
        values.append(paid[:-1].cumsum(0) + policy.downtime_cost * running)
    values.append(actions.sum(0))
    return {
        name: value[order].T.reshape(count, *times.shape)
        for name, value in zip((*_at_time(policy), "renewals"), values, strict=True)
    }


def _cycles(
    policy: _Policy, first_margin: float, rng: np.random.Generator, count: int, most_visits: int
) -> _Cycles | None:
    """Follow each system to its replacement. None if one outlasts `most_visits`.

    With efficiency 1 a repair restores the state that the cycle began in, and so ends it too.
    """
    length, downtime, cost, failed = np.zeros((4, count))
    rows, margin, visits = np.arange(count), np.full(count, first_margin), 0
    for _ in range(most_visits):
        step = _step(policy, rng, margin)
        visits += len(rows)
        length[rows] += step.alarm + policy.delay
        cost[rows] += policy.action_costs[step.action]
        downtime[rows], failed[rows] = step.downtime, step.action == _CORRECTIVE
        going = np.flatnonzero(step.action == _REPAIR)
        if policy.efficiency == 1 or not len(going):
            cost += policy.downtime_cost * downtime
            uptime = (length - downtime) / policy.shape
            return _Cycles(length / policy.shape, uptime, cost, failed, visits / count)
        rows, margin = rows[going], step.margin[going]
    return None


def _sample_cycles(policy: _Policy, rng: np.random.Generator, count: int) -> Samples:
    new = first = _cycles(policy, policy.threshold, rng, count, _MOST_VISITS)
    if policy.first_margin < policy.threshold:
        first = _cycles(policy, policy.first_margin, rng, count, _MOST_VISITS)
    if new is None or first is None:
        return _omit_long_run(rng, count)
    if first is new or (policy.efficiency == 1 and policy.first_margin > 0):
        mttf = ratio(first.uptime, first.failed)
    else:
        columns = (first.uptime, first.failed, new.uptime, new.failed)
        mttf = Derived(_mttf_of_used, columns, unseen=(0, 1, 0, 0))
    return {
        "long_run_availability": ratio(new.uptime, new.length),
        "cost_rate": ratio(new.cost, new.length),
        "mttf": mttf,
    }


def _mttf_of_used(uptime: float, failed: float, new_uptime: float, new_failed: float) -> float:
    """The used system's uptime, and then new systems until a failure if it did not fail."""
    return uptime + (1 - failed) * new_uptime / new_failed


def _omit_long_run(rng: np.random.Generator, count: int) -> Samples:
    return dict.fromkeys(_LONG_RUN, _ENDLESS)
