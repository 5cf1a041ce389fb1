"""A model with exact answers that compiles at once, for testing what is built on `solve`."""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp

from renewal import Grid, InputError, Model
from renewal.parameters import Rule, choice, number

TRACED = []


class Decay(Model):
    """A lifetime with a constant hazard. `noise` is an error that no level removes."""

    _: KW_ONLY
    rate: jax.Array = number(at_least=0, default=0.5)
    limit: jax.Array = number(above=0, default=10.0)
    weights: jax.Array = number(ndim=1, default=(1.0, 2.0))
    units: jax.Array = number(at_least=1, whole=True, default=1)
    noise: jax.Array = number(default=0.0)
    speed: str = choice("plain", "double", default="plain")
    time: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)

    def rules(self):
        yield Rule("rate", self.rate <= self.limit, "must not exceed limit")

    def plan(self):
        if self.limit > 1e9:
            raise InputError(f"limit = {self.limit:g} is past the size limit")
        return Grid(steps=Grid.round_up(1 + self.rate), lags=1)

    def fits(self, grid):
        return grid.level <= 4

    def undefined(self):
        return {"log_rate": "the rate is 0"} if self.rate == 0 else {}

    def evaluate(self, grid):
        TRACED.append((self.speed, grid))
        rate = self.units * self.rate * (2 if self.speed == "double" else 1)
        timed = {} if self.time is None else {"reliability": jnp.exp(-rate * self.time)}
        return timed | {
            "mttf": 1 / rate,
            "log_rate": jnp.log(rate),
            "cost": rate * jnp.sum(self.weights**2) + self.noise * (-1) ** grid.level,
        }
