"""Solve a model at every combination of some keys' values."""

import math
from collections import OrderedDict
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from functools import partial
from itertools import permutations, product, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from renewal._programs import compiled, has_accelerator, users_code
from renewal._programs._parallel import map_tasks
from renewal._results._declared import Level
from renewal._results._results import Result
from renewal._solving._estimate import ladder
from renewal._solving._evaluate import evaluate_batch, evaluate_level
from renewal._solving._model import Model
from renewal._solving._refine import DEFAULT_TOL, Names, Tolerance, first_grid
from renewal._solving._solve import concrete, require_x64, to_tolerance
from renewal._sweeps import POINTS_TO_COMPILE, check_size
from renewal._sweeps._grids import shared_grids
from renewal._sweeps._journal import Journal, Outcome
from renewal._sweeps._result import Sweep
from renewal.errors import InputError, ToleranceError, UnknownResultError
from renewal.laws._flaws import examine

# On the CPU, a batch is no quicker than its points in turn. On an accelerator it is, but takes most
# of a minute to compile, so only a sweep that lasts about as long asks for one.
_POINTS_TO_BATCH = 10_000
_BATCH = 256
# Stored points of a user's model that are solved again before the others are believed.
_POINTS_CONFIRMED = 5
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class _Task(NamedTuple):
    """The changed keys of a point, its grid if it has one, and its first levels if known."""

    at: Mapping[str, Any]
    grid: Any
    levels: list[Level] | None = None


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
    points = [dict(zip(lists, at, strict=True)) for at in product(*lists.values())]
    names = None if results is None else (results,) if isinstance(results, str) else tuple(results)
    options = {"tol": DEFAULT_TOL if tol is None else tol, "rtol": rtol, "results": names}

    # Stored files hold a hash of this text, so it must stay the same in later releases.
    study = repr((type(known).__module__.partition(".")[0], known, lists, options))
    code = None if resume is None else users_code(known)
    journal = None if resume is None else Journal(resume, study, code)
    finished = journal.read() if journal else {}
    same_digits = resume is not None or not isinstance(client, Executor | None)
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
    tolerance, names = Tolerance.of(options["tol"], options.get("rtol")), options["results"]
    models = (_valid_or_none(model, at) for at in points)
    grids = shared_grids(models, tolerance.tol, not same_digits)
    groups: dict[tuple, list[int]] = {}
    for index in _spread_out(indices):
        groups.setdefault((grids[index], *_statics(model, points[index])), []).append(index)
    # The largest first, so that their programs are compiled while those of the others are traced.
    alike = sorted(groups.values(), key=len, reverse=True)
    tasks = [[_Task(points[i], grids[i]) for i in group] for group in alike]
    if isinstance(client, Executor | None):
        # Left to the points, all threads would wait for the same program.
        levels = (
            (each[0].at, level, same_digits or len(each) >= POINTS_TO_COMPILE)
            for each in tasks
            for level in (ladder(each[0].grid)[::-1] if each[0].grid else ())
        )
        list(map_tasks(partial(_prepare, model, names), levels, client=client))
    is_batched = has_accelerator() and not same_digits
    waiting = _in_turns(_in_batches(model, names, each) if is_batched else each for each in tasks)
    solve_point = partial(_solve_point, model, names, tolerance, same_digits)
    lost = Outcome({}, "each worker that took this point died")
    outcomes = map_tasks(solve_point, waiting, client=client, if_lost=lambda _: lost)
    with closing(outcomes):
        yield from zip(_in_turns(alike), outcomes, strict=True)


def _in_batches(model: Model, names: Names, tasks: list[_Task]) -> Iterator[_Task]:
    """Tasks of one form, with their first levels from the accelerator once it is ready."""
    is_worth_it = len(tasks) >= _POINTS_TO_BATCH and tasks[0].grid
    for first in range(0, len(tasks), _BATCH):
        batch, levels = tasks[first : first + _BATCH], None
        if is_worth_it and len(batch) == _BATCH:
            models = [model.replace(task.at) for task in batch]
            try:
                levels = evaluate_batch(models, ladder(batch[0].grid), names)
            except jax.errors.JaxRuntimeError:
                # The device has too little memory.
                is_worth_it = False
        yield from (task._replace(levels=one) for task, one in zip_longest(batch, levels or ()))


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
    for outer, inner in permutations(axes, 2):
        if inner.startswith(f"{outer}."):
            raise InputError(f"{inner} is part of {outer}: sweep over only one of them")
    # A word that is swept too may choose a policy that uses the key.
    if not any(values.dtype.kind == "U" for values in axes.values()):
        for key in axes:
            model.check_used(key)
    check_size(len(values) for values in axes.values())
    return axes


def _valid_or_none(model: Model, at: Mapping[str, Any]) -> Model | None:
    try:
        return model.replace(at)
    except InputError:
        return None


def _statics(model: Model, at: Mapping[str, Any]) -> list[Any]:
    """The words and counts of a point, each of which makes other programs."""
    return [value for key, value in at.items() if isinstance(model.get(key), str | int)]


def _in_turns(groups: Iterable[Iterable[Any]]) -> Iterator[Any]:
    return (one for turn in zip_longest(*groups) for one in turn if one is not None)


def _spread_out(indices: Iterable[int]) -> list[int]:
    """Neighbours need the same finer levels, and would wait for one another to prepare them."""
    return sorted(indices, key=lambda index: index * _GOLDEN_RATIO % 1)


def _prepare(model: Model, names: Names, level: tuple) -> None:
    at, grid, waits = level
    # The points meet a refusal again, and record it. A fault in the code stops the sweep here.
    with suppress(InputError), compiled(waits):
        evaluate_level(model.replace(at), grid, names)


def _solve_point(
    model: Model, names: Names, tolerance: Tolerance, waits: bool, task: _Task
) -> Outcome:
    solve = compiled(waits)(to_tolerance)
    try:
        examine(point := model.replace(task.at))
        try:
            solution = solve(point, task.grid, names, tolerance, known=task.levels)
        except ToleranceError:
            if task.grid == first_grid(point, tolerance.tol):
                raise
            # A shared grid is larger than this point's own, and meets the size limit sooner.
            solution = solve(point, None, names, tolerance)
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
