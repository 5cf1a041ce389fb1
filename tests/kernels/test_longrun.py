"""Long-run analysis against continuous-time Markov chains, which have exact answers."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import linalg

from renewal import Grid
from renewal.kernels import Density, Flow, Kernel, LongRun


class Chain(Kernel):
    rates: jax.Array
    failures: jax.Array
    size = 4

    def terms(self, node):
        leaving = jnp.sum(self.rates[node]) + self.failures[node]

        def flow(time):
            stays = jnp.exp(-leaving * time)
            source = {"alive": stays, "in_first": stays * (node == 0)}
            failure = self.failures[node] * stays
            return Flow(self.rates[node] * stays, failure, {"failures": failure}, source)

        return [Density(flow, 500 / leaving, knots=np.geomspace(1, 400, 20) / leaving)]

    def restart(self):
        return jnp.eye(4)[0]


@jax.jit
def analyse(rates, failures, start=0):
    run = LongRun.of(Chain(rates, failures), Grid(level=4), start)
    return run.rates(), run.averages(), run.stationary(), run.time_to_failure(), run.decay()


def random_chain(seed):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.5, 2, (4, 4)) * (1 - np.eye(4)), rng.uniform(0, 0.5, 4)


def generator(rates, failures):
    return rates - np.diag(rates.sum(axis=1) + failures)


@pytest.mark.parametrize("seed", range(8))
def test_random_chains(seed):
    rates, failures = random_chain(seed)
    reward, average, stationary, mttf, decay = analyse(rates, failures, 0)
    killed = generator(rates, failures)
    occupancy = linalg.null_space((killed + np.outer(failures, np.eye(4)[0])).T)[:, 0]
    occupancy /= occupancy.sum()
    assert reward["failures"] == pytest.approx(occupancy @ failures, rel=1e-11)
    assert average["in_first"] == pytest.approx(occupancy[0], rel=1e-11)
    jumps = -occupancy * np.diag(killed)
    np.testing.assert_allclose(stationary, jumps / jumps.sum(), rtol=1e-11)
    assert mttf == pytest.approx(np.linalg.solve(-killed, np.ones(4))[0], rel=1e-11)
    rate = -np.linalg.eigvals(killed).real.max()
    assert decay.rate == pytest.approx(rate, rel=1e-11)
    limit = np.exp(40 * rate) * linalg.expm(40 * killed)[0].sum()
    assert decay.limits["alive"] == pytest.approx(limit, rel=1e-10)
    np.testing.assert_allclose(killed @ decay.right, -rate * decay.right, rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-10, 1e-30])
def test_rare_failures_keep_their_digits(scale):
    rates, failures = random_chain(0)
    *_, mttf, decay = analyse(rates, scale * failures, 0)
    with mpmath.workdps(70):
        killed = mpmath.matrix(rates.tolist())
        for i in range(4):
            killed[i, i] = -mpmath.fsum([*rates[i], scale * failures[i]])
        rate = float(-max(value.real for value in mpmath.eig(killed)[0]))
        exact = float(mpmath.lu_solve(-killed, mpmath.ones(4, 1))[0])
    assert decay.rate == pytest.approx(rate, rel=1e-11, abs=0)
    assert mttf == pytest.approx(exact, rel=1e-11)


def test_several_closed_classes_are_weighed_from_the_start():
    rates = np.array([[2.0, 0, 0, 0], [1, 0, 3, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    for start, share in enumerate([1.0, 0.25, 0.0]):
        _, average, _, mttf, _ = analyse(rates, np.zeros(4), start)
        assert average["in_first"] == pytest.approx(share, abs=1e-12)
        assert mttf == np.inf


def test_only_what_the_start_reaches_sets_the_decay():
    rates = np.array([[0, 1.0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]])
    failures = np.array([0.3, 0.3, 1e-3, 1e-3])
    assert analyse(rates, failures, 0)[-1].rate == pytest.approx(0.3, rel=1e-11)
    assert analyse(rates, failures, 2)[-1].rate == pytest.approx(1e-3, rel=1e-11)


def test_hessian_of_the_decay_rate():
    rates, failures = random_chain(1)

    def exact(scale):
        return -np.linalg.eigvals(generator(rates, scale * failures)).real.max()

    def rate(scale):
        return (
            LongRun.of(Chain(jnp.asarray(rates), scale * failures), Grid(level=4), 0).decay().rate
        )

    curvature = (exact(1.001) - 2 * exact(1.0) + exact(0.999)) / 1e-6
    assert jax.jit(jax.hessian(rate))(1.0) == pytest.approx(curvature, rel=1e-5)


@pytest.mark.parametrize("slow", [1e-8, 1e-16, 1e-30])
def test_a_chain_that_mixes_slowly(slow):
    rates = np.array([[0, slow, 0, 0], [0, 0, 1, 0], [0, 0, 0, 2], [slow**2, 4, 0, 0]])
    _, average, stationary, _, _ = jax.device_get(analyse(rates, np.zeros(4), 1))
    np.testing.assert_allclose(stationary[1:], 1 / 3, rtol=1e-12)
    assert average["in_first"] == pytest.approx(slow / (7 + slow), rel=1e-10, abs=0)
