"""One driver for every model: evaluate on a ladder of grids until the error is small enough."""

import dataclasses
import math
import os
from collections import OrderedDict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal._errors import InputError, ToleranceError, UnknownResultError
from renewal._estimate import LEVELS, estimate_errors
from renewal._grid import Grid
from renewal._model import Model
from renewal._programs import is_traced, program
from renewal._results import Result, Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DEFAULT_TOL = 1e-6

_SAMPLED = ":standard_error"
# Optional results that alone miss the tolerance are refined up to this level, if this near to it.
_LAST_OPTIONAL_LEVEL = 5
_WITHIN_REACH = 100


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
    """

    model: Model
    grid: Grid
    converged: Any
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    sampled: tuple[str, ...] = eqx.field(static=True, default=())
    _asked: tuple[float, float | None, tuple[str, ...] | None] = eqx.field(
        static=True, default=(DEFAULT_TOL, None, None)
    )

    def at(self, **changes: Any) -> "Solution":
        """The same results at another `time` or `start`, to the same tolerance.

        A list of times costs one march, not one for each.
        """
        tol, rtol, names = self._asked
        return solve(self.model.replace(**changes), tol=tol, rtol=rtol, results=names)

    def plot(self, result: str | None = None, *, ax: "Axes | None" = None) -> Any:
        """Draw a result over time, or the results themselves if the model has no time."""
        from renewal._plot import plot_solution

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
        return _on_fixed_grid(model, grid, names, goal)
    if known is None:
        raise InputError(
            "under jit or vmap a tolerance cannot choose the grid. Choose it once outside, "
            "grid = solve(model).grid, and call solve(model, grid=grid) inside"
        )
    with jax.core.eval_context():
        solution = _refine(known, grid or first_grid(known, goal.tol), names, goal)
    if strict and not solution.converged:
        raise ToleranceError(goal.explain(solution), solution)
    if is_traced(model):
        values = evaluate(model, solution.grid, tuple(solution))
        traced = OrderedDict(
            (name, Result(values[name], solution[name].error)) for name in solution
        )
        return dataclasses.replace(solution, results=traced, model=model)
    return solution


def first_grid(model: Model, tol: float) -> Grid:
    """The planned grid, on the level where refinement to this tolerance is likely to end."""
    grid = model.plan()
    if tol >= 100 * DEFAULT_TOL and grid.level >= LEVELS:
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
    if is_traced(model):
        model = jax.lax.stop_gradient(model)
    return None if is_traced(model) else jax.tree.map(partial(np.asarray, dtype=float), model)


def evaluate(
    model: Model, grid: Grid, names: tuple[str, ...] | None = None
) -> OrderedDict[str, jax.Array]:
    """The values on one grid, compiled, without errors. NaN if a parameter is bad."""
    return _evaluate(model, grid, names=names)


@program
def _evaluate(
    model: Model, grid: Grid, *, names: tuple[str, ...] | None
) -> OrderedDict[str, jax.Array]:
    values = model.evaluate(grid)
    for name in names or ():
        if name not in values:
            raise UnknownResultError.unknown("result", name, (n for n in values if ":" not in n))
    # A factor rather than a selection, so that gradients are NaN too.
    poison = jax.lax.optimization_barrier(jnp.where(model.is_valid(), 1.0, jnp.nan))
    wanted = [name for name in values if names is None or name.partition(":")[0] in names]
    ordered = [*(names or ()), *wanted]
    return OrderedDict((name, poison * values[name]) for name in dict.fromkeys(ordered))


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
            if name not in solution.sampled and not self.is_met(result, np)
        )
        asked = f"tol = {self.tol:g}" + (f", rtol = {self.rtol:g}" if self.rtol else "")
        return f"the tolerance ({asked}) was not reached within the size limit for: {missed}"


def _on_fixed_grid(
    model: Model, grid: Grid, names: tuple[str, ...] | None, goal: _Goal
) -> Solution:
    frozen = jax.lax.stop_gradient(model)
    values = evaluate(model, grid, names)
    levels = [evaluate(frozen, grid.refined(-below), names) for below in range(LEVELS - 1, 0, -1)]
    errors, converged = _judge([*levels, jax.lax.stop_gradient(values)], goal.tol)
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


@partial(jax.jit, static_argnames="tol")
def _judge(levels: list[dict[str, jax.Array]], tol: float) -> tuple[dict[str, Any], jax.Array]:
    errors = estimate_errors(levels, jnp)
    met = [
        _Goal(tol, None).is_met(Result(levels[-1][name], errors[name]), jnp)
        for name in errors
        if _SAMPLED not in name
    ]
    return errors, jnp.all(jnp.array(met))


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, (os.cpu_count() or 1) - 1), "renewal-level")


def _evaluate_x64(model: Model, grid: Grid, names: tuple[str, ...] | None) -> dict[str, jax.Array]:
    """A caller may have turned 64 bits on for its own thread only."""
    with jax.enable_x64():
        return jax.block_until_ready(evaluate(model, grid, names))


def _refine(model: Model, grid: Grid, names: tuple[str, ...] | None, goal: _Goal) -> Solution:
    undefined = model.undefined()
    notes = (*model.notes(), *(f"{name}: {reason}" for name, reason in undefined.items()))
    for name in names or ():
        if name in undefined:
            raise InputError(f"{name} does not exist here: {undefined[name]}")

    def fetch(values: dict[str, jax.Array]) -> dict[str, Any]:
        return {name: np.asarray(v)[()] for name, v in values.items() if name not in undefined}

    # The finest level runs here, and the others beside it, compilation included.
    below = [grid.refined(-count) for count in range(LEVELS - 1, 0, -1)]
    pending = [_helpers().submit(_evaluate_x64, model, coarser, names) for coarser in below]
    finest = fetch(evaluate(model, grid, names))
    levels = [*(fetch(future.result()) for future in pending), finest]
    optional = model.optional() if names is None else {}
    while True:
        with np.errstate(all="ignore"):
            errors = estimate_errors(levels[-LEVELS:], np)
            found = {name: Result(levels[-1][name], error[()]) for name, error in errors.items()}
            missed = [n for n in found if _SAMPLED not in n and not goal.is_met(found[n], np)]
            hopeful = any(goal.is_met(found[name], np, _WITHIN_REACH) for name in missed)
        converged = all(name in optional for name in missed)
        done = converged and not (hopeful and grid.level < _LAST_OPTIONAL_LEVEL)
        if done or grid.is_finest or not model.fits(grid.refined()):
            break
        grid = grid.refined()
        levels.append(fetch(evaluate(model, grid, names)))

    for name in (name for name in missed if name in optional):
        del found[name]
        notes += (f"{name} is left out: {optional[name]}. Ask for it by name to refine further",)
    values = {name: result.value for name, result in found.items()}
    errors = {name: result.error for name, result in found.items()}
    return _solution(values, errors, model, grid, converged, notes, (goal.tol, goal.rtol, names))
