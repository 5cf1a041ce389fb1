"""HBM, HUBM1 and HUBM2 as one kernel on (discrete state, wear), from inspection to inspection.

Over an interval the wear x gains Y, of gamma law with the total shape S. With M the threshold
of the profile seen at its end, x + Y < M goes on, x + Y ≥ L is a corrective replacement, and
anything between is a preventive one (Deloux, Fouladirad & Bérenguer, sections 3.1 and 3.3).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid
from renewal.kernels import Atom, Density, Flow, Kernel, Mesh
from renewal.models.usage._schedule import Schedule
from renewal.models.usage._total_shape import TotalShape
from renewal.models.usage._wear_mesh import WearMesh


class Sizes(NamedTuple):
    """What `Grid.sizes` holds: room for periods and phases, and the panels of both meshes."""

    steps: int
    phases: int
    wear_panels: int
    shape_panels: int

    @classmethod
    def on(cls, grid: Grid) -> "Sizes":
        """The sizes at the grid's level."""
        sizes = grid.named(cls)
        return sizes._replace(
            wear_panels=grid.scaled(sizes.wear_panels), shape_panels=grid.scaled(sizes.shape_panels)
        )


def wear_degree(grid: Grid) -> int:
    """The degree of the mesh in wear."""
    return grid.level + 3


def shape_degree(grid: Grid) -> int:
    """The degree of the mesh in total shape, whose error is not reduced by any averaging."""
    return min(2 * grid.level + 12, grid.level + 16)


class Inspections(Kernel):
    """From one health inspection to the next. Node = state × nodes in wear + node in wear.

    Attributes
    ----------
    schedule
        The discrete states.
    moves
        Weights on the next wear without a replacement, by (state, outcome, wear, wear).
    replaced
        The probability of a replacement, by (state, outcome, wear).
    rewards
        Each by (state, wear).
    downtimes
        Up to each node of `fractions` in each step of an interval, by (step, fraction, profile,
        wear).
    total, law
        The mesh in total shape, and the law on it at the end, by (state, outcome, node).
    failed, worn
        The chance of a failure by (node in total shape, wear), and that of a preventive
        replacement by (state, outcome, wear).
    knots
        Where that downtime's pieces meet. Only `with_knots` gives any.
    """

    schedule: Schedule
    moves: jax.Array
    replaced: jax.Array
    rewards: dict[str, jax.Array]
    downtimes: jax.Array
    total: TotalShape
    law: jax.Array
    failed: jax.Array
    worn: jax.Array
    knots: Any = ()

    @classmethod
    def of(
        cls,
        schedule: Schedule,
        shapes: jax.Array,
        transition: jax.Array,
        thresholds: jax.Array,
        failure_level: jax.Array,
        grid: Grid,
    ) -> "Inspections":
        """Assemble it, for levels in units of the scale and one threshold or one per profile."""
        sizes = Sizes.on(grid)
        total = TotalShape.of(
            shapes,
            transition,
            failure_level,
            jnp.max(schedule.periods),
            steps=sizes.steps,
            panels=sizes.shape_panels,
            degree=shape_degree(grid),
        )
        # Values are singular at the failure level, so a mesh that ends there moves with it.
        edges = jnp.where(thresholds < failure_level, thresholds, failure_level)
        wear = WearMesh.of(edges, sizes.wear_panels, wear_degree(grid))
        cuts = schedule.outcomes[0] % len(thresholds)
        law, on_the_way = total.laws(schedule)
        below, above = wear.tails(total.nodes, jnp.hstack([thresholds, edges, failure_level]))
        failed, at_edges = above[..., -1], below[..., len(thresholds) :]
        stays, on_mesh, replaced, worn = (
            jnp.einsum("djk,knj->djn", law, tail[..., cuts])
            for tail in (below, at_edges, above, above - failed[..., None])
        )
        by_step = total.downtime(on_the_way, failed, jnp.ones(1))
        by_end = jnp.cumsum(by_step, axis=0)
        rewards = {
            "downtime": by_end[schedule.period - 1, 0, schedule.profile],
            "preventive_replacements": jnp.sum(worn, axis=1),
            "corrective_replacements": jnp.sum(law, axis=1) @ failed,
            "health_inspections": jnp.ones(stays.shape[::2]),
        }
        downtimes = by_end - by_step + total.downtime(on_the_way, failed, total.unit.nodes)
        moves = wear.moves(total.nodes, law, cuts, on_mesh, stays - on_mesh, grid.level)
        return cls(schedule, moves, replaced, rewards, downtimes, total, law, failed, worn)

    def with_knots(self) -> "Inspections":
        """The same kernel, fit for integrating its downtime over time, as discounting does."""
        knots = np.arange(len(self.downtimes))[:, None] + self.fractions.edges[None, 1:]
        return dataclasses.replace(self, knots=knots.ravel())

    @property
    def fractions(self) -> Mesh:
        """A mesh on one step."""
        return self.total.unit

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
        downtimes = self.downtimes[:, :, state % self.schedule.profiles, wear]
        return Atom(period, Flow(move, reward=reward)), self.accruing("downtime", downtimes, period)

    def kept(self, node: jax.Array) -> jax.Array:
        """The move from a node, where there is no replacement."""
        state, wear = jnp.divmod(node, self.wear_nodes)
        return (self._onto(state, replaced=False) @ self.moves[state, :, wear]).ravel()

    def renewed(self, node: jax.Array, chances: jax.Array) -> jax.Array:
        """The move from a node by replacements, which have these chances by outcome."""
        states = self._onto(node // self.wear_nodes, replaced=True) @ chances
        return jnp.outer(states, np.eye(self.wear_nodes)[0]).ravel()

    def accruing(self, name: str, amounts: jax.Array, period: jax.Array) -> Density:
        """The part of an amount that has accrued within an interval, from (step, fraction)."""

        def so_far(time: jax.Array) -> Flow:
            # A whole time that rounding left just short must not fall in the step before.
            step = jnp.floor(time + 1e-9).clip(0, len(amounts) - 1)
            accrued = self.fractions.weights(time - step) @ amounts[step.astype(int)]
            return Flow(source={name: accrued})

        return Density(so_far, period, knots=self.knots)

    def _onto(self, state: jax.Array, *, replaced: bool) -> jax.Array:
        """From outcomes to next states, as a matrix: a scatter runs as a slow loop over nodes."""
        targets = self.schedule.next_states(replaced=replaced)[state]
        return jax.nn.one_hot(targets, len(self.moves), dtype=float, axis=0)
