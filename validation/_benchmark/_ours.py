"""This package's side of the comparison with other libraries."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from renewal import solve
from renewal._solving._evaluate import evaluate
from renewal.validation._benchmark._measure import Row, timed
from renewal.validation._benchmark._renewals import HORIZON, SHAPES, TIMES, case, true_error
from renewal.validation._build import build, law

_NAME = "renewal_function"
_BUDGET = 0.2


def renewing() -> Iterator[Row]:
    """Rows for `solve` at some tolerances, and for each level that it used, taken alone."""
    for curve in (False, True):
        for shape in SHAPES:
            yield from _ladder(shape, curve)


def _ladder(shape: float, curve: bool) -> Iterator[Row]:
    life = law("gamma", shape=shape, rate=1)
    model = build("renewal-process", lifetime=life, time=TIMES if curve else HORIZON)
    for tol in (1e-9, 1e-8, 1e-6):
        run = timed(lambda tol=tol: solve(model, tol=tol, results=_NAME), _BUDGET)  # type: ignore[misc]
        error = true_error(shape, run.value[_NAME].value)
        yield run.row(case(shape, curve), "renewal", f"tol {tol:g}", error=error)
    for level in range(1, 6):
        grid = replace(model.plan(), level=level)
        run = timed(lambda grid=grid: np.asarray(evaluate(model, grid, (_NAME,))[_NAME]), _BUDGET)  # type: ignore[misc]
        error = true_error(shape, run.value)
        yield run.row(case(shape, curve), "renewal, one grid", f"level {level}", error=error)
