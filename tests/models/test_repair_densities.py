"""The densities of Castro & Mercier against the paper's own integrals, and their total mass."""

import jax
import numpy as np
import pytest
from scipy import integrate, special

from renewal import InputError
from renewal.models import GammaWear
from renewal.models.imperfect_repair import age_repair_density, arrival_density

SHAPE, RATE, LEVEL, DELAY = 1.5, 3.0, 2.0, 2.0
WEAR, POLICY = GammaWear(shape=SHAPE, rate=RATE), {"threshold": LEVEL, "delay": DELAY}


def wear_density(time, x):
    shape = SHAPE * time
    return RATE**shape * x ** (shape - 1) * np.exp(-RATE * x) / special.gamma(shape)


def through_a_jump(before, after, level, end):
    """From 0 to x below the level in the time `before`, a jump over it, and on to `end`."""

    def integrand(landed, x):
        jump = SHAPE * np.exp(-RATE * (landed - x)) / (landed - x)
        return wear_density(before, x) * jump * wear_density(after, end - landed)

    return integrate.dblquad(integrand, 0, level, level, end, epsabs=0, epsrel=1e-8)[0]


def test_the_three_formulas_of_the_paper():
    assert arrival_density(WEAR, 6, 3.5, **POLICY) == pytest.approx(
        through_a_jump(6 - DELAY, DELAY, LEVEL, 3.5), rel=1e-7
    )
    late = wear_density(0.8, 3.5 - 2.7) * through_a_jump(4 - DELAY, DELAY - 0.8, LEVEL, 2.7)
    found = age_repair_density(WEAR, 4, 2.7, 3.5, efficiency=0.2, **POLICY)
    assert found == pytest.approx(late, rel=1e-7)
    early = wear_density(1.5, 0.6) * through_a_jump(4.5 - DELAY, DELAY, LEVEL - 0.6, 3.5 - 0.6)
    found = age_repair_density(WEAR, 6, 0.6, 3.5, efficiency=0.75, **POLICY)
    assert found == pytest.approx(early, rel=1e-7)


def test_the_arrival_has_mass_one_and_is_a_margin_of_the_other():
    points, weights = np.polynomial.legendre.leggauss(80)
    points, weights = (points + 1) / 2, weights / 2
    table = arrival_density(WEAR, DELAY + 25 * points[:, None], LEVEL + 12 * points, **POLICY)
    assert 25 * 12 * weights @ table @ weights == pytest.approx(1, abs=1e-8)
    joint = age_repair_density(WEAR, 8, LEVEL * points, 3.5, efficiency=0.75, **POLICY)
    assert LEVEL * weights @ joint == pytest.approx(float(arrival_density(WEAR, 8, 3.5, **POLICY)))


def test_outside_the_support_and_under_a_derivative():
    assert arrival_density(WEAR, [1, 6], [3.5, 1], **POLICY).tolist() == [0, 0]

    def density(delay):
        return age_repair_density(WEAR, 6, 0.6, 3.5, threshold=2, delay=delay, efficiency=0.75)

    slope = (density(2.0001) - density(1.9999)) / 2e-4
    assert jax.grad(density)(2.0) == pytest.approx(float(slope), rel=1e-6)


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match=r"threshold = 0.0 must be above 0"):
        arrival_density(WEAR, 6, 3, threshold=0, delay=1)
    with pytest.raises(InputError, match=r"efficiency = 1.0 must be above 0 and below 1"):
        age_repair_density(WEAR, 6, 1, 3, efficiency=1, **POLICY)
