"""The keys of the health-and-usage model, and their rules."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import InputError
from renewal.kernels import reachable
from renewal.models.usage._ages import Prices, optimal_ages
from renewal.models.wear import GammaWear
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


class Setup(Parameters):
    """The system and its policy. `Usage` documents the keys."""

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
    def ages(self) -> jax.Array:
        """The replacement age of each profile under "ubm": `age`, or else the optimal ones."""
        if self.age is not None:
            return jnp.broadcast_to(self.age, len(self.transition))
        return optimal_ages(
            self.shapes,
            self.failure_level * self.wear.inverse_scale,
            Prices(self.costs.preventive, self.costs.corrective, self.costs.downtime),
        )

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
