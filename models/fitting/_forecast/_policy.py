"""The totals of a policy over a fleet, with each unit starting from its present state.

The solver gives the means where each unit's state is one known number. It is not so with noise,
unread time, a trend or varying units, or if a repair removes a share of a run that has begun.
Sampled histories of the whole fleet give those means, and all quantiles.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import exprel

from renewal import InputError, Model, solve
from renewal.models.age_replacement import AgeReplacement
from renewal.models.fitting._forecast._fleets import Fleet
from renewal.models.fitting._forecast._inspected import inspected, present_wear
from renewal.models.fitting._joint import Joint
from renewal.models.fitting._lives._histories import histories
from renewal.models.inspection import Inspection
from renewal.models.virtual_age import VirtualAge

# So many futures of single units are sampled, in at least and at most so many of the fleet.
_FUTURES, _FEWEST, _MOST = 400_000, 100, 40_000
_MOST_UNITS = 20_000
# The estimate of the error is cautious, and starts near the failure level converge slowly.
_TOL = 3e-4
# Samples serve for the ends of intervals if their means are right to this share.
_ROUGH = 0.02


class Plan:
    """A model with the fit in it, and the `names` of its totals up to its time."""

    def __init__(self, policy: Any, fleet: Fleet, confidence: float) -> None:
        self.fleet, fit, key = fleet, fleet.fit, "lifetime" if fleet.fit.law else "wear"
        if fit.covariates or fit.profiles:
            raise InputError("--policy takes one law or wear for all: no --covariate or --profile")
        model = policy(fit) if callable(policy) else policy
        fields = {one.name for one in dataclasses.fields(model)} if isinstance(model, Model) else ()
        if not {key, "start", "time"} <= {*fields} or model.time is None:
            raise InputError(
                f"--policy needs a study that sets a time, of a model with the keys {key} and "
                f"start, such as {'age-replacement or virtual-age' if fit.law else 'inspection'}"
            )
        if model is policy:
            beside = {name: value for name, value in fit.beside.items() if name in fields}
            model = model.replace({key: getattr(fit, key), "start": 0.0} | beside)
        self.model, self.joint = model, Joint(model, [fit._use(model, [key])], confidence)
        self.names = [
            one.name
            for one in model.quantities()
            if one.timed and not one.on_request and one.kind != "probability"
            if one.question != "discounted" or model.discount_rate is not None
        ]
        self.units = int(fleet.count.sum())
        is_known = type(model) in (Inspection, AgeReplacement, VirtualAge)
        self.copies = int(np.clip(_FUTURES // self.units, _FEWEST, _MOST))
        self.copies *= is_known and self.units <= _MOST_UNITS
        if not self.copies:
            limit = f"a built-in model and at most {_MOST_UNITS} units"
            if not self.is_solved:
                raise InputError(f"these units must be sampled for --policy, which needs {limit}")
            fleet.notes.append(f"The fleet's quantiles are left out: they need {limit}.")
        self._solves, self._is_first = self.is_solved, True

    @property
    def is_solved(self) -> bool:
        """Whether the solver can start each unit from its present state."""
        model, fit = self.model, self.fleet.fit
        if isinstance(model, VirtualAge):
            return model.repair == "whole-age" or bool(model.efficiency == 0)
        is_hidden = {"exponent", "rate_variation", "noise"} & {*fit} or self.fleet.unread.any()
        # Wiener wear may lie below that of a new unit, where no model starts.
        is_low = fit.process == "wiener" and np.any(fit.as_wear(self.fleet.level) < 0)
        return not (fit.process and (is_hidden or is_low))

    def failure_level(self, given: float | None) -> float:
        """The model's, as a reading."""
        level = float(self.fleet.fit.as_reading(self.model.failure_level))
        if given is not None and not np.isclose(given, level, rtol=1e-6, atol=0):
            raise InputError(
                f"the policy's failure_level is the reading {level:.6g}, and --failure-level is "
                f"{given:g}. Leave that out, or see the study's key levels"
            )
        return level

    def totals(self, point: np.ndarray, outlook: Any) -> dict[str, Any]:
        """First at the estimate, and then at the ends of its axes."""
        fleet, values, copies = self.fleet, outlook.values, self.copies
        if fleet.fit.process == "wiener":
            # No model takes a drift at or below 0, which the interval of a fit may reach.
            point = np.maximum(point, self.joint.point / 100)
            values = fleet.fit._estimate.named(point)
        model = self.joint.moved(point)
        if fleet.fit.law:
            starts = outlook.age + (unread := fleet.pace * fleet.unread)
            rows = np.tile(
                np.repeat(np.arange(starts.size), fleet.count.astype(int) * bool(copies)), copies
            )
            events = _replaced(model, starts[rows], (outlook.since + unread)[rows])
        else:
            state = present_wear(outlook, model, max(copies, 1))
            starts, events = state.wear[: self.units], inspected(model, values, state)
        sampled = self._sampled(model, events) if copies else {}
        means = {name: one.mean(axis=0) for name, one in sampled.items()}
        errors = {name: one.std(axis=0) / np.sqrt(copies) for name, one in sampled.items()}
        is_rough = not sampled or max(_shares(errors, means).values()) > _ROUGH
        if self._solves:
            found = solve(model.replace(start=starts), results=self.names, tol=_TOL, strict=False)
            means = {name: fleet.count @ one.value for name, one in found.items()}
            errors = {name: fleet.count @ one.error for name, one in found.items()}
        if self._is_first:
            self._solves, self._is_first = self._solves and is_rough, False
            self._note(_shares(errors, means), outlook.failed.sum())
        return means | {
            f"{name}_quantile_95": np.quantile(one, 0.95, axis=0, method="inverted_cdf")
            for name, one in sampled.items()
        }

    def _note(self, shares: dict[str, float], failed: int) -> None:
        if rough := [f"{name} {share:.1%}" for name, share in shares.items() if share > 5e-3]:
            self.fleet.notes.append(f"The totals have numerical errors: {', '.join(rough)}.")
        if failed:
            self.fleet.notes.append(
                f"Units that have failed stay down until the policy's first inspection: {failed}."
            )

    def _sampled(self, model: Any, events: Iterator[tuple[Any, ...]]) -> dict[str, np.ndarray]:
        """The totals of each history at each time. An event that lasts is paid for evenly."""
        times, rate = np.ravel(model.time) * (1 + 1e-12), model.discount_rate or 0.0
        totals = {name: np.zeros((self.copies, times.size)) for name in self.names}
        for name, unit, start, end, price in events:
            for at, time in enumerate(times):
                span = 0.0 if end is None else np.maximum(np.minimum(end, time) - start, 0.0)
                amount = 1.0 * (start <= time) if end is None else span
                paid = {name: amount, "cost": price * amount}
                if "discounted_cost" in totals:
                    paid["discounted_cost"] = (
                        price * amount * np.exp(-rate * start) * exprel(-rate * span)
                    )
                for key in paid.keys() & totals:
                    totals[key][:, at] += np.bincount(unit // self.units, paid[key], self.copies)
        return {name: one.reshape(-1, *np.shape(model.time)) for name, one in totals.items()}


def _shares(errors: dict[str, Any], means: dict[str, Any]) -> dict[str, float]:
    return {name: np.max(errors[name] / np.maximum(means[name], 1e-9)) for name in means}


def _replaced(model: Any, age: np.ndarray, since: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """The events of age replacement or of virtual age, as `inspected` gives its own."""
    keys: dict[str, Any]
    if isinstance(model, AgeReplacement):
        keys, name, price = {"limit": model.age}, "corrective_replacements", model.costs.corrective
    else:
        keys = {key: model.get(key) for key in ("repair", "efficiency", "period")}
        name, price = "failures", model.costs.repair
    for unit, clock, failed in histories(
        model.lifetime, age, np.max(model.time), since=since, **keys
    ):
        yield name, unit[failed], clock[failed], None, price
        yield "preventive_replacements", unit[~failed], clock[~failed], None, model.costs.preventive
