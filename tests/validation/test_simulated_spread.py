"""Deviations, quantiles and present values, which the driver derives for every simulator."""

from functools import reduce

import numpy as np
import pytest
from scipy import stats

from renewal import InputError, Result
from renewal.validation import simulate
from renewal.validation._build import law
from renewal.validation._cases import AGE, RENEWALS, REPAIR, UNITS
from renewal.validation._tally import merge, summarise

POISSON = RENEWALS.replace(lifetime=law("exponential", rate=1), time=[4, 30])


def pooled(batches, percent=None):
    return reduce(merge, (summarise(batch, percent or "deviation") for batch in batches)).estimate()


def assert_near(found, exact):
    assert np.all(abs(found.value - exact) <= 4 * found.error), (found, exact)


@pytest.mark.parametrize("percent", [None, 95])
def test_batches_equal_one_pass_despite_a_large_offset(percent):
    values = 1e6 + np.random.default_rng(0).exponential(size=(1000, 3))
    found = pooled(np.split(values, [1, 10, 700]), percent)
    np.testing.assert_allclose(found, pooled([values], percent), rtol=1e-8)
    plain = (
        np.quantile(values, 0.95, 0, method="inverted_cdf") if percent else values.std(0, ddof=1)
    )
    np.testing.assert_allclose(found.value, plain, rtol=1e-8)


@pytest.mark.parametrize("percent", [None, 50])
def test_standard_errors_match_the_spread_between_runs(percent):
    runs = 300
    values, errors = pooled([np.random.default_rng(1).gamma(3, size=(10_000, runs))], percent)
    assert values.std(ddof=1) / errors.mean() == pytest.approx(1, abs=4 / np.sqrt(2 * runs))


def test_a_poisson_count_has_its_deviation_and_quantiles():
    names = ["renewal_deviation", "renewal_quantile_90", "renewal_function"]
    found = simulate(POISSON, paths=25_000, results=names)
    assert_near(found[names[0]], np.sqrt([4, 30]))
    assert_near(found[names[1]], stats.poisson.ppf(0.9, [4, 30]))
    assert found.notes == ()
    plain = simulate(POISSON, paths=25_000)
    np.testing.assert_array_equal(plain[names[2]], found[names[2]])
    assert list(plain) == ["renewal_function", "renewal_rate"]


def test_renewals_of_age_replacement_come_on_request():
    model = AGE.replace(lifetime=law("exponential", rate=1), age=np.inf, time=9)
    found = simulate(model, paths=5000, results=["renewal_deviation", "cost_deviation", "renewals"])
    for name, exact in zip(found, (3, 15, 9), strict=True):
        assert_near(found[name], exact)
    assert "renewals" not in simulate(model, paths=9)


def test_each_start_of_age_replacement_has_its_own_first_life():
    model = AGE.replace(lifetime=law("fixed", value=9), age=2, time=[0, 1.5, 2])
    found = simulate(model.replace(start=[0, 0.5, 2, 3], discount_rate=0.1), paths=5)
    early, late = np.exp([-0.15, -0.2])
    exact = [[0, 0, late], [0, early, early], [1, 1, 1 + late], [1, 1, 1 + late]]
    np.testing.assert_allclose(found["discounted_cost"].value, exact)
    present = np.array([late, early, 1, 1]) / (1 - late)
    np.testing.assert_allclose(found["present_cost"].value, present, rtol=np.exp(-15.5))


def test_age_replacement_meets_its_references_by_quadrature():
    model = AGE.replace(discount_rate=0.0004, start=[0, 320], time=None)
    found = simulate(model, paths=10_000, results=["present_cost", "present_cost_deviation"])
    assert_near(found["present_cost"], [8.035933, 8.870904])
    assert_near(Result(*np.array(found["present_cost_deviation"])[:, 0]), 2.606824)


def test_the_present_cost_of_independent_stops_has_its_deviation():
    # Every inspection replaces both units, and finds each failed with the chance 1 / e.
    model = UNITS.replace(failure_level=[1, 1], threshold=0, discount_rate=0.5)
    found = simulate(model, paths=5000, results=["present_cost", "present_cost_deviation"])
    assert_near(found["present_cost"], (21 + 2 * 99.5 / np.e) / np.expm1(0.5))
    variance = 2 * 99.5**2 * (1 - 1 / np.e) / np.e / np.expm1(1)
    assert_near(found["present_cost_deviation"], variance**0.5)


def test_discounting_changes_no_other_digit():
    plain, found = (simulate(REPAIR.replace(discount_rate=r), paths=300) for r in (None, 0.1))
    assert {name: found[name] for name in plain} == plain.results
    assert found["equivalent_cost_rate"].value == pytest.approx(0.1 * found["present_cost"].value)


@pytest.mark.parametrize("model", [REPAIR, UNITS], ids=["derived", "its own"])
@pytest.mark.parametrize(("rate", "reason"), [(0, "no end"), (1e-9, "events"), (1e-320, "events")])
def test_a_present_cost_out_of_reach_is_left_out(model, rate, reason):
    found = simulate(model.replace(discount_rate=rate), results="present_cost_quantile_5")
    assert not found.results
    assert reason in found.notes[0]


def test_a_quantile_beyond_the_samples_is_left_out():
    assert "5 of 500" in simulate(REPAIR, paths=500, results="cost_quantile_99").notes[0]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        *((f"cost_quantile_{bad}", "from 1 to 99") for bad in (0, 100, 97.5, "")),
        ("cost_rate_deviation", "not the outcome of one path"),
        ("present_cost_deviation", "needs the key discount_rate"),
        ("cost_quantile_95", "keep every sample"),
    ],
)
def test_a_spread_that_cannot_be_had_says_why(name, message):
    with pytest.raises(InputError, match=message):
        simulate(REPAIR, paths=10**8, results=name)
