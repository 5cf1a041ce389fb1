"""Choose the one grid on which a search runs, and how far its windows reach."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from renewal._optimize._goal import Goal
from renewal._optimize._space import Over, Space
from renewal._optimize._surface import Surface
from renewal._programs import program
from renewal._solving._evaluate import evaluate
from renewal._solving._model import Model
from renewal.errors import InputError, UnknownResultError
from renewal.kernels._grid import Grid

_DIAGONAL = (0.0, 0.02, 0.125, 0.25, 0.375, 0.5, 0.625, 0.75, 0.875, 0.98, 1.0)
_SMALL_GRID = 64
# Each widening multiplies the reach of a window by the next of these: to 1e45 times the first one
# in all, or to 393,216 whole numbers.
WIDENINGS = (1e3, 1e3, 1e3, 1e12, 1e24)
_WHOLE_WIDENING = 8


def prepare(
    model: Model, over: Over, goal: Goal, names: tuple[str, ...], report: Callable[[], None]
) -> Surface:
    """The surface for a search, without the model's horizon if no result in `names` needs it."""
    space = Space.of(model, over)
    undefined = model.undefined()
    for name in names:
        if name in undefined:
            raise InputError(f"{name} does not exist here: {undefined[name]}")
    timeless = without_time(model)
    if timeless is not None and all(entry.key != "time" for entry in space.entries):
        lighter, grid = _planned(Space.of(timeless, over))
        with suppress(UnknownResultError):
            return check_objective(Surface(lighter, goal, grid, names, report))
    space, grid = _planned(space)
    return check_objective(Surface(space, goal, grid, names, report))


def without_time(model: Model) -> Model | None:
    """The model with long-run results only, if its `time` is optional and set."""
    optional = any(f.name == "time" and f.default is None for f in dataclasses.fields(model))
    try:
        return model.replace(time=None) if optional and model.get("time") is not None else None
    except InputError:
        return None


def widened(surface: Surface, sides: list[tuple[int, int]], times: int) -> Surface:
    """The surface with wider windows on some (axis, side), after `times` earlier widenings."""
    axes = list(surface.space.axes)
    for index, side in sides:
        axis = axes[index]
        edge, limit = (axis.low, axis.high)[side], axis.limits[side]
        if axis.limits.whole:
            edge += (2 * side - 1) * (_WHOLE_WIDENING - 1) * axis.size
        elif abs(limit - axis.origin) > abs(edge - axis.origin):
            edge = axis.origin + (edge - axis.origin) * WIDENINGS[times]
        else:
            # Next to an origin that is not 0, rounding sets the shortest distance.
            gap = max(abs(edge - axis.origin) / WIDENINGS[times], 1e-12 * abs(axis.origin))
            edge = axis.origin + math.copysign(gap, edge - axis.origin)
            axis = axis._replace(unit=min(axis.unit, gap or axis.unit))
        if side:
            axes[index] = axis._replace(high=min(edge, limit))
        else:
            axes[index] = axis._replace(low=max(edge, limit))
    space, grid = _planned(surface.space.with_axes(axes), 4.0 * 8 ** (times + 1))
    return dataclasses.replace(surface, space=space, grid=grid)


def check_objective(surface: Surface) -> Surface:
    """Refuse unknown results and an objective that is a list, before anything is compiled."""
    sizes = _result_sizes(surface.space.model, surface.grid, names=surface.names)
    objective = surface.goal.objective
    if sizes[objective] != 1:
        raise InputError(
            f"{objective} has {sizes[objective]} values, and an objective must be one "
            "number. Give a single time"
        )
    return surface


@program
def _result_sizes(model: Model, grid: Grid, *, names: tuple[str, ...]) -> dict[str, int]:
    """The number of values in each result. It computes nothing, and the search reuses its trace."""
    return {name: np.size(value) for name, value in evaluate(model, grid, names).items()}


def _planned(space: Space, growth: float = 4.0) -> tuple[Space, Grid]:
    """Join the plans over the space, below their level: the answer is confirmed above."""
    is_constant = type(space.model).plan is Model.plan
    space = space if is_constant else _affordable(space, growth)
    outcomes = []
    for z in _probes(len(space.axes)):
        outcomes.append(_plan(space, z))
        if is_constant and isinstance(outcomes[-1], Grid):
            break
    plans = sorted((plan for plan in outcomes if isinstance(plan, Grid)), key=_size)
    if not plans:
        names = ", ".join(space.keys)
        raise InputError(f"{names} cannot be optimised: at every value tried, {outcomes[0]}")
    grid = plans[0]
    for plan in dict.fromkeys(plans):
        if space.model.fits(joined := grid.join(plan)):
            grid = joined
    # A march is dear, and where a plan meets the default tolerance, two levels less give 2e-5.
    below = 2 if grid.steps and grid.level > 2 else min(grid.level, 1)
    return space, grid.refined(-below)


def _probes(count: int) -> Iterator[np.ndarray]:
    yield np.full(count, 0.5)
    for at in _DIAGONAL:
        yield np.full(count, at)
    for alone in np.eye(count, dtype=bool) if count > 1 else ():
        yield np.where(alone, 0.02, 0.98)
        yield np.where(alone, 0.98, 0.02)


def _plan(space: Space, z: np.ndarray) -> Grid | InputError:
    model = space.model_at(space.place(z))
    try:
        model.check()
        return model.plan()
    except InputError as error:
        return error


def _size(grid: Grid) -> int:
    return grid.steps + grid.ticks + sum(grid.sizes)


def _affordable(space: Space, growth: float) -> Space:
    """Cut from unbounded windows the decades that would make the shared grid much larger.

    The search widens them again if its best point lies on such an edge.
    """
    stretched = np.array([axis.is_stretched for axis in space.axes])
    if not stretched.any():
        return space
    marks = np.linspace(1e-9, 1 - 1e-9, 17)
    plans = [_plan(space, np.where(stretched, at, 0.5)) for at in marks]
    sizes = np.array([_size(plan) if isinstance(plan, Grid) else math.inf for plan in plans])
    kept = np.flatnonzero(sizes <= growth * max(sizes.min(), _SMALL_GRID))
    if len(kept) < 2:
        return space
    axes = []
    for axis in space.axes:
        low, high = (
            axis.value(marks[mark]) if axis.is_stretched and axis.stops_short(side) else edge
            for side, (mark, edge) in enumerate(((kept[0], axis.low), (kept[-1], axis.high)))
        )
        axes.append(axis._replace(low=low, high=high))
    return space.with_axes(axes)
