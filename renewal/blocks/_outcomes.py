"""The ways in which a block can end: where each leads, and what it costs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from renewal.errors import InputError
from renewal.kernels._space import Space
from renewal.kernels._states import Interval, part_holding, points_of
from renewal.kernels._switches import depends_on
from renewal.laws import Drawn, Law, as_law

_PER_TIME = "_per_time"
_ROUNDING = 1e-12


class Draw(NamedTuple):
    """A random part of the next state: `then` plus `factor` times a draw of `law`.

    `findings` are the least and the greatest that the outcome can find, if they are known.
    """

    law: Law
    factor: Any
    findings: Any = None


class Outcome(NamedTuple):
    """One way in which a block ends. `below`, `working`, `failed` and `ended` make them."""

    kind: str
    level: Any
    then: Any
    part: Any
    chance: Any
    when: Any
    amounts: Mapping[str, Any]
    # The findings at which its functions are not smooth.
    breaks: Any = ()
    # The state in which it finds the finite axis that moves during the wait, if one does.
    phase: int = 0
    draw: Draw | None = None
    keeps_age: bool = False
    # Each run of this many findings lands in one panel of the mesh.
    run: int = 1

    def functions(self) -> list[Callable]:
        """Those of its next state and its amounts that depend on what was found."""
        factor = [] if self.draw is None else [self.draw.factor]
        return [one for one in (self.then, *factor, *self.amounts.values()) if callable(one)]

    def on_axes(self, space: Space, found: Mapping[str, Any]) -> "Outcome":
        """With `then` and `part` for named axes, of which some stay as they were `found`."""
        if self.part is not None:
            raise InputError("states with named axes have no `part`: name the axes in `then`")
        axis, then = next(iter(space.continuous), None), self.then
        if then is None:
            then = space.first()
        elif not isinstance(then, Mapping):
            if axis is None:
                raise InputError(f"`then` must name an axis, as in {{{space.names[0]!r}: 0}}")
            then = {axis: then}
        space.check_names(then)
        values = {**found, **then}

        def part(found: Any) -> Any:
            each = {name: values[name] for name in space.finite}
            return space.part_with({n: v(found) if callable(v) else v for n, v in each.items()})

        value, keeps_age = values.get(axis, 0.0), "age" not in then
        if not any(callable(values[name]) for name in space.finite):
            return self._replace(then=value, part=part(None), keeps_age=keeps_age)

        def landing(found: Any) -> Any:
            # As a function that holds the part's switches, it is followed wherever one is.
            return as_law(value(found) if callable(value) else value) + 0.0 * part(found)

        return self._replace(then=landing, part=part, keeps_age=keeps_age)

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

    def with_its_draw(self) -> "Outcome":
        """With any law taken out of `then`."""
        then = self.then
        if then is as_found:
            return self
        made = as_law(then(jnp.full((), jnp.nan)) if callable(then) else then)
        if not isinstance(made, Law | Drawn):
            return self

        def drawn(found: Any = None) -> Drawn:
            return 1.0 * (as_law(then(found)) if callable(then) else made)

        law = (1.0 * made).law
        if not callable(then):
            return self._replace(then=drawn().offset, draw=Draw(law, drawn().factor))
        if depends_on(lambda found: drawn(found).law):
            raise InputError(
                "the keys of a law in `then` must not depend on what was found. Scale or shift the "
                "law instead, as in found * Uniform(0, 1)"
            )
        draw = Draw(law, lambda found: drawn(found).factor)
        return self._replace(then=lambda found: drawn(found).offset, draw=draw)


def below(
    level: Any,
    *,
    then: Any = None,
    part: Any = None,
    chance: Any = 1.0,
    when: Any = None,
    **amounts: Any,
) -> Outcome:
    """The unit works, and its wear is found below `level` but not below an earlier outcome's.

    By default it is left as it is. The other arguments are those of `working`.
    """
    return Outcome("below", level, as_found if then is None else then, part, chance, when, amounts)


def working(
    *, then: Any = None, part: Any = None, chance: Any = 1.0, when: Any = None, **amounts: Any
) -> Outcome:
    """The unit works, and no `below` applies. For a `life`, it has reached its limit.

    Parameters
    ----------
    then
        The next state: a number, or a function of what was found. That is the wear, or for a `life`
        its length. Either may hold a law, as ``found * law`` does. A dictionary sets the axes that
        it names, and leaves the others as they were found. By default the unit begins anew.
    part
        The position in a list of `states` of the part that holds the next state. By default it is
        the first. If that is a single point, it is whichever part holds `then`.
    chance
        The share of such cases that this outcome takes. The outcomes of one kind must sum to 1.
        For a choice among single points, `part`, `chance` and the amounts may be vectors.
    when
        A condition on the state. Outcomes that have one are tried in turn, and those of the same
        kind that have none share what is left.
    amounts
        Costs and counts, such as ``cost=20``: numbers, or functions of what was found.
    """
    return Outcome("working", None, then, part, chance, when, amounts)


def failed(
    *, then: Any = None, part: Any = None, chance: Any = 1.0, when: Any = None, **amounts: Any
) -> Outcome:
    """The unit has failed. For `reliability` and `mttf`, that counts from when it happened.

    An amount such as ``cost_per_time=25`` runs while a hidden failure lasts. After wear, `then` and
    the amounts are numbers. The other arguments are those of `working`.
    """
    return Outcome("failed", None, then, part, chance, when, amounts)


def ended(
    *, then: Any = None, part: Any = None, chance: Any = 1.0, when: Any = None, **amounts: Any
) -> Outcome:
    """A `life` ends, and that is no failure: a repair is done, say. See `working`."""
    return Outcome("ended", None, then, part, chance, when, amounts)


def aged(limit: Any, **amounts: Any) -> Outcome:
    """The unit works, and is found at this age or older. It is replaced, whatever its wear."""
    return Outcome("aged", limit, None, None, 1.0, None, amounts)


def as_found(found: Any) -> Any:
    """The `then` that changes nothing."""
    return found


def chances(case: Sequence[Outcome], holds: Callable[[Any], Any]) -> list[Any]:
    """The share of one case that each outcome takes. `holds` gives the truth of a `when`."""
    left: Any = 1.0
    taken = {}
    for at, outcome in enumerate(case):
        if outcome.when is not None:
            applies = jnp.asarray(holds(outcome.when), float)
            wanted = applies * jnp.sum(jnp.asarray(outcome.chance))
            is_short = left < wanted - _ROUNDING
            scale = jnp.where(is_short, left / jnp.where(is_short, wanted, 1.0), 1.0)
            taken[at], left = applies * scale, left - wanted * scale
    return [taken.get(at, left) * jnp.asarray(one.chance, float) for at, one in enumerate(case)]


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
