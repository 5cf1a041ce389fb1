"""The suite's checks on one model of any kind, a user's own included."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from renewal import InputError, Model, Result, Results, check_kernel, gradient, solve
from renewal._solving._evaluate import evaluate
from renewal.validation._simulate import simulate
from renewal.validation._suite._checks import Check, Task, agreement
from renewal.validation._suite._simulation import direct

_STEP = 1e-4
# Of the larger of the slope and value / key, as in the group "gradients".
_TOLERANCE = 2e-5
_MOST_KEYS = 12


def tasks(model: Model, thorough: bool, seed: int) -> Iterator[tuple[str, Task]]:
    """Each with its group."""
    paths = 2_000_000 if thorough else 200_000
    yield "kernels", Task(model, "study", partial(_conform, model))
    yield "simulation", Task(model, "study", partial(_simulated, model, paths, seed))
    yield "convergence", Task(model, "study", partial(_refined, model))
    yield "gradients", Task(model, "study", partial(_differenced, model, thorough))


def _numbers(results: Results) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    for name, index, _, _ in results._entries():
        yield f"{name}{list(index) or ''}", name, index


def _at(result: Result, index: tuple[int, ...]) -> Result:
    return Result(*(np.asarray(part)[index] for part in np.broadcast_arrays(*result)))


def _conform(model: Model) -> Iterator[Check]:
    if not solve(model).sampled:
        faults = check_kernel(model)
        yield Check("faults that check_kernel finds", len(faults), 0, 0.0, note="; ".join(faults))


def _simulated(model: Model, paths: int, seed: int) -> Iterator[Check]:
    solution, simulation = solve(model), simulate(model, paths=paths, seed=seed)
    note = "; ".join(note for note in simulation.notes if not note.startswith("every sample"))
    for title, name, index in _numbers(solution):
        if name in simulation:
            found, simulated = (_at(one[name], index) for one in (solution, simulation._as_seen))
            check = direct(title, found, simulated, name in solution.sampled, paths)
            yield check._replace(note=check.note or note)


def _refined(model: Model) -> Iterator[Check]:
    """Each error estimate against the distance from a solution two levels finer, if that fits."""
    solution = solve(model)
    grids = [solution.grid.refined(n) for n in (1, 2) if solution.grid.level + n <= 12]
    if solution.sampled:
        return
    if grids := [grid for grid in grids if model.fits(grid)]:
        finer, note = solve(model, grid=grids[-1], results=list(solution)), "against a finer grid"
    elif solution.grid.level > 2:
        finer, note = solution, "no finer grid fits, so a coarser one is checked against this"
        solution = solve(model, grid=finer.grid.refined(-1), results=list(finer))
    else:
        return
    for title, name, index in _numbers(solution):
        if name not in solution.rough:
            value, reference = _at(solution[name], index), _at(finer[name], index)
            yield agreement(title, value, reference._replace(error=0.0), note)


def _differenced(model: Model, thorough: bool) -> Iterator[Check]:
    """For each key, the number in which its derivative agrees least with a central difference."""
    solution = solve(model)
    names = tuple(name for name in solution if name not in solution.rough)
    shifted = dict(filter(None, map(partial(_shifted, model), model.keys())))
    keys = list(shifted)[: None if thorough else _MOST_KEYS]
    if solution.sampled or not keys:
        return
    slopes = gradient(solution, keys)
    for key in keys:
        at, checks = float(model.get(key)), []
        up, down = (evaluate(one, solution.grid, names) for one in shifted[key])
        for title, name, index in _numbers(solution):
            value = float(np.asarray(solution[name].value)[index])
            if name not in names or not np.isfinite(value):
                continue
            ahead, behind = (float(np.asarray(side[name])[index]) - value for side in (up, down))
            # On a jump or a kink, as at a time that is a multiple of a period, no difference holds.
            if abs(ahead + behind) > 0.1 * abs(ahead - behind) + 1e-7 * abs(value):
                continue
            slope, error = _at(slopes[key][name], index)
            expected = (ahead - behind) / (2 * _STEP * at)
            allowed = _TOLERANCE * max(abs(expected), abs(value / at), 1e-12) + 2 * error
            checks.append(Check(f"d {title} / d {key}", float(slope), expected, float(allowed)))
        if checks:
            yield max(checks, key=lambda c: (not c.passed, abs(c.value - c.reference) / c.allowed))


def _shifted(model: Model, key: str) -> tuple[str, list[Model]] | None:
    """The model a step above and below in one number, if that can move both ways."""
    value = model.get(key)
    try:
        if np.ndim(value) or model.range(key).whole or not 0 < abs(value) < np.inf:
            return None
        return key, [model.replace({key: value * (1 + step)}) for step in (_STEP, -_STEP)]
    except InputError:
        return None
