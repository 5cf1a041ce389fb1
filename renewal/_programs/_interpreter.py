"""Run a traced function with NumPy, which spares a first answer the wait for the compiler.

Compiling a model takes as long as some hundred runs of the compiled code, and NumPy runs it about
ten times slower than that code. So a program is interpreted while it has been called little.

The flat steps of a trace become a `Routine`. Loops and branches hold routines of their own.
"""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from renewal._programs._jumps import doubtful_jumps, unless_tied
from renewal._programs._operations import REFUSALS, Unsuited, operation
from renewal._programs._steps import Step, Steps, flag_products, largest, scan_counts, where_flag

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

_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "dynamic_slice")

_spent: ContextVar[list[float]] = ContextVar("spent")


class Routine:
    """A traced function as NumPy calls. It can be pickled."""

    def __init__(self, steps: Steps) -> None:
        self._slots, self._outputs = steps.known, steps.outputs
        self._steps, self._cost, self.size = [], _PER_STEP, 0
        later = set(steps.outputs)
        flagged, doubtful = flag_products(steps.needed), doubtful_jumps(steps.needed)
        for step in reversed(steps.needed):
            function, size = _function(step)
            if step.found[0] in flagged:
                function = partial(where_flag, np.where, flagged[step.found[0]])
            elif step.found[0] in doubtful:
                function = partial(unless_tied, step.name, function)
            found = step.found if step.equation.primitive.multiple_results else step.found[0]
            self._steps.append((function, step.given, found, set(step.given) - later))
            later.update(step.given)
            self._cost, self.size = self._cost + _cost(step), self.size + size
        self._steps.reverse()

    @property
    def compiling(self) -> float:
        """Roughly the seconds that compiling it would take."""
        return _COMPILING_AT_LEAST + _COMPILING_PER_STEP * self.size

    def run(
        self, arguments: Sequence[Any], is_limited: bool = True
    ) -> tuple[list[np.ndarray], float]:
        """The outputs and their cost in seconds. It raises `Unsuited` if that grows too large."""
        meter = [0.0, _MOST_OF_A_COMPILATION * self.compiling if is_limited else math.inf]
        _spent.set(meter)
        try:
            with np.errstate(all="ignore"):
                return [np.array(output) for output in self(*arguments)], meter[0]
        except REFUSALS as error:
            raise Unsuited from error

    def __call__(self, *arguments: Any) -> list[Any]:
        meter = _spent.get()
        meter[0] += self._cost
        if meter[0] > meter[1]:
            raise Unsuited
        slots = self._slots.copy()
        slots[: len(arguments)] = arguments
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


def _function(step: Step) -> tuple[Callable, int]:
    """The NumPy function of a step, and the number of steps that it stands for."""
    kinds, outs = step.kinds
    if step.name in ("scan", "while", "cond"):
        return _control(step.name, step.equation.params, outs)
    if largest(kinds + outs) > _LARGEST_ARRAY:
        raise Unsuited
    return operation(step.name, step.equation.params, kinds, outs[0]), 1


def _cost(step: Step) -> float:
    (kinds, outs), params = step.kinds, step.equation.params
    cost = _PER_STEP + (step.name not in _VIEWS) * _PER_NUMBER * largest(kinds + outs)
    if step.name in ("dot_general", "lu"):
        summed = params["dimension_numbers"][0][0] if params else (-1,)
        cost += _PER_PRODUCT * outs[0].size * math.prod(kinds[0].shape[at] for at in summed)
    return cost


def _control(name: str, params: dict[str, Any], outs: list[Any]) -> tuple[Callable, int]:
    """A loop or a branch, and the number of steps inside it."""
    if name == "cond":
        parts = [Routine(Steps(branch)) for branch in params["branches"]]
        function = partial(_branch, parts)
    elif name == "while":
        parts = [Routine(Steps(params[key])) for key in ("cond_jaxpr", "body_jaxpr")]
        function = partial(
            _repeat, parts[0], parts[1], params["cond_nconsts"], params["body_nconsts"]
        )
    else:
        parts, (fixed, carried) = [Routine(Steps(params["jaxpr"]))], scan_counts(params)
        turns = range(params["length"])[:: -1 if params["reverse"] else 1]
        stacks = [(out.shape, out.dtype) for out in outs[carried:]]
        function = partial(_scan, parts[0], turns, fixed, carried, stacks)
    return function, sum(part.size for part in parts)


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
