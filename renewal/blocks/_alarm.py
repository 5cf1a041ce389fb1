"""An alarm when the wear passes a threshold, and a team that arrives a delay τ later.

What the team finds is a short sum of products: of a function of the alarm's time, and of a tally
of the outcomes. A wear that knows the joint law of the alarm and of the overshoot gives the factors
by `Wear.arrival`. For any other, and for a random delay or repair, they come from `_arrivals`.
"""

import dataclasses
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal.blocks._account import Account, added
from renewal.blocks._arrivals import Arrivals, Found, Watch
from renewal.blocks._block import Block, Features
from renewal.blocks._inspection import WearInspection, check_wear
from renewal.blocks._wait import _tail
from renewal.blocks._wear import Arrival, Wear, gain_knots, gain_rule, scales
from renewal.kernels import Atom, Density, Flow
from renewal.laws import Fixed, Law, as_law
from renewal.laws._flaws import Flaws
from renewal.operators import Tally

# Pieces for the tail of the overshoot beyond the failure level, in grains.
_BEYOND = np.array([1.5, 4.0, 9.0, 18.0, 36.0])


def alarm(
    wear: Wear, x: Any, *, threshold: Any, delay: Any, failure_level: Any, efficiency: Any = None
) -> Block:
    """The wear is watched from x on, and a team arrives a delay after it has reached a threshold.

    From the threshold or above it, the alarm is raised at once. The outcomes are those of
    `inspection`, for the wear that the team finds. A failure before then counts as downtime.

    Parameters
    ----------
    delay
        A number, or a law from which each delay is drawn.
    efficiency
        With it, the team first repairs a working unit, and removes this share of the wear gained
        since x: a number or a law. `below`, `then` and the amounts get the wear that is left.
    """
    check_wear(wear, failure_level)
    if isinstance(delay := as_law(delay), Fixed):
        delay = delay.value
    settings = {
        "failure_level": failure_level,
        "threshold": threshold,
        "efficiency": as_law(efficiency),
    }
    return Alarm(wear=wear, x=x, after=delay, **settings)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Alarm(WearInspection):
    """An inspection whose wait begins at the alarm."""

    threshold: Any
    efficiency: Any = None

    @property
    def _is_closed(self) -> bool:
        is_plain = self.efficiency is None and not isinstance(self.after, Law)
        return is_plain and type(self.wear).arrival is not Wear.arrival

    def _features(self) -> Features:
        (speed, grain), reach = scales(self.wear), self.failure_level
        if self._is_closed:
            # No table then spans the wear up to the failure level. The closed form needs about half
            # as much resolution for the delay as the mesh does for the states.
            reach = jnp.maximum(self.x, self.threshold) + speed * self.after / 2
        return Features((self.threshold, self.failure_level), grains=reach / grain)

    def _flaws(self) -> Flaws:
        flaws, share = self.wear._flaws_up_to(self.failure_level), self.efficiency
        if share is not None:
            low, high = share.support() if isinstance(share, Law) else (share, share)
            worst = jnp.where(low < 0, low, high)
            sentence = "efficiency can be {:.6g}, and must lie from 0 to 1"
            flaws[sentence] = ~((worst >= 0) & (worst <= 1)), worst
        return flaws

    def _terms(self, account: Account) -> list[Atom | Density]:
        watch, onto = Watch.of(self, account.to), None

        def booked(time: jax.Array, found: Found) -> Flow:
            chances = (self.weight * one for one in (found.intact, found.broken, found.lost))
            ended = None if account.square is None else self._failed(account, found.ended)
            ending = account.ending(self.running, time, found.tally, ended)
            return ending.plus(account.lasting(self.running, time, *chances))

        def at_once(time: jax.Array) -> Flow:
            lost = None
            if account.square is not None:
                lost = self._failed(account, self._lost(account, time) * ~watch.waits)
            return account.ending(self.running, time, first(jnp.asarray(time, float)), lost)

        sizes = watch.latest, account.to._grid, account.to._panels
        if self._is_closed and (arrival := self.wear.arrival(self.after, *sizes)) is not None:
            arriving, first, onto = self._closed(account, watch, arrival)
            later = Density(arriving, watch.latest, self.after, watch.knots(), onto=onto)
        else:
            arrivals = Arrivals(self, account, watch)
            later, first = arrivals.later(), arrivals.at_once
        flow: Callable = later.flow
        later = later._replace(flow=lambda since: booked(later.start + since, flow(since)))
        delay = self.after
        if not isinstance(delay, Law):
            return [Atom(delay, at_once(delay)), self._waiting(account), later]
        options: dict[str, Any] = {"knots": self._time_knots(), "tail": _tail(account.to._grid)}
        # However long the delay, the wear soon fails, so survival has no heavy tail.
        return [
            one._replace(tail_rate=lambda: np.inf) if isinstance(one, Density) else one
            for one in (*delay.terms(at_once, self._during(account), **options), later)
        ]

    def _closed(
        self, account: Account, watch: Watch, arrival: Arrival
    ) -> tuple[Callable, Callable, Any]:
        """What is found for an alarm at a time, and for one at once; and the rows of the moves."""
        rows, onto = self._by_row(account, watch, arrival.table), None
        first, rows = (jax.tree.map(itemgetter(at), rows) for at in (0, slice(1, None)))
        if account.square is None:
            onto, rows = rows.landed, rows._replace(landed=np.eye(len(rows.landed)))
        lasting = jax.vmap(lambda left: watch.lasting(self, account, left))(watch.left)

        def arriving(time: jax.Array) -> Found:
            reading = arrival.reading(watch.margin, time)
            tally = jax.tree.map(lambda part: reading @ part, rows)
            return watch.found(account, tally, lasting, *watch.unalarmed(time))

        return arriving, lambda _: first, onto

    def _by_row(self, account: Account, watch: Watch, table: Callable) -> Tally:
        """The tally of an alarm at once, and then of each row of the table."""
        (speed, grain), delay = scales(self.wear), jnp.asarray(self.after, float)
        knots = gain_knots(self.wear, delay + watch.waits * grain / speed)
        knots = jnp.append(knots, jax.lax.stop_gradient(watch.margin) * np.exp([-3.0, 0.0, 3.0]))
        above = dataclasses.replace(self, x=jnp.where(watch.waits, self.threshold, self.x))
        spans = [(band, *above._span(band)) for band in above._bands()]
        rules = [above._rule(account, band, knots, low, high) for band, low, high in spans]
        room = self.failure_level - self.threshold
        far = jax.lax.stop_gradient(jnp.maximum(room, jnp.max(knots[:8]))) + grain * _BEYOND
        last = jnp.maximum(far[-1], jnp.max(knots))
        rule = gain_rule(self.wear, jnp.append(knots, far), room, last, (), account.to._grid)
        gains, weights = map(jnp.concatenate, zip(*rules, rule, strict=True))
        first = ~watch.waits * jax.vmap(self.wear.density, (None, 0))(delay, gains)
        masses = jnp.vstack([first, watch.waits * table(watch.margin, gains)]) * weights[None, :]
        *by_band, beyond = jnp.split(masses, np.cumsum([len(one) for one, _ in rules]), axis=1)
        none = ~watch.waits * self.wear.no_gain(delay) * np.eye(len(beyond))[0]
        failed = jnp.append(~watch.waits * self._tails(delay)[1], beyond[1:].sum(1))

        def tally(masses: list[jax.Array], none: jax.Array, failed: jax.Array) -> Tally:
            tallies = [self._failed(account, failed)]
            for (band, low, high), (gains, _), mass in zip(spans, rules, masses, strict=True):
                mass += none * ((low <= 0) & (high > 0)) * (np.arange(len(mass)) == 0)
                tallies.append(account.tally(band.outcome, above.x + gains, self.weight * mass))
            return added(tallies)

        return jax.vmap(tally)(by_band, none, failed)
