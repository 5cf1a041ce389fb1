"""`optimize`: from a model and a goal to an `Optimum`."""

import dataclasses
import itertools
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal._optimize._conclude import binding, bounds_reached, judge, shortfalls
from renewal._optimize._confirm import Answer, distances, find
from renewal._optimize._display._optimum import LocalOptimum, Optimum
from renewal._optimize._entries import assign, entries_below, leaves_by_key, read
from renewal._optimize._goal import Goal
from renewal._optimize._leeway import leeway
from renewal._optimize._newton import settle
from renewal._optimize._sensitivity import Conditions, linear_in
from renewal._optimize._setup import prepare, without_time
from renewal._optimize._space import Over, Space
from renewal._results._results import Result
from renewal._solving._model import Model
from renewal._solving._refine import Tolerance
from renewal._solving._solve import Solution, concrete, require_x64, solve
from renewal.errors import InputError, ToleranceError

Progress = Callable[[int, Any], None]


def optimize(
    model: Model,
    over: Over,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    require: str | Sequence[str] = (),
    tol: float | None = None,
    rtol: float | None = None,
    results: Sequence[str] | None = None,
    strict: bool = True,
    progress: Progress | None = None,
) -> Optimum:
    """Find the keys at which one result is best, over their whole range.

    The values that `model` holds for those keys play no part. `jax.grad`, `jax.jacfwd` and
    `jax.jvp` work through the optimal keys and the results; `jax.jit` and `jax.vmap` do not.

    Parameters
    ----------
    model
        Any `Model`.
    over
        A key, a list of keys, or a mapping from keys to ``(low, high)`` or None. A key that holds
        a list or a table stands for all its numbers. Bounds narrow the model's own; each may be
        a number, None, or a list with an entry per number.
    minimize, maximize
        The objective. Give exactly one.
    require
        Conditions on results, such as ``"long_run_availability >= 0.999"``.
    tol, rtol, results
        As in `solve`, for the results at the optimum.
    strict
        Raise if the requirements cannot be met or the accuracy is missed. Otherwise see
        `Optimum.status` and `Optimum.converged`.
    progress
        Called as ``progress(evaluations, None)``: the total is not known beforehand.

    Raises
    ------
    InputError
        For an unknown key or result, empty bounds or a malformed requirement.
    ToleranceError
        See `strict`. Its `solution` is the `Optimum` with the nearest or best point.
    """
    known = checked(model, tol, rtol)
    goal = Goal.parse(minimize, maximize, require)
    asked = None if results is None else [results] if isinstance(results, str) else list(results)
    names = None if asked is None else tuple(dict.fromkeys([*asked, *goal.names]))
    with jax.core.eval_context():
        surface = prepare(known, over, goal, goal.names, counter(progress))
        answer, solution = conclude(known, find(surface), tol=tol, rtol=rtol, results=names)
        optimum = _assemble(answer, solution)
    if strict and not optimum.converged:
        raise ToleranceError(optimum.notes[0], optimum)
    return _traced(optimum, model)


def checked(model: Model, tol: float | None, rtol: float | None) -> Model:
    """The model with NumPy leaves, once it and the tolerances are known to be sound."""
    require_x64()
    if not isinstance(model, Model):
        raise InputError(f"the optimiser needs a renewal.Model, not {model!r}")
    Tolerance.of(tol, rtol)
    if (known := concrete(model)) is None:
        raise InputError(
            "the optimiser chooses its steps as it goes, so it cannot run under jit or vmap. "
            "Call it in a plain loop; jax.grad works"
        )
    known.check()
    return known


def counter(progress: Progress | None) -> Callable[[], None]:
    """A function to call at each evaluation."""
    count = itertools.count(1)
    return lambda: None if progress is None else progress(next(count), None)


def conclude(model: Model, answer: Answer, **options: Any) -> tuple[Answer, Solution]:
    """Solve at the answer, moving it inside any requirement that the solution just misses."""
    if answer.point.failed:
        raise ToleranceError(
            f"{' or '.join(answer.surface.names)} is not a finite number at any value of "
            f"{', '.join(answer.surface.space.keys)} that was tried"
        )
    goal, surface = answer.surface.goal, answer.surface
    solution = _solve_at(model, answer, options)
    for attempt in range(3):
        gaps = shortfalls(goal, solution)
        if answer.point.violation or not any(gap > 0 for gap in gaps):
            break
        tighter = tuple(
            need._replace(
                bound=need.bound + need.sign * (2 * gap + 100.0**attempt * 1e-11 * need.scale)
            )
            if gap > 0
            else need
            for need, gap in zip(surface.goal.requirements, gaps, strict=True)
        )
        surface = surface.seeking(goal._replace(requirements=tighter))
        point, _ = settle(surface, answer.point)
        if point.violation:
            break
        answer = answer._replace(point=point, errors=answer.errors + distances(point, answer.point))
        solution = _solve_at(model, answer, options)
    return answer, solution


def _solve_at(model: Model, answer: Answer, options: dict[str, Any]) -> Solution:
    space = answer.surface.space
    entries = [entries_below(model, entry.name)[0] for entry in space.entries]
    best = assign(model, entries, np.where(answer.idle, _kept(space), answer.point.x))
    try:
        return solve(best, strict=False, **options)
    except InputError as error:
        timeless = without_time(best)
        if timeless is None or "time" in space.model.keys() or options["results"]:  # noqa: SIM118
            raise
        solution = solve(timeless, strict=False, **options)
        notes = (*solution.notes, f"the results at `time` are left out: {error}")
        return dataclasses.replace(solution, notes=notes)


def _kept(space: Space) -> np.ndarray:
    """The model's own numbers within their limits, for keys that affect nothing."""
    limits = np.array([axis.limits[:2] for axis in space.axes])
    return np.clip(read(space.model, space.entries), *limits.T)


def by_key(space: Space, x: np.ndarray) -> dict[str, Any]:
    """A vector with an item per optimised number, as a number or an array per key."""
    model = space.model_at(x)
    return {key: np.array(model.get(key))[()] for key in space.keys}


def _assemble(answer: Answer, solution: Solution) -> Optimum:
    surface, point = answer.surface, answer.point
    space, goal = surface.space, surface.goal
    status, converged, notes = judge(answer, solution)
    reach = np.array([point.x, point.x]).T if point.violation else leeway(answer.coarse, point)
    lows, highs = by_key(space, reach[:, 0]), by_key(space, reach[:, 1])
    return Optimum(
        solution.results,
        model=solution.model,
        grid=solution.grid,
        converged=converged,
        notes=(*notes, *solution.notes),
        sampled=solution.sampled,
        at=OrderedDict((key, np.array(solution.model.get(key))[()]) for key in space.keys),
        at_error=by_key(space, np.where(answer.idle, 0.0, answer.errors)),
        leeway={key: (lows[key], highs[key]) for key in space.keys},
        others=tuple(LocalOptimum(by_key(space, p.x), goal.sign * p.loss) for p in answer.others),
        binding=binding(answer),
        status=status,
        objective=goal.objective,
        evaluations=len(surface.memory),
        _bounds=tuple(bounds_reached(answer).items()),
        _conditions=Conditions(answer, solution.model, solution.grid, tuple(solution)),
    )


def _traced(optimum: Optimum, model: Model) -> Optimum:
    """The optimum as a function of whichever parameters JAX is differentiating."""
    conditions, leaves = optimum._conditions, leaves_by_key(model)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves.values()):
        return optimum
    if optimum.status == "infeasible":
        raise ToleranceError(optimum.notes[0], optimum)
    keys = [key for key in conditions.model.keys() if isinstance(leaves[key], jax.core.Tracer)]  # noqa: SIM118
    entries = [entry for key in keys for entry in entries_below(conditions.model, key)]
    parameters = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaves[key]) for key in keys)])
    with jax.core.eval_context():
        numbers, slopes = conditions.derivatives(entries)
    optimised = conditions.optimised()
    values = read(conditions.model, optimised)
    x = [linear_in(parameters, value, row) for value, row in zip(values, numbers, strict=True)]
    best = assign(assign(conditions.model, entries, parameters), optimised, x)
    return dataclasses.replace(
        optimum,
        results=OrderedDict(
            (name, Result(linear_in(parameters, result.value, slopes[name]), result.error))
            for name, result in optimum.items()
        ),
        model=best,
        at=OrderedDict((key, best.get(key)) for key in optimum.at),
    )
