"""The results of the health-and-usage model."""

from collections.abc import Collection

import jax
import numpy as np

from renewal import Grid, Model, Quantity, discounting
from renewal.kernels import Kernel
from renewal.models._quantities import at_time, declared, deviations, rate_of, scales
from renewal.models.usage import _sampled, _solved
from renewal.models.usage._parameters import Setup
from renewal.operators import Operator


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
        spreads = deviations("cost", "discounted_cost", "present_cost", renewals="replacements")
        return declared(
            "cost",
            "preventive_replacements",
            "corrective_replacements",
            at_time("health_inspections", "inspections of the wear up to `time`", "count"),
            at_time("usage_inspections", "inspections of the profile up to `time`", "count"),
            "downtime",
            "cost_rate",
            "preventive_replacement_rate",
            "corrective_replacement_rate",
            rate_of("health_inspections", "inspections of the wear per unit of time"),
            rate_of("usage_inspections", "inspections of the profile per unit of time"),
            "long_run_unavailability",
            declared("long_run_availability")[0]._replace(question="rate", equation="uptime"),
            *discounting.QUANTITIES,
            *spreads * (self.policy != "ubm"),
        )

    def plan(self) -> Grid:
        return _sampled.plan(self) if self.policy == "ubm" else _solved.plan(self)

    def fits(self, grid: Grid) -> bool:
        return _sampled.fits(grid) if self.policy == "ubm" else _solved.fits(self, grid)

    def kernel(self, grid: Grid) -> Kernel | None:
        return None if self.policy == "ubm" else _solved.kernel(self, grid)

    def operator(self, grid: Grid) -> Operator:
        return (_sampled.Sampled if self.policy == "ubm" else _solved.Solved)(self, grid)

    def evaluate(self, grid: Grid, names: Collection[str] | None = None) -> dict[str, jax.Array]:
        found = super().evaluate(grid, names)
        return _sampled.averaged(found) if self.policy == "ubm" else found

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
