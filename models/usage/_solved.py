"""The grid and the operator of the policies that inspect health: HBM, HUBM1 and HUBM2."""

import math
from collections.abc import Collection
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Quantity
from renewal.kernels import LongRun, fits_in_time, plan_time
from renewal.models._quantities import reflected
from renewal.models.usage._amounts import Priced
from renewal.models.usage._lives import Lives
from renewal.models.usage._squared import SquaredInspections
from renewal.models.usage._total_shape import Sizes, certain_failure, shape_panels
from renewal.models.usage._wear_mesh import wear_panels
from renewal.operators import Square, Values

# All periods up to this share one compiled program.
_FEWEST_STEPS = 8
# Size limits: the doubles in any one array, and the products in any one stage.
_MOST_DOUBLES = 2.5e7
_MOST_WORK = 2e11


def plan(model: Any) -> Grid:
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
    if not fits(model, Grid(sizes=sizes)):
        raise InputError(_too_large(model, sizes, level))
    # One tick for each step of the chain, so that any other periods fit the same grid.
    nodes = math.prod(_counts(model, Sizes.on(Grid(sizes=sizes))))
    return plan_time(model.time, resolution=None, atoms=[1.0], nodes=nodes, sizes=sizes)


def fits(model: Any, grid: Grid) -> bool:
    """Whether the grid is within the size limit."""
    sizes, profiles = Sizes.on(grid), len(model.transition)
    (states, wear), is_reduced = _counts(model, sizes), sizes.phases > 1
    rows = states * profiles ** (1 + is_reduced)
    shapes = sizes.shape_panels * sizes.shape_degree + 1
    unknowns = states * (sizes.wear_degree if is_reduced else wear)
    # Results at a time and discounted ones need all nodes, and the downtime within the steps.
    plain = model.time is None and model.discount_rate is None
    tables = sizes.steps * profiles * shapes * (profiles if plain else wear)
    doubles = rows * wear**2, (unknowns if plain else states * wear) ** 2, tables
    work = (
        unknowns**3 * (sizes.wear_panels if is_reduced else 1),
        # An exponential, or a weight on a mesh, takes as long as some hundred products.
        wear**2 * shapes * 500,
        sizes.steps * shapes**2 * (4 * rows + 100 * profiles * (4 if plain else shapes)),
    )
    is_small = max(doubles) <= _MOST_DOUBLES and max(work) <= _MOST_WORK
    return is_small and (model.time is None or fits_in_time(grid, states * wear))


def _too_large(model: Any, sizes: Sizes, level: float) -> str:
    """Blame the first key whose smallest value would make the problem fit."""
    plain, least = model.replace(time=None, discount_rate=None), sizes._replace(phases=1)
    advice = "Shorten usage_period, let it share a factor with every period, or use simulate"
    suspects = [
        ("discount_rate" if model.time is None else "time", sizes, f"Leave it out. {advice}"),
        ("usage_period", least, f"Its clock has too many phases. {advice}"),
        ("period", least._replace(steps=_FEWEST_STEPS), "Use a longer unit of time"),
    ]
    found = ((key, why) for key, smaller, why in suspects if fits(plain, Grid(sizes=smaller)))
    key, why = next(found, ("failure_level", f"It is {level:.3g} scales of wear. Use simulate"))
    return f"{key} = {np.max(model.get(key)):g} is past the size limit. {why}"


def _counts(model: Any, sizes: Sizes) -> tuple[int, int]:
    """The discrete states, and the nodes in wear."""
    profiles = len(model.transition)
    return profiles + (sizes.phases - 1) * profiles**2, sizes.wear_panels * sizes.wear_degree + 1


class Solved(Priced):
    """The operator of these policies."""

    renewals = ("preventive_replacements", "corrective_replacements")

    def __init__(self, model: Any, grid: Grid) -> None:
        super().__init__(model, grid)
        self.start = model.start_profile * self.kernel.wear_nodes
        has_room = self.kernel.schedule.has_room & (jnp.max(model.period) <= Sizes.on(grid).steps)
        self._nan_if_short = jnp.where(has_room, 1.0, jnp.nan)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        found = self.march(self.kernel, names, rate)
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
        return SquaredInspections(self.kernel, square, self.weights(square.name))

    def finished(self, result: Quantity, value: jax.Array) -> tuple[jax.Array, Any]:
        return self._nan_if_short * value, None

    @cached_property
    def long_run(self) -> LongRun:
        if Sizes.on(self.grid).phases == 1:
            return LongRun.of(self.kernel, self.grid, self.start)
        lives = Lives(self.kernel, Sizes.on(self.grid).wear_degree)
        return LongRun.of(lives, self.grid, self.model.start_profile)
