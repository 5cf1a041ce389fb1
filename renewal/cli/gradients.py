"""Derivatives of a solution's results in chosen keys, on the grid that met the tolerance."""

from collections.abc import Sequence

import jax
import numpy as np

from renewal import Grid, InputError, Model, Solution
from renewal._programs import program
from renewal._solve import evaluate


def check_differentiable(model: Model, key: str) -> None:
    """Refuse a key that is not a continuous parameter of this study."""
    if model.range(key).whole:
        raise InputError(f"--gradient {key}: a whole number has no derivative. Sweep over it")
    if model.get(key) is None:
        given = ", ".join(model.keys())
        raise InputError(f"--gradient {key}: the study does not set it. Choose from: {given}")


def gradients(solution: Solution, keys: Sequence[str]) -> dict[str, dict[str, np.ndarray]]:
    """By result and key, an array with the result's axes and then the key's."""
    slopes = _jacobian(solution.model, solution.grid, names=tuple(solution), keys=tuple(keys))
    return {
        name: {key: np.asarray(slope) for key, slope in zip(keys, slopes[name], strict=True)}
        for name in solution
    }


@program
def _jacobian(model: Model, grid: Grid, *, names: tuple[str, ...], keys: tuple[str, ...]) -> dict:
    def shifted(shifts: list[jax.Array]) -> dict[str, jax.Array]:
        # One at a time, so that a list and one of its entries can both be asked for.
        moved = model
        for key, shift in zip(keys, shifts, strict=True):
            moved = moved.replace({key: moved.get(key) + shift})
        return evaluate(moved, grid, names)

    return jax.jacfwd(shifted)([np.zeros(np.shape(model.get(key))) for key in keys])
