"""The results that a goal needs, and their slopes, over the space and on one grid."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._optimize._axis import INSET
from renewal._optimize._entries import Entry, assign, read
from renewal._optimize._goal import Goal
from renewal._optimize._space import Side, Space
from renewal._programs import compiled, program
from renewal._programs._parallel import map_tasks
from renewal._solving._evaluate import evaluate
from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.kernels._grid import Grid

# A requirement counts as met down to this margin, since SLSQP may end just outside it.
SLACK = 1e-7
# Below this margin a requirement binds. It lies above what a descent leaves of a binding margin.
ACTIVE_MARGIN = 1e-5
# An evaluation that takes fewer seconds than this gains less from threads than they cost.
_WORTH_SHARING = 3e-3


class Point(NamedTuple):
    """The goal at the coordinates `z`, which stand for the numbers `x`. Slopes are in z.

    A margin is positive where its requirement is met, and is scaled to about 1.
    """

    space: Space
    z: np.ndarray
    x: np.ndarray
    loss: float
    slope: np.ndarray
    margins: np.ndarray
    margin_slopes: np.ndarray

    @property
    def failed(self) -> bool:
        """Whether the model gave no usable number here."""
        return not math.isfinite(self.loss) or any(map(math.isnan, self.margins))

    @property
    def violation(self) -> float:
        """How far the requirements are from being met."""
        if self.failed:
            return math.inf
        shortfall = math.hypot(*(margin for margin in self.margins if margin < 0))
        return shortfall if shortfall > SLACK else 0.0

    @property
    def active(self) -> np.ndarray:
        """Marks the margins that bind."""
        return self.margins < ACTIVE_MARGIN

    @property
    def inner(self) -> np.ndarray:
        """Marks the continuous axes on which the point is clear of both ends."""
        return ~self.space.whole & (abs(self.z - 0.5) < 0.5 - 2 * INSET)

    @property
    def edges(self) -> list[Side]:
        """The sides on which the point lies at the edge of its window."""
        return [
            (index, side)
            for index, axis in enumerate(self.space.axes)
            for side in (0, 1)
            if abs(self.z[index] - side) <= (0.75 / axis.span if axis.limits.whole else 2 * INSET)
        ]

    @property
    def scales(self) -> np.ndarray:
        """How fast each number changes with its own coordinate."""
        return np.abs(np.diag(self.space.jacobian(self.z)))

    def beats(self, other: "Point", noise: float = 0.0) -> bool:
        """Whether this is better by more than rounding and `noise`."""
        if self.violation or other.violation:
            return self.violation < other.violation * (1 - 1e-9)
        return self.loss < other.loss - noise - 1e-13 * abs(other.loss)


def rank(point: Point) -> tuple[float, float]:
    """A key to sort by, best first: requirements come before the loss, and a failure is last."""
    return point.violation, math.inf if point.failed else point.loss


def moved(z: np.ndarray, axes: Any, to: np.ndarray | float) -> np.ndarray:
    """A copy of `z` with some coordinates changed, and kept inside the cube."""
    z = z.copy()
    z[axes] = np.clip(to, INSET, 1 - INSET)
    return z


@program
def differentiate(
    model: Model, grid: Grid, *, names: tuple[str, ...], entries: tuple[Entry, ...]
) -> dict[str, jax.Array]:
    """For each result, a row per element: its value, then its derivative in each entry."""

    def values(x: jax.Array) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
        found = evaluate(assign(model, entries, x), grid, names)
        flat = {name: jnp.ravel(found[name]) for name in names}
        return flat, flat

    x = read(model, entries, jnp)
    if not entries:
        return {name: value[:, None] for name, value in values(x)[0].items()}
    if len(entries) == 1:
        # `jacfwd` would go through the whole trace once more, for a batch of one direction.
        _, slopes, flat = jax.jvp(values, (x,), (np.ones(1),), has_aux=True)
    else:
        # Forward mode compiles faster and needs no tape, which outweighs a few more passes.
        mode = jax.jacfwd if len(entries) <= 6 * len(names) else jax.jacrev
        slopes, flat = mode(values, has_aux=True)(x)
    return {name: jnp.column_stack([flat[name], slopes[name]]) for name in names}


def _has_nan(tables: dict[str, np.ndarray]) -> bool:
    return any(np.isnan(table[:, 0]).any() for table in tables.values())


@dataclasses.dataclass
class Surface:
    """A goal over a space. Copies share `memory`, so nothing is evaluated twice."""

    space: Space
    goal: Goal
    grid: Grid
    names: tuple[str, ...]
    progress: Callable[[int, Any], None] | None = None
    is_repeated: bool = False
    memory: dict[tuple[Grid, bytes], dict[str, np.ndarray]] = dataclasses.field(
        default_factory=dict
    )

    def at(self, z: np.ndarray) -> Point:
        """The goal at a point of the cube."""
        return self._point(z, self.space.place(z))

    def shifted(self, point: Point, axes: Any, step: np.ndarray | float) -> Point:
        """The goal a step away along some axes, or at the edge of the cube if that comes first."""
        return self.at(moved(point.z, axes, point.z[axes] + step))

    def along(self, point: Point, index: int, value: float) -> Point:
        """The goal with one number changed and the others held, even those that it bounds."""
        return self._point(point.z, np.where(np.arange(len(point.x)) == index, value, point.x))

    def at_all(self, places: Iterable[np.ndarray]) -> list[Point]:
        """The goal at several points, which share the cores if they prove slow."""
        places = list(places)
        # The first may include a compilation, so the second is the one to time.
        points = [self.at(z) for z in places[:1]]
        started = time.perf_counter()
        points += [self.at(z) for z in places[1:2]]
        if time.perf_counter() - started > _WORTH_SHARING:
            self._remember_all([self.space.place(z) for z in places[2:]])
        return points + [self.at(z) for z in places[2:]]

    def tables(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The output of `differentiate`. A grid that proves too small grows."""
        if (self.grid, x.tobytes()) not in self.memory:
            self._remember(x.tobytes(), self._compute(x))
        tables = self.memory[self.grid, x.tobytes()]
        # A remembered NaN counts too: it may have come from a copy, whose grid alone then grew.
        return self.tables(x) if _has_nan(tables) and self._grow(self.space.model_at(x)) else tables

    def finer(self) -> "Surface | None":
        """The same surface one level finer, unless that is past the size limit."""
        if self.grid.is_finest or not self.space.middle.fits(self.grid.refined()):
            return None
        return dataclasses.replace(self, grid=self.grid.refined())

    def seeking(self, goal: Goal) -> "Surface":
        """The same surface with another goal on the same results."""
        return dataclasses.replace(self, goal=goal)

    def _point(self, z: np.ndarray, x: np.ndarray) -> Point:
        tables = self.tables(x)
        parts = [self.goal.sign * tables[self.goal.objective]]
        with np.errstate(all="ignore"):
            for need in self.goal.requirements:
                table = need.sign * tables[need.name] / need.scale
                gap = table[:, :1] - need.sign * need.bound / need.scale
                # asinh tames results that range over many orders, such as failure probabilities.
                slopes = np.where(np.isinf(gap), 0.0, table[:, 1:] / np.hypot(1, gap))
                parts.append(np.hstack([np.arcsinh(np.clip(gap, -1e300, 1e300)), slopes]))
            rows = np.vstack(parts)
            slopes = rows[:, 1:] @ self.space.jacobian(z)[~self.space.whole]
        return Point(self.space, z, x, float(rows[0, 0]), slopes[0], rows[1:, 0], slopes[1:])

    def _compute(self, x: np.ndarray) -> dict[str, np.ndarray]:
        moving = tuple(axis.entry for axis in self.space.axes if not axis.limits.whole)
        model = self.space.model_at(x)
        # One search may end after some dozens of evaluations, which cost less than a compilation.
        with compiled(self.is_repeated):
            return differentiate(model, self.grid, names=self.names, entries=moving)

    def _remember(self, key: bytes, tables: dict[str, np.ndarray]) -> None:
        self.memory[self.grid, key] = tables
        if self.progress is not None:
            self.progress(len(self.memory), None)

    def _remember_all(self, numbers: list[np.ndarray]) -> None:
        """Stop at a point that may grow the grid, so that threads change no answer and no count."""
        new = {x.tobytes(): x for x in numbers if (self.grid, x.tobytes()) not in self.memory}
        with closing(map_tasks(self._compute, new.values())) as computed:
            for key, tables in zip(new, computed, strict=True):
                if _has_nan(tables):
                    return
                self._remember(key, tables)

    def _grow(self, model: Model) -> bool:
        if isinstance(plan := plan_of(model), InputError):
            return False
        grid = dataclasses.replace(self.grid.join(plan), level=self.grid.level)
        if grid == self.grid or not model.fits(grid):
            return False
        self.grid = grid
        return True


def plan_of(model: Model) -> Grid | InputError:
    """The grid that a model plans, or its reason to refuse these parameters."""
    try:
        model.check()
        return model.plan()
    except InputError as error:
        return error
