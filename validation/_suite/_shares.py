"""The shares of actions in section 5 of Castro & Mercier, over its 100 thresholds.

The paper does not say how it averages over the thresholds, so both readings are computed: the mean
of the shares, and the shares of the pooled counts. Each is checked by simulation.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from renewal import Result
from renewal.validation import _cases as base
from renewal.validation._exact import exact_results
from renewal.validation._simulate import simulate
from renewal.validation._suite._checks import Check, Task, statistical
from renewal.validation._suite._solving import shared_grid, values

_THRESHOLDS = np.linspace(0, 10, 100)
_ACTIONS = ("repairs", "corrective_replacements", "preventive_replacements")
# By efficiency, delay and model, in per cent.
_PRINTED = {
    (0.5, 10, "Model I"): (7.69, 56.96, 35.35),
    (0.75, 10, "Model I"): (30.74, 55.34, 13.91),
    (0.75, 2, "Model I"): (74.63, 4.64, 20.73),
    (0.5, 10, "Model II"): (5.69, 56.93, 35.43),
    (0.75, 10, "Model II"): (30.68, 55.42, 13.90),
    (0.75, 2, "Model II"): (69.94, 4.60, 25.45),
}
_REASON = (
    "the paper does not say how it averaged over the thresholds; neither reading gives its "
    "shares, and one of its sets sums to 98.05 %"
)


def tasks(thorough: bool, seed: int) -> Iterator[Task]:
    """One task for each set of three shares. Those of Model II are left to a thorough run."""
    for (efficiency, delay, title), printed in _PRINTED.items():
        if thorough or title == "Model I":
            model = base.REPAIR.replace(
                repair=base.REPAIRS[title], efficiency=efficiency, delay=delay
            )
            run = partial(_compare, model, printed, 40_000 if thorough else 2_000, seed)
            yield Task(model, f"{title}, efficiency {efficiency}, delay {delay}", run)


def _compare(model: Any, printed: tuple[float, ...], paths: int, seed: int) -> Iterator[Check]:
    points = [model.replace(threshold=threshold) for threshold in _THRESHOLDS]
    counts = np.array(list(_solved_counts(points)))
    runs = [
        simulate(point, paths=paths, seed=len(points) * seed + number, results=_ACTIONS)
        for number, point in enumerate(points)
    ]
    found_by_run = np.array([[run[name] for name in _ACTIONS] for run in runs])
    means, errors = found_by_run[..., 0], found_by_run[..., 1]
    for reading, pooled in (("mean of shares", False), ("pooled", True)):
        found, _ = _shares(counts, errors, pooled)
        simulated = zip(*_shares(means, errors, pooled), strict=True)
        for name, value, reference, figure in zip(_ACTIONS, found, simulated, printed, strict=True):
            check = statistical(
                f"% {name}, {reading}", Result(value, 0), Result(*reference), _REASON
            )
            yield check._replace(printed=figure)


def _solved_counts(points: list[Any]) -> Iterator[list[float]]:
    """One level is far more accurate than the simulation. The threshold 0 has a closed form."""
    yield [exact_results(points[0])[name].value for name in _ACTIONS]
    grid = shared_grid(points[1]).join(*(point.plan() for point in points[2:])).refined(-1)
    for point in points[1:]:
        found = values(point, grid)
        yield [found[name] for name in _ACTIONS]


def _shares(counts: np.ndarray, errors: np.ndarray, pooled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Per cent of each action, and a bound on its standard error for any correlation of counts."""
    totals = counts.sum(axis=1, keepdims=True)
    divisor = totals.sum() if pooled else totals * len(counts)
    shares = np.sum(counts / divisor, axis=0)
    local = shares if pooled else counts / totals
    others = errors.sum(axis=1, keepdims=True) - errors
    spread = ((1 - local) * errors + local * others) / divisor
    return 100 * shares, 100 * np.sqrt(np.sum(spread**2, axis=0))
