"""HBM, HUBM1 and HUBM2 as one kernel on (discrete state, wear), from inspection to inspection.

Over an interval the wear x gains Y, of gamma law with the total shape S. With M the threshold
of the profile seen at its end, x + Y < M goes on, x + Y ≥ L is a corrective replacement, and
anything between is a preventive one (Deloux, Fouladirad & Bérenguer, sections 3.1 and 3.3).
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid
from renewal.kernels import Atom, Density, Flow, Kernel
from renewal.models.usage._schedule import Schedule
from renewal.models.usage._total_shape import Sizes, TotalShape
from renewal.models.usage._wear_mesh import WearMesh


class Inspections(Kernel):
    """Node = state × nodes in wear + node in wear. Wear is in units of its scale."""

    schedule: Schedule
    total: TotalShape
    law: jax.Array  # of the total shape at the end, by (state, outcome, total)
    failed: jax.Array  # the chance of a failure, by (total, wear)
    moves: jax.Array  # without a replacement, by (state, outcome, wear, next wear)
    replaced: jax.Array  # the chance of a replacement, by (state, outcome, wear)
    worn: jax.Array  # the same for a preventive one
    rewards: dict[str, jax.Array]  # each by (state, wear)
    downtimes: jax.Array  # so far, by (step, fraction of it, first profile, wear)

    def __init__(self, model: Any, grid: Grid) -> None:
        sizes, rate = Sizes.on(grid), model.wear.inverse_scale
        thresholds, level = jnp.ravel(model.threshold) * rate, model.failure_level * rate
        periods = jnp.broadcast_to(model.period, len(model.transition)).astype(int)
        clock = jnp.asarray(model.usage_period if model.policy == "hubm2" else 1).astype(int)
        restarts = model.usage_after_replacement == "restart"
        self.schedule = schedule = Schedule(periods, clock, restarts, sizes.phases)
        chain = model.transition / jnp.sum(model.transition, axis=1, keepdims=True)
        self.total = total = TotalShape(model.shapes, chain, level, jnp.max(periods), sizes)
        # Values are singular at the failure level, so a mesh that ends there moves with it.
        edges = jnp.where(thresholds < level, thresholds, level)
        wear = WearMesh.of(edges, sizes.wear_panels, sizes.wear_degree)
        cuts = np.array(schedule.found) % len(thresholds)
        self.law, on_the_way = total.laws(schedule)
        below, above = wear.tails(total.nodes, jnp.hstack([thresholds, edges, level]))
        self.failed, at_edges = above[..., -1], below[..., len(thresholds) :]
        stays, on_mesh, self.replaced, self.worn = (
            jnp.einsum("djk,knj->djn", self.law, tail[..., cuts])
            for tail in (below, at_edges, above, above - self.failed[..., None])
        )
        by_step = total.downtime(on_the_way, self.failed, jnp.ones(1))
        by_end = jnp.cumsum(by_step, axis=0)
        self.rewards = {
            "downtime": by_end[schedule.period - 1, 0, np.array(schedule.profile)],
            "preventive_replacements": jnp.sum(self.worn, axis=1),
            "corrective_replacements": jnp.sum(self.law, axis=1) @ self.failed,
            "health_inspections": jnp.ones(stays.shape[::2]),
        }
        self.downtimes = (
            by_end - by_step + total.downtime(on_the_way, self.failed, total.unit.nodes)
        )
        self.moves = wear.moves(total.nodes, self.law, cuts, on_mesh, stays - on_mesh, grid.level)

    @property
    def wear_nodes(self) -> int:
        """The number of nodes in wear."""
        return self.moves.shape[-1]

    @property
    def size(self) -> int:
        return len(self.moves) * self.wear_nodes

    def groups(self) -> np.ndarray:
        return np.arange(self.size) // self.wear_nodes

    def terms(self, node: jax.Array) -> Sequence[Atom | Density]:
        state, wear = jnp.divmod(node, self.wear_nodes)
        move = self.kept(node) + self.renewed(node, self.replaced[state, :, wear])
        period = self.schedule.period[state].astype(float)
        reward = {name: amounts[state, wear] for name, amounts in self.rewards.items()}
        downtimes = self.downtimes[:, :, state % len(self.total.shapes), wear]
        return Atom(period, Flow(move, reward=reward)), self.accruing("downtime", downtimes, period)

    def kept(self, node: jax.Array) -> jax.Array:
        """The move from a node, where there is no replacement."""
        state, wear = jnp.divmod(node, self.wear_nodes)
        return (self._onto(self.schedule.kept[state]) @ self.moves[state, :, wear]).ravel()

    def renewed(self, node: jax.Array, chances: jax.Array) -> jax.Array:
        """The move from a node by replacements, which have these chances by outcome."""
        states = self._onto(self.schedule.renewed[node // self.wear_nodes]) @ chances
        return jnp.outer(states, np.eye(self.wear_nodes)[0]).ravel()

    def accruing(self, name: str, amounts: jax.Array, period: jax.Array) -> Density:
        """The part of an amount that has accrued within an interval, from (step, fraction)."""

        def so_far(time: jax.Array) -> Flow:
            # A whole time that rounding left just short must not fall in the step before.
            step = jnp.floor(time + 1e-9).clip(0, len(amounts) - 1)
            accrued = self.total.unit.weights(time - step) @ amounts[step.astype(int)]
            return Flow(source={name: accrued})

        knots = np.arange(len(amounts))[:, None] + self.total.unit.edges[None, 1:]
        return Density(so_far, period, knots=knots.ravel())

    def _onto(self, targets: jax.Array) -> jax.Array:
        """From outcomes to next states, as a matrix: a scatter runs as a slow loop over nodes."""
        return jax.nn.one_hot(targets, len(self.moves), dtype=float, axis=0)
