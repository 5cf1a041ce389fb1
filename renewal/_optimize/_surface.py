"""The results that a goal needs, and their slopes, over the space and on one grid."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._optimize._entries import Entry, assign, read
from renewal._optimize._goal import Goal
from renewal._optimize._space import INSET, Side, Space
from renewal._programs import program
from renewal._programs._parallel import map_tasks
from renewal._solving._evaluate import evaluate
from renewal._solving._model import Model
from renewal.kernels._grid import Grid

Progress = Callable[[int, Any], None]
Tables = dict[str, np.ndarray]

# A requirement counts as met down to this margin, since SLSQP may end just outside it.
SLACK = 1e-7
# Below this margin a requirement binds. It lies above what a descent leaves of a binding margin.
ACTIVE_MARGIN = 1e-5


class Point(NamedTuple):
    """The goal at the coordinates `z`, which stand for the numbers `x`. Slopes are in z.

    A margin is positive where its requirement is met, and is scaled to about 1. The `violation`
    says how far they are from being met. It is infinite where the model gave no usable number.
    A minimum that Newton's method found keeps the `matrix` of its steps.
    """

    space: Space
    z: np.ndarray
    x: np.ndarray
    loss: float
    slope: np.ndarray
    margins: np.ndarray
    margin_slopes: np.ndarray
    violation: float
    matrix: np.ndarray | None = None

    @property
    def failed(self) -> bool:
        """Whether the model gave no usable number here."""
        return self.violation == math.inf

    @property
    def active(self) -> np.ndarray:
        """Marks the margins that bind."""
        return self.margins < ACTIVE_MARGIN

    @property
    def inner(self) -> np.ndarray:
        """Marks the continuous axes on which the point is clear of both ends."""
        return ~self.space.whole & (abs(self.z - self.space.ends) > 2 * INSET).all(axis=0)

    @property
    def edges(self) -> list[Side]:
        """The sides on which the point lies at an end."""
        is_near = abs(self.z - self.space.ends) <= 2 * INSET
        return [(index, side) for index, side in self.space.sides if is_near[side, index]]

    @property
    def scales(self) -> np.ndarray:
        """How fast each number changes with its own coordinate."""
        return np.abs(np.diag(self.space.jacobian(self.z)))

    @property
    def height(self) -> tuple[float, np.ndarray]:
        """What a descent lowers, with its slope: any violation, or else the loss."""
        if not 0 < self.violation < math.inf:
            return self.loss, self.slope
        broken = self.margins < 0
        return self.violation, self.margins[broken] @ self.margin_slopes[broken] / self.violation

    def beats(self, other: "Point", noise: float = 0.0) -> bool:
        """Whether this is better by more than rounding and `noise`."""
        if self.violation or other.violation:
            return self.violation < other.violation * (1 - 1e-9)
        return self.loss < other.loss - noise - 1e-13 * abs(other.loss)


def rank(point: Point) -> tuple[float, float]:
    """A key to sort by, best first: requirements come before the loss, and a failure is last."""
    return point.violation, math.inf if point.failed else point.loss


def moved(numbers: np.ndarray, index: Any, to: Any) -> np.ndarray:
    """A copy with some items changed."""
    numbers = numbers.copy()
    numbers[index] = to
    return numbers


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
    if len(entries) == 1:
        # `jacfwd` would go through the whole trace once more, for a batch of one direction.
        _, slopes, flat = jax.jvp(values, (x,), (np.ones(1),), has_aux=True)
    else:
        # Forward mode compiles faster and needs no tape, which outweighs a few more passes.
        mode = jax.jacfwd if len(entries) <= 6 * len(names) else jax.jacrev
        slopes, flat = mode(values, has_aux=True)(x)
    return {name: jnp.column_stack([flat[name], slopes[name]]) for name in names}


class Surface(NamedTuple):
    """A goal over a space. Copies share `memory`, so nothing is evaluated twice."""

    space: Space
    goal: Goal
    names: tuple[str, ...]
    grid: Grid
    progress: Progress | None
    memory: dict[tuple[Grid, bytes], Tables]

    def on(self, level: int) -> "Surface":
        """The same surface on another level of its grid."""
        return self._replace(grid=dataclasses.replace(self.grid, level=level))

    def at(self, z: np.ndarray) -> Point:
        """The goal at some coordinates."""
        return self._point(z, self.space.place(z))

    def at_all(self, places: Iterable[np.ndarray]) -> list[Point]:
        """The goal at several points, which share the cores."""
        pairs = [(z, self.space.place(z)) for z in places]
        new = {x.tobytes(): x for _, x in pairs if (self.grid, x.tobytes()) not in self.memory}
        for key, tables in zip(new, map_tasks(self._compute, new.values()), strict=True):
            self.memory[self.grid, key] = tables
        return [self._point(z, x) for z, x in pairs]

    def shifted(self, point: Point, axes: Any, step: Any) -> Point:
        """The goal a step away along some axes, or at the edge of the box if that comes first."""
        z = self.space.inside(moved(point.z, axes, point.z[axes] + step))
        return self.at(moved(point.z, axes, z[axes]))

    def along(self, point: Point, index: int, value: float) -> Point:
        """The goal with one number changed and the others held, even those that it bounds."""
        return self._point(point.z, moved(point.x, index, value))

    def tables(self, x: np.ndarray) -> Tables:
        """The output of `differentiate`."""
        if (self.grid, x.tobytes()) not in self.memory:
            self.memory[self.grid, x.tobytes()] = self._compute(x)
        if self.progress is not None:
            self.progress(len(self.memory), None)
        return self.memory[self.grid, x.tobytes()]

    def lost(self) -> list[np.ndarray]:
        """The numbers at which the model gave NaN, as it does where the grid is too small."""
        here = {x: [*one.values()] for (grid, x), one in self.memory.items() if grid == self.grid}
        return [np.frombuffer(x) for x in here if np.isnan(np.vstack(here[x])[:, 0]).any()]

    @np.errstate(all="ignore")
    def _point(self, z: np.ndarray, x: np.ndarray) -> Point:
        tables = self.tables(x)
        parts = [self.goal.sign * tables[self.goal.objective]]
        for need in self.goal.requirements:
            table = need.sign * tables[need.name] / need.scale
            gap = table[:, :1] - need.sign * need.bound / need.scale
            # asinh tames results that range over many orders, such as failure probabilities.
            slopes = np.where(np.isinf(gap), 0.0, table[:, 1:] / np.hypot(1, gap))
            parts.append(np.hstack([np.arcsinh(np.clip(gap, -1e300, 1e300)), slopes]))
        rows = np.concatenate(parts)
        loss, *margins = rows[:, 0].tolist()
        slopes = rows[:, 1:] @ self.space.jacobian(z)[~self.space.whole]
        violation = math.hypot(*(min(margin, 0) for margin in margins))
        violation = violation * (violation > SLACK) if math.isfinite(loss + violation) else math.inf
        return Point(self.space, z, x, loss, slopes[0], rows[1:, 0], slopes[1:], violation)

    def _compute(self, x: np.ndarray) -> Tables:
        moving = tuple(axis.entry for axis in self.space.axes if not axis.limits.whole)
        return differentiate(self.space.model_at(x), self.grid, names=self.names, entries=moving)
