"""An alarm when the wear passes a threshold, and a team that arrives a delay τ later.

From a margin m below the threshold, let Ψ_τ(e) be what an inspection after τ finds above the
threshold, starting e below it. No alarm has come by the time r if the gain y is still below m, so
the density in r of whatever the team finds is

    (∂/∂τ − ∂/∂r) ∫₀ᵐ f_r(y) Ψ_τ(m − y) dy.

That holds for any wear (Castro & Mercier, Proposition 1, has the gamma case). Ψ is tabulated once
on a mesh in log e. A wear that knows the joint law in closed form gives it by `Wear.arrival`.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal.blocks._account import Account, added
from renewal.blocks._block import Block, Features
from renewal.blocks._inspection import WearInspection, check_wear
from renewal.blocks._wear import Arrival, Wear, gain_knots, gain_rule, passage_knots, scales
from renewal.kernels import Atom, Density, Flow, Mesh, gauss
from renewal.operators import Tally

_ALARM_SCORES = np.array([-8.0, -5.5, -3.5, -1.7, 0.0, 1.7, 3.5, 5.5, 8.0, 11.0])
# By a bound that holds for all growing wear, a later alarm has a probability below e^−36.
_LATEST_FOLDS = 36.0
# Edges towards a singular end, as logarithms of their share of the whole.
_GRADING = np.array([-24.0, -15.0, -8.5, -4.5, -2.0])
# A margin below this share of the threshold is rounding.
_NO_MARGIN = 1e-14
# Pieces for the tail of the overshoot beyond the failure level, in grains.
_BEYOND = np.array([1.5, 4.0, 9.0, 18.0, 36.0])

# From the time of an alarm to weights on some rows, and the tally of each row.
_Table = tuple[Callable[[jax.Array], jax.Array], Tally]


def alarm(wear: Wear, x: Any, *, threshold: Any, delay: Any, failure_level: Any) -> Block:
    """The wear is watched from x on, and a team arrives a delay after it has reached a threshold.

    From the threshold or above it, the alarm is raised at once. The outcomes are those of
    `inspection`, for the wear that the team finds. A failure before then counts as downtime.
    """
    check_wear(wear, failure_level)
    return Alarm(wear=wear, x=x, after=delay, failure_level=failure_level, threshold=threshold)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Alarm(WearInspection):
    """An inspection whose wait begins at the alarm."""

    threshold: Any

    def _features(self) -> Features:
        speed, grain = scales(self.wear)
        grains = (self.failure_level + speed * self.after) / grain
        return Features((self.threshold, self.failure_level), grains=grains)

    def _terms(self, account: Account) -> list[Atom | Density]:
        margin = self.threshold - self.x
        waits = margin > _NO_MARGIN * self.threshold
        at_once = dataclasses.replace(self, weight=self.weight * jnp.where(waits, 0.0, 1.0))
        # Without a margin, any will do in the terms that then have no weight.
        margin = jnp.where(waits, margin, scales(self.wear)[1])
        later = dataclasses.replace(self, x=self.threshold - margin, weight=self.weight * waits)
        return [
            Atom(self.after, at_once._ending(account)),
            self._waiting(account),
            later._after_a_wait(account, margin),
        ]

    def _after_a_wait(self, account: Account, margin: jax.Array) -> Density:
        speed, grain = scales(self.wear)
        top = jnp.maximum(jax.lax.stop_gradient(self.threshold), grain)
        half = _LATEST_FOLDS * grain / 2
        latest = (jnp.sqrt(top + half) + jnp.sqrt(half)) ** 2 / speed
        flow = partial(self._arriving, account, margin, top, latest)
        return Density(flow, latest, self.after, passage_knots(self.wear, margin, _ALARM_SCORES))

    def _arriving(
        self,
        account: Account,
        margin: jax.Array,
        top: jax.Array,
        latest: jax.Array,
        time: jax.Array,
    ) -> Flow:
        """The flow for an alarm at a time. Under `vmap`, what all times share is computed once."""
        gains, left, weights = _rule_below(margin, account)

        def unalarmed(time: jax.Array) -> jax.Array:
            """The chance of each gain, of which the first takes all that is nearer to 0."""
            mass = weights * jax.vmap(self.wear.density, (None, 0))(time, gains)
            return jnp.append(self.wear.tails(time, margin)[0] - mass.sum(), mass)

        def from_below(distance: jax.Array) -> WearInspection:
            return dataclasses.replace(self, x=self.threshold - distance, floor=self.threshold)

        left = jnp.append(margin, left)
        arrival = self.wear.arrival(self.after, latest, account.to._grid, account.to._panels)
        if arrival is None:
            reading, rows = self._differentiated(account, from_below, unalarmed, left, top)
        else:
            reading, rows = self._closed(account, arrival, margin)
        intact, broken = jax.vmap(lambda e: from_below(e)._tails(self.after))(left)
        weights_of_rows, mass = reading(time), unalarmed(time)
        tally = jax.tree.map(lambda part: weights_of_rows @ part, rows)
        lost, lost_tally, now = 0.0, None, time + self.after
        if account.square is not None:
            losses = jax.vmap(lambda e: from_below(e)._lost(account, self.after))(left)
            # The downtime that is under way grows by the failed units and by interest. What it does
            # not keep has just ended, with the arrival of the team.
            lost, kept = jax.jvp(lambda r: unalarmed(r) @ losses, (time,), (jnp.ones(()),))
            lost_tally = self._failed(account, mass @ broken + account.square.rate * lost - kept)
        chances = (self.weight * one for one in (mass @ intact, mass @ broken, lost))
        lasts = account.lasting(self.running, now, *chances)
        return account.ending(self.running, now, tally, lost_tally).plus(lasts)

    def _differentiated(
        self, account: Account, from_below: Any, unalarmed: Any, left: jax.Array, top: jax.Array
    ) -> _Table:
        """The formula for any wear."""
        panels = account.to._panels
        roots = np.linspace(np.exp(_GRADING[-1] / 2), 1, panels + 2)[1:]
        edges = jnp.log(top) + np.append(_GRADING, 2 * np.log(roots))
        mesh = Mesh(edges, account.to._grid.order + 1)

        def found(delay: jax.Array, distance: jax.Array) -> Tally:
            block = dataclasses.replace(from_below(distance), after=delay)
            return added([*block._working(account), block._failed(account, block._tails(delay)[1])])

        def with_slope(distance: jax.Array) -> tuple[Tally, Tally]:
            delay = jnp.asarray(self.after, float)
            return jax.jvp(lambda delay: found(delay, distance), (delay,), (jnp.ones(()),))

        rows = jax.tree.map(
            lambda *both: jnp.concatenate(both), *jax.vmap(with_slope)(jnp.exp(mesh.nodes))
        )
        onto = mesh.weights(jnp.log(left))

        def reading(time: jax.Array) -> jax.Array:
            mass, slope = jax.jvp(unalarmed, (time,), (jnp.ones(()),))
            return jnp.concatenate([-slope @ onto, mass @ onto])

        return reading, rows

    def _closed(self, account: Account, arrival: Arrival, margin: jax.Array) -> _Table:
        """From the wear's own law of the alarm and the overshoot."""
        speed, grain = scales(self.wear)
        knots = gain_knots(self.wear, self.after + grain / speed)
        knots = jnp.append(knots, jax.lax.stop_gradient(margin) * np.exp([-3.0, 0.0, 3.0]))
        above = dataclasses.replace(self, x=self.threshold, floor=self.threshold)

        def masses(overshoot: jax.Array, weights: jax.Array) -> jax.Array:
            return arrival.table(margin, overshoot) * weights[None, :]

        tallies = []
        for band in above._bands():
            overshoot, weights = above._rule(account, band, knots, *above._span(band))
            mass = self.weight * masses(overshoot, weights)
            tallies.append(
                jax.vmap(
                    lambda row, one=band.outcome, o=overshoot: account.tally(
                        one, self.threshold + o, row
                    )
                )(mass)
            )
        room = self.failure_level - self.threshold
        far = jax.lax.stop_gradient(jnp.maximum(room, jnp.max(knots[:8]))) + grain * _BEYOND
        last = jnp.maximum(far[-1], jnp.max(knots))
        rule = gain_rule(self.wear, jnp.append(knots, far), room, last, (), account.to._grid)
        tallies.append(jax.vmap(lambda mass: self._failed(account, mass))(masses(*rule).sum(1)))
        return lambda time: arrival.reading(margin, time), added(tallies)


def _rule_below(margin: jax.Array, account: Account) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Gains within a margin, what each leaves of it, and weights. Both ends may be singular."""
    roots = np.linspace(np.exp(_GRADING[-1] / 2), 1, account.to._panels // 2 + 2)[1:]
    edges = np.append(np.exp(_GRADING), roots**2) / 2
    near, weights = (p.ravel() for p in gauss(edges, account.to._grid.order + 2, graded=True))
    far = 1 - near
    gains, left = jnp.append(near, far), jnp.append(far, near)
    return margin * gains, margin * left, margin * jnp.tile(weights, 2)
