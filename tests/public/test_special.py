import jax
import mpmath
import numpy as np
import pytest
from scipy import special

from renewal.special import gamma_tails


def test_both_tails_keep_their_relative_accuracy():
    shape, x = np.meshgrid(np.geomspace(1e-9, 1e4, 60), np.geomspace(1e-9, 1e4, 71))
    lower, upper = gamma_tails(shape, x)
    np.testing.assert_allclose(lower, special.gammainc(shape, x), rtol=5e-11, atol=1e-290)
    np.testing.assert_allclose(upper, special.gammaincc(shape, x), rtol=5e-11, atol=1e-290)


@pytest.mark.parametrize("digits", [4, 6, 8, 10])
def test_fewer_digits_are_still_relative(digits):
    shape, x = np.meshgrid(np.geomspace(1e-6, 300, 60), np.geomspace(1e-3, 300, 71))
    exact = special.gammainc(shape, x), special.gammaincc(shape, x)
    found = gamma_tails(shape, x, digits=digits)
    np.testing.assert_allclose(found, exact, rtol=3 * 10.0**-digits, atol=1e-290)


hessian = jax.jit(jax.hessian(lambda point: gamma_tails(*point)[0]))


@pytest.mark.parametrize("point", [(0.01, 0.5), (1.0, 2.0), (3.0, 3.0), (40.0, 31.0)])
def test_second_derivatives(point):
    def exact(a, x):
        return mpmath.gammainc(a, 0, x, regularized=True)

    orders = [[(2, 0), (1, 1)], [(1, 1), (0, 2)]]
    expected = [[float(mpmath.diff(exact, point, order)) for order in row] for row in orders]
    np.testing.assert_allclose(hessian(np.array(point)), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("point", "lower"), [((0.0, 0.0), 1), ((0.0, 3.0), 1), ((1.0, 0.0), 0), ((2.0, np.inf), 1)]
)
def test_edges(point, lower):
    assert gamma_tails(*point) == (lower, 1 - lower)
    assert np.all(np.isfinite(hessian(np.array(point))))
