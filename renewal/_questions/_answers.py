"""Each question, written once against the primitives of an `Operator`."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from renewal._results._declared import Quantity, with_errors
from renewal.discounting import present_value
from renewal.errors import InputError
from renewal.operators import LIFETIME, Operator, Values, root


def answers(operator: Operator, names: Collection[str]) -> Values:
    """Those of these results that exist, for `Model.evaluate`. A solve serves all that need it."""
    offered = {one.name: one for one in operator.offered() if _is_set_up(operator, one)}
    wanted = [offered[name] for name in names if name in offered]
    solved: dict[Any, Values] = {}
    values, cuts = {}, {}
    for result in wanted:
        solve, conclude, _ = _question(result)
        if solve not in solved:
            alike = [_equation(one) for one in wanted if _question(one).solve is solve]
            solved[solve] = solve(operator, list(dict.fromkeys(alike)))
        value = conclude(solved[solve][_equation(result)], operator.discount_rate)
        values[result.name], cut = operator.finished(result, value)
        if cut is not None:
            cuts[result.name] = abs(cut)
    return with_errors(values, truncations=cuts)


def _is_set_up(operator: Operator, result: Quantity) -> bool:
    has_rate = operator.discount_rate is not None or not _question(result).discounts
    return has_rate and (operator.time is not None or not result.timed)


def _means(operator: Operator, primitive: Callable, names: Collection[str], *how: Any) -> Values:
    needed = dict.fromkeys(one for name in names for one in operator.needs(name))
    found = primitive(list(needed), *how)
    return {name: operator.read(name, found) for name in names}


def _stopped(operator: Operator, names: list[str]) -> Values:
    return _means(operator, partial(operator.totals, stopped=True), names)


def _mttf(operator: Operator, names: list[str]) -> Values:
    hidden = [] if operator.hidden is None else [operator.hidden]
    found = _means(operator, operator.to_failure, [LIFETIME, *hidden])
    late = sum(jnp.where(jnp.isinf(found[LIFETIME]), 0.0, found[name]) for name in hidden)
    return dict.fromkeys(names, found[LIFETIME] - late)


def _equivalent(operator: Operator, names: list[str]) -> Values:
    return _means(operator, operator.rates, names, operator.discount_rate)


def _until_the_end(equivalent: jax.Array, rate: Any) -> jax.Array:
    """The present value in a process that ends. It is finite at the rate 0, as in `Forever`."""
    return equivalent / jnp.where(rate > 0, rate, 1e-200)


def _present_deviation(variance_rate: jax.Array, rate: Any) -> jax.Array:
    unbounded = jnp.where((rate == 0) & (variance_rate > 0), jnp.inf, 0.0)
    return present_value(root(variance_rate * rate / 2), rate) + unbounded


class _Question(NamedTuple):
    """A solve for several equations, and what makes a result of each value and the rate."""

    solve: Callable[[Operator, list[str]], Values]
    conclude: Callable[[jax.Array, Any], jax.Array] = lambda value, _: value
    discounts: bool = False


_QUESTIONS = {
    "at_time": _Question(lambda op, names: _means(op, op.totals, names)),
    "stopped": _Question(_stopped),
    "rate": _Question(lambda op, names: _means(op, op.rates, names)),
    "average": _Question(lambda op, names: _means(op, op.averages, names)),
    "to_failure": _Question(lambda op, names: _means(op, op.to_failure, names)),
    "mttf": _Question(_mttf),
    "decay": _Question(lambda op, names: _means(op, op.decay, names)),
    "discounted": _Question(
        lambda op, names: _means(op, op.totals, names, op.discount_rate), discounts=True
    ),
    "equivalent": _Question(_equivalent, discounts=True),
    "present": _Question(_equivalent, present_value, discounts=True),
    "present_to_end": _Question(_equivalent, _until_the_end, discounts=True),
    "deviation": _Question(lambda op, names: {name: root(op.variance(name)) for name in names}),
    "discounted_deviation": _Question(
        lambda op, names: {name: root(op.variance(name, op.discount_rate)) for name in names},
        discounts=True,
    ),
    "present_deviation": _Question(
        lambda op, names: {name: op.variance_rate(name, op.discount_rate) for name in names},
        _present_deviation,
        discounts=True,
    ),
}


def _question(result: Quantity) -> _Question:
    if result.question not in _QUESTIONS:
        raise InputError.unknown(f"question of {result.name}", result.question, _QUESTIONS)
    return _QUESTIONS[result.question]


def _equation(result: Quantity) -> str:
    return result.equation or result.name
