"""Sequential checking, event by event: the next jump of the system or the next inspection."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from renewal.laws import Fixed, Law
from renewal.validation.simulators import Derived, Experiment, Omitted, Samples, ratio, stepping
from renewal.validation.simulators.durations import SLACK, draw_each, events_until

_AT_TIME = ("reliability", "failure_probability", "failure_rate", "unmaintained_reliability")
_MAINTAINED = ("mttf", "inspection_rate", "maintenance_rate")
_UNMAINTAINED = ("unmaintained_mttf",)
_LIFE = "time_to_failure"

_PILOT_LIVES = 16
_MOST_PILOT_EVENTS = 20_000
_MOST_EVENTS = 500_000
_EVENTS_PER_PATH = 100
_NEVER: Any = 1e300
_TOO_LONG = f"a life can take over {_MOST_PILOT_EVENTS} events, too many to simulate it whole"
_NO_TIMES = np.zeros(0)


class _System(NamedTuple):
    """Jumps and restarts are cumulative probabilities. The last jump of each row is failure."""

    leaving: np.ndarray
    jumps: np.ndarray
    hazard: np.ndarray
    good: int
    restarts: np.ndarray
    inspection: tuple[Law, ...]
    maintenance: tuple[Law, ...]
    start: Any


class _Lives(NamedTuple):
    """`failure` is infinite for a life that was not followed to its end."""

    failure: np.ndarray
    inspections: np.ndarray
    maintenances: np.ndarray
    hazard: np.ndarray
    events: float
    followed: np.ndarray  # to its failure, or for as long as it was


def experiments(model: Any) -> Iterator[Experiment]:
    """Paths up to `time`, and whole lives with and without maintenance."""
    system = _system(model)
    alone = system._replace(inspection=(Fixed(_NEVER),))
    if model.time is not None:
        times = np.asarray(model.time)
        horizon = float(times.max())
        pilot = _live(system, np.random.default_rng(0), _PILOT_LIVES, horizon, _MOST_PILOT_EVENTS)
        events = pilot.events
        if events > _MOST_PILOT_EVENTS / _PILOT_LIVES and np.isinf(pilot.failure).any():
            checks = max(events_until(horizon, law) for law in system.inspection)
            events = checks + horizon * np.median(system.leaving)
        sample = partial(_sample_paths, system, alone, times)
        yield Experiment(_AT_TIME, sample, events, f"time = {horizon:g}", times.size)
    yield _whole_lives(_MAINTAINED, system)._replace(on_request=(_LIFE,))
    yield _whole_lives(_UNMAINTAINED, alone)


def _system(model: Any) -> _System:
    generator, restart = np.asarray(model.generator), np.asarray(model.restart)
    leaving = -generator.diagonal()
    hazard = np.maximum(-generator.sum(axis=1), 0.0)
    rates = np.column_stack([generator + np.diag(leaving), hazard])

    def listed(laws: Any, count: int) -> tuple[Any, ...]:
        return laws if isinstance(laws, tuple) else (laws,) * count

    rows = listed(model.maintenance, len(restart))
    by_pair = tuple(law for row in rows for law in listed(row, len(generator)))
    return _System(
        leaving,
        _cumulative(rates),
        hazard,
        int(model.good_states),
        _cumulative(restart),
        listed(model.inspection, 1),
        by_pair if isinstance(model.maintenance, tuple) else by_pair[:1],
        int(model.start),
    )


def _cumulative(weights: np.ndarray) -> np.ndarray:
    sums = np.cumsum(weights, axis=1)
    return sums / sums[:, -1:]


def _pick(cumulative: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.sum(rng.random(len(cumulative))[:, None] >= cumulative, axis=1)


def _live(
    system: _System,
    rng: np.random.Generator,
    count: int,
    horizon: float,
    most_events: float = np.inf,
    times: np.ndarray = _NO_TIMES,
) -> _Lives:
    """Follow lives to failure or past the horizon, noting the failure rate at `times`."""
    states = len(system.leaving)
    failure, hazard = np.full(count, np.inf), np.zeros((count, times.size))
    inspections, maintenances, followed = np.zeros((3, count))
    paths, state, clock = np.arange(count), np.full(count, system.start), np.zeros(count)
    due = draw_each(system.inspection, state, rng)
    rounds = events = 0
    while paths.size and rounds < most_events:
        rounds, events = rounds + 1, events + paths.size
        jump = clock + rng.exponential(size=paths.size) / system.leaving[state]
        inspected, end = due <= jump, np.minimum(due, jump)
        if times.size:
            running = (clock[:, None] <= times) & (times < end[:, None])
            hazard[paths] += running * system.hazard[state][:, None]
        clock = end
        state[~inspected] = _pick(system.jumps[state[~inspected]], rng)

        stopped = inspected & (state >= system.good)
        found = state[stopped] - system.good
        state[stopped] = _pick(system.restarts[found], rng)
        clock[stopped] += draw_each(system.maintenance, found * states + state[stopped], rng)
        due[inspected] = clock[inspected] + draw_each(system.inspection, state[inspected], rng)
        inspections[paths] += inspected
        maintenances[paths] += stopped

        failed = state == states
        failure[paths[failed]], followed[paths] = clock[failed], clock
        going = ~failed & (clock <= horizon)
        paths, state, clock, due = paths[going], state[going], clock[going], due[going]
    return _Lives(failure, inspections, maintenances, hazard, events / count, followed)


def _sample_paths(
    system: _System, alone: _System, times: np.ndarray, rng: np.random.Generator, count: int
) -> Samples:
    flat, shape = SLACK * times.ravel(), (count, *times.shape)
    lives = _live(system, rng, count, flat.max(), times=flat)
    alive = (lives.failure[:, None] > flat).reshape(shape)
    unmaintained = _live(alone, rng, count, flat.max()).failure[:, None] > flat
    return {
        "reliability": alive,
        "failure_probability": ~alive,
        "failure_rate": ratio(lives.hazard.reshape(shape), alive),
        "unmaintained_reliability": unmaintained.reshape(shape),
    }


def _whole_lives(names: tuple[str, ...], system: _System) -> Experiment:
    # The pilot only sets how many lives are drawn, so it adds no bias.
    pilot = _live(system, np.random.default_rng(0), _PILOT_LIVES, np.inf, _MOST_PILOT_EVENTS)
    if np.isinf(pilot.failure).any():
        return stepping.left_out((*names, _LIFE), _TOO_LONG)._replace(results=names)
    share = min(1.0, _EVENTS_PER_PATH / pilot.events)
    sample = partial(_sample_lives, names, system, _longest_life(system))
    return Experiment(names, sample, pilot.events, share=share)


def _longest_life(system: _System) -> tuple[float, ...]:
    """The time, the inspections and the stops of a life from the best state, if it is not 0."""
    if system.start == 0:
        return 0.0, 0.0, 0.0
    starts = np.repeat(np.arange(len(system.leaving)), _PILOT_LIVES)
    rng, every = np.random.default_rng(0), system._replace(start=starts)
    lives = _live(every, rng, len(starts), np.inf, _MOST_PILOT_EVENTS)
    amounts = np.array([lives.followed, lives.inspections, lives.maintenances])
    means = amounts.reshape(3, -1, _PILOT_LIVES).mean(axis=2)
    return tuple(means[:, means[0].argmax()])


def _sample_lives(
    names: tuple[str, ...], system: _System, rare: tuple, rng: np.random.Generator, count: int
) -> Samples:
    lives = _live(system, rng, count, np.inf, _MOST_EVENTS)
    if np.isinf(lives.failure).any():
        return dict.fromkeys((*names, _LIFE), Omitted(_TOO_LONG))
    rates = [
        ratio(counts, lives.failure)._replace(unseen=(unseen, rare[0]))
        for counts, unseen in zip((lives.inspections, lives.maintenances), rare[1:], strict=True)
    ]
    means = zip(names, [Derived(None, (lives.failure,), rare[:1]), *rates], strict=False)
    return dict(means) | {_LIFE: lives.failure}
