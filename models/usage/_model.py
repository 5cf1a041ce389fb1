"""The health-and-usage model: its keys, their rules, and its results."""

from collections.abc import Collection, Iterator
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Model, Quantity, discounting
from renewal.kernels import Kernel, reachable
from renewal.models._quantities import at_time, declared, deviations, rate_of, scales
from renewal.models.usage import _sampled, _solved
from renewal.models.usage._kernel import Inspections
from renewal.models.wear import GammaWear
from renewal.operators import Operator
from renewal.parameters import Parameters, Range, Rule, choice, number

_ROW_SUM_TOLERANCE = 1e-8
_POLICIES_OF = {"threshold": ("hbm", "hubm1", "hubm2"), "usage_period": ("hubm2",), "age": ("ubm",)}


class Costs(Parameters):
    """The cost of each replacement and inspection, and of downtime per unit of time."""

    _: KW_ONLY
    corrective: jax.Array = number(at_least=0, linear=True, default=0.0)
    preventive: jax.Array = number(at_least=0, linear=True, default=0.0)
    downtime: jax.Array = number(at_least=0, linear=True, default=0.0)
    health_inspection: jax.Array = number(at_least=0, linear=True, default=0.0)
    usage_inspection: jax.Array = number(at_least=0, linear=True, default=0.0)


class Usage(Model):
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

    _: KW_ONLY
    policy: str = choice("hbm", "ubm", "hubm1", "hubm2", default="hbm")
    failure_level: jax.Array = number(above=0)
    threshold: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)
    period: jax.Array = number(at_least=1, whole=True, ndim=(0, 1))
    usage_period: jax.Array = number(at_least=1, whole=True, default=1.0)
    age: jax.Array | None = number(above=0, ndim=(0, 1), default=None)
    transition: jax.Array = number(at_least=0, at_most=1, ndim=2)
    usage_after_replacement: str = choice("keep", "restart", default="keep")
    start_profile: jax.Array = number(at_least=0, whole=True, default=0.0)
    wear: GammaWear
    usage_effect: jax.Array | None = number(ndim=1, default=None)
    costs: Costs = eqx.field(default_factory=Costs)
    time: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)
    discount_rate: jax.Array | None = number(at_least=0, default=None)

    @property
    def shapes(self) -> Any:
        """α for each profile, per unit of time."""
        effect = np.zeros(len(self.transition)) if self.usage_effect is None else self.usage_effect
        return self.wear.shape * (np if isinstance(effect, np.ndarray) else jnp).exp(effect)

    @property
    def ages(self) -> np.ndarray:
        """The replacement age of each profile under "ubm": `age`, or else the optimal ones."""
        return _sampled.setting_of(self).ages

    def rules(self) -> Iterator[Rule]:
        self._check_lists()
        yield from self.wear.stationary()
        profiles = len(self.transition)
        sums = self.transition.sum(axis=1)
        yield Rule("transition", abs(sums - 1) <= _ROW_SUM_TOLERANCE, "must sum to 1")
        yield Rule(
            "start_profile",
            self.start_profile < profiles,
            f"must be below {profiles}: profiles are counted from 0",
        )
        if self.usage_effect is not None:
            yield Rule("usage_effect", abs(self.usage_effect) <= 100, "must be from -100 to 100")
        if self.policy != "ubm" and self.threshold is not None:
            yield Rule(
                "threshold", self.threshold <= self.failure_level, "must not exceed failure_level"
            )

    def range(self, key: str) -> Range:
        limits, name = super().range(key), key.partition(".")[0]
        if name == "threshold":
            return Range(0.0, self.failure_level, open_high=False)
        if name == "failure_level" and self.policy != "ubm":
            return Range(jnp.max(jnp.asarray(self.threshold)))
        if name == "start_profile":
            return Range(0.0, len(self.transition) - 1.0, open_high=False, whole=True)
        return limits

    def unused_keys(self) -> dict[str, str]:
        return {
            key: f'policy "{self.policy}" does not use {key}, which is for {", ".join(policies)}'
            for key, policies in _POLICIES_OF.items()
            if self.policy not in policies
        }

    def slope_sides(self) -> dict[str, Any]:
        # The long run leaves out what cannot be reached, so an entry that opens a path is special.
        # For "hubm2" any may: to a new pair of the profile and the one last seen.
        opens = ~reachable(self.transition > 0) | (self.policy == "hubm2")
        return {
            "transition": (self.transition == 0) & opens & (self.policy != "ubm"),
            "threshold": self.threshold == 0,
            "failure_level": 0,
        }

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
        # Every level gives the same samples, so a few are enough to show that.
        return grid.level <= 3 if self.policy == "ubm" else _solved.fits(self, grid)

    def kernel(self, grid: Grid) -> Kernel | None:
        return None if self.policy == "ubm" else Inspections(self, grid)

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
        unused = [reason for key, reason in self.unused_keys().items() if given[key] is not None]
        notes = []
        if self.policy == "ubm":
            lives, ages = self.ages, ", ".join(f"{age:.6g}" for age in self.ages)
            notes.append('Policy "ubm" is evaluated by simulation: each error is a standard error.')
            notes.append(f"The replacement ages of the profiles are {ages}.")
        else:
            threshold = np.asarray(self.threshold)
            climb = threshold * self.wear.inverse_scale / self.shapes
            lives = np.maximum(climb, self.period)
            if self.policy != "hbm" and threshold.ndim == self.period.ndim == 0:
                notes.append(
                    "All profiles share one threshold and one period, so seeing the profile "
                    "changes nothing. Give them as lists to set or optimise each profile's own."
                )
        return notes + unused + discounting.notes(self.discount_rate, np.min(lives))

    def _check_lists(self) -> None:
        profiles, columns = self.transition.shape
        if columns != profiles:
            raise InputError(
                f"transition has {profiles} rows of {columns}: it must be square, with one row "
                "and one column for each profile"
            )
        if self.policy != "ubm" and self.threshold is None:
            raise InputError(f'threshold is missing: policy "{self.policy}" replaces from it')
        if self.usage_effect is not None and self.wear.shape.ndim:
            raise InputError(
                "usage_effect multiplies one wear.shape by exp(usage_effect): make wear.shape one "
                "number, or leave usage_effect out"
            )
        used = ("period", "age") if self.policy == "ubm" else ("threshold", "period")
        lists = {key: getattr(self, key) for key in ("usage_effect", *used)}
        for key, value in {"wear.shape": self.wear.shape, **lists}.items():
            if value is None or value.ndim == 0:
                continue
            shown = key if isinstance(value, jax.core.Tracer) else f"{key} = {value.tolist()}"
            if (self.policy, key) in {("hbm", "threshold"), ("hbm", "period"), ("ubm", "period")}:
                raise InputError(
                    f'{shown} must be one number for policy "{self.policy}". Only "hubm1" and '
                    '"hubm2" take one for each profile'
                )
            if len(value) != profiles:
                raise InputError(
                    f"{shown} must have {profiles} entries, one for each row of transition"
                )
