"""The results that a goal needs, and their slopes, over the space and on one grid."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._optimize._entries import Entry, assign, read
from renewal._optimize._goal import Goal
from renewal._optimize._space import Space
from renewal._programs import interpreting, program
from renewal._programs._parallel import map_tasks
from renewal._solving._evaluate import evaluate
from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.kernels._grid import Grid

# A requirement counts as met down to this margin. The last step of the search removes it.
SLACK = 1e-7

# Seconds that an evaluation must take for other threads to be of help.
_WORTH_SHARING = 3e-3


class Point(NamedTuple):
    """The goal at one point. Slopes are with respect to z, and margins are scaled to about 1."""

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
    def rank(self) -> tuple[float, float]:
        """Lower is better: requirements come first, and a failure is worse than anything."""
        return self.violation, math.inf if self.failed else self.loss

    def beats(self, other: "Point", noise: float = 0.0) -> bool:
        """Whether this is better by more than rounding and `noise`."""
        (violation, loss), (other_violation, other_loss) = self.rank, other.rank
        if violation or other_violation:
            return violation < other_violation * (1 - 1e-9)
        return loss < other_loss - noise - 1e-13 * abs(other_loss)


def best_of(points: Iterable[Point]) -> Point:
    """The first of the best points."""
    return min(points, key=lambda point: point.rank)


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
    report: Callable[[], None] = lambda: None
    memory: dict[tuple[Grid, bytes], dict[str, np.ndarray]] = dataclasses.field(
        default_factory=dict
    )

    def at(self, z: np.ndarray) -> Point:
        """The goal at a point of the cube."""
        return self.at_numbers(self.space.place(z), z)

    def at_all(self, places: Iterable[np.ndarray]) -> list[Point]:
        """The goal at several points, which share the cores if they prove slow."""
        places = list(places)
        # The first may include a compilation, so the second tells.
        points = [self.at(z) for z in places[:1]]
        started = time.perf_counter()
        points += [self.at(z) for z in places[1:2]]
        if time.perf_counter() - started > _WORTH_SHARING:
            self._remember_all([self.space.place(z) for z in places[2:]])
        return points + [self.at(z) for z in places[2:]]

    def at_numbers(self, x: np.ndarray, z: np.ndarray) -> Point:
        """The goal at the numbers `x`, with slopes along the coordinates at `z`."""
        tables = self.tables(x)
        margins = [np.empty((0, tables[self.goal.objective].shape[1]))]
        with np.errstate(all="ignore"):
            for need in self.goal.requirements:
                table = need.sign * tables[need.name] / need.scale
                gap = table[:, :1] - need.sign * need.bound / need.scale
                # asinh tames results that range over many orders, such as failure probabilities.
                slopes = np.where(np.isinf(gap), 0.0, table[:, 1:] / np.hypot(1, gap))
                margins.append(np.hstack([np.arcsinh(np.clip(gap, -1e300, 1e300)), slopes]))
            rows = np.vstack([self.goal.sign * tables[self.goal.objective], *margins])
            slopes = rows[:, 1:] @ self.space.jacobian(z)[~self.space.whole]
        return Point(z, x, float(rows[0, 0]), slopes[0], rows[1:, 0], slopes[1:])

    def tables(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The output of `differentiate`. A grid that proves too small grows."""
        if (known := self.memory.get((self.grid, x.tobytes()))) is not None:
            return known
        tables = self.memory[self.grid, x.tobytes()] = self._compute(x)
        self.report()
        if _has_nan(tables) and self._grow(self.space.model_at(x)):
            return self.tables(x)
        return tables

    def finer(self) -> "Surface | None":
        """The same surface one level finer, unless that is past the size limit."""
        middle = self.space.model_at(self.space.place(np.full(len(self.space.axes), 0.5)))
        if self.grid.is_finest or not middle.fits(self.grid.refined()):
            return None
        return dataclasses.replace(self, grid=self.grid.refined())

    def seeking(self, goal: Goal) -> "Surface":
        """The same surface with another goal on the same results."""
        return dataclasses.replace(self, goal=goal)

    def _compute(self, x: np.ndarray) -> dict[str, np.ndarray]:
        moving = tuple(axis.entry for axis in self.space.axes if not axis.limits.whole)
        # A search may end after some dozens of evaluations, which cost less than a compilation.
        with interpreting(math.inf):
            return differentiate(
                self.space.model_at(x), self.grid, names=self.names, entries=moving
            )

    def _remember_all(self, numbers: list[np.ndarray]) -> None:
        """Stop at a point that may grow the grid, so that threads change no answer and no count."""
        new = {x.tobytes(): x for x in numbers if (self.grid, x.tobytes()) not in self.memory}
        with closing(map_tasks(self._compute, new.values())) as computed:
            for key, tables in zip(new, computed, strict=True):
                if _has_nan(tables):
                    return
                self.memory[self.grid, key] = tables
                self.report()

    def _grow(self, model: Model) -> bool:
        try:
            model.check()
            grid = dataclasses.replace(self.grid.join(model.plan()), level=self.grid.level)
        except InputError:
            return False
        if grid == self.grid or not model.fits(grid):
            return False
        self.grid = grid
        return True
