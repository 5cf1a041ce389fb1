"""Let many models share few grids, since each grid costs a compilation."""

import math
from collections import Counter
from collections.abc import Iterable

import jax

from renewal._grid import Grid
from renewal._model import Model

# Compiling for a grid takes about as long as this many solves on it.
_SOLVES_PER_COMPILATION = 300


def shared_grids(models: Iterable[Model | None]) -> list[Grid | None]:
    """For each model a grid at least as fine as its plan; None where there is no plan."""
    examples: dict[tuple, Model] = {}
    plans = []
    for model in models:
        plan = None if model is None else _plan(model)
        if model is not None and plan is not None:
            examples.setdefault(plan, model)
        plans.append(plan)

    counts = Counter(plan for plan in plans if plan is not None)
    groups: list[tuple[Grid, list[tuple]]] = []
    for plan in sorted(counts, key=lambda plan: -_work(plan[1])):
        program, own = plan
        for index, (grid, members) in enumerate(groups):
            joined = grid.join(own)
            waste = sum(counts[one] for one in members) * (_work(joined) - _work(grid))
            waste += counts[plan] * (_work(joined) - _work(own))
            if (
                members[0][0] == program
                and waste <= _SOLVES_PER_COMPILATION * _work(own)
                and all(examples[one].fits(joined) for one in (*members, plan))
            ):
                groups[index] = joined, [*members, plan]
                break
        else:
            groups.append((own, [plan]))
    shared = {plan: grid for grid, members in groups for plan in members}
    return [None if plan is None else shared[plan] for plan in plans]


def _plan(model: Model) -> tuple[tuple, Grid] | None:
    """What else decides the compiled program, and the planned grid."""
    try:
        grid = model.plan()
    except Exception:
        # Solving this point raises the same error, and records it.
        return None
    # A count of 0 leaves a part of the method out, so such grids are kept apart.
    return (jax.tree.structure(model), grid.steps > 0, grid.ticks > 0), grid


def _work(grid: Grid) -> float:
    """Roughly the cost of a solve, in any unit: assembly grows with the lags, then the march."""
    in_time = (4 + grid.lags) * (1 + grid.steps / 64) + grid.ticks / 16
    return 2**grid.level * in_time * math.prod(max(size, 1) for size in grid.sizes)
