"""Evaluate a model on finer and finer levels until each error estimate meets the tolerance."""

import dataclasses
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from renewal._programs._parallel import side_by_side
from renewal._results._declared import Level
from renewal._solving._estimate import LEVELS, estimate_errors, ladder, spread
from renewal._solving._evaluate import evaluate_level
from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.kernels._grid import Grid

DEFAULT_TOL = 1e-6
# A smooth problem gains about this many digits on each level. Guessing too few wastes a finer grid.
_DIGITS_PER_LEVEL = 1.5
# Optional results that alone miss the tolerance are refined up to this order, if this near to it.
# A higher order would more than double the time of a solve, for a result that few callers read.
_LAST_OPTIONAL_ORDER = 8
_WITHIN_REACH = 100
# If they still miss it, they are given from these orders, provided that the first digit is known.
_ROUGH_ORDERS = (7, 9)
_ROUGHEST = 0.5
# Kernels leave out links that are fainter than about this.
_VANISHING = 1e-90

Names = tuple[str, ...] | None


@dataclasses.dataclass(frozen=True)
class Tolerance:
    """The accuracy asked for."""

    tol: float
    rtol: float | None

    @classmethod
    def of(cls, tol: float | None, rtol: float | None) -> "Tolerance":
        """Check the two arguments of `solve`."""
        for name, value in (("tol", tol), ("rtol", rtol)):
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InputError(f"{name} = {value!r} must be a finite number above 0")
        return cls(DEFAULT_TOL if tol is None else tol, rtol)

    def allows(self, value: Any, error: Any, scale: Any = 0.0, xp: Any = np) -> Any:
        """Whether all errors of a result are small enough, given its `Model.result_scales`."""
        allowed = self.tol * xp.maximum(scale, abs(value))
        if self.rtol is not None:
            allowed = xp.minimum(allowed, self.rtol * abs(value))
        return xp.all((error <= allowed) & xp.isfinite(error))

    def judge(self, model: Model) -> Callable[[str, Any, Any], bool]:
        """`allows` for a model's results by name. Their scales are found only if they matter."""
        scales = cache(model.result_scales)
        return lambda name, value, error: (
            self.allows(value, error) or self.allows(value, error, scales().get(name, 0.0))
        )

    def __str__(self) -> str:
        return f"tol = {self.tol:g}" + (f", rtol = {self.rtol:g}" if self.rtol else "")


class Refined(NamedTuple):
    """Where refinement ended. `missed` names the results that the tolerance does not allow."""

    values: dict[str, Any]
    errors: dict[str, Any]
    standard_errors: dict[str, Any]
    grid: Grid
    missed: list[str]
    notes: tuple[str, ...] = ()
    rough: tuple[str, ...] = ()


def first_grid(model: Model, tol: float) -> Grid:
    """The planned grid, on the level where refinement to this tolerance is likely to end."""
    grid = model.plan()
    if tol >= 20 * DEFAULT_TOL and grid.level >= LEVELS:
        return grid.refined(-1)
    for _ in range(min(3, int(math.log10(DEFAULT_TOL / tol) / _DIGITS_PER_LEVEL + 1e-9))):
        if not grid.is_finest and model.fits(grid.refined()):
            grid = grid.refined()
    return grid


def evaluate_ladder(model: Model, grid: Grid, names: Names) -> list[Level]:
    """The levels that give the error on a grid, coarsest first."""
    calls = [partial(evaluate_level, model, one, names) for one in reversed(ladder(grid))]
    return side_by_side(calls, (type(model), grid, names))[::-1]


def undefined_results(model: Model, names: Names = None) -> dict[str, str]:
    """Results that do not exist, of those named or else of the usual ones, with the reasons."""
    wanted = names or [one.name for one in model.quantities() if not one.on_request]
    return model.undefined_among(wanted) | model.undefined()


def refine(
    model: Model,
    grid: Grid,
    names: Names,
    tolerance: Tolerance,
    on_one_grid: bool = False,
    known: list[Level] | None = None,
) -> Refined:
    """Go up from `grid`, whose ladder may be `known`. A derivative needs results `on_one_grid`."""
    undefined = undefined_results(model, names)
    notes = (*model.notes(), *(f"{name}: {reason}" for name, reason in undefined.items()))
    for name in names or ():
        if name in undefined:
            raise InputError(f"{name} does not exist here: {undefined[name]}")
    optional = model.optional() if names is None else {}
    levels = known or evaluate_ladder(model, grid, names)
    values, errors, standard_errors = {}, {}, levels[-1].standard_errors
    finest, refining, allows = grid, names, tolerance.judge(model)
    while True:
        with np.errstate(all="ignore"):
            for name, error in estimate_errors(levels[-LEVELS:], np, grid.kinked).items():
                if name not in undefined:
                    values[name], errors[name] = levels[-1].values[name][()], error[()]
            missed = [name for name in values if not allows(name, values[name], errors[name])]
            near = any(allows(n, values[n], errors[n] / _WITHIN_REACH) for n in missed)
        converged = all(name in optional for name in missed)
        done = converged and not (near and finest.order < _LAST_OPTIONAL_ORDER)
        if done or finest.is_finest or not model.fits(finest.refined()):
            break
        finest = finest.refined()
        if converged and not on_one_grid:
            refining = refining or tuple(missed)
        else:
            grid = finest
        levels.append(evaluate_level(model, finest, refining))
        standard_errors = {**standard_errors, **levels[-1].standard_errors}

    lagging = tuple(name for name in missed if name in optional)
    rough = {}
    # A derivative would come from the solution's grid, where these have no digit to rely on.
    if lagging and converged and not on_one_grid:
        rough = _rough_results(model, finest, levels, lagging, tolerance)
    for name in lagging:
        missed.remove(name)
        if name in rough:
            values[name], errors[name] = rough[name]
        else:
            del values[name], errors[name]
        fate = "is not held to the tolerance" if name in rough else "is left out"
        notes += (f"{name} {fate}: {optional[name]}. Ask for it by name to refine further",)
    return Refined(values, errors, standard_errors, grid, missed, notes, tuple(rough))


def _rough_results(
    model: Model, finest: Grid, levels: list[Level], names: tuple[str, ...], tolerance: Tolerance
) -> dict[str, tuple[Any, Any]]:
    """Values and errors from much finer grids, of those results whose first digit is known."""
    last, allows = levels[-1], tolerance.judge(model)
    # No finer grid helps with what the model cuts off.
    if not all(allows(n, last.values[n], last.truncations.get(n, 0.0)) for n in names):
        return {}
    grids = [
        finest.refined(order - finest.order) for order in _ROUGH_ORDERS if order > finest.order
    ]
    # Coarse levels can share one bias, so the size limit must allow the last order.
    if not all(map(model.fits, grids)):
        return {}
    levels = [*levels, *(evaluate_level(model, finer, names) for finer in grids)]
    with np.errstate(all="ignore"):
        found = {name: (levels[-1].values[name][()], spread(levels, name)) for name in names}
    return {name: one for name, one in found.items() if np.all(one[1] < _ROUGHEST * abs(one[0]))}


def with_times_alone(model: Model, found: Refined, tolerance: Tolerance) -> Refined:
    """Solve by itself each time of a list that the shared steps did not suit."""
    times: Any = getattr(model, "time", None)
    if not found.missed or np.ndim(times) != 1 or len(times) == 1:
        return found
    values, errors = jax.tree.map(np.array, (found.values, found.errors))
    allows = tolerance.judge(model)
    timed = [name for name in found.missed if values[name].shape == times.shape]
    # With a list of starts, such a result has an entry for each start, and no time.
    timed *= np.ndim(getattr(model, "start", 0.0)) == 0
    for at, time in enumerate(times):
        if missed := tuple(n for n in timed if not allows(n, values[n][at], errors[n][at])):
            try:
                single = model.replace(time=time)
                alone = refine(single, first_grid(single, tolerance.tol), missed, tolerance)
            except InputError:
                break
            for name, error in alone.errors.items():
                if np.ndim(error) == 0 and error < errors[name][at]:
                    values[name][at], errors[name][at] = alone.values[name], error
    return found._replace(
        values={name: values[name][()] for name in found.values},
        errors={name: errors[name][()] for name in found.values},
        missed=[name for name in found.missed if not allows(name, values[name], errors[name])],
    )


def with_underflow(model: Model, found: Refined) -> Refined:
    """Give an error to each result of 0, which may be one that is too small for the method."""
    is_lost = {name: (found.values[name] == 0) & (e == 0) for name, e in found.errors.items()}
    if not any(map(np.any, is_lost.values())):
        return found
    scales = model.result_scales()
    errors = {n: e + is_lost[n] * _VANISHING * scales.get(n, 0.0) for n, e in found.errors.items()}
    return found._replace(errors=errors)
