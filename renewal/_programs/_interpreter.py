"""Run a traced function with NumPy, which spares a first answer the wait for the compiler.

Compiling a model takes as long as some hundred runs of the compiled code, and NumPy runs it about
ten times slower than that code. So a program is interpreted while it has been called little.

A trace becomes a `Routine`: a flat list of steps, with calls inlined, constants folded, and
repeated or unused steps left out. Loops and branches hold routines of their own.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from renewal._programs._operations import operation

# The model of cost, in seconds, fitted to the built-in models on one core. It chooses between two
# ways to the same numbers, and is used in place of a clock so that the choice can be repeated.
_PER_STEP = 3e-6
_PER_NUMBER = 2e-9
_PER_PRODUCT = 1e-10
_COMPILING_PER_STEP = 2e-3
_COMPILING_AT_LEAST = 0.1
# One run may take this share of a compilation, and NumPy, which fuses nothing, this many numbers
# in one array.
_MOST_OF_A_COMPILATION = 0.3
_LARGEST_ARRAY = 1e7
_LARGEST_CONSTANT = 4096

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_CALLS |= {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_UNCHANGED = ("stop_gradient", "copy", "optimization_barrier", "name")
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "dynamic_slice")

_spent: ContextVar[list[float]] = ContextVar("spent")


class Unsuited(Exception):
    """The function has to be compiled: NumPy lacks one of its operations, or would be too slow."""


class _Step(NamedTuple):
    function: Callable | Exception
    given: tuple[int, ...]
    found: int | tuple[int, ...]
    cost: float
    size: int = 1


class Routine:
    """A traced function as NumPy calls. It can be pickled."""

    def __init__(self, traced: Any) -> None:
        builder = _Builder()
        self._inputs = [builder.slot() for _ in _open(traced).invars]
        self._outputs = builder.inline(traced, self._inputs)
        self._steps, needed = [], set(self._outputs)
        self._cost, self.size = _PER_STEP, 0
        for function, given, found, cost, size in reversed(builder.steps):
            if needed.isdisjoint((found,) if isinstance(found, int) else found):
                continue
            if isinstance(function, Exception):
                raise Unsuited from function
            self._steps.append((function, given, found, set(given) - needed))
            needed.update(given)
            self._cost, self.size = self._cost + cost, self.size + size
        self._steps.reverse()
        self._slots = [
            value if slot in needed else None for slot, value in enumerate(builder.known)
        ]

    @property
    def compiling(self) -> float:
        """Roughly the seconds that compiling it would take."""
        return _COMPILING_AT_LEAST + _COMPILING_PER_STEP * self.size

    def run(self, arguments: Sequence[Any]) -> tuple[list[np.ndarray], float]:
        """The outputs and their cost in seconds. It raises `Unsuited` if that grows too large."""
        meter = [0.0, _MOST_OF_A_COMPILATION * self.compiling]
        _spent.set(meter)
        with np.errstate(all="ignore"):
            return [np.array(output) for output in self(*arguments)], meter[0]

    def __call__(self, *arguments: Any) -> list[Any]:
        meter = _spent.get()
        meter[0] += self._cost
        if meter[0] > meter[1]:
            raise Unsuited
        slots = self._slots.copy()
        slots[: len(self._inputs)] = arguments
        for function, given, found, finished in self._steps:
            value = function(*[slots[slot] for slot in given])
            if isinstance(found, int):
                slots[found] = value
            else:
                for slot, part in zip(found, value, strict=True):
                    slots[slot] = part
            for slot in finished:
                slots[slot] = None
        return [slots[slot] for slot in self._outputs]


def routine_of(traced: Any) -> Routine:
    """For what `jax.jit(f).trace` gives, with JAX's composite operations written out."""
    return Routine(getattr(traced, "lojax", traced).jaxpr)


class _Builder:
    """The steps so far, and for each slot its value if that is a constant."""

    def __init__(self) -> None:
        self.steps: list[_Step] = []
        self.known: list[Any] = []
        self._seen: dict[Any, Any] = {}

    def slot(self, value: Any = None) -> int:
        self.known.append(value)
        return len(self.known) - 1

    def inline(self, traced: Any, given: Sequence[int]) -> list[int]:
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
        if not _is_plain(kind):
            raise Unsuited
        array = np.asarray(value, kind.dtype)
        key = (array.shape, array.dtype, array.tobytes())
        if key not in self._seen:
            self._seen[key] = self.slot(array)
        return self._seen[key]

    def _add(self, equation: Any, given: tuple[int, ...]) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        kinds, outs = ([one.aval for one in side] for side in (equation.invars, equation.outvars))
        if name in _CALLS:
            return self.inline(params[_CALLS[name]], given)
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            first, end = lengths.matvec + lengths.vecmat, sum(lengths)
            arguments = given[first : first + lengths.solve] + given[end:]
            return self.inline(params["jaxprs"].solve, arguments)
        if name in _UNCHANGED or (
            name == "convert_element_type" and kinds[0].dtype == outs[0].dtype
        ):
            return given
        if name == "platform_index":
            fitting = (not names or "cpu" in names for names in params["platforms"])
            return [self._constant(list(fitting).index(True), outs[0])]
        if name == "cond" and self.known[given[0]] is not None:
            return self.inline(params["branches"][int(self.known[given[0]])], given[1:])
        key = (name, given, *params.items())
        if key not in self._seen:
            self._seen[key] = self._new(equation, given, kinds, outs)
        return self._seen[key]

    def _new(self, equation: Any, given: tuple[int, ...], kinds: list, outs: list) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        function: Any
        several, size = equation.primitive.multiple_results, 1
        numbers = max((math.prod(getattr(kind, "shape", ())) for kind in kinds + outs), default=0)
        try:
            if not all(map(_is_plain, kinds + outs)):
                raise Unsuited
            if name in ("scan", "while", "cond"):
                function, size = _control(name, params, outs)
            elif numbers > _LARGEST_ARRAY:
                raise Unsuited
            else:
                function = operation(name, params, kinds, outs[0])
                values = [self.known[slot] for slot in given]
                if numbers <= _LARGEST_CONSTANT and not any(value is None for value in values):
                    with np.errstate(all="ignore"):
                        parts = function(*values) if several else [function(*values)]
                    return [*map(self._constant, parts, outs)]
        except Exception as error:
            # It matters only if the step turns out to be needed.
            function = error
        cost = _PER_STEP + (name not in _VIEWS) * _PER_NUMBER * numbers
        if name in ("dot_general", "lu"):
            summed = params["dimension_numbers"][0][0] if params else (-1,)
            cost += _PER_PRODUCT * outs[0].size * math.prod(kinds[0].shape[at] for at in summed)
        found = tuple(self.slot() for _ in outs)
        self.steps.append(_Step(function, given, found if several else found[0], cost, size))
        return found


def _open(traced: Any) -> Any:
    """The equations of a trace, without its constants."""
    return getattr(traced, "jaxpr", traced)


def _is_plain(kind: Any) -> bool:
    dtype = getattr(kind, "dtype", None)
    return isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype.char in "fd")


def _control(name: str, params: dict[str, Any], outs: list[Any]) -> tuple[Callable, int]:
    """A loop or a branch, and the number of steps inside it."""
    if name == "cond":
        parts = [Routine(branch) for branch in params["branches"]]
        function = partial(_branch, parts)
    elif name == "while":
        parts = [Routine(params["cond_jaxpr"]), Routine(params["body_jaxpr"])]
        if params["cond_jaxpr"].out_avals[0].shape:
            raise Unsuited
        function = partial(
            _repeat, parts[0], parts[1], params["cond_nconsts"], params["body_nconsts"]
        )
    else:
        parts, (fixed, carried) = [Routine(params["jaxpr"])], _scan_counts(params)
        turns = range(params["length"])[:: -1 if params["reverse"] else 1]
        stacks = [(out.shape, out.dtype) for out in outs[carried:]]
        function = partial(_scan, parts[0], turns, fixed, carried, stacks)
    return function, sum(part.size for part in parts)


def _scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many arguments are constant and carried, as JAX gives that from 0.12 on, or before."""
    if "ft_in" in params:
        fixed, carried, _ = params["ft_in"].unpack()
        return len(fixed), len(carried)
    return params["num_consts"], params["num_carry"]


def _branch(branches: list[Routine], index: Any, *arguments: Any) -> list[Any]:
    return branches[int(index)](*arguments)


def _repeat(goes_on: Routine, body: Routine, tested: int, fixed: int, *arguments: Any) -> Any:
    state: Sequence[Any] = arguments[tested + fixed :]
    while goes_on(*arguments[:tested], *state)[0]:
        state = body(*arguments[tested : tested + fixed], *state)
    return state


def _scan(
    body: Routine, turns: range, fixed: int, carried: int, stacks: list, *arguments: Any
) -> list[Any]:
    state: Sequence[Any] = arguments[fixed : fixed + carried]
    outputs = [np.empty(*stack) for stack in stacks]
    for turn in turns:
        found = body(
            *arguments[:fixed], *state, *(one[turn] for one in arguments[fixed + carried :])
        )
        state = found[:carried]
        for output, value in zip(outputs, found[carried:], strict=True):
            output[turn] = value
    return [*state, *outputs]
