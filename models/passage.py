"""Passage times of gamma wear, σ_A = inf{t : X_t ≥ A}, after Bérenguer et al. (2003).

The functions broadcast over their numbers and work under `jit`, `vmap`, `grad` and `hessian`.
A bad value raises `renewal.InputError`; a traced one gives NaN.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from renewal import InputError
from renewal.models._occupation import density_in_log, exact_cycle, mean_passage
from renewal.models.wear import GammaWear

__all__ = ["mean_passage_time", "occupation_density", "passage_gap_cdf"]

_ORDER = 12


def occupation_density(level: ArrayLike) -> jax.Array:
    """φ of equation (4.4): the mean time per unit of wear at a level, for shape 1 and rate 1.

    It falls from infinity at 0 to 1. Other wear has the density ``φ(rate * level) * rate / shape``.

    Examples
    --------
    >>> print(f"{occupation_density(1.0):.10f}")
    1.0329209476
    """
    return _density(_checked("level", level))


def mean_passage_time(wear: GammaWear, level: ArrayLike) -> jax.Array:
    """E σ_A of equation (4.5): the mean time for new wear to reach a level.

    Examples
    --------
    >>> print(f"{mean_passage_time(GammaWear(shape=1.5, rate=3), 10):.4f}")
    20.3333
    """
    shape, rate = _units(wear)
    return _mean(rate * _checked("level", level)) / shape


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
    shape, rate = _units(wear)
    alarm, failure = _checked("threshold", threshold), _checked("failure_level", failure_level)
    alarm, failure = jnp.broadcast_arrays(alarm, failure)
    failure = _require("failure_level", failure, failure > 0, "must be above 0")
    alarm = _require("threshold", alarm, alarm <= failure, "must not exceed failure_level")
    parts = rate * alarm, rate * (failure - alarm), shape * _checked("time", time)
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


def _units(wear: GammaWear) -> tuple[jax.Array, jax.Array]:
    if not isinstance(wear, GammaWear) or wear.shape.ndim:
        raise InputError(f"wear = {wear!r} must be a GammaWear with one shape")
    poison = jnp.where(wear.is_valid(), 1.0, jnp.nan)
    return poison * wear.shape, poison * wear.inverse_scale


def _checked(name: str, value: Any) -> jax.Array:
    if jnp.result_type(float) != jnp.float64:
        raise RuntimeError('passage times need jax.config.update("jax_enable_x64", True) first')
    try:
        array = jnp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} = {value!r} must be a number or an array") from None
    holds = (array >= 0) & (array < jnp.inf)
    return _require(name, array, holds, "must be a finite number, at least 0")


def _require(name: str, value: jax.Array, holds: jax.Array, demand: str) -> jax.Array:
    if not isinstance(holds, jax.core.Tracer) and not holds.all():
        raise InputError(f"{name} = {jax.lax.stop_gradient(value)[~holds][0]} {demand}")
    return value * jnp.where(holds, 1.0, jnp.nan)
