"""`optimize`: from a model and a goal to an `Optimum`."""

import dataclasses
from collections import OrderedDict
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from renewal._optimize._conclude import Conclusion, binding, conclude
from renewal._optimize._confirm import find
from renewal._optimize._display._optimum import LocalOptimum, Optimum
from renewal._optimize._entries import assign, entries_below, leaves_by_key, read
from renewal._optimize._goal import Goal
from renewal._optimize._leeway import leeway
from renewal._optimize._sensitivity import derivatives, linear_in
from renewal._optimize._setup import Progress, checked, prepare
from renewal._optimize._space import Over
from renewal._results._results import Result
from renewal._solving._model import Model
from renewal.errors import ToleranceError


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
        answer = find(prepare(known, over, goal, goal.names, progress))
        optimum = _assemble(conclude(known, answer, tol=tol, rtol=rtol, results=names))
    if strict and not optimum.converged:
        raise ToleranceError(optimum.notes[0], optimum)
    return _traced(optimum, model)


def _assemble(found: Conclusion) -> Optimum:
    answer, solution = found.answer, found.solution
    space, goal = answer.surface.space, answer.surface.goal
    lows, highs = map(space.by_key, leeway(answer.coarse, answer.point).T)
    return Optimum(
        solution.results,
        model=solution.model,
        grid=solution.grid,
        converged=found.converged,
        notes=(*found.notes, *solution.notes),
        sampled=solution.sampled,
        at=OrderedDict((key, np.array(solution.model.get(key))[()]) for key in space.keys),
        at_error=space.by_key(np.where(answer.idle, 0.0, answer.errors)),
        leeway={key: (lows[key], highs[key]) for key in space.keys},
        others=tuple(LocalOptimum(space.by_key(p.x), goal.sign * p.loss) for p in answer.others),
        on_bound={space.entries[at].name: ("lower", "upper")[side] for at, side in answer.bounds},
        binding=binding(answer),
        status=found.status,
        objective=goal.objective,
        evaluations=len(answer.surface.memory),
        _conclusion=found,
    )


def _traced(optimum: Optimum, model: Model) -> Optimum:
    """The optimum as a function of whichever parameters JAX is differentiating."""
    found, leaves = optimum._conclusion, leaves_by_key(model)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves.values()):
        return optimum
    if optimum.status == "infeasible":
        raise ToleranceError(optimum.notes[0], optimum)
    best = optimum.model
    keys = [key for key in leaves_by_key(best) if isinstance(leaves[key], jax.core.Tracer)]
    entries = [entry for key in keys for entry in entries_below(best, key)]
    parameters = jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaves[key]) for key in keys)])
    with jax.core.eval_context():
        numbers, slopes = derivatives(found, entries)
    optimised = found.answer.surface.space.entries_in(best)
    x = [linear_in(parameters, *pair) for pair in zip(read(best, optimised), numbers, strict=True)]
    best = assign(assign(best, entries, parameters), optimised, x)
    return dataclasses.replace(
        optimum,
        results=OrderedDict(
            (name, Result(linear_in(parameters, result.value, slopes[name]), result.error))
            for name, result in optimum.items()
        ),
        model=best,
        at=OrderedDict((key, best.get(key)) for key in optimum.at),
    )
