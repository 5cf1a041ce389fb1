"""A model's values on one grid, and their derivatives, as programs that are kept."""

import dataclasses
import inspect
import math
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir

from renewal._programs import is_traced, large, one_solve, program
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


def differentiable(model: Model, grid: Grid, values: Mapping[str, Any]) -> dict[str, jax.Array]:
    """Values that were computed on a grid, as functions of a model that JAX is differentiating.

    A first derivative then needs no trace of the model: it is one call of a kept program.
    """
    names = tuple(values)
    traced = [index for index, leaf in enumerate(jax.tree.leaves(model)) if is_traced(leaf)]

    @jax.custom_jvp
    def known(*_: jax.Array) -> list[jax.Array]:
        return jax.device_put([np.asarray(values[name]) for name in names])

    @partial(known.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        at, moving = _replaced(model, traced, primals), _moving(traced, tangents)
        if not moving:
            return known(*primals), zero_from_primal(known(*primals))
        shapes = tuple(np.shape(values[name]) for name in names)
        with jax.core.eval_context():
            plain = jax.tree.map(_as_array, at)
            ends = ends_of(plain, grid, names, tuple(moving), sum(map(math.prod, shapes)))
        vectors = ends.sound(moving)
        if is_traced(primals):
            # A higher derivative has to see how the first depends on the parameters.
            found = _values(at, grid, names, tuple(moving))
            primal, tangent = jax.jvp(found, (_picked(at, tuple(moving)),), (vectors,))
        else:
            jacobian = _Jacobian(at, grid, tuple(zip(names, shapes, strict=True)), tuple(moving))
            primal, tangent = known(*primals), _product.bind(*vectors, jacobian=jacobian)
        return primal, ends.corrected(moving, tangent)

    return dict(zip(names, known(*_picked(model, traced)), strict=True))


def _traced_level(model: Model, grid: Grid, names: tuple[str, ...] | None) -> Level:
    leaves, structure = jax.tree.flatten(model)

    @jax.custom_jvp
    def level(*numbers: jax.Array) -> Level:
        return plain_level(jax.tree.unflatten(structure, numbers), grid, names)

    @partial(level.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        at, moving = jax.tree.unflatten(structure, primals), _moving(range(len(primals)), tangents)
        frozen = jax.lax.stop_gradient(at)
        shapes = jax.eval_shape(partial(evaluate, grid=grid, names=names), frozen)
        size = sum(one.size for one in shapes.values())
        ends = _traced_ends(frozen, grid, tuple(shapes), tuple(moving), size, jnp)

        def moved(numbers: list[jax.Array]) -> Level:
            return plain_level(_replaced(at, tuple(moving), numbers), grid, names)

        primal, tangent = jax.jvp(moved, (_picked(at, tuple(moving)),), (ends.sound(moving),))
        slopes = ends.corrected(moving, list(tangent.values.values()))
        return primal, tangent._replace(values=OrderedDict(zip(shapes, slopes, strict=True)))

    return level(*leaves)


def _moving(leaves: Sequence[int], tangents: tuple) -> dict[int, jax.Array]:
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
    numbers, restored = ravel_pytree(_picked(model, leaves))

    def values(numbers: jax.Array) -> jax.Array:
        # Unchecked, since one entry of a row that must sum to 1 has a slope too.
        moved = _replaced(model, leaves, restored(numbers))
        return ravel_pytree(_evaluate(moved, grid, np.True_, names=names)[0])[0]

    at = jnp.where(direction > 0, numbers + shift, numbers)
    return jnp.stack(jax.jvp(values, (at,), (direction,)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Jacobian:
    """Of some results (names and shapes) in some leaves, for vectors with leading batch axes."""

    model: Model
    grid: Grid
    results: tuple[tuple[str, tuple[int, ...]], ...]
    leaves: tuple[int, ...]
    transposed: bool = False
    batches: int = 0


# JAX linearises a function once and then applies, transposes or batches the linear map. As a
# primitive, the map can wait to see which of these is wanted, and for which results.
_product = Primitive("renewal_jacobian_product")
_product.multiple_results = True


@_product.def_impl
@one_solve()
def _multiply(*vectors: jax.Array, jacobian: _Jacobian) -> list[jax.Array]:
    with large(jacobian.model.is_large(jacobian.grid)):
        found = _jacobian_product(
            jacobian.model,
            jacobian.grid,
            list(vectors),
            names=tuple(name for name, _ in jacobian.results),
            leaves=jacobian.leaves,
            transposed=jacobian.transposed,
            batches=jacobian.batches,
        )
    return jax.device_put(found)


@_product.def_abstract_eval
def _shapes(*vectors: Any, jacobian: _Jacobian) -> list[Any]:
    shapes = [shape for _, shape in jacobian.results]
    if jacobian.transposed:
        shapes = [np.shape(leaf) for leaf in _picked(jacobian.model, jacobian.leaves)]
    batch = vectors[0].shape[: jacobian.batches]
    return [jax.core.ShapedArray((*batch, *shape), np.float64) for shape in shapes]


def _transpose(weights: list[Any], *_: Any, jacobian: _Jacobian) -> list[jax.Array]:
    used = [index for index, weight in enumerate(weights) if type(weight) is not ad.Zero] or [0]
    side = "leaves" if jacobian.transposed else "results"
    fewer: dict[str, Any] = {side: tuple(getattr(jacobian, side)[index] for index in used)}
    flipped = dataclasses.replace(jacobian, transposed=not jacobian.transposed, **fewer)
    return _product.bind(*(ad.instantiate_zeros(weights[i]) for i in used), jacobian=flipped)


def _batch(vectors: list[Any], axes: list[Any], *, jacobian: _Jacobian) -> tuple[Any, list[int]]:
    pairs = list(zip(vectors, axes, strict=True))
    size = next(vector.shape[axis] for vector, axis in pairs if axis is not None)
    fronted = (batching.bdim_at_front(vector, axis, size) for vector, axis in pairs)
    deeper = dataclasses.replace(jacobian, batches=jacobian.batches + 1)
    found = _product.bind(*fronted, jacobian=deeper)
    return found, [0] * len(found)


ad.deflinear2(_product, _transpose)
batching.primitive_batchers[_product] = _batch
mlir.register_lowering(_product, mlir.lower_fun(_multiply))


@program
def _jacobian_product(
    model: Model,
    grid: Grid,
    vectors: list[jax.Array],
    *,
    names: tuple[str, ...],
    leaves: tuple[int, ...],
    transposed: bool,
    batches: int,
) -> list[jax.Array]:
    values, at = _values(model, grid, names, leaves), _picked(model, leaves)

    def product(vectors: list[jax.Array]) -> list[jax.Array]:
        if transposed:
            return jax.vjp(values, at)[1](vectors)[0]
        return jax.jvp(values, (at,), (vectors,))[1]

    for _ in range(batches):
        product = jax.vmap(product)
    return product(vectors)


def _values(model: Model, grid: Grid, names: tuple[str, ...], leaves: tuple[int, ...]) -> Callable:
    """The results as a function of some of the leaves."""

    def values(numbers: list[jax.Array]) -> list[jax.Array]:
        found = evaluate(_replaced(model, leaves, numbers), grid, names)
        return [found[name] for name in names]

    return values


def _picked(model: Model, leaves: Sequence[int]) -> list[Any]:
    every = jax.tree.leaves(model)
    return [every[index] for index in leaves]


def _replaced(model: Model, leaves: Sequence[int], numbers: Sequence[Any]) -> Model:
    every, structure = jax.tree.flatten(model)
    new = dict(zip(leaves, numbers, strict=True))
    return jax.tree.unflatten(structure, [new.get(at, leaf) for at, leaf in enumerate(every)])


def _as_array(leaf: Any) -> np.ndarray:
    return np.asarray(leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf)
