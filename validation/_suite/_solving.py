"""Solve the suite's cases on few grids, since compiling takes longer than all the rest."""

import threading
from functools import cache
from typing import Any

import numpy as np

from renewal import Grid, Model, Solution, solve
from renewal._solving._evaluate import evaluate
from renewal._solving._refine import DEFAULT_TOL
from renewal.validation._build import form_of
from renewal.validation._cases import cases

_PLANNING = threading.Lock()


def solved(model: Model, tol: float = DEFAULT_TOL) -> Solution:
    """The solution, refined from the shared grid. A missed tolerance raises."""
    return solve(model, grid=shared_grid(model), tol=tol)


def values(model: Model, grid: Grid) -> dict[str, Any]:
    """The results on one grid."""
    return {name: np.asarray(value)[()] for name, value in evaluate(model, grid).items()}


def shared_grid(model: Model) -> Grid:
    """The model's plan, joined with those of the catalogue's cases of the same form."""
    plan = model.plan()
    with _PLANNING:
        others = _plans(form_of(model))
    # A count of 0 leaves a part of the method out, so such grids are kept apart.
    alike = (other for other in others if bool(other.ticks) == bool(plan.ticks))
    return plan.join(*alike)


@cache
def _plans(form: Any) -> list[Grid]:
    return [case.model.plan() for case in cases(thorough=False) if form_of(case.model) == form]
