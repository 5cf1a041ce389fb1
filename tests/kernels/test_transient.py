"""The time solver against exact answers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from renewal import Grid, InputError
from renewal._programs import program
from renewal.kernels import Atom, Density, Flow, Kernel, Mesh, gauss, plan_time, transient
from renewal.special import log_poisson

KNOTS = np.array([1, 2, 4, 8, 14, 22, 32, 45.0])


class GammaRenewals(Kernel):
    shape: jax.Array
    survival: jax.Array = 1.0
    size = 1

    def terms(self, node):
        def flow(time):
            density = self.survival * jnp.exp(log_poisson(self.shape - 1, time))
            return Flow(density[None], reward={"count": density}, source={"density": density})

        return [Density(flow, 60.0, knots=KNOTS, singular=True)]


class Delayed(Kernel):
    """A life is 1 plus an exponential time. No term is singular, endless or on a clock."""

    size = 1

    def terms(self, node):
        def flow(time):
            density = jnp.exp(-time)
            return Flow(density[None], reward={"count": density}, source={"density": density})

        waiting = Density(lambda time: Flow(source={"waiting": 1.0}), 1.0)
        return [waiting, Density(flow, 40.0, 1.0, KNOTS)]


class TwoAtoms(Kernel):
    """A renewal after one of two fixed times or, with probability `mix`, an exponential one."""

    times: jax.Array
    mix: jax.Array
    size = 1

    def terms(self, node):
        def spread(time):
            density = self.mix * jnp.exp(-time)
            return Flow(density[None], reward={"count": density})

        def waiting(time):
            return Flow(source={"wave": jnp.sin(time) ** 4})

        share = (1 - self.mix) / 2
        atoms = [Atom(time, Flow(share[None], reward={"count": share})) for time in self.times]
        return [Density(spread, 40.0, knots=KNOTS), Density(waiting, np.inf), *atoms]


@partial(jax.jit, static_argnames="grid")
def at(kernel, grid, time):
    return transient(kernel, grid, time, 0)


def gamma_count(shape, time, survival=1.0):
    n = np.arange(1, 3000)
    return np.sum(survival**n * special.gammainc(n * shape, time))


def over_paths(times, mix, time):
    """The probability of each path by its numbers of the three kinds, and the time it leaves."""
    i, j, k = np.ogrid[:60, :60, :60]
    ways = special.gammaln(i + j + k + 1) - sum(special.gammaln(n + 1) for n in (i, j, k))
    weight = np.exp(ways) * ((1 - mix) / 2) ** (i + j) * mix**k
    return weight, time - i * times[0] - j * times[1], k


def two_atom_count(times, mix, time):
    weight, left, k = over_paths(times, mix, time)
    done = np.where(k == 0, left >= -1e-12, special.gammainc(np.maximum(k, 1), left.clip(0)))
    return np.sum(weight * done) - 1


@pytest.mark.parametrize(("level", "steps"), [(0, 4), (1, 3)])
def test_order_in_time_is_twice_the_number_of_polynomials(level, steps):
    errors = [
        at(GammaRenewals(2.0), Grid(level=level, steps=n, lags=n), 3.0)["count"]
        - gamma_count(2.0, 3.0)
        for n in (steps, 2 * steps)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * (level + 3), abs=0.3)


@pytest.mark.parametrize("degree", [2, 3])
def test_order_in_state_is_twice_the_degree(degree):
    class Scatter(Kernel):
        mesh: Mesh

        @property
        def size(self):
            return self.mesh.size

        def terms(self, node):
            points, weights = gauss(self.mesh.edges, 4)
            uniform = weights.ravel() @ self.mesh.weights(points.ravel())
            return [Atom(1.0, Flow(uniform, reward={"sum": jnp.exp(3 * self.mesh.nodes[node])}))]

    exact = 1 + 2 * np.expm1(3) / 3
    errors = [
        at(Scatter(Mesh(np.linspace(0, 1, n + 1), degree)), Grid(ticks=3), 3.0)["sum"] - exact
        for n in (4, 8)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2 * degree, abs=0.05)


SMOOTH = Grid(level=5, steps=16, lags=16)


@pytest.mark.parametrize("shape", [0.3, 0.5, 1.0, 2.5, 5.0])
@pytest.mark.parametrize("survival", [1.0, 0.7])
def test_singular_densities_and_defective_kernels(shape, survival):
    times = np.array([7.3, 11.0, 20.0])
    found = at(GammaRenewals(shape, survival), SMOOTH, times)["count"]
    exact = [gamma_count(shape, time, survival) for time in times]
    np.testing.assert_allclose(found, exact, rtol=1e-10)


def test_a_source_gives_the_renewal_density():
    times = np.array([2.0, 3.0, 20.0])
    found = at(GammaRenewals(2.0, 1.0), SMOOTH, times)["density"]
    np.testing.assert_allclose(found, -np.expm1(-2 * times) / 2, rtol=1e-11)


@pytest.mark.usefixtures("interpreted")
def test_derivatives_in_both_modes():
    def count(point):
        return at(GammaRenewals(point[0]), Grid(level=3, steps=8, lags=8), point[1])["count"]

    point, step = np.array([1.7, 6.0]), 1e-3 * np.eye(2)

    def slope(point):
        return np.array([gamma_count(*point + e) - gamma_count(*point - e) for e in step]) / 2e-3

    np.testing.assert_allclose(program(jax.grad(count))(point), slope(point), rtol=2e-6)
    curvature = [(slope(point + e) - slope(point - e)) / 2e-3 for e in step]
    np.testing.assert_allclose(program(jax.hessian(count))(point), curvature, atol=1e-5)


LATTICE = Grid(level=3, steps=16, lags=16, ticks=1024)


@pytest.mark.parametrize(
    ("times", "time"),
    [((0.83, 0.41), 7.3), ((0.83, 0.41 * 2**0.5), 7.3), ((0.1, 0.2), 0.3), ((0.0, 0.5), 2.0)],
)
def test_paths_of_atoms_are_exact(times, time):
    found = at(TwoAtoms(np.array(times), np.array(0.0)), LATTICE, time)["count"]
    assert found == pytest.approx(two_atom_count(times, 0.0, time), abs=1e-9)


def test_a_jump_belongs_to_its_instant():
    kernel = TwoAtoms(np.array([1.0, 0.5]), np.array(0.2))
    for time in (0.0, 0.5, 3.0, 7.3):
        found = at(kernel, LATTICE, time)["count"]
        assert found == pytest.approx(two_atom_count((1.0, 0.5), 0.2, time), abs=1e-8)
    assert at(kernel, LATTICE, 0.5 - 1e-9)["count"] < 0.11


@pytest.mark.usefixtures("interpreted")
def test_hessian_parts_the_paths_that_share_a_tick():
    def exact(first):
        weight, left, _ = over_paths((first, 0.5), 0.0, 3.3)
        return np.sum(weight * np.sin(left.clip(0)) ** 4)

    def wave(first):
        kernel = TwoAtoms(jnp.array([first, 0.5]), np.array(0.0))
        return transient(kernel, Grid(level=0, steps=8, lags=8, ticks=8), 3.3, 0)["wave"]

    found = program(jax.jacfwd(jax.jacfwd(wave)))(1.0)
    assert found == pytest.approx((exact(1.0001) - 2 * exact(1) + exact(0.9999)) / 1e-8, rel=1e-5)


def test_lags_that_cut_off_mass_give_nan():
    assert np.isnan(at(GammaRenewals(2.0), Grid(level=0, steps=8, lags=2), 12.0)["count"])


def test_steps_divide_the_breaks_and_grow_linearly():
    grid = plan_time(10.0, resolution=1.0, reach=3.0, starts=[0.5, 0.75])
    assert grid.steps >= 40
    longer = plan_time(100.0, resolution=1.0, reach=3.0, starts=[0.5, 0.75])
    assert longer.steps <= 11 * grid.steps
    assert longer.lags <= 1.5 * grid.lags


@pytest.mark.parametrize("scales", [{"resolution": 1.0}, {"resolution": None, "atoms": [1.0]}])
def test_an_endless_horizon_is_refused(scales):
    with pytest.raises(InputError, match=r"time .*size limit"):
        plan_time(1e15, **scales)


@pytest.mark.parametrize("time", [0.0, 0.3, 1.0, 1.25, 2.0, 2.6, 3.0, 7.9])
def test_one_time_is_read_from_the_samples_of_a_regular_kernel(time):
    """The times include the edges of steps and the ends of terms, where values jump."""
    grid, n = Grid(level=4, steps=16, lags=16), np.arange(1, int(time) + 1)
    density = np.exp(special.xlogy(n - 1, time - n) - (time - n) - special.gammaln(n)).sum()

    def count(time):
        n = np.arange(1, int(time) + 1)
        return special.gammainc(n, time - n).sum()

    waiting = 1.0 if time < 1 else count(time) - count(time - 1)
    expected = {"count": count(time), "density": density, "waiting": waiting}
    found, slopes = jax.jvp(partial(at, Delayed(), grid), (time,), (1.0,))
    assert found == pytest.approx(expected, abs=1e-11)
    if time % 1:
        assert slopes["count"] == pytest.approx(density, abs=1e-9)


@pytest.mark.parametrize("resolution", [None, 1.0])
def test_a_grid_is_kinked_if_its_atoms_share_no_step(resolution):
    def plan(*atoms):
        return plan_time(10.0, resolution=resolution, atoms=atoms)

    assert not any(plan(*atoms).kinked for atoms in [(), (1.0, 2.5), (np.pi, 10 * np.e)])
    assert plan(1.0, np.pi).kinked
    assert plan(1.0).join(plan(1.0, np.pi)).kinked
