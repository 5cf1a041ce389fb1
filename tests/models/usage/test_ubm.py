import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.special import gammaincc

from renewal import InputError, solve
from renewal.validation import simulate
from renewal.validation.usage_figures import PAPER, chain

OPTIMAL = PAPER.replace(policy="ubm")
UBM = OPTIMAL.replace(age=[12.1, 6.3, 4.2], time=[17.3, 40.0])


def cost_of_life(age, shape):
    failure = gammaincc(shape * age, 20)
    down = quad(lambda time: gammaincc(shape * time, 20), 0, age)[0]
    return 20 * (1 - failure) + 100 * failure + 30 * down


def test_the_ages_are_optimal_for_each_profile_alone():
    for shape, age in zip([1, 2, 3], OPTIMAL.ages, strict=True):
        best = minimize_scalar(
            lambda age, shape: cost_of_life(age, shape) / age, (1, 12 / shape, 30), args=(shape,)
        )
        assert age == pytest.approx(best.x, rel=1e-6)


@pytest.mark.parametrize("start", [0, 2])
def test_a_constant_profile_is_age_replacement_plus_inspections(start):
    solution = solve(UBM.replace(transition=chain(0), start_profile=start))
    age, shape = UBM.age[start], start + 1
    lives, rest = divmod(40, age)
    down = quad(lambda time: gammaincc(shape * time, 20), 0, rest)[0]
    exact = lives * cost_of_life(age, shape) + 30 * down + 0.1 * 13
    assert solution["cost"].value[1] == pytest.approx(exact, rel=1e-8)
    value, error = solution["cost_rate"]
    assert abs(value - cost_of_life(age, shape) / age - 0.1 / 3) <= error < 1e-6


def test_the_age_is_the_mean_weighted_by_the_time_in_each_profile():
    # After one step in profile 0 and n - 1 in profile 2, the age is (9 + 3 (n - 1)) / n.
    # At n = 2 that is 6, and at n = 4 it is 4.5, which comes before the next inspection.
    model = UBM.replace(transition=[[0, 0, 1]] * 3, age=[9, 1, 3], period=2, time=[4.49, 4.5])
    solution = solve(model)
    corrective = solution["corrective_replacements"].value
    assert solution["preventive_replacements"].value + corrective == pytest.approx([0, 1])
    assert corrective[1] == pytest.approx(gammaincc(1 + 3 * 3.5, 20))


@pytest.mark.parametrize(
    "changes",
    [
        {"transition": chain(0.3), "period": 5},
        {"transition": chain(0.3), "usage_after_replacement": "restart"},
        {"transition": [[0.8, 0.05, 0.15], [0, 1, 0], [0, 0, 1]]},
        {"transition": chain(1), "period": 2, "age": [1.5, 0.7, 0.4], "failure_level": 3},
    ],
)
def test_it_agrees_with_the_plain_simulator(changes):
    model = UBM.replace(changes)
    solution = solve(model)
    for name, (value, error) in simulate(model, paths=20_000)._as_seen.items():
        allowed = 4.5 * np.hypot(error, solution[name].error)
        assert np.all(abs(solution[name].value - value) <= allowed), name


def test_its_errors_are_labelled_as_standard_errors():
    solution = solve(UBM)
    assert solution.converged
    assert solution.sampled == tuple(solution)
    assert "standard error" in solution.notes[0]
    assert 1e-5 < solution["cost_rate"].error < 2e-3


def test_it_refuses_to_give_derivatives():
    grid = UBM.plan()
    with pytest.raises(InputError, match="has no derivatives"):
        jax.grad(lambda model: model.evaluate(grid)["cost_rate"])(UBM)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"costs.downtime": 1}, "costs.downtime = 1 .* no optimal age"),
        ({"costs.preventive": 0}, "costs.preventive = 0 .* no optimal age"),
        ({"time": 1e12}, r"time = 1e\+12 is past the size limit"),
        ({"age": 1e9}, "past the size limit"),
    ],
)
def test_what_cannot_be_sampled_is_explained(changes, message):
    with pytest.raises(InputError, match=message):
        solve(OPTIMAL.replace(changes))
