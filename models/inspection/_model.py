"""Periodic or sequential inspection of wear, after Grall, Dieulle, Bérenguer & Roussignol (2002).

The state is the wear after an inspection's action. From x the next inspection comes after

    τ(x) = shortest_period + (period − shortest_period) · max(0, 1 − x / shortest_from).
"""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import InputError, Process, Quantity, discounting
from renewal.blocks import Block, Wear, WienerWear, below, failed, inspection, working
from renewal.kernels import Interval, Landing
from renewal.models._catalogue import Costs
from renewal.models._quantities import declared, deviations, scales
from renewal.models.inspection._ageing import MayAge
from renewal.models.inspection._choices import Choice, Choosing
from renewal.parameters import Range, Rule, number

# The blocks take a reading to be off by at most 8.6 standard deviations.
_NOISE_REACH = 8.601
# No mesh resolves the wear between this share of the failure level and the level itself.
_NEAR_LEVEL = 1 - 2e-5


class Inspection(MayAge):
    """Wear that is read at inspections, and repaired or replaced from a threshold on.

    A failure stays hidden until the next inspection, which always sees it and renews the unit.

    Parameters
    ----------
    failure_level, threshold
        The wear at which the unit fails, and the reading from which it is acted on.
    period
        The time to the next inspection: any real number.
    shortest_period, shortest_from
        With both, the period falls linearly with the wear, to this value at this wear.
    efficiency
        The share of the wear that a preventive action removes.
    noise
        The standard deviation of a normal error in each reading.
    wear
        A `GammaWear`, an `InverseGaussianWear`, a `WienerWear`, or your own `renewal.blocks.Wear`.
    start
        The wear at time 0, when there is no inspection. It may be above the threshold.
    """

    _: KW_ONLY
    failure_level: jax.Array = number(above=0)
    threshold: jax.Array = number(at_least=0)
    period: jax.Array = number(above=0)
    shortest_period: jax.Array | None = number(above=0, default=None)
    shortest_from: jax.Array | None = number(above=0, default=None)
    efficiency: jax.Array = number(at_least=0, at_most=1, default=1.0)
    noise: jax.Array = number(at_least=0, default=0.0)
    wear: Wear
    costs: Costs = eqx.field(default_factory=Costs)

    def states(self) -> list[Interval]:
        level = self.failure_level
        reached = self.threshold + _NOISE_REACH * jax.lax.stop_gradient(self.noise)
        tops = [reached, (1 - self.efficiency) * level, self.start.max(), level / 1e6]
        top = _numbers(tops).array(tops)
        kinks = () if self.shortest_from is None else [0.0, self.shortest_from][not self._falls :]
        return [Interval(0.0, self._or_level(top[top.argmax()]), kinks)]

    @property
    def _falls(self) -> bool:
        return isinstance(self.wear, WienerWear)

    def _or_level(self, wear: jax.Array) -> jax.Array:
        """Just below the failure level the values are singular, so an edge there moves with it."""
        level = self.failure_level
        return _numbers([wear, level]).where(wear < _NEAR_LEVEL * level, wear, level)

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        costs, left = self.costs, 1 - self.efficiency
        found = inspection(
            self.wear, x, after=self._wait(x), failure_level=self.failure_level, noise=self.noise
        )
        return found.outcomes(
            below(self.threshold),
            working(then=lambda y: left * y, cost=costs.preventive, preventive_actions=1),
            failed(cost=costs.corrective, cost_per_time=costs.downtime, corrective_replacements=1),
            cost=costs.inspection,
            inspections=1,
        )

    def _wait(self, x: jax.Array) -> Any:
        if self.shortest_period is None or self.shortest_from is None:
            return self.period
        share = jnp.where(x < self.shortest_from, 1 - x / self.shortest_from, 0.0)
        share = jnp.where(x < 0, 1.0, share) if self._falls else share
        return self.shortest_period + (self.period - self.shortest_period) * share

    def quantities(self) -> list[Quantity]:
        return declared(
            "cost",
            "availability",
            "reliability",
            "downtime",
            Quantity("inspections", "inspections up to `time`", "count", True),
            Quantity("preventive_actions", "actions on a working unit up to `time`", "count", True),
            "corrective_replacements",
            "cost_rate",
            "long_run_unavailability",
            "mttf",
            *discounting.QUANTITIES,
            *deviations("cost", "discounted_cost", "present_cost"),
        )

    def result_scales(self) -> dict[str, float]:
        return scales(self, self.period)

    def alternatives(self, periods: Sequence[float]) -> dict[Choice, Process]:
        """For `renewal.decide`: to wait or to act, and then to come back after one of `periods`."""
        if self.noise > 0:
            raise InputError(
                f"noise = {self.noise:g} must be 0 to decide: with noisy readings the wear is not "
                "a known state, and the best rule would depend on all earlier readings"
            )
        return {
            Choice(action, period): Choosing(self, acts, period, discount_rate=self.discount_rate)
            for acts, action in enumerate(("wait", "preventive"))
            for period in periods
        }

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        if (self.shortest_period is None) != (self.shortest_from is None):
            raise InputError("shortest_period and shortest_from: give both or neither")
        for key in ("threshold", "start"):
            within = (self.get(key) >= 0) & (self.get(key) <= self.failure_level)
            yield Rule(key, within, "must be from 0 to failure_level")
        if self.shortest_period is not None:
            holds = self.shortest_period <= self.period
            yield Rule("shortest_period", holds, "must not exceed period")
            reason = "must be 0 with shortest_period: the inspector would not know the wear"
            yield Rule("noise", self.noise == 0, reason)

    def slope_sides(self) -> dict[str, Any]:
        # The defaults of these keys are ends at which nothing ties.
        is_extreme = (self.threshold == 0) | (self.threshold == self.failure_level)
        return {
            "start": -1.0 * (self.start == self.failure_level),
            "efficiency": 1.0 * (self.efficiency == 0),
            "noise": 1.0 * ((self.noise == 0) & is_extreme),
        }

    def range(self, key: str) -> Range:
        if key in ("threshold", "start"):
            return Range(0.0, self.failure_level, open_high=False)
        if key == "failure_level":
            return Range(max(self.threshold, self.start.max()), open_low=bool(self.threshold == 0))
        if key == "shortest_period":
            return Range(0.0, self.period, open_low=True, open_high=False)
        if key == "period" and self.shortest_period is not None:
            return Range(self.shortest_period)
        return super().range(key)


def _numbers(values: list[Any]) -> Any:
    """NumPy, unless a value is traced. JAX would compile each operation of a model's checks."""
    return jnp if any(isinstance(one, jax.core.Tracer) for one in values) else np
