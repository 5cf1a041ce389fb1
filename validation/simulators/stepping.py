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
        "availability", "reliability", their complements and "downtime" need not be in a step.
    """

    model: Any
    begin: Callable[[np.random.Generator, np.ndarray], np.ndarray]
    step: Callable[[np.random.Generator, np.ndarray], Step]
    at_time: tuple[str, ...]
    long_run: Mapping[str, str] = {}
    can_fail: bool = True
    until_failure: tuple[str, ...] = ()
    renewals: str | None = None  # the amount that counts them, if not every step is one
    discount_rate: Any = None


def experiments(policy: Policy) -> Iterator[Experiment]:
    """Paths up to `time`, cycles or long paths for the rates, and paths up to a failure."""
    model, starts = policy.model, np.size(policy.model.start)
    pilot = _Pilot.of(policy)
    if model.time is not None:
        events = starts * (1 + float(model.time.max()) / max(pilot.duration, 1e-300))
        yield up_to_time(model, policy.at_time, partial(paths, policy), events)
    if policy.long_run:
        steps, sample = pilot.cycle, partial(_cycles, policy, pilot.home)
        if pilot.home is None:
            steps, sample = _LONG_PATH, partial(_long_paths, policy, _LONG_PATH * pilot.duration)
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


def up_to_time(model: Any, names: tuple[str, ...], sample: Callable, events: float) -> Experiment:
    """The experiment of paths up to the model's `time`."""
    if "cost" in names and getattr(model, "discount_rate", None) is not None:
        names = (*names, "discounted_cost")
    width = model.time.size * np.size(getattr(model, "start", 0))
    cause = f"time = {model.time.max():g}"
    return Experiment(names, sample, events, cause, width, on_request=("renewals",))


def left_out(names: tuple[str, ...], reason: str) -> Experiment:
    """An experiment that cannot be made."""
    return Experiment(names, partial(_omit, dict.fromkeys(names, Omitted(reason))))


def _omit(omitted: Samples, rng: np.random.Generator, count: int) -> Samples:
    return omitted


def spread_over(rate: Any, begin: Any, span: Any) -> Any:
    """The value at time 0 of paying 1 per unit of time, from `begin` for `span`."""
    return np.exp(-rate * begin) * -np.expm1(-rate * span) / rate if rate else span


def summed(step: Callable[[np.ndarray], tuple], state: np.ndarray, most: int) -> np.ndarray | None:
    """Each amount's sum for each path, or None if one takes over `most` steps.

    `step` gives the next states, which paths go on, and the amounts.
    """
    state, going, amounts = step(state)
    rows, totals = np.arange(len(state)), np.array(amounts, float)
    for _ in range(most):
        if not (rows := rows[going]).size:
            return totals
        state, going, amounts = step(state[going])
        for total, amount in zip(totals, amounts, strict=True):
            total[rows] += amount
    return None


class _Pilot(NamedTuple):
    """A short run: the mean step, the failures, and a state that all paths return to, if any.

    `first_life` is the median of the steps from the start to a failure.
    """

    duration: float
    failures: float
    home: Any
    cycle: float
    first_life: float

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
            failed = np.cumsum([one.sum() for one in failures])
            first = min(np.flatnonzero(failed >= _PILOT_PATHS / 2) + 1, default=np.inf)
            return cls(duration, failed[-1], None, np.inf, float(first))
        late = np.array(states[_PILOT_STEPS // 3 :])
        seen, counts = np.unique(late.reshape(-1, late.shape[2]), axis=0, return_counts=True)
        home = seen[counts.argmax()]
        returns = np.all(late == home[None, None, :], axis=2)
        is_home = returns.any(axis=0).all()
        # Early failures may be those of a worn start, and say nothing of a later life.
        lasting = np.mean(failures[_PILOT_STEPS // 3 :]) * _PILOT_PATHS * _PILOT_STEPS
        first = np.median(np.where(np.any(failures, 0), np.argmax(failures, 0) + 1, np.inf))
        return cls(duration, float(lasting), home if is_home else None, 1 / returns.mean(), first)


def _booked(
    step: Step, rows: Any, lasted: Any, is_over: Any = 1.0, rate: Any = None, clock: Any = 0.0
) -> dict[str, Any]:
    """What some rows of a step add in the time that they have lasted since `clock`."""
    amounts, down = (step.paid, step.running, step.while_down), 0.0
    if np.ndim(step.down_from) or step.down_from < np.inf:
        down = np.maximum(lasted - _of(step.down_from, rows), 0.0)
    totals: dict[str, Any] = {}
    for kind, weight in zip(amounts, (is_over, lasted, down), strict=True):
        for name, amount in kind.items():
            totals[name] = totals.get(name, 0.0) + _of(amount, rows) * weight
    if rate is not None and "cost" in totals:
        paid, running, idle = (_of(kind.get("cost", 0.0), rows) for kind in amounts)
        cost = paid * is_over * np.exp(-rate * (clock + lasted))
        for price, span in ((running, lasted), (idle, down)):
            cost += price * spread_over(rate, clock + (lasted - span), span) if np.any(price) else 0
        totals["discounted_cost"] = cost
    return {"downtime": down, "renewals": is_over} | totals


def _of(value: Any, rows: Any) -> Any:
    return value[rows] if getattr(value, "ndim", 0) else value


def paths(policy: Policy, rng: np.random.Generator, count: int) -> Samples:
    """Each path carries the sums of its whole steps, and is read in the step that holds a time."""
    model, rate = policy.model, policy.discount_rate
    times, starts = np.ravel(model.time), np.size(model.start)
    seen, size = SLACK * times[None, :], count * starts
    state = policy.begin(rng, np.arange(size) % starts)
    rows, (clock, lost), failure = np.arange(size), np.zeros((2, size)), np.full(size, np.inf)
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((size, times.size)))
    renewals = policy.renewals or "renewals"
    names = dict.fromkeys([*policy.at_time, renewals, *["discounted_cost"] * (rate is not None)])
    sums: dict[str, Any] = {}

    def counted(amounts: Mapping[str, Any], at: Any, before: Mapping[str, Any]) -> dict[str, Any]:
        found = {name: _of(value, at) for name, value in before.items()}
        for name, value in ((name, amounts[name]) for name in names if name in amounts):
            if name in policy.until_failure:
                value = (np.transpose(value) * (failure[rows[at]] == np.inf)).T
            found[name] = found[name] + value if name in found else value
        return found

    while rows.size:
        step = policy.step(rng, state)
        end, stops = clock + (step.duration + lost), np.isnan(step.state[:, 0])
        until = np.where(stops, np.inf, end)
        if (inside := np.flatnonzero((clock[:, None] <= seen) & (seen < until[:, None]))).size:
            at, mark = np.divmod(inside, times.size)
            began, now = clock[at], seen[0, mark]
            lasted, during = np.clip(times[mark] - began, 0.0, step.duration[at]), now < end[at]
            is_down = began + _of(step.down_from, at) <= now
            found = {"availability": during & ~is_down, "unavailability": during & is_down}
            found |= _booked(step, at, lasted, 1.0 - during, rate, began)
            found |= {name: during * _of(value, at) for name, value in step.held.items()}
            place = rows[at] * times.size + mark
            for name, value in counted(found, at, sums).items():
                np.add.at(totals[name].ravel(), place, 1.0 * value)
        # Events and sources may outlast their step, so they are entered at every time.
        for amounts in _outlasting(step, clock, times, rate):
            for name, value in counted(amounts, slice(None), {}).items():
                totals[name][rows] += value
        goes = (end <= seen.max()) & ~stops
        going: Any = slice(None) if goes.all() else np.flatnonzero(goes)
        began, duration = clock[going], step.duration[going]
        whole = _booked(step, going, duration, 1.0, rate, began)
        sums = counted(whole, going, sums)
        fails = np.flatnonzero(np.broadcast_to(step.failure < np.inf, rows.size))
        np.minimum.at(failure, rows[fails], clock[fails] + _of(step.failure, fails))
        rows, clock, state = rows[going], end[going], step.state[going]
        # What rounding took from the clock is put back, or a lattice of steps would drift.
        lost = duration + lost[going] - (clock - began)
    totals.setdefault("reliability", 1.0 * (failure[:, None] > seen))
    totals.setdefault("failure_probability", 1.0 * (failure[:, None] <= seen))
    shape = (count, *np.shape(model.start), *np.shape(model.time))
    samples = {name: totals[name].reshape(shape) for name in names}
    return samples | {"renewals": samples[renewals]}


def _outlasting(step: Step, clock: np.ndarray, times: np.ndarray, rate: Any) -> Iterator[dict]:
    seen = SLACK * times[None, :]
    for name, time, amount in step.events:
        value = amount[:, None] * ((due := (clock + time)[:, None]) <= seen)
        yield {name: value}
        if rate is not None and name == "cost":
            yield {"discounted_cost": value * np.exp(-rate * np.minimum(due, times.max()))}
    if step.sources:
        values = step.sources(times[None, :] - clock[:, None])
        yield {name: np.where(clock[:, None] <= seen, one, 0.0) for name, one in values.items()}


def _whole(policy: Policy, step: Step) -> np.ndarray:
    """The length of a step and then what it adds to each long-run result, with a column a path."""
    length = step.duration
    totals = _booked(step, slice(None), length)
    down = np.maximum(length - step.down_from, 0.0)
    held = ((name, value * length) for name, value in step.held.items())
    for name, amount in [*held, *((n.removeprefix(INTEGRAL), a) for n, _, a in step.events)]:
        totals[name] = totals.get(name, 0.0) + amount
    totals = {"availability": length - down, "unavailability": down} | totals
    amounts = (totals.get(name, 0.0) for name in policy.long_run.values())
    return np.array(np.broadcast_arrays(length, *amounts))


def _cycles(policy: Policy, home: np.ndarray, rng: np.random.Generator, count: int) -> Samples:
    def onward(state: np.ndarray) -> tuple:
        step = policy.step(rng, state)
        return step.state, np.any(step.state != home[None, :], axis=1), _whole(policy, step)

    if (totals := summed(onward, np.tile(home, (count, 1)), _MOST_STEPS)) is None:
        return dict.fromkeys(policy.long_run, Omitted(f"a cycle took over {_MOST_STEPS} steps"))
    length, *amounts = np.multiply.outer(totals, np.ones(np.shape(policy.model.start)))
    return {name: ratio(one, length) for name, one in zip(policy.long_run, amounts, strict=True)}


def _long_paths(policy: Policy, span: float, rng: np.random.Generator, count: int) -> Samples:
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
                parts[_PARTS * number // steps] += _whole(policy, step).T
        halves = parts.reshape(2, -1, *parts.shape[1:]).sum(axis=1)
        whole, early, late = (one[:, 1:] / one[:, :1] for one in (halves.sum(axis=0), *halves))
        is_settled = _has_settled(parts[0], late, count, steps)
        # The first run in which a drift no longer shows still holds some of it.
        if is_settled and was_settled:
            # The jackknife takes out the bias of a ratio.
            rates = (2 * whole - (early + late) / 2).T.reshape(
                -1, count, *np.shape(policy.model.start)
            )
            # Over a typical span, so that the driver knows what one event would add.
            pairs = zip(policy.long_run, rates, strict=True)
            return {name: ratio(span * rate, np.full(rate.shape, span)) for name, rate in pairs}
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
