"""HUBM2 from replacement to replacement, where the wear is 0 and only discrete states are left.

Wear only grows within a life, so the equations of a life are solved one panel at a time from
the top. That costs 1 / panels² of a solve on all nodes at once.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from renewal.kernels import Atom, Flow, Kernel, linear_solve, reachable
from renewal.models.usage._kernel import Inspections


class Lives(Kernel):
    """One life from each discrete state. Its length is a mean, which serves the long run only."""

    moves: jax.Array
    length: jax.Array
    rewards: dict[str, jax.Array]

    def __init__(self, inspections: Inspections, degree: int) -> None:
        """Eliminate the nodes with wear, from a mesh of this degree."""
        schedule, nodes = inspections.schedule, inspections.wear_nodes
        states = len(inspections.moves)
        kept, renewed = schedule.kept, schedule.renewed
        endings = jnp.einsum("djn,dje->dne", inspections.replaced, jax.nn.one_hot(renewed, states))
        length = schedule.period[:, None] * np.ones((1, nodes))
        amounts = jnp.stack([length, *inspections.rewards.values()], axis=2)
        given = jnp.concatenate([endings, amounts], axis=2)

        def solve_panel(totals: jax.Array, first: jax.Array) -> tuple[jax.Array, None]:
            rows = jax.lax.dynamic_slice_in_dim(inspections.moves, first, degree, axis=2)
            higher = jax.lax.map(
                lambda each: jnp.einsum("jpn,jne->pe", each[0], totals[each[1]]), (rows, kept)
            )
            own = jax.lax.dynamic_slice_in_dim(rows, first, degree, axis=3)
            within = jnp.einsum("djpq,dje->dpeq", own, jax.nn.one_hot(kept, states))
            known = higher + jax.lax.dynamic_slice_in_dim(given, first, degree, axis=1)
            size = states * degree
            found = linear_solve(
                jnp.eye(size) - within.reshape(size, size), known.reshape(size, -1)
            ).reshape(known.shape)
            return jax.lax.dynamic_update_slice_in_dim(totals, found, first, axis=1), None

        # From the last node, the highest threshold, the next inspection always ends the life.
        top = jnp.zeros_like(given).at[:, -1].set(given[:, -1])
        totals = jax.lax.scan(solve_panel, top, jnp.arange(0, nodes - 1, degree), reverse=True)[0]
        moves, (self.length, *rewards) = totals[:, 0, :states], totals[:, 0, states:].T
        # Pivoting leaves rounding errors where no path leads, and they would join closed classes.
        stray = jnp.where(_can_end_in(inspections, kept, renewed), 0.0, moves)
        self.moves = moves - jax.lax.stop_gradient(stray)
        self.rewards = dict(zip(inspections.rewards, rewards, strict=True))

    @property
    def size(self) -> int:
        return len(self.moves)

    def terms(self, node: jax.Array) -> Sequence[Atom]:
        reward = {name: amounts[node] for name, amounts in self.rewards.items()}
        return [Atom(self.length[node], Flow(self.moves[node], reward=reward))]


def _can_end_in(inspections: Inspections, kept: jax.Array, renewed: jax.Array) -> jax.Array:
    """Whether a life from one state can be followed by a life from another."""
    states = len(kept)
    goes_on, ends = (
        jnp.einsum("dj,dje->de", possible.astype(float), jax.nn.one_hot(targets, states))
        for possible, targets in (
            (jnp.any(inspections.moves[:, :, 0] != 0, axis=2), kept),
            (jnp.any(inspections.replaced != 0, axis=2), renewed),
        )
    )
    return reachable(goes_on > 0) @ ends > 0
