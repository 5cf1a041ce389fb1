"""The key discount_rate of imperfect repair, two units and usage."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gammaincc
from scipy.stats import poisson

from renewal import InputError, optimize, solve
from renewal._solving._evaluate import evaluate, evaluate_level
from renewal.models import GammaWear, Usage, two_unit, usage
from renewal.validation import simulate
from renewal.validation._cases import REPAIR, UNITS

MONEY = ("discounted_cost", "present_cost")
LIMITS = ("cost", "cost_rate", *MONEY, "equivalent_cost_rate")
USAGE = Usage(
    failure_level=4,
    threshold=3,
    period=3,
    age=[6, 2.5],
    transition=[[0.7, 0.3], [0.2, 0.8]],
    wear=GammaWear(shape=[0.5, 1.5], rate=1),
    costs=usage.Costs(
        corrective=30, preventive=5, downtime=20, health_inspection=1, usage_inspection=2
    ),
    time=7.6,
    discount_rate=0.4,
)
TABLE = two_unit.Costs(by_action=[[3, 18, 100], [11, 30, 90], [120, 70, 250]])


def assert_simulated(model, found, paths=10_000):
    for name, (value, error) in simulate(model, paths=paths, seed=3, results=list(found)).items():
        assert np.all(abs(found[name] - value) < 4 * error), name


def assert_undiscounted_in_the_limit(model, grid):
    slight, none = (evaluate(model.replace(discount_rate=r), grid, LIMITS) for r in (1e-9, 0))
    # Discounting itself moves each by less than the rate times this time.
    for found, share in ((slight, 1e-9 * model.time), (none, 1e-12)):
        assert found["discounted_cost"] == pytest.approx(found["cost"], rel=share)
        assert found["equivalent_cost_rate"] == pytest.approx(found["cost_rate"], rel=share)
    assert slight["present_cost"] == pytest.approx(1e9 * slight["equivalent_cost_rate"], rel=1e-14)
    assert none["present_cost"] == np.inf


# By Laplace inversion, with its errors.
@pytest.mark.parametrize(
    ("repair", "references"),
    [
        ("degradation", [(80.43059745993958, 8.1e-6), (93.60430234956333, 9.4e-6)]),
        ("age", [(82.14016795541905, 4.8e-5), (94.83818067451517, 1e-5)]),
    ],
)
def test_imperfect_repair_meets_its_references(repair, references):
    model = REPAIR.replace(repair=repair, discount_rate=0.03)
    found = evaluate(model, model.plan(), LIMITS if repair == "degradation" else MONEY)
    for name, (value, error) in zip(MONEY, references, strict=True):
        assert found[name] == pytest.approx(value, abs=error)
    if repair == "degradation":
        assert_undiscounted_in_the_limit(model, model.plan())


def test_the_repair_simulator_discounts_downtime_in_progress():
    # The team comes at 10 to a system that has failed from the start.
    model = REPAIR.replace(start=10, time=[4, 10], discount_rate=0.2)
    exact = 2 * (1 - np.exp(-0.2 * model.time)) / 0.2 + np.array([0, 100 * np.exp(-2)])
    np.testing.assert_allclose(simulate(model, paths=9, results=MONEY[0])[MONEY[0]].value, exact)
    assert_simulated(REPAIR.replace(discount_rate=0.03), {MONEY[0]: 80.4306, MONEY[1]: 93.6043})


@pytest.mark.parametrize("policy", ["joint", "separate", "corrective"])
def test_two_units_agree_with_their_simulator(policy):
    model = UNITS.replace(policy=policy, costs=TABLE, discount_rate=0.3)
    assert_simulated(model, {"present_cost": solve(model)["present_cost"].value}, 30_000)
    for rate in (0, 1e-9):
        found = solve(model.replace(discount_rate=rate))
        expected = pytest.approx(found["cost_rate"].value, rel=1e-13 + 10 * rate)
        assert found["equivalent_cost_rate"].value == expected


@pytest.mark.parametrize(("limits", "rate"), [([0, 0.4], 0.02), ([1, 30], 0.01), ([90, 70], 0.5)])
def test_separate_stops_are_the_sum_over_inspections(limits, rate):
    counts = np.arange(1, int(max(limits) + 45 / rate))
    stops = np.zeros(len(counts))
    for mean in limits:
        lives, replaced = poisson.pmf(counts - 1, mean), np.zeros(len(counts))
        for n in range(len(counts)):
            replaced[n] = lives[n] + lives[:n] @ replaced[:n][::-1]
        stops += (1 - stops) * replaced
    exact = stops * np.exp(-rate * counts)
    model = UNITS.replace(policy="separate", failure_level=[99, 99], threshold=limits)
    found = solve(model.replace(costs=two_unit.Costs(setup=1), discount_rate=rate))
    assert found["present_cost"].value == pytest.approx(exact.sum(), rel=1e-11, abs=0)


def test_separate_units_refuse_a_sum_that_is_too_long():
    model = UNITS.replace(policy="corrective", rate=1000, discount_rate=1e-7)
    with pytest.raises(InputError, match=r"discount_rate = 1e-07 .* Raise it to 0\.00062"):
        solve(model)
    assert np.isnan(evaluate(model, model.replace(rate=1).plan())["present_cost"])


def test_the_present_cost_can_be_optimised():
    model = UNITS.replace(threshold=3, discount_rate=0.3)
    best = optimize(model, {"threshold": (1, 4)}, minimize="present_cost")
    near = [model.replace(threshold=best.at["threshold"] + step) for step in (-0.01, 0.01)]
    assert min(solve(one)["present_cost"].value for one in near) > best["present_cost"].value


def test_usage_agrees_with_its_simulator():
    model = USAGE.replace(policy="hubm2", threshold=[3, 2], period=[3, 1], usage_period=2)
    grid = model.plan().refined(-2)
    found = evaluate(model, grid, LIMITS)
    assert_simulated(model, {name: found[name] for name in MONEY}, 20_000)
    assert_undiscounted_in_the_limit(model, grid)


@pytest.mark.parametrize("policy", ["hbm", "ubm"])
def test_one_profile_replaced_at_fixed_times_has_a_closed_form(policy, monkeypatch):
    monkeypatch.setattr(usage._sampled, "_PATH_STEPS", 4e5)
    alike = {"transition": [[1]], "wear.shape": 1.5, "threshold": 0, "age": 3}
    model, rate = USAGE.replace(alike, policy=policy), 0.4

    def down(time):
        return 20 * quad(lambda s: np.exp(-rate * s) * gammaincc(1.5 * s, 4), 0, time)[0]

    worth, inspection = np.exp(-3 * rate), {"hbm": 1, "ubm": 2}[policy]
    life = down(3) + worth * (5 + 25 * gammaincc(4.5, 4) + inspection)
    exact = (life * (1 + worth) + worth**2 * down(1.6), life / (1 - worth))
    found = evaluate_level(model, model.plan(), MONEY)
    for name, value in zip(MONEY, exact, strict=True):
        allowed = 4 * found.standard_errors[name] if policy == "ubm" else 1e-6
        assert abs(found.values[name] - value) < allowed < 4e-3 * value


def test_ubm_follows_a_slow_chain_past_its_burn_in(monkeypatch):
    monkeypatch.setattr(usage._sampled, "_PATH_STEPS", 1e5)
    slow = {"transition": [[0.99, 0.01], [0, 1]], "age": [2, 1], "period": 1, "time": None}
    model = USAGE.replace(slow, policy="ubm", discount_rate=0.03)
    found, _, errors = evaluate_level(model, model.plan(), MONEY[1:])
    simulated = simulate(model, paths=1000, results="present_cost")["present_cost"]
    allowed = 4 * np.hypot(errors["present_cost"], simulated.error)
    assert abs(found["present_cost"] - simulated.value) < allowed


@pytest.mark.parametrize(
    "model", [REPAIR, UNITS, USAGE.replace(age=None)], ids=["repair", "two-unit", "usage"]
)
def test_odd_rates_are_refused_or_remarked_on(model):
    with pytest.raises(InputError, match=r"discount_rate = -0\.1"):
        solve(model.replace(discount_rate=-0.1))
    assert "infinite" in model.replace(discount_rate=0).notes()[-1]
    assert "5 % is 0.05" in model.replace(discount_rate=5).notes()[-1]
    assert model.replace(discount_rate=0.05).notes() == model.replace(discount_rate=None).notes()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("cost_deviation", "only mean costs.*simulate"),
        ("present_cost_deviation", "only mean costs.*simulate.*discount_rate"),
        ("present_cost", "need the key discount_rate"),
    ],
)
def test_a_missing_result_says_why(name, message):
    with pytest.raises(InputError, match=message):
        solve(UNITS, results=name)
