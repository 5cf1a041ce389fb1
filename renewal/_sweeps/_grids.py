"""Let many models share few grids, since each grid costs a compilation."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace

import jax

from renewal._solving._model import Model
from renewal._solving._refine import DEFAULT_TOL, first_grid
from renewal._sweeps import POINTS_TO_COMPILE
from renewal.kernels._grid import Grid

# Compiling the levels of a grid takes about as long as this many solves on it (Models I and II).
_SOLVES_PER_COMPILATION = 1200
# A grid for few points is only traced, and then runs so many times slower.
_TRACING_SHARE = 0.25
_INTERPRETED = 1 + (1 - _TRACING_SHARE) * _SOLVES_PER_COMPILATION / POINTS_TO_COMPILE
_LONGEST_RUN = 100
# The share of points that count as few.
_RARE = 0.01


def shared_grids(
    models: Iterable[Model | None], tol: float = DEFAULT_TOL, interpreted: bool = False
) -> list[Grid | None]:
    """For each model a grid about as fine as its plan, or finer; None where there is no plan.

    If few points on a grid will be `interpreted`, more of them get grids of their own.
    """
    plans: list[tuple[tuple, Grid] | None] = []
    families: dict[tuple, dict[Grid, Model]] = defaultdict(dict)
    for model in models:
        if model is None or (grid := _plan(model, tol)) is None:
            plans.append(None)
            continue
        # A count of 0 leaves a part of the method out, so such grids are kept apart.
        family = (jax.tree.structure(model), grid.steps > 0, grid.ticks > 0)
        families[family].setdefault(grid, model)
        plans.append((family, grid))

    counts = Counter(plans)
    typical = statistics.median([_work(plan[1]) for plan in plans if plan] or [0])
    compilation = _SOLVES_PER_COMPILATION * typical

    def cost(work: float) -> float:
        traced = _TRACING_SHARE * compilation + _INTERPRETED * work
        return min(compilation + work, traced if interpreted else math.inf)

    shared: dict[tuple[tuple, Grid] | None, Grid | None] = {None: None}
    for family, examples in families.items():
        points = Counter({grid: counts[family, grid] for grid in examples})
        usual = _without_rare_sizes(points)
        served = Counter(usual[grid] for grid in points.elements())
        joined = _partition(served, {usual[grid]: examples[grid] for grid in usual}, cost)
        shared |= {(family, grid): joined[usual[grid]] for grid in usual}
    return [shared[plan] for plan in plans]


def _without_rare_sizes(points: Counter[Grid]) -> dict[Grid, Grid]:
    """A paced kernel makes do with slightly fewer lags, at the cost of a level or two.

    If only a few points want more, that costs less than all the others would pay for them.
    """
    most = sorted(grid.lags for grid in points.elements())[-1 - int(_RARE * points.total())]
    is_near = {grid: grid.paced and most < grid.lags <= 1.5 * most for grid in points}
    return {grid: replace(grid, lags=most) if is_near[grid] else grid for grid in points}


def _partition(
    points: dict[Grid, int], examples: dict[Grid, Model], cost_of: Callable[[float], float]
) -> dict[Grid, Grid]:
    """Cut the plans, from coarse to fine, into the runs whose joins cost least in all."""
    grids = sorted(points, key=lambda grid: (0 if grid.paced else grid.steps, _work(grid)))
    best: list[tuple[float, dict[Grid, Grid]]] = [(0.0, {})]
    for end in range(1, len(grids) + 1):
        choices = []
        for start in reversed(range(max(0, end - _LONGEST_RUN), end)):
            run = grids[start:end]
            joined = run[0].join(*run[1:]) if run[1:] else run[0]
            if run[1:] and not examples[run[0]].fits(joined):
                break
            work = _work(joined) * sum(map(points.__getitem__, run))
            choices.append((best[start][0] + cost_of(work), start, joined))
        cost, start, joined = min(choices, key=lambda choice: choice[:2])
        best.append((cost, best[start][1] | dict.fromkeys(grids[start:end], joined)))
    return best[-1][1]


def _plan(model: Model, tol: float) -> Grid | None:
    try:
        return first_grid(model, tol)
    except Exception:
        # Solving this point raises the same error, and records it.
        return None


def _work(grid: Grid) -> float:
    """Roughly the cost of a solve, in any unit: assembly grows with the lags, then the march."""
    in_time = (10 + grid.lags) * (1 + grid.steps / (384 if grid.paced else 64)) + grid.ticks / 16
    return 2**grid.level * in_time * math.prod(max(size, 1) for size in grid.sizes)
