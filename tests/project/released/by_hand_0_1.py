"""A kernel of atoms and densities, and its check."""

import jax
import jax.numpy as jnp

import renewal
from renewal.kernels import Atom, Flow, Interval
from renewal.parameters import number

jax.config.update("jax_enable_x64", True)


class Inspected(renewal.Process):
    threshold: float = number(at_least=4, at_most=10)
    period: float = number(above=0)

    def states(self):
        return [Interval(0.0, self.threshold, panels=10)]

    def transitions(self, x, to):
        def gain(z):
            exponent = -((z - self.period) ** 2) / z
            return self.period / jnp.sqrt(jnp.pi * z**3) * jnp.exp(exponent)

        low, high = self.threshold - x, 10 - x
        kept = to.density(gain, 0.0, low, at=lambda z: x + z, singular=True)
        repaired = to.density(gain, low, high, at=lambda z: 0.4 * (x + z))
        failed = to.integral(gain, high, high + 40)
        cost = 1 + 10 * repaired.sum() + 100 * failed
        return [Atom(self.period, Flow(kept + repaired, failed, reward={"cost": cost}))]

    def restart(self, to):
        return to.point(0.0)


solution = renewal.solve(Inspected(threshold=6.0, period=2.0, time=30.0))
numbers = [
    solution[name].value for name in ("cost", "cost_rate", "mttf", "asymptotic_failure_rate")
]
