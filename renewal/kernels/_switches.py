"""Where a function of one number can break, read from its trace.

A function that is built from JAX's operations can only jump or have a kink where one of them
chooses: a comparison, a maximum, a floor. Each such choice is a switch. It has an argument, and it
flips where that passes 0, or a whole number. A narrow peak away from 0 lies where some difference
passes 0, as s − c does in exp(−((s − c) / w)²).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

# Two numbers that are meant to be equal, such as x + s − s and x, may differ by this share.
_ROUNDING = 1e-10


def _pairs(values: jax.Array, *_: Any) -> jax.Array:
    one, other = np.triu_indices(values.size, 1)
    return _compared(values.ravel()[one], values.ravel()[other])


def _compared(one: Any, other: Any = 0.0) -> jax.Array:
    """The differences, each followed by what rounding can make of it."""
    return jnp.stack([one - other, _ROUNDING * (abs(one) + abs(other))], axis=-1)


# From the operands of an operation to the arguments of its switches.
_COMPARISONS = ("lt", "le", "gt", "ge", "lt_to", "le_to", "max", "min", "abs", "sign")
_ORDERINGS = ("reduce_max", "reduce_min", "argmax", "argmin", "sort", "cummax", "cummin")
_AT_ZERO: dict[str, Callable[..., Any]] = dict.fromkeys(_COMPARISONS, _compared)
_AT_ZERO |= dict.fromkeys(_ORDERINGS, _pairs)
_AT_ZERO["clamp"] = lambda low, x, high: jnp.stack([_compared(x, low), _compared(x, high)])
_AT_ZERO["SearchSorted"] = lambda table, x: _compared(jnp.ravel(x)[:, None], table.ravel()[None, :])
_AT_WHOLE_NUMBERS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("floor", "ceil", "to_integer"), jnp.positive),
    "round": lambda value: value + 0.5,
    "rem": jnp.divide,
}
_DIFFERENCES: dict[str, Callable[..., Any]] = {"add": jnp.add, "sub": jnp.subtract}
_ARGUMENTS = (_AT_ZERO, _AT_WHOLE_NUMBERS, _DIFFERENCES)

_LINEAR = {"add", "add_any", "sub", "neg", "convert_element_type", "copy", "stop_gradient"}
_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "concatenate", "stack", "reduce_sum"}
# These are linear if no more than one operand varies, and `div` if that is the first.
_PRODUCTS = ("mul", "dot_general", "div")
_CALLS = ("jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call")
# Longer loops and larger arrays are the series and rules of special functions, which are seamless.
_LONGEST_LOOP, _LARGEST_ARRAY = 16, 256


class Arguments(NamedTuple):
    """Vectors: of the switches at 0 and their rounding, of those at whole numbers, differences."""

    at_zero: jax.Array
    rounding: jax.Array
    at_whole: jax.Array
    differences: jax.Array


def depends_on(function: Callable[[jax.Array], Any], shape: tuple[int, ...] = ()) -> bool:
    """Whether any array that a function returns is computed from its argument."""

    def arrays(x: jax.Array) -> list[jax.Array]:
        return [one for one in jax.tree.leaves(function(x)) if isinstance(one, jax.Array)]

    try:
        jax.vmap(arrays, out_axes=None)(jnp.zeros((1, *shape)))
    except ValueError as error:
        if "out_axes" not in str(error):
            raise
        return True
    return False


class Switches:
    """A function from a number to any tree of numbers, with its switches.

    Attributes
    ----------
    bends
        Whether it is anything but a straight line.
    chooses
        Whether it has switches, or tests for one exact value.
    count
        How many switches it has.
    constants
        How many numbers it holds, as a table of prices does.
    """

    def __init__(self, function: Callable[[jax.Array], Any]) -> None:
        def flat(x: jax.Array) -> jax.Array:
            return _joined(jax.tree.leaves(function(x)))

        self._traced = jax.make_jaxpr(flat)(np.zeros(()))
        self.bends = _bends(self._traced.jaxpr, [True])
        self.constants = sum(np.size(constant) for constant in self._traced.consts)
        # Under `jit`, each is traced once however often a search calls it.
        self.values: Callable[[jax.Array], jax.Array] = jax.jit(self._values)
        self.arguments: Callable[[jax.Array], Arguments] = jax.jit(self._arguments)
        self.count = 0
        if self.bends:
            found = jax.eval_shape(self.arguments, np.zeros(()))
            self.count = len(found.at_zero) + len(found.at_whole)
        names = {_name(one) for one, _ in _varying(self._traced.jaxpr, [True])}
        self.chooses = bool(self.count or names & {"eq", "ne", *_CALLS})

    def _values(self, x: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(self._traced.jaxpr, self._traced.consts, x)[0]

    def _arguments(self, x: jax.Array) -> Arguments:
        found: tuple[list, ...] = ([], [], [])
        _gather(self._traced, [x], [True], found)
        compared, *others = map(_joined, found)
        return Arguments(*compared.reshape(-1, 2).T, *others)


def _joined(arrays: Sequence[Any]) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.asarray(one, float).ravel() for one in arrays)])


def _varying(jaxpr: Any, varies: Sequence[bool]) -> list[tuple[Any, list[bool]]]:
    """The operations that read a real number which varies, with a flag for each operand."""
    known, found = {v for v, flag in zip(jaxpr.invars, varies, strict=True) if flag}, []
    for equation in jaxpr.eqns:
        flags = [not isinstance(one, Literal) and one in known for one in equation.invars]
        if any(flags):
            found.append((equation, flags))
            known.update(one for one in equation.outvars if _is_real(one))
    return found


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)


def _name(equation: Any) -> str:
    # From JAX 0.12 on, a search in a table is one operation, which a parameter names.
    if any(type(one).__name__ == "SearchSorted" for one in equation.params.values()):
        return "SearchSorted"
    name = equation.primitive.name
    is_cast = name == "convert_element_type" and not _is_real(equation.outvars[0])
    return "to_integer" if is_cast else name


def _bodies(equation: Any) -> Sequence[Any]:
    params = equation.params
    return params.get("branches") or [params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"]]


def _open(traced: Any) -> Any:
    return getattr(traced, "jaxpr", traced)


def _bends(jaxpr: Any, varies: Sequence[bool]) -> bool:
    def bends(equation: Any, flags: list[bool]) -> bool:
        if (name := _name(equation)) in _CALLS:
            return _bends(_open(_bodies(equation)[0]), flags)
        if name in _PRODUCTS:
            return flags[1] and (flags[0] or name == "div")
        return name not in _LINEAR and name != "select_n"

    return any(bends(*one) for one in _varying(jaxpr, varies))


def _gather(traced: Any, given: Sequence[Any], varies: Sequence[bool], found: tuple) -> list[Any]:
    """Run a trace, and add the arguments of its switches to `found`, each after its causes."""
    jaxpr = _open(traced)
    varying = _varying(jaxpr, varies)
    wanted = [*jaxpr.outvars, *(one for equation, _ in varying for one in equation.invars)]
    consts = getattr(traced, "consts", ())
    values = iter(jax.core.eval_jaxpr(jaxpr.replace(outvars=wanted), consts, *given))
    outputs = [next(values) for _ in jaxpr.outvars]
    for equation, flags in varying:
        name, operands = _name(equation), [next(values) for _ in flags]
        for table, arguments in zip(_ARGUMENTS, found, strict=True):
            if name in table and max(map(np.size, operands)) <= _LARGEST_ARRAY:
                arguments.append(table[name](*operands))
        if name in (*_CALLS, "cond"):
            skipped = int(name == "cond")
            for body in _bodies(equation):
                _gather(body, operands[skipped:], flags[skipped:], found)
        elif name == "scan" and equation.params["length"] <= _LONGEST_LOOP:
            _unrolled(equation, operands, found)
    return outputs


def _unrolled(equation: Any, operands: list[Any], found: tuple) -> None:
    """A short loop, such as that of `searchsorted`. Its operands are fixed, carried or stacked."""
    body, turns = equation.params["jaxpr"], range(equation.params["length"])
    inner = _open(body)

    def unstacked(outer: Sequence[Any], own: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, own, strict=True))

    end = unstacked(equation.invars, inner.invars)
    first = end - unstacked(equation.outvars, inner.outvars)
    state, varies = operands[first:end], list(map(_is_real, inner.invars))
    for turn in turns[:: -1 if equation.params["reverse"] else 1]:
        given = [*operands[:first], *state, *(stack[turn] for stack in operands[end:])]
        state = _gather(body, given, varies, found)[: end - first]
