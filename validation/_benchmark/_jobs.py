"""What is measured. A job is a case, a function that yields rows, and that function's arguments."""

import json
import math
from functools import partial
from typing import Any

import numpy as np

from renewal import decide
from renewal.models.sequential_checking import k_out_of_n
from renewal.validation import _cases as base
from renewal.validation._benchmark import _fits, _peers
from renewal.validation._benchmark._timings import (
    beside_gradient,
    beside_simulation,
    calling,
    commanding,
    fitting,
    growing,
    solving,
)
from renewal.validation._build import build, law


def jobs(thorough: bool) -> dict[str, list[tuple]]:
    """By group. Each job runs in a process of its own."""
    one, two = base.REPAIR, base.REPAIR.replace(repair="age")
    short = {"threshold": 7, "delay": 2, "efficiency": 0.75}
    aged, hbm, hubm1 = (model.replace(time=None) for model in (base.AGE, base.HBM, base.HUBM1))
    hubm2, periods = hubm1.replace(policy="hubm2", usage_period=4), (0.5, 1, 1.5, 2, 3, 4, 5, 6, 8)
    lives = [base.GAMMA_RENEWALS.replace(time=time) for time in (200, 2000)]
    decay, idle = "asymptotic_failure_rate", "long_run_unavailability"
    sweep = "sweep imperfect-repair --over threshold=0.1:10:"
    usual: dict[str, list[tuple]] = {
        "peers": [(name, _peers.renewing, name, 10 if thorough else 1) for name in _peers.found()],
        "solvers": [
            ("Model I", beside_gradient, one, "cost"),
            ("Model II", beside_gradient, two, "cost"),
            ("continuous monitoring", solving, base.MONITORING, None, 1e-10),
            ("β₀, 100 states", beside_gradient, _checking(100, None), decay, decay),
        ],
        "policies": [
            ("inspection", solving, base.INSPECTION),
            ("virtual age", solving, base.VIRTUAL_AGE),
            ("semi-Markov", solving, base.SEMI_MARKOV),
            ("semi-Markov, 50 states", solving, _many_states(50)),
            ("inspection, 9 periods", partial(calling, decide, periods=periods), base.INSPECTION),
            ("10,000 units, 30 years", solving, _fleet(10_000), "cost"),
        ],
        "simulation": [
            ("Model I", beside_simulation, one, "cost"),
            ("Model II", beside_simulation, two, "cost"),
            ("sequential checking", beside_simulation, _checking(10), "reliability", "reliability"),
            *((each.policy, beside_simulation, each, "cost_rate") for each in (hbm, hubm1, hubm2)),
        ],
        "catalogue": [
            *(
                (name, beside_simulation, model, "cost_rate", "cost_rate")
                for name, model in {"Wiener wear": base.WIENER, **base.CATALOGUE}.items()
            ),
            ("system, 3 units", solving, _system(3), "cost_rate"),
            ("system, 4 units", solving, _system(4), "cost_rate", 1e-4),
        ],
        "commands": [("Model I", commanding, "solve imperfect-repair")],
        "fits": [(f"{kind}, 100,000 rows", _fits.field_data, kind) for kind in _fits.KINDS],
        "growth": [
            ("Model I, t = 75 and 750", growing, one, one.replace(time=750)),
            ("renewal function, t = 200 and 2000", growing, *lives, "renewal_function", 1e-9),
            ("10 and 100 states", growing, _checking(10), _checking(100), "reliability"),
            ("Model I", commanding, f"{sweep}10", f"{sweep}100"),
            ("gamma wear", fitting, 1_000, 10_000),
        ],
        "optima": [
            ("continuous monitoring", _optimising, base.MONITORING, idle, {"threshold": (0, 20)}),
            ("two units", _optimising, base.UNITS, "cost_rate", {"threshold": (0, [5, 7])}),
            ("age replacement", _optimising, aged, "cost_rate", {"age": (10, 5000)}),
            ("Model I", _optimising, one, "cost", {"threshold": (0, 10)}),
            ("Model II", _optimising, two, "cost", {"threshold": (0, 10)}),
            ("hubm1", _optimising, hubm1, "cost_rate", {"threshold": (0, 20), "period": (1, 8)}),
        ],
    }
    slow: dict[str, list[tuple]] = {
        "solvers": [
            ("Model I, short delay", solving, one.replace(short)),
            ("Model II, short delay", solving, two.replace(short)),
        ],
        "catalogue": [
            ("system, 5 units", solving, _system(5), "cost_rate", 1e-3),
            *((name, commanding, f"solve {name}") for name in ("inspection", *base.CATALOGUE)),
        ],
        "commands": [("Model II", commanding, "solve imperfect-repair --set repair=age")],
        "growth": [
            ("Model II, t = 75 and 750", growing, two, two.replace(time=750)),
            ("Model I", commanding, f"{sweep}1000"),
        ],
    }
    return {group: usual[group] + slow.get(group, []) * thorough for group in usual}


def work(thorough: str, group: str, number: str) -> None:
    """Run one job, and print its rows."""
    case, function, *arguments = jobs(thorough == "True")[group][int(number)]
    print(json.dumps([row._replace(case=row.case or case) for row in function(*arguments)]))


def _optimising(*arguments: Any) -> Any:
    # SciPy's searches would add to the memory of every other row.
    from renewal.validation._benchmark._optima import optimising

    return optimising(*arguments)


def _checking(states: int, time: float | None = 50) -> Any:
    """Any one of `states` components suffices. Half the states call for a full renewal."""
    good = states // 2
    # At any size, a new system fails before its first inspection with probability 0.15.
    rate = -math.log1p(-(0.15 ** (1 / states))) / 4
    return base.CHECKING.replace(
        generator=k_out_of_n(1, states, rate),
        good_states=good,
        restart=np.eye(states)[np.zeros(states - good, int)],
        inspection=[law("fixed", value=4 if state < good / 2 else 2) for state in range(states)],
        time=time,
    )


def _many_states(count: int) -> Any:
    """A dense chain with Weibull stays of many shapes and scales. A fifth of it is down."""
    rng = np.random.default_rng(0)
    stays = zip(rng.uniform(0.7, 3, count), rng.uniform(2, 10, count), strict=True)
    return build(
        "semi-markov",
        {"state": rng.uniform(0, 3, count)},
        transition=rng.dirichlet(np.ones(count), count),
        sojourn=[law("weibull", shape=shape, scale=scale) for shape, scale in stays],
        up=np.arange(4 * count // 5),
        time=base.SEMI_MARKOV.time,
    )


def _system(count: int) -> Any:
    """The example's two kinds of unit in turn. It works while at most one has failed."""
    system = base.CATALOGUE["system"]
    return system.replace(units=(system.units * count)[:count], needed=count - 1)


def _fleet(units: int) -> Any:
    ages = np.random.default_rng(0).uniform(0, 23.7, units)
    life, costs = law("weibull", shape=3, scale=40), {"costs.corrective": 10, "costs.preventive": 3}
    return base.AGE.replace(costs, lifetime=life, age=23.7, start=ages, time=np.arange(1, 31))
