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
from renewal.laws import Law
from renewal.operators import Tally


def life(law: Law, *, age: Any = None, until: Any = None) -> Block:
    """A duration of any law: a life, a repair, a stay in one state.

    If it runs out, the outcome is `failed` or `ended`. If it reaches its limit first, the outcome
    is `working`. What `then` and the amounts get is the time that it took.

    Parameters
    ----------
    age
        How long it has lasted already.
    until
        The longest that it may go on from now. An end at exactly this time comes first.
    """
    if not isinstance(law, Law):
        raise InputError(f"life needs a law from renewal.laws, not {law!r}")
    return Life(law=law, age=age, until=until)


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
        return law, None if self.until is None else jnp.where(self.until > 0, self.until, 0.0)

    def _sure_finding(self, outcome: Outcome) -> Any:
        return jnp.asarray(self.until, float) if outcome.kind == "working" else None

    def _findings(self, outcome: Outcome) -> tuple[jax.Array, Callable] | None:
        law, until = self._remaining()
        terms = [] if outcome.kind == "working" else law.terms(lambda _: Flow(), until=until)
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
