"""Have the interpreter and machine code land on the same side of each jump.

The two agree to rounding, but `floor` or a comparison turns the last digit into a whole step.
Arithmetic has one right rounding, and the compiler is kept to it wherever a jump follows. Sums and
functions such as `log` have none, so a tie that rests on one is left to the compiler.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jax.extend import source_info_util

from renewal._programs._operations import Unsuited
from renewal._programs._steps import Step
from renewal._programs._store import SOURCES

ARITHMETIC = {"add", "add_any", "sub", "mul", "div", "integer_pow", "square", "sqrt"}
_RESHAPING = {"reshape", "squeeze", "broadcast_in_dim", "transpose", "neg", "abs"}
_CHOOSING = {"max", "min", "clamp", "select_n", "sort", "rev", "pad", "tile", "gather", "slice"}
_CHOOSING |= {"concatenate", "stack", "unstack", "split", "dynamic_slice", "optimization_barrier"}
_CHOOSING |= {"reduce_max", "reduce_min", "cummax", "scatter", "dynamic_update_slice", "iota"}
_ORDERS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"floor", "ceil", "round", "convert_element_type"}
_JUMPS = _ORDERS | _ROUNDINGS | {"eq", "ne", "lt_to", "le_to", "rem", "sign", "argmax", "argmin"}
_EXACT = ARITHMETIC | _RESHAPING | _CHOOSING
# The relative gap that may separate two implementations of a function, after some arithmetic.
_NEAR = 2e-15
# Larger arrays hold the nodes of an integral, where one tie weighs little.
_MOST_COMPARED = 64


def before_jumps(steps: list[Step], wanted: set[int]) -> set[int]:
    """The slots that lead by exact operations to a jump, to a loop, or to a `wanted` slot."""
    found = set(wanted)
    for step in reversed(steps):
        is_on_the_way = step.name in _EXACT and not found.isdisjoint(step.found)
        if is_on_the_way or _is_jump(step) or step.name in ("scan", "while", "cond"):
            found.update(step.given)
    return found


def doubtful_jumps(steps: list[Step]) -> set[int]:
    """The results of a user's jumps in a value that the compiler may round otherwise."""
    inexact: set[int] = set()
    found: set[int] = set()
    for step in steps:
        is_inexact = not inexact.isdisjoint(step.given)
        if _is_jump(step):
            is_small = step.name in _ORDERS and step.kinds[1][0].size <= _MOST_COMPARED
            if is_inexact and (is_small or step.name in _ROUNDINGS) and _is_users(step):
                found.add(step.found[0])
        elif step.name in ARITHMETIC or step.name in _RESHAPING or step.name in _ROUNDINGS:
            inexact.update(step.found if is_inexact else ())
        elif step.name not in _CHOOSING and step.kinds[1][0].dtype.kind == "f":
            inexact.update(step.found)
    return found


def unless_tied(name: str, function: Callable, x: Any, *other: Any) -> Any:
    """The jump's result. Every implementation is exact at 0, and at 1 in a comparison."""
    half = 0.5 * (name == "round")
    edge = other[0] if other else np.rint(x - half) + half
    is_special = (edge == 0) | (abs(edge) > 1e12) | (bool(other) & (x == 1) & (edge == 1))
    if np.any((abs(x - edge) <= _NEAR * abs(edge)) & ~is_special):
        raise Unsuited
    return function(x, *other)


def _is_users(step: Step) -> bool:
    """The package's own jumps have ties by design, where either side gives the same result."""
    place = Path(source_info_util.summarize(step.equation.source_info))
    return not any(map(place.is_relative_to, SOURCES))


def _is_jump(step: Step) -> bool:
    if step.name not in _JUMPS:
        return False
    (given, *_), (out, *_) = step.kinds
    return given.dtype.kind == "f" and (
        step.name != "convert_element_type" or out.dtype.kind != "f"
    )
