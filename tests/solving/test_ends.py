"""Slopes at the ends of a key's range are those from inside, and infinite where they should be."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import renewal
from renewal._solving import _evaluate
from renewal._solving._ends import _sides
from renewal.blocks import below, failed, inspection, working
from renewal.cli.studies import load_study
from renewal.kernels import Interval
from renewal.laws import Exponential
from renewal.models import GammaWear
from renewal.models.sequential_checking._unmaintained import decay_rate
from renewal.parameters import Rule, number

pytestmark = pytest.mark.usefixtures("interpreted")

NAMES = ("tied", "bent", "root", "logarithm", "leap")


class Corners(renewal.Model):
    """Formulas whose branches tie at the ends, in any unit."""

    unit: float = number(above=0)
    level: float = number(above=0)
    limit: float = number(at_least=0)
    lags: np.ndarray = number(at_least=0, ndim=1)

    def rules(self):
        yield Rule("limit", self.limit <= self.level, "must not exceed level")

    def evaluate(self, grid):
        used, lag = jnp.minimum(self.limit, self.level) / self.unit, self.lags[0] / self.unit
        safe = jnp.where(lag > 0, lag, 1.0)
        shapes = [safe + safe**1.3, safe**0.8, safe * jnp.log(safe)]
        bent, root, logarithm = (1 + jnp.where(lag > 0, one, 0.0) for one in shapes)
        values = (used**2 + abs(self.lags[1]) / self.unit, bent, root, logarithm, 1.0 + (lag > 0))
        return dict(zip(NAMES, values, strict=True))


EXPECTED = {
    "limit": [6, 0, 0, 0, 0],
    "level": [0, 0, 0, 0, 0],
    "lags": [[0, 1], [1, 0], [np.inf, 0], [-np.inf, 0], [np.inf, 0]],
}


def corners(unit):
    return Corners(unit=unit, level=3 * unit, limit=3 * unit, lags=[0.0, 0.0])


def values(model, **options):
    solution = renewal.solve(model, **options)
    return jnp.stack([solution[name].value for name in NAMES])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e7])
def test_gradient_gives_the_slopes_from_inside_in_any_unit(unit):
    found = renewal.gradient(renewal.solve(corners(unit)), [*EXPECTED, "lags.1"])
    for key, slopes in EXPECTED.items():
        value, error = (unit * np.array([found[key][n][part] for n in NAMES]) for part in (0, 1))
        np.testing.assert_allclose(value, slopes, atol=1e-5)
        assert np.all((value == slopes) | (abs(np.nan_to_num(value) - slopes) <= error + 1e-12))
        assert np.all(error < 0.02)
    assert unit * found["lags.1"]["tied"].value == pytest.approx(1)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("is_jitted", [False, True])
def test_jax_gives_them_too_and_an_infinite_one_spoils_no_other(mode, is_jitted):
    fixed = jax.jit(mode(lambda model: values(model, grid=renewal.Grid())))
    found = (fixed if is_jitted else mode(values))(corners(1.0))
    for key, slopes in EXPECTED.items():
        np.testing.assert_allclose(getattr(found, key), slopes, atol=1e-5)


def test_a_batch_may_hold_points_at_an_end_and_inside():
    def tied(limit):
        return values(corners(1.0).replace(limit=limit), grid=renewal.Grid())[0]

    limits = np.array([0, 1.5, 3])
    found = jax.jit(jax.vmap(jax.value_and_grad(tied)))(limits)
    np.testing.assert_allclose(found, [limits**2, 2 * limits], atol=1e-8)


def study(name, **changes):
    return load_study(name).model.replace(changes)


def test_defaults_and_keys_inside_their_range_cost_no_further_evaluation(monkeypatch):
    monkeypatch.setattr(_evaluate, "_probe", lambda *_, **__: pytest.fail(name))
    for name in ("imperfect-repair", "inspection", "sequential-checking", "usage", "semi-markov"):
        model = study(name)
        every = tuple(range(len(model.keys())))
        assert _evaluate.ends_of(model, renewal.Grid(), ("cost",), every, 1).rows is None


@pytest.mark.parametrize("name", renewal.models.MODEL_NAMES)
def test_the_same_ends_are_found_under_jit(name):
    model = study(name)
    sides = partial(_sides, leaves=range(len(model.keys())), names=["cost_deviation"])
    plain, traced = sides(model, xp=np), jax.jit(partial(sides, xp=jnp))(model)
    for leaf, side in traced.items():
        np.testing.assert_array_equal(side, plain.pop(leaf, 0))
    assert not plain


class Inspected(renewal.Process):
    """The model of the README."""

    threshold: float = number(above=0, at_most=10)

    def states(self):
        return [Interval(0.0, self.threshold)]

    def transitions(self, x, to):
        found = inspection(GammaWear(shape=1.2, rate=1.5), x, after=2.5, failure_level=10)
        return found.outcomes(below(self.threshold), working(cost=20), failed(cost=100), cost=1)


def run_to_failure(downtime):
    """The slope of the cost rate at the threshold 10, from the sums over a life's inspections.

    A unit that is left at the level itself fails at once, and stays down for a whole period.
    """
    gains = stats.gamma(3.0 * np.arange(1, 60), scale=1 / 1.5)
    visits, density = 1 + gains.cdf(10).sum(), gains.pdf(10).sum()
    life = (1.5 * 10 + 0.5) / 1.2
    rate = (visits + 100 + downtime * (2.5 * visits - life)) / (2.5 * visits)
    return density * (100 + 1 + 2.5 * downtime - 20 - 2.5 * rate) / (2.5 * visits)


def test_a_model_of_blocks_at_its_highest_threshold():
    slope = jax.grad(lambda x: renewal.solve(Inspected(x), results="cost_rate")["cost_rate"].value)
    assert slope(10.0) == pytest.approx(run_to_failure(0), rel=1e-5)


def test_the_mean_life_of_a_model_of_blocks_at_its_highest_threshold():
    """A unit that is left at the level fails at once, where a new one would live a whole life."""
    solution = renewal.solve(Inspected(10.0), results="mttf")
    value, error = renewal.gradient(solution, "threshold")["threshold"]["mttf"]
    density = stats.gamma(3.0 * np.arange(1, 60), scale=1 / 1.5).pdf(10).sum()
    assert abs(value + density * 15.5 / 1.2) <= min(error, 1e-3)


def test_inspection_at_its_highest_threshold():
    solution = renewal.solve(study("inspection", threshold=10), results="cost_rate")
    value, error = renewal.gradient(solution, "threshold")["threshold"]["cost_rate"]
    assert abs(value - run_to_failure(25)) <= min(error, 1e-3)


def test_usage_at_its_highest_threshold():
    changes = {"wear.shape": 3.0, "wear.scale": 1 / 1.5, "transition": [[1.0]], "period": 1}
    changes |= {"costs.downtime": 25 * 2.5, "costs.health_inspection": 1}
    solution = renewal.solve(study("usage", **changes, threshold=10, failure_level=10))
    value, error = renewal.gradient(solution, "threshold")["threshold"]["cost_rate"]
    assert abs(value - 2.5 * run_to_failure(25)) <= error < 1e-2


@pytest.mark.parametrize(
    ("name", "changes", "result", "slopes"),
    [
        ("continuous-monitoring", {"threshold": 0}, "mean_cycle_length", {"threshold": np.inf}),
        ("imperfect-repair", {"start": 4}, "mttf", {"start": np.inf, "threshold": -np.inf}),
        ("two-unit", {"discount_rate": 0}, "present_cost", {"discount_rate": -np.inf}),
    ],
)
def test_infinite_slopes(name, changes, result, slopes):
    model = study(name, **changes)
    solution = renewal.solve(model, grid=model.plan().refined(-1), results=result)
    found = renewal.gradient(solution, list(slopes))
    assert {key: found[key][result].value for key in slopes} == slopes
    assert all(found[key][result].error < 1e-9 for key in slopes)


def test_a_jump_that_opens_a_path_to_a_further_state():
    """Going from 0 to 2 with the chance ε adds a stay of mean 5, and rescales the row."""
    model = renewal.models.SemiMarkov(
        transition=[[0, 1, 0], [1, 0, 0], [0, 1, 0]],
        sojourn=[Exponential(scale=mean) for mean in (2, 1, 5)],
        up=[0, 2],
    )
    solution = renewal.solve(model, results=["mttf", "long_run_availability"])
    found = renewal.gradient(solution, "transition.0.2")["transition.0.2"]
    assert [found[name].value for name in found] == pytest.approx([5, 5 / 9], rel=1e-6)


def test_a_restart_in_a_state_that_is_not_in_use():
    model, names = study("sequential-checking", time=None), ["mttf", "asymptotic_failure_rate"]
    solution = renewal.solve(model, results=names)
    found = renewal.gradient(solution, "restart")["restart"]
    row = (model.restart[0] + [0, 0, 0, 1e-7]) / (1 + 1e-7)
    moved = renewal.solve(model.replace({"restart.0": row}), grid=solution.grid, results=names)
    for name in names:
        change = moved[name].value - solution[name].value
        assert found[name].value[0, 3] == pytest.approx(float(change) / 1e-7, rel=1e-5)


def test_a_rate_that_closes_a_circle():
    generator = study("sequential-checking").generator
    slopes = jax.jit(jax.grad(lambda rates: decay_rate(rates, 0, renewal.Grid())))(generator)
    assert slopes[3] == pytest.approx([-10, -6, -3, -1], rel=1e-6)


def test_a_new_fleet_has_the_slope_of_one_new_unit():
    model = study("age-replacement", time=None, discount_rate=1e-3)
    name = "present_cost"
    fleet, alone = (
        renewal.gradient(renewal.solve(model.replace(start=start), results=name), "start")
        for start in ([0.0, 0.0], 0.0)
    )
    value, error = (part[0, 0] for part in fleet["start"][name])
    assert abs(value - alone["start"][name].value) <= error < 1e-3 * value
