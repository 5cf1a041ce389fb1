"""Policies written with blocks, against exact answers, built-in models and simulation."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import i1e
from scipy import integrate, stats

import renewal
from renewal import laws
from renewal.blocks import ShockWear, Wear, alarm, below, ended, failed, inspection, life, working
from renewal.kernels import Atom, Flow, Interval
from renewal.laws import Exponential, Fixed, Gamma, Lognormal, Mixture, Normal, Uniform, Weibull
from renewal.models import GammaWear, InverseGaussianWear
from renewal.parameters import choice, number
from renewal.special import log_poisson
from renewal.validation import simulate
from tests.agreement import assert_simulated, on_one_level

pytestmark = pytest.mark.usefixtures("interpreted")


class OwnGamma(Wear):
    """The gamma process again, with nothing but what a user must give."""

    shape: float = number(above=0)
    rate: float = number(above=0)

    def density(self, time, gain):
        return self.shape * time / gain * jnp.exp(log_poisson(self.shape * time, self.rate * gain))

    def moments(self):
        return self.shape / self.rate, self.shape / self.rate**2

    def sample(self, rng, times):
        return rng.gamma(self.shape * times, 1 / self.rate)


class ModelOne(renewal.Process):
    wear: Wear
    threshold: float = number(default=4.0)
    delay: float = number(default=10.0)

    def states(self):
        return [Interval(0.0, self.threshold)]

    def transitions(self, x, to):
        visit = alarm(self.wear, x, threshold=self.threshold, delay=self.delay, failure_level=10)
        return visit.outcomes(
            below(2 * self.threshold - x, then=lambda found: (x + found) / 2, cost=5),
            working(cost=65),
            failed(cost=100, cost_per_time=2),
        )


@pytest.mark.parametrize("wear", [GammaWear(shape=1.5, rate=3), OwnGamma(1.5, 3)], ids=type)
def test_the_alarm_block_gives_model_one(wear):
    """The values are from a Laplace inversion of the paper's case."""
    known = {
        "cost": 248.3638449,
        "reliability": 0.3286698442,
        "cost_rate": 3.778080921,
        "mttf": 68.56353787,
    }
    if isinstance(wear, OwnGamma):
        del known["reliability"], known["mttf"]
    assert on_one_level(ModelOne(wear, time=75.0), known, 2) == pytest.approx(known, rel=3e-5)


def test_an_alarm_on_inverse_gaussian_wear_with_its_deviations():
    wear = InverseGaussianWear(mean=0.5, shape=0.4)
    model = ModelOne(wear, threshold=6.0, delay=5.0, discount_rate=0.1, start=1.0)
    assert_simulated(model, ["present_cost", "present_cost_deviation"], level=0)


class Repaired(ModelOne):
    def transitions(self, x, to):
        wait = {"delay": laws.Discrete([1, 4], [0.6, 0.4]), "efficiency": laws.Uniform(0.2, 0.9)}
        visit = alarm(self.wear, x, threshold=self.threshold, failure_level=7, **wait)
        return visit.outcomes(below(3.5, cost=lambda left: left), working(cost=9), failed(cost=30))


def test_an_alarm_on_shocks_with_a_random_delay_and_repair():
    wear = ShockWear(rate=0.8, damage=laws.Weibull(1.5, scale=1))
    assert_simulated(Repaired(wear, time=14.0), ["cost"], level=0)


class Shocks(Wear):
    """Shocks come at a rate, and each adds an exponential amount of mean 1."""

    rate: float = number(above=0)

    def density(self, time, gain):
        count = self.rate * time
        root = 2 * jnp.sqrt(count * gain + 1e-300)
        return 2 * count * jnp.exp(root - count - gain) * i1e(root) / root

    def no_gain(self, time):
        return jnp.exp(-self.rate * time)

    def moments(self):
        return self.rate, 2 * self.rate

    def sample(self, rng, times):
        return rng.gamma(rng.poisson(self.rate * times))


class Shocked(renewal.Process):
    """Wear that is inspected, and that a fatal shock can strike first."""

    wear: Wear

    def states(self):
        return [Interval(0.0, 6.0)]

    def transitions(self, x, to):
        found = inspection(self.wear, x, after=2.0, failure_level=10)
        blocks = found.outcomes(below(6.0), working(cost=10), failed(cost=50), weight=0.9, cost=1)
        return [*blocks, Atom(1.0, Flow(failure=0.1, reward={"cost": 8.0}))]

    def restart(self, to):
        return to.point(0.0)


def test_blocks_mix_with_hand_written_terms_and_the_simulation_says_so():
    model = Shocked(Shocks(0.7), time=15.0)
    values, simulation = assert_simulated(model)
    assert list(values) == ["cost", "cost_rate", "mttf"]
    assert "blocks are drawn" in simulation.notes[0]
    assert "hand-written terms are sampled" in simulation.notes[0]
    with pytest.raises(renewal.InputError, match="only mean"):
        simulate(model, paths=10, results="cost_deviation")
    with pytest.raises(renewal.InputError, match=r"only mean costs.*simulate"):
        on_one_level(model, ["cost_deviation"])


class LimitedRepairs(renewal.Process):
    """Two repairs and then a replacement. The part counts the repairs; the last is a stop."""

    def states(self):
        return [Interval(0.0, 6.0)] * 3 + [0.0]

    def transitions(self, x, to):
        is_last, is_stopped = to.origin == 2, to.origin == 3
        found = inspection(GammaWear(shape=1.2, rate=1.5), x, after=2.0, failure_level=10)
        return found.outcomes(
            below(6.0, part=to.origin),
            working(then=lambda y: y / 2, part=to.origin + 1, chance=~is_last, cost=lambda y: y),
            working(chance=is_last, cost=20),
            failed(part=3, cost=100, cost_per_time=5),
            weight=~is_stopped,
        ) + life(Uniform(1, 2)).outcomes(ended(), weight=is_stopped, down=True, cost_per_time=3)


def test_outcomes_that_share_a_level_need_no_more_nodes():
    class Patched(renewal.Process):
        level: float = number()
        ways: str = choice("1", "2")

        def states(self):
            return [Interval(0.0, 10.0)]

        def transitions(self, x, to):
            found = inspection(GammaWear(shape=1.2, rate=1.5), x, after=2.0, failure_level=10)
            kept = [below(self.level, chance=1 / int(self.ways))] * int(self.ways)
            return found.outcomes(*kept, working(cost=20), failed(cost=100))

    one, two = (Patched(6.0, ways) for ways in "12")
    assert one.kernel(one.plan()).size == two.kernel(two.plan()).size


def test_a_limit_on_the_number_of_repairs():
    assert_simulated(
        LimitedRepairs(discount_rate=0.2),
        ["cost_rate", "long_run_availability", "mttf", "present_cost_deviation"],
    )


def test_a_hidden_failure_counts_from_when_it_happens():
    """The unit is renewed at the age 8, so a life is exactly known."""
    law = stats.weibull_min(1.5, scale=5)
    lived = integrate.quad(law.sf, 0, 8)[0]

    class OnPoints(renewal.Process):
        def states(self):
            return [0.0, 2.0, 4.0, 6.0]

        def transitions(self, x, to):
            found = inspection(Weibull(1.5, scale=5), x, after=2.0)
            return found.outcomes(working(part=(to.origin + 1) % 4), failed())

    values = on_one_level(OnPoints(), ["mttf", "long_run_availability"], 3)
    assert values["mttf"] == pytest.approx(lived / law.cdf(8), rel=1e-8)
    cycle = 2 * law.sf([0, 2, 4, 6]).sum()
    assert values["long_run_availability"] == pytest.approx(lived / cycle, rel=1e-8)


@pytest.mark.parametrize(
    "law",
    [
        Weibull(0.6, scale=2),
        Weibull(3, scale=2, location=1),
        Gamma(2.5, rate=2),
        Exponential(rate=1, location=2),
        Lognormal(0, 1),
        Normal(2, 1),
        Uniform(1, 4),
        Mixture([0.5, 0.5], [Fixed(1), Gamma(2, rate=1)]),
    ],
    ids=repr,
)
def test_what_is_left_of_a_law(law):
    times = np.array([0.1, 0.7, 2.0])
    expected = law.survival(1.5 + times) / law.survival(1.5)
    assert law.after(1.5).survival(times) == pytest.approx(np.asarray(expected), rel=1e-12)


@pytest.mark.parametrize(
    ("law", "hazard"), [(Weibull(2, scale=1), 200), (Gamma(2, rate=10), 10 / 1.001)], ids=repr
)
def test_ages_at_which_the_survival_underflows(law, hazard):
    assert law.after(100.0).density(1e-12) == pytest.approx(hazard, rel=1e-8)


def test_inverse_gaussian_wear_against_scipy():
    wear, gains = InverseGaussianWear(mean=0.8, shape=1.1), np.array([0.05, 2.0, 30.0])
    law = stats.invgauss(2.0 / 6.875, scale=6.875)
    assert wear.density(2.5, gains) == pytest.approx(law.pdf(gains), rel=1e-11)
    assert np.array(wear.tails(2.5, gains)) == pytest.approx(
        np.array([law.cdf(gains), law.sf(gains)]), rel=1e-9
    )


WEAR = GammaWear(shape=1, rate=1)


def looked(x, wear=WEAR):
    return inspection(wear, x, after=1.0, failure_level=5)


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        (lambda x: looked(x), "block.outcomes"),
        (lambda x: looked(x).outcomes(below(2), failed()), r"working\(...\) and failed"),
        (lambda x: looked(x).outcomes(working(), failed(), ended()), "not ended"),
        (lambda x: looked(x).outcomes(working(cost_per_time=1), failed()), "belongs in failed"),
        (lambda x: looked(x).outcomes(working(), failed(then=abs)), "nothing is measured"),
        (lambda x: looked(x, WEAR.replace(exponent=2)), "wear.exponent"),
        (lambda x: life(Fixed(1), until=2).outcomes(ended()), "both until="),
        (lambda x: life(WEAR), "needs a law"),
        (
            lambda x: looked(x).outcomes(below(3, cost=1), working(), failed()),
            "inside its Interval",
        ),
    ],
)
def test_slips_are_named(transitions, message):
    methods = {
        "transitions": lambda _, x, to: transitions(x),
        "states": lambda _: [Interval(0.0, 2.0)],
    }
    with pytest.raises(renewal.InputError, match=message):
        renewal.solve(type("Slip", (renewal.Process,), methods)())
