import jax
import mpmath
import numpy as np
import pytest
from scipy import integrate, special

from renewal import InputError
from renewal.models import GammaWear
from renewal.models.passage import (
    mean_passage_time,
    mean_wear_at_maintenance,
    occupation_density,
    passage_gap_cdf,
)
from renewal.validation.simulators.gamma_paths import first_passage

WEAR = GammaWear(shape=1.5, rate=3)
LEVELS = np.array([1e-300, 1e-30, 1e-5, 0.1, 0.9999, 1.0, 1.5, 5.0, 30.0])


def over_time(integrand, level):
    scale = max(level, 1 / (1 + abs(np.log(level))))
    return float(mpmath.quad(integrand, [0, scale, 3 * scale, 10 * scale, 50 * scale]))


def test_the_density_matches_its_definition():
    exact = [over_time(lambda t, x=x: x**t * mpmath.rgamma(t), x) for x in LEVELS.tolist()]
    exact *= np.exp(-LEVELS) / LEVELS
    np.testing.assert_allclose(occupation_density(LEVELS), exact, rtol=1e-13)


def test_the_mean_is_the_integral_of_the_survival_function():
    exact = [over_time(lambda t, x=x: special.gammainc(1.5 * float(t), x), x) for x in LEVELS]
    np.testing.assert_allclose(mean_passage_time(WEAR, LEVELS / 3), exact, rtol=1e-12)


def test_the_slope_of_the_mean_is_the_density():
    slopes = jax.jit(jax.vmap(jax.grad(lambda level: mean_passage_time(WEAR, level))))(LEVELS / 3)
    np.testing.assert_allclose(slopes, 2 * occupation_density(LEVELS), rtol=1e-12)


def test_the_limits():
    assert occupation_density([0, 1e6]).tolist() == pytest.approx([np.inf, 1], rel=1e-14)
    assert mean_passage_time(WEAR, [0, 1e6]).tolist() == pytest.approx([0, 2e6 + 1 / 3], rel=1e-14)


def test_the_gap_has_the_law_of_simulated_paths():
    rng, count, times = np.random.default_rng(0), 100_000, np.array([0.0, 0.1, 0.5, 2.0])
    overshoot = first_passage(rng, np.full(count, 0.6)).overshoot
    seen = np.mean(first_passage(rng, 0.9 - overshoot).time[:, None] / 1.5 <= times, axis=0)
    cdf = passage_gap_cdf(WEAR, times, threshold=0.2, failure_level=0.5)
    assert np.all(np.abs(cdf - seen) < 4.5 * np.sqrt(seen * (1 - seen) / count))


def test_the_gap_at_its_edges_and_in_its_tail():
    times = np.array([0.0, 0.1, 0.5, 2.0])
    from_new = passage_gap_cdf(WEAR, times, threshold=0, failure_level=10)
    np.testing.assert_allclose(from_new, special.gammaincc(1.5 * times, 30), rtol=1e-12)
    none = passage_gap_cdf(WEAR, times, threshold=10, failure_level=10)
    np.testing.assert_allclose(none, 1, rtol=1e-11)
    # Far from 0 the overshoot has the density E₁.
    atom = passage_gap_cdf(WEAR, 0 * times, threshold=1000, failure_level=1020)
    exact, _ = integrate.quad(special.exp1, 60, 120, epsabs=0, epsrel=1e-13)
    np.testing.assert_allclose(atom, exact, rtol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: occupation_density([1, -2]), "level = -2"),
        (lambda: occupation_density("high"), "level = 'high'"),
        (lambda: mean_passage_time(WEAR, np.nan), "level = nan"),
        (lambda: mean_passage_time(GammaWear(shape=[1, 2], rate=1), 1), "one shape"),
        (lambda: passage_gap_cdf(WEAR, -1, threshold=1, failure_level=2), "time = -1"),
        (lambda: passage_gap_cdf(WEAR, 1, threshold=3, failure_level=2), "threshold = 3"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_bad_traced_level_gives_nan():
    assert np.isnan(jax.jit(mean_passage_time)(WEAR, -1.0))
    assert np.isnan(jax.jit(occupation_density)(-1.0))


def test_the_mean_wear_at_maintenance_against_simulated_overshoots():
    overshoot = first_passage(np.random.default_rng(0), np.full(200_000, 3 * 0.1)).overshoot / 3
    found = mean_wear_at_maintenance(WEAR, threshold=0.1, delay=2) - 0.1 - 2 * 1.5 / 3
    assert abs(found - overshoot.mean()) < 4.5 * overshoot.std() / len(overshoot) ** 0.5
