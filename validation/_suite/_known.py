"""Solvers against exact answers, independent programs, and other models that must agree."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from renewal import Grid, Model, Result
from renewal._solving._evaluate import evaluate
from renewal.validation import _cases as base
from renewal.validation._build import build, law, wear
from renewal.validation._exact import exact_results
from renewal.validation._suite._checks import Check, agreement, failure
from renewal.validation._suite._general import solved
from renewal.validation.references import _checking, _regenerative, _repair

_ACTIONS = ("preventive_replacements", "corrective_replacement_rate", "downtime")
_POWERS_OF_TIME = {"downtime": 1, "mttf": 1, "cost_rate": -1, "asymptotic_failure_rate": -1}


def exact(thorough: bool) -> Iterator[tuple]:
    """Special cases, and then the programs of `references`, each with its relative error."""
    yield from ((case, _against_exact, model) for case, model in _special_cases(thorough))
    for title, repair in base.REPAIRS.items():
        model, method = base.REPAIR.replace(repair=repair), "by inverting the Laplace transform"
        yield f"{title}, the paper's", _against, model, _repair.results, 1.1e-6, method
    method = "from the Laplace transform, and by listing the histories"
    yield "two out of five", _against, base.CHECKING, _checking.results, 1e-8, method
    yield "the paper's", _against, base.MONITORING, _regenerative.monitoring, 1e-10, "by quadrature"
    for shape in (0.5, 2, 3):
        model = base.RENEWALS.replace({"lifetime.shape": shape})
        yield f"Weibull {shape}", _against, model, _regenerative.weibull, 1e-14, "by a power series"


def _special_cases(thorough: bool) -> Iterator[tuple[str, Model]]:
    if thorough:
        # An alarm at time 0 needs programs of its own.
        lattice = base.REPAIR.replace(threshold=0, delay=15, time=40)
        yield "Model I, threshold 0", lattice
        yield "Model I, threshold 0, on a jump", lattice.replace(time=45)
        yield "Model II, threshold 0", lattice.replace(repair="age")
    yield "Markov chain", base.MARKOV_CHECKING
    yield "Markov chain, degraded start", base.MARKOV_CHECKING.replace(start=2)
    yield "threshold 0", base.MONITORING.replace(threshold=0, delay=8)
    yield "alarm at failure", base.MONITORING.replace(threshold=20)
    for policy in ("joint", "separate", "corrective"):
        yield policy, base.UNITS.replace(policy=policy)
    yield "joint, long lives", base.UNITS.replace(rate=[1000, 610])
    yield "periodic replacement", base.HBM.replace(threshold=0, period=8, wear=wear([2, 2, 2], 1))
    for shape in (0.5, 2.5):
        for time in (1.3, 20):
            changes = {"lifetime.shape": shape, "time": time}
            yield f"gamma {shape} at {time}", base.GAMMA_RENEWALS.replace(changes)
    yield "Weibull 2.5", base.AGE
    yield "Weibull 1", base.AGE.replace({"lifetime.shape": 1})
    yield "Weibull 1, on a jump", base.AGE.replace({"lifetime.shape": 1, "time": 3000})
    yield "run to failure", base.AGE.replace(age=math.inf)
    yield "threshold 0", base.LATE_INSPECTION.replace(threshold=0, efficiency=1, period=9)
    yield "full replacement", base.INSPECTION
    yield "minimal repair", base.KIJIMA_ONE.replace(efficiency=0)
    stays = [law("exponential", rate=0.1), law("exponential", rate=0.6)]
    yield "Markov chain", base.ALTERNATING.replace(sojourn=stays)


def _against_exact(model: Model) -> list[Check]:
    solution, answers = solved(model), exact_results(model)
    checks = [agreement(n, solution[n], answer) for n, answer in answers.items() if n in solution]
    return checks or [failure("all", "no exact answer is known for this case")]


def _against(model: Model, program: Callable, error: float, method: str) -> Iterator[Check]:
    solution = solved(model)
    for name, value in program(model).items():
        yield agreement(name, solution[name], Result(value, error * value), method)


def order_in_step(model: Model, level: int) -> Iterator[Check]:
    """Judged on the worst of several times, since the error at one may pass through 0."""
    known = exact_results(model)[name := "renewal_density"].value
    grids = [Grid(level=level, steps=steps, lags=steps, sizes=(1,)) for steps in (8, 16)]
    coarse, fine = (np.max(abs(np.asarray(evaluate(model, grid)[name]) - known)) for grid in grids)
    note = "applying the kernel to a Galerkin solution doubles its order"
    yield Check("order in the step", math.log2(coarse / fine), 2.0 * grids[0].order, 0.2, note=note)


def identities() -> Iterator[tuple]:
    """Different models, policies or units that must give the same number."""
    useless = base.REPAIR.replace(efficiency=0)
    keys = {key: useless.get(key) for key in ("failure_level", "threshold", "delay", "wear")}
    monitored = build("continuous-monitoring", **keys)
    for title, repair in base.REPAIRS.items():
        case = f"{title} at efficiency 0 is continuous monitoring"
        yield case, _same, useless.replace(repair=repair), monitored, ["long_run_availability"]
    full = base.ERRATIC_REPAIR.replace(efficiency=1)
    names = ("availability", "reliability", "cost", "cost_rate", "mttf", "asymptotic_failure_rate")
    yield "Model II at efficiency 1 is Model I", _same, full.replace(repair="age"), full, names
    yield "hours and metres change nothing", _in_other_units, base.REPAIR

    idle = base.CHECKING.replace(restart=[[0, 0, 1, 0], [0, 0, 0, 1]])
    yield "stops that repair nothing only add time", _idle_stops, idle

    late = base.UNITS.replace(policy="separate", threshold=base.UNITS.failure_level)
    pair = late, late.replace(policy="corrective")
    yield "separate at the failure level is corrective", _same, *pair, ["cost_rate", "stop_rate"]

    alike = base.HUBM1.replace(threshold=[12.5] * 3, period=[3] * 3)
    yield "hubm1 with equal settings is hbm", _same, alike, base.HBM, _ACTIONS
    watched = base.HUBM2.replace(usage_period=1)
    yield "hubm2 seeing every step is hubm1", _same, watched, base.HUBM1, _ACTIONS

    endless = base.AGE.replace(age=math.inf)
    pair = endless, base.RENEWALS.replace(lifetime=endless.lifetime, time=endless.time)
    failures = ["corrective_replacements", "corrective_replacement_rate"]
    twins = ["renewal_function", "renewal_rate"]
    yield "no age limit is a renewal process", _same, *pair, failures, twins


def _same(one: Model, other: Model, names: Any, twins: Any = None) -> Iterator[Check]:
    first, second = solved(one), solved(other)
    for name, twin in zip(names, twins or names, strict=True):
        yield agreement(name, first[name], second[twin])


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
