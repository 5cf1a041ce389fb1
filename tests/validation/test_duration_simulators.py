"""The sampler of laws and the simulators built on it, against values known without the solver."""

import math

import numpy as np
import pytest
from scipy import stats

from renewal import InputError
from renewal.laws import Exponential, Fixed, Gamma, Law, Lognormal, Mixture, Uniform, Weibull
from renewal.models import RenewalProcess
from renewal.models.sequential_checking import SequentialChecking, k_out_of_n
from renewal.validation import simulate
from renewal.validation.simulators.durations import draw

STUDY = SequentialChecking(
    generator=k_out_of_n(2, 5, 0.1),
    good_states=2,
    restart=[[0.8, 0.2, 0, 0], [0.6, 0.3, 0.1, 0]],
    inspection=[Fixed(value) for value in (2, 1, 0.5, 0.5)],
    maintenance=Gamma(2, rate=4),
    time=[7.3, 50],
)


def agrees(result, exact):
    return np.all(abs(result.value - np.asarray(exact)) <= 4 * result.error)


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        (Exponential(rate=2), stats.expon(scale=0.5).cdf),
        (Gamma(0.4, scale=3), stats.gamma(0.4, scale=3).cdf),
        (Weibull(2, rate=4), stats.weibull_min(2, scale=0.25).cdf),
        (Lognormal(1, 0.5), stats.lognorm(0.5, scale=math.e).cdf),
        (Mixture([0.25, 0.75], [Uniform(0, 1), Uniform(1, 4)]), stats.uniform(0, 4).cdf),
    ],
)
def test_draws_follow_the_law(law, cdf):
    assert stats.kstest(draw(law, np.random.default_rng(0), 20_000), cdf).pvalue > 1e-3


def test_a_users_law_needs_a_sampler():
    class Plain(Law):
        def survival(self, t):
            return 1 / (1 + t) ** 2

    class Sampled(Plain):
        def sample(self, rng, count):
            return rng.pareto(2, count)

    with pytest.raises(InputError, match=r"give it a method sample\(rng, count\)"):
        simulate(RenewalProcess(lifetime=Plain(), time=1))
    assert np.median(draw(Sampled(), np.random.default_rng(0), 10_000)) == pytest.approx(0.41, 0.1)


def test_a_delayed_poisson_process():
    model = RenewalProcess(lifetime=Exponential(rate=2), first_lifetime=Fixed(1), time=[0.5, 3])
    found = simulate(model, paths=20_000)
    assert agrees(found["renewal_function"], [0, 5])
    assert agrees(found["renewal_rate"], 2)


def test_sequential_checking_agrees_with_laplace_inversion():
    found = simulate(STUDY, paths=20_000)
    assert agrees(found["reliability"], [0.9833922576993839, 0.8844292119943212])
    assert agrees(found["unmaintained_reliability"], stats.binom.sf(1, 5, np.exp(-STUDY.time / 10)))
    assert agrees(found["mttf"], 403.17291925171776)
    assert agrees(found["unmaintained_mttf"], 2 + 2.5 + 10 / 3 + 5)


def test_lives_that_are_too_long_are_left_out():
    found = simulate(STUDY.replace(generator=k_out_of_n(2, 5, 1e-6), time=None), paths=100)
    assert list(found) == ["unmaintained_mttf"]
    assert found.notes[0].startswith("mttf is left out")
