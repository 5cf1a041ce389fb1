"""The results of the health-and-usage model."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, Model, Quantity, discounting, with_errors
from renewal.kernels import Kernel
from renewal.models._quantities import declared, scales
from renewal.models.usage import _sampled, _solved
from renewal.models.usage._amounts import Expected
from renewal.models.usage._parameters import Setup

# Each result at a time, and its long-run rate.
_RATES = {
    "cost": "cost_rate",
    "preventive_replacements": "preventive_replacement_rate",
    "corrective_replacements": "corrective_replacement_rate",
    "health_inspections": "health_inspection_rate",
    "usage_inspections": "usage_inspection_rate",
    "downtime": "long_run_unavailability",
}


class Usage(Setup, Model):
    """Gamma wear whose speed follows a Markov usage profile, under one of four policies.

    The profile moves once per unit of time, and a step's wear has the shape of the profile at
    its start. A failure stays hidden until the next health inspection or replacement. A model may
    hold the keys of other policies, so that `policy` can be changed. A note names them.

    Parameters
    ----------
    policy
        "hbm" inspects the wear, and replaces from a threshold. "hubm1" sees the profile too, and
        takes its threshold and its next period from it. "hubm2" does so from the profile last
        seen, on a clock of its own. "ubm" inspects the profile only, and replaces by age.
    failure_level
        L.
    threshold
        L_p, from 0 to L. For "hubm1" and "hubm2", one for all profiles or one for each.
    period
        τ, the whole steps between health inspections, given as `threshold` is. For "ubm", the
        steps between usage inspections.
    usage_period
        τ_co, the whole steps between the usage inspections of "hubm2".
    age
        A_i, the replacement ages of "ubm": one for all profiles or one for each. The default
        is the optimal age of each profile taken alone.
    transition
        The probabilities of the next profile, one row for each present one. A derivative in an
        entry is taken with its row rescaled to sum to 1.
    usage_after_replacement
        "keep" the profile, or "restart" each new life in profile 0.
    start_profile
        The profile at time 0, counted from 0. It is known then.
    wear
        The gamma process, with one shape for each profile, or with the one shape a.
    usage_effect
        b, for each profile. With it, the shapes are a exp(b).
    costs
        "hubm1" pays for both inspections at once.
    time
        One time or a list. Without it, only long-run results are given.
    discount_rate
        δ, per unit of time: a cost paid at the time s is worth exp(−δs).
    """

    def quantities(self) -> list[Quantity]:
        return declared(
            "cost",
            "preventive_replacements",
            "corrective_replacements",
            Quantity("health_inspections", "inspections of the wear up to `time`", "count", True),
            Quantity("usage_inspections", "inspections of the profile up to `time`", "count", True),
            "downtime",
            "cost_rate",
            "preventive_replacement_rate",
            "corrective_replacement_rate",
            Quantity("health_inspection_rate", "inspections of the wear per unit of time"),
            Quantity("usage_inspection_rate", "inspections of the profile per unit of time"),
            "long_run_unavailability",
            "long_run_availability",
            *discounting.QUANTITIES,
        )

    def plan(self) -> Grid:
        return _sampled.plan(self) if self.policy == "ubm" else _solved.plan(self)

    def fits(self, grid: Grid) -> bool:
        return _sampled.fits(grid) if self.policy == "ubm" else _solved.fits(self, grid)

    def kernel(self, grid: Grid) -> Kernel | None:
        return None if self.policy == "ubm" else _solved.kernel(self, grid)

    def evaluate(self, grid: Grid) -> dict[str, jax.Array]:
        if self.policy != "ubm":
            return self._with_present(self._results(_solved.evaluate(self, grid)))
        values, errors = {}, {}
        for name, samples in self._results(_sampled.evaluate(self)).items():
            values[name] = jnp.mean(samples, axis=0)
            spread = jnp.std(samples, axis=0, ddof=1) / len(samples) ** 0.5
            errors[name] = spread + _sampled.RELATIVE_FLOOR * abs(values[name])
        if (rate := self.discount_rate) is not None:
            errors["present_cost"] = errors["equivalent_cost_rate"] / jnp.where(
                rate > 0, rate, np.inf
            )
        return with_errors(self._with_present(values), standard_errors=errors)

    def result_scales(self) -> dict[str, float]:
        return scales(self, np.max(self.period))

    def notes(self) -> list[str]:
        given = {"threshold": self.threshold, "age": self.age}
        given["usage_period"] = None if self.usage_period == 1 else self.usage_period
        notes = [reason for key, reason in self.unused_keys().items() if given[key] is not None]
        notes = self._policy_notes() + notes
        if self.discount_rate is None:
            return notes
        return notes + discounting.notes(self.discount_rate, self._shortest_life())

    def _shortest_life(self) -> float:
        """Roughly, in the harshest profile."""
        if self.policy == "ubm":
            return float(np.min(np.asarray(self.ages)))
        climb = np.asarray(self.threshold) * self.wear.inverse_scale / self.shapes
        return float(np.min(np.maximum(climb, self.period)))

    def _policy_notes(self) -> list[str]:
        if self.policy == "ubm":
            return _sampled.notes(self)
        if self.policy != "hbm" and self.threshold.ndim == self.period.ndim == 0:  # type: ignore[union-attr]
            return [
                "All profiles share one threshold and one period, so seeing the profile changes "
                "nothing. Give them as lists to set or optimise each profile's own."
            ]
        return []

    def _results(self, expected: Expected) -> dict[str, jax.Array]:
        rates, totals, equivalent, discounted = expected
        at_time = {} if totals is None else self._priced(totals)
        long_run = {_RATES[name]: rate for name, rate in self._priced(rates).items()}
        money = {"discounted_cost": discounted, "equivalent_cost_rate": equivalent}
        costs = {name: self._priced(each)["cost"] for name, each in money.items() if each}
        return at_time | long_run | {"long_run_availability": 1 - rates["downtime"]} | costs

    def _with_present(self, results: dict[str, jax.Array]) -> dict[str, jax.Array]:
        if self.discount_rate is None:
            return results
        equivalent = results.pop("equivalent_cost_rate")
        present = discounting.present_value(equivalent, self.discount_rate)
        return results | {"present_cost": present, "equivalent_cost_rate": equivalent}

    def _priced(self, amounts: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        cost = (
            self.costs.preventive * amounts["preventive_replacements"]
            + self.costs.corrective * amounts["corrective_replacements"]
            + self.costs.health_inspection * amounts["health_inspections"]
            + self.costs.usage_inspection * amounts["usage_inspections"]
            + self.costs.downtime * amounts["downtime"]
        )
        return {name: cost if name == "cost" else amounts[name] for name in _RATES}
