"""Derivatives of a solution's results, with errors judged as those of the values are."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from renewal._programs import large, program
from renewal._programs._parallel import side_by_side
from renewal._results._declared import Level
from renewal._results._results import Result, Results
from renewal._solving._estimate import estimate_errors, ladder
from renewal._solving._evaluate import ends_of, plain_level
from renewal._solving._model import Model
from renewal._solving._solve import Solution, concrete, require_x64
from renewal.errors import InputError
from renewal.kernels._grid import Grid

# A slope near 0 is a difference of terms of the size value / key, and has their rounding.
_ROUNDING = 1e-12
# A relative move that parts times which coincide. A smooth slope changes by less than _DRIFT.
_NUDGE, _DRIFT = 1e-8, 1e-6


def gradient(solution: Solution, keys: str | Sequence[str]) -> dict[str, Results]:
    """The derivatives of all results of a solution in some keys, each with an error estimate.

    They are those that `jax.grad` gives, on the solution's grid. For smaller errors, solve to a
    smaller tolerance first. The error is infinite for a result that is `sampled` or `rough`.
    At an end of a key's range the slope is that from inside, and may be infinite.
    Where a key moves a jump that falls on `time`, there is no derivative, and the error reaches
    to the slopes on both sides.

    Parameters
    ----------
    solution
        From `solve`.
    keys
        Dotted keys of continuous parameters. A key may hold a list, or name one entry of it.

    Returns
    -------
    dict
        For each key, the results: ``gradient(solution, "age")["age"]["cost_rate"].error``. An
        array has the axes of the result and then those of the key.
    """
    require_x64()
    if not isinstance(solution, Solution) or (model := concrete(solution.model)) is None:
        raise InputError("gradient needs the Solution that solve gave, outside jit and vmap")
    keys = (keys,) if isinstance(keys, str) else tuple(dict.fromkeys(keys))
    for key in keys:
        check_differentiable(model, key)
    calls = [partial(slopes, model, grid, tuple(solution), keys) for grid in ladder(solution.grid)]
    levels = side_by_side(calls[::-1])[::-1] if keys else []
    return {
        key: _judged(
            [level[key] for level in levels], _beside(model, solution, keys, key), solution, key
        )
        for key in keys
    }


def check_differentiable(model: Model, key: str) -> None:
    """Refuse a key that is not a continuous parameter of this model."""
    if model.range(key).whole:
        raise InputError(f"gradient in {key}: a whole number has no derivative. Sweep over it")
    if model.get(key) is None:
        given = ", ".join(model.keys())
        raise InputError(f"gradient in {key}: the study does not set it. Choose from: {given}")


def slopes(
    model: Model, grid: Grid, names: tuple[str, ...], keys: tuple[str, ...]
) -> dict[str, Level]:
    """The derivatives on one grid by key. Each is truncated by the same share as its value."""
    with large(model.is_large(grid)):
        jacobian, (values, truncations) = _jacobian(model, grid, names=names, keys=keys)
    levels = {}
    with np.errstate(all="ignore"):
        shares = {n: np.where(cut == 0, 0.0, cut / values[n]) for n, cut in truncations.items()}
        for at, key in enumerate(keys):
            plain = {name: jacobian[name][at] for name in names}
            found, errors = _from_inside(model, grid, key, plain)
            for name, share in shares.items():
                size = np.where(np.isinf(found[name]), 0.0, found[name])
                cut = abs(size.T * share.T).T
                errors[name] = errors.get(name, 0.0) + cut
            levels[key] = Level(found, errors, {})
    return levels


def _from_inside(model: Model, grid: Grid, key: str, plain: dict[str, Any]) -> tuple[dict, dict]:
    """The slopes in a key, with those of its entries at an end replaced, and the errors of that."""
    leaf, whole = next((i, k) for i, k in enumerate(model.keys()) if f"{key}.".startswith(f"{k}."))
    places = np.arange(np.size(model.get(whole))).reshape(np.shape(model.get(whole)))
    places = np.ravel(places[tuple(map(int, key.removeprefix(whole).split(".")[1:]))])
    table = np.vstack([np.reshape(one, (-1, len(places))) for one in plain.values()])
    wanted = np.isin(np.arange(np.size(model.get(whole))), places)
    ends = ends_of(model, grid, tuple(plain), (leaf,), len(table), np, wanted)
    if ends.rows is None:
        return plain, {}
    errors = np.zeros(table.shape)
    rows, columns = np.nonzero(ends.entries[:, None] == places[None, :])
    table[:, columns], errors[:, columns] = ends.rows.slope[rows].T, ends.rows.error[rows].T
    cuts = np.cumsum([np.size(one) for one in plain.values()])

    def by_name(rows: np.ndarray) -> dict[str, np.ndarray]:
        parts = zip(plain, np.split(rows.ravel(), cuts[:-1]), strict=True)
        return {name: part.reshape(np.shape(plain[name])) for name, part in parts}

    return by_name(table), by_name(errors)


def _beside(model: Model, solution: Solution, keys: tuple[str, ...], key: str) -> list[Level]:
    """The coarsest level's slopes just below and above a key, if results can jump in time."""
    found = []
    for factor in (1 - _NUDGE, 1 + _NUDGE) if solution.grid.ticks else ():
        # A key at the end of its range has one side.
        with suppress(InputError):
            moved = model.replace({key: np.multiply(model.get(key), factor)})
            found.append(slopes(moved, ladder(solution.grid)[0], tuple(solution), keys)[key])
    return found


def _judged(levels: list[Level], beside: list[Level], solution: Solution, key: str) -> Results:
    results = OrderedDict()
    with np.errstate(all="ignore"):
        for name, error in estimate_errors(levels, np, solution.grid.kinked).items():
            coarse, slope = levels[0].values[name], levels[-1].values[name]
            terms = np.divide.outer(solution[name].value, solution.model.get(key))
            terms = np.where(np.isfinite(terms), abs(terms), 0.0)
            # The coarsest level's own error may change too, where its steps do.
            smooth = _DRIFT * (terms + abs(slope)) + 4 * abs(coarse - slope)
            gaps = (abs(side.values[name] - slope) for side in beside)
            error = error + _ROUNDING * terms
            error += sum(
                np.where((gap > smooth) & np.isfinite(slope), gap + smooth, 0.0) for gap in gaps
            )
            error += math.inf if name in solution.sampled + solution.rough else 0.0
            results[name] = Result(slope[()], error)
    return Results(results)


@program
def _jacobian(model: Model, grid: Grid, *, names: tuple[str, ...], keys: tuple[str, ...]) -> Any:
    def shifted(shifts: list[jax.Array]) -> tuple[dict, tuple[dict, dict]]:
        # One at a time, so that a list and one of its entries can both be asked for.
        moved = model
        for key, shift in zip(keys, shifts, strict=True):
            moved = moved.replace({key: moved.get(key) + shift})
        level = plain_level(moved, grid, names)
        return level.values, level[:2]

    return jax.jacfwd(shifted, has_aux=True)([np.zeros(np.shape(model.get(key))) for key in keys])
