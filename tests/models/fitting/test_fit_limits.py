"""Few failures, heavy censoring and bounds: intervals against profiles and optima found here."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import renewal
from renewal.models import AgeReplacement, fit
from renewal.models.age_replacement import Costs
from renewal.validation.simulators.field_data import draw_lives, draw_readings


def weibull_profile(time, status, count):
    """Given the shape, the best scale is known. This gives the best shape, and the height."""
    time, status, count = np.array(time, float), np.array(status, bool), np.array(count)
    failures = count @ status

    def height(shape):
        rate = failures / (count @ time**shape)
        return failures * (np.log(rate * shape) - 1) + (shape - 1) * (count * status) @ np.log(time)

    found = optimize.minimize_scalar(
        lambda s: -height(s), bounds=(0.01, 20), options={"xatol": 1e-9}
    )
    return found.x, height


@pytest.mark.parametrize(("shape", "failures"), [(0.2, 19), (0.08, 12), (4.0, 6), (1.0, 2)])
def test_few_failures_in_a_large_fleet_have_the_likelihood_ratios_interval(shape, failures):
    ages = 1400 * np.random.default_rng(0).random(failures) ** (1 / shape)
    data = {"time": [*ages, 1400], "status": [1] * failures + [0], "count": [1] * failures + [4000]}
    best, height = weibull_profile(**data)
    fitted = fit(**data, law="weibull", compare=True)
    assert (fitted["shape"].value, fitted.log_likelihood) == pytest.approx(
        (best, height(best)), 1e-5
    )
    falls = [2 * (height(best) - height(end)) for end in fitted.interval("shape")]
    assert np.sqrt(falls) == pytest.approx(1.96, abs=0.02)
    assert all("aic" in one for one in fitted.candidates)


def aged(law):
    return AgeReplacement(lifetime=law, age=5, costs=Costs(corrective=5, preventive=1))


def best_age(shape, scale):
    law = stats.weibull_min(shape, scale=scale)
    ages = np.linspace(0, 3 * scale, 3001)
    lengths = integrate.cumulative_trapezoid(law.sf(ages), ages)
    return ages[1:][np.argmin((1 + 4 * law.cdf(ages[1:])) / lengths)]


def lives(shape, count):
    quantiles = stats.weibull_min(shape, scale=10).ppf((np.arange(count) + 0.5) / count)
    return fit(time=quantiles, law="weibull")


@pytest.mark.parametrize("bounds", [None, (1, 30)])
@pytest.mark.parametrize(("shape", "count"), [(1.5, 8), (1.15, 60), (0.9, 12)])
def test_the_best_age_is_open_above_where_the_shape_may_be_1(shape, count, bounds):
    fitted = lives(shape, count)
    least, most = fitted.interval("shape")
    best = renewal.optimize(
        aged(fitted.lifetime), {"age": bounds}, minimize="cost_rate", strict=False
    )
    found = fitted.intervals(best)
    low, high = found.interval("age")
    assert least < 1 < most
    assert high == np.inf
    assert 0.5 < low / best_age(most, fitted["scale"].value) < 1.2
    assert found["age"].error > 0


def test_a_key_on_a_bound_of_the_search_reaches_to_the_true_optimum():
    fitted = lives(3, 200)
    model, free = aged(fitted.lifetime), best_age(fitted["shape"].value, fitted["scale"].value)
    expected = fitted.intervals(renewal.optimize(model, "age", minimize="cost_rate")).interval(
        "age"
    )
    assert expected[0] < 0.98 * free
    for top, low in ((0.98 * free, expected[0]), (0.5 * free, 0.5 * free)):
        found = fitted.intervals(renewal.optimize(model, {"age": (1, top)}, minimize="cost_rate"))
        assert found.interval("age") == pytest.approx((low, expected[1]), rel=0.02)
        assert found["age"].error > 0


def test_a_key_that_no_likely_law_moves_from_its_bound_says_so():
    fitted = lives(0.5, 60)
    best = renewal.optimize(aged(fitted.lifetime), "age", minimize="cost_rate", strict=False)
    found = fitted.intervals(best)
    assert found.interval("age") == (np.inf, np.inf)
    assert np.isnan(found["age"].error)
    assert "stays on its bound" in repr(found)


def test_a_parameter_on_its_bound_has_an_error_and_carries_it():
    data = draw_readings(np.random.default_rng(0), {"shape": 2.0, "rate": 1.0}, 8, 6)
    data["level"] *= data["time"][:, -1:] / data["level"][:, -1:]
    fitted = fit(**data, varying_units=True)
    (value, error), (_, high) = fitted["rate_variation"], fitted.interval("rate_variation")
    assert (value, error) == (0, pytest.approx(high / 1.959964))
    square = fitted.propagate(lambda wear: wear.rate_variation**2)
    assert square.interval("value") == pytest.approx((0, high**2))
    assert square["value"].error > 0


def test_a_move_between_profiles_that_was_never_seen_has_an_error():
    levels = np.random.default_rng(0).gamma(2, size=(4, 8)).cumsum(axis=1)
    fitted = fit(time=np.arange(8), level=levels, profile=np.tile([0, 0, 0, 0, 1, 1, 1, 1], (4, 1)))
    assert fitted["transition"].value[1, 0] == 0
    assert fitted["transition"].error.min() > 0.05


def test_a_shape_that_the_gauge_hides_has_no_upper_limit():
    fitted = fit(time=[0, 1, 2, 4, 5, 7], level=[0, 0, 0, 2, 2, 4], resolution=1)
    assert fitted.interval("shape")[1] == fitted.interval("rate")[1] == np.inf
    assert "no upper limit to shape" in fitted.notes[0]


def test_a_function_of_a_young_fleets_law_stays_positive():
    data = draw_lives(np.random.default_rng(0), "weibull", {"shape": 3, "scale": 10}, 1500, "young")
    fitted = fit(**data, law="weibull")
    found = fitted.propagate(lambda law: law.scale)
    assert found.interval("value") == pytest.approx(fitted.interval("scale"))
