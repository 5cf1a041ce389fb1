"""Different models, policies or units that must give the same number."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from renewal import Model, Result
from renewal.validation import _cases as base
from renewal.validation._build import build
from renewal.validation._suite._checks import Check, Task, agreement
from renewal.validation._suite._solving import solved

_ACTIONS = ("preventive_replacements", "corrective_replacement_rate", "downtime")
_POWERS_OF_TIME = {"downtime": 1, "mttf": 1, "cost_rate": -1, "asymptotic_failure_rate": -1}


def tasks(thorough: bool, seed: int) -> Iterator[Task]:
    """One task for each identity."""
    useless = base.REPAIR.replace(efficiency=0)
    monitored = build(
        "continuous-monitoring",
        **{key: useless.get(key) for key in ("failure_level", "threshold", "delay", "wear")},
    )
    for title, repair in base.REPAIRS.items():
        case = f"{title} at efficiency 0 is continuous monitoring"
        yield _same(case, useless.replace(repair=repair), monitored, "long_run_availability")
    full = base.ERRATIC_REPAIR.replace(efficiency=1)
    names = ("availability", "reliability", "cost", "cost_rate", "mttf", "asymptotic_failure_rate")
    yield _same("Model II at efficiency 1 is Model I", full.replace(repair="age"), full, *names)
    yield Task(
        base.REPAIR, "hours and metres change nothing", partial(_in_other_units, base.REPAIR)
    )

    idle = base.CHECKING.replace(restart=[[0, 0, 1, 0], [0, 0, 0, 1]])
    yield Task(idle, "stops that repair nothing only add time", partial(_idle_stops, idle))

    late = base.UNITS.replace(policy="separate", threshold=base.UNITS.failure_level)
    case, corrective = "separate at the failure level is corrective", {"policy": "corrective"}
    yield _same(case, late, late.replace(corrective), "cost_rate", "stop_rate")

    alike = base.HUBM1.replace(threshold=[12.5] * 3, period=[3] * 3)
    yield _same("hubm1 with equal settings is hbm", alike, base.HBM, *_ACTIONS)
    watched = base.HUBM2.replace(usage_period=1)
    yield _same("hubm2 seeing every step is hubm1", watched, base.HUBM1, *_ACTIONS)

    endless = base.AGE.replace(age=math.inf)
    renewals = base.RENEWALS.replace(lifetime=endless.lifetime, time=endless.time)
    pairs = {
        "corrective_replacements": "renewal_function",
        "corrective_replacement_rate": "renewal_rate",
    }
    case = "no age limit is a renewal process"
    yield Task(endless, case, partial(_compare, endless, renewals, pairs))


def _same(case: str, one: Model, other: Model, *names: str) -> Task:
    return Task(one, case, partial(_compare, one, other, {name: name for name in names}))


def _compare(one: Model, other: Model, pairs: Mapping[str, str]) -> Iterator[Check]:
    first, second = solved(one), solved(other)
    return (agreement(name, first[name], second[twin]) for name, twin in pairs.items())


def _in_other_units(model: Any) -> Iterator[Check]:
    hours, metres = 730.0, 1e-3
    factors = {"delay": hours, "time": hours, "wear.shape": 1 / hours, "costs.downtime": 1 / hours}
    factors |= {"threshold": metres, "failure_level": metres, "wear.rate": 1 / metres}
    converted = solved(model.replace({key: model.get(key) * by for key, by in factors.items()}))
    for name, result in solved(model).items():
        unit = hours ** _POWERS_OF_TIME.get(name, 0)
        yield agreement(name, converted[name], Result(unit * result.value, unit * result.error))


def _idle_stops(model: Any) -> Iterator[Check]:
    """The time spent running is then the life without maintenance."""
    solution, stop = solved(model), model.maintenance.shape / model.maintenance.rate
    life, stops = solution["mttf"], solution["maintenance_rate"]
    running = Result(
        life.value * (1 - stop * stops.value), life.error + life.value * stop * stops.error
    )
    yield agreement("mttf less the stops", running, solution["unmaintained_mttf"])
