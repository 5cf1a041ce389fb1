"""A life from a given age, cut at a limit.

With f and S the density and the survival function of a whole life, one that has reached the age a
ends s later with the density f(a + s) / S(a), and reaches the limit ℓ with S(a + ℓ) / S(a).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from renewal.blocks._account import Account, added
from renewal.blocks._block import Block, Features
from renewal.blocks._outcomes import Outcome
from renewal.errors import InputError
from renewal.kernels import Atom, Density, Flow
from renewal.kernels._states import edges_of
from renewal.laws import Law, as_law
from renewal.operators import Tally

# A limit at the very time of an end, but for rounding, has not come yet.
_JUST_BEFORE = 1 - 1e-14


def life(law: Law, *, age: Any = None, until: Any = None) -> Block:
    """A duration of any law: a life, a repair, a stay in one state.

    If it runs out, the outcome is `failed` or `ended`. If it reaches its limit first, the outcome
    is `working`. What `then` and the amounts get is the time that it took.

    Parameters
    ----------
    age
        How long it has lasted already.
    until
        The longest that it may go on from now: a number, or a law that is independent of the life.
        An end at exactly this time comes first.
    """
    if not isinstance(law := as_law(law), Law):
        raise InputError(f"life needs a law from renewal.laws, not {law!r}")
    return Life(law=law, age=age, until=as_law(until))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Life(Block):
    """See `life`."""

    law: Law
    age: Any
    until: Any

    _kinds: ClassVar = ("working", "failed", "ended")

    def _check(self) -> None:
        if not self._of_kind("failed", "ended"):
            raise InputError("a life needs the outcome failed(...) or ended(...)")
        if bool(self._of_kind("working")) != (self.until is not None):
            raise InputError("give a life both until= and the outcome working(...), or neither")
        if self.running.while_failed:
            raise InputError(
                "a failure ends a life at once, so no amount can run per unit of time in its "
                "failed(...). Add a life for the repair, or use inspection for a hidden failure"
            )

    def _features(self) -> Features:
        return Features(rough_at_zero=self.age is not None and self.law._singular)

    def _remaining(self) -> tuple[Law, Any]:
        """The law from now on, and its limit."""
        law = self.law if self.age is None else self.law.after(self.age)
        is_number = not isinstance(self.until, Law | None)
        return law, jnp.where(self.until > 0, self.until, 0.0) if is_number else self.until

    def _sure_finding(self, outcome: Outcome) -> Any:
        is_sure = outcome.kind == "working" and not isinstance(self.until, Law)
        return jnp.asarray(self.until, float) if is_sure else None

    def _findings(self, outcome: Outcome) -> tuple[jax.Array, Callable] | None:
        law, until = self._remaining()
        if isinstance(until, Law):
            law, until = until if outcome.kind == "working" else law, None
        elif outcome.kind == "working":
            return None
        terms = law.terms(lambda _: Flow(), until=until)
        edges = [term.start + edges_of(term) for term in terms if isinstance(term, Density)]
        return (jnp.sort(jnp.concatenate(edges)), law.density) if edges else None

    def _terms(self, account: Account) -> list[Atom | Density]:
        law, until = self._remaining()
        # A heavy tail holds much of a mean in very little probability. The cut moves out with the
        # level, so that the error estimate sees it.
        tail = 10.0 ** (-13 - 5 * account.to._grid.level)

        def ending(time: Any, mass: Any, *kinds: str) -> Flow:
            found, mass = (jnp.asarray(one, float)[None] for one in (time, self.weight * mass))
            tallies: list[Tally] = [account.tally(o, found, mass) for o in self._of_kind(*kinds)]
            return account.ending(self.running, time, added(tallies))

        def runs_out(time: jax.Array) -> Flow:
            return ending(time, 1.0, "failed", "ended")

        def lasting(time: jax.Array) -> Flow:
            return account.lasting(self.running, time, self.weight * 1.0, 0.0)

        outcomes = self._of_kind("failed", "ended")
        if isinstance(until, Law):

            def first(time: jax.Array) -> Flow:
                return runs_out(time).scaled(until.survival(time * _JUST_BEFORE - 1e-300))

            def limited(time: jax.Array) -> Flow:
                return ending(time, law.survival(time), "working")

            return [
                *_racing(
                    law,
                    until,
                    outcomes[0],
                    tail,
                    first,
                    lambda s: lasting(s).scaled(until.survival(s)),
                ),
                *_racing(until, law, self._of_kind("working")[0], tail, limited),
            ]
        if any(one.functions() for one in outcomes) or account.square is not None:
            terms = law.terms(runs_out, lasting, until=until, tail=tail)
            if len(breaks := outcomes[0].breaks):
                terms = [
                    term.jumping_at(breaks - term.start) if isinstance(term, Density) else term
                    for term in terms
                ]
        else:
            flow = runs_out(jnp.zeros(()))
            single = flow._replace(move=jnp.ones(1))
            terms = law.terms(
                lambda _: single, lasting, until=until, tail=tail, onto=flow.move[None]
            )
        if until is None:
            return terms
        longest = jnp.minimum(law.support()[1], 1e100)
        spared = law.survival(jnp.where(until < longest, until, longest))
        # A limit that no life reaches must not lengthen the transition that the grid has to span.
        is_reached = spared > tail
        time = jnp.where(is_reached, until, 0.0)
        return [*terms, Atom(time, ending(time, jnp.where(is_reached, spared, 0.0), "working"))]


def _racing(law: Law, other: Law, outcome: Outcome, tail: float, *flows: Any) -> list[Any]:
    """The terms of a law, for flows that hold the survival function of another."""
    edges, knots = other._places()
    jumps = jnp.append(edges, jnp.asarray(outcome.breaks, float))
    return [
        term.jumping_at(jumps - term.start)._replace(singular=term.singular or other._singular)
        if isinstance(term, Density)
        else term
        for term in law.terms(*flows, until=other.support()[1], knots=knots, tail=tail)
    ]
