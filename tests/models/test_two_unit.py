import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.polynomial.legendre import leggauss
from scipy import optimize, special, stats

from renewal import Grid, InputError, solve
from renewal.models import TwoUnit
from renewal.models.two_unit import Costs
from renewal.validation import simulate

pytestmark = pytest.mark.usefixtures("interpreted")

REPORT = TwoUnit(
    rate=[1, 1],
    failure_level=[5, 7],
    threshold=[2.21, 3.61],
    costs=Costs(setup=20, preventive=0.5, corrective=100),
)
FIVE = TwoUnit(
    rate=[1, 2, 0.5, 3, 1],
    failure_level=[5, 3, 9, 4, 4],
    threshold=[3, 2, 9, 1.5, 3.5],
    costs=Costs(setup=20, preventive=[1, 2, 3, 4, 5], corrective=[90, 10, 50, 200, 70]),
)

_compiled = jax.jit(lambda model: model.evaluate(Grid()))
_gradient = jax.jit(jax.grad(lambda model: model.evaluate(Grid())["cost_rate"]))


def evaluate(model):
    values = jax.device_get(_compiled(model))
    return {name: value for name, value in values.items() if ":" not in name}


def cost(model, **changes):
    return float(evaluate(model.replace(**changes))["cost_rate"])


def minimise(function):
    found = optimize.minimize(function, [2, 4], method="Nelder-Mead", tol=1e-7)
    return [*found.x, found.fun]


def equation_9(threshold, stray_factorial):
    (x, y), i = threshold, np.arange(60)
    fails_x, fails_y = np.exp(x - 5), np.exp(y - 7)
    at_x, at_y = stats.poisson.pmf(i, x), stats.poisson.pmf(i, y)
    past_x, past_y = stats.poisson.sf(i, x), stats.poisson.sf(i, y)
    cycle_cost = (
        at_x @ at_y * (21 + 99.5 * (fails_x + fails_y))
        + at_x @ past_y * (21 + 99.5 * fails_x)
        + at_y @ past_x * (21 + 99.5 * fails_y)
    )
    return cycle_cost / (1 + np.sum(past_x * past_y / special.factorial(i) ** stray_factorial))


@pytest.mark.parametrize(
    ("changes", "value"),
    [
        ({}, 9.599578144640647),
        ({"policy": "separate", "threshold": [2.34, 3.75]}, 12.088881865161293),
        ({"policy": "corrective", "threshold": None}, 34.58333333333333),
    ],
)
def test_reference_values(changes, value):
    found = solve(REPORT.replace(changes))["cost_rate"]
    assert abs(found.value - value) <= found.error < 1e-10


@pytest.mark.parametrize(
    ("policy", "optimum"),
    [("joint", (2.49714, 4.12904, 9.449176)), ("separate", (2.34024, 3.75244, 12.088879))],
)
def test_optima(policy, optimum):
    found = minimise(lambda x: cost(REPORT, policy=policy, threshold=x))
    np.testing.assert_allclose(found, optimum, atol=1e-5)


def test_the_printed_table_comes_from_the_stray_factorial():
    printed = minimise(lambda x: equation_9(x, stray_factorial=True))
    assert np.round(printed, 2).tolist() == [2.21, 3.61, 10.46]
    assert cost(REPORT) == pytest.approx(equation_9([2.21, 3.61], False), rel=1e-13)
    value, error = simulate(REPORT)["cost_rate"]
    assert abs(value - cost(REPORT)) < 4.5 * error < 10.46 - value


@pytest.mark.parametrize("policy", ["joint", "separate", "corrective"])
@pytest.mark.parametrize(
    "model",
    [
        REPORT,
        REPORT.replace(threshold=[0, 7]),
        REPORT.replace(rate=[40, 25], threshold=[4.95, 7]),
        FIVE,
    ],
    ids=["report", "bounds", "slow", "five"],
)
def test_it_agrees_with_simulation(model, policy):
    model = model.replace(policy=policy)
    values, simulation = evaluate(model), simulate(model, paths=20_000)
    assert set(values) == set(simulation)
    for name, (value, error) in simulation._as_seen.items():
        assert abs(values[name] - value) <= 4.5 * error + 1e-12


@pytest.mark.parametrize("mean", [1e-9, 0.3, 17, 45, 130, 5000, 2e5])
def test_long_lives_match_the_full_series(mean):
    means, counts = np.array([mean, mean + mean**0.5]), np.arange(1.1 * mean + 200)
    at_least = stats.poisson.sf(counts[:, None] - 1, means)
    length = at_least.prod(1).sum()
    passed = (stats.poisson.pmf(counts[:, None], means) * at_least[:, ::-1]).sum(0)
    found = solve(REPORT.replace(threshold=means, failure_level=means + np.array([1, 2])))
    assert found["stop_rate"].value == pytest.approx(1 / length, rel=1e-11, abs=0)
    failures = passed @ np.exp([-1, -2]) / length
    assert found["corrective_replacement_rate"].value == pytest.approx(failures, rel=1e-9, abs=0)


def test_many_equal_units_match_the_full_series():
    model = TwoUnit(rate=1, threshold=300, failure_level=[310] * 200)
    length = np.sum(stats.poisson.sf(np.arange(600) - 1, 300) ** 200)
    assert evaluate(model)["stop_rate"] == pytest.approx(1 / length, rel=1e-10)


def test_one_unit_has_nothing_to_share():
    model = REPORT.replace(rate=2, failure_level=[5], threshold=3)
    assert cost(model) == pytest.approx((20.5 + 99.5 * np.exp(-4)) / 7, rel=1e-13)


@pytest.mark.parametrize("policy", ["joint", "separate"])
@pytest.mark.parametrize("threshold", [[2, 4], [0, 3], [0, 0], [3, 3], [5, 7]])
def test_gradients_agree_with_differences_also_at_the_bounds(policy, threshold):
    model = REPORT.replace(policy=policy, threshold=threshold)
    values, rebuild = ravel_pytree(model)
    for slope, step in zip(ravel_pytree(_gradient(model))[0], 1e-5 * np.eye(9), strict=True):
        here, near, far = (evaluate(rebuild(values + k * step))["cost_rate"] for k in range(3))
        assert slope == pytest.approx((4 * near - 3 * here - far) / 2e-5, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("threshold", [[2.0, 4.0], [0.0, 3.0]])
def test_curvature_agrees_with_differences_of_gradients(threshold):
    def slopes(x):
        return _gradient(REPORT.replace(threshold=x)).threshold

    start, direction = np.array(threshold), np.array([1.0, 0.5])
    here, curvature = jax.jvp(slopes, (start,), (direction,))
    np.testing.assert_allclose(curvature, (slopes(start + 1e-7 * direction) - here) / 1e-7, 1e-5)


@pytest.mark.parametrize("policy", ["joint", "separate"])
def test_the_stationary_density_integrates_to_the_rates(policy):
    model = REPORT.replace(policy=policy, rate=[1.5, 0.8])
    edges = np.array([[0, 2.21, 5, 50], [0, 3.61, 7, 50]])[..., None]
    nodes, weights = leggauss(30)
    half = np.diff(edges, axis=1) / 2
    (x, y), (wx, wy) = (
        (edges[:, :-1] + half * (1 + nodes)).reshape(2, -1),
        (half * weights).reshape(2, -1),
    )
    x, y = np.meshgrid(x, y, indexing="ij")
    mass = np.asarray(model.stationary_density(np.stack([x, y], -1))) * np.outer(wx, wy)
    rates = evaluate(model)
    assert mass.sum() == pytest.approx(1, abs=1e-12)
    assert mass[(x > 2.21) | (y > 3.61)].sum() == pytest.approx(rates["stop_rate"], abs=1e-12)
    failures = mass[x > 5].sum() + mass[y > 7].sum()
    assert failures == pytest.approx(rates["corrective_replacement_rate"], abs=1e-12)


def test_the_stationary_density_is_a_bessel_function_far_out():
    model = REPORT.replace(threshold=[3000, 3000], failure_level=[3010, 3010])
    x, y = np.array([[0, 1, 2500, -1], [0, 2, 2600, 1.0]])
    z = 2 * np.sqrt(np.abs(x * y))
    exact = (x >= 0) * special.i0e(z) * np.exp(z - x - y) * evaluate(model)["stop_rate"]
    np.testing.assert_allclose(model.stationary_density(np.stack([x, y], -1)), exact, rtol=1e-10)


def test_each_threshold_is_bounded_by_its_failure_level():
    assert REPORT.range("threshold").high.tolist() == [5, 7]
    assert REPORT.range("threshold.1").high == 7
    assert REPORT.replace(threshold=2).range("threshold").high == 5
    assert REPORT.range("failure_level.0").low == 2.21


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"threshold": [2, 8]}, "threshold.1 = 8.0 must not exceed"),
        ({"threshold": None}, "threshold is missing"),
        ({"rate": [1, 1, 1]}, "rate has 3 values"),
        ({"rate": [1, 0]}, "rate.1 = 0.0"),
        ({"rate": 1e15}, "size limit"),
        ({"failure_level": 5}, "must be a list"),
        ({"costs.corrective": [1]}, "costs.corrective has 1 values"),
        ({"policy": "predictive"}, "unknown policy"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        REPORT.replace(changes)


def test_a_state_needs_one_entry_per_unit():
    with pytest.raises(InputError, match="2 units"):
        REPORT.stationary_density([1, 2, 3])


def test_the_error_covers_failures_that_happen_outside_the_window():
    # Only the second unit can fail, and it passes first about once in 1e288 cycles.
    model = TwoUnit(rate=1, threshold=[75, 1179], failure_level=[1000, 1179])
    counts = np.arange(2000)
    outlasts = stats.poisson.sf(counts[:, None] - 1, [75, 1179])
    exact = stats.poisson.pmf(counts, 1179) @ outlasts[:, 0] / outlasts.prod(axis=1).sum()
    value, error = solve(model)["corrective_replacement_rate"]
    assert exact > 0
    assert abs(value - exact) <= error < 1e-15


FREE = Costs(by_action=[[0, 18, 100], [18, 30, 90], [100, 90, 250]])


@pytest.mark.parametrize(
    ("policy", "expected"), [("joint", 11.959846973358129), ("separate", 11.147743994512625)]
)
def test_costs_that_are_not_sums(policy, expected):
    found = solve(REPORT.replace(policy=policy, costs=FREE))["cost_rate"]
    assert found.value == pytest.approx(expected, abs=2e-8)


@pytest.mark.parametrize("policy", ["joint", "separate", "corrective"])
@pytest.mark.parametrize("rate", [[1, 0.7], [9, 11]])
def test_an_uneven_table_of_costs_against_simulation(policy, rate):
    table = Costs(by_action=[[1, 5, 300], [40, 42, 90], [100, 170, 650]])
    model = REPORT.replace(policy=policy, rate=rate, threshold=[4.8, 6.9], costs=table)
    mean, error = simulate(model, paths=20_000)._as_seen["cost_rate"]
    assert abs(solve(model)["cost_rate"].value - mean) < 4.5 * error < 0.1 * mean


def test_a_table_of_costs_stands_alone():
    with pytest.raises(InputError, match=r"setup = 20.0 must be left out: by_action holds"):
        REPORT.replace({"costs.by_action": FREE.by_action})
    with pytest.raises(InputError, match="by_action is for 2 units"):
        FIVE.replace(costs=FREE)
    with pytest.raises(InputError, match="3 rows of 3"):
        Costs(by_action=[[0, 1], [1, 2]])


def test_the_error_of_a_cost_covers_failures_outside_the_window():
    """The second unit all but never passes first. The value is the Poisson sum, term by term."""
    model = TwoUnit(
        rate=[22.41123235593517, 0.03067041582371011],
        failure_level=[630.0883981741646, 180770.98470512533],
        threshold=[170.58412248781062, 180770.98470512533],
        costs=Costs(corrective=108.3737425130815),
    )
    value, error = solve(model)["cost_rate"]
    assert abs(value - 3.677987056802186e-73) <= error < 1e-15
