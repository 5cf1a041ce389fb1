"""A model's values on one grid, as programs that are kept."""

import inspect
from collections import OrderedDict
from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from renewal._programs import is_traced, large, program
from renewal._results._declared import Level
from renewal._solving._ends import Ends, find_ends
from renewal._solving._model import Model
from renewal.errors import UnknownResultError
from renewal.kernels._grid import Grid

_COST_DEVIATIONS = ("cost_deviation", "present_cost_deviation")
_DISCOUNTED = ("discounted_cost", "present_cost", "equivalent_cost_rate")


def evaluate(model: Model, grid: Grid, names: tuple[str, ...] | None = None) -> dict[str, Any]:
    """The values on one grid, without errors. NaN if a parameter is bad."""
    return plain_level(model, grid, names).values


def evaluate_level(model: Model, grid: Grid, names: tuple[str, ...] | None = None) -> Level:
    """The same, with the errors that the model reports, and slopes from inside at the ends."""
    return (_traced_level if is_traced(model) else plain_level)(model, grid, names)


def plain_level(model: Model, grid: Grid, names: tuple[str, ...] | None) -> Level:
    """The same, with the slopes that JAX finds by itself."""
    with large(model.is_large(grid)):
        return Level(*_evaluate(model, grid, np.False_, names=names))


def evaluate_batch(
    models: Sequence[Model], grids: Sequence[Grid], names: tuple[str, ...] | None
) -> list[list[Level]] | None:
    """The levels of models of one form, side by side on the accelerator. None while it compiles."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    with large():
        are_ready = [_batch_of.is_ready(stacked, grid, names=names) for grid in grids]
        if not all(are_ready):
            return None
        found = [_batch_of(stacked, grid, names=names) for grid in grids]
    return [jax.tree.map(itemgetter((at, ...)), found) for at in range(len(models))]


@program
def _batch_of(models: Model, grid: Grid, *, names: tuple[str, ...] | None) -> Level:
    return jax.vmap(partial(plain_level, grid=grid, names=names))(models)


@program
def _evaluate(
    model: Model, grid: Grid, unchecked: Any, *, names: tuple[str, ...] | None
) -> tuple[dict, ...]:
    selects = names is not None and "names" in inspect.signature(model.evaluate).parameters
    level = Level.of(model.evaluate(grid, **({"names": names} if selects else {})))
    for name in names or ():
        if name not in level.values:
            raise _unknown(model, name, Level.of(model.evaluate(grid)) if selects else level)
    # A factor rather than a selection, so that gradients are NaN too.
    valid = jax.lax.optimization_barrier(jnp.where(model.is_valid() | unchecked, 1.0, jnp.nan))
    wanted = level.values if names is None else names
    return tuple(OrderedDict((n, valid * part[n]) for n in wanted if n in part) for part in level)


def _unknown(model: Model, name: str, level: Level) -> UnknownResultError:
    declared = {one.name: one for one in model.quantities()}
    offered = [*level.values, *(one.name for one in declared.values() if one.on_request)]
    error = UnknownResultError.unknown("result", name, offered)
    hints = []
    if name in _COST_DEVIATIONS and name not in declared and any("cost" in n for n in offered):
        hints.append(
            "This model's kernel holds only mean costs, which do not give their spread. Use "
            "simulate, which gives deviations and quantiles by name"
        )
    is_timed = declared[name].timed if name in declared else not declared
    if is_timed and getattr(model, "time", 0) is None:
        hints.append("Results at a time need the key time")
    is_discounted = str(name).removesuffix("_deviation") in _DISCOUNTED
    if is_discounted and getattr(model, "discount_rate", 0) is None:
        hints.append("Discounted results need the key discount_rate")
    return UnknownResultError(". ".join([str(error), *hints]))


def _traced_level(model: Model, grid: Grid, names: tuple[str, ...] | None) -> Level:
    leaves, structure = jax.tree.flatten(model)

    @jax.custom_jvp
    def level(*numbers: jax.Array) -> Level:
        return plain_level(jax.tree.unflatten(structure, numbers), grid, names)

    @partial(level.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        at, moving = jax.tree.unflatten(structure, primals), nonzero(range(len(primals)), tangents)
        frozen = jax.lax.stop_gradient(at)
        shapes = jax.eval_shape(partial(evaluate, grid=grid, names=names), frozen)
        size = sum(one.size for one in shapes.values())
        ends = _traced_ends(frozen, grid, tuple(shapes), tuple(moving), size, jnp)

        def moved(numbers: list[jax.Array]) -> Level:
            return plain_level(replaced(at, tuple(moving), numbers), grid, names)

        primal, tangent = jax.jvp(moved, (picked(at, tuple(moving)),), (ends.sound(moving),))
        slopes = ends.corrected(moving, list(tangent.values.values()))
        return primal, tangent._replace(values=OrderedDict(zip(shapes, slopes, strict=True)))

    return level(*leaves)


def nonzero(leaves: Sequence[int], tangents: tuple) -> dict[int, jax.Array]:
    """The tangents of the leaves that move."""
    return {i: t for i, t in zip(leaves, tangents, strict=True) if type(t) is not SymbolicZero}


def ends_of(
    model: Model,
    grid: Grid,
    names: tuple[str, ...],
    leaves: tuple[int, ...],
    size: int,
    xp: Any = np,
    wanted: Any = True,
) -> Ends:
    """`find_ends` on a grid."""
    probe = partial(_probe, model, grid, names=names)
    return find_ends(probe, model, names, leaves, size, xp, wanted)


_traced_ends = jax.jit(ends_of, static_argnums=(2, 3, 4, 5))


@program
def _probe(
    model: Model,
    grid: Grid,
    direction: jax.Array,
    shift: jax.Array,
    *,
    names: tuple[str, ...],
    leaves: tuple[int, ...],
) -> jax.Array:
    """All values in one row and their slopes in a second, after a shift in one direction."""
    numbers, restored = ravel_pytree(picked(model, leaves))

    def values(numbers: jax.Array) -> jax.Array:
        # Unchecked, since one entry of a row that must sum to 1 has a slope too.
        moved = replaced(model, leaves, restored(numbers))
        return ravel_pytree(_evaluate(moved, grid, np.True_, names=names)[0])[0]

    at = jnp.where(direction > 0, numbers + shift, numbers)
    return jnp.stack(jax.jvp(values, (at,), (direction,)))


def replaced(tree: Any, places: Sequence[int], numbers: Sequence[Any]) -> Any:
    """A model or a list, with other numbers for some of its leaves."""
    every, structure = jax.tree.flatten(tree)
    new = dict(zip(places, numbers, strict=True))
    return jax.tree.unflatten(structure, [new.get(at, leaf) for at, leaf in enumerate(every)])


def picked(tree: Any, places: Sequence[int]) -> list[Any]:
    """Some of its leaves."""
    every = jax.tree.leaves(tree)
    return [every[at] for at in places]
