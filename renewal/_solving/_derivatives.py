"""Derivatives of any order of a model's values, each as one call of a program.

JAX builds a derivative step by step: it linearises a function, and then applies, transposes or
batches the linear map, or linearises that again. A primitive can note these steps in a recipe, and
wait to see which of them are wanted. Left to itself, JAX would compile the model for each step.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from renewal._programs import is_traced, large, one_solve, program
from renewal._solving._evaluate import ends_of, evaluate, nonzero, picked, replaced
from renewal._solving._model import Model
from renewal.kernels._grid import Grid


def differentiable(
    model: Model, known: Model, grid: Grid, values: Mapping[str, Any]
) -> dict[str, jax.Array]:
    """Values that were computed on a grid, as functions of a model that JAX is differentiating.

    `known` is that model with NumPy leaves.
    """
    names, shapes = tuple(values), tuple(map(np.shape, values.values()))
    traced = tuple(at for at, leaf in enumerate(jax.tree.leaves(model)) if is_traced(leaf))

    @jax.custom_jvp
    def given(*_: jax.Array) -> list[jax.Array]:
        return jax.device_put([np.asarray(values[name]) for name in names])

    @partial(given.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        if not (moving := nonzero(traced, tangents)):
            return given(*primals), zero_from_primal(given(*primals))
        with jax.core.eval_context():
            ends = ends_of(known, grid, names, tuple(moving), sum(map(math.prod, shapes)))
        recipe = (("linearised", tuple(map(traced.index, moving))),)
        change = _Derivative(known, grid, names, traced, shapes, recipe)
        return given(*primals), ends.corrected(moving, change(*primals, *ends.sound(moving)))

    return dict(zip(names, given(*picked(model, traced)), strict=True))


@dataclasses.dataclass(frozen=True, eq=False)
class _Derivative:
    """What the steps of `recipe` make of some results, as a function of some leaves of a model.

    `shapes` are those of the outputs after the last step.
    """

    model: Model
    grid: Grid
    names: tuple[str, ...]
    leaves: tuple[int, ...]
    shapes: tuple[tuple[int, ...], ...]
    recipe: tuple[tuple, ...]

    def __call__(self, *operands: Any) -> list[jax.Array]:
        return _primitive.bind(*operands, derivative=self)

    def then(self, shapes: Iterable, *step: Any) -> "_Derivative":
        """With one more step."""
        return dataclasses.replace(self, shapes=tuple(shapes), recipe=(*self.recipe, step))


@program
def _derived(
    model: Model, grid: Grid, operands: list, *, names: tuple, leaves: tuple, recipe: tuple
) -> list[Any]:
    def values(*numbers: jax.Array) -> list[jax.Array]:
        found = evaluate(replaced(model, leaves, numbers), grid, names)
        return [found[name] for name in names]

    function: Callable = values
    for step, *details in recipe:
        if step == "batched":
            function = jax.vmap(function, *details)
        else:
            rule: Callable = _linearised if step == "linearised" else _transposed
            function = partial(rule, function, *details)
    return function(*operands)


def _linearised(function: Callable, moving: tuple[int, ...], *operands: Any) -> list[Any]:
    """The change of the outputs, for further operands: the tangents of the `moving` ones."""
    at, tangents = operands[: -len(moving)], list(operands[-len(moving) :])
    moved = (picked(at, moving),)
    return jax.jvp(lambda new: function(*replaced(at, moving, new)), moved, (tangents,))[1]


def _transposed(function: Callable, moving: tuple[int, ...], used: tuple, *operands: Any) -> Any:
    """The transpose of `_linearised`, for further operands: the weights of the `used` outputs."""
    at, weights = operands[: -len(used)], list(operands[-len(used) :])
    moved = picked(at, moving)
    _, pull = jax.vjp(lambda new: picked(function(*replaced(at, moving, new)), used), moved)
    return pull(weights)[0]


def _run(*operands: Any, derivative: _Derivative) -> list[jax.Array]:
    model, grid, recipe = derivative.model, derivative.grid, derivative.recipe
    names, leaves = derivative.names, derivative.leaves
    with one_solve(), large(model.is_large(grid)):
        found = _derived(model, grid, list(operands), names=names, leaves=leaves, recipe=recipe)
    return jax.device_put(found)


def _linearise(primals: tuple, tangents: tuple, *, derivative: _Derivative) -> tuple[Any, Any]:
    moving = [at for at, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    change = derivative.then(derivative.shapes, "linearised", tuple(moving))
    return derivative(*primals), change(*primals, *(tangents[i] for i in moving))


def _transpose(weights: list[Any], *operands: Any, derivative: _Derivative) -> list[Any]:
    used = [at for at, weight in enumerate(weights) if type(weight) is not ad.Zero] or [0]
    weights = [ad.instantiate_zeros(weights[at]) for at in used]
    if all(step != "transposed" for step, *_ in derivative.recipe):
        # The outputs are still the results, and those without a weight need not be traced.
        derivative = dataclasses.replace(derivative, names=tuple(picked(derivative.names, used)))
        used = list(range(len(used)))
    linear = tuple(at for at, one in enumerate(operands) if ad.is_undefined_primal(one))
    zeros = [np.zeros(operands[at].aval.shape) for at in linear]
    given = [zeros[linear.index(at)] if at in linear else one for at, one in enumerate(operands)]
    *before, (last, moving, *_) = derivative.recipe
    if last == "linearised" and linear == tuple(range(len(given) - len(moving), len(given))):
        # A linear map is its own linearisation. In the usual case, that need not be traced twice.
        derivative = dataclasses.replace(derivative, recipe=tuple(before))
        given = given[: -len(moving)]
    else:
        moving = linear
    transposed = derivative.then(map(np.shape, zeros), "transposed", moving, tuple(used))
    found = iter(transposed(*given, *weights))
    return [next(found) if at in linear else None for at in range(len(operands))]


def _batch(operands: list[Any], axes: list[Any], *, derivative: _Derivative) -> tuple[Any, list]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    shapes = [(size, *shape) for shape in derivative.shapes]
    return derivative.then(shapes, "batched", tuple(axes))(*operands), [0] * len(shapes)


_primitive = Primitive("renewal_derivative")
_primitive.multiple_results = True
_primitive.def_impl(_run)
_primitive.def_abstract_eval(
    lambda *_, derivative: [jax.core.ShapedArray(shape, np.float64) for shape in derivative.shapes]
)
ad.primitive_jvps[_primitive] = _linearise
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_run))
