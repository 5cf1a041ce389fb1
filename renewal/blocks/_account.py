"""Turn the events of a block into the flows of a kernel, for a mean or for a second moment.

Let a transition last T, land at Y and cost c, counted at its value at the time T. With the
discount rate δ, the mean V and the second moment M of the total cost obey

    V(x) = E[e^(−δT) (c + V(Y))],        M(x) = E[e^(−2δT) (c² + 2 c V(Y) + M(Y))].

So M is a renewal equation with the same kernel, at twice the rate. Costs that run in time enter c²
through its rate of growth, 2 c dc/ds, which needs no joint law beyond that of the mean downtime.
The factors e^(−δT) are applied later, to the whole kernel.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from renewal.blocks._outcomes import Outcome, at
from renewal.discounting import annuity
from renewal.kernels import Flow, Landing

# The equations that every block has. They are no Python names, so no user's amount can be one.
UP, DOWN, DOWNTIME, TRANSITIONS = "is up", "is down", "time down", "transitions made"
# Interest is compounded up to this exponent. Later events are discounted to nothing anyway.
_MOST_GROWTH = 150.0


class Tally(NamedTuple):
    """Sums over some ways of ending, weighted by their probabilities. It is linear in them."""

    landed: jax.Array
    failure: jax.Array
    paid: dict[str, jax.Array]
    # For a second moment: the landing weighted by the amount, and the mean of its square.
    landed_paid: jax.Array | None
    squared: jax.Array | None


class Running(NamedTuple):
    """What goes on while a block lasts. Rates `while_failed` come on top of those `throughout`."""

    throughout: Mapping[str, Any]
    while_failed: Mapping[str, Any]
    down: Any
    sources: Mapping[str, Any]


class Account(NamedTuple):
    """Which equations the flows are for, from one node.

    Attributes
    ----------
    stopped
        Whether a failure ends the process.
    squared
        The amount whose second moment is wanted, if any.
    rate
        The discount rate of that second moment.
    second
        For values at a time, the nodes come twice: for M, and then for V. This says if the node is
        of the first kind.
    future, centre
        For ever, V is known instead: `future` holds it at the nodes, for costs less `centre` per
        unit of time. That leaves no large mean to subtract from M.
    """

    to: Landing
    stopped: bool = False
    squared: str | None = None
    rate: Any = 0.0
    second: Any = True
    future: jax.Array | None = None
    centre: Any = 0.0

    def tally(self, outcome: Outcome, found: jax.Array, mass: jax.Array) -> Tally:
        """Of one outcome, from the probability of each finding."""
        # By finding, and by choice where the outcome has vectors.
        shares = mass[:, None] * jnp.atleast_1d(jnp.asarray(outcome.chance, float))[None, :]

        def times(amount: Any, shares: jax.Array) -> jax.Array:
            values = at(amount, found)
            return shares * values.reshape(len(found) if callable(amount) else 1, -1)

        def land(shares: jax.Array) -> jax.Array:
            if self.stopped and outcome.kind == "failed":
                return jnp.zeros(self.to._size)
            # The next state may differ by finding, or else by choice.
            mass = shares.sum(1 if callable(outcome.then) else 0)
            part = at(outcome.part, found) if callable(outcome.part) else outcome.part
            return self.to._land(at(outcome.then, found), part, mass)

        paid = {name: times(amount, shares) for name, amount in outcome.amounts.items()}
        failure = shares.sum() * (self.stopped and outcome.kind == "failed")
        plain = (land(shares), failure, {name: one.sum() for name, one in paid.items()})
        if self.squared is None:
            return Tally(*plain, None, None)
        own = paid[self.squared]
        return Tally(*plain, land(own), times(outcome.amounts[self.squared], own).sum())

    def ending(self, running: Running, time: Any, tally: Tally, lost: Tally | None = None) -> Flow:
        """The flow when a block ends. `lost` tallies the failures, weighted by their downtime."""
        if (name := self.squared) is None:
            if self.stopped:
                # Once it has stopped, the unit is down for good.
                return Flow(tally.landed, tally.failure, tally.paid | {DOWN: tally.failure})
            return Flow(tally.landed, reward=tally.paid)
        steady, extra = self._rates(running)
        before = steady * self.compounded(time)
        crossed = tally.landed_paid + before * tally.landed
        square = tally.squared + 2 * before * tally.paid[name]
        if lost is not None:
            crossed, square = crossed + extra * lost.landed, square + 2 * extra * lost.paid[name]
        if self.future is not None:
            return Flow(tally.landed, reward={name: square + 2 * crossed @ self.future})
        halves = [self.second * tally.landed, jnp.where(self.second, 2 * crossed, tally.landed)]
        reward = jnp.where(self.second, square, tally.paid[name])
        return Flow(jnp.concatenate(halves), reward={name: reward})

    def lasting(
        self, running: Running, time: Any, intact: Any, broken: Any, lost: Any = 0.0
    ) -> Flow:
        """The flow while a block lasts, from the chances that it does so working and failed.

        `lost` is the mean of the time failed so far, with interest, where the block still lasts.
        """
        lasts = intact + broken
        if self.stopped:
            reward, source = {DOWNTIME: broken}, {UP: intact, DOWN: broken}
        else:
            down = broken + running.down * intact
            reward, source = {DOWNTIME: down}, {UP: (1 - running.down) * intact, DOWN: down}
        for name in {**running.throughout, **running.while_failed}:
            steady, extra = (rates.get(name, 0.0) for rates in running[:2])
            reward[name] = steady * lasts + extra * broken
        if self.squared is None:
            source |= {name: value * lasts for name, value in running.sources.items()}
            return Flow(reward=reward, source=source)
        steady, extra = self._rates(running)
        mean = steady * lasts + extra * broken
        growth = 2 * (steady * self.compounded(time) * mean + extra * lost * (steady + extra))
        return Flow(reward={self.squared: jnp.where(self.second, growth, mean)})

    def compounded(self, time: Any) -> jax.Array:
        """The value at `time` of 1 per unit of time until then."""
        return annuity(-self._capped(time), time)

    def interest(self, time: Any) -> jax.Array:
        """The factor by which a sum grows over a time."""
        return jnp.exp(self._capped(time) * time)

    def _capped(self, time: Any) -> jax.Array:
        is_long = self.rate * time > _MOST_GROWTH
        return jnp.where(is_long, _MOST_GROWTH / jnp.where(is_long, time, 1.0), self.rate)

    def _rates(self, running: Running) -> tuple[Any, Any]:
        steady, extra = (rates.get(self.squared or "", 0.0) for rates in running[:2])
        return steady - self.centre, extra


def added(tallies: list[Tally]) -> Tally:
    """The tally of several outcomes together."""
    return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *tallies)
