"""`solve`: one driver for every model, and the `Solution` that it gives."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs import is_traced, one_solve
from renewal._results._results import Result, Results
from renewal._solving._derivatives import differentiable
from renewal._solving._estimate import LEVELS, estimate_errors, ladder
from renewal._solving._evaluate import evaluate_level
from renewal._solving._model import Model
from renewal._solving._refine import (
    DEFAULT_TOL,
    Names,
    Refined,
    Tolerance,
    evaluate_ladder,
    first_grid,
    refine,
    with_times_alone,
    with_underflow,
)
from renewal.errors import InputError, ToleranceError
from renewal.kernels._grid import Grid
from renewal.laws._flaws import examine

_TIMES_DRAWN = 101
# Finer than a pixel. The errors are drawn too, so a curve that misses it shows as a band.
_DRAWING_TOL = 1e-3
# As a multiple of the solution's own steps.
_MOST_STEPS_DRAWN = 16


class Solution(Results):
    """A model's results, each with an estimate of its error.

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

    def _history(self, names: Sequence[str]) -> "Solution | None":
        model = concrete(self.model)
        time = getattr(model, "time", None)
        if model is None or time is None or not 0 < np.max(time) < math.inf:
            return None
        if np.ndim(getattr(model, "start", 0.0)):
            return None
        timeless = {one.name for one in model.quantities() if not one.timed}
        if not (names := [name for name in names if name not in timeless]):
            return None
        model = model.replace(time=np.linspace(0, np.max(time), _TIMES_DRAWN))
        grid = first_grid(model, _DRAWING_TOL)
        if grid.steps > _MOST_STEPS_DRAWN * self.grid.steps > 0:
            # Some time fell just after a jump, and was planned for six digits that no pixel shows.
            grid = dataclasses.replace(grid, steps=self.grid.steps, lags=self.grid.lags)
        history = solve(model, tol=_DRAWING_TOL, grid=grid, results=names, strict=False)
        timed = OrderedDict((name, one) for name, one in history.items() if np.ndim(one.value))
        return dataclasses.replace(history, results=timed) if timed else None


def solve(
    model: Model,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    grid: Grid | None = None,
    results: Sequence[str] | None = None,
    strict: bool = True,
) -> Solution:
    """Compute a model's results, with error estimates.

    Parameters
    ----------
    model
        Any `Model`.
    tol
        Refine until ``error <= tol * max(|value|, scale)``. The default is 1e-6. The scale is 1
        for a probability or a count, and else is small in the model's own units.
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
    tolerance = Tolerance.of(tol, rtol)
    known = concrete(model)
    if known is not None:
        known.check()
        examine(known)
    if grid is not None and grid.level < LEVELS - 1:
        raise InputError(f"grid.level = {grid.level} must be at least 2 to estimate an error")
    if grid is not None and tol is None and rtol is None:
        return _on_fixed_grid(model, known, grid, names, tolerance)
    if known is None:
        raise InputError(
            "under jit or vmap a tolerance cannot choose the grid. Choose it once outside, "
            "grid = solve(model).grid, and call solve(model, grid=grid) inside"
        )
    solution = to_tolerance(known, grid, names, tolerance, strict, on_one_grid=is_traced(model))
    if is_traced(model):
        values = differentiable(
            model, known, solution.grid, {n: r.value for n, r in solution.items()}
        )
        traced = OrderedDict(
            (name, Result(values[name], solution[name].error)) for name in solution
        )
        return dataclasses.replace(solution, results=traced, model=model)
    return solution


def to_tolerance(
    model: Model, grid: Any, names: Names, tolerance: Tolerance, strict: bool = True, **options: Any
) -> Solution:
    """`solve` for a model of NumPy leaves that has been checked, with `options` of `refine`."""
    with jax.core.eval_context(), one_solve():
        grid = grid or first_grid(model, tolerance.tol)
        found = refine(model, grid, names, tolerance, **options)
        found = with_underflow(model, with_times_alone(model, found, tolerance))
    solution = _solution(found, model, not found.missed, tolerance, names)
    if strict and found.missed:
        missed = ", ".join(f"{n} (error {np.max(found.errors[n]):.1e})" for n in found.missed)
        raise ToleranceError(
            f"the tolerance ({tolerance}) was not reached within the size limit for: {missed}",
            solution,
        )
    return solution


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


def _on_fixed_grid(
    model: Model, known: Model | None, grid: Grid, names: Names, tolerance: Tolerance
) -> Solution:
    xp: Any = jnp if known is None else np
    if known is None:
        frozen, finest = jax.lax.stop_gradient(model), evaluate_level(model, grid, names)
        levels = [evaluate_level(frozen, coarser, names) for coarser in ladder(grid)[:-1]]
        levels, values = [*levels, jax.lax.stop_gradient(finest)], finest.values
    else:
        with one_solve():
            levels = evaluate_ladder(known, grid, names)
        values = levels[-1].values
        values = (
            differentiable(model, known, grid, values)
            if is_traced(model)
            else jax.device_put(values)
        )
    with np.errstate(all="ignore"):
        errors = estimate_errors(levels, xp, grid.kinked)
        if known is None:
            # A model's own scales are not traced, which leaves those of the pure numbers.
            scales = Model.result_scales(model)
            met = [tolerance.allows(values[n], errors[n], scales.get(n, 0.0), xp) for n in errors]
        else:
            allows = tolerance.judge(known)
            met = [allows(name, levels[-1].values[name], errors[name]) for name in errors]
    errors, converged = jax.device_put((errors, xp.all(xp.array(met))))
    found = Refined(values, errors, levels[-1].standard_errors, grid, [])
    return _solution(found, model, converged, tolerance, names)


def _solution(
    found: Refined, model: Model, converged: Any, tolerance: Tolerance, names: Names
) -> Solution:
    results = OrderedDict((n, Result(value, found.errors[n])) for n, value in found.values.items())
    sampled = tuple(name for name in results if name in found.standard_errors)
    for name in sampled:
        results[name] = Result(found.values[name], found.errors[name] + found.standard_errors[name])
    asked = (tolerance.tol, tolerance.rtol, names)
    return Solution(results, model, found.grid, converged, found.notes, sampled, asked, found.rough)
