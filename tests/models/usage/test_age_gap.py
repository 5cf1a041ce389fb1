import pytest

from renewal import InputError
from renewal.models import GammaWear, Usage
from renewal.models.usage import Costs, _sampled, age_gap

# Each life starts in the mild profile and goes on in the harsh one, unseen until much later.
MODEL = Usage(
    policy="ubm",
    failure_level=4,
    period=4,
    transition=[[0.2, 0.8], [0, 1]],
    usage_after_replacement="restart",
    wear=GammaWear(shape=[0.7, 2], rate=1),
    costs=Costs(corrective=30, preventive=5, downtime=40),
)


def test_the_search_beats_the_default_ages_and_says_when_it_is_cut_short(monkeypatch):
    monkeypatch.setattr(_sampled, "_PATH_STEPS", 1e5)
    found, short = age_gap(MODEL), age_gap(MODEL, most_trials=1)
    assert found.converged
    assert found["gap"].value > 4 * found["gap"].error > 0
    assert found.best.model.age[0] < found.heuristic.model.age[0]
    assert short["gap"] == (0, 0)
    assert not short.converged
    assert "most_trials = 1" in short.notes[-1]


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match='policy = "hbm"'):
        age_gap(MODEL.replace(policy="hbm", threshold=1))
    with pytest.raises(InputError, match="most_trials = 0"):
        age_gap(MODEL, most_trials=0)
