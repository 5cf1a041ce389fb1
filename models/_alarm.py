"""The joint law of the alarm and of the wear that the team finds, in standard units.

From a margin m below the threshold, the alarm comes at r and the team finds the wear o above the
threshold, a delay τ later. With f_a the gamma density of shape a, the density of (r, o) is

    f_(r+1)(m) · f_(τ+1)(o) · E[1 / (m B_r + o B_τ)],

for independent B_a of law Beta(1, a). This is Proposition 1 of Castro & Mercier with both of its
integrals rescaled. The first two factors hold all the sharp and the tiny values, and are used as
they are. The third varies slowly and is tabulated, so small probabilities keep their digits.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma

from renewal.kernels import Mesh
from renewal.special import log_poisson

# Edges in log(m / o). Past the last ones the tabulated function is a straight line.
_EDGES = np.array([-26.0, -14.0, -7.5, -3.6, -0.6, 2.2, 5.2, 9.0, 15.0, 27.0])


class SlowFactor(eqx.Module):
    """E[1 / (m B_r + o B_τ)] at the nodes of a mesh in log(1 + r), for any m and o."""

    alarms: Mesh
    ratios: Mesh
    delay: jax.Array
    table: jax.Array

    def __init__(self, delay: jax.Array, latest: jax.Array, order: int, spread: int) -> None:
        self.alarms = Mesh(jnp.log1p(latest) * np.array([0.0, 1.0]), 2 * order + spread - 1)
        self.ratios = Mesh(jnp.asarray(_EDGES), order + 4)
        self.delay = delay
        alarm = jnp.expm1(self.alarms.nodes)
        depth = 4 * (order + 1 + spread)
        self.table = scaled_factor(alarm[:, None], delay, self.ratios.nodes[None, :], depth)

    def reading(self, margin: jax.Array, alarm: jax.Array) -> jax.Array:
        """The weights with which an alarm at this time reads the table, times f_(r+1)(m)."""
        return self.alarms.weights(jnp.log1p(alarm)) * jnp.exp(log_poisson(alarm, margin))

    def __call__(self, margin: jax.Array, overshoot: jax.Array) -> jax.Array:
        """Values of shape (alarm nodes, pairs), for vectors of margins and overshoots."""
        ratio = jnp.log(margin) - jnp.log(overshoot)
        below = self.delay * jnp.maximum(_EDGES[0] - ratio, 0.0)
        above = jnp.outer(jnp.expm1(self.alarms.nodes), jnp.maximum(ratio - _EDGES[-1], 0.0))
        scaled = self.ratios.interpolate(self.table, ratio) + below[None, :] + above
        return scaled / (margin + overshoot)[None, :]


class GammaArrival(NamedTuple):
    """The same law in the units of a gamma wear, for the alarm block."""

    slow: SlowFactor
    shape: jax.Array
    rate: jax.Array

    def reading(self, margin: jax.Array, alarm: jax.Array) -> jax.Array:
        """The weights of the table's rows at an alarm."""
        return self.shape * self.slow.reading(self.rate * margin, self.shape * alarm)

    def table(self, margin: jax.Array, overshoot: jax.Array) -> jax.Array:
        """The density of each overshoot, by row."""
        margins, overshoot = jnp.full(overshoot.shape, self.rate * margin), self.rate * overshoot
        sharp = self.rate * jnp.exp(log_poisson(self.slow.delay, overshoot))
        return self.slow(margins, overshoot) * sharp[None, :]


def scaled_factor(alarm: jax.Array, delay: jax.Array, ratio: jax.Array, depth: int) -> jax.Array:
    """(m + o) E[1 / (m B_r + o B_τ)], where ratio = log(m / o).

    It is a derivative in the shapes of the incomplete beta function, whose continued fraction
    converges on one side of the mean. Exchanging (r, m) with (τ, o) gives the other side.
    """
    swap = ratio > jnp.log((alarm + 1) / (delay + 1))
    a, b = jnp.where(swap, delay, alarm), jnp.where(swap, alarm, delay)
    ratio = jnp.where(swap, -ratio, ratio)
    share, total = jax.nn.sigmoid(ratio), a + b

    def fraction(a: jax.Array) -> jax.Array:
        def level(tail: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
            odd = -(a + k) * (total + k) * share / ((a + 2 * k) * (a + 2 * k + 1))
            even = k * (total - a - k) * share / ((a + 2 * k - 1) * (a + 2 * k))
            return 1 + even * tail / (tail + odd), None

        tail, _ = jax.lax.scan(level, jnp.ones_like(a), jnp.arange(depth, 0.0, -1))
        return tail / (tail - total * share / (a + 1))

    value, slope = jax.jvp(fraction, (a,), (jnp.ones_like(a),))
    gap = digamma(alarm + 1) - digamma(delay + 1)
    return value * (1 + b * (jnp.where(swap, -gap, gap) - ratio)) - b * slope
