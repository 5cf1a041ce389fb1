"""Deviations of the models whose kernels are written by hand."""

import math

import jax
import pytest

from renewal.cli.studies import load_study
from renewal.laws import Exponential, Fixed, Gamma
from renewal.models import GammaWear
from tests.agreement import assert_simulated, on_one_level, solve

ALL = ["cost_deviation", "discounted_cost_deviation", "present_cost_deviation", "renewal_deviation"]
REPAIR = load_study("imperfect-repair").model.replace(time=30.0, discount_rate=0.15)
USAGE = load_study("usage").model.replace(
    failure_level=6.0,
    threshold=[4.5, 4.0],
    period=[4.0, 2.0],
    transition=[[0.7, 0.3], [0.4, 0.6]],
    wear=GammaWear(shape=[0.3, 2.0], rate=1.0),
    policy="hubm1",
    time=[2.5, 11.3],
    discount_rate=0.3,
)
CHECKING = load_study("sequential-checking").model.replace(time=None)


def test_model_one_is_the_alarm_block():
    """The values are those of `ModelOne` in the tests of the blocks, which takes half a minute."""
    block = {"cost_deviation": 23.3916852, "present_cost_deviation": 2.74757192}
    assert on_one_level(REPAIR.replace(start=1.0), block, 2) == pytest.approx(block, rel=1e-5)


@pytest.mark.parametrize(("repair", "names"), [("degradation", ALL[1::2]), ("age", ALL[::2])])
def test_dear_downtime_and_an_alarm_at_the_start(repair, names):
    keys = {"start": 5.0, "efficiency": 0.7, "costs.downtime": 40.0}
    assert_simulated(REPAIR.replace(repair=repair, **keys), names, paths=10_000)


def test_inspections_that_follow_the_profile():
    assert_simulated(USAGE, ALL)


def test_a_profile_that_is_seen_on_its_own_clock():
    assert_simulated(USAGE.replace(policy="hubm2", usage_period=4.0), ALL[::2], level=0)


def test_the_slope_of_a_deviation():
    def spread(rate):
        model = USAGE.replace(time=None, **{"wear.rate": rate})
        return solve(model, grid=grid, results=ALL[2])[ALL[2]].value

    grid = USAGE.replace(time=None).plan().refined(-1)
    difference = (spread(1.0001) - spread(0.9999)) / 0.0002
    assert float(jax.grad(spread)(1.0)) == pytest.approx(float(difference), rel=1e-5)


def test_the_sampled_policy_declares_none():
    assert not any(one.on_request for one in USAGE.replace(policy="ubm", period=2.0).quantities())


def test_the_time_to_failure():
    waits = (Gamma(shape=2.0, rate=1.0), Fixed(math.inf), Exponential(rate=2.0), Fixed(0.5))
    assert_simulated(CHECKING.replace(inspection=waits), ["time_to_failure_deviation"])


def test_a_system_that_is_never_inspected_has_a_sum_of_exponential_stays():
    found = on_one_level(
        CHECKING.replace(inspection=Fixed(math.inf)), ["time_to_failure_deviation"]
    )
    exact = math.hypot(1 / 0.5, 1 / 0.4, 1 / 0.3, 1 / 0.2)
    assert found["time_to_failure_deviation"] == pytest.approx(exact, rel=1e-7)
