"""Confirm what the search found on finer grids, and settle the best point to full precision."""

from typing import NamedTuple

import numpy as np

from renewal._optimize._local import descend, restored
from renewal._optimize._newton import optimality_matrix, settle
from renewal._optimize._search import search
from renewal._optimize._space import Side
from renewal._optimize._surface import Point, Surface, moved, rank
from renewal._optimize._windows import search_widely

# Two levels must agree on the keys to this share. The loss is flat at a minimum, so that is ample
# for it, and each further digit would cost about one more level.
KEY_TOLERANCE = 1e-4
# Each level costs a few times the last, so keys that still move after these are left unconfirmed.
_MOST_LEVELS = 4
# Each further local minimum that is reported costs a few evaluations on the finer grid.
_MOST_OTHERS = 8


class Answer(NamedTuple):
    """The best point on the finest surface used, with what is known about it.

    `coarse` is the surface of the search, `errors` belong to the numbers, `others` are further
    local minima, and `idle` marks the axes that affect nothing. On the sides in `cut_off`, the
    search ended while the loss still fell.
    """

    surface: Surface
    coarse: Surface
    point: Point
    errors: np.ndarray
    others: list[Point]
    idle: np.ndarray
    cut_off: list[Side]

    @property
    def bounds(self) -> list[Side]:
        """The sides on which a number that matters lies on a bound."""
        return [(index, side) for index, side in self.point.edges if not self.idle[index]]


def find(surface: Surface) -> Answer:
    """Search, in wider windows or on finer grids where the outcome calls for it, and confirm."""
    surface, minima, cut_off = search_widely(surface)
    finer = surface.finer()
    for _ in range(2):
        if finer is None or minima[0].failed or _is_resolved(minima[0], finer.at(minima[0].z)):
            break
        surface, minima, finer = finer, search(finer), finer.finer()
    idle = _idle_axes(surface)
    if minima[0].failed or finer is None:
        unknown = np.where(surface.space.whole, 0.0, np.inf)
        return Answer(surface, surface, minima[0], unknown, [], idle, cut_off)
    ranked = sorted(
        (_at_ends(surface, finer, point, idle) for point in _distinct(surface, finer, minima)),
        key=lambda point: _cautious_rank(surface, finer, point),
    )
    fine, best, errors = _refine(surface, ranked[0])
    others = [finer.at(point.z) for point in ranked[1:] if not point.violation]
    others = [one for one in others if _is_another(one, best)]
    return Answer(fine, surface, best, errors, others, idle, cut_off)


def _is_resolved(point: Point, finer: Point) -> bool:
    """Whether the grid of the search was fine enough to compare basins."""
    change = np.abs(finer.margins - point.margins).max(initial=0)
    return abs(finer.loss - point.loss) <= 1e-2 * abs(point.loss) + 1e-14 and change < 0.1


def _idle_axes(surface: Surface) -> np.ndarray:
    """Marks the continuous axes in which no result had a slope anywhere."""
    rows = np.vstack([table for tables in surface.memory.values() for table in tables.values()])
    rows = rows[np.isfinite(rows).all(axis=1)]
    idle = np.zeros(len(surface.space.axes), dtype=bool)
    idle[~surface.space.whole] = (rows[:, 1:] == 0).all(axis=0)
    # A step function has no slope either, but its values differ.
    for index in np.flatnonzero(idle) if len(rows) else ():
        middle = surface.at(np.full(len(idle), 0.5))
        ends = [surface.at(moved(middle.z, index, side)) for side in (0, 1)]
        idle[index] = not any(end.beats(middle) or middle.beats(end) for end in ends)
    return idle


def _loss_error(surface: Surface, finer: Surface, point: Point) -> float:
    change = abs(finer.at(point.z).loss - surface.at(point.z).loss)
    return 2 * change if np.isfinite(change) else 0.0


def _cautious_rank(surface: Surface, finer: Surface, point: Point) -> tuple[float, float]:
    """An error counts against a point, so that a poor solve is never taken for a low cost."""
    if (fine := finer.at(point.z)).failed:
        return rank(fine)
    return point.violation, fine.loss + _loss_error(surface, finer, point)


def _distinct(surface: Surface, finer: Surface, minima: list[Point]) -> list[Point]:
    """The minima that no neighbouring whole numbers beat, and that ridges part from better ones."""
    kept, whole = minima[:1], surface.space.whole
    for at, point in enumerate(minima[1:], 1):
        if point.violation or len(kept) > _MOST_OTHERS:
            break
        if any(np.abs(one.x[whole] - point.x[whole]).max(initial=0) == 1 for one in minima[:at]):
            continue
        alike = [one for one in kept if np.array_equal(one.x[whole], point.x[whole])]
        if all(_is_parted(surface, finer, point, better) for better in alike):
            kept.append(point)
    return kept


def _is_parted(surface: Surface, finer: Surface, point: Point, better: Point) -> bool:
    if np.allclose(point.z, better.z, atol=1e-3):
        return False
    noise = 1e-9 * abs(point.loss) + _loss_error(surface, finer, point)
    between = (surface.at(point.z + share * (better.z - point.z)) for share in (0.5, 0.15, 0.03))
    if point.inner.sum() > point.active.sum():
        # A straight line cuts the corner of a curved requirement, along which both points may lie.
        between = (restored(surface, one) for one in between)
    return any(point.beats(one, noise) for one in between)


def _at_ends(surface: Surface, finer: Surface, point: Point, idle: np.ndarray) -> Point:
    """Move each number to the exact end of its range, unless that is measurably worse.

    This turns a plateau at great ages into an infinite age.
    """
    edges = point.edges
    for index in np.flatnonzero(~surface.space.whole & ~idle):
        for side in (1, 0):
            is_on_edge = (index, side) in edges
            if not (is_on_edge or surface.space.axes[index].is_stretched):
                continue
            end, noise = surface.at(np.where(np.arange(len(idle)) == index, side, point.z)), 0.0
            if is_on_edge and point.active.any():
                # The other numbers must make up for this last small move.
                end, noise = descend(surface, end, 1e-3), 1e-7 * abs(point.loss)
            if end.failed or end.violation > point.violation * (1 + 1e-9):
                continue
            noise += _loss_error(surface, finer, point) + _loss_error(surface, finer, end)
            is_too_noisy = noise > 1e-4 * abs(point.loss) and not is_on_edge
            if not (is_too_noisy or point.beats(end, noise) or finer.at(end.z).failed):
                point = end
                break
    return point


def _refine(surface: Surface, start: Point) -> tuple[Surface, Point, np.ndarray]:
    """Follow a minimum through finer levels until it stops moving."""
    matrix = optimality_matrix(surface, start)
    point, errors = settle(surface, start, matrix)[0], np.full(len(start.z), np.inf)
    for _ in range(_MOST_LEVELS):
        if (finer := surface.finer()) is None:
            break
        # The curvature of the coarse grid serves while the same bounds and requirements bind.
        is_alike = all(point.inner == start.inner) and all(point.active == start.active)
        following, precision = settle(finer, point, matrix if is_alike else None)
        if following.failed:
            break
        errors = 2 * distances(following, point)
        errors += 2 * precision * np.where(following.inner, following.scales, 0)
        surface, point = finer, following
        if is_settled(point, errors, KEY_TOLERANCE / 2):
            break
    return surface, point, errors


def _is_another(point: Point, best: Point) -> bool:
    """Whether a point is a minimum of its own, and not just where a window ends."""
    axes = point.space.axes
    is_cut_off = any(
        axes[index].stops_short(side) and point.x[index] != axes[index].limits[side]
        for index, side in point.edges
    )
    return not (point.failed or is_cut_off or np.allclose(point.z, best.z, atol=1e-4))


def distances(one: Point, other: Point) -> np.ndarray:
    """How far apart the numbers of two points are, with 0 between equal infinities."""
    return np.abs(np.subtract(one.x, other.x, out=np.zeros(len(one.x)), where=one.x != other.x))


def is_settled(point: Point, errors: np.ndarray, tolerance: float = KEY_TOLERANCE) -> bool:
    """Whether each error is small beside its number or, close to 0, beside its range."""
    return bool(np.all(errors <= tolerance * np.maximum(np.abs(point.x), 1e-3 * point.scales)))
