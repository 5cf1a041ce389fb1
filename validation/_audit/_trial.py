"""One case: solve it as a user would, then find out how wrong the answer truly is."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from renewal import Grid, InputError, Model, Result, Results, Solution, gradient, solve
from renewal._results._declared import Level
from renewal._solving._estimate import LEVELS, estimate_errors
from renewal._solving._evaluate import evaluate
from renewal._solving._gradient import slopes
from renewal._solving._refine import DEFAULT_TOL
from renewal.validation._audit._simulated import simulated_references
from renewal.validation._exact import exact_results, exact_slopes

_LEVELS_ABOVE = 2
_ROUNDING = 1e-11


class Entry(NamedTuple):
    """One number with its estimated error, and a reference with its own."""

    result: str
    value: float
    error: float
    reference: float
    reference_error: float
    exact: bool
    scale: float = 0.0

    @property
    def gap(self) -> float:
        """The true error, to within `reference_error`."""
        return 0.0 if self.value == self.reference else abs(self.value - self.reference)

    @property
    def is_covered(self) -> bool:
        """Whether the estimate covers the true error. An infinite one covers even NaN."""
        return self.error == np.inf or self.gap <= self.error + self.reference_error

    @property
    def is_measured(self) -> bool:
        """Whether the true error stands clear of rounding and of the reference's own error."""
        return max(_ROUNDING * abs(self.reference), 2 * self.reference_error) < self.gap < np.inf

    @property
    def is_wrong(self) -> bool:
        """Whether the true error is past the default tolerance, and past the estimate."""
        return not self.gap - self.reference_error <= max(
            DEFAULT_TOL * max(self.scale, abs(self.value)), self.error
        )


class Trial(NamedTuple):
    """What became of one case.

    Attributes
    ----------
    name, number
        The model's name and the number of the case. With the seed, they fix `model`.
    status
        "converged", "not converged", "refused" for an `InputError`, or "crashed".
    first_grid, level
        Where refinement started, and the level at which it stopped.
    entries
        The numbers that have an exact answer or a finer solve as their reference.
    unchecked
        How many have no reference at all.
    levels
        The values on each level that was evaluated.
    key
        If given, the numbers are the derivatives in this key. They are held to no tolerance.
    simulated
        The numbers whose reference is a simulation, since no finer level fits or is finite.
    results
        The results to ask for, if they are not the usual ones.
    """

    name: str
    number: int
    model: Model | None
    status: str
    message: str = ""
    first_grid: Grid | None = None
    level: int | None = None
    entries: tuple[Entry, ...] = ()
    unchecked: int = 0
    levels: dict[int, dict[str, Any]] | None = None
    key: str | None = None
    simulated: tuple[Entry, ...] = ()
    results: tuple[str, ...] | None = None

    @property
    def is_wrong(self) -> bool:
        """Whether a wrong number was returned as converged."""
        is_promised = self.status == "converged" and self.key is None
        return is_promised and any(entry.is_wrong for entry in self.entries + self.simulated)

    def record(self) -> dict[str, Any]:
        """The same in plain containers and arrays."""
        return self._asdict() | {
            "model": repr(self.model),
            "first_grid": self.first_grid and dataclasses.asdict(self.first_grid),
            "entries": list(map(_record, self.entries)),
            "simulated": list(map(_record, self.simulated)),
        }


def _record(entry: Entry) -> dict[str, Any]:
    """In JSON, the reference's error has the key "doubt"."""
    return {"doubt" if key == "reference_error" else key: x for key, x in entry._asdict().items()}


def run_trial(trial: Trial) -> Trial:
    """Complete a trial that has its model, and a first grid unless planning fails."""
    if trial.model is None:
        return trial
    try:
        options = {"tol": DEFAULT_TOL, "results": trial.results, "strict": False}
        solution = solve(trial.model, grid=trial.first_grid, **options)  # type: ignore[arg-type]
        return _judged(trial, solution)
    except InputError as error:
        return trial._replace(status="refused", message=str(error))
    except Exception as error:
        return trial._replace(status="crashed", message=f"{type(error).__name__}: {error}")


def _judged(trial: Trial, solution: Solution) -> Trial:
    model, grid = solution.model, solution.grid
    names, key = tuple(solution), trial.key
    judged = solution if key is None else gradient(solution, key)[key]
    known = exact_results(model) if key is None else exact_slopes(model, key)
    scales = model.result_scales() if key is None else {}
    # A difference near an end of the range has few digits, and gives way to a finer solve.
    exact = {
        name: one
        for name, one in known.items()
        if name in judged and (key is None or np.all(one.error <= judged[name].error))
    }
    levels = {grid.level: {name: result.value for name, result in judged.items()}}

    def add(step: int) -> bool:
        if step > 0 and (grid.refined(step - 1).is_finest or not model.fits(grid.refined(step))):
            return False
        other = grid.refined(step)
        if key is None:
            values = evaluate(model, other, trial.results)
        else:
            values = slopes(model, other, names, (key,))[key].values
        levels[grid.level + step] = {name: np.asarray(values[name])[()] for name in solution}
        return True

    def compare() -> list[Entry]:
        finer = _finest(levels) if max(levels) >= grid.level + _LEVELS_ABOVE else {}
        # A rough result already comes from a finer level than these.
        finer = {name: result for name, result in finer.items() if name not in solution.rough}
        finer = {name: result for name, result in finer.items() if name not in exact}
        return list(_entries(judged, known | finer, set(known) - set(finer), scales))

    for step in range((trial.first_grid or grid).level - grid.level - LEVELS + 1, 0):
        add(step)
    refined = not set(solution) <= set(exact) and all(map(add, range(1, _LEVELS_ABOVE + 1)))
    entries = compare()
    # One more level where only the reference's own error lets an estimate pass.
    close = any(e.error < e.gap and e.is_covered and not e.exact for e in entries)
    if refined and close and add(_LEVELS_ABOVE + 1):
        entries = compare()
    left = set(solution) - {entry.result for entry in entries}
    references = simulated_references(model, left) if left and key is None else {}
    simulated = tuple(_entries(judged, references, set(), scales))
    count = sum(np.size(result.value) for _, result in judged.items())
    return trial._replace(
        status="converged" if solution.converged else "not converged",
        level=grid.level,
        entries=tuple(entries),
        simulated=simulated,
        unchecked=count - len(entries) - len(simulated),
        levels=dict(sorted(levels.items())),
    )


def _finest(levels: dict[int, dict[str, Any]]) -> dict[str, Result]:
    top = [Level(levels[level], {}, {}) for level in sorted(levels)[-LEVELS:]]
    with np.errstate(all="ignore"):
        return {
            name: Result(top[-1].values[name], e) for name, e in estimate_errors(top, np).items()
        }


def _entries(
    solution: Results, references: dict[str, Result], exact: set[str], scales: dict[str, float]
) -> Iterator[Entry]:
    for name in (name for name in solution if name in references):
        columns = np.broadcast_arrays(*solution[name], *references[name])
        for value, error, reference, reference_error in np.reshape(columns, (4, -1)).T.tolist():
            if np.isfinite(reference_error):
                numbers = value, error, reference, reference_error
                yield Entry(name, *numbers, name in exact, float(scales.get(name, 0.0)))
