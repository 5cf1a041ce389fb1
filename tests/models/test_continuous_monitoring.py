import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, optimize, special

from renewal import Grid, InputError, solve
from renewal.models import ContinuousMonitoring, GammaWear
from renewal.validation import simulate

PAPER = ContinuousMonitoring(
    failure_level=20,
    threshold=14,
    delay=2,
    repair_time=2,
    repair_time_per_wear=0.1,
    wear=GammaWear(shape=2, rate=1),
)
INSTANT = PAPER.replace(repair_time=0, repair_time_per_wear=0)
HARD = [
    {"threshold": 0},
    {"threshold": 20},
    {"threshold": 20, "delay": 1e-3},
    {"threshold": 1e-9, "failure_level": 3},
    {"threshold": 19, "delay": 0},
    {"threshold": 4900, "failure_level": 5000, "delay": 45},
    {"threshold": 1, "failure_level": 5000, "delay": 2500},
    {"wear.shape": 0.03, "wear.rate": 0.01},
    {"delay": 500},
]

_evaluate = jax.jit(lambda model: model.evaluate(Grid(level=6)))
_gradient = jax.jit(jax.grad(lambda model: model.evaluate(Grid())["long_run_unavailability"]))


def unavailability(model, **changes):
    return float(_evaluate(model.replace(**changes))["long_run_unavailability"])


def quad(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-12, limit=200)[0]


def as_printed(model):
    """Equations (4.7), (4.12), (4.15) and (4.18), by adaptive quadrature."""
    shape, rate, delay = float(model.wear.shape), float(model.wear.rate), float(model.delay)
    alarm, failure = rate * float(model.threshold), rate * float(model.failure_level)
    a, gap, mean = shape * delay, failure - alarm, alarm + 0.5

    def phi(x):
        return quad(lambda t: np.exp((t - 1) * np.log(x) - x - special.gammaln(t)), 0, 3 * x + 40)

    if model.formula == "exact":
        mean = quad(lambda t: special.gammainc(t, alarm), 0, 3 * alarm + 40)
    if model.formula in ("exact", "first-order"):
        working = quad(lambda y: phi(failure - y) * special.gammaincc(a, y), 0, gap)
    elif model.formula == "approximation-1":
        working = quad(lambda t: special.gammainc(t, max(gap - 0.5, 0)), 0, a)
    else:
        working = quad(lambda y: special.gammaincc(a, y), 0, gap)
    repair = model.repair_time + model.repair_time_per_wear * (mean + a) / rate
    return (repair + delay - working / shape) / (repair + delay + mean / shape)


@pytest.mark.parametrize(
    ("model", "value"), [(PAPER, 0.3027863627593399), (INSTANT, 0.012594740749135632)]
)
def test_reference_values(model, value):
    found = solve(model)["long_run_unavailability"]
    assert abs(found.value - value) <= found.error < 1e-10


@pytest.mark.parametrize("formula", ["exact", "first-order", "approximation-1", "approximation-2"])
@pytest.mark.parametrize("threshold", [1e-3, 0.7, 14, 19.7, 20])
def test_each_formula_is_the_papers(formula, threshold):
    model = PAPER.replace({"wear.rate": 0.5}, formula=formula, threshold=threshold)
    assert unavailability(model) == pytest.approx(as_printed(model), abs=1e-11)


@pytest.mark.parametrize(
    ("shape", "threshold", "least"),
    [(1, 13.60157, 0.3094196), (2, 14.13126, 0.3027557), (4, 14.60492, 0.2977222)],
)
def test_table_1(shape, threshold, least):
    model = PAPER.replace(wear=GammaWear(shape=shape, rate=shape / 2))
    best = optimize.brentq(lambda x: _gradient(model.replace(threshold=x)).threshold, 10, 18)
    assert best == pytest.approx(threshold, abs=1e-5)
    assert unavailability(model, threshold=best) == pytest.approx(least, abs=1e-7)


def test_figure_4_the_three_curves_nearly_coincide():
    model = PAPER.replace({"wear.shape": 1})
    exact, first, second = (
        np.array([unavailability(model, formula=formula, threshold=x) for x in range(8, 20)])
        for formula in ("exact", "approximation-1", "approximation-2")
    )
    assert 1e-4 < np.abs(first - exact).max() < 5e-3
    assert np.abs(second - exact).max() < 1e-6


@pytest.mark.parametrize("changes", [{}, *HARD])
def test_it_agrees_with_simulation(changes):
    model = PAPER.replace(changes)
    solution, simulation = solve(model), simulate(model, paths=50_000)
    assert list(solution) == list(simulation)
    for name, (value, error) in simulation.items():
        assert abs(solution[name].value - value) < 4.5 * error + 2e-5


def test_errors_cover_a_finer_grid_on_random_models():
    rng = np.random.default_rng(0)
    for _ in range(60):
        level, share = 10 ** rng.uniform(-3, 2.5), rng.choice([rng.random(), 1e-7, 1 - 1e-7])
        model = INSTANT.replace(
            failure_level=level, threshold=share * level, delay=10 ** rng.uniform(-3, 2)
        )
        finer = _evaluate(model)
        for name, (value, error) in solve(model, grid=Grid()).items():
            assert abs(value - finer[name]) <= error + 1e-13 * value


def test_a_rare_failure_keeps_its_digits():
    exact = quad(lambda y: special.gammaincc(4, y), 100, 200) / (200.5 + 4)
    assert exact < 1e-40
    found = unavailability(INSTANT, threshold=200, failure_level=300)
    assert found == pytest.approx(exact, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "changes", [{}, {"threshold": 1, "failure_level": 5}, {"threshold": 1e-200}, *HARD[5:]]
)
def test_gradients_agree_with_differences(changes):
    model = PAPER.replace(changes)
    values, rebuild = ravel_pytree(model)
    slopes = ravel_pytree(_gradient(model))[0]
    for step in 1e-6 * np.diag(values):
        ahead, behind = (unavailability(rebuild(values + sign * step)) for sign in (1, -1))
        assert 1e6 * (slopes @ step) == pytest.approx(5e5 * (ahead - behind), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    ("changes", "key", "step"),
    [
        ({"threshold": 20, "delay": 0.4}, "threshold", -1e-7),
        ({"threshold": 19, "delay": 0}, "delay", 1e-7),
        ({"threshold": 0, "failure_level": 4}, "failure_level", 1e-7),
    ],
)
def test_gradients_at_the_bounds_are_one_sided(changes, key, step):
    model = PAPER.replace(changes)
    change = unavailability(model, **{key: model.get(key) + step}) - unavailability(model)
    assert _gradient(model).get(key) == pytest.approx(change / step, rel=1e-4)


@pytest.mark.parametrize("failure_level", [0.5, 20])
def test_the_infinite_slope_at_threshold_zero_has_the_right_sign(failure_level):
    model = PAPER.replace(threshold=0, failure_level=failure_level)
    change = unavailability(model, threshold=1e-30) - unavailability(model)
    assert 1e6 < np.sign(change) * _gradient(model).threshold < np.inf


def test_curvature_agrees_with_differences_of_gradients():
    direction = jax.tree.map(lambda leaf: leaf**0.5, PAPER)
    _, curvature = jax.jvp(_gradient, (PAPER,), (direction,))
    ahead, behind = (
        ravel_pytree(_gradient(jax.tree.map(lambda x, d, h=h: x + h * d, PAPER, direction)))[0]
        for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(ravel_pytree(curvature)[0], (ahead - behind) / 2e-5, rtol=1e-6)


def test_an_approximation_says_what_its_error_means():
    assert not PAPER.notes()
    assert "not its distance" in PAPER.replace(formula="approximation-2").notes()[0]
    assert len(PAPER.replace(formula="approximation-1", threshold=19.9).notes()) == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"threshold": 21}, "threshold = 21.0 must not exceed"),
        ({"delay": -1}, "delay = -1.0"),
        ({"delay": 1e15}, "size limit"),
        ({"repair_time": np.nan}, "repair_time = nan"),
        ({"formula": "approximation"}, "unknown formula"),
        ({"wear.shape": [1, 2]}, "wear.shape"),
        ({"threshold": 0, "delay": 0, "repair_time": 0}, "never advance"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        PAPER.replace(changes)
