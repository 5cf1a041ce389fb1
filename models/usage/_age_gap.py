"""What UBM loses by giving each profile the age that would be best for it alone."""

import numbers
from collections import OrderedDict
from dataclasses import KW_ONLY

import equinox as eqx
import numpy as np
from scipy.optimize import OptimizeResult, minimize

from renewal import InputError, Result, Results, Solution, solve
from renewal.models.usage._model import Usage
from renewal.models.usage._sampled import cost_rates

# In the logarithms of the ages: the first steps, the last, and how far the search may go.
_FIRST_STEP, _LAST_STEP, _REACH = 0.2, 0.01, np.log(4.0)


class AgeGap(Results):
    """`heuristic_cost_rate`, `optimal_cost_rate`, their `gap`, and that as a `relative_gap`.

    Each error is a standard error.

    Attributes
    ----------
    heuristic, best
        The solutions at both sets of ages, which are in their ``model.age``.
    converged
        Whether the search settled before it reached a limit.
    notes
        Both sets of ages, and any limit that stopped the search.
    """

    _: KW_ONLY
    heuristic: Solution
    best: Solution
    converged: bool = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)


def age_gap(model: Usage, *, most_trials: int = 200) -> AgeGap:
    """Compare UBM's default ages, each the best for its profile alone, with the best joint ones.

    The search is Nelder and Mead's, from the default ages, so its optimum is a local one. Both
    cost rates then come from histories that it has not seen, so its luck is no part of the gap.

    Parameters
    ----------
    model
        With the policy "ubm". Its `age`, `time` and `discount_rate` play no part.
    most_trials
        The most sets of ages to try.
    """
    if not isinstance(model, Usage) or model.policy != "ubm":
        given = f'policy = "{model.policy}"' if isinstance(model, Usage) else f"model = {model!r}"
        raise InputError(f'{given} has no ages to tune. Give a Usage with the policy "ubm"')
    is_whole = isinstance(most_trials, numbers.Integral) and not isinstance(most_trials, bool)
    if not is_whole or most_trials < 1:
        raise InputError(f"most_trials = {most_trials!r} must be a whole number, at least 1")
    model = model.replace(age=None, time=None, discount_rate=None)
    model.plan()
    alone = np.asarray(model.ages)
    heuristic = solve(model := model.replace(age=alone))
    search = _search(model, alone, most_trials)
    jointly = alone * np.exp(search.x)
    best = solve(model.replace(age=jointly))

    tuned, least = heuristic["cost_rate"], best["cost_rate"]
    before, after = cost_rates(model, alone), cost_rates(model, jointly)
    scale = least.value or 1.0

    def error(samples: np.ndarray) -> float:
        return float(samples.std(ddof=1) / len(samples) ** 0.5)

    # In pairs, the histories that both share drop out of the error.
    gap = Result(tuned.value - least.value, error(before - after))
    relative = Result(gap.value / scale, error(before - after * tuned.value / scale) / scale)
    results = OrderedDict(
        heuristic_cost_rate=tuned, optimal_cost_rate=least, gap=gap, relative_gap=relative
    )
    limits = []
    if not search.success:
        limits.append(f"the search stopped at most_trials = {most_trials}: the gap may be wider")
    if np.any(abs(search.x) > _REACH - _LAST_STEP):
        limits.append("an age is at the search's limit, a factor of 4: the gap may be wider")
    sets = {"profile by profile": alone, "jointly": jointly}
    notes = (*(f"{title}: age = {ages.round(3).tolist()}" for title, ages in sets.items()), *limits)
    return AgeGap(results, heuristic=heuristic, best=best, converged=not limits, notes=notes)


def _search(model: Usage, ages: np.ndarray, most_trials: int) -> OptimizeResult:
    """Over the logarithms of factors on the ages."""
    simplex = _FIRST_STEP * np.eye(len(ages) + 1, len(ages), k=-1)
    return minimize(
        lambda logs: cost_rates(model, ages * np.exp(logs), trial=True).mean(),
        simplex[0],
        method="Nelder-Mead",
        bounds=[(-_REACH, _REACH)] * len(ages),
        options={
            "initial_simplex": simplex,
            "xatol": _LAST_STEP,
            "fatol": np.inf,
            "maxfev": most_trials,
        },
    )
