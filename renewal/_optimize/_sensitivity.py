"""Derivatives of an optimum in the other parameters, by implicit differentiation.

At the optimum the Lagrangian L has no slope in the free numbers x, and the binding requirements c
hold with equality. Both stay true as a parameter p moves, so

    [L_xx  c_xᵀ] [dx/dp]     [L_xp]
    [c_x    0  ] [dλ/dp] = − [c_p ].

A number on one of the model's own bounds follows that bound; a whole number stays.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal._optimize._confirm import Answer
from renewal._optimize._entries import Entry, assign, entries_below, read
from renewal._optimize._local import ACTIVE_MARGIN, inner_axes
from renewal._optimize._newton import bordered, lagrange_multipliers, solve_scaled
from renewal._optimize._space import range_of
from renewal._optimize._surface import differentiate
from renewal._optimize._windows import edges
from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.kernels._grid import Grid

_STEP = 1e-5


@dataclasses.dataclass(frozen=True, eq=False)
class Conditions:
    """What holds at an optimum. `model` and `grid` are those of its results, `names`."""

    answer: Answer
    model: Model
    grid: Grid
    names: tuple[str, ...]

    def derivatives(self, parameters: Sequence[Entry]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Those of the optimised numbers and of each flattened result, a column per parameter."""
        surface, point = self.answer.surface, self.answer.point
        optimised = self.optimised()
        free = inner_axes(surface, point) & ~self.answer.idle
        moving = [one for one in parameters if not (one in optimised or self._is_whole(one))]
        causes = [*(optimised[index] for index in np.flatnonzero(free)), *moving]
        # Rows: the optimised numbers, then the parameters. Columns: the causes.
        motion = np.vstack([self._following(causes), np.eye(len(causes))[free.sum() :]])
        used = np.flatnonzero(motion.any(axis=1))
        entries = tuple([*optimised, *moving][index] for index in used)

        def slopes(shift: np.ndarray) -> dict[str, np.ndarray]:
            model = assign(self.model, entries, read(self.model, entries) + motion[used] @ shift)
            names = tuple(dict.fromkeys([*self.names, *surface.names]))
            tables = differentiate(model, self.grid, names=names, entries=entries)
            return {name: np.asarray(table)[:, 1:] @ motion[used] for name, table in tables.items()}

        with np.errstate(all="ignore"):
            central = slopes(np.zeros(len(causes)))
            steps = _STEP * np.abs(np.diag(surface.space.jacobian(point.z)))
            steps *= np.minimum(1, (0.5 - abs(point.z - 0.5)) / (2 * _STEP))
            steps = steps[free]
            count = len(steps)
            first = self._rows(central)
            weights = np.append(1.0, -lagrange_multipliers(first[0, :count], first[1:, :count]))
            second = np.reshape(
                [
                    weights @ (self._rows(slopes(shift)) - self._rows(slopes(-shift))) / (2 * step)
                    for step, shift in zip(
                        steps, steps[:, None] * np.eye(count, len(causes)), strict=True
                    )
                ],
                (count, len(causes)),
            )
            matrix = bordered(second[:, :count], first[1:, :count])
            right = np.vstack([second[:, count:], first[1:, count:]])
            response = np.full((count, len(moving)), np.nan)
            if count and np.isfinite(matrix).all():
                finite = np.isfinite(right).all(axis=0)
                response[:, finite] = -solve_scaled(matrix, right[:, finite])[:count]
            total = np.vstack([response, np.eye(len(moving))])

            def spread(rows: np.ndarray) -> np.ndarray:
                columns = np.zeros((len(rows), len(parameters)))
                columns[:, [one in moving for one in parameters]] = rows @ total
                return columns

            results = {name: spread(central[name]) for name in self.names}
            return spread(motion[: len(optimised)]), results

    def optimised(self) -> list[Entry]:
        """The optimised numbers, located in `model`, which may have a horizon as well."""
        names = [entry.name for entry in self.answer.surface.space.entries]
        return [entries_below(self.model, name)[0] for name in names]

    def _is_whole(self, entry: Entry) -> bool:
        return range_of(self.model, entry).whole

    def _rows(self, slopes: dict[str, np.ndarray]) -> np.ndarray:
        """The slopes of the objective and of the binding requirements."""
        goal = self.answer.surface.goal
        binding = np.append(True, self.answer.point.margins < ACTIVE_MARGIN)
        names = [goal.objective, *(need.name for need in goal.requirements)]
        return np.vstack([slopes[name] for name in names])[binding]

    def _following(self, causes: Sequence[Entry]) -> np.ndarray:
        """How the optimised numbers move with each cause, as itself or through a bound."""
        optimised, x = self.optimised(), self.answer.point.x
        tied = [
            (optimised[index], side)
            for index, side in edges(self.answer.surface, self.answer.point)
            if not self._is_whole(optimised[index])
            and range_of(self.model, optimised[index])[side] == x[index]
            and np.isfinite(x[index])
        ]
        motion = np.array([[float(one == cause) for cause in causes] for one in optimised])
        motion = motion.reshape(len(optimised), len(causes))
        for column, cause in enumerate(causes):
            value = read(self.model, [cause])[0]
            if not np.isfinite(value):
                continue
            step = (value + _STEP * (abs(value) or 1)) - value
            model = assign(self.model, [cause], [value + step])
            for entry, side in tied * len(tied):
                model = assign(model, [entry], [range_of(model, entry)[side]])
            for entry, _ in tied:
                change = read(model, [entry])[0] - read(self.model, [entry])[0]
                motion[optimised.index(entry), column] = change / step
        return motion


def linear_in(parameters: jax.Array, value: Any, derivative: np.ndarray) -> jax.Array:
    """`value`, made to respond to traced `parameters` with the given first derivative."""

    @jax.custom_jvp
    def respond(parameters: jax.Array) -> jax.Array:
        return jnp.asarray(value)

    @respond.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        change = _once(primals[0], jnp.asarray(derivative)) @ tangents[0]
        return respond(*primals), change.reshape(np.shape(value))

    return respond(parameters)


@jax.custom_jvp
def _once(parameters: jax.Array, derivative: jax.Array) -> jax.Array:
    return derivative


@_once.defjvp
def _refuse_second_derivative(primals: Any, tangents: Any) -> Any:
    raise InputError("an optimum has first derivatives only; take differences of its gradient")
