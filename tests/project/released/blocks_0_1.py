"""A policy from blocks, with finite states, a law of its own, a gradient and a simulation."""

import jax
import jax.numpy as jnp

import renewal
from renewal.blocks import below, ended, failed, inspection, life, working
from renewal.kernels import Interval
from renewal.laws import Law, Lognormal
from renewal.models import GammaWear
from renewal.parameters import number
from renewal.validation import simulate

jax.config.update("jax_enable_x64", True)


class Inspected(renewal.Process):
    threshold: float = number(above=0, at_most=10)

    def states(self):
        return [Interval(0.0, self.threshold)]

    def transitions(self, x, to):
        found = inspection(GammaWear(shape=1.2, rate=1.5), x, after=2.5, failure_level=10)
        return found.outcomes(below(self.threshold), working(cost=20), failed(cost=100), cost=1)


class Rayleigh(Law):
    scale: float = number(above=0)

    def survival(self, t):
        return jnp.exp(-((t / self.scale) ** 2))


class TwoRepairs(renewal.Process):
    def states(self):
        return [0, 1, 2, 3, 4]

    def transitions(self, x, to):
        run = life(Rayleigh(10 * 0.7**x)).outcomes(
            failed(part=x + 3, chance=x < 2, cost=5),
            failed(part=0, chance=x >= 2, cost=40),
            weight=x < 3,
        )
        repair = life(Lognormal(mu=0, sigma=0.5))
        return run + repair.outcomes(ended(part=x - 2), weight=x >= 3, down=True)


def cost_rate(threshold):
    return renewal.solve(Inspected(threshold), results=["cost_rate"])["cost_rate"].value


solution = renewal.solve(Inspected(6.0), results=["cost_rate"])
simulation = simulate(Inspected(6.0), paths=2000, results=["cost_rate"])
assert (solution.compare(simulation).distance < 4).all()
repaired = renewal.solve(TwoRepairs(start_part=1), results=["long_run_availability", "mttf"])
numbers = [cost_rate(6.0), jax.grad(cost_rate)(6.0), *(repaired[name].value for name in repaired)]
