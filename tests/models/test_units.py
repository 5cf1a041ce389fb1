"""Neither the verdict nor the digits of a solve depend on the units of time, wear or money."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import renewal
from renewal.blocks import failed, life, working
from renewal.cli.studies import load_study
from renewal.laws import Law, Weibull
from renewal.models import MODEL_NAMES
from renewal.parameters import number
from renewal.validation._cases import CATALOGUE

pytestmark = pytest.mark.usefixtures("interpreted")

# The powers of (time, wear, money) in each number, by the last words of its key.
TIME, WEAR, MONEY = np.eye(3)
KEYS = {
    **dict.fromkeys(["time", "delay", "period", "age", "repair_time", "value", "scale"], TIME),
    **dict.fromkeys(["generator", "rate", "discount_rate", "wear.shape"], -TIME),
    **dict.fromkeys(["failure_level", "threshold", "noise", "wear.scale"], WEAR),
    **dict.fromkeys(["costs.downtime", "costs.state"], MONEY - TIME),
    **{"wear.rate": -WEAR, "repair_time_per_wear": TIME - WEAR, "warranty": TIME, "price": MONEY},
    **{"lead_time": TIME, "shortest_period": TIME, "worn_rate": -TIME, "worn_from": WEAR},
    **{"opportunity": WEAR, "preventive": MONEY, "corrective": MONEY},
}
# The unit of time of these two is one step of a chain.
IN_STEPS = ("usage", "two-unit")
SETTINGS = {
    "age-replacement": ["start=300"],
    "imperfect-repair": ["discount_rate=0.05"],
    "inspection": ["time=12", "noise=0.2"],
}


class Warranted(renewal.Process):
    lifetime: Law
    age: float = number()
    warranty: float = number()
    price: float = number()

    def transitions(self, x, to):
        def cost(lived):
            return self.price * jnp.where(lived < self.warranty, 9.0, 2.0)

        cycle = life(self.lifetime, until=self.age)
        return cycle.outcomes(failed(cost=cost), working(cost=self.price))


def converted(model, name, decades):
    def new(key):
        value = model.get(key)
        if key.endswith(".mu"):
            return value + np.log(10) * decades @ TIME
        ends = [end for end in KEYS if f".{key}".endswith(f".{end}")]
        powers = KEYS[max(ends, key=len)] if ends else MONEY * key.startswith("costs.")
        if key == "start" and name == "age-replacement":
            powers = TIME
        if key == "wear.shape" and name == "wear-and-age":
            powers = -TIME * model.wear.exponent
        return value * 10 ** (decades @ (-WEAR if (name, key) == ("two-unit", "rate") else powers))

    return model.replace({key: new(key) for key in model.keys()})  # noqa: SIM118


def solved(model, name):
    """The catalogue stays on the lowest levels of its plan, which the other tests have traced."""
    if name not in CATALOGUE or name == "system":
        return renewal.solve(model)
    grid = dataclasses.replace(model.plan(), level=2)
    return jax.tree.map(np.asarray, renewal.solve(model, grid=grid))


def powers_of(result):
    is_time = result.endswith(("mttf", "downtime", "length"))
    return MONEY * ("cost" in result) + TIME * (is_time - result.endswith(("_rate", "_density")))


@pytest.mark.parametrize("name", [*MODEL_NAMES, "own"])
def test_a_solution_follows_the_units(name):
    if name == "own":
        model = Warranted(Weibull(2, scale=1.0), 1.5, 0.3, 1.0, time=4.0)
    else:
        model = load_study(name, SETTINGS.get(name, [])).model
    usual, rng = solved(model, name), np.random.default_rng(len(name))
    signs = rng.choice([-1, 1], 3) * [name not in IN_STEPS, 1, 1]
    for decades in (signs * rng.uniform(6, 9, 3), -signs * rng.uniform(6, 9, 3)):
        other = solved(converted(model, name, decades), name)
        assert (list(other), other.grid, other.rough) == (list(usual), usual.grid, usual.rough)
        scales = other.model.result_scales()
        for result, (value, error) in usual.items():
            unit = 10 ** (decades @ powers_of(result))
            assert other[result].value / unit == pytest.approx(value, rel=1e-10, abs=1e-15), result
            noise = 1e-10 * np.max(abs(value)) + 1e-15
            assert other[result].error / unit == pytest.approx(error, rel=1e-2, abs=noise), result
            scale = model.result_scales().get(result, 0.0)
            assert scales.get(result, 0.0) / unit == pytest.approx(scale, rel=1e-6), result


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_tolerance_that_is_missed_is_missed_in_any_unit(unit):
    model = Warranted(Weibull(0.05, scale=unit), 1.5 * unit, 0.3 * unit, 1.0)
    solution = renewal.solve(model, grid=model.plan(), results="cost_rate")
    assert not solution.converged
