"""The optimiser, beside a search that uses no derivatives.

That search is stopped as soon as its best point is within 1e-4 of the optimiser's answer. So it
pays neither for knowing when to stop nor for a confirmation, and the comparison favours it.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import optimize as searches
from scipy.stats import qmc

from renewal import Optimum, optimize
from renewal._optimize._entries import assign, entries_below, read
from renewal._solving._evaluate import evaluate
from renewal.validation._benchmark._measure import Row, once, timed

_ACCURACY = 1e-4
_MOST_EVALUATIONS = 6000


def optimising(model: Any, result: str, over: dict[str, Any]) -> Iterator[Row]:
    """A row for `optimize`, and one for the other search."""
    run = timed(lambda: optimize(model, over, minimize=result, results=result))
    best = run.value
    error = max(float(np.max(best.at_error[key] / abs(best.at[key]))) for key in over)
    yield run.row("", "optimize", error=error, evaluations=best.evaluations)

    loss = _Loss(best, over)
    setting, search = _rival(loss)
    _, seconds = once(lambda: _until_stopped(search, loss))
    yield Row("", "no derivatives", setting, seconds, error=loss.error, evaluations=loss.calls)


class _Enough(Exception):
    """The search has reached the accuracy, or the most evaluations."""


class _Loss:
    """The objective on the optimum's grid. It counts its calls, and ends the search."""

    def __init__(self, best: Optimum, over: dict[str, Any]) -> None:
        self.best = best
        self.entries = [entry for key in over for entry in entries_below(best.model, key)]
        self.answer = read(best.model, self.entries)
        self.whole = [best.model.range(entry.key).whole for entry in self.entries]
        self.bounds = np.hstack(
            [[np.full(np.size(best.at[key]), end, float) for end in over[key]] for key in over]
        )
        # A point at the far corner may need a larger grid than the optimum does.
        corner = assign(best.model, self.entries, np.where(self.whole, self.bounds[1], self.answer))
        self.grid = best.grid.join(corner.plan())
        self.calls, self.least, self.error = 0, math.inf, math.inf
        self._value(self.answer)

    def __call__(self, x: Any) -> float:
        value = self._value(np.atleast_1d(x))
        self.calls += 1
        if value < self.least:
            self.least, self.error = value, float(np.max(abs(x / self.answer - 1)))
        if self.error <= _ACCURACY or self.calls >= _MOST_EVALUATIONS:
            raise _Enough
        return value

    def _value(self, x: np.ndarray) -> float:
        model, name = assign(self.best.model, self.entries, x), self.best.objective
        value = float(evaluate(model, self.grid, (name,))[name])
        return value if math.isfinite(value) else math.inf


def _until_stopped(search: Callable[[_Loss], None], loss: _Loss) -> None:
    with suppress(_Enough):
        search(loss)


def _rival(loss: _Loss) -> tuple[str, Callable[[_Loss], None]]:
    if len(loss.entries) == 1:
        return "scan, then Brent", _brent
    if any(loss.whole):
        return "differential evolution", _evolution
    return "scan, then Nelder-Mead", _simplex


def _brent(loss: _Loss) -> None:
    marks = np.linspace(loss.bounds[0, 0], loss.bounds[1, 0], 17)
    at = int(np.argmin([loss(mark) for mark in marks]))
    bracket = marks[max(at - 1, 0)], marks[min(at + 1, len(marks) - 1)]
    searches.minimize_scalar(loss, bounds=bracket, method="bounded", options={"xatol": 1e-9})


def _simplex(loss: _Loss) -> None:
    scan = qmc.scale(qmc.Sobol(len(loss.entries), seed=0).random(32), *loss.bounds)
    options = {"xatol": 1e-9, "fatol": 0}
    start = min(scan, key=loss)
    searches.minimize(loss, start, method="Nelder-Mead", bounds=loss.bounds.T, options=options)


def _evolution(loss: _Loss) -> None:
    searches.differential_evolution(
        loss, loss.bounds.T, integrality=loss.whole, popsize=8, tol=0, seed=0, polish=False
    )
