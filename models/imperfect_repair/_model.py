"""Parameters and results of the imperfect-repair model."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from functools import reduce
from operator import and_
from typing import Any

import equinox as eqx
import jax
import numpy as np

from renewal import Grid, InputError, Model, Quantity, discounting
from renewal.kernels import Kernel
from renewal.laws import Law
from renewal.models._quantities import at_time, declared, deviations, scales
from renewal.models.imperfect_repair._kernel import RepairKernel
from renewal.models.imperfect_repair._operator import RepairOperator
from renewal.models.imperfect_repair._plan import fits, plan
from renewal.models.imperfect_repair._random import RandomRepairs
from renewal.models.imperfect_repair._rules import Standard
from renewal.models.wear import GammaWear
from renewal.operators import Operator
from renewal.parameters import Parameters, Range, Rule, choice, number


class Costs(Parameters):
    """The cost of each action, and of downtime per unit of time."""

    _: KW_ONLY
    corrective: jax.Array = number(at_least=0, linear=True, default=0.0)
    preventive: jax.Array = number(at_least=0, linear=True, default=0.0)
    repair: jax.Array = number(at_least=0, linear=True, default=0.0)
    downtime: jax.Array = number(at_least=0, linear=True, default=0.0)


class ImperfectRepair(Model):
    """Monitored gamma wear, repaired imperfectly by a team that arrives after a delay.

    An alarm is raised when the wear passes the threshold. When the team arrives, a failed system
    is replaced. A working one is repaired, and then replaced if it is still not below the
    threshold.

    Parameters
    ----------
    repair
        What a repair removes a share of, counted from the last maintenance: "degradation"
        (Model I) or "age" (Model II).
    failure_level
        L.
    threshold
        M, from 0 to L.
    delay
        τ, from the alarm to the arrival. In Model I it may be a law.
    efficiency
        ρ, the share removed. In Model I it may be a law.
    wear
        The gamma process.
    costs
        A repair that does not hold costs `repair` and `preventive` together.
    start
        The wear at time 0, at most L. From M on it raises the alarm at once.
    time
        One time or a list. Without it, only long-run results are given.
    discount_rate
        δ, per unit of time: a cost paid at the time s is worth exp(−δs).
    """

    _: KW_ONLY
    repair: str = choice("degradation", "age", default="degradation")
    failure_level: jax.Array = number(above=0)
    threshold: jax.Array = number(at_least=0)
    delay: jax.Array | Law = number(at_least=0)
    efficiency: jax.Array | Law = number(at_least=0, at_most=1)
    wear: GammaWear
    costs: Costs = eqx.field(default_factory=Costs)
    start: jax.Array = number(at_least=0, default=0.0)
    time: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)
    discount_rate: jax.Array | None = number(at_least=0, default=None)

    def rules(self) -> Iterator[Rule]:
        if self.wear.shape.ndim:
            raise InputError("wear.shape must be one number in this model, not a list")
        yield from self.wear.stationary()
        yield Rule(
            "threshold", self.threshold <= self.failure_level, "must not exceed failure_level"
        )
        yield Rule("start", self.start <= self.failure_level, "must not exceed failure_level")
        is_delayed = (
            self.delay.is_instant() ^ True if isinstance(self.delay, Law) else self.delay > 0
        )
        if isinstance(self.delay, Law):
            yield self.delay.ends("delay")
        if isinstance(self.efficiency, Law):
            highs = (part.support()[1] for _, part in self.efficiency.parts())
            yield Rule(
                "efficiency",
                reduce(and_, (high <= 1 for high in highs)),
                "must not be able to exceed 1",
            )
        if self._is_random and self.repair == "age":
            raise InputError('delay and efficiency must be numbers, not laws, when repair is "age"')
        yield Rule(
            "delay",
            is_delayed | (self.threshold > 0),
            "must be above 0 when threshold is 0: each replacement would raise the next alarm "
            "at once, and time would never advance",
        )
        if self.repair == "age":
            yield Rule(
                "delay",
                is_delayed | (self.efficiency == 0) | (self.efficiency == 1),
                'must be above 0 when repair is "age" and 0 < efficiency < 1: every repair would '
                "hold, and the margin below the threshold would shrink without end",
            )

    def range(self, key: str) -> Range:
        if key in ("threshold", "start"):
            return Range(0.0, self.failure_level, open_high=False)
        if key == "failure_level":
            return Range(max(self.threshold, self.start))
        return super().range(key)

    def slope_sides(self) -> dict[str, Any]:
        # As the margin below the threshold vanishes, the time to the alarm falls like 1 / |log|.
        level, is_alarmed = self.failure_level, self.start == self.threshold
        falls = (self.start == level) | (is_alarmed & (self.start > 0))
        rises = (is_alarmed | (self.threshold == 0)) & (self.threshold < level)
        return {
            "start": 1.0 * (is_alarmed & (self.start == 0)) - falls,
            "threshold": 1.0 * rises - (self.threshold == level),
        }

    def quantities(self) -> list[Quantity]:
        (decay,) = declared("asymptotic_failure_rate")
        return declared(
            "availability",
            "unavailability",
            "reliability",
            "failure_probability",
            "cost",
            "downtime",
            at_time("repairs", "repairs that held, up to `time`", "count"),
            at_time("preventive_replacements", "repairs that did not hold, up to `time`", "count"),
            "corrective_replacements",
            "long_run_availability",
            "cost_rate",
            "mttf",
            decay._replace(on_request=self._is_random),
            *discounting.QUANTITIES,
            *deviations("cost", "discounted_cost", "present_cost", renewals="visits of the team"),
        )

    def result_scales(self) -> dict[str, float]:
        return scales(
            self, self.threshold * self.wear.inverse_scale / self.wear.shape + self._mean_delay
        )

    def notes(self) -> list[str]:
        climb = np.maximum(self.threshold - self.start, 0) * self.wear.inverse_scale
        return discounting.notes(self.discount_rate, climb / self.wear.shape + self._mean_delay)

    def plan(self) -> Grid:
        if self._is_random:
            return RandomRepairs.of(self).plan()
        time = None if self.time is None else np.asarray(self.time * self.wear.shape)
        return plan(self._standard(), self.repair == "age", time)

    def fits(self, grid: Grid) -> bool:
        if self._is_random:
            return RandomRepairs.of(self).fits(grid)
        return fits(grid, self.repair == "age")

    def optional(self) -> dict[str, str]:
        reason = "it rests on rare runs of survived cycles, which the mesh cannot follow so closely"
        return {"asymptotic_failure_rate": reason}

    def kernel(self, grid: Grid) -> Kernel:
        if self._is_random:
            return RandomRepairs.of(self).kernel(grid)
        every_time = self.time is not None and self.time.ndim > 0
        return RepairKernel(self._standard(), self.repair == "age", grid, every_time)

    def operator(self, grid: Grid) -> Operator:
        return (
            RandomRepairs.of(self).operator(grid) if self._is_random else RepairOperator(self, grid)
        )

    @property
    def _is_random(self) -> bool:
        return isinstance(self.delay, Law) or isinstance(self.efficiency, Law)

    @property
    def _mean_delay(self) -> Any:
        return self.delay.mean() if isinstance(self.delay, Law) else self.delay

    def _standard(self) -> Standard:
        rate = self.wear.inverse_scale
        return Standard(
            threshold=self.threshold * rate,
            room=(self.failure_level - self.threshold) * rate,
            start_margin=(self.threshold - self.start) * rate,
            delay=self.delay * self.wear.shape,
            efficiency=self.efficiency,
        )
