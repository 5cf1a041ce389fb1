"""How a model's results, and its optimum, move with the fitted wear."""

import dataclasses
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Model, Solution
from renewal.models.fitting._intervals import Linearised
from renewal.models.wear import GammaWear

_PROBABILITY = re.compile("availability|reliability|probability")


def linearise(solution: Solution, wear: GammaWear) -> dict[str, Linearised]:
    """The optimised keys, if there are any, and then the results with those keys held fixed."""
    if not isinstance(solution, Solution):
        raise InputError(
            f"intervals need what solve or optimize returns, not a {type(solution).__name__}"
        )
    model = solution.model
    _check_same(getattr(model, "wear", None), wear)
    slopes = _slopes(model, solution.grid, tuple(solution))
    quantities = dict(_optimised_keys(solution)) if hasattr(solution, "at") else {}
    # The results of a user's own model may have either sign.
    built_in = type(model).__module__.startswith("renewal.models.")
    for name, (value, error) in solution.items():
        quantity = Linearised(value, slopes[name])
        if built_in:
            scale, high = ("logit", 1.0) if _PROBABILITY.search(name) else ("log", np.inf)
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


@partial(jax.jit, static_argnames="names")
def _slopes(model: Any, grid: Grid, names: tuple[str, ...]) -> dict[str, jax.Array]:
    def values(move: jax.Array) -> dict[str, jax.Array]:
        wear = model.wear
        rate = wear.inverse_scale + move[1]
        size = {"rate": rate} if wear.scale is None else {"scale": 1 / rate}
        moved = dataclasses.replace(wear, shape=wear.shape + move[0], **size)
        changed: Model = eqx.tree_at(lambda tree: tree.wear, model, moved)
        results = changed.evaluate(grid)
        return {name: results[name] for name in names}

    return jax.jacfwd(values)(jnp.zeros(2))


def _optimised_keys(optimum: Any) -> Iterator[tuple[str, Linearised]]:
    wear = optimum.model.wear
    size, factor = ("wear.rate", 1.0) if wear.scale is None else ("wear.scale", -(wear.scale**2))
    gradient = optimum.gradient(["wear.shape", size])
    for key, value in optimum.at.items():
        by_shape = np.reshape(gradient[key]["wear.shape"], (*np.shape(value), -1)).sum(-1)
        slopes = np.stack([by_shape, factor * np.asarray(gradient[key][size])], axis=-1)
        allowed = optimum.model.range(key)
        yield key, Linearised(value, slopes, "linear", allowed.low, allowed.high)
