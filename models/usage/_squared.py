"""Second moments of the policies that inspect health.

The time spent failed in an interval is tied to the profile at its end, since a harsh profile both
wears and lasts. So it is carried along the usage chain, step by step.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal.kernels import Atom, Density, Flow
from renewal.models._integrals import running_integral
from renewal.models.usage._kernel import Inspections
from renewal.operators import Square, Squared


class SquaredInspections(Squared):
    """For the sum of the health inspections, replacements and downtime at some prices."""

    prices: Mapping[str, Any]
    integral: jax.Array
    broken: jax.Array  # this and the next are from `TotalShape.failures`
    lost: jax.Array

    def __init__(self, mean: Inspections, square: Square, prices: Mapping[str, Any]) -> None:
        self.mean, self.square, self.prices = mean, square, prices
        self.integral = running_integral(mean.total.unit)
        self.broken, self.lost = mean.total.failures(mean.schedule, mean.failed, square.rate)

    def booked(self, node: jax.Array, square: Square) -> list[Atom | Density]:
        mean, prices = self.mean, self.prices
        state, wear = jnp.divmod(node, mean.wear_nodes)
        steps, extra = mean.schedule.period[state], prices["downtime"]
        period = steps.astype(float)

        broken = self.broken[:, :, state % len(mean.total.shapes), wear]
        times = np.arange(len(broken))[:, None] + mean.total.unit.nodes[None, :]
        lost = square.interest(times) * self._accrued(jnp.exp(-square.rate * times) * broken)
        growth = square.lasting(times, 1.0, broken, lost, extra=extra).reward[square.name]
        accrued = self._accrued(growth)

        failed = mean.law[state] @ mean.failed[:, wear]
        in_all = square.interest(period) * self.lost[state, :, wear]
        ends = (mean.worn[state, :, wear], failed, in_all)
        *landings, losing = mean.kept(node), *(mean.renewed(node, chances) for chances in ends)
        actions = (0.0, prices["preventive_replacements"], prices["corrective_replacements"])
        paid = [prices["health_inspections"] + action for action in actions]
        tally = square.tally(paid, [one.sum() for one in landings], landings)
        losses = square.tally(paid[-1:], [losing.sum()], [losing])
        ending = square.ending(period, tally, losses, extra=extra)
        ending = ending.plus(Flow(reward={square.name: accrued[steps - 1, -1]}))
        return [Atom(period, ending), mean.accruing(square.name, accrued, period)]

    def _accrued(self, values: jax.Array) -> jax.Array:
        """The integral from time 0 of values by (step, fraction)."""
        within = values @ self.integral.T
        return within + jnp.pad(jnp.cumsum(within[:-1, -1]), (1, 0))[:, None]
