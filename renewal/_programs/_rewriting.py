"""Rewrite a trace, so that the compiler stores what is dear and rounds as the interpreter does.

XLA fuses cheap operations into each loop that reads their result, however often that loop reads
it. A log-gamma of 200 times is then computed again for each of 60 nodes. A barrier after such a
result has it computed once, which takes a fifth off the run of the repair models.

XLA also turns ``x / 0.1`` into ``x * 10`` and ``log(exp(x))`` into ``x``, and rounds ``a * b + c``
only once. Subtracting a zero that it cannot see through prevents that, and changes no number.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs._jumps import ARITHMETIC, before_jumps
from renewal._programs._operations import Unsuited
from renewal._programs._steps import (
    Step,
    Steps,
    flag_products,
    inner_traces,
    largest,
    scan_counts,
    where_flag,
)

_CHEAP: tuple[str, ...] = ("add", "add_any", "sub", "mul", "neg", "max", "min", "abs", "clamp")
_CHEAP += ("sign", "square")
_CHEAP += ("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "select_n", "is_finite")
_CHEAP += ("convert_element_type", "integer_pow", "floor", "ceil", "round", "iota")
_CHEAP += ("slice", "concatenate", "stack", "pad", "transpose", "rev")
# What XLA fuses, and roughly the instructions that each takes for one number.
_FUSED = dict.fromkeys(_CHEAP, 1) | {"div": 4, "log": 4, "exp": 6, "lgamma": 20, "digamma": 20}
_RESHAPING = ("reshape", "squeeze", "broadcast_in_dim")
# A loop that rearranges its input runs on single numbers in place of vectors.
_REARRANGING = {"concatenate", "stack", "pad", "transpose", "dot_general", "gather", "slice"}
_SLOWDOWN = 3
# Instructions wasted in one run. Storing more adds loops to compile, and gained no time.
_MOST_WASTE = 1e5
_SHORT = 64
# XLA merges these with the next operation, and so may miss an overflow that NumPy meets.
_MERGED = {"exp", "pow", "sqrt", "rsqrt", "div"}


def rewritten(steps: Steps) -> Callable[..., list[Any]]:
    """The function of a trace's flat inputs."""
    stored, exact = _worth_storing(steps.needed), before_jumps(steps.needed, set())
    # XLA cannot compile a barrier within a small loop, so all are made outside.
    return lambda *given: _function(steps, jax.lax.optimization_barrier(0.0), exact, stored)(*given)


def _inner(traced: Any, zero: jax.Array, meets_jump: bool, carried: range = range(0)) -> Callable:
    """A branch or a loop's body. Its results may meet a jump outside, or in the next turn."""
    exact = before_jumps((steps := Steps(traced)).needed, set())
    if meets_jump or not exact.isdisjoint(carried):
        exact = before_jumps(steps.needed, set(steps.outputs))
    return _function(steps, zero, exact, set())


def _function(steps: Steps, zero: jax.Array, exact: set[int], stored: set[int]) -> Callable:
    flagged = flag_products(steps.needed)

    def function(*inputs: Any) -> list[Any]:
        slots = [*inputs, *steps.known[len(inputs) :]]
        for step in steps.needed:
            given = [slots[slot] for slot in step.given]
            first, out = step.found[0], step.kinds[1][0]
            is_exact = first in exact and step.name in ARITHMETIC and out.dtype.kind == "f"
            if is_exact and step.name == "div":
                given[1] = jax.lax.sub(given[1], _zeros(zero, out))
            if first in flagged:
                values = where_flag(jnp.where, flagged[first], *given)
            else:
                values = _applied(step.equation, zero, not exact.isdisjoint(step.found), *given)
            if is_exact or (step.name in _MERGED and out.dtype.kind == "f"):
                values = jax.lax.sub(values, zero.astype(out.dtype))
            values = values if step.equation.primitive.multiple_results else [values]
            for slot, value in zip(step.found, values, strict=True):
                slots[slot] = jax.lax.optimization_barrier(value) if slot in stored else value
        return [slots[slot] for slot in steps.outputs]

    return function


def _zeros(zero: jax.Array, like: Any) -> jax.Array:
    """XLA inverts a divisor that it sees to be repeated, so these seem to differ."""
    return jax.lax.iota(like.dtype, like.size).reshape(like.shape) * zero.astype(like.dtype)


def _applied(equation: Any, zero: jax.Array, meets_jump: bool, *given: Any) -> Any:
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        branches = [_inner(branch, zero, meets_jump) for branch in params["branches"]]
        return jax.lax.switch(given[0], branches, *given[1:])
    if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
        test, body = (_inner(params[key], zero, True) for key in ("cond_jaxpr", "body_jaxpr"))
        middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return jax.lax.while_loop(
            lambda state: test(*given[:middle], *state)[0],
            lambda state: body(*given[middle:end], *state),
            list(given[end:]),
        )
    if name == "scan":
        fixed, carried = scan_counts(params)
        body = _inner(params["jaxpr"], zero, meets_jump, range(fixed, fixed + carried))

        def turn(state: list[Any], row: tuple) -> tuple[list[Any], list[Any]]:
            found = body(*given[:fixed], *state, *row)
            return found[:carried], found[carried:]

        options = {key: params[key] for key in ("length", "reverse", "unroll")}
        start, rows = list(given[fixed : fixed + carried]), given[fixed + carried :]
        return [value for part in jax.lax.scan(turn, start, rows, **options) for value in part]
    # XLA compiles each running sum by itself. As a masked sum, a short one joins another loop.
    if name == "cumsum" and given[0].ndim == 1 and len(given[0]) <= _SHORT:
        before = np.tri(len(given[0]), dtype=bool)
        terms = jnp.where(before.T if params["reverse"] else before, given[0][None], 0)
        return jax.lax.reduce_sum(terms, (1,))
    if any(inner_traces(tuple(params.values()))) and not name.startswith(("scatter", "reduce")):
        raise Unsuited
    return equation.primitive.bind(*given, **params)


def _worth_storing(steps: list[Step]) -> set[int]:
    # For each slot, the numbers that each of its readers goes through.
    reads: dict[int, dict[int, int]] = defaultdict(dict)
    for step in reversed(steps):
        numbers = largest(step.kinds[1]) * (_SLOWDOWN if step.name in _REARRANGING else 1)
        readers = reads[step.found[0]] if step.name in _RESHAPING else {step.found[0]: numbers}
        for slot in step.given:
            reads[slot] |= readers
    # For each slot, the instructions of each step that would be repeated with it.
    repeated: dict[int, dict[int, int]] = defaultdict(dict)
    stored = set()
    for step in steps:
        if step.name in _FUSED or step.name in _RESHAPING:
            (slot,) = step.found
            work = {at: count for given in step.given for at, count in repeated[given].items()}
            work[slot] = _FUSED.get(step.name, 0)
            again = sum(reads[slot].values()) - largest(step.kinds[1])
            if work[slot] and (sum(work.values()) - 1) * again > _MOST_WASTE:
                stored.add(slot)
            else:
                repeated[slot] = work
    return stored
