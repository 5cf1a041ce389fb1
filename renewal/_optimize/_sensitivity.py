"""Derivatives of an optimum in the other parameters, by implicit differentiation.

At the optimum the Lagrangian L has no slope in the free numbers x, and the binding requirements c
hold with equality. Both stay true as a parameter p moves, so with the matrix of `_newton`

    [L_xx  c_xᵀ] [ dx/dp]     [L_xp]
    [c_x    0  ] [−dλ/dp] = − [c_p ].

A number on one of the model's own bounds follows that bound; a whole number stays.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from renewal._optimize._confirm import Answer
from renewal._optimize._entries import Entry, assign, entries_below, range_of, read
from renewal._optimize._newton import DIFFERENCE_STEP, difference_steps, linearised, solve_scaled
from renewal._optimize._surface import Point, differentiate
from renewal._solving._model import Model
from renewal.errors import InputError


def gradient(answer: Answer, optimum: Any, keys: Sequence[str]) -> dict[str, dict[str, Any]]:
    """What `Optimum.gradient` returns. An optimised key moves nothing."""
    if optimum.status == "infeasible":
        raise InputError("there is no optimum to differentiate: the requirements are not met")
    model, space = optimum.model, answer.surface.space
    parts = (max(key, entry.key, key=len) for key in keys for entry in entries_below(model, key))
    groups = {part: entries_below(model, part) for part in parts}
    parameters = list(dict.fromkeys(entry for group in groups.values() for entry in group))
    numbers, tables = _derivatives(answer, optimum, parameters)
    # With indices in place of its numbers, a model gives those of each key in the key's shape.
    rows = {k: numbers[np.array(at, int)] for k, at in space.by_key(range(len(numbers))).items()}
    indexed = assign(model, parameters, range(len(parameters)))
    columns = {key: np.array(indexed.get(key), int) for key in groups}
    return {n: {k: one[..., columns[k]][()] for k in groups} for n, one in (rows | tables).items()}


def check_other_keys(model: Model, keys: Sequence[str], over: Sequence[str]) -> None:
    """Refuse a gradient in a key that is itself optimised."""
    optimised = {entry for key in over for entry in entries_below(model, key)}
    for key in keys:
        if optimised.intersection(entries_below(model, key)):
            raise InputError(f"{key} is being optimised. Ask for the gradient in another key")


@np.errstate(all="ignore")
def _derivatives(answer: Answer, solution: Any, parameters: list[Entry]) -> tuple[Any, dict]:
    """Those of the optimised numbers and of each result, with the parameters on the last axis."""
    surface, point = answer.surface, answer.point
    model, optimised = solution.model, surface.space.entries_in(solution.model)
    free = np.flatnonzero(point.inner & ~answer.idle)
    moves = [not (one in optimised or range_of(model, one).whole) for one in parameters]
    moving = [one for one, does in zip(parameters, moves, strict=True) if does]
    # The causes are x and then p. Each column says how all numbers move with one of them.
    causes = [*(optimised[index] for index in free), *moving]
    following = _following(model, optimised, point, causes)
    motion = np.vstack([following, np.eye(len(causes))[len(free) :]])
    entries = tuple(one for one, row in zip(optimised + moving, motion, strict=True) if row.any())
    motion, names = motion[motion.any(axis=1)], tuple(solution)

    def slopes(shift: np.ndarray) -> dict[str, np.ndarray]:
        shifted = assign(model, entries, read(model, entries) + motion[:, : len(free)] @ shift)
        tables = differentiate(shifted, solution.grid, names=names, entries=entries)
        return {name: np.asarray(table)[:, 1:] @ motion for name, table in tables.items()}

    def rows(slopes: dict[str, np.ndarray]) -> np.ndarray:
        listed = [surface.goal.objective, *(need.name for need in surface.goal.requirements)]
        return np.vstack([slopes[name] for name in listed])[np.append(True, point.active)]

    central, steps = slopes(np.zeros(len(free))), (difference_steps(point) * point.scales)[free]
    curvatures = [(rows(slopes(h)) - rows(slopes(-h))) / (2 * h.sum()) for h in np.diag(steps)]
    matrix, right = linearised(rows(central), curvatures)
    response = np.full((len(free), len(moving)), np.nan)
    if len(free) and np.isfinite(matrix).all():
        finite = np.isfinite(right).all(axis=0)
        response[:, finite] = -solve_scaled(matrix, right[:, finite])[: len(free)]

    def total(partial: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        columns = np.zeros((len(partial), len(parameters)))
        columns[:, moves] = partial @ np.vstack([response, np.eye(len(moving))])
        return columns.reshape(*shape, len(parameters))

    results = {name: total(central[name], np.shape(one.value)) for name, one in solution.items()}
    return total(following, (len(optimised),)), results


def _following(model: Model, numbers: list[Entry], point: Point, causes: list[Entry]) -> np.ndarray:
    """How the optimised numbers move with each cause, as itself or through a bound."""
    edges = [(at, side) for at, side in point.edges if not point.space.whole[at]]
    tied = [(at, end) for at, end in edges if range_of(model, numbers[at])[end] == point.x[at]]
    motion = np.zeros((len(numbers), len(causes)))
    for column, value in enumerate(read(model, causes)):
        step = (value + DIFFERENCE_STEP * (abs(value) or 1)) - value
        shifted = assign(model, [causes[column]], [value + step])
        # One bound may rest on another, so each is passed on as often as there are bounds.
        for at, side in tied * len(tied):
            shifted = assign(shifted, [numbers[at]], [range_of(shifted, numbers[at])[side]])
        motion[:, column] = np.nan_to_num((read(shifted, numbers) - read(model, numbers)) / step)
    return motion
