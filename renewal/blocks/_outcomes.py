"""The ways in which a block can end: where each leads, and what it costs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from renewal.errors import InputError
from renewal.kernels._states import Interval, part_holding, points_of

_PER_TIME = "_per_time"


class Outcome(NamedTuple):
    """One way in which a block ends. `below`, `working`, `failed` and `ended` make them."""

    kind: str
    level: Any
    then: Any
    part: Any
    chance: Any
    amounts: Mapping[str, Any]
    # The findings at which its functions are not smooth.
    breaks: Any = ()

    def functions(self) -> list[Callable]:
        """Those of its next state and its amounts that depend on what was found."""
        return [one for one in (self.then, *self.amounts.values()) if callable(one)]

    def among(self, states: Sequence[Any]) -> "Outcome":
        """With both `then` and `part`, from those that were given. The part −1 is none."""
        then, part = self.then, self.part
        if then is None or all(isinstance(one, Interval) for one in states):
            return self._replace(
                then=0.0 if then is None else then, part=0 if part is None else part
            )
        named = 0 if part is None else part
        if isinstance(named, int) and named < len(states) and isinstance(states[named], Interval):
            return self._replace(part=named)

        def holder(value: Any) -> Any:
            if part is None:
                return part_holding(states, value)
            point = points_of(states)[jnp.asarray(part).astype(int)]
            # A `then` of 0 is the default, written out.
            return jnp.where(
                jnp.isnan(point) | (value == 0) | jnp.isclose(value, point, 1e-12, 0), part, -1
            )

        return self._replace(
            part=(lambda found: holder(then(found))) if callable(then) else holder(then)
        )


def below(
    level: Any, *, then: Any = None, part: Any = None, chance: Any = 1.0, **amounts: Any
) -> Outcome:
    """The unit works, and its wear is found below `level` but not below an earlier outcome's.

    By default it is left as it is. The other arguments are those of `working`.
    """
    return Outcome(
        "below", level, (lambda found: found) if then is None else then, part, chance, amounts
    )


def working(*, then: Any = None, part: Any = None, chance: Any = 1.0, **amounts: Any) -> Outcome:
    """The unit works, and no `below` applies. For a `life`, it has reached its limit.

    Parameters
    ----------
    then
        The next state: a number, by default 0, or a function of what was found. That is the wear,
        or for a `life` its length.
    part
        The position in `states` of the part that holds the next state. By default it is the first.
        If that is a single point, it is whichever part holds `then`.
    chance
        The share of such cases that this outcome takes. The outcomes of one kind must sum to 1.
        For a choice among single points, `part`, `chance` and the amounts may be vectors.
    amounts
        Costs and counts, such as ``cost=20``: numbers, or functions of what was found.
    """
    return Outcome("working", None, then, part, chance, amounts)


def failed(*, then: Any = None, part: Any = None, chance: Any = 1.0, **amounts: Any) -> Outcome:
    """The unit has failed. For `reliability` and `mttf`, that counts from when it happened.

    An amount such as ``cost_per_time=25`` runs while a hidden failure lasts. After wear, `then` and
    the amounts are numbers. The other arguments are those of `working`.
    """
    return Outcome("failed", None, then, part, chance, amounts)


def ended(*, then: Any = None, part: Any = None, chance: Any = 1.0, **amounts: Any) -> Outcome:
    """A `life` ends, and that is no failure: a repair is done, say. See `working`."""
    return Outcome("ended", None, then, part, chance, amounts)


def parted(amounts: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those that are paid at once, and by the same names those that run per unit of time."""
    running = {n.removesuffix(_PER_TIME): a for n, a in amounts.items() if n.endswith(_PER_TIME)}
    if any(map(callable, running.values())):
        raise InputError(f"an amount that ends in {_PER_TIME} must be a number, not a function")
    return {n: a for n, a in amounts.items() if not n.endswith(_PER_TIME)}, running


def at(value: Any, found: jax.Array) -> jax.Array:
    """A number, or a function of what was found, at a vector of findings."""
    if callable(value):
        return jax.vmap(lambda one: jnp.asarray(value(one), float))(found)
    return jnp.asarray(value, float)
