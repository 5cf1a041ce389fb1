"""How a model's results, and its optimum, move with the fitted wear."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Model, Optimum, Solution, solve
from renewal.models.fitting._intervals import Linearised
from renewal.models.wear import GammaWear


def linearise(
    solution: Solution | Optimum, wear: GammaWear, covariance: np.ndarray
) -> dict[str, Linearised]:
    """The optimised keys, if there are any, and then the results with those keys held fixed."""
    if not isinstance(solution, Solution | Optimum):
        raise InputError(
            f"intervals need what solve or optimize returns, not a {type(solution).__name__}"
        )
    model = solution.model
    _check_same(getattr(model, "wear", None), wear)
    if solution.sampled:
        slopes = _slopes_by_differences(solution, wear, covariance)
    else:
        slopes = _slopes(model, solution.grid, tuple(solution))
    quantities = dict(_optimised_keys(solution)) if isinstance(solution, Optimum) else {}
    kinds = {one.name: one.kind for one in model.quantities()}
    for name, (value, error) in solution.items():
        quantity = Linearised(value, slopes[name])
        if kinds.get(name, "number") != "number":
            scale, high = ("logit", 1.0) if kinds[name] == "probability" else ("log", np.inf)
            # A value that is lost in its numerical error has no meaningful logarithm.
            if np.any((np.minimum(value, high - value) <= error) & np.any(slopes[name], axis=-1)):
                scale = "linear"
            quantity = quantity._replace(scale=scale, low=0.0, high=high)
        quantities[name] = quantity
    return quantities


def _check_same(found: Any, wear: GammaWear) -> None:
    same = isinstance(found, GammaWear) and all(
        np.allclose(one, other, rtol=1e-12, atol=0)
        for one, other in ((found.shape, wear.shape), (found.inverse_scale, wear.inverse_scale))
    )
    if not same:
        raise InputError(
            f"wear = {found!r} is not that of the fit, {wear!r}, so the fit says nothing of its "
            "uncertainty. Build the model with wear=fitted.wear"
        )


def _moved(model: Any, move: Any) -> Model:
    """The model with something added to its shape and its rate."""
    wear = model.wear
    rate = wear.inverse_scale + move[1]
    size = {"rate": rate} if wear.scale is None else {"scale": 1 / rate}
    moved = dataclasses.replace(wear, shape=wear.shape + move[0], **size)
    return eqx.tree_at(lambda tree: tree.wear, model, moved)


@partial(jax.jit, static_argnames="names")
def _slopes(model: Model, grid: Grid, names: tuple[str, ...]) -> dict[str, Any]:
    def values(move: jax.Array) -> dict[str, jax.Array]:
        results = _moved(model, move).evaluate(grid)
        return {name: results[name] for name in names}

    return jax.jacfwd(values)(jnp.zeros(2))


def _slopes_by_differences(
    solution: Solution | Optimum, wear: GammaWear, covariance: np.ndarray
) -> dict[str, Any]:
    """Sampled results have no derivative. Steps of a standard error stand clear of their noise."""
    moves = np.linalg.cholesky(covariance).T
    moves *= min(1.0, 0.5 / np.abs(moves / np.array([[wear.shape, wear.rate]])).max())
    up, down = (
        [solve(_moved(solution.model, move), results=list(solution), strict=False) for move in side]
        for side in (moves, -moves)
    )
    return {
        name: np.stack([a[name].value - b[name].value for a, b in zip(up, down, strict=True)], -1)
        @ np.linalg.inv(2 * moves.T)
        for name in solution
    }


def _optimised_keys(optimum: Optimum) -> Iterator[tuple[str, Linearised]]:
    """Those that move smoothly. A whole number jumps, which no derivative shows."""
    ranges = {key: optimum.model.range(key) for key in optimum.at}
    smooth = [key for key, allowed in ranges.items() if not allowed.whole]
    if not smooth or optimum.status == "infeasible":
        return
    wear = optimum.model.get("wear")
    size, factor = ("wear.rate", 1.0) if wear.scale is None else ("wear.scale", -(wear.scale**2))
    gradient = optimum.gradient(["wear.shape", size])
    for key in smooth:
        value = optimum.at[key]
        by_shape = np.reshape(gradient[key]["wear.shape"], (*np.shape(value), -1)).sum(-1)
        slopes = np.stack([by_shape, factor * np.asarray(gradient[key][size])], axis=-1)
        yield key, Linearised(value, slopes, "linear", ranges[key].low, ranges[key].high)
