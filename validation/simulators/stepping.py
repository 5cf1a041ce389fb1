"""Experiments for any policy that is given as one step, from a state to the next.

A simulator says how paths begin and how one transition is drawn. This module follows the paths,
keeps their accounts up to each time, and finds long-run results from cycles where it can.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from renewal.validation.simulators import Derived, Experiment, Omitted, Samples, ratio
from renewal.validation.simulators.durations import SLACK

# Before the name of a source, this names an event that stands for its integral over a step.
INTEGRAL = "integral of "
_STEPS = "steps taken"
_PILOT_PATHS, _PILOT_STEPS = 64, 300
# Without a state that all paths return to, a path takes this many steps after as many as the pilot.
_LONG_PATH = 2_000
# It is run again from its end while its first part differs from its second half by this many
# standard errors, since it then still remembers its start. Each run is twice as long as the last,
# or a slow drift would fade from sight long before it ends.
_PARTS, _MOST_DRIFT, _MOST_RUNS = 8, 4, 4
# A cycle or a life of more steps than this is given up, and one of this many counts as a path.
_MOST_STEPS, _STEPS_PER_PATH = 200_000, 30
# A start is near failure if most lives from it are this many times shorter than later ones.
_FRAGILE = 8


class Step(NamedTuple):
    """One transition of each path. Numbers may stand for arrays.

    Attributes
    ----------
    state
        The next state, a row for each path. NaN ends a path.
    paid, running, while_down
        Amounts at the end, per unit of time throughout, and per unit of time from `down_from` on.
    failure, down_from
        The times within the step of a failure, and from which the system is down; else infinity.
    held
        Values that hold throughout.
    events
        Further amounts as (name, time within the step, amount), which may come after its end.
    sources
        Further values, as a function of the time since the step began.
    """

    state: np.ndarray
    duration: np.ndarray
    paid: Mapping[str, Any] = {}
    running: Mapping[str, Any] = {}
    while_down: Mapping[str, Any] = {}
    failure: Any = np.inf
    down_from: Any = np.inf
    held: Mapping[str, Any] = {}
    events: tuple[tuple[str, np.ndarray, np.ndarray], ...] = ()
    sources: Callable[[np.ndarray], Mapping[str, np.ndarray]] | None = None


class Policy(NamedTuple):
    """A model to simulate. Both functions must be picklable.

    Attributes
    ----------
    begin
        ``begin(rng, starts)`` gives the states at time 0, from the index of a start for each path.
    step
        ``step(rng, states)`` draws a `Step`.
    at_time, long_run
        The names of results. The second maps each to the amount or the value that it averages.
        "availability", "unavailability", "downtime" and "reliability" need not be in a step.
    """

    model: Any
    begin: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    step: Callable[[np.random.Generator, np.ndarray], Step]
    at_time: tuple[str, ...]
    long_run: Mapping[str, str]
    can_fail: bool = True
    until_failure: tuple[str, ...] = ()
    renewals: str | None = None  # the amount that counts them, if not every step is one
    discount_rate: Any = None


def experiments(policy: Policy) -> Iterator[Experiment]:
    """Paths up to `time`, cycles or long paths for the rates, and paths up to a failure."""
    model, starts = policy.model, np.size(policy.model.start)
    pilot = _Pilot.of(policy)
    if model.time is not None:
        horizon, discounts = float(model.time.max()), policy.discount_rate is not None
        yield Experiment(
            (*policy.at_time, *["discounted_cost"] * (discounts and "cost" in policy.at_time)),
            partial(_paths, policy),
            events=starts * (1 + horizon / max(pilot.duration, 1e-300)),
            cause=f"time = {horizon:g}",
            width=starts * model.time.size,
            on_request=("renewals",),
        )
    if policy.long_run:
        is_cyclic = pilot.home is not None
        steps = pilot.cycle if is_cyclic else _LONG_PATH
        sample = partial(_cycles, policy, pilot.home) if is_cyclic else partial(_long_paths, policy)
        share = min(1.0, _STEPS_PER_PATH / steps / starts)
        yield Experiment(tuple(policy.long_run), sample, events=steps, share=share)
    if policy.can_fail:
        steps = _PILOT_PATHS * _PILOT_STEPS / max(pilot.failures, 0.5)
        # Near failure, the few paths that survive hold much of the mean life. The others are short,
        # so a sample takes many tries for the work of one long life. In a list, any may be near.
        short = pilot.first_life if starts == 1 else 1.0
        tries = int(steps / short / 4) if steps >= _FRAGILE * short else 1
        sample = partial(_lives, policy, pilot.failures > 0, tries, steps, steps * pilot.duration)
        share = min(1.0, _STEPS_PER_PATH / steps / starts)
        yield Experiment(("mttf",), sample, steps, width=tries * starts, share=share)


class _Pilot(NamedTuple):
    """A short run: the mean step, the failures, and a state that all paths return to, if any.

    `first_life` is the median of the steps from the start to a failure.
    """

    duration: float
    failures: float
    home: Any
    cycle: float
    first_life: float = np.inf

    @classmethod
    def of(cls, policy: Policy) -> "_Pilot":
        rng = np.random.default_rng(0)
        state = policy.begin(rng, np.arange(_PILOT_PATHS) % np.size(policy.model.start))
        states: list[np.ndarray] = []
        durations, failures = [], []
        while len(states) < _PILOT_STEPS and len(state):
            step = policy.step(rng, state)
            failures.append(np.broadcast_to(step.failure, len(state)) < np.inf)
            durations.append(step.duration[step.duration < np.inf])
            state = step.state[~np.isnan(step.state[:, 0])]
            states.append(state)
        duration = float(np.mean(np.concatenate([*durations, [0.0]])))
        if len(state) < _PILOT_PATHS:
            return cls(duration, sum(map(np.sum, failures)), None, np.inf, _median_life(failures))
        late = np.array(states[_PILOT_STEPS // 3 :])
        seen, counts = np.unique(late.reshape(-1, late.shape[2]), axis=0, return_counts=True)
        home = seen[counts.argmax()]
        returns = np.all(late == home[None, None, :], axis=2)
        is_home = returns.any(axis=0).all()
        # Early failures may be those of a worn start, and say nothing of a later life.
        lasting = np.mean(failures[_PILOT_STEPS // 3 :]) * _PILOT_PATHS * _PILOT_STEPS
        first = np.median(np.where(np.any(failures, 0), np.argmax(failures, 0) + 1, np.inf))
        return cls(duration, float(lasting), home if is_home else None, 1 / returns.mean(), first)


def _median_life(failures: list[np.ndarray]) -> float:
    """In steps, where a failure ends a path."""
    is_past = np.cumsum([one.sum() for one in failures]) >= _PILOT_PATHS / 2
    return np.argmax(is_past) + 1.0 if is_past.any() else np.inf


def _column(value: Any, count: int) -> np.ndarray:
    return np.broadcast_to(np.asarray(value, float), count)[:, None]


def _worth(rate: float, begin: Any, end: Any) -> Any:
    """The value at time 0 of 1 per unit of time from one time to another."""
    return np.exp(-rate * begin) * -np.expm1(-rate * (end - begin)) / rate if rate else end - begin


def _booked(step: Step, left: np.ndarray, slack: Any, rate: float) -> dict[str, np.ndarray]:
    """What a step adds within the time that is left, valued at its beginning."""
    count = len(step.duration)
    duration, down_from = (_column(one, count) for one in (step.duration, step.down_from))
    lasted = np.clip(left, 0.0, duration)
    down = _worth(rate, np.minimum(down_from, lasted), lasted)
    totals: dict[str, Any] = defaultdict(float)
    ending = [(name, step.duration, amount) for name, amount in step.paid.items()]
    for name, time, amount in [*ending, (_STEPS, step.duration, 1.0), *step.events]:
        due = _column(time, count)
        worth = np.exp(-rate * np.where(due < np.inf, due, 0.0))
        totals[name] += np.where(due <= left + slack, _column(amount, count) * worth, 0.0)
    for rates, time in ((step.running, _worth(rate, 0.0, lasted)), (step.while_down, down)):
        for name, amount in rates.items():
            totals[name] += _column(amount, count) * time
    return {"downtime": down, **totals}


def _paths(policy: Policy, rng: np.random.Generator, count: int) -> Samples:
    model = policy.model
    times, starts = np.ravel(model.time)[None, :], np.size(model.start)
    slack, rate = (SLACK - 1) * times, policy.discount_rate
    state = policy.begin(rng, np.arange(count * starts) % starts)
    rows, clock, failure = np.arange(len(state)), np.zeros(len(state)), np.full(len(state), np.inf)
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((count * starts, times.size)))
    while rows.size:
        step, left = policy.step(rng, state), times - clock[:, None]
        during = (left + slack >= 0) & (left + slack < step.duration[:, None])
        is_down = left + slack >= _column(step.down_from, len(rows))
        found = {"availability": during & ~is_down} | _booked(step, left, slack, 0.0)
        found |= {name: during * _column(value, len(rows)) for name, value in step.held.items()}
        for name, values in (step.sources(left) if step.sources else {}).items():
            found[name] = found.get(name, 0.0) + np.where(left + slack >= 0, values, 0.0)
        if rate is not None and "cost" in found:
            cost = _booked(step, left, slack, float(rate))["cost"]
            found["discounted_cost"] = np.exp(-rate * clock)[:, None] * cost
        for name, values in found.items():
            counts = failure[rows, None] == np.inf if name in policy.until_failure else 1.0
            totals[name][rows] += values * counts
        failure[rows] = np.minimum(failure[rows], clock + step.failure)
        clock = clock + step.duration
        going = (clock <= SLACK * times.max()) & ~np.isnan(step.state[:, 0])
        rows, clock, state = rows[going], clock[going], step.state[going]
    totals.setdefault("reliability", 1.0 * (failure[:, None] > SLACK * times))
    totals.setdefault("renewals", totals[policy.renewals or _STEPS])
    shape = (count, *np.shape(model.start), *np.shape(model.time))
    return {name: totals[name].reshape(shape) for name in [*policy.at_time, *totals]}


def _whole(policy: Policy, step: Step) -> np.ndarray:
    """For each path, the length of a step and then what it adds to each long-run result."""
    count = len(step.duration)
    totals = _booked(step, np.full((count, 1), 1e300), 0.0, 0.0)
    length, down = step.duration[:, None], np.maximum(step.duration - step.down_from, 0.0)[:, None]
    totals = {name.removeprefix(INTEGRAL): value for name, value in totals.items()}
    for name, value in step.held.items():
        totals[name] = totals.get(name, 0.0) + _column(value, count) * length
    totals = {"availability": length - down, "unavailability": down} | totals
    return np.hstack([length, *(totals.get(name, 0 * length) for name in policy.long_run.values())])


def _cycles(policy: Policy, home: np.ndarray, rng: np.random.Generator, count: int) -> Samples:
    state, rows = np.tile(home, (count, 1)), np.arange(count)
    totals = np.zeros((count, 1 + len(policy.long_run)))
    for _ in range(_MOST_STEPS):
        step = policy.step(rng, state)
        totals[rows] += _whole(policy, step)
        going = np.any(step.state != home[None, :], axis=1)
        if not (rows := rows[going]).size:
            columns = np.multiply.outer(totals.T, np.ones(np.shape(policy.model.start)))
            return {
                name: ratio(one, columns[0])
                for name, one in zip(policy.long_run, columns[1:], strict=True)
            }
        state = step.state[going]
    return dict.fromkeys(policy.long_run, Omitted(f"a cycle took over {_MOST_STEPS} steps"))


def _long_paths(policy: Policy, rng: np.random.Generator, count: int) -> Samples:
    """Each path's own rates, since paths may settle in different classes of states."""
    starts = np.size(policy.model.start)
    state = policy.begin(rng, np.arange(count * starts) % starts)
    was_settled, lengths = True, [_LONG_PATH * 2**run for run in range(_MOST_RUNS)]
    for run, steps in enumerate(lengths):
        parts = np.zeros((_PARTS, len(state), 1 + len(policy.long_run)))
        for number in range(0 if run else -_PILOT_STEPS, steps):
            step = policy.step(rng, state)
            if np.isnan(state := step.state).any():
                return dict.fromkeys(policy.long_run, Omitted("some paths come to an end"))
            if number >= 0:
                parts[_PARTS * number // steps] += _whole(policy, step)
        halves = parts.reshape(2, -1, *parts.shape[1:]).sum(axis=1)
        whole, early, late = (one[:, 1:] / one[:, :1] for one in (halves.sum(axis=0), *halves))
        is_settled = _has_settled(parts[0], late, count, steps)
        # The first run in which a drift no longer shows still holds some of it.
        if is_settled and was_settled:
            # The jackknife takes out the bias of a ratio.
            rates = (2 * whole - (early + late) / 2).T
            shape = (-1, count, *np.shape(policy.model.start))
            return dict(zip(policy.long_run, rates.reshape(shape), strict=True))
        was_settled = is_settled
    reason = f"paths have not settled after {sum(lengths):,} steps"
    return dict.fromkeys(policy.long_run, Omitted(reason))


def _has_settled(first: np.ndarray, late_rates: np.ndarray, count: int, steps: int) -> bool:
    """Whether the amounts of a first part agree with the later rates, from each start."""
    expected = (late_rates * first[:, :1]).reshape(count, -1)
    excess = first[:, 1:].reshape(count, -1) - expected
    # One step's worth more, for paths that move without chance.
    allowed = _MOST_DRIFT * excess.std(axis=0) / np.sqrt(count)
    allowed += abs(expected).mean(axis=0) * _PARTS / steps
    return bool(np.all(abs(excess.mean(axis=0)) <= allowed))


def _lives(
    policy: Policy,
    is_seen: bool,
    tries: int,
    steps: float,
    length: float,
    rng: np.random.Generator,
    count: int,
) -> Samples:
    """Each sample is the mean of some tries. A life that outlasts its start has such `steps`."""
    starts = np.size(policy.model.start)
    rows = np.arange(tries * count * starts) % (count * starts)
    state, lives = policy.begin(rng, rows % starts), np.zeros(count * starts)
    weights, work = np.full(starts, 1 / tries), np.zeros(starts)
    for _ in range(_MOST_STEPS // 10 * is_seen):
        step = policy.step(rng, state)
        lived = np.minimum(step.failure, step.duration) * weights[rows % starts]
        lives += np.bincount(rows, lived, len(lives))
        going = np.broadcast_to(step.failure, len(rows)) == np.inf
        if tries > 1:
            # Once the work is spent, survivors are drawn by lot and stand for the others.
            work += (alive := np.bincount(rows % starts, going, starts))
            kept = np.where((work > count * steps) & (alive > 2 * count), count / (alive + 0.5), 1)
            going &= rng.random(len(rows)) < kept[rows % starts]
            weights /= kept
        if not (rows := rows[going]).size:
            shape = np.shape(policy.model.start)
            unseen = (length * weights.reshape(shape),) * (tries > 1)
            return {"mttf": Derived(None, (lives.reshape(count, *shape),), unseen)}
        if np.isnan(state := step.state[going]).any():
            break
    return {"mttf": Omitted("failures are too rare to follow each path to its first")}
