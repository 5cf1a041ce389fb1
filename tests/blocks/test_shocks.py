"""Wear of shocks, and sums of processes."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from renewal import InputError, laws
from renewal._programs import program
from renewal.blocks import ShockWear, WienerWear
from renewal.cli.studies import load_study
from renewal.models import GammaWear, Inspection, InverseGaussianWear
from renewal.models.inspection import Costs
from renewal.validation.simulators import wear_paths
from tests.agreement import assert_simulated, on_one_level

pytestmark = pytest.mark.usefixtures("interpreted")

TIMES = np.array([1e-9, 0.1, 5, 100])[:, None]
GAINS = np.array([1e-9, 0.3, 10, 40, 110])[None, :]
COSTS = Costs(inspection=1, preventive=10, corrective=50, downtime=5)
STUDY = """
model = "inspection"
failure_level = 6
threshold = 0
period = 2
costs = { corrective = 1 }
wear = { process = "sum", components = [
  { shape = 0.5, rate = 1 },
  { process = "shocks", rate = 0.2, damage = { law = "gamma", shape = 2.5, rate = 1 } },
] }
"""


def series(function, time, gain, steady=0.5, rate=0.2, shape=2.5):
    """Given the number of shocks, the gain has a gamma law."""
    counts = np.arange(300).reshape(-1, *[1] * np.ndim(time))
    shapes = steady * time + shape * counts + 1e-300
    return (stats.poisson.pmf(counts, rate * time) * function(gain, shapes)).sum(axis=0)


@jax.jit
def law_of(wear):
    one = jax.numpy.vectorize(lambda t, y: (y * wear.density(t, y), *wear.tails(t, y)))
    return one(TIMES, GAINS)


@pytest.mark.parametrize(("steady", "shape"), [(0.5, 2.5), (0.0, 0.4), (0.0, 9.0)])
def test_the_law_of_a_gain_keeps_its_small_tails(steady, shape):
    wear = ShockWear(rate=0.2, damage=laws.Gamma(shape, rate=1))
    found = law_of(wear + GammaWear(shape=steady, rate=1) if steady else wear)
    exact = [series(f, TIMES, GAINS, steady, 0.2, shape) for f in (stats.gamma.cdf, stats.gamma.sf)]
    density = GAINS * series(stats.gamma.pdf, TIMES, GAINS, steady, 0.2, shape)
    assert found[0] == pytest.approx(density, rel=1e-7, abs=1e-19)
    assert np.array(found[1:]) == pytest.approx(np.array(exact), rel=1e-9, abs=1e-25)


def test_two_inverse_gaussian_processes_add_up_to_one():
    half, whole = InverseGaussianWear(mean=0.5, shape=0.25), InverseGaussianWear(mean=1, shape=1)
    assert np.array(law_of(half + half)) == pytest.approx(np.array(law_of(whole)), 1e-6, 1e-15)


def test_a_heavy_tail_against_one_and_two_shocks():
    law, rate = stats.lognorm(1.0), 1e-5
    both = integrate.quad(lambda u: 2 * law.pdf(u) * law.sf(110 - u), 0, 55, epsabs=0)[0]
    exact = stats.poisson.pmf([1, 2], rate * 0.1) @ [law.sf(110), both + law.sf(55) ** 2]
    assert law_of(ShockWear(rate=rate, damage=law))[2][1, -1] == pytest.approx(exact, rel=1e-8)


@program
def rate_and_slopes(model, grid):
    return jax.value_and_grad(lambda one: one.evaluate(grid, ["cost_rate"])["cost_rate"])(model)


def test_a_study_of_replacement_at_each_inspection_with_its_slope(tmp_path):
    (path := tmp_path / "study.toml").write_text(STUDY)
    model, key = load_study(str(path)).model, "wear.components.1.damage.shape"
    grid = model.plan().refined(-2)
    value, slopes = rate_and_slopes(model, grid)
    exact = [series(stats.gamma.sf, 2.0, 6, shape=2.5 + h) / 2 for h in (0, 1e-5, -1e-5)]
    assert value == pytest.approx(exact[0], rel=1e-6)
    assert slopes.get(key) == pytest.approx((exact[1] - exact[2]) / 2e-5, rel=1e-5)


def test_an_inspection_of_gamma_wear_with_lognormal_shocks_is_simulated():
    wear = GammaWear(shape=1, rate=2) + ShockWear(rate=0.3, damage=laws.Lognormal(0, 0.7))
    model = Inspection(failure_level=8, threshold=5, period=2, wear=wear, costs=COSTS)
    assert_simulated(model, ["cost_rate", "mttf"], level=0)


@pytest.mark.parametrize("shapes", [[0.5], [0.2, 0.3]])
def test_the_passage_of_a_level_is_drawn(shapes):
    wear = ShockWear(rate=0.2, damage=laws.Gamma(2.5, rate=1))
    for shape in shapes:
        wear += GammaWear(shape=shape, rate=1)
    time, gain = wear_paths.passage(wear, np.random.default_rng(0), np.full(20_000, 3.0))
    assert np.mean(time > 2) == pytest.approx(series(stats.gamma.cdf, 2.0, 3), abs=0.01)
    # Wald's identity, at a mean gain of 1 per unit of time.
    assert np.mean(gain - time) == pytest.approx(0, abs=4 * stats.sem(gain - time))


@pytest.mark.parametrize("damage", [laws.Fixed(1), laws.Uniform(0, 2)], ids=type)
def test_abrupt_damage_is_refused(damage):
    wear = ShockWear(rate=1, damage=damage)
    with pytest.raises(InputError, match="damage of a shock is too abrupt"):
        on_one_level(Inspection(failure_level=8, threshold=5, period=2, wear=wear), level=0)


def test_a_sum_refuses_wear_that_can_fall():
    with pytest.raises(InputError, match="Wiener wear can fall"):
        GammaWear(shape=1, rate=1) + WienerWear(drift=1, volatility=1)


def test_wear_too_regular_to_invert_is_refused():
    wear = ShockWear(rate=500, damage=laws.Exponential(rate=100))
    with pytest.raises(InputError, match="too regular"):
        Inspection(failure_level=8, threshold=5, period=2, wear=wear).plan()
