"""JAX's primitive operations in NumPy, with XLA's meaning at the edges.

`operation` turns one equation of a traced function into a plain function of arrays that can be
pickled. It raises `Unsuited` for a primitive or a parameter that it does not know, and the
program is then compiled.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np

Shape = tuple[int, ...]

_ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("ceil", "floor", "sign", "sqrt", "square")},
    **{name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "cbrt")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asinh", "acosh", "atanh")},
    **{"max": np.maximum, "min": np.minimum, "rem": np.fmod, "is_finite": np.isfinite},
    # On scalars, Python's operators are ten times quicker than NumPy's functions.
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
    **{"add_any": operator.add, "div": operator.truediv, "pow": np.power},
}
_SPECIAL = {"lgamma": "gammaln", "digamma": "digamma", "erf": "erf", "erfc": "erfc"}
_SPECIAL |= {"bessel_i0e": "i0e", "bessel_i1e": "i1e"}
_SPECIAL |= {"erf_inv": "erfinv", "logistic": "expit", "polygamma": "polygamma"}
_COMBINED: dict[str, Any] = {
    **{"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum},
    **{"and": np.bitwise_and, "or": np.bitwise_or},
}
_SCATTERS = {"scatter": None, "scatter-add": np.add, "scatter-mul": np.multiply}
# Parameters that the type of the result repeats, or that are only hints to the compiler.
_IMPLIED = {"shape", "dtype", "new_dtype", "new_sizes", "index_dtype", "preferred_element_type"}
_IMPLIED |= {"weak_type", "sharding", "out_sharding", "indices_are_sorted", "unique_indices"}
_IMPLIED |= {"is_stable", "conjugate_a", "permutation_size", "accuracy", "unroll"}

# Up to this many numbers, a copy is quicker to make than a view that repeats them.
_MOST_COPIED = 2000

# How NumPy and SciPy refuse some empty or non-finite arrays, which XLA takes.
REFUSALS = (ValueError, IndexError)


class Unsuited(Exception):
    """The trace has to be compiled as it is: it has effects, say, or NumPy would be too slow."""


class _Unread(dict):
    """The parameters of an equation. Those that are set stay `unread` until they are looked up."""

    def __init__(self, params: dict[str, Any]) -> None:
        super().__init__(params)
        self.unread = {key for key, value in params.items() if value is not None} - _IMPLIED

    def __getitem__(self, key: str) -> Any:
        self.unread.discard(key)
        return super().__getitem__(key)


def operation(name: str, params: dict[str, Any], given: Sequence[Any], out: Any) -> Callable:
    """The function for a primitive, from its parameters and the types of its arrays."""
    try:
        function = _chosen(name, params := _Unread(params), given, out)
    except LookupError:
        raise Unsuited(name) from None
    if params.unread:
        raise Unsuited(name, params.unread)
    return function


def _chosen(name: str, params: dict[str, Any], given: Sequence[Any], out: Any) -> Callable:
    shape, dtype = out.shape, out.dtype
    reshape = methodcaller("reshape", shape) if shape else itemgetter((0,) * given[0].ndim)
    if name in ("div", "rem") and dtype.kind != "f":
        return partial(_divide_whole, name == "rem")
    if name in _ELEMENTWISE:
        return partial(np.power, dtype=dtype) if name == "pow" else _ELEMENTWISE[name]
    if name in _SPECIAL:
        return partial(_special, _SPECIAL[name])
    # `at[].apply` is a plain scatter with a function of its own.
    if name in _SCATTERS and (params["update_jaxpr"] is None) == (name == "scatter"):
        if params["update_consts"]:
            raise Unsuited
        numbers, clip = params["dimension_numbers"], _mode(params) == "CLIP"
        sizes = [given[2].shape[axis] for axis in numbers.update_window_dims]
        for axis in sorted((*numbers.inserted_window_dims, *numbers.operand_batching_dims)):
            sizes.insert(axis, 1)
        windows = _Windows(given[0].shape, given[1].shape, given[2].shape, tuple(sizes), *numbers)
        return partial(_scatter, _SCATTERS[name], windows, clip)
    match name.split("_"):
        case ["reduce", kind]:
            return partial(_COMBINED[kind].reduce, axis=tuple(params["axes"]), dtype=dtype)
        case ["cumsum" | "cumprod" | "cummax" | "cummin"]:
            return partial(_accumulate, _COMBINED[name[3:]], params["axis"], params["reverse"])
    match name:
        case "integer_pow":
            return np.square if params["y"] == 2 else partial(_power, params["y"])
        case "polynomial":
            return _polynomial
        case "bitcast_convert_type" if given[0].shape == shape:
            return methodcaller("view", dtype)
        case "rsqrt":
            return _inverse_root
        case "round" if params["rounding_method"].name == "TO_NEAREST_EVEN":
            return np.rint
        case "optimization_barrier":
            return _unchanged
        case "clamp":
            return _clamp
        case "select_n":
            return _select
        case "convert_element_type":
            rounds = given[0].dtype.kind == "f" and dtype.kind in "iu"
            return partial(_to_whole, dtype) if rounds else methodcaller("astype", dtype)
        case "argmax" | "argmin":
            return partial(_position, getattr(np, name), params["axes"][0], dtype)
        case "iota":
            return partial(_iota, shape, params["dimension"], dtype)
        case "broadcast_in_dim" if [*(axes := params["broadcast_dimensions"])] == sorted(axes):
            kept = dict(zip(axes, given[0].shape, strict=True))
            padded = tuple(kept.get(axis, 1) for axis in range(len(shape)))
            return reshape if padded == shape else partial(_spread, padded, shape)
        case "reshape" | "squeeze" if params["dimensions"] is None or name == "squeeze":
            return reshape
        case "reshape":
            return partial(_reordered, params["dimensions"], shape)
        case "transpose":
            return methodcaller("transpose", params["permutation"])
        case "rev":
            steps = (-1 if axis in params["dimensions"] else 1 for axis in range(len(shape)))
            return itemgetter(tuple(slice(None, None, step) for step in steps))
        case "slice":
            strides = params["strides"] or [None] * len(shape)
            return itemgetter(
                (*map(slice, params["start_indices"], params["limit_indices"], strides),)
            )
        case "concatenate":
            return partial(_join, params["dimension"])
        case "stack":
            return partial(_stack, (*[slice(None)] * params["axis"], None))
        case "unstack":
            return partial(np.moveaxis, source=params["axis"], destination=0)
        case "split":
            cuts = np.cumsum(params["sizes"])[:-1].tolist()
            return partial(np.split, indices_or_sections=cuts, axis=params["axis"])
        case "tile":
            return partial(np.tile, reps=params["reps"])
        case "pad":
            return partial(_pad, np.array(params["padding_config"], int).tolist())
        case "dynamic_slice":
            return partial(_dynamic_slice, params["slice_sizes"])
        case "dynamic_update_slice":
            return _dynamic_update_slice
        case "gather" if (axis := _taken_axis(params, given[0].shape, shape)) is not None:
            return partial(_take, axis)
        case "gather":
            windows = _Windows(
                given[0].shape,
                given[1].shape,
                shape,
                params["slice_sizes"],
                *params["dimension_numbers"],
            )
            fill = params["fill_value"]
            fill = dtype.type(fill) if _mode(params) == "FILL_OR_DROP" else None
            return partial(_gather, windows, fill)
        case "sort":
            return partial(_sort, params["dimension"], params["num_keys"])
        case "lt_to" | "le_to":
            return partial(_sorts_before, name == "le_to")
        # A precision may also name an algorithm in a shorter type.
        case "dot_general" if isinstance(params["precision"], tuple | None):
            return _Product(given[0].shape, given[1].shape, out, params["dimension_numbers"])
        case "lu" if dtype == np.float64:
            return partial(_each_matrix, _lu)
        case "svd" if params["compute_uv"] and not params["subset_by_index"]:
            return partial(_singular, params["full_matrices"])
        case "triangular_solve" if dtype == np.float64:
            flags = (params[key] for key in ("left_side", "lower", "transpose_a", "unit_diagonal"))
            return partial(_each_matrix, partial(_substitute, *flags))
        case "lu_pivots_to_permutation" if len(shape) == 1:
            return partial(_permutation, shape[0])
    raise KeyError(name)


def _mode(params: dict[str, Any]) -> str:
    """What happens to an index that is out of bounds."""
    if (name := params["mode"].name) not in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"):
        raise Unsuited
    return name


def _special(name: str, *given: Any) -> Any:
    from scipy import special

    return getattr(special, name)(*given).astype(given[-1].dtype)


def _unchanged(*given: Any) -> Any:
    return given


def _divide_whole(is_rest: bool, x: Any, y: Any) -> Any:
    """Rounded towards 0, where NumPy rounds down. Division by 0 sets all bits, and leaves x."""
    rest = np.fmod(x, y)
    return np.where(y == 0, x, rest) if is_rest else np.where(y == 0, ~y, (x - rest) // y)


def _power(exponent: int, x: Any) -> Any:
    """By squaring, in JAX's order."""
    if exponent < 1:
        return 1 / _power(-exponent, x) if exponent else np.ones_like(x)
    squares = accumulate(range(exponent.bit_length() - 1), lambda y, _: y * y, initial=x)
    return reduce(np.multiply, (y for bit, y in enumerate(squares) if exponent >> bit & 1))


def _inverse_root(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _clamp(low: Any, x: Any, high: Any) -> Any:
    return np.minimum(np.maximum(x, low), high)


def _select(which: Any, *cases: Any) -> Any:
    if not which.ndim:
        return cases[min(max(int(which), 0), len(cases) - 1)]
    if which.dtype == bool and len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return np.choose(which.astype(int), cases, mode="clip")


def _to_whole(dtype: np.dtype, x: Any) -> Any:
    """NaN becomes 0, and a number out of range the nearest one."""
    limits = np.iinfo(dtype)
    inside = np.where(x >= limits.min, x, np.where(x < 0, limits.min, 0)).astype(dtype)
    return np.where(x >= limits.max, dtype.type(limits.max), inside)


def _accumulate(function: np.ufunc, axis: int, reverse: bool, x: Any) -> Any:
    found = function.accumulate(np.flip(x, axis) if reverse else x, axis=axis, dtype=x.dtype)
    return np.flip(found, axis) if reverse else found


def _position(function: Callable, axis: int, dtype: np.dtype, x: Any) -> Any:
    return function(x, axis=axis).astype(dtype)


def _along(axis: int, count: int, rank: int) -> np.ndarray:
    return np.arange(count).reshape([count if one == axis else 1 for one in range(rank)])


def _iota(shape: Shape, axis: int, dtype: np.dtype) -> Any:
    return np.broadcast_to(_along(axis, shape[axis], len(shape)).astype(dtype), shape)


def _reordered(axes: Shape, shape: Shape, x: Any) -> Any:
    return x.transpose(axes).reshape(shape)


def _spread(padded: Shape, shape: Shape, x: Any) -> Any:
    if math.prod(shape) > _MOST_COPIED:
        return np.broadcast_to(x.reshape(padded), shape)
    copy = np.empty(shape, x.dtype)
    copy[...] = x.reshape(padded)
    return copy


def _join(axis: int, *parts: Any) -> Any:
    return np.concatenate(parts, axis)


def _stack(new_axis: tuple, *parts: Any) -> Any:
    return np.concatenate([part[new_axis] for part in parts], len(new_axis) - 1)


def _pad(widths: list[list[int]], x: Any, value: Any) -> Any:
    """Widths are before, after and between the entries. The first two may be negative."""
    shape, place, kept = [], [], []
    for size, (before, after, between) in zip(x.shape, widths, strict=True):
        first, span = max(before, 0), size + max(size - 1, 0) * between
        shape.append(first + span + max(after, 0))
        place.append(slice(first, first + span, between + 1))
        kept.append(slice(first - before, first + span + after))
    padded = np.full(shape, value)
    padded[tuple(place)] = x
    return padded[tuple(kept)]


def _window(x: Any, starts: Sequence[Any], sizes: Shape) -> tuple[slice, ...]:
    """A window that sticks out is moved inside."""
    window = []
    for start, size, whole in zip(starts, sizes, x.shape, strict=True):
        first = 0 if start <= 0 else min(int(start), whole - size)
        window.append(slice(first, first + size))
    return tuple(window)


def _dynamic_slice(sizes: Shape, x: Any, *starts: Any) -> Any:
    return x[_window(x, starts, sizes)]


def _dynamic_update_slice(x: Any, update: Any, *starts: Any) -> Any:
    x = np.array(x)
    x[_window(x, starts, update.shape)] = update
    return x


class _Windows:
    """Which entry of an operand each entry of a gathered or scattered array belongs to."""

    def __init__(
        self, operand: Shape, indices: Shape, outer: Shape, sizes: Shape, *numbers: Shape
    ) -> None:
        window_axes, collapsed, self.indexed, batched, batched_by = numbers
        batch_axes = [axis for axis in range(len(outer)) if axis not in window_axes]
        kept = [axis for axis in range(len(operand)) if axis not in (*collapsed, *batched)]
        self.counted = dict(zip(kept, window_axes, strict=True))
        self.counted |= {axis: batch_axes[by] for axis, by in zip(batched, batched_by, strict=True)}
        self.spread = [1 if axis in window_axes else size for axis, size in enumerate(outer)]
        self.last = [whole - size for whole, size in zip(operand, sizes, strict=True)]
        self.outer = outer

    def __call__(self, indices: Any) -> tuple[tuple[Any, ...], Any]:
        """An index into the operand, and whether each window lay inside it before clipping."""
        index: list[Any] = [0] * len(self.last)
        inside: Any = True
        for axis, outer_axis in self.counted.items():
            index[axis] = _along(outer_axis, self.outer[outer_axis], len(self.outer))
        for column, axis in enumerate(self.indexed):
            start = indices[..., column].reshape(self.spread).astype(int)
            clipped = _clamp(0, start, self.last[axis])
            index[axis], inside = index[axis] + clipped, inside & (clipped == start)
        return tuple(index), inside


def _taken_axis(params: dict[str, Any], operand: Shape, out: Shape) -> int | None:
    """The axis, if a gather takes whole slices along one. NumPy does that five times quicker."""
    window_axes, collapsed, indexed, batched, _ = params["dimension_numbers"]
    fills = _mode(params) == "FILL_OR_DROP" or params.get("fill_value") is not None
    if batched or len(indexed) != 1 or collapsed != indexed or fills:
        return None
    (axis,) = indexed
    after = range(len(out) - len(operand) + axis + 1, len(out))
    is_whole = params["slice_sizes"] == (*operand[:axis], 1, *operand[axis + 1 :])
    return axis if is_whole and window_axes == (*range(axis), *after) else None


def _take(axis: int, x: Any, indices: Any) -> Any:
    return np.take(x, indices[..., 0], axis, mode="clip")


def _gather(windows: _Windows, fill: Any, x: Any, indices: Any) -> Any:
    index, inside = windows(indices)
    found = x[index] if fill is None else np.where(inside, x[index], fill)
    return np.broadcast_to(found, windows.outer)


def _scatter(combine: Any, windows: _Windows, clip: bool, x: Any, indices: Any, new: Any) -> Any:
    index, inside = windows(indices)
    kept = np.broadcast_to(inside | clip, new.shape)
    places = np.broadcast_to(np.ravel_multi_index(index, x.shape), new.shape)[kept]
    flat = x.flatten()
    if combine is None:
        flat[places] = new[kept]
    else:
        combine.at(flat, places, new[kept])
    return flat.reshape(x.shape)


def _sorts_before(or_equal: bool, x: Any, y: Any) -> Any:
    """The order of sorting, in which NaN comes last."""
    return (x <= y) | np.isnan(y) if or_equal else (x < y) | (np.isnan(y) & ~np.isnan(x))


def _sort(axis: int, keys: int, *arrays: Any) -> list[Any]:
    order = np.lexsort(arrays[:keys][::-1], axis=axis)
    return [np.take_along_axis(array, order, axis) for array in arrays]


class _Product:
    """A contraction of two arrays, as a batch of matrix products."""

    def __init__(self, left: Shape, right: Shape, out: Any, numbers: Any) -> None:
        self.shape, self.dtype, self.layouts = out.shape, out.dtype, []
        for side, sizes in enumerate((left, right)):
            summed, batch = numbers[0][side], numbers[1][side]
            free = [axis for axis in range(len(sizes)) if axis not in (*summed, *batch)]
            groups = (batch, summed, free) if side else (batch, free, summed)
            merged = [math.prod(sizes[axis] for axis in group) for group in groups]
            self.layouts.append(([axis for group in groups for axis in group], merged))

    def __call__(self, left: Any, right: Any) -> Any:
        left, right = (
            self._matrices(left, *self.layouts[0]),
            self._matrices(right, *self.layouts[1]),
        )
        return (left * right if left.shape[-1] == 1 else left @ right).reshape(self.shape)

    def _matrices(self, x: Any, axes: list[int], merged: list[int]) -> Any:
        x = x.transpose(axes).reshape(merged)
        # NumPy leaves a view with gaps or repeats to a slow loop instead of to BLAS.
        is_dense = x.dtype == self.dtype and x.size and x[0].flags.forc
        return x if is_dense else np.ascontiguousarray(x, self.dtype)


def _polynomial(x: Any, *coefficients: Any) -> Any:
    """The lowest power comes first."""
    return reduce(lambda total, lower: total * x + lower, reversed(coefficients))


def _each_matrix(function: Callable, *arrays: Any) -> Any:
    if arrays[0].ndim == 2:
        return function(*arrays)
    found = [_each_matrix(function, *matrices) for matrices in zip(*arrays, strict=True)]
    return (
        (*map(np.stack, zip(*found, strict=True)),) if type(found[0]) is tuple else np.stack(found)
    )


def _singular(full: bool, matrices: Any) -> tuple[Any, Any, Any]:
    left, values, right = np.linalg.svd(matrices, full_matrices=full)
    return values, left, right


def _lu(matrix: Any) -> tuple[Any, Any, Any]:
    from scipy.linalg.lapack import dgetrf

    factors, pivots, _ = dgetrf(matrix)
    return factors, pivots.astype(np.int32), _permutation(len(matrix), pivots)


def _permutation(size: int, pivots: Any) -> Any:
    rows = list(range(size))
    for row, other in enumerate(pivots.tolist()):
        rows[row], rows[other] = rows[other], rows[row]
    return np.array(rows, np.int32)


def _substitute(left: bool, lower: bool, transposed: bool, unit: bool, a: Any, b: Any) -> Any:
    from scipy.linalg.blas import dtrsm

    return dtrsm(1.0, a, b, side=not left, lower=lower, trans_a=transposed, diag=unit)
