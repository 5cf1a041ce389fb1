"""Discounted kernels against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from renewal import Grid, discounting
from renewal._programs import program
from renewal.kernels import Atom, Density, Flow, Kernel, plan_time, transient


class Chain(Kernel):
    """From 0, to the closed pair 1 and 2, to the closed state 3, or to the end."""

    moves = ((0.1, 0.3, 0, 0.4), (0, 0.5, 0.5, 0), (0, 1, 0, 0), (0, 0, 0, 1))
    times, costs = (1.0, 2.0, 0.5, 3.0), (7.0, 1.0, 4.0, 30.0)

    @property
    def size(self):
        return 4

    def terms(self, node):
        move, time, cost = (jnp.array(part)[node] for part in (self.moves, self.times, self.costs))
        return [Atom(time, Flow(move, failure=0.2 * (node == 0), reward={"cost": cost}))]


class Ramp(Kernel):
    """Cycles of length 2, in which the amount s² has accrued by the time s."""

    @property
    def size(self):
        return 1

    def terms(self, node):
        so_far = Density(lambda time: Flow(source={"amount": time**2}), 2.0, knots=[1.1, 0.4])
        return [Atom(2.0, Flow(jnp.ones(1), reward={"amount": 4.0})), so_far]


@program
def chain_rate(start, rate):
    return discounting.equivalent_rates(Chain(), Grid(), start, rate)["cost"]


@pytest.mark.parametrize("rate", [0.3, 20.0])
def test_present_values_solve_the_plain_equations(rate):
    worth = np.exp(-rate * np.array(Chain.times))
    exact = np.linalg.solve(np.eye(4) - worth[:, None] * Chain.moves, worth * Chain.costs)
    found = [chain_rate(np.array(start), np.array(rate)) for start in range(4)]
    np.testing.assert_allclose(found, rate * exact, rtol=1e-12)


@pytest.mark.parametrize("rate", [0.0, 1e-15])
def test_a_start_that_can_end_in_several_classes_keeps_its_digits(rate):
    exact = (0.3 * (2 * 1 + 4) / (2 * 2 + 0.5) + 0.4 * 30 / 3) / 0.9
    assert chain_rate(np.array(0), np.array(rate)) == pytest.approx(exact, rel=1e-13)


def test_an_amount_that_accrues_is_discounted_as_it_does():
    rate, times = 0.7, np.array([0.0, 0.4, 1.5, 2.0, 5.3])
    grid = plan_time(times, resolution=None, atoms=[2.0], nodes=1)

    @program
    def both(rate):
        kernel = discounting.discounted(Ramp(), grid, rate)
        for_ever = discounting.equivalent_rates(Ramp(), grid, 0, rate)
        return transient(kernel, grid, times, 0)["amount"], for_ever["amount"]

    def within(time):
        return 2 * (1 - np.exp(-rate * time) * (1 + rate * time)) / rate**2

    present, later = within(2) / (1 - np.exp(-2 * rate)), np.exp(-2 * rate * (times // 2))
    found, equivalent = both(np.array(rate))
    exact = present * (1 - later) + later * within(times % 2)
    np.testing.assert_allclose(found, exact, rtol=1e-11, atol=1e-14)
    assert equivalent == pytest.approx(rate * present, rel=1e-11)


def test_an_annuity_has_a_slope_at_rate_zero():
    assert jax.grad(discounting.annuity)(0.0, 3.0) == pytest.approx(-4.5, rel=1e-14)
