"""The joint densities h^M and u^M of Castro & Mercier, from which their kernels are built.

They broadcast over their numbers and work under `jit`, `vmap` and `grad`. For a start at the wear
x, give the threshold M − x and count all wear from x.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from renewal.models._alarm import scaled_factor
from renewal.models._arguments import checked, require, units
from renewal.models.wear import GammaWear
from renewal.special import log_poisson

# Terms of the continued fraction. It needs a few times the root of its shapes, so these serve
# well past the size limit of the model.
_DEPTH = 300


def arrival_density(
    wear: GammaWear, time: ArrayLike, found: ArrayLike, *, threshold: ArrayLike, delay: ArrayLike
) -> jax.Array:
    """h^M(s, z) of equation (2): the density of the arrival time S and of the wear X_S found then.

    It is 0 unless s > τ and z > M.

    Parameters
    ----------
    time, found
        s and z.
    threshold, delay
        M, above 0, and τ.
    """
    shape, rate = units(wear)
    time, delay = shape * checked("time", time), shape * checked("delay", delay)
    level, found = rate * _threshold(threshold), rate * checked("found", found)
    time, delay, level, found = jnp.broadcast_arrays(time, delay, level, found)
    return shape * rate * _arrival(time - delay, delay, level, found - level)


def age_repair_density(
    wear: GammaWear,
    time: ArrayLike,
    repaired: ArrayLike,
    found: ArrayLike,
    *,
    threshold: ArrayLike,
    delay: ArrayLike,
    efficiency: ArrayLike,
) -> jax.Array:
    """u^M(s, u, v) of equations (5) and (6): the density of S, X_((1−ρ)S) and X_S in Model II.

    The repair leaves the wear above M if s < τ / ρ, and below M if s > τ / ρ.

    Parameters
    ----------
    time, repaired, found
        s, u and v.
    threshold, delay, efficiency
        M, above 0; τ; and ρ, strictly between 0 and 1.
    """
    shape, rate = units(wear)
    share = checked("efficiency", efficiency)
    share = require("efficiency", share, (share > 0) & (share < 1), "must be above 0 and below 1")
    time, delay = shape * checked("time", time), shape * checked("delay", delay)
    left, found = rate * checked("repaired", repaired), rate * checked("found", found)
    numbers = (time, delay, left, found, rate * _threshold(threshold), share)
    time, delay, left, found, level, share = jnp.broadcast_arrays(*numbers)
    removed = share * time
    # The path is cut at the younger age. One part raises the alarm, and the other is free.
    late = _arrival(time - delay, delay - removed, level, left - level)
    early = _arrival(removed - delay, delay, level - left, found - level)
    density = late * _gamma(removed, found - left) + _gamma(time - removed, left) * early
    return shape * rate**2 * density


def _threshold(threshold: ArrayLike) -> jax.Array:
    level = checked("threshold", threshold)
    return require("threshold", level, level > 0, "must be above 0: at 0 the alarm has no density")


@jax.jit
def _arrival(alarm: jax.Array, delay: jax.Array, margin: jax.Array, over: jax.Array) -> jax.Array:
    """In standard units, by the time of the alarm and the wear above the threshold."""
    outside = (alarm <= 0) | (delay < 0) | (margin <= 0) | (over <= 0)
    alarm, delay, margin, over = (jnp.where(outside, 1.0, x) for x in (alarm, delay, margin, over))
    slow = scaled_factor(alarm, delay, jnp.log(margin / over), _DEPTH) / (margin + over)
    sharp = jnp.exp(log_poisson(alarm, margin) + log_poisson(delay, over))
    return jnp.where(outside, 0.0, sharp * slow)


@jax.jit
def _gamma(shape: jax.Array, x: jax.Array) -> jax.Array:
    outside = (shape <= 0) | (x <= 0)
    shape, x = jnp.where(outside, 1.0, shape), jnp.where(outside, 1.0, x)
    return jnp.where(outside, 0.0, jnp.exp(log_poisson(shape, x)) * shape / x)
