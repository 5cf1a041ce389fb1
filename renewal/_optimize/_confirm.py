"""Find the minima on a coarse level, and confirm the best on the model's own."""

import dataclasses
from typing import Any

import numpy as np

from renewal._optimize._descent import PRECISE, descend, walk
from renewal._optimize._goal import size_of
from renewal._optimize._newton import DESCENT_PRECISION, PRECISION, settle
from renewal._optimize._planning import joined, scanned, widened
from renewal._optimize._search import search
from renewal._optimize._space import Side
from renewal._optimize._surface import Point, Surface, moved, rank
from renewal.errors import ToleranceError

# Two levels must agree on the keys to this share. The loss is flat at a minimum, so that is ample
# for it, and each further digit would cost about one more level.
KEY_TOLERANCE = 1e-4
# The levels to try, from the first fine one. The one below is the cheapest second opinion. Each
# further one costs a few times the last, so keys that still move after these stay unconfirmed.
_LEVELS = (0, -1, 1, 2, 3)
_MOST_SEARCHES, _MOST_MINIMA = 10, 9
# A change of the loss below this share does not count. It is a tenth of the default tolerance.
_LEVEL = 1e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Answer:
    """The best point on the finest `surface` used. The `coarse` one confirmed it.

    `errors` belong to the numbers, `others` are further local minima, and `idle` marks the axes
    that affect nothing. Towards the sides in `bounds` the loss does not rise, and towards those in
    `cut_off` it still fell where the search had to end.
    """

    surface: Surface
    coarse: Surface
    point: Point
    errors: np.ndarray
    others: list[Point]
    idle: np.ndarray
    bounds: list[Side]
    cut_off: list[Side]
    scan: Surface
    is_complete: bool


def find(surface: Surface) -> Answer:
    """Search on the smallest grid that can tell the basins apart, and confirm the best."""
    least, space = 0, surface.space
    for _ in range(_MOST_SEARCHES):
        minima, is_complete = search(scan := scanned(surface, least))
        minima = [settle(scan, one) for one in minima[:_MOST_MINIMA]]
        best = min(minima, key=rank)
        grid = joined(space, surface.grid, [space.plan_at(best.x)])
        # Time steps are dear, and where a plan meets the default tolerance, a level less is ample.
        own = grid.level - bool(grid.steps and grid.level > 2)
        fine = surface._replace(grid=grid).on(max(own, scan.grid.level + 1))
        if (wider := joined(space, surface.grid, widened(scan, minima))) != surface.grid:
            surface = surface._replace(grid=wider)
        elif best.failed or least >= own or _is_resolved(best, fine.at(best.z)):
            break
        else:
            surface, least = surface._replace(grid=grid), max(own - 1, least + 1)
    if best.failed:
        names, keys = " or ".join(surface.names), ", ".join(space.keys)
        raise ToleranceError(f"{names} is not a finite number at any value of {keys} tried")
    idle = np.array([_is_idle(scan, best, index) for index in range(len(best.z))])
    ranked = []
    for point, sides in (_at_ends(scan, p, idle) for p in minima if p is best or not p.violation):
        # A requirement that binds has moved with the level, and changes the loss at first order.
        checked = settle(fine, point) if point.active.any() else fine.at(point.z)
        ranked.append((checked, point, sides))
    (_, best, _), *rest = sorted(ranked, key=lambda one: rank(one[0]))
    if space.whole.any() and any(((z := walk(fine, fine.at(best.z), {}).z) != best.z)[space.whole]):
        best = settle(scan, scan.at(z))
    end, bounds = _at_ends(fine, fine.at(best.z), idle)
    best = best if all(end.z == best.z) else settle(scan, end)
    cut_off = [side for side in bounds if _is_cut_off(end, side)]
    others: list[Point] = []
    for one, _, sides in rest:
        # Where the search merely stops is no minimum.
        is_attained = all(one.x[at] == space.axes[at].limits[side] for at, side in sides)
        is_new = all(any(abs(one.z - known.z)[~idle] > 1e-3) for known in (best, *others))
        if is_attained and is_new and not one.violation:
            others.append(one)
    return Answer(*_refine(scan, fine, best), others, idle, bounds, cut_off, scan, is_complete)


def distances(one: Point, other: Point) -> np.ndarray:
    """How far apart the numbers of two points are, with 0 between equal infinities."""
    return np.abs(np.subtract(one.x, other.x, out=np.zeros(len(one.x)), where=one.x != other.x))


def unsettled(point: Point, errors: np.ndarray) -> float:
    """The largest error as a share of its number or, close to 0, of its range."""
    return float(np.max(errors / np.maximum(np.abs(point.x), 1e-3 * point.scales + 1e-300)))


def _is_resolved(point: Point, finer: Point) -> bool:
    """Whether two levels agree well enough to rank basins, and on which bounds hold a number."""
    size, change = size_of(point.loss), np.abs(finer.margins - point.margins).max(initial=0)
    freed = ~point.inner & (point.slope * finer.slope < 0) & (abs(finer.slope) > 1e-6 * size)
    return abs(finer.loss - point.loss) <= size / 100 + 1e-14 and change < 0.1 and not any(freed)


def _is_idle(surface: Surface, point: Point, index: int) -> bool:
    """Whether a continuous number affects nothing."""
    line = (surface.at(moved(point.z, index, at)) for at in surface.space.axes[index].marks())
    is_worse = (point.beats(one, _LEVEL * size_of(point.loss)) for one in line if not one.failed)
    return not (surface.space.whole[index] or any(is_worse))


def _at_ends(surface: Surface, point: Point, idle: np.ndarray) -> tuple[Point, list[Side]]:
    """Move each number as far towards an end as the model allows, if the loss never rises.

    This turns a plateau at great ages into an infinite age. It also gives those sides.
    """
    space, sides, noise = surface.space, list[Side](), _LEVEL * size_of(point.loss)
    for index, side in reversed(space.sides):
        last, end, is_near = point, space.ends[side, index], (index, side) in point.edges
        is_open = space.axes[index].is_endless(side) and (index, 1 - side) not in sides
        if idle[index] or not (is_open or is_near):
            continue
        strides = (2 * side - 1) * 4.0 ** np.arange(8) * (1 if space.whole[index] else 1e-3)
        for z in [*(z for z in point.z[index] + strides if (z - end) * strides[0] < 0), end]:
            trial = surface.at(moved(point.z, index, z))
            if is_near and point.active.any():
                # The other numbers must make up for this last small move.
                trial = descend(surface, trial, 1e-3, PRECISE)
            if not point.beats(trial, noise):
                last = trial
            elif not (trial.failed or is_near):
                break
        else:
            point, sides = last, [(index, side), *sides]
    return (settle(surface, point) if sides and point.inner.any() else point), sides


def _is_cut_off(point: Point, side: Side) -> bool:
    """A loss that levels off, or falls all the way to the farthest value, has no optimum."""
    (index, end), (height, slope) = side, point.height
    if point.space.whole[index]:
        return point.space.axes[index].is_endless(end)
    return side not in point.edges and abs(slope[index]) > 10 * _LEVEL * abs(height)


def _refine(scan: Surface, own: Surface, start: Point) -> tuple[Surface, Surface, Point, Any]:
    """Follow a minimum through finer levels, until the two finest agree on it."""
    found, model = {scan.grid.level: (scan, start)}, scan.space.model_at(start.x)
    fine, coarse, point, errors = scan, scan, start, np.where(scan.space.whole, 0.0, np.inf)
    for surface in (own.on(own.grid.level + more) for more in _LEVELS):
        if surface.grid.level in found or not model.fits(surface.grid):
            continue
        if (following := settle(surface, start)).failed:
            break
        found[surface.grid.level] = surface, following
        (coarse, before), (fine, point) = (found[level] for level in sorted(found)[-2:])
        # This covers an error that falls by a third on one level, or by half over several.
        errors = distances(point, before) * (1 if fine.grid.level > coarse.grid.level + 1 else 2)
        precision = DESCENT_PRECISION if point.matrix is None else PRECISION
        errors += 2 * precision * point.inner * point.scales
        if unsettled(point, errors) <= 0.9 * KEY_TOLERANCE:
            break
    return fine, coarse, point, errors
