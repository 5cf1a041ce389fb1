"""A trace as one flat list of steps, which the interpreter and the compiler both start from.

Calls are inlined, small constants are folded, and repeated or unused steps are left out.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from jax.dtypes import float0
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from renewal._programs._operations import REFUSALS, Unsuited, operation

_LARGEST_CONSTANT = 4096

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_CALLS |= {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_CALLS |= {"custom_vmap_call": "call", "eval_jaxpr": "call_jaxpr"}
_UNCHANGED = ("stop_gradient", "copy", "name", "device_put")


class Step(NamedTuple):
    """One of JAX's equations, with the numbered slots that it reads and writes."""

    equation: Any
    given: tuple[int, ...]
    found: tuple[int, ...]
    name: str  # of the primitive
    kinds: tuple[list[Any], list[Any]]  # the shapes and types of what it reads, and writes


class Steps:
    """The steps of a trace. The inputs are the first slots, and `known` has the constant ones."""

    def __init__(self, jaxpr: Any) -> None:
        self.known: list[Any] = []
        self._steps: list[Step] = []
        self._seen: dict[Any, Any] = {}
        self.outputs = self._inline(jaxpr, [self._slot() for _ in _open(jaxpr).invars])
        needed, self.needed = set(self.outputs), []
        for step in reversed(self._steps):
            if not needed.isdisjoint(step.found):
                if not all(map(_is_plain, chain(*step.kinds))):
                    raise Unsuited
                self.needed.append(step)
                needed.update(step.given)
        self.needed.reverse()
        self.known = [value if slot in needed else None for slot, value in enumerate(self.known)]

    @classmethod
    def of(cls, traced: Any) -> "Steps":
        """For what `jax.jit(f).trace` gives, with JAX's composite operations written out."""
        return cls(getattr(traced, "lojax", traced).jaxpr)

    def _slot(self, value: Any = None) -> int:
        self.known.append(value)
        return len(self.known) - 1

    def _inline(self, traced: Any, given: Sequence[int]) -> list[int]:
        """Add the steps of a trace, and give the slots of its outputs."""
        jaxpr = _open(traced)
        if jaxpr.effects:
            raise Unsuited
        slots = dict(zip(jaxpr.invars, given, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True):
            slots[variable] = self._constant(value, variable.aval)

        def read(atom: Any) -> int:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else slots[atom]

        for equation in jaxpr.eqns:
            found = self._add(equation, tuple(map(read, equation.invars)))
            slots.update(zip(equation.outvars, found, strict=True))
        return list(map(read, jaxpr.outvars))

    def _constant(self, value: Any, kind: Any) -> int:
        if getattr(kind, "dtype", None) == float0:
            # The tangent of a whole number, which no step reads.
            return self._slot()
        if not _is_plain(kind):
            raise Unsuited
        array = np.asarray(value, kind.dtype)
        key = (array.shape, array.dtype, array.tobytes())
        if key not in self._seen:
            self._seen[key] = self._slot(array)
        return self._seen[key]

    def _add(self, equation: Any, given: tuple[int, ...]) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        if name in _CALLS:
            return self._inline(params[_CALLS[name]], given)
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            first, end = lengths.matvec + lengths.vecmat, sum(lengths)
            arguments = given[first : first + lengths.solve] + given[end:]
            return self._inline(params["jaxprs"].solve, arguments)
        kinds, outs = _kinds(equation)
        if not outs:
            return ()
        if name in _UNCHANGED or (
            name == "convert_element_type" and kinds[0].dtype == outs[0].dtype
        ):
            return given
        if name == "platform_index":
            fitting = (not names or "cpu" in names for names in params["platforms"])
            return [self._constant(list(fitting).index(True), outs[0])]
        if name == "cond" and self.known[given[0]] is not None:
            return self._inline(params["branches"][int(self.known[given[0]])], given[1:])
        key = (name, given, *params.items())
        if key not in self._seen:
            self._seen[key] = self._folded(equation, given) or self._new(equation, given)
        return self._seen[key]

    def _folded(self, equation: Any, given: tuple[int, ...]) -> Sequence[int]:
        """The slots of the results if they are small constants, and else none."""
        values, (kinds, outs) = [self.known[slot] for slot in given], _kinds(equation)
        if any(value is None for value in values) or largest(kinds + outs) > _LARGEST_CONSTANT:
            return ()
        # What NumPy cannot do stays a step.
        with suppress(Unsuited, *REFUSALS), np.errstate(all="ignore"):
            found = operation(equation.primitive.name, equation.params, kinds, outs[0])(*values)
            parts = found if equation.primitive.multiple_results else [found]
            return [*map(self._constant, parts, outs)]
        return ()

    def _new(self, equation: Any, given: tuple[int, ...]) -> Sequence[int]:
        found = tuple(self._slot() for _ in equation.outvars)
        self._steps.append(Step(equation, given, found, equation.primitive.name, _kinds(equation)))
        return found


def largest(kinds: Sequence[Any]) -> int:
    """The most numbers in any of these arrays."""
    return max((math.prod(getattr(kind, "shape", ())) for kind in kinds), default=0)


def inner_traces(value: Any) -> Iterator[Any]:
    """The traces among the parameters of an equation."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from inner_traces(part)


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many arguments are constant and carried, as JAX gives that from 0.12 on, or before."""
    if "ft_in" in params:
        fixed, carried, _ = params["ft_in"].unpack()
        return len(fixed), len(carried)
    return params["num_consts"], params["num_carry"]


def flag_products(steps: list[Step]) -> dict[int, int]:
    """For the result of each product with a truth value, which factor that is.

    It is 0 where the value is false, whatever the other factor, as under `jax.jit`.
    """
    flags: set[int] = set()
    found = {}
    for step in steps:
        is_flag = [slot in flags for slot in step.given]
        if step.name in ("convert_element_type", "broadcast_in_dim", "reshape"):
            flags.update(step.found if is_flag[0] or step.kinds[0][0].dtype == bool else ())
        elif step.name == "mul" and any(is_flag) and step.equation.params.get("out_dtype") is None:
            found[step.found[0]] = is_flag.index(True)
    return found


def where_flag(where: Callable, which: int, *factors: Any) -> Any:
    """Such a product, by the `where` of NumPy or of JAX."""
    return where(factors[which] != 0, factors[1 - which], factors[0].dtype.type(0))


def _is_plain(kind: Any) -> bool:
    """Whether an array holds truth values, whole numbers or real ones."""
    dtype = getattr(kind, "dtype", None)
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")


def _kinds(equation: Any) -> tuple[list[Any], list[Any]]:
    return [one.aval for one in equation.invars], [one.aval for one in equation.outvars]


def _open(traced: Any) -> Any:
    """The equations of a trace, without its constants."""
    return getattr(traced, "jaxpr", traced)
