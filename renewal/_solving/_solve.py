"""One driver for every model: evaluate on a ladder of grids until the error is small enough."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs import is_traced
from renewal._programs._parallel import side_by_side
from renewal._results._results import Result, Results
from renewal._solving._estimate import LEVELS, TRUNCATION, estimate_errors, ladder, spread
from renewal._solving._evaluate import differentiable, evaluate
from renewal._solving._model import Model
from renewal.errors import InputError, ToleranceError
from renewal.kernels._grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEFAULT_TOL = 1e-6

_SAMPLED = ":standard_error"
# Optional results that alone miss the tolerance are refined up to this order, if this near to it.
_LAST_OPTIONAL_ORDER = 8
_WITHIN_REACH = 100
# If they still miss it, they are given from these orders, provided that the first digit is known.
_ROUGH_ORDERS = (7, 9)
_ROUGHEST = 0.5


class Solution(Results):
    """A model's results, each with a bound on its error.

    Attributes
    ----------
    model
        The model that was solved.
    grid
        The grid of the values. Pass it to `solve` for a pure, traceable function.
    converged
        Whether every error met the tolerance; on a fixed grid, the default one.
    notes
        Remarks of the model, among them why a result does not exist.
    sampled
        The results that the model estimates by sampling. Their error is a standard error, and
        is not held to the tolerance.
    rough
        The results of `Model.optional` that are given although their error is past the tolerance.
    """

    model: Model
    grid: Grid
    converged: Any
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    sampled: tuple[str, ...] = eqx.field(static=True, default=())
    _asked: tuple[float, float | None, tuple[str, ...] | None] = eqx.field(
        static=True, default=(DEFAULT_TOL, None, None)
    )
    rough: tuple[str, ...] = eqx.field(static=True, default=())

    def at(self, **changes: Any) -> "Solution":
        """The same results at another `time` or `start`, to the same tolerance.

        A list of times costs one march, not one for each.
        """
        tol, rtol, names = self._asked
        return solve(self.model.replace(**changes), tol=tol, rtol=rtol, results=names)

    def plot(self, result: str | None = None, *, ax: "Axes | None" = None) -> Any:
        """Draw a result over time, or the results themselves if the model has no time."""
        from renewal._results._charts import plot_solution

        return plot_solution(self, result, ax)


def solve(
    model: Model,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    grid: Grid | None = None,
    results: Sequence[str] | None = None,
    strict: bool = True,
) -> Solution:
    """Compute a model's results, with error bounds.

    Parameters
    ----------
    model
        Any `Model`.
    tol
        Refine until ``error <= tol * max(1, |value|)``. The default is 1e-6.
    rtol
        Refine until ``error <= rtol * |value|`` as well, for results that are tiny.
    grid
        Alone, it fixes the grid: the call is then pure, and works under `jax.jit` and
        `jax.vmap`. With `tol` or `rtol`, refinement starts from it.
    results
        The names to compute and to hold to the tolerance. The default is all.
    strict
        Raise if the tolerance is missed. Otherwise see `Solution.converged`.

    Raises
    ------
    InputError
        For a bad parameter. A bad traced value gives NaN instead.
    ToleranceError
        If refinement reaches the size limit first. It carries the best solution.
    """
    require_x64()
    if not isinstance(model, Model):
        raise InputError(f"solve needs a renewal.Model, not {model!r}")
    names = None if results is None else (results,) if isinstance(results, str) else tuple(results)
    goal = _Goal(DEFAULT_TOL if tol is None else tol, rtol)
    known = concrete(model)
    if known is not None:
        known.check()
    if grid is not None and grid.level < LEVELS - 1:
        raise InputError(f"grid.level = {grid.level} must be at least 2 to estimate an error")
    if grid is not None and tol is None and rtol is None:
        return _on_fixed_grid(model, known, grid, names, goal)
    if known is None:
        raise InputError(
            "under jit or vmap a tolerance cannot choose the grid. Choose it once outside, "
            "grid = solve(model).grid, and call solve(model, grid=grid) inside"
        )
    with jax.core.eval_context():
        solution = _refine(
            known, grid or first_grid(known, goal.tol), names, goal, is_traced(model)
        )
        if not solution.converged:
            solution = _with_times_alone(solution, goal)
    if strict and not solution.converged:
        raise ToleranceError(goal.explain(solution), solution)
    if is_traced(model):
        values = differentiable(model, solution.grid, {n: r.value for n, r in solution.items()})
        traced = OrderedDict(
            (name, Result(values[name], solution[name].error)) for name in solution
        )
        return dataclasses.replace(solution, results=traced, model=model)
    return solution


def first_grid(model: Model, tol: float) -> Grid:
    """The planned grid, on the level where refinement to this tolerance is likely to end."""
    grid = model.plan()
    if tol >= 20 * DEFAULT_TOL and grid.level >= LEVELS:
        return grid.refined(-1)
    for _ in range(min(3, int(math.log10(DEFAULT_TOL / tol) / 1.5 + 1e-9))):
        if not grid.is_finest and model.fits(grid.refined()):
            grid = grid.refined()
    return grid


def require_x64() -> None:
    """Fail unless JAX computes in 64 bits; in 32, no error estimate here would hold."""
    if not jax.enable_x64.value:
        raise RuntimeError(
            'renewal needs 64-bit floats. Call jax.config.update("jax_enable_x64", True) first'
        )


def concrete(model: Model) -> Model | None:
    """The model with NumPy leaves, seen through `jax.grad`; None under `jit` or `vmap`."""
    leaves, structure = jax.tree.flatten(model)
    values = [x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in leaves]
    if any(value is None for value in values):
        return None
    return jax.tree.unflatten(structure, [np.asarray(value, float) for value in values])


@dataclasses.dataclass(frozen=True)
class _Goal:
    """The accuracy asked for."""

    tol: float
    rtol: float | None

    def __post_init__(self) -> None:
        for name, value in (("tol", self.tol), ("rtol", self.rtol)):
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"{name} = {value!r} must be a finite number above 0")

    def is_met(self, result: Result, xp: Any, slack: float = 1.0) -> Any:
        size = abs(result.value)
        allowed = self.tol * xp.maximum(1.0, size)
        if self.rtol is not None:
            allowed = xp.minimum(allowed, self.rtol * size)
        return xp.all((result.error <= slack * allowed) & xp.isfinite(result.error))

    def explain(self, solution: Solution) -> str:
        missed = ", ".join(
            f"{name} (error {np.max(result.error):.1e})"
            for name, result in solution.items()
            if name not in solution.sampled + solution.rough and not self.is_met(result, np)
        )
        asked = f"tol = {self.tol:g}" + (f", rtol = {self.rtol:g}" if self.rtol else "")
        return f"the tolerance ({asked}) was not reached within the size limit for: {missed}"


def _on_fixed_grid(
    model: Model, known: Model | None, grid: Grid, names: tuple[str, ...] | None, goal: _Goal
) -> Solution:
    xp: Any = jnp if known is None else np
    if known is None:
        frozen = jax.lax.stop_gradient(model)
        values = evaluate(model, grid, names)
        levels = [evaluate(frozen, coarser, names) for coarser in ladder(grid)[:-1]]
        levels.append(jax.lax.stop_gradient(values))
    else:
        levels = _evaluate_all(known, ladder(grid), names)
        values = jax.device_put(levels[-1])
        if is_traced(model):
            plain = {name: value for name, value in levels[-1].items() if ":" not in name}
            values |= differentiable(model, grid, plain)
    with np.errstate(all="ignore"):
        errors = estimate_errors(levels, xp)
        solved = (name for name in errors if _SAMPLED not in name)
        met = xp.array([goal.is_met(Result(levels[-1][name], errors[name]), xp) for name in solved])
    errors, converged = jax.device_put((errors, xp.all(met)))
    return _solution(values, errors, model, grid, converged, (), (goal.tol, None, names))


def _solution(
    values: dict[str, Any],
    errors: dict[str, Any],
    model: Model,
    grid: Grid,
    converged: Any,
    notes: tuple[str, ...],
    asked: tuple[float, float | None, tuple[str, ...] | None],
) -> Solution:
    results = OrderedDict(
        (name, Result(value, errors[name])) for name, value in values.items() if ":" not in name
    )
    sampled = tuple(name for name in results if name + _SAMPLED in values)
    for name in sampled:
        results[name] = Result(values[name], errors[name] + values[name + _SAMPLED])
    return Solution(results, model, grid, converged, notes, sampled, asked)


def _evaluate_all(model: Model, grids: list[Grid], names: tuple[str, ...] | None) -> list[dict]:
    calls = [partial(evaluate, model, grid, names) for grid in reversed(grids)]
    return side_by_side(calls, (type(model), grids[-1], names))[::-1]


def _with_times_alone(solution: Solution, goal: _Goal) -> Solution:
    """Solve by itself each time of a list that the shared steps did not suit."""
    times: Any = getattr(solution.model, "time", None)
    if np.ndim(times) != 1 or len(times) == 1:
        return solution
    results = OrderedDict((name, Result(*map(np.array, one))) for name, one in solution.items())
    solved = [name for name in results if name not in solution.sampled + solution.rough]
    timed = [name for name in solved if results[name].value.shape == times.shape]
    for at, time in enumerate(times):
        missed = [n for n in timed if not goal.is_met(Result(*(x[at] for x in results[n])), np)]
        if not missed:
            continue
        try:
            model = solution.model.replace(time=time)
            alone = _refine(model, first_grid(model, goal.tol), tuple(missed), goal, False)
        except InputError:
            break
        for name, (value, error) in alone.items():
            if np.ndim(value) == 0 and error < results[name].error[at]:
                results[name].value[at], results[name].error[at] = value, error
    results = OrderedDict((name, Result(v[()], e[()])) for name, (v, e) in results.items())
    converged = all(goal.is_met(results[name], np) for name in solved)
    return dataclasses.replace(solution, results=results, converged=converged)


def _refine(
    model: Model, grid: Grid, names: tuple[str, ...] | None, goal: _Goal, on_one_grid: bool
) -> Solution:
    undefined = model.undefined()
    notes = (*model.notes(), *(f"{name}: {reason}" for name, reason in undefined.items()))
    for name in names or ():
        if name in undefined:
            raise InputError(f"{name} does not exist here: {undefined[name]}")

    def fetch(values: dict[str, np.ndarray]) -> dict[str, Any]:
        return {name: value[()] for name, value in values.items() if name not in undefined}

    levels = list(map(fetch, _evaluate_all(model, ladder(grid), names)))
    optional = model.optional() if names is None else {}
    found: dict[str, Result] = {}
    finest, refining = grid, names
    while True:
        with np.errstate(all="ignore"):
            errors = estimate_errors(levels[-LEVELS:], np)
            found |= {name: Result(levels[-1][name], error[()]) for name, error in errors.items()}
            missed = [n for n in found if _SAMPLED not in n and not goal.is_met(found[n], np)]
            hopeful = any(goal.is_met(found[name], np, _WITHIN_REACH) for name in missed)
        converged = all(name in optional for name in missed)
        done = converged and not (hopeful and finest.order < _LAST_OPTIONAL_ORDER)
        if done or finest.is_finest or not model.fits(finest.refined()):
            break
        finest = finest.refined()
        # Optional results go on alone, unless a derivative is to be taken on the same grid.
        if converged and not on_one_grid:
            refining = refining or tuple(missed)
        else:
            grid = finest
        levels.append(fetch(evaluate(model, finest, refining)))

    lagging, rough = [name for name in missed if name in optional], []
    # A derivative would come from the solution's grid, where these have no digit to rely on.
    is_worth_more = lagging and converged and not on_one_grid
    # Nor can a finer grid help with what the model cuts off.
    cut = (Result(found[n].value, levels[-1].get(n + TRUNCATION, 0.0)) for n in lagging)
    is_worth_more = is_worth_more and all(goal.is_met(result, np) for result in cut)
    for order in _ROUGH_ORDERS if is_worth_more else ():
        if order > finest.order and model.fits(finer := finest.refined(order - finest.order)):
            finest = finer
            levels.append(fetch(evaluate(model, finest, tuple(lagging))))
    # Coarse levels can share one bias, so the size limit must have allowed the last order.
    is_worth_more = is_worth_more and finest.order >= _ROUGH_ORDERS[-1]
    for name in lagging:
        with np.errstate(all="ignore"):
            value, error = found[name] = Result(levels[-1][name], spread(levels, name))
        is_given = is_worth_more and np.all(error < _ROUGHEST * abs(value))
        if is_given:
            rough.append(name)
        else:
            del found[name]
        fate = "is not held to the tolerance" if is_given else "is left out"
        notes += (f"{name} {fate}: {optional[name]}. Ask for it by name to refine further",)
    values = {name: result.value for name, result in found.items()}
    errors = {name: result.error for name, result in found.items()}
    solution = _solution(
        values, errors, model, grid, converged, notes, (goal.tol, goal.rtol, names)
    )
    return dataclasses.replace(solution, rough=tuple(rough)) if rough else solution
