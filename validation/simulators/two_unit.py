"""Units in series, inspection by inspection, over cycles from all new to all new.

Units that are replaced separately may almost never be new together. Each is then followed over
cycles of its own, and only the rate of stops relies on their being independent.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from renewal.models.two_unit import TwoUnit
from renewal.validation.simulators import Derived, Experiment, Samples, ratio
from renewal.validation.simulators.present import for_ever

_RESULTS = ("cost_rate", "stop_rate", "preventive_replacement_rate", "corrective_replacement_rate")
_LONGEST_COMMON_CYCLE = 500
_INSPECTIONS_PER_PATH = 100


class _Units(NamedTuple):
    """Columns with one row per unit."""

    rate: np.ndarray
    failure_level: np.ndarray
    limit: np.ndarray
    preventive_cost: np.ndarray
    corrective_cost: np.ndarray


class _Cycles(NamedTuple):
    length: np.ndarray
    stops: np.ndarray
    replacement_cost: np.ndarray
    preventive: np.ndarray
    corrective: np.ndarray


def experiments(model: TwoUnit) -> Iterator[Experiment]:
    """Renewal cycles of the system or of each unit, and long paths for the present cost."""
    limit = model.failure_level if model.policy == "corrective" else model.threshold
    fields = model.rate, model.failure_level, limit, model.costs.preventive, model.costs.corrective
    units = _Units(*np.array(np.broadcast_arrays(*map(np.asarray, fields)))[..., None])
    setup, joint = float(model.costs.setup), model.policy == "joint"
    lives = 1 + (units.rate * units.limit).ravel()
    table = None if model.costs.by_action is None else np.asarray(model.costs.by_action)
    if joint or np.log(lives).sum() <= np.log(_LONGEST_COMMON_CYCLE):
        sample = partial(_sample_system, units, setup, table, joint)
        inspections = lives.min() if joint else lives.prod()
    else:
        sample, inspections = partial(_sample_units, units, setup, table), lives.sum()
    yield Experiment(
        _RESULTS,
        sample,
        events=inspections,
        cause=f"rate = {model.rate.tolist()}",
        width=len(lives),
        share=min(1.0, _INSPECTIONS_PER_PATH / inspections),
    )
    if model.discount_rate is not None:
        rate = float(model.discount_rate)
        path = partial(_sample_paths, units, setup, table, joint, rate)
        yield for_ever(
            rate, lambda time: Experiment((), partial(path, time), events=time, width=len(lives))
        )


def _sample_paths(
    units: _Units,
    setup: float,
    table: np.ndarray | None,
    joint: bool,
    rate: float,
    time: float,
    rng: np.random.Generator,
    count: int,
) -> Samples:
    """The discounted cost from all new, up to `time` after the first inspection."""
    wear, paid = np.zeros((len(units.rate), count)), np.zeros(count)
    for inspection in range(1, int(time) + 2):
        wear += rng.standard_exponential(wear.shape) / units.rate
        passed, failed = wear >= units.limit, wear >= units.failure_level
        stopped = passed.any(axis=0)
        replaced = passed | (stopped & joint)
        spared = replaced & ~failed
        costs = spared * units.preventive_cost + failed * units.corrective_cost
        cost = (
            setup * stopped + costs.sum(axis=0) if table is None else table[*(spared + 2 * failed)]
        )
        paid += np.exp(-rate * inspection) * cost
        wear[replaced] = 0.0
    return {"discounted_cost": paid}


def _cycles(
    units: _Units, table: np.ndarray | None, joint: bool, rng: np.random.Generator, count: int
) -> _Cycles:
    cycles = _Cycles(*np.zeros((len(_Cycles._fields), count)))
    rows, wear, inspections = np.arange(count), np.zeros((len(units.rate), count)), 0
    while len(rows):
        inspections += 1
        wear += rng.standard_exponential(wear.shape) / units.rate
        stopped = np.flatnonzero((wear >= units.limit).any(axis=0))
        if not len(stopped):
            continue
        found, at = wear[:, stopped], rows[stopped]
        replaced = (found >= units.limit) | joint
        failed = found >= units.failure_level
        spared = replaced & ~failed
        costs = spared * units.preventive_cost + failed * units.corrective_cost
        cycles.length[at] = inspections
        cycles.stops[at] += 1
        cycles.replacement_cost[at] += costs.sum(axis=0)
        if table is not None:
            cycles.replacement_cost[at] += table[*(spared + 2 * failed)]
        cycles.preventive[at] += spared.sum(axis=0)
        cycles.corrective[at] += failed.sum(axis=0)
        wear[:, stopped] = np.where(replaced, 0.0, found)
        renewed = stopped[replaced.all(axis=0)]
        rows, wear = np.delete(rows, renewed), np.delete(wear, renewed, axis=1)
    if table is not None:
        cycles.replacement_cost[:] += table[0, 0] * (cycles.length - cycles.stops)
    return cycles


def _sample_system(
    units: _Units,
    setup: float,
    table: np.ndarray | None,
    joint: bool,
    rng: np.random.Generator,
    count: int,
) -> Samples:
    length, stops, cost, preventive, corrective = _cycles(units, table, joint, rng, count)
    totals = (setup * stops + cost, stops, preventive, corrective)
    return {name: ratio(total, length) for name, total in zip(_RESULTS, totals, strict=True)}


def _sample_units(
    units: _Units, setup: float, table: np.ndarray | None, rng: np.random.Generator, count: int
) -> Samples:
    alone = (_Units(*(column[[i]] for column in units)) for i in range(len(units.rate)))
    cycles = [_cycles(unit, None, False, rng, count) for unit in alone]
    lengths, _, costs, preventive, corrective = zip(*cycles, strict=True)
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
