"""Kijima's models, and their two classical limits."""

import math

import numpy as np
import pytest

import renewal
from renewal.cli.studies import load_study
from renewal.laws import Gamma, Lognormal, Uniform, Weibull
from renewal.models import RenewalProcess
from renewal.validation import simulate
from tests.agreement import assert_simulated, on_one_level, solve

pytestmark = pytest.mark.usefixtures("interpreted")

STUDY = load_study("virtual-age").model


def test_kijima_one_against_an_independent_quadrature():
    value, error = solve(STUDY)["failures"]
    assert abs(value - 8.20972184459466) <= error + 9.2e-6


def test_a_simulation_waits_for_a_slow_age_to_settle_or_says_that_it_has_not():
    def simulated(efficiency):
        keys = {"repair": "whole-age", "period": np.inf, "time": None, "costs.repair": 1}
        model = STUDY.replace(keys, lifetime=Weibull(scale=1, shape=2), efficiency=efficiency)
        return simulate(model, paths=2000, results="cost_rate")

    # At the age v a run lasts 1 / 2v, and a repair takes εv back. This is exact to the order ε.
    value, error = simulated(5e-4)["cost_rate"]
    assert abs(value - np.sqrt(2 / 5e-4)) <= 4 * error + 1e-3 * value
    # This age drifts too slowly to show within 2,000 repairs, long before it has settled.
    assert "cost_rate" not in simulated(1.2e-4)
    unsettled = simulated(1e-5)
    assert "cost_rate" not in unsettled
    assert any("not settled" in note for note in unsettled.notes)


def test_minimal_repair_is_a_poisson_process_in_each_period():
    model = STUDY.replace(efficiency=0, period=8, time=[5, 16, 21], start=[0, 3])
    values = on_one_level(model, ["failures", "cost", "cost_rate", "renewal_deviation"], 2)

    def hazard(age):
        return (np.asarray(age) / 10) ** 2.5

    start = np.array([[0.0], [3.0]])
    expected = (
        hazard(start + np.array([[5, 8, 8]]))
        - hazard(start)
        + np.array([[0, hazard(8), hazard(8) + hazard(5)]])
    )
    assert values["failures"] == pytest.approx(expected, rel=1e-6)
    assert values["cost"] == pytest.approx(5 * expected + np.array([[0, 2, 2]]), rel=1e-6)
    assert values["renewal_deviation"] == pytest.approx(np.sqrt(expected), rel=1e-5)
    assert values["cost_rate"] == pytest.approx((1 + 5 * hazard(8)) / 8, rel=1e-6)


@pytest.mark.parametrize(
    ("shape", "keys", "name", "exact"),
    [
        (6, {"time": 20}, "failures", 64),
        (2.5, {"time": [1, 35], "start": 40}, "failures", np.array([4.1, 7.5]) ** 2.5 - 32),
        (0.5, {"time": None, "discount_rate": 0.05}, "present_cost", 5 * np.sqrt(np.pi / 2)),
    ],
)
def test_minimal_repair_with_a_steep_or_a_falling_hazard(shape, keys, name, exact):
    model = STUDY.replace({"lifetime.shape": shape}, efficiency=0, **keys)
    value, error = solve(model, results=name)[name]
    assert np.all(abs(value - exact) <= error)


@pytest.mark.parametrize(
    ("lifetime", "efficiency"), [(Lognormal(mu=2, sigma=0.8), 0.6), (Gamma(3, rate=0.3), 0.1)]
)
def test_ages_that_settle_with_a_long_tail(lifetime, efficiency):
    model = STUDY.replace(repair="whole-age", lifetime=lifetime, efficiency=efficiency, time=None)
    mean, error = simulate(model, paths=4000)["cost_rate"]
    assert abs(solve(model)["cost_rate"].value - mean) <= 4 * error < 0.02 * mean


def test_a_present_value_whose_mean_dwarfs_its_deviation():
    """Minimal repair is a Poisson process, whose variance is its mean at twice the rate."""
    model = STUDY.replace(efficiency=0, time=None, discount_rate=0.002)
    value, error = solve(model, results="present_cost_deviation")["present_cost_deviation"]
    assert abs(value - 5 * np.sqrt(math.gamma(3.5) / 0.04**2.5)) <= error


def test_many_starts_are_interpolated():
    starts = np.linspace(0, 12, 25)
    value, error = solve(STUDY.replace(efficiency=0, start=starts, time=9))["failures"]
    assert np.all(abs(value - ((starts + 9) / 10) ** 2.5 + (starts / 10) ** 2.5) <= error)


def test_a_full_repair_is_block_replacement():
    count = on_one_level(RenewalProcess(lifetime=STUDY.lifetime, time=12), level=3)[
        "renewal_function"
    ]
    model = STUDY.replace(efficiency=1, period=12, time=None)
    assert on_one_level(model, level=3)["cost_rate"] == pytest.approx(
        (1 + 5 * count) / 12, rel=1e-7
    )


def test_kijima_two_settles_to_a_rate():
    assert_simulated(STUDY.replace(repair="whole-age", start=4, discount_rate=0.1))


@pytest.mark.parametrize("period", [12, np.inf])
def test_discounting_and_deviations(period):
    model = STUDY.replace(period=period, discount_rate=0.2, start=5)
    assert_simulated(
        model,
        ["discounted_cost", "present_cost", "cost_deviation", "present_cost_deviation"],
        paths=10_000,
    )


def test_what_does_not_exist_is_said():
    assert "grows for ever" in STUDY.undefined()["cost_rate"]
    with pytest.raises(renewal.InputError, match="time is missing"):
        renewal.solve(STUDY.replace(time=None))
    with pytest.raises(renewal.InputError, match="lifetime must have no upper end"):
        STUDY.replace(lifetime=Uniform(1, 2))


@pytest.mark.parametrize("key", ["time", "period"])
def test_a_very_long_run_names_the_size_limit(key):
    with pytest.raises(renewal.InputError, match=rf"{key} = 1e\+06 is past the size limit"):
        renewal.solve(STUDY.replace({key: 1e6}))
