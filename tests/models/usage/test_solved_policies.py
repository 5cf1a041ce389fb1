"""HBM, HUBM1 and HUBM2. Tracing is what takes time, so most tests share two programs."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad
from scipy.special import gammainc, gammaincc

from renewal import Grid, solve
from renewal._solving._evaluate import evaluate
from renewal.models import GammaWear, Usage
from renewal.models.usage._schedule import Schedule
from renewal.models.usage._total_shape import Sizes, TotalShape
from renewal.validation import simulate
from renewal.validation.usage_figures import PAPER, chain

pytestmark = pytest.mark.usefixtures("interpreted")

HUBM1 = PAPER.replace(policy="hubm1", threshold=[14, 13, 12], period=[3, 2, 1], time=[2.5, 30.0])
HUBM2 = HUBM1.replace(policy="hubm2", usage_period=4)
GRIDS = {"hubm1": HUBM1.plan(), "hubm2": HUBM2.plan().refined(-1)}


def values(model):
    return {name: np.asarray(v) for name, v in evaluate(model, GRIDS[model.policy]).items()}


def assert_agrees(found, simulated):
    assert list(found) == list(simulated)
    for name, (value, error) in simulated._as_seen.items():
        assert np.all(abs(found[name] - value) <= 4.5 * error + 2e-5), name


def one_profile(shape, threshold, period, level=20):
    """Rates from one life, summed over the inspection that ends it."""
    gain = shape * period

    def over_life(function):
        def visits(wear):
            return stats.gamma.pdf(wear, gain * np.arange(1, 400)).sum()

        # The substitution removes the singularity of the first densities.
        inner = quad(lambda u: visits(u**4) * function(u**4) * 4 * u**3, 0, threshold**0.25)
        return function(0.0) + inner[0]

    length = period * (1 + gammainc(gain * np.arange(1, 400), threshold).sum())
    failure = over_life(lambda wear: gammaincc(gain, level - wear))
    down = over_life(lambda wear: quad(lambda t: gammaincc(shape * t, level - wear), 0, period)[0])
    return {
        "preventive_replacement_rate": (1 - failure) / length,
        "corrective_replacement_rate": failure / length,
        "health_inspection_rate": 1 / period,
        "long_run_unavailability": down / length,
    }


def test_the_reference_case_of_hubm1():
    assert values(HUBM1)["cost_rate"] == pytest.approx(3.51277, abs=4.5 * 0.0015)


def test_hbm_is_hubm1_with_equal_settings_less_the_usage_inspections():
    hbm = solve(PAPER)
    assert hbm.grid == PAPER.plan()
    assert hbm["cost_rate"].value == pytest.approx(4.20542, abs=4.5 * 0.0023)
    assert hbm["usage_inspection_rate"].value == 0
    hubm1 = values(HUBM1.replace(threshold=[12.5] * 3, period=[3] * 3))
    assert hubm1["cost_rate"] == pytest.approx(hbm["cost_rate"].value + 0.1 / 3, rel=1e-6)

    for shape, threshold, period in [(1, 12.5, 3), (0.3, 18, 1), (2.6, 19, 2)]:
        alone = {"wear.shape": [shape] * 3, "threshold": threshold, "period": period}
        solution = solve(PAPER.replace(alone), grid=hbm.grid)
        for name, exact in one_profile(shape, threshold, period).items():
            assert abs(solution[name].value - exact) <= min(solution[name].error + 1e-10, 1e-6)


def test_the_reference_case_of_restarts():
    model = PAPER.replace(usage_after_replacement="restart")
    found = evaluate(model, model.plan().refined(-2))
    assert found["cost_rate"] == pytest.approx(2.204617, abs=4.5 * 0.00074)


@pytest.mark.parametrize("model", [HUBM1, HUBM2], ids=["hubm1", "hubm2"])
@pytest.mark.parametrize("start", range(3))
def test_a_frozen_chain_gives_the_answer_of_the_starting_profile(model, start):
    found = values(model.replace(transition=chain(0), start_profile=start))
    exact = one_profile(start + 1, model.threshold[start], model.period[start])
    assert {name: found[name] for name in exact} == pytest.approx(exact, abs=2e-8)


@pytest.mark.parametrize("model", [HUBM1, HUBM2], ids=["hubm1", "hubm2"])
def test_closed_classes_are_weighted_by_the_chance_of_entering_them(model):
    forks = [[0.9, 0.03, 0.07], [0, 1, 0], [0, 0, 1]]
    found = [
        values(model.replace(transition=forks, start_profile=i))["cost_rate"] for i in range(3)
    ]
    assert found[0] == pytest.approx(0.3 * found[1] + 0.7 * found[2], rel=1e-10)


def test_equal_shapes_make_the_chain_irrelevant():
    same = HUBM1.replace({"wear.shape": [1.7] * 3}, threshold=[13] * 3, period=[2] * 3)
    slow, fast = (values(same.replace(transition=chain(each))) for each in (0.01, 1))
    for name, value in slow.items():
        assert fast[name] == pytest.approx(value, rel=1e-9, abs=1e-12)


def test_hubm2_that_always_knows_the_profile_acts_as_hubm1():
    periods = {"period": [4, 2, 6], "transition": chain(0.3)}
    one, two = values(HUBM1.replace(periods)), values(HUBM2.replace(periods, usage_period=2))
    for name in ("corrective_replacement_rate", "long_run_unavailability", "downtime"):
        assert two[name] == pytest.approx(one[name], abs=1e-6)
    assert two["usage_inspection_rate"] == 0.5
    assert two["usage_inspections"].tolist() == [1, 15]


def test_each_amount_up_to_a_time_on_paper():
    # A threshold of 0 replaces at every inspection; a wear of shape 3 is an Erlang variable.
    model = HUBM1.replace(threshold=[0] * 3, transition=chain(0), failure_level=2, time=[2.5, 7.5])
    found, failure = values(model), 5 * math.exp(-2)

    def down(time):
        return quad(gammaincc, 0, time, args=(2,))[0]

    assert found["corrective_replacements"] == pytest.approx([0, 2 * failure])
    assert found["preventive_replacements"] == pytest.approx([0, 2 - 2 * failure])
    assert found["health_inspections"] == pytest.approx([0, 2])
    assert found["usage_inspections"] == pytest.approx([0, 2])
    assert found["downtime"] == pytest.approx([down(2.5), 2 * down(3) + down(1.5)])
    per_cycle = 100 * failure + 20 * (1 - failure) + 0.9 + 0.1 + 30 * down(3)
    assert found["cost"][1] == pytest.approx(2 * per_cycle + 30 * down(1.5))
    assert found["cost_rate"] == pytest.approx(per_cycle / 3)


def test_an_inspection_at_exactly_the_time_counts():
    assert values(HUBM1.replace(time=[0.0, 3.0]))["health_inspections"] == pytest.approx([0, 1])


@pytest.mark.parametrize("seed", range(4))
def test_random_problems_agree_with_the_simulator(seed):
    rng = np.random.default_rng(seed)
    model = (HUBM1, HUBM2)[seed % 2].replace(
        {"wear.shape": rng.uniform(0.3, 3, 3), "wear.scale": 1.3},
        failure_level=8,
        transition=rng.dirichlet(np.ones(3), 3),
        threshold=rng.uniform(2, 8, 3),
        period=rng.integers(1, 5, 3),
        usage_period=rng.integers(3, 5),
        start_profile=rng.integers(3),
    )
    assert_agrees(values(model), simulate(model, paths=20_000, seed=seed))


def test_hubm2_with_restarts_agrees_with_the_simulator():
    model = Usage(
        policy="hubm2",
        failure_level=6,
        threshold=[5, 2],
        period=[2, 1],
        usage_period=3,
        transition=[[0.6, 0.4], [0.1, 0.9]],
        usage_after_replacement="restart",
        wear=GammaWear(shape=0.5, rate=1),
        usage_effect=[0, 1.2],
        costs=PAPER.costs,
    )
    assert_agrees(evaluate(model, model.plan().refined(-2)), simulate(model, paths=50_000))


def test_a_grid_without_room_gives_nan():
    assert np.isnan(values(HUBM1.replace(period=[9, 2, 1]))["cost_rate"])
    assert np.isnan(values(HUBM2.replace(usage_period=5))["cost_rate"])


def test_thresholds_and_short_periods_share_one_grid():
    assert HUBM1.replace(threshold=[0, 20, 3], period=[8, 1, 7]).plan() == HUBM1.plan()


@jax.jit
def cost_and_gradient(model):
    grid = Grid(level=2, sizes=GRIDS["hubm1"].sizes)
    return jax.value_and_grad(lambda model: model.evaluate(grid)["cost_rate"])(model)


@pytest.mark.parametrize("threshold", [[14, 13, 12], [12, 14, 13], [13, 13, 13], [13, 9, 13]])
def test_gradients_match_differences_also_where_thresholds_coincide(threshold):
    model = HUBM1.replace(threshold=threshold, transition=chain(0.3), time=None)
    gradient, step = cost_and_gradient(model)[1], 1e-4
    directions = [{f"{key}.{i}": 1} for key in ("threshold", "wear.shape") for i in range(3)]
    directions += [{"costs.downtime": 1}, {"failure_level": 1}, {"wear.scale": 1}]
    directions += [{"transition.1.0": 1, "transition.1.2": -1}]
    for direction in directions:
        up, down = (
            cost_and_gradient(
                model.replace({key: model.get(key) + h * way for key, way in direction.items()})
            )[0]
            for h in (step, -step)
        )
        slope = sum(gradient.get(key) * way for key, way in direction.items())
        difference = float(up - down) / (2 * step)
        assert float(slope) == pytest.approx(difference, rel=1e-4, abs=1e-5), direction


def test_gradients_are_finite_at_the_ends_of_the_range():
    model = HUBM1.replace(threshold=[0, 20, 20], transition=chain(0), time=None)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(cost_and_gradient(model)))


def test_the_law_of_the_total_shape_matches_a_list_of_all_paths():
    rng = np.random.default_rng(0)
    shapes, transition = rng.uniform(0.1, 2, 5), rng.dirichlet(np.ones(5), 5)
    exact = np.zeros((5, 5))
    for path in itertools.product(range(5), repeat=5):
        chance = transition[path[:-1], path[1:]].prod()
        exact[path[0], path[-1]] += chance * gammaincc(shapes[list(path[:-1])].sum(), 5)

    @jax.jit
    def law_and_nodes(shapes):
        total = TotalShape(shapes, transition, 5.0, 4, Sizes(4, 1, 1, 2, shape_degree=16))
        return total.laws(Schedule(jnp.full(5, 4), jnp.array(1), False, 1))[0], total.nodes

    law, nodes = map(np.asarray, law_and_nodes(shapes))
    assert law @ gammaincc(nodes, 5) == pytest.approx(exact, abs=1e-10)


def test_one_profile_is_two_equal_ones():
    keys = {"failure_level": 20, "threshold": 12, "period": 33, "time": 47.3}
    one, two = (
        solve(Usage(transition=rows, wear=GammaWear(shape=0.7, rate=1), **keys))
        for rows in ([[1]], [[0.5, 0.5], [0.1, 0.9]])
    )
    for name, (value, error) in one.items():
        assert abs(value - two[name].value) <= error + two[name].error, name
