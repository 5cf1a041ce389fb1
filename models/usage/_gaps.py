"""What is lost by giving each profile the settings that would be best for it alone.

That is how the paper tunes its policies, in its equations 8 and 10.
"""

import numbers
from collections import OrderedDict
from collections.abc import Collection
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import numpy as np
from scipy.optimize import minimize

from renewal import InputError, Optimum, Result, Results, Solution, optimize, solve
from renewal.models.usage._model import Usage
from renewal.models.usage._sampled import cost_rates

# In the logarithms of the ages: the first steps, the last, and how far the search may go.
_FIRST_STEP, _LAST_STEP, _REACH = 0.2, 0.01, np.log(4.0)


class HeuristicGap(Results):
    """`heuristic_cost_rate`, `optimal_cost_rate`, their `gap`, and that as a `relative_gap`.

    `heuristic` is the solution with each profile tuned alone, and `optimum` the joint optimum.
    Their settings are in their `model`, and in words in `notes`.
    """

    _: KW_ONLY
    heuristic: Solution
    optimum: Optimum
    notes: tuple[str, ...] = eqx.field(static=True)


class AgeGap(Results):
    """The results of `HeuristicGap`, each with a standard error.

    `heuristic` and `best` are the solutions at both sets of ages, which are in their `model`.
    Unless the search has `converged`, `notes` names the limit that stopped it.
    """

    _: KW_ONLY
    heuristic: Solution
    best: Solution
    converged: bool = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)


def tune_by_profile(model: Usage, *, longest_period: int = 8) -> Solution:
    """Solve HUBM1 or HUBM2 with the settings that would be best if no profile ever changed.

    Each profile gets the threshold, and the period from 1 to `longest_period`, that minimise its
    own cost rate. HUBM2 then gets the usage period that is best with those. The model's own
    thresholds and periods play no part, and the new ones are in the solution's `model`.
    """
    _check(model, ("hubm1", "hubm2"), "longest_period", longest_period)
    # On a clock of its own, usage costs the same whatever the period of health inspections.
    shared = model.costs.usage_inspection * (model.policy == "hubm1")
    constant = model.replace(
        {"wear.shape": 1, "costs.health_inspection": model.costs.health_inspection + shared},
        usage_effect=None,
        policy="hbm",
        threshold=0,
        period=1,
        transition=[[1]],
        start_profile=0,
        time=None,
    )
    over = {"threshold": None, "period": (1, longest_period)}
    alone = [
        optimize(constant.replace({"wear.shape": shape}), over, minimize="cost_rate").at
        for shape in np.asarray(model.shapes)
    ]
    tuned = model.replace({key: [best[key] for best in alone] for key in over})
    if model.policy == "hubm2":
        best = optimize(tuned, {"usage_period": (1, longest_period)}, minimize="cost_rate")
        tuned = tuned.replace(best.at)
    return solve(tuned)


def heuristic_gap(model: Usage, *, longest_period: int = 8) -> HeuristicGap:
    """Compare `tune_by_profile` with the joint optimum over the same thresholds and periods."""
    heuristic = tune_by_profile(model, longest_period=longest_period)
    clocks = ("period", "usage_period") if model.policy == "hubm2" else ("period",)
    over = {"threshold": None} | dict.fromkeys(clocks, (1, longest_period))
    optimum = optimize(heuristic.model, over, minimize="cost_rate")
    tuned, least = heuristic["cost_rate"], optimum["cost_rate"]
    error = tuned.error + least.error
    results = _gap(tuned, least, error, error * (1 + abs(tuned.value / (least.value or 1) - 1)))
    notes = _settings(over, heuristic, optimum)
    return HeuristicGap(results, heuristic=heuristic, optimum=optimum, notes=notes)


def age_gap(model: Usage, *, most_trials: int = 200) -> AgeGap:
    """Compare UBM's default ages, each the best for its profile alone, with the best joint ones.

    The search is Nelder and Mead's, from the default ages, so its optimum is a local one. It tries
    `most_trials` sets of ages at most. Both cost rates then come from histories that it has not
    seen, so its luck is no part of the gap. `age`, `time` and `discount_rate` play no part.
    """
    _check(model, ("ubm",), "most_trials", most_trials)
    model = model.replace(age=None, time=None, discount_rate=None)
    model.plan()
    heuristic = solve(model := model.replace(age=(alone := model.ages)))
    simplex = _FIRST_STEP * np.eye(len(alone) + 1, len(alone), k=-1)
    options = {"initial_simplex": simplex, "xatol": _LAST_STEP, "fatol": np.inf}
    search = minimize(
        lambda logs: cost_rates(model, alone * np.exp(logs), trial=True).mean(),
        simplex[0],
        method="Nelder-Mead",
        bounds=[(-_REACH, _REACH)] * len(alone),
        options=options | {"maxfev": most_trials},
    )
    best = solve(model.replace(age=(jointly := alone * np.exp(search.x))))
    tuned, least = heuristic["cost_rate"], best["cost_rate"]
    # In pairs, the histories that both share drop out of the error.
    before, after = cost_rates(model, alone), cost_rates(model, jointly)
    paired = before - after, before - after * tuned.value / (least.value or 1)
    results = _gap(tuned, least, *np.std(paired, axis=1, ddof=1) / len(before) ** 0.5)
    limits = []
    if not search.success:
        limits.append(f"the search stopped at most_trials = {most_trials}: the gap may be wider")
    if np.any(abs(search.x) > _REACH - _LAST_STEP):
        limits.append("an age is at the search's limit, a factor of 4: the gap may be wider")
    notes = (*_settings(["age"], heuristic, best), *limits)
    return AgeGap(results, heuristic=heuristic, best=best, converged=not limits, notes=notes)


def _gap(tuned: Result, least: Result, error: float, scaled_error: float) -> OrderedDict:
    """`scaled_error` is that of the relative gap, times the least cost rate."""
    gap, scale = tuned.value - least.value, least.value or 1.0
    found = OrderedDict(heuristic_cost_rate=tuned, optimal_cost_rate=least, gap=Result(gap, error))
    return found | {"relative_gap": Result(gap / scale, scaled_error / scale)}


def _settings(keys: Collection[str], alone: Solution, jointly: Any) -> tuple[str, ...]:
    return tuple(
        f"{title}: " + ", ".join(f"{key} = {one.model.get(key).round(4).tolist()}" for key in keys)
        for title, one in (("profile by profile", alone), ("jointly", jointly))
    )


def _check(model: Usage, policies: tuple[str, ...], name: str, count: int) -> None:
    if not isinstance(model, Usage) or model.policy not in policies:
        given = f'policy = "{model.policy}"' if isinstance(model, Usage) else f"model = {model!r}"
        raise InputError(
            f"{given} has no such settings for each profile. Give a Usage with the policy "
            f"{' or '.join(policies)}, or use renewal.optimize"
        )
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
        raise InputError(f"{name} = {count!r} must be a whole number, at least 1")
