"""Parameters and results of the health-and-usage model."""

from collections.abc import Iterator, Mapping
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Model
from renewal.kernels import Kernel
from renewal.models.usage import _sampled, _solved
from renewal.models.usage._ages import optimal_ages
from renewal.models.wear import GammaWear
from renewal.parameters import Parameters, Range, Rule, choice, number

_ROW_SUM_TOLERANCE = 1e-8

# Each result at a time, and its long-run rate.
_RATES = {
    "cost": "cost_rate",
    "preventive_replacements": "preventive_replacement_rate",
    "corrective_replacements": "corrective_replacement_rate",
    "health_inspections": "health_inspection_rate",
    "usage_inspections": "usage_inspection_rate",
    "downtime": "long_run_unavailability",
}


class Costs(Parameters):
    """The cost of each replacement and inspection, and of downtime per unit of time."""

    _: KW_ONLY
    corrective: jax.Array = number(at_least=0, default=0.0)
    preventive: jax.Array = number(at_least=0, default=0.0)
    downtime: jax.Array = number(at_least=0, default=0.0)
    health_inspection: jax.Array = number(at_least=0, default=0.0)
    usage_inspection: jax.Array = number(at_least=0, default=0.0)


class Usage(Model):
    """Gamma wear whose speed follows a Markov usage profile, under one of four policies.

    The profile moves once per unit of time, and a step's wear has the shape of the profile at
    its start. A failure stays hidden until the next health inspection or replacement. Keys that
    a policy does not use are ignored.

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

    @property
    def shapes(self) -> Any:
        """α for each profile, per unit of time."""
        effect = np.zeros(len(self.transition)) if self.usage_effect is None else self.usage_effect
        return self.wear.shape * (np if isinstance(effect, np.ndarray) else jnp).exp(effect)

    @property
    def ages(self) -> jax.Array:
        """The replacement age of each profile under "ubm": `age`, or else the optimal ones."""
        if self.age is not None:
            return jnp.broadcast_to(self.age, len(self.transition))
        return optimal_ages(self.shapes, self.failure_level * self.wear.inverse_scale, self.costs)

    def rules(self) -> Iterator[Rule]:
        self._check_lists()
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

    def plan(self) -> Grid:
        return _sampled.plan(self) if self.policy == "ubm" else _solved.plan(self)

    def fits(self, grid: Grid) -> bool:
        return _sampled.fits(grid) if self.policy == "ubm" else _solved.fits(self, grid)

    def kernel(self, grid: Grid) -> Kernel | None:
        return None if self.policy == "ubm" else _solved.kernel(self, grid)

    def evaluate(self, grid: Grid) -> dict[str, jax.Array]:
        if self.policy != "ubm":
            return self._results(*_solved.evaluate(self, grid))
        values, errors = {}, {}
        for name, samples in self._results(*_sampled.evaluate(self)).items():
            values[name] = jnp.mean(samples, axis=0)
            spread = jnp.std(samples, axis=0, ddof=1) / len(samples) ** 0.5
            errors[f"{name}:standard_error"] = spread + _sampled.RELATIVE_FLOOR * abs(values[name])
        return values | errors

    def notes(self) -> list[str]:
        if self.policy == "ubm":
            return _sampled.notes(self)
        if self.policy != "hbm" and self.threshold.ndim == self.period.ndim == 0:  # type: ignore[union-attr]
            return [
                "All profiles share one threshold and one period, so seeing the profile changes "
                "nothing. Give them as lists to set or optimise each profile's own."
            ]
        return []

    def _results(
        self, totals: Mapping[str, jax.Array] | None, rates: Mapping[str, jax.Array]
    ) -> dict[str, jax.Array]:
        at_time = {} if totals is None else self._priced(totals)
        long_run = {_RATES[name]: rate for name, rate in self._priced(rates).items()}
        return at_time | long_run | {"long_run_availability": 1 - rates["downtime"]}

    def _priced(self, amounts: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
        cost = (
            self.costs.preventive * amounts["preventive_replacements"]
            + self.costs.corrective * amounts["corrective_replacements"]
            + self.costs.health_inspection * amounts["health_inspections"]
            + self.costs.usage_inspection * amounts["usage_inspections"]
            + self.costs.downtime * amounts["downtime"]
        )
        return {name: cost if name == "cost" else amounts[name] for name in _RATES}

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
