"""Finite chains with any laws."""

import numpy as np
import pytest
from scipy.linalg import expm

import renewal
from renewal.cli.studies import load_study
from renewal.laws import Exponential, Fixed, Gamma, Uniform, Weibull
from renewal.models import SemiMarkov
from renewal.models.semi_markov import Costs
from tests.agreement import assert_simulated, on_one_level

pytestmark = pytest.mark.usefixtures("interpreted")

STUDY = load_study("semi-markov").model


def test_the_study_against_an_independent_inversion():
    values = on_one_level(STUDY, level=2)
    known = [0.897993378599498, 0.8563238439707114, 0.876292720421016, 0.8844768088435125]
    assert values["availability"] == pytest.approx(known, abs=1e-8)
    assert values["reliability"] == pytest.approx(np.exp(-((STUDY.time / 10) ** 0.7)), abs=1e-8)
    assert values["mttf"] == pytest.approx(12.658235060572835, rel=1e-8)
    assert values["cost_rate"] == pytest.approx(1.0446780898764751, rel=1e-8)


def test_exponential_stays_make_a_markov_chain():
    rng = np.random.default_rng(3)
    jumps, rates = rng.dirichlet(np.ones(6), 6), rng.uniform(0.5, 2, 6)
    laws = [Exponential(rate=rate) for rate in rates]
    model = SemiMarkov(transition=jumps, sojourn=laws, up=[0, 1, 2, 3], start=1, time=[2.0, 3.0])
    values, generator = on_one_level(model, level=2), rates[:, None] * (jumps - np.eye(6))
    exact = np.array([expm(generator * time)[1] for time in model.time])
    assert (
        pytest.approx(exact, abs=1e-8) == np.array([values[f"probability_{n}"] for n in range(6)]).T
    )
    assert values["mttf"] == pytest.approx(
        np.linalg.solve(-generator[:4, :4], np.ones(4))[1], rel=1e-7
    )


def test_a_law_for_each_jump_from_starts_that_are_up_and_down():
    model = SemiMarkov(
        transition=[[0.3, 0.7], [1, 0]],
        sojourn=[[Fixed(1), Gamma(2, rate=1)], [Uniform(0.5, 1), Fixed(1)]],
        up=[0],
        start=[0, 1],
        costs=Costs(state=[-1, 3], transition=[[2, 10], [0, 0]]),
        time=5.2,
        discount_rate=0.3,
    )
    assert_simulated(
        model, ["availability", "reliability", "cost", "mttf", "present_cost", "cost_deviation"]
    )


def test_the_long_run_is_a_mean_over_the_classes_that_a_start_ends_in():
    jumps = [[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]]
    laws = [Fixed(1), Fixed(1), Fixed(5)]
    model = SemiMarkov(
        transition=jumps, sojourn=laws, up=[0, 1], costs=Costs(state=[0, 4, 8]), discount_rate=1e-9
    )
    values = on_one_level(model)
    assert values["long_run_availability"] == pytest.approx(0.25, rel=1e-12)
    assert values["equivalent_cost_rate"] == pytest.approx(7, rel=1e-8)
    assert values["mttf"] == np.inf
    assert_simulated(model.replace(discount_rate=None), ["cost_rate"], paths=200)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": [[0, 0.9], [1, 0]]}, "transition.0 .* sum to 1"),
        ({"up": [2]}, "up.0 = 2.0 must be below 2"),
        ({"start": 2}, "start = 2"),
        ({"sojourn": [Fixed(1)]}, "sojourn must be a law"),
        ({"sojourn": Fixed(0)}, "time would stop"),
        ({"costs.state": [1, 2, 3]}, "costs.state must have 2 entries"),
    ],
)
def test_bad_input_names_its_key(changes, message):
    with pytest.raises(renewal.InputError, match=message):
        STUDY.replace(changes)


def test_a_heavy_tail_beyond_the_horizon_does_not_lengthen_the_steps():
    """Steps of a five-hundredth of that tail miss the narrow stays on every level alike."""
    stays = [(12, 1.445766334), (0.4161899376, 0.3740108759), (12, 3.088709134), (12, 1.692595366)]
    jumps = np.array(
        [
            [0.1179813249, 0.6054068257, 0.1856913987, 0.0909204507],
            [0.0, 0.0514312194, 0.9485687806, 0.0],
            [0.1771838192, 0.4914935265, 0.0106164399, 0.3207062144],
            [0.6599125364, 0.1470214802, 0.1930659834, 0.0],
        ]
    )
    sojourn = [Weibull(shape, scale=scale) for shape, scale in stays]
    model = SemiMarkov(transition=jumps, sojourn=sojourn, up=[0, 1, 2], time=27.40979548)
    value, error = renewal.solve(model, results="probability_0")["probability_0"]
    # From a solve to 1e-9.
    assert abs(value - 0.1271026828) <= error + 1e-9
