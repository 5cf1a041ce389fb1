"""Sequential checking, event by event: the next jump of the system or the next inspection."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from renewal.laws import Fixed
from renewal.validation.simulators import Derived, Experiment, Omitted, Samples, ratio, stepping
from renewal.validation.simulators.durations import SLACK, draw_each, events_until

_AT_TIME = ("reliability", "failure_probability", "failure_rate", "unmaintained_reliability")
_MAINTAINED = ("mttf", "inspection_rate", "maintenance_rate")
_LIFE = "time_to_failure"

_PILOT_LIVES = 16
_MOST_PILOT_EVENTS = 20_000
_MOST_EVENTS = 500_000
_EVENTS_PER_PATH = 100
_NEVER: Any = 1e300
_TOO_LONG = f"a life can take over {_MOST_PILOT_EVENTS} events, too many to simulate it whole"


class _System(NamedTuple):
    """Jumps and restarts are cumulative chances. The last jump of each row is failure."""

    leaving: np.ndarray
    hazard: np.ndarray
    jumps: np.ndarray
    restarts: np.ndarray
    good: int
    inspection: tuple
    maintenance: tuple
    start: Any


def experiments(model: Any) -> Iterator[Experiment]:
    """Paths up to `time`, and whole lives with and without maintenance."""
    leaving, hazard = -model.generator.diagonal(), np.maximum(-model.generator.sum(axis=1), 0.0)
    rates = np.column_stack([model.generator + np.diag(leaving), hazard])
    sums = (part.cumsum(axis=1) for part in (rates, model.restart))
    jumps, restarts = (part / part[:, -1:] for part in sums)
    waits, stops = _listed(model.inspection, 1), _listed(model.maintenance, 1)
    if isinstance(model.maintenance, tuple):
        stops = tuple(law for row in stops for law in _listed(row, len(rates)))
    good, start = int(model.good_states), int(model.start)
    system = _System(leaving, hazard, jumps, restarts, good, waits, stops, start)
    alone = system._replace(inspection=(Fixed(_NEVER),))
    if model.time is not None:
        horizon = float(model.time.max())
        totals, failed, _ = _pilot(system, np.array([horizon]))
        if (events := totals[-1].mean()) > _MOST_PILOT_EVENTS / _PILOT_LIVES and not failed.all():
            events = max(events_until(horizon, law) for law in waits) + horizon * np.median(leaving)
        sample = partial(_sample_paths, system, alone, model.time)
        yield Experiment(_AT_TIME, sample, events, f"time = {horizon:g}", model.time.size)
    yield _whole_lives(_MAINTAINED, system)._replace(on_request=(_LIFE,))
    yield _whole_lives(("unmaintained_mttf",), alone)


def _listed(laws: Any, count: int) -> tuple:
    return laws if isinstance(laws, tuple) else (laws,) * count


def _pick(cumulative: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.sum(rng.random(len(cumulative))[:, None] >= cumulative, axis=1)


def _live(
    system: _System, rng: np.random.Generator, count: int, most: float, times: Any = ()
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Follow lives to failure, past all `times`, or for `most` events.

    Gives the time, inspections, stops and events of each, whether it failed, and its failure rate
    at those times.
    """
    states, rounds, until = len(system.leaving), 0, max(times, default=np.inf)
    totals, failed = np.zeros((4, count)), np.zeros(count, bool)
    paths, state, clock = np.arange(count), np.full(count, system.start), np.zeros(count)
    due, hazard = draw_each(system.inspection, state, rng), np.zeros((count, len(times)))
    while paths.size and (rounds := rounds + 1) <= most:
        jump = clock + rng.exponential(size=paths.size) / system.leaving[state]
        inspected, end = due <= jump, np.minimum(due, jump)
        if len(times):
            running = (clock[:, None] <= times) & (times < end[:, None])
            hazard[paths] += running * system.hazard[state][:, None]
        clock = end
        state[~inspected] = _pick(system.jumps[state[~inspected]], rng)

        stopped = inspected & (state >= system.good)
        found = state[stopped] - system.good
        state[stopped] = _pick(system.restarts[found], rng)
        clock[stopped] += draw_each(system.maintenance, found * states + state[stopped], rng)
        due[inspected] = clock[inspected] + draw_each(system.inspection, state[inspected], rng)
        totals[1][paths[inspected]] += 1
        totals[2][paths[stopped]] += 1
        totals[0][paths], totals[3][paths], failed[paths] = clock, rounds, state == states
        going = (state < states) & (clock <= until)
        paths, state, clock, due = paths[going], state[going], clock[going], due[going]
    return totals, failed, hazard


def _pilot(system: _System, times: Any = ()) -> tuple:
    """A few lives from each start. They only set how many are drawn, so they add no bias."""
    every = system._replace(start=np.repeat(system.start, _PILOT_LIVES))
    return _live(every, np.random.default_rng(0), len(every.start), _MOST_PILOT_EVENTS, times)


def _sample_paths(
    system: _System, alone: _System, times: np.ndarray, rng: np.random.Generator, count: int
) -> Samples:
    flat, shape = SLACK * times.ravel(), (count, *times.shape)
    runs = [_live(one, rng, count, np.inf, flat) for one in (system, alone)]
    failures = (np.where(failed, totals[0], np.inf) for totals, failed, _ in runs)
    alive, left = ((failure[:, None] > flat).reshape(shape) for failure in failures)
    rate = ratio(runs[0][2].reshape(shape), alive)
    return dict(zip(_AT_TIME, (alive, ~alive, rate, left), strict=True))


def _whole_lives(names: tuple[str, ...], system: _System) -> Experiment:
    totals, failed, _ = _pilot(system)
    if not failed.all():
        return stepping.left_out((*names, _LIFE), _TOO_LONG)._replace(results=names)
    events, rare = totals[-1].mean(), np.zeros(4)
    if system.start > 0:
        # A rare path may get to the best state, and then lives as long as those that start there.
        totals = _pilot(system._replace(start=np.arange(len(system.leaving))))[0]
        rare = max(totals.reshape(4, -1, _PILOT_LIVES).mean(axis=2).T, key=lambda one: one[0])
    sample = partial(_sample_lives, names, system, rare)
    return Experiment(names, sample, events, share=min(1.0, _EVENTS_PER_PATH / events))


def _sample_lives(
    names: tuple[str, ...], system: _System, rare: Any, rng: np.random.Generator, count: int
) -> Samples:
    totals, failed, _ = _live(system, rng, count, _MOST_EVENTS)
    if not failed.all():
        return dict.fromkeys((*names, _LIFE), Omitted(_TOO_LONG))
    rates = (ratio(totals[at], totals[0])._replace(unseen=(rare[at], rare[0])) for at in (1, 2))
    means = zip(names, [Derived(None, (totals[0],), (rare[0],)), *rates], strict=False)
    return dict(means) | {_LIFE: totals[0]}
