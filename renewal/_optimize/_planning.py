"""One grid for all points of a search, so that one program serves them."""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from renewal._optimize._space import Space
from renewal._optimize._surface import Point, Surface, moved
from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.kernels._grid import Grid

# Where between the corners of the usual values the model is asked for a plan. Nearer to a corner,
# a plan may be far larger than any optimum needs.
_DIAGONAL = (0.02, 0.125, 0.25, 0.5, 0.75, 0.875, 0.98)
# A first grid may be this many times the smallest plan, and each widening this many times the last.
# Larger factors would reach a distant optimum sooner, on a needlessly large grid.
_FIRST_GROWTH, _GROWTH = 4, 12
# Up to this size, a grid costs next to nothing.
_SMALL = 64


def planned(space: Space) -> tuple[Space, Grid]:
    """The joint plan of the usual values. Those of an endless range end where plans grow large."""
    count, axes = len(space.axes), list(space.axes)
    stretched = np.array([axis.is_stretched for axis in axes])
    if stretched.any() and type(space.model).plan is not Model.plan:
        places = space.among_usual(np.where(stretched, np.linspace(0, 1, 17)[:, None], 0.5))
        sizes = np.array([_size(space.plan_at(space.place(z))) for z in places])
        kept = places[sizes <= _FIRST_GROWTH * max(sizes.min(), _SMALL)]
        for index, side in space.sides:
            if stretched[index] and axes[index].is_endless(side) and len(kept) > 1:
                usual = moved(np.array(axes[index].usual), side, kept[-side, index])
                axes[index] = axes[index]._replace(usual=tuple(usual.tolist()))
        space = Space(space.model, space.keys, axes)
    alone = np.eye(count)[: count * (count > 1)]
    shares = np.vstack([np.outer(_DIAGONAL, np.ones(count)), abs(alone - 0.02), abs(alone - 0.98)])
    places = np.vstack([space.usual, space.among_usual(shares)])
    grid, *others = sorted((space.plan_at(space.place(z)) for z in places), key=_size)
    if isinstance(grid, InputError):
        raise InputError(f"{', '.join(space.keys)} cannot be optimised: at each value, {grid}")
    # An infinite key may need a grid of another kind.
    grid, ends = joined(space, grid, others), map(space.plan_at, map(space.place, space.ends))
    return space, joined(space, grid, [plan for plan in ends if _size(plan) <= _size(grid)])


def widened(surface: Surface, minima: list[Point]) -> list[Grid | InputError]:
    """Plans for the points that the grid did not serve. Far out, only those next to a minimum."""
    space, size, places = surface.space, _size(surface.grid), []
    endless = [(index, side) for index, side in space.sides if space.axes[index].is_endless(side)]
    for point, (index, side) in itertools.product(minima, endless):
        # Whole numbers have local minima, so they must be seen to four times the best one.
        far = max(abs(point.z[index]), 1) * np.array([3, 7])
        strides = (2 * side - 1) * (far if space.whole[index] else 0.1 * 2 ** np.arange(8))
        if surface.shifted(point, index, strides[0]).failed:
            places += [space.inside(moved(point.z, index, z)) for z in point.z[index] + strides]
    beyond = [(space.plan_at(space.place(z)), _GROWTH * max(size, _SMALL)) for z in places]
    lost = [(space.plan_at(x), size if endless else math.inf) for x in surface.lost()]
    return [plan for plan, most in (*lost, *beyond) if _size(plan) <= most]


def joined(space: Space, grid: Grid, plans: Iterable[Grid | InputError]) -> Grid:
    """A grid that also serves as many of the plans as the model's size limit allows."""
    for plan in dict.fromkeys(plans):
        if isinstance(plan, Grid) and space.model.fits(grid.join(plan)):
            grid = grid.join(plan)
    return grid


def scanned(surface: Surface, least: int = 0) -> Surface:
    """Three levels below its plan, a model is quick and still right to a few digits."""
    return surface.on(max(surface.grid.level - 3, least))


def _size(plan: Grid | InputError) -> float:
    return plan.steps + plan.ticks + sum(plan.sizes) if isinstance(plan, Grid) else math.inf
