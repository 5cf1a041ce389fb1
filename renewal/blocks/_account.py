"""Turn the events of a block into the flows of a kernel, for a mean or for a second moment."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from renewal.blocks._outcomes import Outcome, at
from renewal.kernels import Flow, Landing
from renewal.kernels._cells import Cells
from renewal.operators import Tally

# The equations that every block has. They are no Python names, so no user's amount can be one.
UP, DOWN, DOWNTIME = "is up", "is down", "time down"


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
    square
        The second moment that is wanted, if any.
    """

    to: Landing
    stopped: bool = False
    square: Any = None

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
            return self._land(outcome, found, mass)

        paid = {name: times(amount, shares) for name, amount in outcome.amounts.items()}
        failure = shares.sum() * (self.stopped and outcome.kind == "failed")
        plain = (land(shares), failure, {name: one.sum() for name, one in paid.items()})
        if self.square is None:
            return Tally(*plain)
        own = paid[self.square.name]
        return Tally(*plain, land(own), times(outcome.amounts[self.square.name], own).sum())

    def ending(self, running: Running, time: Any, tally: Tally, lost: Tally | None = None) -> Flow:
        """The flow when a block ends. `lost` tallies the failures, weighted by their downtime."""
        if self.square is not None:
            return self.square.ending(time, tally, lost, *self._rates(running))
        if self.stopped:
            # Once it has stopped, the unit is down for good.
            return Flow(tally.landed, tally.failure, tally.paid | {DOWN: tally.failure})
        return Flow(tally.landed, reward=tally.paid)

    def lasting(
        self, running: Running, time: Any, intact: Any, broken: Any, lost: Any = 0.0
    ) -> Flow:
        """The flow while a block lasts, from the chances that it does so working and failed.

        `lost` is the mean of the time failed so far, with interest, where the block still lasts.
        """
        lasts = intact + broken
        if self.square is not None:
            return self.square.lasting(time, lasts, broken, lost, *self._rates(running))
        if self.stopped:
            reward, source = {DOWNTIME: broken}, {UP: intact, DOWN: broken}
        else:
            down = broken + running.down * intact
            reward, source = {DOWNTIME: down}, {UP: (1 - running.down) * intact, DOWN: down}
        for name in {**running.throughout, **running.while_failed}:
            steady, extra = (rates.get(name, 0.0) for rates in running[:2])
            reward[name] = steady * lasts + extra * broken
        source |= {name: value * lasts for name, value in running.sources.items()}
        return Flow(reward=reward, source=source)

    def _land(self, outcome: Outcome, found: jax.Array, mass: jax.Array) -> jax.Array:
        to, draw = self.to, outcome.draw
        if draw is not None and draw.findings is not None and callable(outcome.then):
            # A few findings that all states share stand for the others, so the draws are shared.
            low, high = draw.findings
            edges = jnp.linspace(low, high, 2 * to._panels + 1)
            edges = jnp.append(edges, jnp.asarray(outcome.breaks, float).clip(low, high))
            cells = Cells(jnp.sort(edges), to._grid.order)
            found, mass = cells.rule()[0], cells.deposit(mass, found)
        part = at(outcome.part, found) if callable(outcome.part) else outcome.part
        if draw is None:
            return to._land(at(outcome.then, found), part, mass, run=outcome.run)

        def drawn(offset: jax.Array, factor: jax.Array) -> tuple[jax.Array, jax.Array]:
            values, weights = draw.law.rule(to._grid, to._shares(offset, offset + factor, part))
            return offset + factor * values, weights

        each = (jnp.broadcast_to(at(one, found), mass.shape) for one in (outcome.then, draw.factor))
        values, spread = jax.vmap(drawn)(*each)
        return to._land(values, part, mass, spread)

    def _rates(self, running: Running) -> list[Any]:
        return [rates.get(self.square.name, 0.0) for rates in running[:2]]


def added(tallies: list[Tally]) -> Tally:
    """The tally of several outcomes together."""
    return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *tallies)
