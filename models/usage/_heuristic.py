"""The paper's profile-by-profile tuning (its equations 8 and 10), and what it loses."""

import numbers
from collections import OrderedDict
from dataclasses import KW_ONLY

import equinox as eqx
import numpy as np

from renewal import InputError, Optimum, Result, Results, Solution, optimize, solve
from renewal.models.usage._model import Usage


class HeuristicGap(Results):
    """`heuristic_cost_rate`, `optimal_cost_rate`, their `gap`, and that as a `relative_gap`.

    Attributes
    ----------
    heuristic
        The solution with each profile tuned alone. Its settings are in ``heuristic.model``.
    optimum
        The joint optimum.
    notes
        Both settings, in words.
    """

    _: KW_ONLY
    heuristic: Solution
    optimum: Optimum
    notes: tuple[str, ...] = eqx.field(static=True)


def tune_by_profile(model: Usage, *, longest_period: int = 8) -> Solution:
    """Solve HUBM1 or HUBM2 with the settings that would be best if no profile ever changed.

    Each profile gets the threshold and period that minimise its own cost rate. HUBM2 then gets
    the usage period that is best with those. The settings are in the solution's `model`.

    Parameters
    ----------
    model
        Its thresholds and periods play no part.
    longest_period
        The search covers the periods from 1 to this.
    """
    periods = _periods(model, longest_period)
    # On a clock of its own, usage costs the same whatever the period of health inspections.
    shared = model.costs.usage_inspection * (model.policy == "hubm1")
    costs = model.costs.replace(health_inspection=model.costs.health_inspection + shared)
    constant = model.replace(
        {"wear.shape": 1, "usage_effect": None},
        policy="hbm",
        threshold=0,
        period=1,
        transition=[[1]],
        start_profile=0,
        costs=costs,
        time=None,
    )
    over = {"threshold": None, "period": periods}
    alone = [
        optimize(constant.replace({"wear.shape": shape}), over, minimize="cost_rate").at
        for shape in np.asarray(model.shapes)
    ]
    tuned = model.replace({key: [best[key] for best in alone] for key in over})
    if model.policy == "hubm2":
        best = optimize(tuned, {"usage_period": periods}, minimize="cost_rate")
        tuned = tuned.replace(best.at)
    return solve(tuned)


def heuristic_gap(model: Usage, *, longest_period: int = 8) -> HeuristicGap:
    """Compare `tune_by_profile` with the joint optimum over the same thresholds and periods."""
    heuristic = tune_by_profile(model, longest_period=longest_period)
    clocks = ("period", "usage_period") if model.policy == "hubm2" else ("period",)
    over = {"threshold": None} | dict.fromkeys(clocks, _periods(model, longest_period))
    optimum = optimize(heuristic.model, over, minimize="cost_rate")
    tuned, best = heuristic["cost_rate"], optimum["cost_rate"]
    gap = Result(tuned.value - best.value, tuned.error + best.error)
    scale = best.value or 1.0
    results = {
        "heuristic_cost_rate": tuned,
        "optimal_cost_rate": best,
        "gap": gap,
        "relative_gap": Result(gap.value / scale, gap.error * (1 + abs(gap.value) / scale) / scale),
    }
    notes = tuple(
        f"{title}: "
        + ", ".join(f"{key} = {found.model.get(key).round(4).tolist()}" for key in over)
        for title, found in (("profile by profile", heuristic), ("jointly", optimum))
    )
    return HeuristicGap(OrderedDict(results), heuristic=heuristic, optimum=optimum, notes=notes)


def _periods(model: Usage, longest: int) -> tuple[int, int]:
    if not isinstance(model, Usage):
        raise InputError(f"model = {model!r} must be a Usage")
    if model.policy not in ("hubm1", "hubm2"):
        raise InputError(
            f'policy = "{model.policy}" has no threshold for each profile. Choose "hubm1" or '
            '"hubm2", or use renewal.optimize, or age_gap for "ubm"'
        )
    if isinstance(longest, bool) or not isinstance(longest, numbers.Integral) or longest < 1:
        raise InputError(f"longest_period = {longest!r} must be a whole number, at least 1")
    return 1, int(longest)
