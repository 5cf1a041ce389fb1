"""Measured orders of convergence: in the length of a step, and from level to level."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from renewal import Grid, Model
from renewal.validation import _cases as base
from renewal.validation._exact import exact_results
from renewal.validation._suite._checks import Check, Task
from renewal.validation._suite._solving import shared_grid, values

_STEPS = (8, 16)
_ORDER_TOLERANCE = 0.2
_LEAST_DIGITS_PER_LEVEL = 0.5
_ROUNDING = 1e-11
_NOTHING_TO_REFINE = ("ubm", "separate", "corrective")
# These share most of their code with a policy that is always checked, and take long to compile.
_SLOW = ("age", "hubm2")


def tasks(thorough: bool, seed: int) -> Iterator[Task]:
    """The order in the step on one model, and the gain per level on each."""
    smooth = base.GAMMA_RENEWALS.replace({"lifetime.shape": 3, "time": [1, 2, 3, 4]})
    for level in (0, 1):
        yield Task(smooth, f"gamma 3, level {level}", partial(_order_in_step, smooth, level))
    for case in base.cases(thorough):
        policy = getattr(case.model, "policy", getattr(case.model, "repair", ""))
        if case.main and policy not in _NOTHING_TO_REFINE and (thorough or policy not in _SLOW):
            yield Task(case.model, case.name, partial(_gain_per_level, case.model))


def _order_in_step(model: Model, level: int) -> Iterator[Check]:
    """Judged on the worst of several times, since the error at one may pass through 0."""
    exact = exact_results(model)["renewal_density"].value
    grids = [Grid(level=level, steps=steps, lags=steps, sizes=(1,)) for steps in _STEPS]
    coarse, fine = (np.max(abs(values(model, grid)["renewal_density"] - exact)) for grid in grids)
    note = "applying the kernel to a Galerkin solution doubles its order"
    order = math.log2(coarse / fine)
    yield Check("order in the step", order, 2.0 * grids[0].order, _ORDER_TOLERANCE, note=note)


def _gain_per_level(model: Model) -> Iterator[Check]:
    """Judged on the worst result, which no lucky agreement can hide."""
    grid = shared_grid(model)
    *levels, finest = (values(model, grid.refined(step)) for step in (-2, 0, 1))
    coarse, fine = (
        max(abs(level[name] - best) / max(1, abs(best)) for name, best in finest.items())
        for level in levels
    )
    # Decided by the coarse level, so that the check of the fine one can fail.
    if coarse < _ROUNDING * 10 ** (2 * _LEAST_DIGITS_PER_LEVEL):
        note = "two levels below, it is already near rounding"
        yield Check("change at the next level", fine, 0.0, _ROUNDING, note=note)
    else:
        digits = math.log10(coarse / max(fine, 1e-16)) / 2
        yield Check("digits gained per level", digits, _LEAST_DIGITS_PER_LEVEL, 0.0, at_least=True)
