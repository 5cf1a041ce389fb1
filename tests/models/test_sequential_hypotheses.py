"""Sequential checking: bad input, the report on the hypotheses, and when β₀ and L exist."""

import math
import re

import jax
import numpy as np
import pytest

from renewal import InputError, solve
from renewal.laws import Fixed, Gamma, Lognormal, Mixture, Uniform
from renewal.models.sequential_checking import SequentialChecking, k_out_of_n

STUDY = SequentialChecking(
    generator=k_out_of_n(2, 5, 0.1),
    good_states=2,
    restart=[[0.8, 0.2, 0, 0], [0.6, 0.3, 0.1, 0]],
    inspection=[Fixed(value) for value in (2, 1, 0.5, 0.5)],
    maintenance=Gamma(2, rate=4),
)
BETA, LIMIT = "asymptotic_failure_rate", "asymptotic_constant"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"generator.1.0": -0.1}, "generator.1.0 = -0.1 must be at least 0"),
        ({"generator.1.2": 0.5}, "generator.1 = [0.0, -0.4, 0.5, 0.0] must sum to 0 or less"),
        ({"generator.3.3": 0}, "is a state from which the system cannot fail"),
        ({"generator.0.0": math.nan}, "generator.0.0 = nan must be a finite number"),
        ({"generator": [[-1, 1, 0], [0, -1, 0]]}, "generator has 2 rows of 3 rates"),
        ({"restart.1.0": 0.5}, "restart.1 = [0.5, 0.3, 0.1, 0.0] must sum to 1"),
        ({"restart": [[1, 0, 0], [1, 0, 0]]}, "restart has 2 rows of 3 entries"),
        ({"good_states": 3}, "good_states = 3.0 must be 2"),
        ({"start": 4}, "start = 4.0 must be an up-state, from 0 to 3"),
        ({"inspection.2.value": 0}, "inspection.2 must not be an interval of 0"),
        ({"inspection": Mixture([1, 0], [Fixed(0), Fixed(1)])}, "inspection must not be an"),
        ({"inspection": [Fixed(1)] * 3}, "inspection has 3 entries"),
        ({"inspection": [1, 1, 1, 1]}, "inspection.0 = 1 must be a law"),
        ({"maintenance": [Fixed(1)] * 4}, "maintenance has 4 entries"),
        ({"maintenance": [[Fixed(1)] * 4, [Fixed(1)]]}, "maintenance.1 has 1 entries"),
    ],
)
def test_bad_input_names_the_row_or_key(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        STUDY.replace(changes)


def test_a_row_sum_within_rounding_is_no_failure_rate():
    cannot_fail = [[-0.3, 0.1, 0.2, 0], [0.1, -0.8, 0.7, 0], [0, 0, -0.3, 0.3], [0.2, 0, 0, -0.2]]
    assert np.sum(cannot_fail, axis=1).any()
    with pytest.raises(InputError, match="cannot fail"):
        STUDY.replace(generator=cannot_fail)


def test_k_out_of_n():
    assert k_out_of_n(1, 2, 0.5, repair_rate=3).tolist() == [[-1, 1], [3, -3.5]]
    assert jax.jit(lambda rate: k_out_of_n(3, 3, rate))(0.5).tolist() == [[-1.5]]
    for arguments, key in [
        ((0, 2, 1), "k"),
        ((3, 2, 1), "k"),
        ((1, 2.5, 1), "n"),
        ((1, 2, 0), "r"),
    ]:
        with pytest.raises(InputError, match=f"^{key}"):
            k_out_of_n(*arguments)


@pytest.mark.parametrize(
    ("changes", "failing"),
    [
        ({}, {"H3"}),
        ({"maintenance": Uniform(0, 1)}, set()),
        ({"maintenance": Fixed(1)}, {"H4"}),
        ({"inspection": Lognormal(0, 1), "maintenance": Uniform(0, 1)}, {"H2"}),
        ({"restart.0": [0, 0, 0.5, 0.5]}, {"H3", "(5)", "(7)"}),
        ({"generator.0.0": -50}, {"H3", "(5)", "(6)"}),
        (
            {
                "generator": [[-1, 0, 0.5, 0.5], [0, -1, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1]],
                "restart": [[0, 0, 1, 0], [0, 0, 0, 1]],
            },
            {"H1", "H3"},
        ),
    ],
)
def test_report(changes, failing):
    found = STUDY.replace(changes).hypotheses()
    assert list(found) == ["H1", "H2", "H3", "H4", "(5)", "(6)", "(7)"]
    assert {name for name, finding in found.items() if not finding.holds} == failing


def test_a_heavy_tail_leaves_the_other_results():
    model = STUDY.replace(maintenance=Lognormal(math.log(0.5) - 0.5, 1))
    assert set(model.undefined()) == {BETA, LIMIT}
    with pytest.raises(InputError, match="maintenance has a heavy tail"):
        solve(model, results=[BETA])
    found = jax.jit(lambda model: [model.evaluate(grid)[name] for name in (BETA, "mttf")])
    grid = model.plan()
    rate, mttf = found(model)
    assert np.isnan(rate)
    # Only the mean of a stop matters to it, and that is the study's.
    assert mttf == pytest.approx(403.17291925171776, abs=4e-7)


def test_a_heavy_tail_that_never_occurs_does_no_harm():
    row = [Uniform(0, 1)] * 3 + [Lognormal(0, 1)]
    assert STUDY.replace(maintenance=[row, row]).undefined() == {}
    assert (
        "maintenance.1.3"
        in (STUDY.replace({"maintenance": [row, row], "restart.1": [0, 0, 0, 1]}).undefined()[BETA])
    )


SLOW_START = [[-0.001, 0.001, 0, 0], [0, -0.4, 0.4, 0], [0, 0, -0.3, 0.3], [0, 0, 0, -0.2]]
TIED = [[-0.001, 0.001, 0, 0], [0, -0.001, 0.001, 0], [0, 0, -0.3, 0.3], [0, 0, 0, -0.2]]


@pytest.mark.parametrize(
    ("changes", "missing", "reason"),
    [
        ({}, set(), ""),
        ({"restart": [[0, 1, 0, 0]] * 2}, set(), ""),
        ({"maintenance": Fixed(1)}, {LIMIT}, "oscillate"),
        ({"generator": SLOW_START, "restart": [[0, 1, 0, 0]] * 2}, {LIMIT}, "oscillate"),
        ({"generator": TIED, "restart": [[0, 0, 1, 0]] * 2}, {LIMIT}, "without limit"),
        (
            # The one stop, which never recurs, outlasts everything that does.
            {
                "generator": [[-1, 0, 1, 0], [0, -1, 0, 0], [0, 0, -1, 0], [0, 0, 0, -1]],
                "restart": [[0, 1, 0, 0]] * 2,
                "maintenance.rate": 0.5,
            },
            {BETA, LIMIT},
            "longest durations of maintenance",
        ),
    ],
)
def test_existence(changes, missing, reason):
    undefined = STUDY.replace(changes).undefined()
    assert set(undefined) == missing
    assert all(reason in text for text in undefined.values())
