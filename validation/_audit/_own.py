"""Models as a user writes them, with jumps that they do not declare, and their exact answers."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special

from renewal import Process
from renewal.blocks import Block, below, failed, inspection, life, working
from renewal.kernels import Interval, Landing
from renewal.laws import Weibull
from renewal.models import GammaWear
from renewal.parameters import choice, number

_COSTS = {
    "jump": lambda share, xp: 1.0 * (share < 1),
    "kink": lambda share, xp: xp.maximum(0.0, 1 - share),
    "narrow": lambda share, xp: xp.exp(-share),
}


class Warranty(Process):
    """Age replacement, where a failure before about the age `level` costs `extra` more."""

    lifetime: Weibull
    age: Any = number(above=0)
    level: Any = number(above=0)
    price: Any = number(at_least=0)
    extra: Any = number(at_least=0)
    form: str = choice(*_COSTS)

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        def cost(lived: jax.Array) -> jax.Array:
            return self.price + self.extra * _COSTS[self.form](lived / self.level, jnp)

        cycle = life(self.lifetime, until=self.age)
        return cycle.outcomes(failed(cost=cost), working(cost=self.price))

    def exact(self) -> dict[str, Any]:
        """By quadrature in the cumulative hazard, in which a life is exponential."""
        shape, scale = float(self.lifetime.shape), float(self.lifetime.scale)  # type: ignore[arg-type]
        last = min(float(self.age / scale) ** shape, 700)

        def extra(hazard: float) -> float:
            share = scale * hazard ** (1 / shape) / self.level
            return _COSTS[self.form](share, np) * math.exp(-hazard)

        bends = (self.level / scale * np.array([1.0, 8.0, 40.0])) ** shape
        points = [point for point in (*bends, 1.0, 10.0) if point < last] or None
        mean = integrate.quad(extra, 0, last, points=points, epsabs=0, epsrel=1e-11, limit=200)[0]
        length = scale * special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, last)
        return {"cost_rate": (self.price + self.extra * mean) / length}


class Stepped(Process):
    """Replacement from a threshold on. An inspection costs `extra` more above a level of wear.

    That is the wear which it finds, or the wear at the start of its wait.
    """

    wear: GammaWear
    threshold: Any = number(above=0)
    level: Any = number(above=0)
    price: Any = number(at_least=0)
    extra: Any = number(at_least=0)
    period: Any = number(above=0)
    form: str = choice("found", "state")

    def states(self) -> list[Interval]:
        return [Interval(0.0, self.threshold)]

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        def dear(wear: jax.Array) -> jax.Array:
            return self.extra * (wear > self.level)

        found = inspection(self.wear, x, after=self.period, failure_level=1.5 * self.threshold)
        kept = below(self.threshold, cost=dear if self.form == "found" else 0.0)
        shared = self.price + (dear(x) if self.form == "state" else 0.0)
        return found.outcomes(kept, working(), failed(), cost=shared)

    def exact(self) -> dict[str, Any]:
        """The k-th inspection of a life finds a sum of k gains, and leaves it for the next wait."""
        step, rate = self.wear.shape * self.period, self.wear.inverse_scale
        top = rate * self.threshold
        shapes = step * np.arange(1, (top + 15 * math.sqrt(top) + 60) / step + 2)
        kept, cheap = (special.gammainc(shapes, y).sum() for y in (top, rate * self.level))
        return {"cost_rate": (self.price + self.extra * (kept - cheap) / (1 + kept)) / self.period}
