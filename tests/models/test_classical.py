"""The renewal process and age replacement against series, closed forms and simulation."""

import math

import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

from renewal import Grid, InputError, optimize, solve
from renewal._programs import program
from renewal.laws import Exponential, Fixed, Gamma, Mixture, Normal, Uniform, Weibull
from renewal.models import AgeReplacement, RenewalProcess
from renewal.models.age_replacement import Costs
from renewal.validation import simulate

pytestmark = pytest.mark.usefixtures("interpreted")

values = program(lambda model, grid: model.evaluate(grid))


def weibull_series(shape, time, terms=150):
    """M and m as power series in time^shape, by inverting f*/(1 − f*) term by term."""
    with mpmath.workdps(80):
        shape, time = mpmath.mpf(shape), mpmath.mpf(time)
        life = [mpmath.gamma(k * shape + 1) / mpmath.factorial(k) for k in range(terms)]
        series = [0]
        for k in range(1, terms):
            series.append(life[k] - sum(life[j] * series[k - j] for j in range(1, k)))
        parts = [
            -((-(time**shape)) ** k) * series[k] / mpmath.gamma(k * shape + 1) for k in range(terms)
        ]
        return float(sum(parts)), float(sum(k * shape * p for k, p in enumerate(parts)) / time)


def test_the_series_agrees_with_independent_values():
    assert weibull_series(0.5, 2)[0] == pytest.approx(2.047613594824537, abs=1e-13)
    assert weibull_series(3, 1)[0] == pytest.approx(0.6723291002383116, abs=1e-13)


@pytest.mark.parametrize(
    ("shape", "time"), [(0.3, 1), (0.5, 1), (0.5, 2), (2, 2), (3, 2), (5, 1.5)]
)
def test_weibull_lives_reach_nine_digits_with_errors_that_cover(shape, time):
    solution = solve(RenewalProcess(lifetime=Weibull(shape, scale=1), time=time), tol=1e-9)
    names = ("renewal_function", "renewal_density")
    for name, exact in zip(names, weibull_series(shape, time), strict=True):
        assert abs(solution[name].value - exact) <= solution[name].error


@pytest.mark.parametrize("shape", [0.3, 0.5, 1, 2.5, 5])
def test_gamma_lives_with_another_first_life_at_times_of_all_sizes(shape):
    times = np.array([0, 0.01, 0.3, 20])
    model = RenewalProcess(
        lifetime=Gamma(shape, rate=1), first_lifetime=Gamma(0.7, rate=1), time=times
    )
    found = values(model, model.plan().refined(3))
    sums = stats.gamma(0.7 + shape * np.arange(500)[:, None])
    for name, exact in [("renewal_function", sums.cdf), ("renewal_density", sums.pdf)]:
        assert np.asarray(found[name]) == pytest.approx(exact(times).sum(axis=0), rel=1e-9)
    assert found["renewal_rate"] == pytest.approx(1 / shape)


@pytest.mark.parametrize("shape", [0.3, 0.5, 2.5, 5])
def test_a_curve_is_read_off_the_polynomials_with_errors_that_cover(shape):
    times = np.linspace(0, 10, 41)[1:]
    model = RenewalProcess(lifetime=Gamma(shape, rate=1), time=times)
    assert not model.plan().sizes.iterate
    assert model.replace(lifetime=Uniform(1, 2)).plan().sizes.iterate
    found = solve(model, grid=Grid(level=5, steps=48, lags=48, bands=2, sizes=(0,)))
    sums = stats.gamma(shape * np.arange(1, 500)[:, None])
    for name, exact in [("renewal_function", sums.cdf), ("renewal_density", sums.pdf)]:
        value, error = map(np.asarray, found[name])
        assert np.all(abs(value - exact(times).sum(axis=0)) <= error)
        assert np.all(error < 1e-6)


def test_a_renewal_at_exactly_the_time_counts():
    model = RenewalProcess(lifetime=Fixed(0.1), time=[0.05, 0.3, 0.3 - 1e-9, 1])
    counts = [0, 3, 2, 10]
    assert np.asarray(values(model, model.plan())["renewal_function"]) == pytest.approx(counts)
    assert simulate(model, paths=10)["renewal_function"].value.tolist() == counts


def test_a_life_of_zero_is_refused():
    with pytest.raises(InputError, match="lifetime must not be 0"):
        RenewalProcess(lifetime=Fixed(0), time=1)
    with pytest.raises(InputError, match="first_lifetime = 2 must be a Law"):
        RenewalProcess(lifetime=Fixed(1), first_lifetime=2)
    with pytest.raises(InputError, match=r"age = 0\.0 must be"):
        AgeReplacement(lifetime=Fixed(1), age=0)


def test_the_preventive_count_jumps_at_the_age():
    times = np.array([1 - 1e-9, 1, 1.5, 2])
    model = AgeReplacement(lifetime=Exponential(rate=1), age=1, time=times)
    grid = model.plan()
    found = values(model, grid)
    # A unit that is new at u, at time 0 or after a failure, is replaced at u + k with e^(−k).
    exact = [0, 1 / math.e, 1.5 / math.e, 2 / math.e + math.exp(-2)]
    assert np.asarray(found["preventive_replacements"]) == pytest.approx(exact, abs=1e-12)
    assert np.asarray(found["corrective_replacements"]) == pytest.approx(times, abs=1e-12)
    endless = values(model.replace(age=math.inf), grid.join(model.replace(age=math.inf).plan()))
    assert not endless["preventive_replacements"].any()
    assert np.asarray(endless["corrective_replacements"]) == pytest.approx(times, abs=1e-12)


STUDY = AgeReplacement(
    lifetime=Weibull(2.5, scale=1000), age=500, costs=Costs(corrective=5, preventive=1)
)


@jax.jit
def rate_and_slope(model):
    rate, slopes = jax.value_and_grad(lambda at: at.evaluate(STUDY.plan())["cost_rate"])(model)
    return rate, slopes.age


def test_cost_rate_and_its_optimum():
    rate, slope = rate_and_slope(STUDY)
    assert rate == pytest.approx(0.0034624929139635877, rel=1e-11)
    best, flat = rate_and_slope(STUDY.replace(age=493.04696))
    assert best == pytest.approx(0.0034620427387892687, rel=1e-11)
    assert abs(flat) < 1e-5 * slope


@pytest.mark.parametrize("shape", [0.3, 1, 2.5])
def test_an_infinite_age_runs_to_failure(shape):
    rate, slope = rate_and_slope(STUDY.replace({"age": math.inf, "lifetime.shape": shape}))
    assert rate == pytest.approx(5 / (1000 * math.gamma(1 + 1 / shape)), rel=1e-10)
    assert slope == 0
    assert not STUDY.range("age").open_high


@pytest.mark.parametrize("age", [0.3, 0.7, 1.0, math.inf])
def test_a_mixed_life_agrees_with_simulation(age):
    life = Mixture([0.3, 0.3, 0.4], [Fixed(0.7), Uniform(0.5, 1.2), Weibull(0.6, scale=1)])
    model = STUDY.replace(lifetime=life, age=age, time=2.8)
    found = values(model, model.replace(age=math.inf).plan())
    for name, result in simulate(model, paths=40_000, seed=1)._as_seen.items():
        assert abs(found[name] - result.value) <= 4 * result.error + 1e-12, name


def test_an_age_that_is_all_but_never_reached_is_not_zero_with_no_error():
    life, spared = Weibull(shape=2, scale=1), math.exp(-49)
    found = solve(AgeReplacement(lifetime=life, age=7, time=7.001))
    rate, count = found["preventive_replacement_rate"], found["preventive_replacements"]
    assert rate.value == pytest.approx(spared / math.gamma(1.5), rel=1e-9, abs=0)
    assert abs(count.value - spared) <= count.error < 1e-19


@pytest.mark.parametrize("shape", [0.4, 1, 2.5])
@pytest.mark.parametrize("time", [0.3, 1.45, 2.8, 9.3])
def test_a_location_delays_each_renewal(shape, time):
    counts, life = np.arange(1, 30), Gamma(shape, rate=2, location=0.7)
    exact = stats.gamma.cdf(time - 0.7 * counts, counts * shape, scale=0.5).sum()
    value, error = solve(RenewalProcess(lifetime=life, time=time), results="renewal_function")[
        "renewal_function"
    ]
    assert abs(value - exact) <= error + 1e-15


def test_the_best_age_of_a_three_parameter_weibull_life():
    life = stats.weibull_min(2.5, loc=200, scale=1000)
    model = AgeReplacement(lifetime=life, age=1, costs=Costs(corrective=5, preventive=1))
    best = optimize(model, "age", minimize="cost_rate")
    assert best.at["age"] == pytest.approx(580.775384377979, rel=1e-6)
    assert best["cost_rate"].value == pytest.approx(0.002349650739373421, rel=1e-9)


@pytest.mark.parametrize(
    "life", [Normal(1, 0.8), Normal(1, 0.05), Weibull(0.7, scale=1, location=0.3)]
)
def test_normal_and_located_lives_against_simulation(life):
    model = AgeReplacement(
        lifetime=life, age=1.05, time=5.2, costs=Costs(corrective=5, preventive=1)
    )
    solution = solve(model)
    for name, (mean, error) in simulate(model, paths=40_000).items():
        assert abs(solution[name].value - mean) < 4.5 * error, name


def test_a_life_must_end():
    with pytest.raises(InputError, match="lifetime must be a finite duration"):
        RenewalProcess(lifetime=Fixed(math.inf))
