import numpy as np
import pytest

from renewal import InputError, optimize, solve
from renewal.models.usage import heuristic_gap, tune_by_profile
from renewal.validation.usage_figures import PAPER


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition.1.1": 0.9}, r"transition.1 = \[0.025, 0.9, 0.025\] must sum to 1"),
        ({"transition.0": [1.5, -0.5, 0]}, "transition.0.0 = 1.5"),
        ({"transition": [[0.5, 0.5, 0], [0, 0.5, 0.5]]}, "transition has 2 rows of 3"),
        ({"transition": [[1], [0.5, 0.5]]}, "transition = .* equally long rows"),
        ({"wear.shape": [1, 2]}, r"wear.shape = \[1.0, 2.0\] must have 3 entries"),
        ({"policy": "hubm1", "threshold": [9, 8]}, "threshold = .* must have 3 entries"),
        ({"policy": "hubm2", "period": [1, 2, 3, 4]}, "period = .* must have 3 entries"),
        ({"policy": "ubm", "age": [5, 6]}, "age = .* must have 3 entries"),
        ({"threshold": [9, 8, 7]}, 'threshold = .* must be one number for policy "hbm"'),
        ({"policy": "ubm", "period": [1, 2, 3]}, "period = .* must be one number"),
        ({"period": 2.5}, "period = 2.5 must be a whole number"),
        ({"period": 0}, "period = 0.0 must be a whole number, at least 1"),
        ({"policy": "hubm1", "period": [3, -2, 1]}, "period.1 = -2.0"),
        ({"usage_period": 0.5}, "usage_period = 0.5"),
        ({"threshold": 21}, "threshold = 21.0 must not exceed failure_level"),
        ({"threshold": None}, "threshold is missing"),
        ({"start_profile": 3}, "start_profile = 3.0 must be below 3"),
        ({"usage_effect": [0, 1, 2]}, "make wear.shape one number"),
        ({"policy": "hubm"}, "Did you mean 'hubm"),
        ({"period": 1e9}, r"period = 1e\+09 is past the size limit"),
        ({"policy": "hubm2", "usage_period": 1000}, "usage_period = 1000 is past the size limit"),
        ({"failure_level": 1e9}, r"failure_level = 1e\+09 is past the size limit"),
        ({"time": 1e12}, r"time = 1e\+12 is past the size limit"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        solve(PAPER.replace(changes))


def test_shapes_from_proportional_hazards():
    model = PAPER.replace({"wear.shape": 0.5}, usage_effect=np.log([2, 4, 6]))
    assert model.shapes == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("policy", ["hubm1", "hubm2"])
def test_one_threshold_and_period_serve_all_profiles(policy):
    model = PAPER.replace(policy=policy)
    assert model.plan() == PAPER.plan()
    assert "Give them as lists" in model.notes()[0]


def test_the_heuristic_names_what_it_cannot_tune():
    with pytest.raises(InputError, match='policy = "hbm"'):
        heuristic_gap(PAPER)
    with pytest.raises(InputError, match="longest_period = 0"):
        tune_by_profile(PAPER.replace(policy="hubm1"), longest_period=0)


@pytest.mark.parametrize(
    ("changes", "key"),
    [({"policy": "ubm"}, "threshold"), ({"age": 5}, "age"), ({"usage_period": 2}, "usage_period")],
)
def test_a_key_of_another_policy_is_named_and_cannot_be_varied(changes, key):
    assert not PAPER.notes()
    model = PAPER.replace({"age": 5} | changes if key == "threshold" else changes)
    assert f"does not use {key}," in model.notes()[-1]
    with pytest.raises(InputError, match=f"{key} would change nothing"):
        optimize(model, over=key, minimize="cost_rate")
