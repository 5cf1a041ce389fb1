"""`optimize`: from a model and a goal to an `Optimum`."""

import dataclasses
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp

from renewal._optimize._conclude import conclude
from renewal._optimize._entries import Over, assign, parse_over, without_time
from renewal._optimize._goal import Goal, listed
from renewal._optimize._leeway import leeway
from renewal._optimize._optimum import Optimum
from renewal._optimize._planning import planned, scanned
from renewal._optimize._sensitivity import gradient
from renewal._optimize._space import Space
from renewal._optimize._surface import Progress, Surface
from renewal._programs import compiled, is_traced
from renewal._results._results import Result
from renewal._solving._model import Model
from renewal._solving._refine import Tolerance
from renewal._solving._solve import concrete, require_x64
from renewal.errors import InputError, ToleranceError, UnknownResultError

# For each form of problem, the grids on which its last two searches ended. One or two are quicker
# interpreted. A third after two alike suggests a loop, which repays waiting for the compiler.
_ended: dict[tuple, tuple[Any, Any]] = {}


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

    The values that `model` holds for those keys play no part, except in the `savings`.
    `jax.grad`, `jax.jacfwd` and `jax.jvp` work through the optimal keys and the results;
    `jax.jit` and `jax.vmap` do not.

    Parameters
    ----------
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
        Raise `ToleranceError` if the requirements cannot be met or the accuracy is missed. Its
        `solution` is the `Optimum` that is otherwise returned.
    progress
        Called as ``progress(evaluations, None)``: the total is not known beforehand.
    """
    known, goals = checked(model, tol, rtol), Goal.parse(minimize, maximize, require)
    if len(goals) != 1:
        raise InputError("name exactly one result to minimize or maximize, or use trade_off")
    with jax.core.eval_context():
        surface = prepare(known, over, goals, progress)
    form = (jax.tree.structure(known), surface.space.keys, surface.grid, surface.names)
    before, last = _ended.get(form, (0, 1))
    with jax.core.eval_context(), compiled(before == last):
        names = None if results is None else list(dict.fromkeys([*listed(results), *surface.names]))
        optimum = conclude(model, surface, {"tol": tol, "rtol": rtol, "results": names})
        lows, highs = map(surface.space.by_key, leeway(optimum._answer).T)
    _ended[form] = last, optimum.grid
    reaches = {key: (lows[key], highs[key]) for key in optimum.at}
    optimum = dataclasses.replace(optimum, leeway=reaches, evaluations=len(surface.memory))
    if strict and not optimum.converged:
        raise ToleranceError(optimum.notes[0], optimum)
    return _traced(optimum, model) if is_traced(model) else optimum


def checked(model: Model, tol: float | None, rtol: float | None) -> Model:
    """The model with NumPy leaves, once it and the tolerances are known to be sound."""
    require_x64()
    if not isinstance(model, Model):
        raise InputError(f"the optimiser needs a renewal.Model, not {model!r}")
    Tolerance.of(tol, rtol)
    if (known := concrete(model)) is None:
        raise InputError("the optimiser cannot run under jit or vmap. Use a loop; jax.grad works")
    known.check()
    return known


def prepare(model: Model, over: Over, goals: list[Goal], progress: Progress | None) -> Surface:
    """The surface for a search, without the model's horizon if no result of the goals needs it."""
    required = [need.name for need in goals[0].requirements]
    names = tuple(sorted({*required, *(goal.objective for goal in goals)}))

    def surface_of(model: Model) -> Surface:
        space, grid = planned(Space.of(model, *parse_over(model, over)))
        middle = space.place(space.among_usual(0.5))
        for name in set(names) & set(undefined := model.undefined()):
            # The model's own values of the keys play no part, so they alone rule no result out.
            if not space.model_at(middle).is_valid() or name in space.model_at(middle).undefined():
                raise InputError(f"{name} does not exist here: {undefined[name]}")
        surface = Surface(space, goals[0], names, grid, progress, {})
        tables = scanned(surface).tables(middle)
        if lists := [goal.objective for goal in goals if len(tables[goal.objective]) != 1]:
            raise InputError(f"the objective, {lists[0]}, must be one number. Give a single time")
        return surface

    if all(entry.key != "time" for entry in parse_over(model, over)[1]):
        with suppress(UnknownResultError):
            return surface_of(without_time(model) or model)
    return surface_of(model)


def _traced(optimum: Optimum, model: Model) -> Optimum:
    """The optimum as a function of whichever parameters JAX is differentiating."""
    best, space = optimum.model, optimum._answer.surface.space
    leaves = {key: model.get(key) for key in best.keys()}  # noqa: SIM118
    values = dict(optimum.at) | {name: one.value for name, one in optimum.items()}

    @jax.custom_jvp
    def respond(_: dict[str, jax.Array]) -> dict[str, jax.Array]:
        return {name: jnp.asarray(value) for name, value in values.items()}

    @respond.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        if is_traced(primals):
            raise InputError("an optimum has first derivatives only; take differences of them")
        with jax.core.eval_context():
            slopes = gradient(optimum._answer, optimum, list(primals[0]))
        return respond(*primals), {
            name: sum(jnp.tensordot(row[key], one, one.ndim) for key, one in tangents[0].items())
            for name, row in slopes.items()
        }

    moved = respond({key: leaf for key, leaf in leaves.items() if is_traced(leaf)})
    at = OrderedDict((key, moved[key]) for key in optimum.at)
    best = jax.tree.unflatten(jax.tree.structure(best), list(leaves.values()))
    best = assign(best, space.entries_in(best), jnp.concatenate([*map(jnp.ravel, at.values())]))
    results = OrderedDict((name, Result(moved[name], one.error)) for name, one in optimum.items())
    return dataclasses.replace(optimum, results=results, model=best, at=at)
