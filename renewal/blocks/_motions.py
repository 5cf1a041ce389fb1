"""Choose the motion of an inspection from what it is given."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp

from renewal.blocks._ageing import AgeingInspection
from renewal.blocks._block import Block
from renewal.blocks._evolving import EvolvingInspection
from renewal.blocks._falling import FallingInspection
from renewal.blocks._inspection import WearInspection, check_wear
from renewal.blocks._stages import LifeInspection, StagedInspection
from renewal.blocks._wear import Wear
from renewal.blocks._wiener import WienerWear
from renewal.errors import InputError
from renewal.laws import Law, as_law


def inspection(
    wear: Wear | Law | Sequence[Wear] | Sequence[Law],
    x: Any,
    *,
    after: Any,
    failure_level: Any = None,
    noise: Any = None,
    hidden: bool = True,
    hazard: Callable[[Any], Any] | None = None,
    environment: Any = None,
    age: Any = None,
) -> Block:
    """An inspection that comes some time after the state x.

    Its outcomes are any number of `below`, in rising order, then `working` and `failed`.

    Parameters
    ----------
    wear
        A `Wear`, and x is the wear. Or a law of lives, and x is the age: there is then no level to
        read, and what is found is the age ``x + after``. Or two laws, until a defect and from there
        until the failure: x is then the time spent in the present one, which the axis "stage" has.
    after
        The time until the inspection: a number, which may depend on x, or a law.
    failure_level
        The wear from which the unit has failed.
    noise
        The standard deviation of a normal error in the reading, which `below` then compares with
        its level. `then` and the amounts still get the true wear, and a failure is always seen.
    hidden
        Whether a failure stays hidden until the inspection. If not, it ends the wait at once.
    hazard
        The rate of fatal shocks, as a function of the wear at each instant.
    environment
        The generator of a Markov chain, whose state is the axis "environment". A key of the wear,
        the wear itself and what `hazard` returns may then be lists, with an entry for each state.
    age
        The age, which must be the second axis, "age". A wear's `exponent` then counts, and the
        outcome `aged` says when the unit is replaced.

    Notes
    -----
    Where a stage or an environment moves, any number in an outcome may be a list with an entry for
    each state that it can be found in.
    """
    wait = {"x": x, "after": as_law(after), "hidden": bool(hidden)}
    given = [as_law(one) for one in (wear if isinstance(wear, list | tuple) else [wear])]
    if all(isinstance(one, Law) for one in given):
        _refuse("a law of lives", failure_level=failure_level, noise=noise, hazard=hazard)
        _refuse("a law of lives", environment=environment, age=age)
        return _of_laws(given, wait)
    read = wait | {"failure_level": failure_level, "noise": noise}
    if age is not None:
        _refuse("wear and age", noise=noise, hazard=hazard, environment=environment)
        return AgeingInspection.of(wear, age, read)
    if hazard is None and environment is None:
        check_wear(wear, failure_level, may_fall=True)
        kind = FallingInspection if isinstance(wear, WienerWear) else WearInspection
        return kind(wear=wear, **read)  # type: ignore[arg-type]
    if not (hazard is None or callable(hazard)):
        raise InputError("hazard must be a function of the wear, such as lambda wear: 0.01 * wear")
    rates = None if environment is None else jnp.asarray(environment, float)
    if rates is not None and (rates.ndim != 2 or rates.shape[0] != rates.shape[1]):
        raise InputError(f"environment must be a square generator, and has the shape {rates.shape}")
    wears = _by_state(given, 1 if rates is None else len(rates))
    for one in wears:
        check_wear(one, failure_level)
    return EvolvingInspection(wear=wears[0], wears=wears, hazard=hazard, environment=rates, **read)


def _refuse(what: str, **options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"an inspection of {what} takes no {' and no '.join(given)}")


def _of_laws(laws: list[Law], wait: dict[str, Any]) -> Block:
    if len(laws) not in (1, 2):
        raise InputError(f"an inspection takes one law of lives or two stages, not {len(laws)}")
    if (len(laws) == 2 or not wait["hidden"]) and any(map(_has_atoms, laws)):
        raise InputError(
            "two stages, or a failure that shows at once, need laws with a density, not fixed or "
            "discrete ones. Use a life for each of those"
        )
    if len(laws) == 1:
        return LifeInspection(law=laws[0], **wait)
    return StagedInspection(law=laws[0], delay=laws[1], **wait)


def _has_atoms(law: Law) -> bool:
    return any(getattr(part, "name", "") in ("fixed", "discrete") for _, part in law.parts())


def _by_state(wears: list[Any], count: int) -> tuple[Any, ...]:
    """The wear in each state of an environment."""
    if len(wears) == count > 1 or not isinstance(wears[0], Wear):
        return tuple(wears)
    fields = {field.name: getattr(wears[0], field.name) for field in dataclasses.fields(wears[0])}
    listed = {name: one for name, one in fields.items() if getattr(one, "ndim", 0)}
    for name, length in {"": len(wears), **{f".{n}": len(v) for n, v in listed.items()}}.items():
        if length not in (1, count):
            raise InputError(
                f"wear{name} has {length} entries, and needs one for each of the {count} states of "
                "the environment"
            )
    return tuple(
        dataclasses.replace(wears[0], **{name: one[at % len(one)] for name, one in listed.items()})
        for at in range(count)
    )
