"""Second moments of Models I and II, from the flows of their means.

Those say how each cycle ends, and every replacement leads to the new system. All that they lack is
the time that a cycle has spent failed. With no alarm by r and the margin e left, that is the time
L(e) spent failed during a delay from e below the threshold.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal.kernels import Atom, Density, Flow, Mesh
from renewal.models._integrals import running_integral
from renewal.models.imperfect_repair._kernel import RepairKernel
from renewal.models.imperfect_repair._rules import BetaRule
from renewal.operators import Square, Squared
from renewal.special import gamma_tails, log_poisson

ACTIONS = ("repairs", "preventive_replacements", "corrective_replacements")
# With no room left, the wear fails just after time 0 but not at it.
_JUST_AFTER = 1e-30


class SquaredRepairs(Squared):
    """For the sum of the actions and the downtime at some prices.

    Attributes
    ----------
    times, early
        A mesh on the first delay, and by node the discounted time failed up to each of its nodes.
    late
        L with interest, by node and share of its margin.
    """

    prices: Mapping[str, Any]
    times: Mesh
    early: jax.Array
    late: jax.Array

    def __init__(self, mean: RepairKernel, square: Square, prices: Mapping[str, Any]) -> None:
        self.mean, self.square, self.prices = mean, square, prices
        grid, rows, delay, knots = mean.grid, mean.rows, mean.given.delay, jnp.sort(mean.knots[0])
        knots *= jnp.minimum(1.0, 0.8 * jax.lax.stop_gradient(delay) / knots[-1])
        self.times = Mesh(jnp.hstack([0.0, knots, delay]), grid.order + 3)
        nodes = self.times.nodes + _JUST_AFTER
        integral = running_integral(self.times) * jnp.exp(-square.rate * nodes)[None, :]

        def failed(rooms: jax.Array) -> jax.Array:
            """By time and room."""
            tails = partial(gamma_tails, digits=grid.order + 2, crossed=True)
            return jax.vmap(jax.vmap(tails, (None, 0)), (0, None))(nodes, rooms)[1]

        self.early = (integral @ failed(~rows.alarmed * rows.margin + rows.room)).T
        lesser = rows.margin[:, None] * BetaRule(grid).points[None, :]
        late = integral[-1] @ failed(mean.given.room + lesser.ravel())
        self.late = square.interest(delay) * late.reshape(lesser.shape)

    def booked(self, node: jax.Array, square: Square) -> list[Atom | Density]:
        first, *others = self.mean.terms(node)
        delay, new, early = self.mean.given.delay, self.mean.restart(), self.early[node]
        margin, waits = self.mean.rows.margin[node], ~self.mean.rows.alarmed[node]

        def before_any_arrival(time: jax.Array) -> Flow:
            lost = square.interest(time) * (self.times.weights(time) @ early)
            return self._lasting(square, time, first.flow(time), lost)

        def lost_so_far(alarm: jax.Array) -> jax.Array:
            means = partial(BetaRule(self.mean.grid).tilted_means, self.late[node][None, :])
            return waits * means(alarm, margin, log_poisson(alarm, margin))[0]

        def arrival(term: Density, on_rows: Square, since: jax.Array) -> Flow:
            flow, time = term.flow(since), term.start + since
            lost, kept = jax.jvp(lost_so_far, (term.start - delay + since,), (jnp.ones(()),))
            # The downtime that is under way grows by the failed units and by interest. What it does
            # not keep has just ended, with the arrival of the team.
            ended = flow.reward["downtime"] + square.rate * lost - kept
            flow = flow._replace(move=jnp.append(flow.move, 0.0))
            ending = self._ending(on_rows, time, flow, np.eye(len(flow.move))[-1], ended)
            return ending.plus(self._lasting(square, time, flow, lost))

        terms = [first._replace(flow=before_any_arrival)]
        for term in others:
            if isinstance(term, Atom):
                lost = ~waits * square.interest(delay) * early[-1]
                terms.append(Atom(delay, self._ending(square, delay, term.flow, new, lost)))
            else:
                on_rows, onto = square.on_rows(jnp.vstack([term.onto, new]))
                terms.append(term._replace(flow=partial(arrival, term, on_rows), onto=onto))
        return terms

    def _lasting(self, square: Square, time: Any, flow: Flow, lost: jax.Array) -> Flow:
        up, down = flow.source["availability"], flow.source["unavailability"]
        return square.lasting(time, up + down, down, lost, extra=self.prices["downtime"])

    def _ending(self, square: Square, time: Any, flow: Flow, new: Any, lost: jax.Array) -> Flow:
        """`new` is the landing on the new system, which the mean's move holds but for failures."""
        _, replaced, failed = chances = [flow.reward[name] for name in ACTIONS]
        prices = [self.prices[name] for name in ACTIONS]
        landings = [flow.move - replaced * new, replaced * new, failed * new]
        tally = square.tally(prices, chances, landings)
        losses = square.tally(prices[-1:], [lost], [lost * new])
        return square.ending(time, tally, losses, extra=self.prices["downtime"])
