"""Age replacement with discounting, deviations and a fleet."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.special import gammainc
from scipy.stats import weibull_min

import renewal
from renewal import Grid
from renewal._programs import program
from renewal.laws import Gamma, Law, Uniform, Weibull
from renewal.models import AgeReplacement, RenewalProcess
from renewal.models.age_replacement import Costs
from renewal.parameters import number
from tests.agreement import assert_simulated, on_one_level

pytestmark = pytest.mark.usefixtures("interpreted")

STUDY = AgeReplacement(
    lifetime=Weibull(2.5, scale=1000),
    age=500,
    costs=Costs(corrective=5, preventive=1),
    discount_rate=4e-4,
    time=3000,
)


def test_present_cost_and_its_deviation_against_a_quadrature():
    known = {"present_cost": 8.035933444774214, "present_cost_deviation": 2.6068237306932778}
    assert on_one_level(STUDY, known, 2) == pytest.approx(known, rel=1e-8)
    assert on_one_level(STUDY.replace(start=320), known, 2)["present_cost"] == pytest.approx(
        8.870903567868696, rel=1e-8
    )


def test_the_deviation_at_a_tiny_rate_keeps_its_digits():
    """For a Poisson process of costs c, the variance is λ c² / 2δ."""
    model = STUDY.replace({"lifetime.shape": 1}, age=np.inf, discount_rate=1e-12)
    value = on_one_level(model, ["present_cost", "present_cost_deviation"], 2)[
        "present_cost_deviation"
    ]
    assert value == pytest.approx(np.sqrt(25e-3 / 2e-12), rel=1e-7)


def test_the_deviation_of_a_renewal_count_against_its_series():
    model = RenewalProcess(lifetime=Gamma(2.5, rate=1), time=20)
    assert on_one_level(model, ["renewal_deviation"], 3)["renewal_deviation"] == pytest.approx(
        1.8083141320027765, rel=1e-8
    )


class Gompertz(Law):
    level: float = number(above=0)
    rate: float = number(above=0)

    def survival(self, t):
        return jnp.exp(-self.level * jnp.expm1(jnp.minimum(self.rate * t, 500.0)))

    def cdf(self, t):
        return 1 - self.survival(t)


@pytest.mark.parametrize(
    ("law", "ages"),
    [
        ((0.00391, 0.0758), (20.91316, 25.54311, 41.59988)),
        ((0.2, 0.1), (3.116368, 4.103858, 8.614490)),
    ],
)
def test_the_best_ages_that_relife_finds(law, ages):
    for corrective, age in zip((900, 500, 100), ages, strict=True):
        costs = Costs(corrective=corrective, preventive=10)
        model = AgeReplacement(lifetime=Gompertz(*law), age=1, costs=costs, discount_rate=0.04)

        def cost(at, model=model):
            return float(on_one_level(model.replace(age=at), ["present_cost"], 3)["present_cost"])

        best = minimize_scalar(cost, (0.9 * age, 1.1 * age), tol=1e-7).x
        assert best == pytest.approx(age, rel=2e-5)


@program
def _marched(model, *, names):
    return model.evaluate(Grid(level=3, steps=24, lags=24, ticks=8), names)


def marched(model, names):
    """On a grid without the meshes of a fleet, so that the kernel is marched."""
    return _marched(model, names=tuple(names))


@pytest.mark.parametrize("shape", [0.3, 0.7, 3])
def test_units_just_after_their_limit_against_a_series(shape):
    """A new unit that follows the limit, and lives briefly, has renewed as if there were none."""
    life, since = Gamma(shape, rate=1), np.array([1e-4, 0.02, 0.6])
    model = AgeReplacement(lifetime=life, age=2, start=[0, 1e-3, 2], time=since)
    value, error = renewal.solve(model)["corrective_replacements"]
    exact = gammainc(shape * np.arange(1, 200)[:, None], since).sum(axis=0)
    assert np.all(abs(value[::2] - exact) <= error[::2] + 1e-14)


def test_a_falling_hazard_in_a_list_of_starts():
    keys = {"lifetime.shape": 0.7, "time": [10, 777], "discount_rate": None}
    value, error = renewal.solve(STUDY.replace(keys, start=[0, 1, 300]))["cost"]
    alone = marched(STUDY.replace(keys, start=300, time=777), ["cost"])["cost"]
    assert value[2, 1] == pytest.approx(alone, rel=1e-6)
    assert np.all(error < 1e-6 * value)


def test_a_fleet_is_each_of_its_units():
    starts, names = (
        [0.0, 3.0, 250.0, 437.1, 500.0, 800.0],
        ["cost", "preventive_replacements", "discounted_cost", "present_cost"],
    )
    model = STUDY.replace(time=[0.0, 250.0, 620.0, 1300.0])
    fleet = on_one_level(model.replace(start=starts), names, 2)
    for unit, start in enumerate(starts):
        for name, value in marched(model.replace(start=start), names).items():
            assert fleet[name][unit] == pytest.approx(value, rel=1e-6, abs=1e-6), (start, name)
    assert fleet["preventive_replacements"][:, 0] == pytest.approx([0, 0, 0, 0, 1, 1], abs=1e-9)


def test_a_fleet_whose_law_has_ends():
    model = STUDY.replace(
        lifetime=Uniform(200, 900), start=[100, 600], time=1230, discount_rate=None
    )
    assert_simulated(model, ["cost", "cost_deviation"], level=2)
    with pytest.raises(renewal.InputError, match=r"start.1 = 900.0 must be an age"):
        model.replace(start=[100, 900])


def test_an_optimum_holds_the_deviation_that_its_goal_names():
    def discounted(age, power, paid):
        """E[cost ** paid * discount ** power] over one cycle."""
        life, rate = weibull_min(2.5, scale=1000), 4e-4 * power
        failing = quad(lambda t: np.exp(-rate * t) * life.pdf(t), 0, age)[0]
        return 5**paid * failing + np.exp(-rate * age) * life.sf(age)

    cap = "present_cost_deviation <= 2.3"
    best = renewal.optimize(
        STUDY.replace(time=None), {"age": (300, 600)}, minimize="present_cost", require=cap
    )
    age = best.at["age"]
    mean = discounted(age, 1, 1) / (1 - discounted(age, 1, 0))
    square = (discounted(age, 2, 2) + 2 * mean * discounted(age, 2, 1)) / (
        1 - discounted(age, 2, 0)
    )
    assert np.sqrt(square - mean**2) == pytest.approx(2.3, rel=1e-7)
    assert best["present_cost_deviation"].value == pytest.approx(2.3, rel=1e-7)
    assert best.binding == (cap,)
    assert "cost_rate" in best
