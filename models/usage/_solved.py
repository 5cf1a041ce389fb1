"""The grid and the operator of the policies that inspect health: HBM, HUBM1 and HUBM2."""

import math
from collections.abc import Collection
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Quantity, discounting
from renewal.kernels import LongRun, fits_in_time, plan_time
from renewal.models._quantities import reflected
from renewal.models.usage._amounts import Priced
from renewal.models.usage._kernel import Inspections, Sizes, shape_degree, wear_degree
from renewal.models.usage._lives import Lives
from renewal.models.usage._parameters import Setup
from renewal.models.usage._schedule import Schedule, outcome_count, state_count
from renewal.models.usage._squared import SquaredInspections
from renewal.models.usage._total_shape import certain_failure, shape_panels
from renewal.models.usage._wear_mesh import wear_panels
from renewal.operators import Square, Values

# All periods up to this share one compiled program.
_FEWEST_STEPS = 8
# Size limits: the doubles in any one array, and the products in any one stage.
_MOST_DOUBLES = 2.5e7
_MOST_WORK = 2e11


def plan(model: Setup) -> Grid:
    """The grid for a model with NumPy leaves."""
    level = float(model.failure_level * model.wear.inverse_scale)
    periods = [int(period) for period in np.ravel(model.period)]
    clock = int(model.usage_period) if model.policy == "hubm2" else 1
    steps = max(_FEWEST_STEPS, Grid.round_up(max(periods)))
    largest = min(steps * float(np.max(model.shapes)), float(certain_failure(level)))
    sizes = Sizes(
        steps=steps,
        phases=Grid.round_up(clock // math.gcd(clock, *periods)),
        wear_panels=wear_panels(Grid.round_up(level), np.asarray(model.threshold).size),
        shape_panels=shape_panels(Grid.round_up(largest)),
    )
    grid = Grid(sizes=sizes)
    if not _fits_long_run(model, grid):
        raise InputError(_too_large(model, sizes, level))
    nodes = _nodes(model, grid)
    for key, results in (("time", "results at a time"), ("discount_rate", "discounted results")):
        if (value := getattr(model, key)) is not None and nodes**2 > _MOST_DOUBLES:
            raise InputError(
                f"{key} = {np.max(value):g} is past the size limit: {results} need all {nodes} "
                "nodes at once. Leave it out, or choose a usage_period that shares a factor with "
                "every period"
            )
    if model.time is None:
        return grid
    # One tick for each step of the chain, so that any other periods fit the same grid.
    return plan_time(model.time, resolution=None, atoms=[1.0], nodes=nodes, sizes=sizes)


def fits(model: Setup, grid: Grid) -> bool:
    """Whether the grid is within the size limit."""
    nodes = _nodes(model, grid)
    in_time = model.time is None or (nodes**2 <= _MOST_DOUBLES and fits_in_time(grid, nodes))
    for_ever = model.discount_rate is None or nodes**2 <= _MOST_DOUBLES
    return in_time and for_ever and _fits_long_run(model, grid)


def kernel(model: Setup, grid: Grid) -> Inspections:
    """The kernel from one health inspection to the next."""
    sizes, rate = Sizes.on(grid), model.wear.inverse_scale
    schedule = Schedule(
        periods=jnp.broadcast_to(model.period, len(model.transition)).astype(int),
        clock=jnp.asarray(model.usage_period if model.policy == "hubm2" else 1).astype(int),
        restarts=model.usage_after_replacement == "restart",
        phases=sizes.phases,
    )
    return Inspections.of(
        schedule,
        jnp.asarray(model.shapes),
        model.transition / jnp.sum(model.transition, axis=1, keepdims=True),
        jnp.ravel(jnp.asarray(model.threshold)) * rate,
        model.failure_level * rate,
        grid,
    )


class Solved(Priced):
    """The operator of these policies."""

    renewals = ("preventive_replacements", "corrective_replacements")

    def __init__(self, model: Setup, grid: Grid) -> None:
        super().__init__(model, grid)
        self.start = model.start_profile * self.kernel.wear_nodes
        has_room = self.kernel.schedule.has_room & (jnp.max(model.period) <= Sizes.on(grid).steps)
        self._nan_if_short = jnp.where(has_room, 1.0, jnp.nan)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        found = self.march(self.kernel if rate is None else self.kernel.with_knots(), names, rate)
        return self.with_clock(jax.tree.map(reflected, found), rate, timed=True)

    def rates(self, names: Collection[str], rate: Any = None) -> Values:
        found = super().rates([name for name in names if name in self.kernel.rewards], rate)
        return self.with_clock(jax.tree.map(reflected, found), rate, timed=False)

    def squared(self, square: Square) -> SquaredInspections:
        if square.future is None and (nodes := 2 * self.kernel.size) ** 2 > _MOST_DOUBLES:
            raise InputError(
                f"a deviation at a time needs {nodes} nodes at once, which is past the size limit. "
                "Loosen the tolerance, or use simulate"
            )
        return SquaredInspections(self.kernel.with_knots(), square, self.weights(square.name))

    def finished(self, result: Quantity, value: jax.Array) -> tuple[jax.Array, Any]:
        return self._nan_if_short * value, None

    @cached_property
    def long_run(self) -> LongRun:
        if Sizes.on(self.grid).phases == 1:
            return LongRun.of(self.kernel, self.grid, self.start)
        lives = Lives.of(self.kernel, wear_degree(self.grid))
        return LongRun.of(lives, self.grid, self.model.start_profile)

    def for_ever(self, rate: Any) -> Any:
        return discounting.Forever.of(self.kernel.with_knots(), self.grid, rate)


def _wear_nodes(grid: Grid) -> int:
    return Sizes.on(grid).wear_panels * wear_degree(grid) + 1


def _nodes(model: Setup, grid: Grid) -> int:
    return state_count(len(model.transition), Sizes.on(grid).phases) * _wear_nodes(grid)


def _fits_long_run(model: Setup, grid: Grid) -> bool:
    sizes, profiles, wear = Sizes.on(grid), len(model.transition), _wear_nodes(grid)
    states = state_count(profiles, sizes.phases)
    rows = states * outcome_count(profiles, sizes.phases)
    shapes = sizes.shape_panels * shape_degree(grid) + 1
    unknowns = states * (wear if sizes.phases == 1 else wear_degree(grid))
    # Results at a time and discounted ones read the downtime within the steps.
    plain = model.time is None and model.discount_rate is None
    tables = sizes.steps * profiles * shapes * (profiles if plain else wear)
    work = (
        unknowns**3 * (1 if sizes.phases == 1 else sizes.wear_panels),
        # An exponential, or a weight on a mesh, takes as long as some hundred products.
        wear**2 * shapes * 500,
        sizes.steps * shapes**2 * (4 * rows + 100 * profiles * (4 if plain else shapes)),
    )
    return max(rows * wear**2, unknowns**2, tables) <= _MOST_DOUBLES and max(work) <= _MOST_WORK


def _too_large(model: Setup, sizes: Sizes, level: float) -> str:
    """Blame the key whose smallest value would make the problem fit."""

    def fits_with(**smaller: int) -> bool:
        return _fits_long_run(model, Grid(sizes=sizes._replace(**smaller)))

    if fits_with(phases=1):
        return (
            f"usage_period = {model.usage_period:g} is past the size limit: its clock has too many "
            "phases. Shorten it, let it share a factor with every period, or use simulate"
        )
    if fits_with(phases=1, steps=_FEWEST_STEPS):
        return (
            f"period = {np.max(model.period):g} is past the size limit. Use a longer unit of time"
        )
    return (
        f"failure_level = {model.failure_level:g} is past the size limit: it is {level:.3g} times "
        f"the scale of the wear, with {len(model.transition)} profiles. Use simulate"
    )
