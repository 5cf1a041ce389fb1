"""The law of the total shape that the usage chain gathers between two inspections.

Given the usage path, the wear gained has a gamma law whose shape S is the sum of the steps'
shapes. Listing the values of S takes a number of terms that grows as period^(profiles − 1). But
all that is needed of S is the mean of smooth functions, so its law is held as weights on a mesh,
E g(S) = Σ wₖ g(sₖ), and carried forward one step at a time.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid
from renewal.kernels import Mesh
from renewal.models._integrals import running_integral
from renewal.models.usage._schedule import Schedule

# The last node stays clear of the largest total, where a mesh would cut off derivatives.
_HEADROOM = 1.01
# A grid with room for more steps than this skips those that no interval reaches.
_FEW_STEPS = 32


def certain_failure(level: Any) -> Any:
    """A total shape at which the wear is past `level` but for a chance below 1e-18."""
    return (level**0.5 + 4.5) ** 2


def shape_panels(largest: float) -> int:
    """Panels for totals up to `largest`. A gamma law's spread grows as the root of its shape."""
    return max(2, math.ceil(math.sqrt(largest) / 3 + 0.3))


class Sizes(NamedTuple):
    """What `Grid.sizes` holds: room for periods and phases, and the panels of both meshes."""

    steps: int
    phases: int
    wear_panels: int
    shape_panels: int
    wear_degree: int = 0
    shape_degree: int = 0

    @classmethod
    def on(cls, grid: Grid) -> "Sizes":
        """At the grid's level. No averaging reduces the error in total shape, hence its degree."""
        sizes = grid.named(cls)
        return sizes._replace(
            wear_panels=grid.scaled(sizes.wear_panels),
            shape_panels=grid.scaled(sizes.shape_panels),
            wear_degree=grid.level + 3,
            shape_degree=min(2 * grid.level + 12, grid.level + 16),
        )


class TotalShape(eqx.Module):
    """Weights that turn functions of the total shape into their means.

    `unit` is the mesh, scaled to [0, 1], and `ceiling` its last node. Functions are either not
    needed or constant beyond that.
    """

    shapes: jax.Array
    transition: jax.Array
    unit: Mesh
    ceiling: jax.Array
    longest: jax.Array
    steps: int = eqx.field(static=True)

    def __init__(
        self, shapes: Any, transition: Any, level: Any, longest: Any, sizes: Sizes
    ) -> None:
        """For intervals of up to `longest` steps, and failure at `level` in units of the scale."""
        self.shapes, self.transition, self.longest = jnp.asarray(shapes), transition, longest
        roots = np.concatenate([[0.0, 0.45], np.arange(1, sizes.shape_panels)])
        self.unit = Mesh(jnp.asarray((roots / roots[-1]) ** 2), sizes.shape_degree)
        ceiling = jnp.minimum(_HEADROOM * longest * jnp.max(shapes), certain_failure(level))
        self.ceiling, self.steps = jax.lax.stop_gradient(ceiling), sizes.steps

    @property
    def nodes(self) -> jax.Array:
        """The totals at which functions are sampled."""
        return self.ceiling * self.unit.nodes

    def laws(self, schedule: Schedule, *, by_state: bool = False) -> tuple[jax.Array, Any]:
        """The law at the end of each interval, and the laws on the way.

        The first has axes (state, outcome, node). The second, for `downtime`, has axes
        (step, first profile, profile of the step, node of that step). One profile needs none.
        With `by_state`, the first profile gives way to two axes: the state and the profile seen.
        """
        count, period = len(self.shapes), schedule.period
        if count == 1 and not by_state:
            # The total is certain, so no step needs to be taken.
            totals = period * self.shapes[0]
            return self.unit.weights(totals / self.ceiling)[:, None, :], None
        seen = np.eye(count)[list(schedule.seen)] if len(period) > count else np.ones((count, 1))
        first = np.einsum(
            "dy,dz,k->dyzk", seen, np.eye(count)[list(schedule.profile)], np.eye(self.unit.size)[0]
        )

        def advance(carry: tuple, step: jax.Array) -> tuple[tuple, jax.Array]:
            law, final = carry
            totals = self._top(step) * self.unit.nodes[None, :] + self.shapes[:, None]
            tops = jnp.stack([self._top(step + 1), self.ceiling])
            masses = law.reshape(-1, *law.shape[2:]).swapaxes(0, 1)
            by_profile = partial(jax.vmap(self.unit.deposit), masses)
            landed = jax.vmap(by_profile)(totals[None] / tops[:, None, None])
            moved = jnp.einsum("tzal,zw->tawl", landed, self.transition).reshape(2, *law.shape)
            moved = _looked_at(schedule, step, moved)
            final = jnp.where((period == step + 1).reshape(-1, 1, 1, 1), moved[1], final)
            return (moved[0], final), law if by_state else law[:count].sum(1)

        def if_reached(carry: tuple, step: Any) -> tuple[tuple, jax.Array]:
            idle = (carry, jnp.zeros(first.shape if by_state else (count, *first.shape[2:])))
            return self._if_reached(step, partial(advance, carry, step), idle)

        (_, final), on_the_way = jax.lax.scan(if_reached, (first, 0 * first), np.arange(self.steps))
        return final.reshape(len(first), -1, self.unit.size), on_the_way

    def downtime(self, on_the_way: Any, failed: jax.Array, fractions: jax.Array) -> jax.Array:
        """The expected time spent failed in the first `fractions` of each step.

        `failed` holds the probability of failure by total shape and wear. Its integral H over
        the shape gives the time exactly, as (H(s + α f) − H(s)) / α. The result has axes
        (step, fraction, first profile, wear).
        """
        integral = self.ceiling * (running_integral(self.unit) @ failed)

        if on_the_way is None:
            times = jnp.arange(self.steps)[:, None] + jnp.append(0.0, fractions)[None, :]
            totals = times.ravel() * self.shapes[0]
            values = self.unit.interpolate(integral.T, totals / self.ceiling).T
            values += jnp.maximum(totals - self.ceiling, 0)[:, None]
            values = values.reshape(*times.shape, 1, -1) / self.shapes[0]
            return values[:, 1:] - values[:, :1]

        def so_far(step: jax.Array, fraction: jax.Array) -> jax.Array:
            totals = self._top(step) * self.unit.nodes[None, :] + fraction * self.shapes[:, None]
            law = on_the_way[step] / self.shapes[None, :, None]
            within = self.unit.deposit(law.reshape(len(law), -1), totals.ravel() / self.ceiling)
            beyond = jnp.einsum("azk,zk->a", law, jnp.maximum(totals - self.ceiling, 0))
            return within @ integral + beyond[:, None]

        idle, ends = jnp.zeros((len(self.shapes), failed.shape[1])), jnp.append(0.0, fractions)
        pairs = np.repeat(np.arange(self.steps), len(ends)), jnp.tile(ends, self.steps)
        values = jax.lax.map(lambda at: self._if_reached(at[0], partial(so_far, *at), idle), pairs)
        values = values.reshape(self.steps, len(ends), *idle.shape)
        return values[:, 1:] - values[:, :1]

    def failures(self, schedule: Schedule, failed: jax.Array, rate: Any) -> tuple[Any, Any]:
        """The chance of having failed, and the discounted time spent so up to each outcome.

        `failed` is as for `downtime`. The first has axes (step, node of `unit` as a fraction, first
        profile, wear), and the second (state, outcome, wear).
        """
        laws, fractions = self.laws(schedule, by_state=True)[1], self.unit.nodes
        widths = running_integral(self.unit)[-1] * jnp.exp(-rate * fractions)

        def advance(carry: tuple, given: tuple) -> tuple[tuple, jax.Array]:
            (lost, final), (step, law) = carry, given
            gains = self.shapes[:, None, None] * fractions[None, None, :]
            totals = self._top(step) * self.unit.nodes[None, :, None] + gains
            # By (profile, node of this step, fraction, node of `failed`).
            reading = self.unit.weights(totals / self.ceiling)
            broken = jnp.einsum("azk,zkfl->fal", law[: len(self.shapes)].sum(1), reading) @ failed
            within = jnp.einsum("f,zkfl->zkl", widths, reading) @ failed
            lost += jnp.exp(-rate * step) * jnp.einsum("dyzk,zkn->dyzn", law, within)
            lost = jnp.einsum("dyzn,zw->dywn", lost, self.transition)
            lost = _looked_at(schedule, step, lost[None])[0]
            final = jnp.where((schedule.period == step + 1).reshape(-1, 1, 1, 1), lost, final)
            return (lost, final), broken

        none = jnp.zeros((*laws.shape[1:-1], failed.shape[1]))
        (_, final), broken = jax.lax.scan(advance, (none, none), (jnp.arange(self.steps), laws))
        return broken, final.reshape(len(final), -1, failed.shape[1])

    def _if_reached(self, step: jax.Array, work: Callable[[], Any], idle: Any) -> Any:
        if self.steps <= _FEW_STEPS:
            return work()
        return jax.lax.cond(step < self.longest, work, lambda: idle)

    def _top(self, step: jax.Array) -> jax.Array:
        """Each step has its own mesh, so that adding a shape never leads off the next one."""
        largest = jax.lax.stop_gradient(jnp.max(self.shapes))
        return jnp.minimum(_HEADROOM * step * largest, self.ceiling)


def _looked_at(schedule: Schedule, step: jax.Array, masses: jax.Array) -> jax.Array:
    """After any usage inspection that ends a step. The axes are (any, state, seen, true, any)."""
    if masses.shape[2] == 1:
        return masses
    looks = ((schedule.phase + step + 1) % schedule.clock == 0).reshape(1, -1, 1, 1, 1)
    same = np.eye(masses.shape[2])[None, None, :, :, None]
    return jnp.where(looks, masses.sum(2, keepdims=True) * same, masses)
