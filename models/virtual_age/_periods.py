"""The operator of virtual age: repairs without end, or periods of them laid end to end.

The periods are independent, so their means add, and so do their variances. With q = e^(−δP), and
V_v(t) the number of repairs from the age v, the time kP + t holds

    V_start(P) + (q + … + q^(k−1)) V_0(P) + q^k V_0(t)

of them, and q + … + q^k replacements. A variance is discounted at 2δ.
"""

import math
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp

from renewal import Grid
from renewal.discounting import annuity
from renewal.models.virtual_age._repairs import Repairs, Sizes
from renewal.operators import Operator, Values


def times_to_solve(time: Any, period: Any) -> jax.Array:
    """One period, and what each time has beyond whole periods."""
    if time is None:
        return jnp.asarray(period)[None]
    rest = time - period * _whole_periods(time, period)
    return jnp.append(period, jnp.where(rest >= 0, rest, rest - jax.lax.stop_gradient(rest)))


class Periods(Operator):
    """Its amounts are the failures and the replacements."""

    renewals = ("failures",)

    def __init__(self, model: Any, grid: Grid) -> None:
        super().__init__(model, grid)
        self._sizes, self._is_finite = grid.named(Sizes), model.period < math.inf
        # Where the period is infinite the sums are not used, and only have to be finite.
        self._period = jnp.where(self._is_finite, model.period, model.lifetime.mean())
        self.prices = {"failures": model.costs.repair, "replacements": model.costs.preventive}
        self._means: dict[bool, jax.Array] = {}

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        period, folds = self._period, 0.0 if rate is None else rate
        count = _whole_periods(self.time, period)
        ends = count if rate is None else self._ends(rate) * annuity(rate, count * period)
        failures = self._either(
            lambda: self._summed(self._mean(rate), folds),
            lambda: self._endless(self.time).failures(rate),
        )
        return self._amounts(failures, ends)

    def rates(self, names: Collection[str], rate: Any = None) -> Values:
        folds = 0.0 if rate is None else rate
        failures = self._either(
            lambda: self._lasting(self._mean(rate), folds),
            lambda: self._endless(None).failure_rate(rate) + self._settled(folds),
        )
        return self._amounts(failures, self._ends(folds))

    def variance(self, name: str, rate: Any = None) -> jax.Array:
        counted = self._plain_variance if rate is None else self._variance(rate)
        return self.weights(name)["failures"] ** 2 * counted

    def variance_rate(self, name: str, rate: Any) -> jax.Array:
        return self.weights(name)["failures"] ** 2 * self._either(
            lambda: self._lasting(self._within.variance("failures", rate), 2 * rate),
            lambda: self._endless(None).variance_rate("failures", rate) + self._settled(rate),
        )

    @cached_property
    def _plain_variance(self) -> jax.Array:
        """One solve serves the cost and the count."""
        return self._variance(None)

    def _variance(self, rate: Any) -> jax.Array:
        folds = 0.0 if rate is None else 2 * rate
        return self._either(
            lambda: self._summed(self._within.variance("failures", rate), folds),
            lambda: self._endless(self.time).variance("failures", rate),
        )

    def _either(self, periodic: Callable[[], Any], endless: Callable[[], Any]) -> jax.Array:
        ways = zip((periodic, endless), self._sizes[:2], strict=True)
        finite, infinite = (way() if is_planned else jnp.nan for way, is_planned in ways)
        return jnp.where(self._is_finite, finite, infinite)

    def _amounts(self, failures: jax.Array, ends: jax.Array) -> Values:
        ends = jnp.broadcast_to(jnp.where(self._is_finite, ends, 0.0), failures.shape)
        return {"failures": failures, "replacements": ends}

    def _endless(self, time: Any) -> Repairs:
        return Repairs(self.model, self.grid, time, self.model.start)

    def _settled(self, rate: Any) -> jax.Array:
        return jnp.where(self.model.settles | (rate > 0), 0.0, jnp.nan)

    @cached_property
    def _within(self) -> Repairs:
        """Its values are by (each start and then 0, the period and then each rest)."""
        times, starts = times_to_solve(self.time, self._period), jnp.append(self.model.start, 0.0)
        return Repairs(self.model, self.grid, times, starts)

    def _mean(self, rate: Any) -> jax.Array:
        """One solve serves the totals and the rates."""
        if (is_plain := rate is None) not in self._means:
            self._means[is_plain] = self._within.failures(rate)
        return self._means[is_plain]

    def _ends(self, rate: Any) -> jax.Array:
        """The rate times q + q² + …"""
        return jnp.exp(-rate * self._period) / annuity(rate, self._period)

    def _summed(self, values: jax.Array, rate: Any) -> jax.Array:
        period, first, new = self._period, values[:-1, :1], values[-1:, :1]
        count = _whole_periods(self.time, period).reshape(1, -1)
        whole = first + new * self._ends(rate) * annuity(rate, (count - 1) * period)
        total = whole + jnp.exp(-rate * period * count) * values[-1:, 1:]
        total = jnp.where(count > 0, total, values[:-1, 1:])
        return total.reshape(self.model.start.shape + self.time.shape)

    def _lasting(self, values: jax.Array, rate: Any) -> jax.Array:
        total = rate * values[:-1, 0] + self._ends(rate) * values[-1, 0]
        return total.reshape(self.model.start.shape)


def _whole_periods(time: Any, period: Any) -> jax.Array:
    return jnp.floor(time / period * (1 + 1e-12))
