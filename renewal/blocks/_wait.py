"""The wait for an inspection, whatever moves meanwhile.

A subclass is one motion: it says when the unit fails, and what is found if it has not. This class
makes terms of that, for a wait that is fixed or random, and a failure that is hidden or shows.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from renewal.blocks._account import Account, added
from renewal.blocks._block import Block
from renewal.blocks._outcomes import Outcome, as_found
from renewal.errors import InputError
from renewal.kernels import Atom, Density, Flow, gauss
from renewal.kernels._grid import Grid
from renewal.kernels._space import Space
from renewal.laws import Law
from renewal.operators import Tally

# Shares of a wait, for the early failures of a unit that begins near its end.
_EARLY = np.array([0.003, 0.02, 0.2])
# What an outcome may give as a list, for each state of the axis that moves.
_BY_PHASE = ("level", "then", "chance", "when", "amounts")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Wait(Block):
    """From x until an inspection. A finite axis may move too: `phase` is where that begins."""

    x: Any
    after: Any
    hidden: bool = True
    phase: Any = 0

    # The name of the finite axis that moves.
    _axis: ClassVar[str | None] = None

    @abc.abstractmethod
    def _tails(self, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The chances that the unit works at a time, and that it has failed."""

    @abc.abstractmethod
    def _time_knots(self) -> jax.Array:
        """Times between which those are smooth."""

    @abc.abstractmethod
    def _working(self, account: Account) -> list[Tally]:
        """The tally of each outcome that finds the unit working."""

    @property
    def _phases(self) -> int:
        """The number of states of the axis that moves."""
        return 1

    @property
    def _starts_roughly(self) -> bool:
        return False

    def _failed_by(self, time: jax.Array, end: jax.Array) -> jax.Array:
        """The chance of a failure up to `time`, for each phase that holds at `end`."""
        return self._tails(time)[1]

    def _failing(self, time: jax.Array) -> jax.Array:
        """The density of a failure, by its phase."""
        return jax.jvp(lambda time: self._tails(time)[1], (time,), (jnp.ones_like(time),))[1]

    def _fails_at_once(self) -> Any:
        """Whether the unit has failed when the wait begins. None if it cannot have."""
        return None

    def _check(self) -> None:
        if not (self._of_kind("working") and self._of_kind("failed")):
            raise InputError("this block needs the outcomes working(...) and failed(...)")
        if any(outcome.functions() for outcome in self._of_kind("failed")):
            raise InputError(
                "nothing is measured on a failed unit: in failed(...) and in outcomes(...), give "
                "numbers, not functions, and let a dictionary for `then` name the continuous axis"
            )
        if self.running.while_failed and not self.hidden:
            raise InputError(
                "with hidden=False a failure ends the wait at once, so no amount can run per unit "
                "of time in its failed(...). Add a block for the time until it is mended"
            )

    def _among(self, space: Space, x: Any) -> Block:
        if self._axis is None:
            return super()._among(space, x)
        if not np.array_equal(space.finite.get(self._axis, ()), range(self._phases)):
            raise InputError(f"this block needs the axis {self._axis!r}: range({self._phases})")
        return Block._among(dataclasses.replace(self, phase=getattr(x, self._axis)), space, x)

    def _found(self, space: Space, x: Any) -> list[tuple[Outcome, dict[str, Any]]]:
        moved = dict.fromkeys(space.continuous, as_found)
        plain = [(outcome, found | moved) for outcome, found in super()._found(space, x)]
        if self._axis is None:
            return plain
        each = []
        for phase in range(self._phases):
            # Outcomes share a band by the identity of their level, so each list is read once.
            entry = partial(_entry, self._axis, self._phases, phase, {})
            for outcome, found in plain:
                given = {key: entry(getattr(outcome, key)) for key in _BY_PHASE}
                each.append((outcome._replace(phase=phase, **given), found | {self._axis: phase}))
        return each

    def _terms(self, account: Account) -> list[Atom | Density]:
        if isinstance(self.after, Law):
            terms = self._after_a_law(account)
        else:
            terms = [Atom(self.after, self._ending(account)), self._waiting(account)]
        if self.hidden or (at_once := self._fails_at_once()) is None:
            return terms
        failed = self._failed(account, at_once * (self.phase == np.arange(self._phases)))
        return [*terms, Atom(0.0, account.ending(self.running, 0.0, failed))]

    def _after_a_law(self, account: Account) -> list[Atom | Density]:
        def ending(time: jax.Array) -> Flow:
            return dataclasses.replace(self, after=time)._ending(account)

        tail = _tail(account.to._grid)
        terms = self.after.terms(ending, self._during(account), knots=self._time_knots(), tail=tail)
        return [
            term._replace(singular=True)
            if isinstance(term, Density) and self._starts_roughly
            else term
            for term in terms
        ]

    def _mean_wait(self) -> Any:
        return self.after.mean() if isinstance(self.after, Law) else self.after

    def _longest(self, grid: Grid) -> jax.Array:
        """The longest that the wait can last, on this grid."""
        if not isinstance(self.after, Law):
            return jnp.asarray(self.after, float)
        terms = self.after.terms(lambda _: Flow(), tail=_tail(grid))
        ends = (one.time if isinstance(one, Atom) else one.start + one.length for one in terms)
        return jnp.hstack(list(ends)).max()

    def _ending(self, account: Account) -> Flow:
        tallies, lost = self._working(account), None
        if self.hidden:
            tallies.append(self._failed(account, self._failed_by(self.after, self.after)))
            if account.square is not None:
                lost = self._failed(account, self._lost(account, self.after))
        return account.ending(self.running, self.after, added(tallies), lost)

    def _waiting(self, account: Account) -> Density:
        knots, rough = self._time_knots(), self._starts_roughly
        if self.hidden:
            return Density(self._during(account), self.after, knots=knots, singular=rough)
        knots = jnp.append(knots, jax.lax.stop_gradient(self.after) * _EARLY)
        waiting = Density(self._during(account), self.after, 0.0, knots, rough, abrupt=True)
        if account.square is not None:
            return waiting
        # A failure leads to the same few states whenever it comes.
        onto = jax.vmap(lambda one: self._failed(account, one).landed)(np.eye(self._phases))

        def flow(time: jax.Array) -> Flow:
            return waiting.flow(time)._replace(move=jnp.atleast_1d(self._failing(time)))

        return waiting._replace(flow=flow, onto=onto)

    def _during(self, account: Account) -> Callable[[jax.Array], Flow]:
        """The flow at each time before the inspection."""

        def flow(time: jax.Array) -> Flow:
            intact, broken = (self.weight * one for one in self._tails(time))
            if not self.hidden:
                ends = account.ending(
                    self.running, time, self._failed(account, self._failing(time))
                )
                return ends.plus(account.lasting(self.running, time, intact, 0.0))
            lost = 0.0 if account.square is None else self._lost(account, time).sum()
            return account.lasting(self.running, time, intact, broken, self.weight * lost)

        return flow

    def _failed(self, account: Account, mass: Any) -> Tally:
        """Of failures with these chances, by phase."""
        mass, none = self.weight * jnp.atleast_1d(mass), jnp.zeros(1)
        failures = self._of_kind("failed")
        return added([account.tally(one, none, mass[one.phase][None]) for one in failures])

    def _lost(self, account: Account, time: Any) -> jax.Array:
        """The mean time spent failed up to a time, with interest, by the phase then."""
        knots = jnp.append(self._time_knots(), time * _EARLY[1:])
        edges = jnp.hstack([0.0, jnp.sort(jnp.clip(knots, 0.0, time)), time])
        times, weights = (part.ravel() for part in gauss(edges, account.to._grid.order + 2))
        failed = jax.vmap(self._failed_by, (0, None))(times, time)
        return weights * account.square.interest(time - times) @ failed


def _tail(grid: Grid) -> float:
    """What is left out of a random wait. It falls with the level, for the estimate to see."""
    return 10.0 ** (-13 - 2 * grid.level)


def _entry(axis: str, count: int, phase: int, seen: dict[int, Any], value: Any) -> Any:
    """For one state of an axis, from what may be a list with an entry for each."""
    if isinstance(value, Mapping):
        return {name: _entry(axis, count, phase, seen, one) for name, one in value.items()}
    if not isinstance(value, list | tuple) and getattr(value, "ndim", 0) == 0:
        return value
    if len(value) != count:
        raise InputError(
            f"a list in an outcome needs an entry for each of the {count} states of {axis}, and "
            f"has {len(value)}"
        )
    return seen.setdefault(id(value), value[phase])
