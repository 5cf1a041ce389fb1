"""The law of the total shape that the usage chain gathers between two inspections.

Given the usage path, the wear gained has a gamma law whose shape S is the sum of the steps'
shapes. Listing the values of S takes a number of terms that grows as period^(profiles − 1). But
all that is needed of S is the mean of smooth functions, so its law is held as weights on a mesh,
E g(S) = Σ wₖ g(sₖ), and carried forward one step at a time.
"""

import math
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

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


class TotalShape(eqx.Module):
    """Weights that turn functions of the total shape into their means.

    Attributes
    ----------
    shapes
        α, for each profile.
    transition
        The usage chain.
    unit
        The mesh, scaled to [0, 1].
    ceiling
        The last node. Functions are either not needed or constant beyond it.
    longest, steps
        The longest interval, and the longest that there is room for.
    """

    shapes: jax.Array
    transition: jax.Array
    unit: Mesh
    ceiling: jax.Array
    longest: jax.Array
    steps: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        shapes: jax.Array,
        transition: jax.Array,
        level: jax.Array,
        longest: jax.Array,
        *,
        steps: int,
        panels: int,
        degree: int,
    ) -> "TotalShape":
        """For intervals of up to `longest` steps, and failure at `level` in units of the scale."""
        roots = np.concatenate([[0.0, 0.45], np.arange(1, panels)]) / (panels - 1)
        ceiling = jnp.minimum(_HEADROOM * longest * jnp.max(shapes), certain_failure(level))
        unit = Mesh(jnp.asarray(roots**2), degree)
        return cls(shapes, transition, unit, jax.lax.stop_gradient(ceiling), longest, steps)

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
        count, period = schedule.profiles, schedule.period
        if count == 1 and not by_state:
            # The total is certain, so no step needs to be taken.
            totals = period * self.shapes[0]
            return self.unit.weights(totals / self.ceiling)[:, None, :], None
        seen = np.eye(count)[schedule.seen] if schedule.phases > 1 else np.ones((count, 1))
        first = np.einsum(
            "dy,dz,k->dyzk", seen, np.eye(count)[schedule.profile], np.eye(self.unit.size)[0]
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

        def if_reached(carry: tuple, step: jax.Array) -> tuple[tuple, jax.Array]:
            idle = (carry, jnp.zeros(first.shape if by_state else (count, *first.shape[2:])))
            return jax.lax.cond(step < self.longest, lambda: advance(carry, step), lambda: idle)

        each = advance if self.steps <= _FEW_STEPS else if_reached
        (_, final), on_the_way = jax.lax.scan(each, (first, 0 * first), jnp.arange(self.steps))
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

        def so_far(given: tuple[jax.Array, jax.Array]) -> jax.Array:
            step, fraction = given
            totals = self._top(step) * self.unit.nodes[None, :] + fraction * self.shapes[:, None]
            law = on_the_way[step] / self.shapes[None, :, None]
            within = self.unit.deposit(law.reshape(len(law), -1), totals.ravel() / self.ceiling)
            beyond = jnp.einsum("azk,zk->a", law, jnp.maximum(totals - self.ceiling, 0))
            return within @ integral + beyond[:, None]

        steps, ends = jnp.meshgrid(
            jnp.arange(self.steps), jnp.append(0.0, fractions), indexing="ij"
        )

        def if_reached(given: tuple[jax.Array, jax.Array]) -> jax.Array:
            idle = jnp.zeros((len(self.shapes), failed.shape[1]))
            return jax.lax.cond(given[0] < self.longest, lambda: so_far(given), lambda: idle)

        each = so_far if self.steps <= _FEW_STEPS else if_reached
        values = jax.lax.map(each, (steps.ravel(), ends.ravel()))
        values = values.reshape(*steps.shape, *values.shape[1:])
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
            broken = jnp.einsum("azk,zkfl->fal", law[: schedule.profiles].sum(1), reading) @ failed
            within = jnp.einsum("f,zkfl->zkl", widths, reading) @ failed
            lost += jnp.exp(-rate * step) * jnp.einsum("dyzk,zkn->dyzn", law, within)
            lost = jnp.einsum("dyzn,zw->dywn", lost, self.transition)
            lost = _looked_at(schedule, step, lost[None])[0]
            final = jnp.where((schedule.period == step + 1).reshape(-1, 1, 1, 1), lost, final)
            return (lost, final), broken

        none = jnp.zeros((*laws.shape[1:-1], failed.shape[1]))
        (_, final), broken = jax.lax.scan(advance, (none, none), (jnp.arange(self.steps), laws))
        return broken, final.reshape(len(final), -1, failed.shape[1])

    def _top(self, step: jax.Array) -> jax.Array:
        """Each step has its own mesh, so that adding a shape never leads off the next one."""
        largest = jax.lax.stop_gradient(jnp.max(self.shapes))
        return jnp.minimum(_HEADROOM * step * largest, self.ceiling)


def _looked_at(schedule: Schedule, step: jax.Array, masses: jax.Array) -> jax.Array:
    """After any usage inspection that ends a step. The axes are (any, state, seen, true, any)."""
    if schedule.phases == 1:
        return masses
    looks = ((schedule.phase + step + 1) % schedule.clock == 0).reshape(1, -1, 1, 1, 1)
    same = np.eye(schedule.profiles)[None, None, :, :, None]
    return jnp.where(looks, masses.sum(2, keepdims=True) * same, masses)
