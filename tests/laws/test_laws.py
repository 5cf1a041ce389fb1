"""Laws against SciPy, and their terms against exact moments."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from renewal import Grid, InputError
from renewal._programs import program
from renewal.kernels import Atom, Flow, Kernel, LongRun
from renewal.laws import (
    Exponential,
    Fixed,
    Gamma,
    Law,
    Lognormal,
    Mixture,
    Uniform,
    Weibull,
    law_class,
    select,
    timing,
)
from renewal.parameters import number


class Rayleigh(Law):
    name = "Test-Rayleigh"
    mode: float = number(above=0)

    def cdf(self, t):
        return -jnp.expm1(-((t / self.mode) ** 2) / 2)


class Lomax(Law):
    power: float = number(above=0)

    def survival(self, t):
        return (1 + t) ** -self.power


class Wald(Law):
    centre: float = number(above=0)

    def density(self, t):
        exponent = -((t / self.centre - 1) ** 2) / (2 * t)
        return jnp.exp(exponent - 1.5 * jnp.log(t)) / math.sqrt(2 * math.pi)


CASES = [
    (Exponential(rate=3), stats.expon(scale=1 / 3), 3),
    *((Gamma(a, scale=2), stats.gamma(a, scale=2), 0.5) for a in (0.2, 1, 2.5, 400)),
    (Weibull(0.3, scale=1e3), stats.weibull_min(0.3, scale=1e3), 0),
    (Weibull(12, scale=1e-3), stats.weibull_min(12, scale=1e-3), math.inf),
    *((Lognormal(1, s), stats.lognorm(s, scale=math.e), 0) for s in (0.05, 2)),
    (Uniform(1, 4), stats.uniform(1, 3), math.inf),
    (Rayleigh(1e4), stats.rayleigh(scale=1e4), math.inf),
    (Lomax(3), stats.lomax(3), 0),
    (Wald(0.5), stats.invgauss(0.5), 2),
]
IDS = [repr(law) for law, _, _ in CASES]


class Moments(Kernel):
    law: Law
    until: float
    size = 1

    def terms(self, node):
        terms = self.law.terms(
            lambda s: Flow(reward={"mass": 1.0, "ended": s}),
            lambda s: Flow(reward={"lasted": 1.0}),
            until=self.until,
            tail=1e-60,
        )
        return [*terms, Atom(1.0, Flow(failure=1.0))]


@jax.jit
def moments(law, until=math.inf):
    """The mass and mean of the ends, and the mean time lasted, all up to `until`."""
    return LongRun.of(Moments(law, until), Grid(level=5), 0).totals_until_failure()


@jax.jit
def functions(law, t):
    return law.density(t), law.cdf(t), law.survival(t), law.mean(), law.tail_rate()


@pytest.mark.parametrize(("law", "peer", "tail_rate"), CASES, ids=IDS)
def test_functions_agree_with_scipy(law, peer, tail_rate):
    t = peer.ppf([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])
    *found, rate = functions(law, t)
    for value, exact in zip(
        found, (peer.pdf(t), peer.cdf(t), peer.sf(t), peer.mean()), strict=True
    ):
        assert np.asarray(value) == pytest.approx(exact, rel=1e-9, abs=0)
    assert rate == pytest.approx(tail_rate, rel=0.01)


@pytest.mark.parametrize(("law", "peer", "_"), CASES, ids=IDS)
def test_terms_hold_the_mass_and_the_mean(law, peer, _):
    exact = {"mass": 1, "ended": peer.mean(), "lasted": peer.mean()}
    assert jax.tree.map(float, moments(law, math.inf)) == pytest.approx(exact, rel=1e-10)
    cut = jax.tree.map(float, moments(law, float(peer.ppf(0.3))))
    assert cut["mass"] == pytest.approx(0.3, rel=1e-10)
    assert cut["lasted"] == pytest.approx(cut["ended"] + 0.7 * peer.ppf(0.3), rel=1e-10)


def test_a_mixture_keeps_an_atom_that_is_exactly_at_the_cut():
    law = Mixture([0.25, 0.75], [Fixed(2), Mixture([0.5, 0.5], [Fixed(3), Uniform(0, 4)])])
    assert moments(law, 2.0)["mass"] == pytest.approx(0.25 + 0.375 / 2)
    assert moments(law, 1.999)["mass"] == pytest.approx(0.375 * 1.999 / 4)
    assert moments(law, 9.0)["lasted"] == pytest.approx(0.5 + 0.375 * 5)
    assert timing([law]) == (4, 4, (4,), (2, 3))


@pytest.mark.parametrize("family", [Gamma, Weibull])
def test_edges_have_limits_and_finite_derivatives(family):
    t = np.array([-1, 0, 1e-100, 1e100, math.inf])

    @jax.jit
    def at_edges(law):
        slopes = jax.grad(lambda law: (law.cdf(t) + law.density(t)).sum())(law)
        return law.cdf(t), law.density(0.0), jnp.array(jax.tree.leaves(slopes))

    for shape, density in [(0.5, math.inf), (1, 2), (3, 0)]:
        cdf, at_zero, slopes = at_edges(family(shape, rate=2))
        assert np.asarray(cdf) == pytest.approx([0, 0, 0, 1, 1], abs=1e-49)
        assert at_zero == density
        assert np.isfinite(slopes).all()


def test_terms_differentiate_in_the_parameters():
    slopes = jax.jit(jax.grad(lambda law: moments(law)["ended"]))(Gamma(0.4, rate=2))
    assert (slopes.shape, slopes.rate) == pytest.approx((0.5, -0.1), rel=1e-9)


def test_select_has_one_component_for_each_family():
    laws = [Fixed(1), Exponential(rate=2), Mixture([0.5, 0.5], [Fixed(3), Fixed(5)])] * 30
    means = jax.jit(jax.vmap(lambda index: select(laws, index).mean()))(np.arange(90))
    assert means.tolist() == [1, 0.5, 4] * 30
    assert len(select(laws, 0).components) == 3


def test_laws_are_found_by_name():
    assert law_class(" Weibull") is Weibull
    assert law_class("test-rayleigh") is Rayleigh


class Undefined(Law):
    pass


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: law_class("weibul"), "unknown law 'weibul'. Did you mean 'weibull'?"),
        (lambda: Gamma(2), "rate or scale: give exactly one"),
        (lambda: Exponential(rate=1, scale=1), "both are given"),
        (lambda: Weibull(0, scale=1), "shape = 0.0 must be a finite number, above 0"),
        (lambda: Fixed(-1), "value = -1.0 must be"),
        (lambda: Uniform(2, 2), "high = 2.0 must be above low"),
        (lambda: Mixture([0.5, 0.4], [Fixed(1), Fixed(2)]), "weights = [0.5, 0.4] must sum to 1"),
        (lambda: Mixture([1], [Fixed(1), Fixed(2)]), "weights has 1 entries"),
        (lambda: Mixture([1], [3]), "components.0 = 3 must be a law"),
        (Undefined, "must define density, cdf or survival"),
    ],
)
def test_bad_input_names_the_key(build, message):
    with pytest.raises(InputError, match=re.escape(message)):
        build()


FROZEN = [
    stats.expon(scale=3),
    stats.expon(1, 3),
    stats.gamma(0.6, loc=1, scale=2),
    stats.erlang(a=3),
    stats.weibull_min(c=2.5, loc=0.5, scale=4),
    stats.lognorm(0.4, 1, 3),
    stats.uniform(1, 4),
    stats.norm(3, 0.25),
    stats.truncnorm(-0.5, math.inf, loc=1, scale=2),
]


@pytest.mark.parametrize("frozen", FROZEN, ids=lambda frozen: frozen.dist.name)
def test_a_frozen_scipy_law_becomes_its_equal(frozen):
    law, times = Mixture([1], [frozen]).components[0], np.array([-1, 0.7, 1.5, 3.2, 4.5, math.inf])
    with np.errstate(invalid="ignore"):
        for ours, theirs in [
            (law.density, frozen.pdf),
            (law.cdf, frozen.cdf),
            (law.survival, frozen.sf),
        ]:
            np.testing.assert_allclose(ours(times), np.nan_to_num(theirs(times)), 1e-11, 1e-30)
    assert float(law.mean()) == pytest.approx(frozen.mean(), rel=1e-12)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            stats.fisk(3),
            "components.0: JAX cannot run scipy.stats.fisk.*subclass of renewal.laws.Law",
        ),
        (stats.norm(1, 1), r"below 0 with probability 0.16.*Normal\(1, 1\)"),
        (stats.gamma, "must be frozen"),
        (stats.gamma(2, loc=-1), "components.0: location = -1.0 must be"),
    ],
)
def test_a_scipy_law_without_an_equal_is_explained(given, message):
    with pytest.raises(InputError, match=message):
        Mixture([1], [given])


@pytest.mark.parametrize(
    ("law", "known"),
    [
        (Weibull(shape=2.5, scale=3), stats.weibull_min(2.5, scale=3)),
        (Gamma(shape=0.4, rate=2, location=0.01), stats.gamma(0.4, 0.01, 0.5)),
        (Lognormal(mu=1, sigma=0.5), stats.lognorm(0.5, scale=np.e)),
        (Exponential(rate=2), stats.expon(scale=0.5)),
    ],
)
def test_logarithms_are_the_same_plain_and_traced(law, known):
    times = np.array([-1.0, 0.02, 1.0, 30.0, 300.0])

    def both(law, t):
        return law.log_density(t), law.log_survival(t)

    assert all(type(one) is np.ndarray for one in both(law, times))
    for found in (both(law, times), jax.jit(both)(law, times)):
        expected = known.logpdf(times), known.logsf(times)
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize(
    ("power", "mean"), [(3.0, 0.5), (1.01, 100.0), (1.0, np.inf), (0.8, np.inf)]
)
def test_the_mean_of_a_power_tail(power, mean):
    class Lomax(Law):
        power: float = number()

        def survival(self, t):
            return (1 + t) ** -self.power

    assert program(Law.mean)(Lomax(power)) == pytest.approx(mean, rel=1e-8)
