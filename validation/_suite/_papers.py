"""The papers' numbers: printed, computed, and why they differ.

What is checked is the computed figure against an independent one, never against the printed one.
Mercier & Roussignol print no numbers.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from renewal import Result, optimize
from renewal._solving._evaluate import evaluate
from renewal.models.passage import mean_passage_time
from renewal.validation import _cases as base
from renewal.validation._build import wear
from renewal.validation._exact import exact_results
from renewal.validation._simulate import simulate
from renewal.validation._suite._checks import Check, agreement, statistical
from renewal.validation._suite._general import shared_grid, solved
from renewal.validation.references._regenerative import best_alarm, best_thresholds

_FLAT = "the optimum is flat, and the printed search stopped short of it"
# As printed: the best thresholds, and last the value there.
_MONITORING = {
    (1, 0.5): ((13.6012, 0.3094), "reproduced, to 4e-4 in the threshold"),
    (2, 1): ((14.1137, 0.3027), _FLAT),
    (4, 2): ((14.5656, 0.2976), _FLAT),
}
_UNITS = {
    "separate": ((2.34, 3.75, 12.09), "reproduced"),
    "joint": ((2.21, 3.61, 10.46), "the normalising sums of (8) and (9) carry a stray 1 / i!"),
}
_KEY_ERROR, _VALUE_ERROR = 2e-5, 1e-7
_USAGE = {
    "keep": "not reproduced when, as the text says, usage is kept",
    "restart": "the nearest reading found: each life restarts usage",
}
_ACTIONS = ("repairs", "corrective_replacements", "preventive_replacements")
# By efficiency, delay and model, in per cent.
_SHARES = {
    (0.5, 10, "Model I"): (7.69, 56.96, 35.35),
    (0.75, 10, "Model I"): (30.74, 55.34, 13.91),
    (0.75, 2, "Model I"): (74.63, 4.64, 20.73),
    (0.5, 10, "Model II"): (5.69, 56.93, 35.43),
    (0.75, 10, "Model II"): (30.68, 55.42, 13.90),
    (0.75, 2, "Model II"): (69.94, 4.60, 25.45),
}
_AVERAGED = (
    "the paper does not say how it averaged over the thresholds; neither reading gives its "
    "shares, and one of its sets sums to 98.05 %"
)


def tasks(thorough: bool, seed: int) -> Iterator[tuple]:
    """One task for each table or figure. The shares of Model II are left to a thorough run."""
    yield "section 5", _passage, base.REPAIR
    for (efficiency, delay, title), printed in _SHARES.items():
        model = base.REPAIR.replace(repair=base.REPAIRS[title], efficiency=efficiency, delay=delay)
        if thorough or title == "Model I":
            case = f"{title}, efficiency {efficiency}, delay {delay}"
            yield case, _action_shares, model, printed, 40_000 if thorough else 2_000, seed
    for (shape, rate), figures in _MONITORING.items():
        model, name = base.MONITORING.replace(wear=wear(shape, rate)), "long_run_unavailability"
        yield f"Table 1, shape {shape}", _optimum, model, name, best_alarm, *figures
    for policy, row in _UNITS.items():
        model = base.UNITS.replace(policy=policy)
        yield f"Table I, {policy}", _optimum, model, "cost_rate", best_thresholds, *row
    yield "Table I, corrective", _corrective, base.UNITS.replace(policy="corrective")
    for reading in _USAGE:
        yield (
            f"Figure 2, {reading}",
            _usage,
            base.HBM.replace(usage_after_replacement=reading),
            seed,
        )


def _passage(model: Any) -> Iterator[Check]:
    # Far from 0, the mean passage time is (βL + 1/2) / α but for terms in exp(−βL).
    found = float(mean_passage_time(model.wear, 10))
    note = "the paper gives its figure as an approximation"
    yield Check("mean time to level 10", found, 30.5 / 1.5, 1e-10, printed=20.37, note=note)


def _optimum(model: Any, name: str, search: Callable, printed: tuple, why: str) -> Iterator[Check]:
    best, known = optimize(model, "threshold", minimize=name), search(model)
    for unit, at in enumerate(best.model.get("threshold").ravel()):
        title = "best threshold" + f" {unit}" * (len(known) > 2)
        yield Check(title, float(at), known[unit], _KEY_ERROR, printed=printed[unit], note=why)
    yield agreement(name, best[name], Result(known[-1], _VALUE_ERROR), why, printed[-1])


def _corrective(model: Any) -> Iterator[Check]:
    found = solved(model)["cost_rate"]
    yield agreement("cost_rate", found, Result(415 / 12, 1e-13), "reproduced", 34.58)


def _usage(model: Any, seed: int) -> Iterator[Check]:
    simulated = simulate(model, paths=6_500_000, seed=seed, results="cost_rate")["cost_rate"]
    note = _USAGE[model.usage_after_replacement]
    yield statistical("cost_rate", solved(model)["cost_rate"], simulated, note, 2.07)


def _action_shares(model: Any, printed: tuple, paths: int, seed: int) -> Iterator[Check]:
    """Over Castro & Mercier's 100 thresholds: the mean of the shares, and the pooled shares."""
    points = [model.replace(threshold=threshold) for threshold in np.linspace(0, 10, 100)]
    # One level is far more accurate than the simulation. The threshold 0 has a closed form.
    grid = shared_grid(points[1]).join(*(point.plan() for point in points[2:])).refined(-1)
    at_zero = {name: one.value for name, one in exact_results(points[0]).items()}
    levels = [at_zero, *(evaluate(point, grid) for point in points[1:])]
    counts = np.array([[level[name] for name in _ACTIONS] for level in levels])
    runs = [
        simulate(point, paths=paths, seed=len(points) * seed + number, results=_ACTIONS)._as_seen
        for number, point in enumerate(points)
    ]
    means, errors = np.array([list(run.values()) for run in runs]).transpose(2, 0, 1)
    for reading, pooled in (("mean of shares", False), ("pooled", True)):
        found, simulated = _shares(counts, errors, pooled)[0], _shares(means, errors, pooled)
        for name, figure, value, *other in zip(_ACTIONS, printed, found, *simulated, strict=True):
            title = f"% {name}, {reading}"
            yield statistical(title, Result(value, 0), Result(*other), _AVERAGED, figure)


def _shares(counts: np.ndarray, errors: np.ndarray, pooled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Per cent of each action, and a bound on its standard error for any correlation of counts."""
    totals = counts.sum(axis=1, keepdims=True)
    divisor = totals.sum() if pooled else totals * len(counts)
    shares = np.sum(counts / divisor, axis=0)
    local = shares if pooled else counts / totals
    others = errors.sum(axis=1, keepdims=True) - errors
    spread = ((1 - local) * errors + local * others) / divisor
    return 100 * shares, 100 * np.sqrt(np.sum(spread**2, axis=0))
