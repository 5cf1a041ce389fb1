"""Laws from a table, the beta law as a duration, and SciPy's newer laws."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import renewal
from renewal import InputError, laws
from renewal.blocks import failed, life, working
from renewal.kernels import Flow
from renewal.models import SemiMarkov
from renewal.models.semi_markov import Costs
from tests.agreement import assert_simulated, on_one_level

DAYS = np.arange(1, 41)
UP, DOWN = (stats.binom.pmf(np.arange(n), n - 1, 0.3) for n in (40, 7))


def alternating(up, down, **keys):
    costs = Costs(state=[0, 2], transition=[[0, 5], [0, 0]])
    return SemiMarkov(transition=[[0, 1], [1, 0]], sojourn=[up, down], up=[0], costs=costs, **keys)


def test_a_table_and_a_mixture_of_fixed_values_are_one_atom():
    mixture = laws.Mixture(UP, [laws.Fixed(day) for day in DAYS])
    tables = laws.select([mixture, laws.Discrete(DAYS[:7], DOWN)], 1)
    for law in (mixture, tables):
        assert len(law.terms(lambda _: Flow(failure=1.0))) == 1


def test_stays_of_whole_days_against_their_recursion():
    """The unit is a tenth, so that sums of the stays round to either side of a time."""
    starts, ends = np.eye(1, 61)[0], np.zeros(61)
    for day in range(1, 61):
        ends[day] = starts[day - 1 :: -1][:40] @ UP[:day]
        starts[day] = ends[day - 1 :: -1][:7] @ DOWN[:day]
    working = np.cumsum(starts - ends)
    up, down = laws.Discrete(DAYS * 0.1, UP), laws.Discrete(DAYS[:7] * 0.1, DOWN)
    found = on_one_level(alternating(up, down, time=[1.3, 2.9, 6.0]), ["availability", "cost"])
    cost = 5 * np.cumsum(ends) + 0.2 * np.cumsum(np.append(0, 1 - working[:-1]))
    assert found["availability"] == pytest.approx(working[[13, 29, 60]], abs=1e-11)
    assert found["cost"] == pytest.approx(cost[[13, 29, 60]], rel=1e-11)


def test_keys_into_a_mixture_have_their_slopes_even_at_a_tie():
    up = laws.Mixture([0.2, 0.3, 0.5], [laws.Fixed(4), laws.Fixed(4), laws.Fixed(9)])
    model = alternating(up, laws.Fixed(2)).replace({"sojourn.0.components.2.value": 8})
    name, grid = "long_run_availability", model.plan()
    slopes = jax.jit(jax.grad(lambda one: one.evaluate(grid, [name])[name]))(model)
    found = [slopes.get(f"sojourn.0.components.{at}.value") for at in range(3)]
    assert found == pytest.approx(up.weights * 2 / 8**2, rel=1e-9)


class Aged(renewal.Process):
    law: laws.Law

    def transitions(self, x, to):
        lasts = life(self.law, age=0.25, until=0.6)
        return lasts.outcomes(failed(cost=lambda t: 5 * t), working(cost=1), cost_per_time=2)


def test_a_table_with_an_age_a_limit_and_a_discount_is_simulated():
    law = laws.Discrete([0.9, 0.1, 0.45, 0.65], [0.4, 0.2, 0.3, 0.1])
    names = ["cost", "cost_deviation", "present_cost", "mttf"]
    assert_simulated(Aged(law, time=3.1, discount_rate=0.3), names, paths=5_000)


class Limited(renewal.Process):
    law: laws.Law
    limit: laws.Law

    def transitions(self, x, to):
        lasts = life(self.law, until=self.limit)
        return lasts.outcomes(failed(cost=5), working(cost=lambda took: took))


def test_a_life_with_a_random_limit():
    """Of two Weibull laws with one shape, the lesser is one too. At a tie, the life ends first."""
    model = Limited(laws.Weibull(0.6, rate=1), laws.Weibull(0.6, rate=2))
    share = 1 / (1 + 2**0.6)
    mean = special.gamma(1 + 1 / 0.6) * share ** (1 / 0.6)
    exact = {"cost_rate": 5 * share / mean + 1 - share, "mttf": mean / share}
    assert on_one_level(model, exact, 3) == pytest.approx(exact, rel=1e-7)
    law = laws.Mixture([0.5, 0.5], [laws.Fixed(2), laws.Uniform(0, 4)])
    model = Limited(law, laws.Discrete([1, 2], [0.5, 0.5]), time=7.0)
    found, _ = assert_simulated(model, ["cost", "reliability", "mttf"], paths=5_000)
    assert found["mttf"] == pytest.approx((0.9375 + 1.75) / (0.125 + 0.75), rel=1e-10)


def test_a_duration_whose_density_is_infinite_at_both_ends():
    model = alternating(laws.Beta(0.4, 0.2), laws.Fixed(1), discount_rate=1.0)
    up, down = special.hyp1f1(0.4, 0.6, -1), np.exp(-1)
    exact = {"mttf": 2 / 3, "present_cost": up * (5 + 2 * (1 - down)) / (1 - up * down)}
    assert on_one_level(model, exact, 3) == pytest.approx(exact, rel=1e-7)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="SciPy has them from 1.15 on")
def test_scipys_newer_laws_become_their_equals():
    pairs = [
        (stats.Normal(mu=10, sigma=1), laws.Normal(10, 1)),
        (stats.Uniform(a=1, b=2), laws.Uniform(1, 2)),
        (stats.truncate(stats.Normal(mu=1, sigma=2), lb=0), laws.Normal(1, 2)),
        (stats.exp(stats.Normal(mu=1, sigma=0.5)), laws.Lognormal(1, 0.5)),
        (3 * stats.make_distribution(stats.gamma)(a=0.7), laws.Gamma(0.7, scale=3)),
        (stats.make_distribution(stats.weibull_min)(c=2) + 1, laws.Weibull(2, scale=1, location=1)),
        (stats.Mixture([stats.Uniform(a=1, b=2)]), laws.Mixture([1], [laws.Uniform(1, 2)])),
        (stats.rv_discrete(values=([1, 3], [0.4, 0.6])), laws.Discrete([1, 3], [0.4, 0.6])),
        (stats.beta(2, 3), laws.Beta(2, 3)),
    ]
    for theirs, ours in pairs:
        (found, form), (wanted, same) = map(jax.tree.flatten, (life(theirs).law, ours))
        assert form == same
        assert np.hstack(found) == pytest.approx(np.hstack(wanted), rel=1e-10)
    with pytest.raises(InputError, match="below 0"):
        laws.as_law(stats.Normal())
    with pytest.raises(InputError, match="no family here equals it"):
        laws.as_law(stats.make_distribution(stats.fisk)(c=3))
