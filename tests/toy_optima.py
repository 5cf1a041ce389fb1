"""Small formulas whose optima are known exactly, for testing the optimiser."""

from dataclasses import KW_ONLY

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from renewal import Grid, Model
from renewal.parameters import Parameters, Range, Rule, choice, number


class Lot(Model):
    """The economic order quantity: cost a/x + b·x, least at √(a/b)."""

    _: KW_ONLY
    size: jax.Array = number(above=0, ndim=(0, 1), default=1.0)
    setup: jax.Array = number(at_least=0, ndim=(0, 1), default=8.0)
    holding: jax.Array = number(at_least=0, default=2.0)
    unused: jax.Array = number(at_least=0, at_most=5, default=3.0)
    kind: str = choice("plain", default="plain")
    time: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)

    def evaluate(self, grid):
        rate = jnp.sum(self.setup / self.size + self.holding * self.size)
        results = {"cost_rate": rate, "stock": jnp.sum(self.size), "orders": jnp.sum(1 / self.size)}
        return results if self.time is None else {"cost": rate * self.time} | results


class Level(Model):
    """Results of a level between a floor and a ceiling."""

    _: KW_ONLY
    level: jax.Array = number(at_least=0, default=5.0)
    floor: jax.Array = number(at_least=0, default=0.0)
    ceiling: jax.Array = number(above=0, default=10.0)
    centre: jax.Array = number(default=3.0)

    def rules(self):
        yield Rule("level", self.level <= self.ceiling, "must not exceed ceiling")
        yield Rule("floor", self.floor <= self.level, "must not exceed level")

    def range(self, key):
        if key == "level":
            return Range(self.floor, self.ceiling, open_high=False)
        return Range(0.0, self.level, open_high=False) if key == "floor" else super().range(key)

    def evaluate(self, grid):
        x, bowl = self.level, 1 + (self.level - self.centre) ** 2
        return {
            "bowl": bowl,
            "waves": 2 + jnp.cos(2 * x) + 0.02 * (x - 7) ** 2,
            "pair": bowl + (self.floor - 8) ** 2,
            "risk": jnp.exp(-5 * (self.ceiling - x)),
        }


class Trouble(Level):
    """A cost that is rough, fails, or depends on the grid."""

    kind: str = eqx.field(static=True, kw_only=True)

    def evaluate(self, grid):
        x, bowl = self.level, super().evaluate(grid)["bowl"]
        costs = {
            "kink": 1 + jnp.abs(x - self.centre),
            "jump": jnp.where(x > self.centre, 1 + x, 20 - x),
            "hole": jnp.where(x < 4, jnp.nan, bowl),
            "pit": jnp.where(x < 1, -jnp.inf, bowl),
            "mirage": bowl - 100 * jnp.exp(-((x - 8) ** 2)) * (grid.level < 3),
            "drift": 1 + (x - self.centre - 10.0 ** -(grid.level + 1)) ** 2,
            "restless": 1 + (x - self.centre - 0.01 * (-1) ** grid.level) ** 2,
            "hazy": 1 + 0.01 * (x - self.centre) ** 2 + 1e-5 * (-1) ** grid.level * (x - 2),
            "teeth": 1 + 1e-3 * (x - 5) ** 2 + 0.02 * jnp.sin(4 * (x - 5)) ** 2,
            "nothing": jnp.nan * x,
        }
        return {"cost": costs[self.kind]}


class Ageing(Model):
    """Age replacement of a Weibull part, by Gauss quadrature of the survival function."""

    _: KW_ONLY
    age: jax.Array = number(above=0, infinite=True, default=1.0)
    shape: jax.Array = number(above=0, default=2.5)
    scale: jax.Array = number(above=0, default=1000.0)

    def evaluate(self, grid):
        nodes, weights = np.polynomial.legendre.leggauss(40 * grid.order)
        end = jnp.minimum(self.age / self.scale, 60 ** (1 / self.shape))
        u = (nodes + 1) / 2
        mean = end * jnp.sum(weights * 2 * u**3 * jnp.exp(-((end * u**4) ** self.shape)))
        return {"cost_rate": (5 - 4 * jnp.exp(-(end**self.shape))) / (self.scale * mean)}


class Visit(Parameters):
    _: KW_ONLY
    gap: jax.Array = number(above=0)
    crew: jax.Array = number(at_least=1, whole=True, default=1)


class Rounds(Model):
    """Levels whose best values depend on whole-number periods."""

    _: KW_ONLY
    level: jax.Array = number(at_least=0, at_most=10, ndim=(0, 1))
    period: jax.Array = number(at_least=1, whole=True, ndim=(0, 1))
    target: jax.Array = number(above=0, ndim=(0, 1))
    visits: tuple[Visit, ...] = ()

    def plan(self):
        return Grid(sizes=(Grid.round_up(np.max(self.period)),))

    def evaluate(self, grid):
        cost = jnp.sum((self.level - 9 / self.period) ** 2 + (self.period - self.target) ** 2)
        cost += sum(jnp.log(visit.gap / (at + 2)) ** 2 for at, visit in enumerate(self.visits))
        return {"cost": jnp.where(jnp.max(self.period) <= grid.sizes[0], 1 + cost, jnp.nan)}


def close(value, rel=1e-7):
    return pytest.approx(value, rel=rel, abs=1e-12)
