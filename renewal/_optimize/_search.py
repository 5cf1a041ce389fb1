"""Find every basin: scan, and descend from each point whose slope leads to no better neighbour.

A scan that shows many basins is likely to have missed some, so it is doubled until it has enough
points for each basin that it shows.
"""

import itertools

import numpy as np
from scipy.spatial import KDTree

from renewal._optimize._descent import walk
from renewal._optimize._goal import size_of
from renewal._optimize._space import ALL_TRIED, Space
from renewal._optimize._surface import Point, Surface, moved, rank

# The points for each basin, on a line and among several axes. They trade evaluations against the
# chance of missing a narrow basin, and were chosen on random wells and waves like the tests'.
_ON_A_LINE, _IN_A_BOX = 8, 32
MOST_POINTS = 8192
# A continuous key is scanned for each combination of whole numbers, if there are no more than this.
_MOST_LINES = 16
# Below these shares of the loss, a difference between neighbours and a ridge may be mere noise.
_NOISE, _LOWEST_RIDGE = 1e-9, 1e-6


def search(surface: Surface) -> tuple[list[Point], bool]:
    """The bottom of each basin, best first, and whether the scan had enough points for them."""
    space, basins, size, centre = surface.space, _Basins(surface), 0, np.array(np.nan)
    for doublings in itertools.count():
        places, layout, per_basin = _scan(space, 2**doublings)
        basins.explore(surface.at_all(places), layout)
        while per_basin == _IN_A_BOX and np.any(centre != (z := basins.bottoms[0].z)):
            # These find a dip far from the usual values, and move a key that lies on a plateau.
            for index, axis in enumerate(space.axes):
                marks = np.union1d(axis.marks(0.5), z[index])
                line = surface.at_all(moved(z, index, at) for at in marks)
                basins.explore(line, np.arange(len(line))[:, None])
            centre = z
        # A scan that has stopped growing holds all whole numbers.
        is_enough = len(places) == size or len(places) >= per_basin * len(basins.bottoms)
        if is_enough or (size := len(places)) >= MOST_POINTS:
            break
    return basins.bottoms, is_enough


def _scan(space: Space, density: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Coordinates, an even layout of them in which to find neighbours, and the points per basin."""
    count, continuous = len(space.axes), np.sum(~space.whole)
    combinations = np.prod(np.diff(space.ends[:, space.whole], axis=0) + 1)
    if count == 1 or (continuous < 2 and combinations <= (ALL_TRIED, _MOST_LINES)[continuous]):
        marks = [axis.marks(density) for axis in space.axes]
        layout = np.array(list(np.ndindex(*map(len, marks))))
        # The lines of a continuous key lie apart, so that each gets its own descents.
        apart = np.where(space.whole, 1 + 99 * continuous, 1)
        return np.array(list(itertools.product(*marks))), layout * apart, _ON_A_LINE
    # Steps by the powers of this root of x^(count + 1) = x + 1 fill a cube evenly (Roberts, 2018).
    root = np.roots([1, *[0] * (count - 1), -1, -1]).real.max()
    even = (0.5 + np.outer(np.arange(_IN_A_BOX * density), root ** -np.arange(1, count + 1))) % 1
    # Lists of like keys often have their best values close together, near the diagonal.
    shares = np.vstack([np.outer(np.linspace(0.05, 0.95, 10), np.ones(count)), even])
    return space.among_usual(shares), shares, _IN_A_BOX


class _Basins:
    """The lowest point known in each basin, best first. If all points failed, one of those."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        self.bottoms: list[Point] = []
        self._visited: dict[bytes, Point] = {}
        self._tried: set[bytes] = set()

    def explore(self, points: list[Point], layout: np.ndarray) -> None:
        """Descend from the best of the points, and from those that may lie in another basin."""
        count, whole = layout.shape[1], self.surface.space.whole
        nearest = KDTree(layout).query(layout, range(1, min(2 * count + 1, len(points)) + 1))[1]
        order = sorted(range(len(points)), key=lambda at: rank(points[at]))
        starts = [at for at in order if _is_start(points[at], [points[i] for i in nearest[at]])]
        # A walk through whole numbers costs several descents.
        starts = starts[: len(points) // (12 if whole.any() else 4)]
        is_lowest = all(points[order[0]].beats(one, _NOISE * abs(one.loss)) for one in self.bottoms)
        for at in order[:is_lowest] + starts:
            if points[at].z.tobytes() not in self._tried:
                gaps = [abs(points[i].z - points[at].z)[~whole].max(initial=0) for i in nearest[at]]
                step = min([0.2, *filter(None, gaps)]) / 2
                bottom = walk(self.surface, points[at], self._visited, step)
                self._tried |= {points[at].z.tobytes(), bottom.z.tobytes()}
                self._add(bottom)

    def _add(self, point: Point) -> None:
        near = sorted(self.bottoms, key=lambda one: abs(one.z - point.z).max())[:3]
        twins = [one for one in near if not self._are_parted(*sorted((one, point), key=rank))]
        kept = [one for one in self.bottoms if not any(one is twin for twin in twins)]
        self.bottoms = sorted([*kept, min([*twins, point], key=rank)], key=rank)

    def _are_parted(self, better: Point, worse: Point) -> bool:
        """Whether a ridge lies between two minima."""
        way, whole = better.z - worse.z, self.surface.space.whole
        noise = _LOWEST_RIDGE * size_of(worse.loss)
        # A straight line leaves a curved requirement, so along one only the losses can tell.
        is_tied = worse.active.any() and not better.beats(worse, 10 * noise)
        if worse.failed or is_tied or abs(way).max() < 2e-3:
            return False
        between = (worse.z + np.where(whole, np.round(t * way), t * way) for t in (0.5, 0.15, 0.03))
        return any(worse.beats(self.surface.at(z), noise) for z in between)


@np.errstate(all="ignore")
def _is_start(point: Point, neighbours: list[Point]) -> bool:
    """Whether a point may lie in a basin of its own. Inside a plateau there is none."""
    height, slope = point.height
    noise = _NOISE * abs(height)
    for other in (one for one in neighbours if one.beats(point, noise)):
        way, (there, slope_there) = other.z - point.z, other.height
        # If both slopes are much steeper than the chord, a valley and a ridge lie between.
        is_wavy = max(slope @ way, slope_there @ way) < 2 * (there - height)
        if not (slope @ way > noise or (is_wavy and not point.violation)):
            return False
    return any(point.beats(one, noise) or slope @ (point.z - one.z) > noise for one in neighbours)
