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

from renewal.kernels import Mesh, in_turn
from renewal.special import log_poisson

# The table's nodes in log(m / o) are equally dense within this of its centre, and thin out beyond.
_CORE = 3.0
# So many nodes give all the digits of a double.
_MOST_RATIOS = 90
# Alarms past this share of the latest, and ratios this far from the centre, count for less in the
# choice of terms. On 70 random cases of Model I, that gave 1.5 digits more for as many terms.
_LATE, _FAR = 0.35, 2.0


class SlowFactor(eqx.Module):
    """E[1 / (m B_r + o B_τ)] as a short sum of products: of a function of r, and one of m and o.

    The sum is the leading part of the singular value decomposition of a table in log(1 + r) and
    log(m / o). Each further term gives about one digit, where a polynomial in r needs half as
    many terms again, and all later work is in proportion to their number.
    """

    alarms: Mesh
    ratios: Mesh
    delay: jax.Array
    centre: jax.Array
    by_alarm: jax.Array
    by_ratio: jax.Array  # and then the slopes below and above the table, where it is straight

    def __init__(self, delay: jax.Array, latest: jax.Array, order: int, spread: int) -> None:
        ends, half = np.array([0.0, 1.0]), jax.lax.stop_gradient(jnp.log1p(latest) / 2)
        reach = jnp.arcsinh((half + 10 + 2 * order) / _CORE)
        self.alarms = Mesh(jnp.log1p(latest) * ends, 2 * order + spread + 2)
        degree = min(6 * order + 3 * spread + 3, _MOST_RATIOS)
        self.ratios = Mesh(reach * (2 * ends - 1), degree)
        self.delay = delay
        self.centre = half + 0.7 - jax.lax.stop_gradient(jnp.log1p(delay))
        alarm = jnp.expm1(self.alarms.nodes)[:, None]
        offset = _CORE * jnp.sinh(self.ratios.nodes)[None, :]
        table = scaled_factor(alarm, delay, self.centre + offset, 3 * order + 4 * spread - 4)

        # Any basis would do, so this one is held still. It favours what is likely to occur.
        share, still = jax.lax.stop_gradient((alarm / latest, table))
        scale = jax.lax.stop_gradient(jnp.sqrt(1 + alarm)) * (1 + (share / _LATE) ** 3)
        still /= scale * still[len(still) // 2][None, :] * (1 + (offset / _FAR) ** 4)
        vectors = in_turn(lambda matrix: jnp.linalg.svd(matrix, full_matrices=False)[0])
        basis = vectors(jnp.where(jnp.isfinite(still), still, 0.0))
        basis = basis[:, : (4 * order + 2) // 3 + 1 + spread // 2]
        self.by_alarm = basis * scale
        self.by_ratio = (basis / scale).T @ jnp.hstack([table, jnp.full_like(alarm, delay), alarm])

    def weights(self, alarm: jax.Array) -> jax.Array:
        """The functions of r."""
        return self.alarms.weights(jnp.log1p(alarm)) @ self.by_alarm

    def reading(self, margin: jax.Array, alarm: jax.Array) -> jax.Array:
        """The functions of r, times f_(r+1)(m)."""
        return self.weights(alarm) * jnp.exp(log_poisson(alarm, margin))

    def __call__(self, log_ratio: jax.Array) -> jax.Array:
        """The functions of m and o, times m + o: shape (terms, pairs), for a vector log(m / o)."""
        ratio, reach = log_ratio - self.centre, _CORE * jnp.sinh(self.ratios.edges[1])
        inside = self.ratios.interpolate(self.by_ratio[:, :-2], jnp.arcsinh(ratio / _CORE))
        below, above = (jnp.maximum(side - reach, 0.0)[None, :] for side in (-ratio, ratio))
        return inside + self.by_ratio[:, -2:-1] * below + self.by_ratio[:, -1:] * above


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
        sharp = jnp.exp(log_poisson(self.slow.delay, self.rate * overshoot)) / (margin + overshoot)
        return self.slow(jnp.log(margin) - jnp.log(overshoot)) * sharp[None, :]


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
