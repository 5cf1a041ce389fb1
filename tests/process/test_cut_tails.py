"""Heavy tails: no decay rate, and no mean that silently lacks its tail."""

import jax.numpy as jnp
import pytest

import renewal
from renewal.blocks import ended, failed, life, working
from renewal.kernels import Density, Flow
from renewal.laws import Exponential, Law, Lognormal
from renewal.parameters import number

pytestmark = pytest.mark.usefixtures("interpreted")

RATE = "asymptotic_failure_rate"


class Missions(renewal.Process):
    law: Law
    limit: float = number(infinite=True, default=jnp.inf)

    def transitions(self, x, to):
        outcomes = (ended(chance=1 - 1e-6), failed(chance=1e-6), working())
        return life(self.law, until=self.limit).outcomes(*outcomes)


class ByHand(renewal.Process):
    law: Law

    def transitions(self, x, to):
        return self.law.terms(lambda _: Flow(to.state(0) * (1 - 1e-6), 1e-6))


class Formula(renewal.Process):
    def transitions(self, x, to):
        def flow(t):
            return Flow(to.state(0) * (1 - 1e-6), 1e-6).scaled(Lognormal(0, 0.5).density(t))

        return [Density(flow, 60.0, knots=[0.25, 0.5, 1, 2, 4, 8], singular=True)]


@pytest.mark.parametrize("model", [Missions(Lognormal(0, 0.1)), ByHand(Lognormal(0, 1)), Formula()])
def test_lognormal_lives_have_no_decay_rate(model):
    with pytest.raises(renewal.InputError, match="heavy tail"):
        renewal.solve(model, results=RATE)
    assert RATE not in renewal.solve(model)


@pytest.mark.parametrize("model", [Missions(Lognormal(0, 0.1), 2.0), ByHand(Exponential(rate=1))])
def test_lives_that_are_cut_or_light_have_one(model):
    solution = renewal.solve(model, results=[RATE, "mttf"])
    assert solution[RATE].value * solution["mttf"].value == pytest.approx(1, rel=1e-5)


def test_the_error_of_a_mean_covers_the_tail_that_is_cut_off():
    value, error = renewal.solve(ByHand(Lognormal(0, 5)), results="mttf", strict=False)["mttf"]
    exact = 1e6 * jnp.exp(12.5)
    assert 1e-5 * exact < exact - value < error < 1e-3 * exact
