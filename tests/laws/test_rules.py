"""Means over a law by `Law.rule`, the beta law, and arithmetic on laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from renewal import Grid, InputError, laws

SHAPES = [(2.0, 5.0), (0.3, 0.2), (0.02, 3.0), (400.0, 0.05), (900.0, 300.0)]


@jax.jit
def kinked_mean(law, cut):
    values, weights = law.rule(Grid(level=5), jnp.array([cut, -1.0, 1e9]))
    return weights @ jnp.where(values > cut, values, 0.0)


def beta_mean_above(a, b, cut):
    return a / (a + b) * special.betaincc(a + 1, b, cut)


@pytest.mark.parametrize(("a", "b"), SHAPES)
def test_rule_of_a_beta_law_and_its_gradient(a, b):
    value, (law, cut) = jax.value_and_grad(kinked_mean, (0, 1))(laws.Beta(a, b), 0.74)
    assert value == pytest.approx(beta_mean_above(a, b, 0.74), rel=1e-9)
    at = np.array([a, b, 0.74])
    slopes = [beta_mean_above(*at + h) - beta_mean_above(*at - h) for h in np.diag(1e-5 * at)]
    assert [law.alpha, law.beta, cut] == pytest.approx(slopes / (2e-5 * at), rel=1e-5, abs=1e-9)


@pytest.mark.parametrize(("a", "b"), SHAPES)
def test_tails_of_a_beta_law(a, b):
    t = np.array([-1, 0, 1e-40, 1e-5, 0.3, 0.74, 0.99, 1 - 1e-12, 1, 2])
    below, above = jax.jit(lambda law: (law.cdf(t), law.survival(t)))(laws.Beta(a, b))
    assert below == pytest.approx(stats.beta.cdf(t, a, b), rel=1e-9, abs=1e-25)
    assert above == pytest.approx(stats.beta.sf(t, a, b), rel=1e-9, abs=1e-25)


def test_rule_of_a_mixture_with_an_atom_and_a_singular_start():
    parts = [laws.Fixed(2), laws.Gamma(0.4, rate=0.5), laws.Uniform(1, 3), laws.Lognormal(0, 1)]
    exact = [2, 0.8 * special.gammaincc(1.4, 0.75), 6.75 / 4]
    exact.append(np.exp(0.5) * special.ndtr(1 - np.log(1.5)))
    law = laws.Mixture([0.1, 0.2, 0.3, 0.4], parts)
    assert kinked_mean(law, 1.5) == pytest.approx(law.weights @ exact, rel=1e-9)


def test_arithmetic_gives_a_number_to_be_drawn():
    law = laws.Beta(2, 3)
    for found in (4.0, np.float64(4), np.array(4.0), jnp.array(4.0)):
        drawn = 1 + (found * (1 - law) - 2) / 2
        assert (drawn.law, drawn.offset, drawn.factor) == (law, 2, -2)
    assert jax.vmap(lambda x: (x + -law * x).factor)(jnp.arange(2.0)).tolist() == [0, -1]
    with pytest.raises(InputError, match="two laws"):
        law * (1 - law)
