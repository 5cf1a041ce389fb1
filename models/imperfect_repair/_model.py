"""Parameters and results of the imperfect-repair model."""

from collections.abc import Collection, Iterator
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Model, Quantity, discounting, with_errors
from renewal.kernels import LongRun, transient
from renewal.models._quantities import declared, scales
from renewal.models.imperfect_repair._kernel import UNTIL_FAILURE, RepairKernel
from renewal.models.imperfect_repair._plan import fits, plan
from renewal.models.imperfect_repair._rules import Standard
from renewal.models.wear import GammaWear
from renewal.parameters import Parameters, Range, Rule, choice, number
from renewal.special import gamma_tails

# The keys of `Costs` that each amount is charged at.
_PRICES = {
    "downtime": ("downtime",),
    "repairs": ("repair",),
    "preventive_replacements": ("repair", "preventive"),
    "corrective_replacements": ("corrective",),
}
_PAIRS = (("availability", "unavailability"), UNTIL_FAILURE)
# For each result at a time, the equations that it is made of.
_EQUATIONS = {name: pair for pair in _PAIRS for name in pair} | {"cost": (*_PRICES,)}
_EQUATIONS |= {name: (name,) for name in _PRICES}
_LONG_RUN = ("long_run_availability", "cost_rate", "mttf", "asymptotic_failure_rate")
_DISCOUNTED = tuple(one.name for one in discounting.QUANTITIES)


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
        τ, from the alarm to the arrival.
    efficiency
        ρ, the share removed.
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
    delay: jax.Array = number(at_least=0)
    efficiency: jax.Array = number(at_least=0, at_most=1)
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
        yield Rule(
            "delay",
            (self.delay > 0) | (self.threshold > 0),
            "must be above 0 when threshold is 0: each replacement would raise the next alarm "
            "at once, and time would never advance",
        )
        if self.repair == "age":
            yield Rule(
                "delay",
                (self.delay > 0) | (self.efficiency == 0) | (self.efficiency == 1),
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
        return declared(
            "availability",
            "unavailability",
            "reliability",
            "failure_probability",
            "cost",
            "downtime",
            Quantity("repairs", "repairs that held, up to `time`", "count", True),
            Quantity(
                "preventive_replacements", "repairs that did not hold, up to `time`", "count", True
            ),
            "corrective_replacements",
            "long_run_availability",
            "cost_rate",
            "mttf",
            "asymptotic_failure_rate",
            *discounting.QUANTITIES,
        )

    def result_scales(self) -> dict[str, float]:
        return scales(self, self.threshold * self.wear.inverse_scale / self.wear.shape + self.delay)

    def notes(self) -> list[str]:
        climb = np.maximum(self.threshold - self.start, 0) * self.wear.inverse_scale
        return discounting.notes(self.discount_rate, climb / self.wear.shape + self.delay)

    def plan(self) -> Grid:
        time = None if self.time is None else np.asarray(self.time * self.wear.shape)
        return plan(self._standard(), self.repair == "age", time)

    def fits(self, grid: Grid) -> bool:
        return fits(grid, self.repair == "age")

    def optional(self) -> dict[str, str]:
        reason = "it rests on rare runs of survived cycles, which the mesh cannot follow so closely"
        return {"asymptotic_failure_rate": reason}

    def kernel(self, grid: Grid) -> RepairKernel:
        every_time = self.time is not None and self.time.ndim > 0
        return RepairKernel(self._standard(), self.repair == "age", grid, every_time)

    def evaluate(self, grid: Grid, names: Collection[str] | None = None) -> dict[str, jax.Array]:
        kernel, wanted = self.kernel(grid), set(names or (*_EQUATIONS, *_LONG_RUN, *_DISCOUNTED))
        results = {} if self.time is None else self._at_time(kernel, self.time, wanted)
        if not wanted.isdisjoint(_LONG_RUN):
            results |= self._long_run(LongRun.of(kernel, grid, kernel.start), wanted)
        if self.discount_rate is not None:
            results |= self._discounted(kernel, self.discount_rate, wanted)
        # An alarm at time 0 makes an atom, for which this grid must have been planned.
        fit = jnp.where((self.start < self.threshold) | (grid.ticks > 0), 1.0, jnp.nan)
        cut = {}
        if self.time is not None and "reliability" in results:
            # The kernel leaves out the latest alarms, and with them the wear that stays below the
            # failure level untouched. With no room above the threshold, that is all that survives.
            time, (_, room, margin, *_) = self.time * self.wear.shape, kernel.given
            untouched = jnp.where(time > kernel.latest, gamma_tails(time, margin + room)[0], 0.0)
            is_all = (room == 0) & (time > kernel.latest)
            results["reliability"] = jnp.where(is_all, untouched, results["reliability"])
            cut["reliability"] = jnp.where(is_all, 0.0, 2 * untouched)
        return with_errors({name: fit * value for name, value in results.items()}, truncations=cut)

    def _at_time(
        self, kernel: RepairKernel, time: jax.Array, wanted: set[str]
    ) -> dict[str, jax.Array]:
        shape, names = self.wear.shape, [one for name in wanted for one in _EQUATIONS.get(name, ())]
        found = transient(
            kernel,
            kernel.grid,
            time * shape,
            kernel.start,
            until_failure=UNTIL_FAILURE,
            names=names,
        )
        results: dict[str, jax.Array] = {}
        for pair in _PAIRS:
            results |= _complements(found, *pair) if pair[0] in found else {}
        counts = {name: _positive(found[name]) for name in _PRICES if name in found}
        if "downtime" in counts:
            counts["downtime"] /= shape
        return results | ({"cost": self._cost(counts)} if "cost" in wanted else {}) | counts

    def _long_run(self, long_run: LongRun, wanted: set[str]) -> dict[str, jax.Array]:
        shape = self.wear.shape
        ways = (
            lambda: _complements(long_run.averages(), *_PAIRS[0])["availability"],
            lambda: self._cost_rate(long_run.rates()),
            lambda: _time_to_failure(long_run) / shape,
            lambda: long_run.decay().rate * shape,
        )
        return {name: way() for name, way in zip(_LONG_RUN, ways, strict=True) if name in wanted}

    def _discounted(
        self, kernel: RepairKernel, rate: jax.Array, wanted: set[str]
    ) -> dict[str, jax.Array]:
        grid, shape, results = kernel.grid, self.wear.shape, {}
        if self.time is not None and "discounted_cost" in wanted:
            shrunk = discounting.discounted(kernel, grid, rate / shape, names=_PRICES)
            found = transient(shrunk, grid, self.time * shape, kernel.start, names=_PRICES)
            found["downtime"] /= shape
            results["discounted_cost"] = _positive(self._cost(found))
        if wanted & {"present_cost", "equivalent_cost_rate"}:
            rates = discounting.equivalent_rates(kernel, grid, kernel.start, rate / shape)
            equivalent = _positive(self._cost_rate(rates))
            results["present_cost"] = discounting.present_value(equivalent, rate)
            results["equivalent_cost_rate"] = equivalent
        return results

    def _cost_rate(self, rates: dict[str, jax.Array]) -> jax.Array:
        """From rates per standard unit of time. That of downtime is the same in any unit."""
        shape = self.wear.shape
        return self._cost(rates | {n: rates[n] * shape for n in _PRICES if n != "downtime"})

    def _standard(self) -> Standard:
        rate = self.wear.inverse_scale
        return Standard(
            threshold=self.threshold * rate,
            room=(self.failure_level - self.threshold) * rate,
            start_margin=(self.threshold - self.start) * rate,
            delay=self.delay * self.wear.shape,
            efficiency=self.efficiency,
        )

    def _cost(self, amounts: dict[str, jax.Array]) -> jax.Array:
        return sum(
            (
                amounts[name] * getattr(self.costs, price)
                for name in _PRICES
                for price in _PRICES[name]
            ),
            start=jnp.zeros(()),
        )


def _time_to_failure(long_run: LongRun) -> jax.Array:
    """The kernel sees a failure when the team arrives, which is later by the time spent down."""
    arrival = long_run.time_to_failure()
    return arrival - jnp.where(jnp.isinf(arrival), 0.0, long_run.totals_until_failure()["downtime"])


def _complements(found: dict[str, jax.Array], one: str, other: str) -> dict[str, jax.Array]:
    """Two probabilities, each from its own equation, scaled to sum to 1: the smaller decides."""
    total = _positive(found[one]) + _positive(found[other])
    return {name: _positive(found[name]) / total for name in (one, other)}


def _positive(value: jax.Array) -> jax.Array:
    """Reflected rather than cut at 0, so that noise still differs from level to level."""
    return jnp.where(value < 0, -value, value)
