import numpy as np
import pytest
from scipy import special, stats

from renewal.validation.simulators.gamma_paths import bridge_passage, first_passage, passage_within

COUNT = 20_000
UNLIKELY = 1e-4


@pytest.mark.parametrize("level", [1e-300, 1e-8, 0.3, 12.0, 3000.0])
def test_the_passage_time_has_its_exact_law(level):
    passage = first_passage(np.random.default_rng(0), np.full(COUNT, level))
    assert stats.kstest(passage.time, lambda t: special.gammaincc(t, level)).pvalue > UNLIKELY
    martingale = level + passage.overshoot - passage.time
    assert stats.ttest_1samp(martingale, 0).pvalue > UNLIKELY


def test_the_jump_over_a_far_level_is_size_biased_and_split_uniformly():
    passage = first_passage(np.random.default_rng(1), np.full(COUNT, 50.0))
    jump = passage.undershoot + passage.overshoot
    assert stats.kstest(jump, "expon").pvalue > UNLIKELY
    assert stats.kstest(passage.overshoot / jump, "uniform").pvalue > UNLIKELY


@pytest.mark.parametrize("span", [1e-9, 1e-3, 1.0, 500.0])
def test_a_bridge_passes_by_the_beta_law(span):
    rng = np.random.default_rng(2)
    time = bridge_passage(rng, span, np.full(COUNT, 2.0), np.full(COUNT, 0.6)).time
    assert stats.kstest(time, lambda t: special.betaincc(t, span - t, 0.3)).pvalue > UNLIKELY


def test_the_search_ends_at_the_edges():
    rng = np.random.default_rng(3)
    assert not np.any(first_passage(rng, np.zeros(3)))
    assert bridge_passage(rng, 1.0, np.zeros(0), np.zeros(0)).time.size == 0
    at_the_top = bridge_passage(rng, 2.0, np.ones(COUNT), np.ones(COUNT)).time
    assert np.all((at_the_top > 0) & (at_the_top <= 2))
    _, time = passage_within(rng, 0.0, np.array([-1.0, 0.0, 1e-300]))
    assert time.tolist() == [0, 0, np.inf]
