"""Run a traced function with NumPy, which spares a call the wait for the compiler.

Compiling a model takes as long as a thousand runs of the compiled code, and NumPy is only some
three times slower than that code. The flat steps of a trace become a `Routine`. Loops and branches
hold routines of their own.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from operator import itemgetter
from types import NoneType
from typing import Any

import numpy as np

from renewal._programs._jumps import doubtful_jumps, unless_tied
from renewal._programs._operations import REFUSALS, Unsuited, operation
from renewal._programs._steps import Step, Steps, flag_products, largest, scan_counts, where_flag

# NumPy fuses nothing, so it would need too much memory for more numbers in one array.
_LARGEST_ARRAY = 1e7
# An array of more numbers is freed after its last use, and the next one finds it in the cache.
_WORTH_FREEING = 200

_between_turns: ContextVar[Callable[[], None]] = ContextVar("between_turns")


class Routine:
    """A traced function as NumPy calls, and the structure of its results. It can be pickled."""

    def __init__(self, steps: Steps, structure: Any = None) -> None:
        # Arithmetic on scalars is ten times quicker than on arrays of one number.
        self._slots = [value if value is None else value[()] for value in steps.known]
        self._outputs, self._structure, self.size = _getter(steps.outputs), structure, 0
        self._steps: list[tuple[Callable, Callable, int | slice]] = []
        later = set(steps.outputs)
        flagged, doubtful = flag_products(steps.needed), doubtful_jumps(steps.needed)
        for step in reversed(steps.needed):
            (function, size), first = _function(step), step.found[0]
            if first in flagged:
                function = partial(where_flag, np.where, flagged[first])
            elif first in doubtful:
                function = partial(unless_tied, step.name, function)
            for slot, kind in zip(step.given, step.kinds[0], strict=True):
                if slot not in later and kind.size > _WORTH_FREEING:
                    self._steps.append((NoneType, _getter(()), slot))
                later.add(slot)
            is_many = step.equation.primitive.multiple_results
            found = slice(first, first + len(step.found)) if is_many else first
            self._steps.append((function, _getter(step.given), found))
            self.size += size
        self._steps.reverse()

    def run(self, leaves: Sequence[np.ndarray], pause: Callable[[], None] = NoneType) -> Any:
        """The results. `pause` is called first and before each turn of a loop, and may raise."""
        _between_turns.set(pause)
        try:
            with np.errstate(all="ignore"):
                found = [np.array(one) for one in self(*(leaf[()] for leaf in leaves))]
        except REFUSALS as error:
            raise Unsuited from error
        return found if self._structure is None else self._structure.unflatten(found)

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        _between_turns.get()()
        slots = self._slots.copy()
        slots[: len(arguments)] = arguments
        for function, given, found in self._steps:
            slots[found] = function(*given(slots))
        return self._outputs(slots)


def _getter(slots: Sequence[int]) -> Callable[[list], Sequence]:
    """For fewer than two items, `itemgetter` would give no sequence."""
    if len(slots) > 1:
        return itemgetter(*slots)
    return itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


def _function(step: Step) -> tuple[Callable, int]:
    """The NumPy function of a step, and the number of steps that it stands for."""
    (kinds, outs), params = step.kinds, step.equation.params
    if step.name == "cond":
        parts = [Routine(Steps(branch)) for branch in params["branches"]]
        function: Callable = partial(_branch, parts)
    elif step.name == "while":
        parts = [Routine(Steps(params[key])) for key in ("cond_jaxpr", "body_jaxpr")]
        function = partial(_repeat, parts, params["cond_nconsts"], params["body_nconsts"])
    elif step.name == "scan":
        parts, (fixed, carried) = [Routine(Steps(params["jaxpr"]))], scan_counts(params)
        turns = range(params["length"])[:: -1 if params["reverse"] else 1]
        stacks = [(out.shape, out.dtype) for out in outs[carried:]]
        function = partial(_scan, parts[0], turns, fixed, carried, stacks)
    elif largest(kinds + outs) > _LARGEST_ARRAY:
        raise Unsuited
    else:
        return operation(step.name, params, kinds, outs[0]), 1
    return function, sum(part.size for part in parts)


def _branch(branches: list[Routine], index: Any, *arguments: Any) -> Sequence[Any]:
    return branches[int(index)](*arguments)


def _repeat(parts: list[Any], tested: int, fixed: int, *arguments: Any) -> Any:
    goes_on, body = parts
    state: Sequence[Any] = arguments[tested + fixed :]
    while (turns := goes_on(*arguments[:tested], *state)[0]).any():
        before, state = state, body(*arguments[tested : tested + fixed], *state)
        if not turns.all():
            # Under `vmap`, some members of the batch, along the first axes, have finished.
            state = [
                np.where(turns.T, new.T, old.T).T for new, old in zip(state, before, strict=True)
            ]
    return state


def _scan(
    body: Routine, turns: range, fixed: int, carried: int, stacks: list, *arguments: Any
) -> list[Any]:
    state: Sequence[Any] = arguments[fixed : fixed + carried]
    outputs, scanned = [np.empty(*stack) for stack in stacks], arguments[fixed + carried :]
    for turn in turns:
        found = body(*arguments[:fixed], *state, *[one[turn] for one in scanned])
        state = found[:carried]
        for output, value in zip(outputs, found[carried:], strict=True):
            output[turn] = value
    return [*state, *outputs]
