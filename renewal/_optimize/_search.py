"""Find every basin: scan the cube, and descend from each point that beats its neighbours."""

import itertools
import math

import numpy as np

from renewal._optimize._axis import INSET
from renewal._optimize._local import descend
from renewal._optimize._surface import Point, Surface, moved, rank

# These limits all trade evaluations against the chance of missing a narrow basin.
# The points that may be added where the slopes hint at a dip, and the basins to descend.
_MOST_BISECTIONS, _MOST_STARTS = 24, 8
# Up to this many combinations of whole numbers are all tried, beside no continuous key or one.
_MOST_COMBINATIONS = (128, 16)


def search(surface: Surface) -> list[Point]:
    """Local minima, the best first. Some may coincide, and all may have failed."""
    axes, continuous = surface.space.axes, np.flatnonzero(~surface.space.whole)
    counts = [round(axis.span) if axis.limits.whole else 1 for axis in axes]
    if len(continuous) < 2 and math.prod(counts) <= _MOST_COMBINATIONS[len(continuous)]:
        places = map(np.array, itertools.product(*((np.arange(n) + 0.5) / n for n in counts)))
        if len(continuous):
            found = [one for z in places for one in _search_line(surface, z, continuous[0])]
        else:
            found = surface.at_all(places)
    elif len(axes) == 1:
        found = _search_line(surface, np.zeros(1), 0)
    else:
        found = _search_cube(surface)
    return sorted(found, key=rank)


def _search_line(surface: Surface, z: np.ndarray, index: int) -> list[Point]:
    """The minima along one axis through `z`."""
    axis = surface.space.axes[index]
    marks = axis.marks()
    line = surface.at_all(np.where(np.arange(len(z)) == index, at, z) for at in marks)
    best = min(line, key=rank)
    for _ in range(0 if axis.limits.whole else _MOST_BISECTIONS):
        gains = [_hidden_gain(*pair, index, best) for pair in itertools.pairwise(line)]
        if not max(gains) > 0:
            break
        gap = int(np.argmax(gains))
        middle = (line[gap].z[index] + line[gap + 1].z[index]) / 2
        line.insert(gap + 1, surface.at(moved(z, index, middle)))
        best = min(line, key=rank)
    starts = []
    for at, point in enumerate(line):
        beside = [*line[max(at - 1, 0) : at], *line[at + 1 : at + 2]]
        # Between its neighbours, a whole number is taken to gain less than the loss rises to them.
        is_hopeless = best.beats(point, max(one.loss for one in (point, *beside)) - point.loss)
        if _starts_a_basin(point, beside, index) and not (axis.limits.whole and is_hopeless):
            starts.append((point, min(abs(one.z[index] - point.z[index]) for one in beside) / 2))
    starts = sorted(starts, key=lambda start: rank(start[0]))[:_MOST_STARTS]
    if axis.limits.whole:
        return [_walk(surface, point, {}) for point, _ in starts] or [best]
    return [descend(surface, point, step) for point, step in starts] or [best]


def _hidden_gain(left: Point, right: Point, index: int, best: Point) -> float:
    """By how much an interval might beat `best`, where its slopes do not explain its rise."""
    width = right.z[index] - left.z[index]
    if width < 2e-3 or (left.failed and right.failed):
        return 0.0
    if left.failed or right.failed:
        return math.inf if width > 0.02 and (best is left or best is right) else 0.0
    if best.violation or (left.violation and right.violation):
        return 0.0
    rises = (width * float(left.slope[index]), width * float(right.slope[index]))
    mismatch = abs(right.loss - left.loss - sum(rises) / 2)
    if not max(0.1 * max(map(abs, rises)), 1e-7 * abs(best.loss)) < mismatch < math.inf:
        return 0.0
    return best.loss - (min(left.loss, right.loss) - mismatch)


def _starts_a_basin(point: Point, beside: list[Point], index: int) -> bool:
    if point.failed:
        return False
    if not any(one.beats(point) for one in beside):
        # Inside a plateau there is nothing to descend.
        return len(beside) == 1 or any(point.beats(one) for one in beside)
    # A slope that leads down towards a higher neighbour has a minimum before it.
    ahead = [one for one in beside if (one.z[index] - point.z[index]) * point.slope[index] < 0]
    return not point.violation and any(point.beats(one) for one in ahead)


def _search_cube(surface: Surface) -> list[Point]:
    """The minima over several axes, from a Sobol sample of 32 to 256 points."""
    # Loading scipy.stats takes a while, and one key does without it.
    from scipy.stats import qmc

    axes = surface.space.axes
    sample = qmc.Sobol(len(axes), seed=0).random_base2(min(4 + math.ceil(len(axes) / 2), 8))
    # Lists of like keys often have their best values close together.
    diagonal = np.linspace(0.05, 0.95, 10)[:, None] * np.ones(len(axes))
    places = np.array([_centred(surface, z) for z in (*sample, *diagonal)])
    scan, starts = surface.at_all(places), []
    for point in sorted(scan, key=rank):
        nearest = np.argsort(np.linalg.norm(places - point.z, axis=1))[1 : 4 + len(axes)]
        if not point.failed and not any(scan[other].beats(point) for other in nearest):
            starts.append(point)
    if not starts:
        return scan[:1]
    settled: dict[bytes, Point] = {}
    most = _MOST_STARTS // 2 if surface.space.whole.any() else _MOST_STARTS
    found = [_walk(surface, start, settled) for start in starts[:most]]
    for _ in range(2 * len(axes)):
        best = min(found, key=rank)
        # A key that was left on a plateau has no slope to follow, so try each one along its axis.
        lines = (
            moved(best.z, i, at) for i, axis in enumerate(axes) for at in axis.marks(sparse=True)
        )
        rival = min(surface.at_all(lines), key=rank)
        if not rival.beats(best, 1e-10 * abs(best.loss)):
            break
        found.append(_walk(surface, rival, settled))
    # The descents of a walk are rough, and may have misjudged close rivals.
    best = min(found, key=rank)
    close = [one for one in settled.values() if not best.beats(one, 1e-4 * abs(best.loss))]
    return [*(descend(surface, point, 0.03) for point in sorted(close, key=rank)[:4]), *found]


def _centred(surface: Surface, z: np.ndarray) -> np.ndarray:
    """The same numbers, with each whole one at the middle of its cell."""
    inset = np.where(surface.space.whole, 0.0, INSET)
    pairs = zip(surface.space.axes, np.clip(z, inset, 1 - inset), strict=True)
    return np.array([a.coordinate(a.value(at)) if a.limits.whole else at for a, at in pairs])


def _walk(surface: Surface, point: Point, settled: dict[bytes, Point]) -> Point:
    """Step through whole numbers while that helps, optimising the other keys at each step.

    `settled` keeps the best point for each combination of whole numbers, for later walks too.
    """
    whole = surface.space.whole
    if not whole.any():
        return descend(surface, point)
    point = descend(surface, point, rough=True)
    cells = whole / np.array([axis.span for axis in surface.space.axes])
    moves = [*np.diag(cells)[whole], *([cells] if whole.sum() > 1 else [])]
    key = point.x[whole].tobytes()
    settled[key] = min(point, settled.get(key, point), key=rank)

    def step(origin: Point, move: np.ndarray) -> Point:
        z = _centred(surface, origin.z + move)
        key = surface.space.place(z)[whole].tobytes()
        if key not in settled:
            settled[key] = descend(surface, surface.at(z), 0.03, rough=True)
        return settled[key]

    before = None
    while point is not before:
        before = point
        for move in (sign * move for move in moves for sign in (1, -1)):
            while (trial := step(point, move)).beats(point):
                point, move = trial, 2 * move
    return point
