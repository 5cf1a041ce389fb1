"""A change of the units of time, wear or money moves every model's optimum accordingly."""

import numpy as np
import pytest

from renewal import optimize
from renewal.cli.studies import load_study
from renewal.models import GammaWear, Usage
from renewal.models.usage import Costs

pytestmark = pytest.mark.usefixtures("interpreted")

# For each study: settings, the key, the goal, and the powers of (time, wear, money) in each number.
TIME, WEAR, MONEY = np.eye(3)
GAMMA = {"failure_level": WEAR, "threshold": WEAR, "wear.rate": -WEAR}
STUDIES = {
    "imperfect-repair": (
        ["time=none"],
        "threshold",
        ("cost_rate", MONEY - TIME, ()),
        GAMMA
        | {"delay": TIME, "wear.shape": -TIME, "costs.downtime": MONEY - TIME}
        | dict.fromkeys(["costs.corrective", "costs.preventive", "costs.repair"], MONEY),
    ),
    "continuous-monitoring": (
        [],
        "threshold",
        ("long_run_unavailability", 0 * TIME, ()),
        GAMMA
        | {"delay": TIME, "wear.shape": -TIME, "repair_time": TIME}
        | {"repair_time_per_wear": TIME - WEAR},
    ),
    "sequential-checking": (
        ["time=none", "inspection={law='fixed', value=1}"],
        "inspection.value",
        ("asymptotic_failure_rate", -TIME, ("inspection_rate", 0.8, -TIME)),
        {"generator": -TIME, "inspection.value": TIME, "maintenance.rate": -TIME},
    ),
    # The unit of time of these two is one step of a chain.
    "usage": (
        ["policy=hbm", "threshold=12", "period=2"],
        "threshold",
        ("cost_rate", MONEY, ()),
        {"failure_level": WEAR, "threshold": WEAR, "wear.scale": WEAR}
        | {f"costs.{key}": MONEY for key in Costs().keys()},  # noqa: SIM118
    ),
    "two-unit": (
        [],
        "threshold",
        ("cost_rate", MONEY, ()),
        {"failure_level": WEAR, "threshold": WEAR, "rate": -WEAR}
        | dict.fromkeys(["costs.setup", "costs.preventive", "costs.corrective"], MONEY),
    ),
    "age-replacement": (
        ["time=none"],
        "age",
        ("cost_rate", MONEY - TIME, ()),
        {"age": TIME, "lifetime.scale": TIME, "costs.corrective": MONEY, "costs.preventive": MONEY},
    ),
    "renewal-process": (
        ["time=none", "lifetime={law='weibull', shape=2, scale=1}"],
        "lifetime.scale",
        ("renewal_rate", -TIME, ("renewal_rate", -0.3, -TIME)),
        {"lifetime.scale": TIME},
    ),
}
SLOW = ("imperfect-repair", "sequential-checking", "usage")


@pytest.mark.parametrize("name", STUDIES)
def test_the_optimum_follows_the_units(name):
    settings, key, (objective, dimension, need), dimensions = STUDIES[name]
    model = load_study(name, settings).model

    def best(decades):
        changes = {key: model.get(key) * 10 ** (decades @ by) for key, by in dimensions.items()}
        require = []
        if need:
            bound = abs(need[1]) * 10 ** (decades @ need[2])
            require = f"{need[0]} {'<=' if need[1] > 0 else '>='} {bound}"
        goal = {"minimize": objective, "require": require, "results": objective}
        found = optimize(model.replace(changes), key, **goal)
        assert found.status == "optimal", decades
        at = found.at[key] / 10 ** (decades @ dimensions[key])
        return np.append(at, found[objective].value / 10 ** (decades @ dimension))

    rng = np.random.default_rng(len(name))
    signs, expected = rng.choice([-1, 1], 3), best(np.zeros(3))
    changes = [signs * 6, -signs * rng.uniform(4, 6, 3)]
    for decades in changes[: 1 if name in SLOW else 2]:
        assert best(np.array(decades, float)) == pytest.approx(expected, rel=1e-4), decades


def test_a_period_in_hours():
    lasers = Usage(
        failure_level=10,
        threshold=8,
        period=250,
        transition=[[1]],
        wear=GammaWear(shape=0.02878358, rate=14.12409),
        costs=Costs(corrective=100, preventive=20, downtime=0.1, health_inspection=1),
    )
    best = optimize(lasers, "period", minimize="cost_rate", results="cost_rate")
    assert (best.status, best.at["period"]) == ("optimal", 742)
    assert best["cost_rate"].value == pytest.approx(0.0061735971, abs=1e-9)
