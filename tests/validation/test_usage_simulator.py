"""Each cost term by itself, against a value worked out on paper."""

import math

import pytest

from renewal import InputError
from renewal.models import GammaWear, Usage
from renewal.models.usage import Costs
from renewal.validation import simulate

# Every life lasts 2 steps of shape 1, so its wear has an Erlang law: P(X > 1) = 2 / e.
MODEL = Usage(
    failure_level=1,
    threshold=0,
    period=2,
    usage_period=3,
    age=2,
    transition=[[0.5, 0.5], [0.5, 0.5]],
    wear=GammaWear(shape=1, rate=1),
    time=6,
)
FAILURE = 2 / math.e
# ∫ P(X_t > 1) dt over [0, 2], by Simpson's rule on the closed forms at t = 0, 1/2, ..., 2.
HALF = math.erfc(1)
DOWNTIME = (4 * HALF + 2 / math.e + 4 * (HALF + 2 / math.e / math.sqrt(math.pi)) + FAILURE) / 6
SIMPSON_ERROR = 1e-3


@pytest.mark.parametrize(
    ("policy", "health", "usage"), [("hbm", 3, 0), ("hubm1", 3, 3), ("hubm2", 3, 2), ("ubm", 0, 3)]
)
def test_each_cost_term_alone(policy, health, usage):
    amounts = {
        "corrective": 3 * FAILURE,
        "preventive": 3 * (1 - FAILURE),
        "downtime": 3 * DOWNTIME,
        "health_inspection": health,
        "usage_inspection": usage,
    }
    for term, amount in amounts.items():
        found = simulate(MODEL.replace(policy=policy, costs=Costs(**{term: 1})), paths=10_000)
        slack = 3 * SIMPSON_ERROR if term == "downtime" else 1e-12
        for name, expected in (("cost", amount), ("cost_rate", amount / 6)):
            value, error = found._as_seen[name]
            assert abs(value - expected) <= 4.5 * error + slack, term


@pytest.mark.parametrize(
    ("changes", "inspections"),
    [
        ({"policy": "hubm1"}, 8),  # At 3, and then at every step.
        ({"policy": "hubm2", "usage_period": 4}, 6),  # At 3 and 6, as the change is seen at 4.
        ({"policy": "hubm1", "usage_after_replacement": "restart"}, 3),  # At 3, 6 and 9.
    ],
)
def test_the_profile_seen_sets_the_next_period(changes, inspections):
    model = MODEL.replace(changes, transition=[[0, 1], [0, 1]], period=[3, 1], time=10)
    assert simulate(model, paths=10)["health_inspections"].value == inspections


def test_a_chain_too_slow_to_settle_is_refused():
    model = MODEL.replace(transition=[[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]])
    with pytest.raises(InputError, match="transition, which takes"):
        simulate(model)
