"""Solve a model at every combination of some keys' values."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from renewal._programs import compiled, users_code
from renewal._programs._parallel import map_tasks
from renewal._results._results import Result
from renewal._solving._estimate import ladder
from renewal._solving._evaluate import evaluate_level
from renewal._solving._model import Model
from renewal._solving._refine import DEFAULT_TOL, first_grid
from renewal._solving._solve import concrete, require_x64, solve
from renewal._sweeps._grids import shared_grids
from renewal._sweeps._journal import Journal, Outcome
from renewal._sweeps._result import Sweep
from renewal.errors import InputError, ToleranceError, UnknownResultError
from renewal.kernels._grid import Grid

MOST_POINTS = 200_000
# For so many points on one grid, waiting for its machine code is quicker than interpreting.
_POINTS_TO_COMPILE = 600
# Stored points of a user's model that are solved again before the others are believed.
_POINTS_CONFIRMED = 5
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2

# The changed keys, the grid if there is one, and whether it waits for machine code.
_Task = tuple[Mapping[str, Any], Any, bool]


def sweep(
    model: Model,
    over: Mapping[str, Any],
    *,
    tol: float | None = None,
    rtol: float | None = None,
    results: Sequence[str] | None = None,
    client: Any = None,
    resume: str | Path | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Solve a model, to a tolerance, at every combination of the values in `over`.

    A point that fails or misses the tolerance is listed in `Sweep.failures`, and the rest go on.

    Parameters
    ----------
    model
        Gives the keys that are not swept.
    over
        A list of numbers or of words for each dotted key. Each key is an axis of the results.
    tol, rtol, results
        As in `solve`.
    client
        A `dask.distributed.Client`. The default is to use this machine's cores.
    resume
        A file that keeps finished points. The same call after an interruption solves the rest.
    progress
        Called with the number of finished points and their total.

    Raises
    ------
    InputError
        For a bad argument, or if no point has valid parameters.
    """
    require_x64()
    known = concrete(model) if isinstance(model, Model) else None
    if known is None:
        raise InputError(f"sweep needs a renewal.Model outside jit and vmap, not {model!r}")
    axes = _axes(known, over)
    if np.ndim(getattr(known, "start", 0.0)) and "start" not in axes and known.quantities():
        raise InputError("start must be one number in a sweep. To vary it, sweep over it too")
    lists = {key: values.tolist() for key, values in axes.items()}
    points = [dict(zip(lists, at, strict=True)) for at in itertools.product(*lists.values())]
    names = None if results is None else (results,) if isinstance(results, str) else tuple(results)
    options = {"tol": DEFAULT_TOL if tol is None else tol, "rtol": rtol, "results": names}

    # Stored files hold a hash of this text, so it must stay the same in later releases.
    study = repr((type(known).__module__.partition(".")[0], known, lists, options))
    code = None if resume is None else users_code(known)
    journal = None if resume is None else Journal(resume, study, code)
    finished = journal.read() if journal else {}
    same_digits = resume is not None or client is not None
    solving = partial(solve_points, known, points, options, client, same_digits=same_digits)
    if journal and code:
        # No digest covers a file that the code reads, and the first format had none at all.
        some = _spread_out(finished)[:_POINTS_CONFIRMED]
        with closing(solving(only=some)) as outcomes:
            for index, outcome in outcomes:
                journal.confirm(finished[index], outcome)
    waiting = [index for index in range(len(points)) if index not in finished]
    report = progress or (lambda done, total: None)
    report(len(points) - len(waiting), len(points))
    with closing(solving(only=waiting)) as outcomes:
        for count, (index, outcome) in enumerate(outcomes, len(points) - len(waiting) + 1):
            finished[index] = outcome
            if journal:
                journal.add(index, outcome)
            report(count, len(points))
    if all(outcome.bad_input for outcome in finished.values()):
        raise InputError(finished[0].failure)
    return gather(known, axes, [finished[index] for index in range(len(points))])


def solve_points(
    model: Model,
    points: Sequence[Mapping[str, Any]],
    options: Mapping[str, Any],
    client: Any = None,
    *,
    only: Sequence[int] | None = None,
    same_digits: bool = False,
) -> Generator[tuple[int, Outcome], None, None]:
    """Solve each change of `model` on few grids, and yield its index and outcome.

    The grids are chosen from all points, so that values do not depend on `only`, the indices
    still to solve, nor on the number of workers. With `same_digits` not even their rounding does,
    since all points wait for machine code.
    """
    indices = range(len(points)) if only is None else only
    if not indices:
        return
    grids = shared_grids(
        (_valid_or_none(model, at) for at in points), options["tol"], not same_digits
    )
    groups: dict[tuple, list[int]] = {}
    for index in _spread_out(indices):
        groups.setdefault((grids[index], _words(points[index])), []).append(index)
    # The largest first, so that their programs are compiled while those of the others are traced.
    alike = sorted(groups.values(), key=len, reverse=True)
    compiles = {
        i: same_digits or len(group) >= _POINTS_TO_COMPILE for group in alike for i in group
    }
    if client is None:
        # Left to the points, all threads would wait for the same program.
        firsts = ((i, grid) for i, *_ in alike if (grid := grids[i]))
        levels = (
            (model.replace(points[i]), one, compiles[i])
            for i, grid in firsts
            for one in ladder(grid)
        )
        list(map_tasks(partial(_prepare, options["results"]), levels))
    order = [index for turn in itertools.zip_longest(*alike) for index in turn if index is not None]
    tasks = ((points[i], grids[i], compiles[i]) for i in order)
    solve_point = partial(_solve_point, model, options)
    lost = Outcome({}, "each worker that took this point died")
    outcomes = map_tasks(solve_point, tasks, client=client, if_lost=lambda _: lost)
    with closing(outcomes):
        yield from zip(order, outcomes, strict=True)


def gather(model: Model, axes: dict[str, np.ndarray], outcomes: Sequence[Outcome]) -> Sweep:
    """Arrange outcomes, in which the last key varies fastest, along the axes."""
    shape = tuple(map(len, axes.values()))
    arrays: dict[str, np.ndarray] = {}
    failures = {}
    for index, outcome in zip(np.ndindex(shape), outcomes, strict=True):
        for name, result in outcome.results.items():
            if name not in arrays:
                arrays[name] = np.full((2, *shape, *np.shape(result.value)), np.nan)
            arrays[name][:, *index] = result
        if outcome.failure:
            failures[index] = outcome.failure
    notes = tuple(dict.fromkeys(note for outcome in outcomes for note in outcome.notes))
    results = OrderedDict((name, Result(*array)) for name, array in arrays.items())
    return Sweep(results, model, OrderedDict(axes), failures, notes)


def _axes(model: Model, over: Mapping[str, Any]) -> dict[str, np.ndarray]:
    if not isinstance(over, Mapping) or not over:
        raise InputError(f'over = {over!r} must give values for a key: {{"threshold": [3, 4]}}')
    axes = {}
    for key, values in over.items():
        now = model.get(key)
        try:
            array = np.array(values)
        except ValueError:
            array = np.array([])
        kinds, form = ("U", "words") if isinstance(now, str) else ("iuf", "numbers")
        if form == "numbers":
            model.range(key)
        if array.ndim != 1 or not array.size or array.dtype.kind not in kinds:
            raise InputError(f"{key} = {values!r} must be a list of {form} to sweep over")
        if form == "numbers" and np.isnan(array).any():
            raise InputError(f"{key} cannot be swept over nan: give numbers")
        axes[key] = array.astype(float) if form == "numbers" else array
    for outer, inner in itertools.permutations(axes, 2):
        if inner.startswith(f"{outer}."):
            raise InputError(f"{inner} is part of {outer}: sweep over only one of them")
    # A word that is swept too may choose a policy that uses the key.
    if not any(values.dtype.kind == "U" for values in axes.values()):
        for key in axes:
            model.check_used(key)
    check_size(len(values) for values in axes.values())
    return axes


def check_size(counts: Iterable[int]) -> None:
    """Refuse a sweep past the size limit."""
    if (total := math.prod(counts)) > MOST_POINTS:
        raise InputError(
            f"over: {total:,} points are past the size limit of {MOST_POINTS:,}. Use fewer values"
        )


def _valid_or_none(model: Model, at: Mapping[str, Any]) -> Model | None:
    try:
        return model.replace(at)
    except InputError:
        return None


def _words(at: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(value for value in at.values() if isinstance(value, str))


def _spread_out(indices: Iterable[int]) -> list[int]:
    """Neighbours need the same finer levels, and would wait for one another to prepare them."""
    return sorted(indices, key=lambda index: index * _GOLDEN_RATIO % 1)


def _prepare(names: tuple[str, ...] | None, level: tuple[Model, Grid, bool]) -> None:
    point, grid, waits = level
    # The points meet a refusal again, and record it. A fault in the code stops the sweep here.
    with suppress(InputError), compiled(waits):
        evaluate_level(point, grid, names)


def _solve_point(model: Model, options: Mapping[str, Any], task: _Task) -> Outcome:
    at, grid, waits = task
    try:
        point = model.replace(at)
        try:
            with compiled(waits):
                solution = solve(point, grid=grid, **options)
        except ToleranceError:
            if grid == first_grid(point, options["tol"]):
                raise
            # A shared grid is larger than this point's own, and meets the size limit sooner.
            with compiled(waits):
                solution = solve(point, **options)
    except ToleranceError as missed:
        return Outcome(dict(missed.solution.items()), str(missed), missed.solution.notes)
    except UnknownResultError:
        # Every point would fail alike, each after tracing the model.
        raise
    except InputError as error:
        return Outcome({}, str(error), bad_input=True)
    except Exception as error:
        return Outcome({}, f"{type(error).__name__}: {error}")
    return Outcome(dict(solution.items()), "", solution.notes)
