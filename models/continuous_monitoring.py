"""A continuously monitored system, replaced after a delay (Bérenguer et al., 2003).

Each maintenance renews the system, so the long-run unavailability is that of one cycle,

    U = (E ρ + E (σ_A + τ − σ_L)⁺) / (E σ_A + τ + E ρ),   E ρ = ρ₁ + ρ₂ (α / β) (E σ_A + τ),

where σ_A and σ_L are the passage times of the threshold and the failure level.
"""

from collections.abc import Collection, Iterator
from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp

from renewal import Grid, InputError, Model, Quantity, with_errors
from renewal.models._occupation import (
    Cycle,
    cycle_without_alarm,
    exact_cycle,
    level_rule,
    tail_reach,
    tail_sums,
)
from renewal.models._quantities import declared
from renewal.models.wear import GammaWear
from renewal.parameters import Range, Rule, choice, number

# Past this, rounding in the logarithm of a gamma density costs more than six digits.
_LONGEST_DELAY = 1e8


class ContinuousMonitoring(Model):
    """Monitored gamma wear, renewed by a maintenance that starts a delay after the alarm.

    The system is down from a failure, or else from the start of the maintenance, until its end.

    Parameters
    ----------
    formula
        "exact" (4.7), "first-order" (4.12), "approximation-1" (4.15) or "approximation-2" (4.18).
    failure_level
        L.
    threshold
        A, from 0 to L.
    delay
        τ, from the alarm to the start of the maintenance.
    repair_time, repair_time_per_wear
        ρ₁ and ρ₂: maintenance lasts ρ₁ + ρ₂ X on average, where X is the wear at its start.
    wear
        The gamma process.
    """

    _: KW_ONLY
    formula: str = choice(
        "exact", "first-order", "approximation-1", "approximation-2", default="exact"
    )
    failure_level: jax.Array = number(above=0)
    threshold: jax.Array = number(at_least=0)
    delay: jax.Array = number(at_least=0)
    repair_time: jax.Array = number(at_least=0, default=0.0)
    repair_time_per_wear: jax.Array = number(at_least=0, default=0.0)
    wear: GammaWear

    def rules(self) -> Iterator[Rule]:
        if self.wear.shape.ndim:
            raise InputError(f"wear.shape = {self.wear.shape} must be one number in this model")
        yield from self.wear.stationary()
        yield Rule(
            "threshold", self.threshold <= self.failure_level, "must not exceed failure_level"
        )
        yield Rule(
            "delay",
            self.delay + self.threshold + self.repair_time > 0,
            "must be above 0 when threshold and repair_time are 0: time would never advance",
        )
        yield Rule(
            "delay",
            self.delay * self.wear.shape <= _LONGEST_DELAY,
            f"is past the size limit: wear.shape times delay must be at most {_LONGEST_DELAY:g}",
        )

    def range(self, key: str) -> Range:
        if key == "threshold":
            stalls = bool(self.delay + self.repair_time == 0)
            return Range(0.0, self.failure_level, open_low=stalls, open_high=False)
        if key == "failure_level":
            return Range(self.threshold, open_low=bool(self.threshold == 0))
        return super().range(key)

    def quantities(self) -> list[Quantity]:
        return declared(
            "long_run_unavailability",
            "long_run_availability",
            Quantity("mean_cycle_length", "the mean time from new to the end of maintenance"),
            Quantity(
                "failure_probability_per_cycle", "of a failure before maintenance", "probability"
            ),
        )

    def notes(self) -> list[str]:
        if self.formula == "exact":
            return []
        notes = [f"the errors are those of computing {self.formula}, not its distance from exact"]
        rate = self.wear.inverse_scale
        if rate * self.threshold < 1:
            notes.append("the approximations assume that threshold is above 1 / wear.rate")
        if self.formula == "approximation-1" and rate * (self.failure_level - self.threshold) < 0.5:
            notes.append(
                "this close to failure_level, approximation-1 counts every cycle as failed"
            )
        return notes

    def evaluate(self, grid: Grid, names: Collection[str] | None = None) -> dict[str, jax.Array]:
        shape, rate = self.wear.shape, self.wear.inverse_scale
        cycle = _FORMULAS[self.formula](
            rate * self.threshold,
            rate * (self.failure_level - self.threshold),
            shape * self.delay,
            grid.order,
        )
        # In standard units, the mean wear at a stopping time equals the mean of that time.
        wear_found = (cycle.uptime + cycle.downtime) / rate
        maintenance = self.repair_time + self.repair_time_per_wear * wear_found
        up, down = cycle.uptime / shape, cycle.downtime / shape + maintenance
        results = {
            "long_run_unavailability": down / (up + down),
            "long_run_availability": up / (up + down),
            "mean_cycle_length": up + down,
            "failure_probability_per_cycle": cycle.failure_probability,
        }
        # The logarithm of a gamma density of shape a is a difference of terms of the size a log a.
        rounding = 4e-16 * shape * self.delay * jnp.log1p(shape * self.delay)
        return with_errors(results, truncations={n: rounding * one for n, one in results.items()})


def _first_order(threshold: jax.Array, clearance: jax.Array, delay: jax.Array, order: int) -> Cycle:
    """The downtime is exact, and the alarm takes the mean time that a far threshold does."""
    exact = exact_cycle(threshold, clearance, delay, order)
    return exact._replace(uptime=threshold + 0.5 + delay - exact.downtime)


def _first_approximation(
    threshold: jax.Array, clearance: jax.Array, delay: jax.Array, order: int
) -> Cycle:
    """Every alarm overshoots the threshold by 1/2, the mean for a far threshold."""
    after_alarm = cycle_without_alarm(clearance - 0.5, delay, order)
    return after_alarm._replace(uptime=threshold + 0.5 + after_alarm.uptime)


def _second_approximation(
    threshold: jax.Array, clearance: jax.Array, delay: jax.Array, order: int
) -> Cycle:
    """The process has run for ever below the threshold, where φ is 1."""
    rule = level_rule(tail_reach(clearance, delay), clearance, delay, order)
    sums = tail_sums(delay, rule.distance, rule.weights * jnp.exp(rule.log_level))
    return sums._replace(uptime=threshold + 0.5 + delay - sums.downtime)


_FORMULAS = {
    "exact": exact_cycle,
    "first-order": _first_order,
    "approximation-1": _first_approximation,
    "approximation-2": _second_approximation,
}
