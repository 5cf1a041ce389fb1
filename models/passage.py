"""Passage times of gamma wear, σ_A = inf{t : X_t ≥ A}, after Bérenguer et al. (2003).

The functions broadcast over their numbers and work under `jit`, `vmap`, `grad` and `hessian`.
A bad value raises `renewal.InputError`; a traced one gives NaN.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from renewal.models._arguments import checked, require, units
from renewal.models._occupation import density_in_log, exact_cycle, mean_passage
from renewal.models.wear import GammaWear

__all__ = ["mean_passage_time", "mean_wear_at_maintenance", "occupation_density", "passage_gap_cdf"]

_ORDER = 12


def occupation_density(level: ArrayLike) -> jax.Array:
    """φ of equation (4.4): the mean time per unit of wear at a level, for shape 1 and rate 1.

    It falls from infinity at 0 to 1. Other wear has the density ``φ(rate * level) * rate / shape``.

    Examples
    --------
    >>> print(f"{occupation_density(1.0):.10f}")
    1.0329209476
    """
    return _density(checked("level", level))


def mean_passage_time(wear: GammaWear, level: ArrayLike) -> jax.Array:
    """E σ_A of equation (4.5): the mean time for new wear to reach a level.

    Examples
    --------
    >>> print(f"{mean_passage_time(GammaWear(shape=1.5, rate=3), 10):.4f}")
    20.3333
    """
    shape, rate = units(wear)
    return _mean(rate * checked("level", level)) / shape


def mean_wear_at_maintenance(
    wear: GammaWear, *, threshold: ArrayLike, delay: ArrayLike
) -> jax.Array:
    """E X at σ_A + τ, equation (4.9). By Wald's identity it is the mean speed times that time.

    Examples
    --------
    >>> print(f"{mean_wear_at_maintenance(GammaWear(shape=2, rate=1), threshold=14, delay=2):.4f}")
    18.5000
    """
    shape, rate = units(wear)
    return (_mean(rate * checked("threshold", threshold)) + shape * checked("delay", delay)) / rate


def passage_gap_cdf(
    wear: GammaWear, time: ArrayLike, *, threshold: ArrayLike, failure_level: ArrayLike
) -> jax.Array:
    """P(σ_L − σ_A ≤ time), which is 1 − Ḡ of equation (3.11).

    The law has an atom at 0, since one jump can pass both levels. Small probabilities keep their
    relative accuracy. The derivative in `time` is the density.

    Parameters
    ----------
    threshold, failure_level
        A and L, with A ≤ L.
    """
    shape, rate = units(wear)
    alarm, failure = checked("threshold", threshold), checked("failure_level", failure_level)
    alarm, failure = jnp.broadcast_arrays(alarm, failure)
    failure = require("failure_level", failure, failure > 0, "must be above 0")
    alarm = require("threshold", alarm, alarm <= failure, "must not exceed failure_level")
    parts = rate * alarm, rate * (failure - alarm), shape * checked("time", time)
    return _gap_cdf(*jnp.broadcast_arrays(*parts))


@jax.jit
def _density(level: jax.Array) -> jax.Array:
    safe = jnp.where(level == 0, 1.0, level)
    return jnp.where(level == 0, jnp.inf, density_in_log(jnp.log(safe)) / safe)


_mean = jax.jit(jnp.vectorize(mean_passage))


@jax.jit
@partial(jnp.vectorize, signature="(),(),()->()")
def _gap_cdf(threshold: jax.Array, clearance: jax.Array, time: jax.Array) -> jax.Array:
    return exact_cycle(threshold, clearance, time, _ORDER).failure_probability
