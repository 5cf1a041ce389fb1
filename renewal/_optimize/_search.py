"""Find every basin: scan the cube, and descend from each point that beats its neighbours."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from renewal._optimize._local import INSET, descend, moved
from renewal._optimize._space import Axis
from renewal._optimize._surface import Point, Surface, best_of

_MOST_STARTS = 8
_MOST_BISECTIONS = 24
_ALL_WHOLE_POINTS = 128
_ALL_WHOLE_LINES = 16
_WHOLE_MARKS_PER_DECADE = 24


def search(surface: Surface) -> list[Point]:
    """Local minima, the best first. Some may coincide, and all may have failed."""
    space = surface.space
    continuous = np.flatnonzero(~space.whole)
    combinations = math.prod(axis.size for axis in space.axes if axis.limits.whole)
    if not len(continuous) and combinations <= _ALL_WHOLE_POINTS:
        found = surface.at_all(_combinations(surface))
    elif not len(continuous) and len(space.axes) == 1:
        found = _search_whole_line(surface)
    elif len(continuous) == 1 and combinations <= _ALL_WHOLE_LINES:
        lines = (_search_line(surface, z, continuous[0]) for z in _combinations(surface))
        found = list(itertools.chain.from_iterable(lines))
    else:
        found = _search_cube(surface)
    return sorted(found, key=lambda point: point.rank)


def _marks(axis: Axis, count: int = 17) -> np.ndarray:
    """Coordinates that cover an axis evenly, ends included."""
    if axis.limits.whole:
        values = np.linspace(axis.low, axis.high, min(axis.size, count))
        if axis.size > 2 * count:
            # As many in each decade, so that a wide range does not hide its low end.
            ratios = np.geomspace(1, axis.size, round(count * math.log10(axis.size)))
            values = axis.low - 1 + ratios
        return np.array([axis.coordinate(value) for value in np.unique(values.round())])
    if axis.is_stretched:
        count = min(max(count, round(axis.span * count / 10)), 10 * count)
    return np.linspace(INSET, 1 - INSET, count)


def _combinations(surface: Surface) -> Iterator[np.ndarray]:
    marks = [_marks(a, a.size) if a.limits.whole else [0.5] for a in surface.space.axes]
    return map(np.array, itertools.product(*marks))


def _search_line(surface: Surface, z: np.ndarray, index: int) -> list[Point]:
    marks = _marks(surface.space.axes[index])
    line = surface.at_all(moved(z, index, at) for at in marks)
    for _ in range(_MOST_BISECTIONS):
        best = best_of(line)
        gaps = [_hidden_gain(*pair, index, best) for pair in itertools.pairwise(line)]
        if not max(gaps) > 0:
            break
        gap = int(np.argmax(gaps))
        middle = (line[gap].z[index] + line[gap + 1].z[index]) / 2
        line.insert(gap + 1, surface.at(moved(z, index, middle)))
    starts = []
    for at, point in enumerate(line):
        beside = [*line[max(at - 1, 0) : at], *line[at + 1 : at + 2]]
        if _starts_a_basin(point, beside, index):
            starts.append((point, min(abs(one.z[index] - point.z[index]) for one in beside) / 2))
    starts.sort(key=lambda start: start[0].rank)
    return [descend(surface, *start) for start in starts[:_MOST_STARTS]] or [best_of(line)]


def _search_whole_line(surface: Surface) -> list[Point]:
    """Walk from each point of a scan that its neighbours do not beat."""
    marks = _marks(surface.space.axes[0], _WHOLE_MARKS_PER_DECADE)
    line = surface.at_all(np.array([at]) for at in marks)
    best, starts = best_of(line), []
    for at, point in enumerate(line):
        beside = line[max(at - 1, 0) : at + 2]
        # Between its neighbours the loss falls by less than it rises to them.
        may_win = not best.beats(point, max(one.loss for one in beside) - point.loss)
        if point is best or (may_win and not any(one.beats(point) for one in beside)):
            starts.append(point)
    starts.sort(key=lambda point: point.rank)
    return [_walk(surface, start, {}) for start in starts[:_MOST_STARTS]]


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
    # Loading scipy.stats takes a while, and one key does without it.
    from scipy.stats import qmc

    axes = surface.space.axes
    sample = qmc.Sobol(len(axes), seed=0).random_base2(min(4 + math.ceil(len(axes) / 2), 8))
    # Lists of like keys often have their best values close together.
    diagonal = np.linspace(0.05, 0.95, 10)[:, None] * np.ones(len(axes))
    scan = surface.at_all(_centred(surface, z) for z in (*sample, *diagonal))
    places = np.array([point.z for point in scan])
    starts = []
    for point in scan:
        nearest = np.argsort(np.linalg.norm(places - point.z, axis=1))[1 : 4 + len(axes)]
        if not point.failed and not any(scan[other].beats(point) for other in nearest):
            starts.append(point)
    starts.sort(key=lambda point: point.rank)
    settled: dict[bytes, Point] = {}
    most = _MOST_STARTS // 2 if surface.space.whole.any() else _MOST_STARTS
    found = [_walk(surface, start, settled) for start in starts[:most]]
    if not found:
        return scan[:1]
    for _ in range(2 * len(axes)):
        best = best_of(found)
        # A key that was left on a plateau has no slope to follow, so try each one along its axis.
        lines = (moved(best.z, i, at) for i, axis in enumerate(axes) for at in _marks(axis, 8))
        rival = best_of(surface.at_all(lines))
        if not rival.beats(best, 1e-10 * abs(best.loss)):
            break
        found.append(_walk(surface, rival, settled))
    if not settled:
        return found
    # Rough descents may have misjudged close rivals.
    best = best_of(found)
    close = [one for one in settled.values() if not best.beats(one, 1e-4 * abs(best.loss))]
    close.sort(key=lambda point: point.rank)
    return [*(descend(surface, point, 0.03) for point in close[:4]), *found]


def _centred(surface: Surface, z: np.ndarray) -> np.ndarray:
    """The same numbers, with each whole one at the middle of its cell."""
    inset = np.where(surface.space.whole, 0.0, INSET)
    pairs = zip(surface.space.axes, np.clip(z, inset, 1 - inset), strict=True)
    return np.array([a.coordinate(a.value(at)) if a.limits.whole else at for a, at in pairs])


def _walk(surface: Surface, point: Point, settled: dict[bytes, Point]) -> Point:
    """Step through whole numbers while that helps, optimising the other keys at each step."""
    whole = surface.space.whole
    if not whole.any():
        return descend(surface, point)
    point = descend(surface, point, rough=True)
    cells = np.array([1 / axis.size if axis.limits.whole else 0 for axis in surface.space.axes])
    moves = [*np.diag(cells)[whole], *([cells] if whole.sum() > 1 else [])]
    key = point.x[whole].tobytes()
    settled[key] = best_of([point, settled.get(key, point)])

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
