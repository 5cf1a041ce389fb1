"""Check the model, and plan one grid for the search, so that one program serves all of it."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from renewal._optimize._axis import INSET
from renewal._optimize._goal import Goal
from renewal._optimize._space import Over, Space
from renewal._optimize._surface import Surface, plan_of
from renewal._solving._model import Model
from renewal._solving._refine import Tolerance
from renewal._solving._solve import concrete, require_x64
from renewal.errors import InputError, UnknownResultError
from renewal.kernels._grid import Grid

Progress = Callable[[int, Any], None]

# Where on the diagonal of the cube the model is asked for a plan. A grid that these miss is found
# during the search, at the price of a second program.
_DIAGONAL = (0.5, 0.0, 0.02, 0.125, 0.25, 0.375, 0.625, 0.75, 0.875, 0.98, 1.0)
# Up to this size, a grid costs so little that no window is cut for its sake.
_SMALL_GRID = 64
# One or two searches are quicker interpreted. A third suggests a loop, which repays compiling.
_SEARCHES_INTERPRETED = 2
_searches: Counter[tuple] = Counter()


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


def prepare(
    model: Model, over: Over, goal: Goal, names: tuple[str, ...], progress: Progress | None = None
) -> Surface:
    """The surface for a search, without the model's horizon if no result in `names` needs it."""
    space = Space.of(model, over)
    undefined, middle = model.undefined(), space.middle
    for name in names:
        # The model's own values of the keys play no part, so they alone cannot rule a result out.
        if name in undefined and (not middle.is_valid() or name in middle.undefined()):
            raise InputError(f"{name} does not exist here: {undefined[name]}")

    def surface_over(space: Space) -> Surface:
        space, grid = planned(space)
        form = (jax.tree.structure(space.model), space.entries, grid, names)
        _searches[form] += 1
        surface = Surface(
            space, goal, grid, names, progress, _searches[form] > _SEARCHES_INTERPRETED
        )
        check_objective(surface)
        return surface

    timeless = without_time(model)
    if timeless is not None and all(entry.key != "time" for entry in space.entries):
        with suppress(UnknownResultError):
            return surface_over(Space.of(timeless, over))
    return surface_over(space)


def without_time(model: Model) -> Model | None:
    """The model with long-run results only, if its `time` is optional and set."""
    optional = any(f.name == "time" and f.default is None for f in dataclasses.fields(model))
    try:
        return model.replace(time=None) if optional and model.get("time") is not None else None
    except InputError:
        return None


def check_objective(surface: Surface) -> None:
    """Refuse unknown results and an objective that is a list, at the first point of a scan."""
    name, space = surface.goal.objective, surface.space
    if (size := len(surface.tables(space.place(np.full(len(space.axes), INSET)))[name])) != 1:
        raise InputError(
            f"{name} has {size} values, and an objective must be one number. Give a single time"
        )


def planned(space: Space, growth: float = 4.0) -> tuple[Space, Grid]:
    """The space, cut where its grid would grow by more than `growth`, and a grid for all of it.

    That grid joins the model's plans, but below their level, since finer ones confirm the answer.
    """
    is_constant = type(space.model).plan is Model.plan
    space = space if is_constant else _affordable(space, growth)
    count = len(space.axes)
    probes = [np.full(count, at) for at in _DIAGONAL]
    for alone in np.eye(count, dtype=bool):
        probes += [np.where(alone, 0.02, 0.98), np.where(alone, 0.98, 0.02)]
    outcomes = []
    for z in probes:
        outcomes.append(plan_of(space.model_at(space.place(z))))
        if is_constant and isinstance(outcomes[-1], Grid):
            break
    grid, *others = sorted(outcomes, key=_size)
    if isinstance(grid, InputError):
        raise InputError(
            f"{', '.join(space.keys)} cannot be optimised: at every value tried, {grid}"
        )
    for plan in dict.fromkeys(others):
        if isinstance(plan, Grid) and space.model.fits(joined := grid.join(plan)):
            grid = joined
    # Time steps are dear, and where a plan meets the default tolerance, two levels less give 2e-5.
    below = 2 if grid.steps and grid.level > 2 else min(grid.level, 1)
    return space, grid.refined(-below)


def _size(plan: Grid | InputError) -> float:
    return plan.steps + plan.ticks + sum(plan.sizes) if isinstance(plan, Grid) else math.inf


def _affordable(space: Space, growth: float) -> Space:
    """Cut from unbounded windows the decades that would make the shared grid much larger.

    The search widens them again if its best point lies on such an edge.
    """
    stretched = np.array([axis.is_stretched for axis in space.axes])
    if not stretched.any():
        return space
    marks = np.linspace(1e-9, 1 - 1e-9, 17)
    models = (space.model_at(space.place(np.where(stretched, at, 0.5))) for at in marks)
    sizes = np.array([_size(plan_of(model)) for model in models])
    kept = marks[sizes <= growth * max(sizes.min(), _SMALL_GRID)]
    if len(kept) < 2:
        return space
    axes = [
        axis._replace(
            low=axis.value(kept[0]) if axis.is_stretched and axis.stops_short(0) else axis.low,
            high=axis.value(kept[-1]) if axis.is_stretched and axis.stops_short(1) else axis.high,
        )
        for axis in space.axes
    ]
    return Space(space.model, space.keys, axes)
