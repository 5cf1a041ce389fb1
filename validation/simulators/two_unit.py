"""Units in series, inspection by inspection, over cycles from all new to all new.

Units that are replaced separately may almost never be new together. Each is then followed over
cycles of its own, and only the rate of stops relies on their being independent.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from renewal.validation.simulators import Derived, Experiment, Samples, ratio
from renewal.validation.simulators.present import for_ever

_RESULTS = ("cost_rate", "stop_rate", "preventive_replacement_rate", "corrective_replacement_rate")
_LONGEST_COMMON_CYCLE = 500
_INSPECTIONS_PER_PATH = 100


def experiments(model: Any) -> Iterator[Experiment]:
    """Renewal cycles of the system or of each unit, and long paths for the present cost."""
    rate, _, limit, *_ = _units(model)
    lives, joint = 1 + (rate * limit).ravel(), model.policy == "joint"
    if joint or np.log(lives).sum() <= np.log(_LONGEST_COMMON_CYCLE):
        sample, events = partial(_sample_system, model), lives.min() if joint else lives.prod()
    else:
        sample, events = partial(_sample_units, model), lives.sum()
    share = min(1.0, _INSPECTIONS_PER_PATH / events)
    yield Experiment(_RESULTS, sample, events, f"rate = {model.rate.tolist()}", len(lives), share)
    if model.discount_rate is not None:
        yield for_ever(
            float(model.discount_rate),
            lambda time: Experiment(
                (), partial(_sample_paths, model, time), time, width=len(lives)
            ),
        )


def _units(model: Any) -> np.ndarray:
    """The rate, the failure level, the limit and the two prices, each as a column of units."""
    limit = model.failure_level if model.policy == "corrective" else model.threshold
    fields = model.rate, model.failure_level, limit, model.costs.preventive, model.costs.corrective
    return np.array(np.broadcast_arrays(*fields))[..., None]


def _played(
    model: Any, rng: np.random.Generator, count: int, units: Any = None, time: float = np.inf
) -> np.ndarray:
    """The length, cost, stops and the two kinds of replacement, until all units are new.

    With a time, paths go on up to it instead, and their cost is discounted. Given `units` are
    taken out of the system, and pay nothing for its stops.
    """
    setup, table = (model.costs.setup, model.costs.by_action) if units is None else (0.0, None)
    rate, level, limit, preventive, corrective = _units(model) if units is None else units
    discount = model.discount_rate if time < np.inf else 0.0
    totals, rows, wear = np.zeros((5, count)), np.arange(count), np.zeros((len(rate), count))
    inspection = 0
    while len(rows) and inspection <= time:
        inspection += 1
        worth = np.exp(-discount * inspection)
        wear += rng.standard_exponential(wear.shape) / rate
        stops = (passed := wear >= limit).any(axis=0)
        if table is not None:
            totals[1, rows[~stops]] += worth * table[0, 0]
        if not len(stopped := np.flatnonzero(stops)):
            continue
        failed, at = wear.take(stopped, axis=1) >= level, rows.take(stopped)
        replaced = passed.take(stopped, axis=1) | (joint := model.policy == "joint")
        spared = replaced & ~failed
        cost = setup + np.sum(spared * preventive + failed * corrective, axis=0)
        totals[1][at] += worth * (cost if table is None else table[*(spared + 2 * failed)])
        wear *= ~(stops if joint else passed)
        if time == np.inf:
            totals[0, at] = inspection
            totals[2:, at] += [np.ones(len(at)), spared.sum(axis=0), failed.sum(axis=0)]
            renewed = stopped[replaced.all(axis=0)]
            rows, wear = np.delete(rows, renewed), np.delete(wear, renewed, axis=1)
    return totals


def _sample_paths(model: Any, time: float, rng: np.random.Generator, count: int) -> Samples:
    return {"discounted_cost": _played(model, rng, count, time=time)[1]}


def _sample_system(model: Any, rng: np.random.Generator, count: int) -> Samples:
    length, *totals = _played(model, rng, count)
    return {name: ratio(total, length) for name, total in zip(_RESULTS, totals, strict=True)}


def _sample_units(model: Any, rng: np.random.Generator, count: int) -> Samples:
    cycles = [_played(model, rng, count, unit[:, None]) for unit in _units(model).swapaxes(0, 1)]
    lengths, costs, _, preventive, corrective = zip(*cycles, strict=True)
    setup, table = model.costs.setup, model.costs.by_action
    values = (
        Derived(partial(_system_rate, setup), (*costs, *lengths))
        if table is None
        else Derived(partial(_table_rate, table), (*preventive, *corrective, *lengths)),
        Derived(_stop_rate, lengths),
        Derived(partial(_system_rate, 0.0), (*preventive, *lengths)),
        Derived(partial(_system_rate, 0.0), (*corrective, *lengths)),
    )
    return dict(zip(_RESULTS, values, strict=True))


def _stop_rate(*lengths: complex) -> complex:
    return 1 - np.prod(1 - 1 / np.array(lengths))


def _table_rate(table: np.ndarray, *means: complex) -> complex:
    """The cost rate of two independent units, from their counts of each action and their cycles."""
    preventive, corrective, lengths = np.split(np.array(means), 3)
    first, second = np.transpose([lengths - 1, preventive, corrective]) / lengths[:, None]
    return first @ table @ second


def _system_rate(per_stop: float, *means: complex) -> complex:
    """The rate of a reward, from its mean in each unit's cycle and then those cycles' lengths."""
    rewards, lengths = np.split(np.array(means), 2)
    return per_stop * _stop_rate(*lengths) + np.sum(rewards / lengths)
