"""Check the arguments of the papers' functions. A bad value raises; a traced one gives NaN."""

from typing import Any

import jax
import jax.numpy as jnp

from renewal import InputError
from renewal.models.wear import GammaWear


def units(wear: GammaWear) -> tuple[jax.Array, jax.Array]:
    """The shape and the rate."""
    if not isinstance(wear, GammaWear) or wear.shape.ndim:
        raise InputError(f"wear = {wear!r} must be a GammaWear with one shape")
    wear.check_stationary()
    nan_if_bad = jnp.where(wear.is_valid(), 1.0, jnp.nan)
    return nan_if_bad * wear.shape, nan_if_bad * wear.inverse_scale


def checked(name: str, value: Any) -> jax.Array:
    """Finite numbers, at least 0, as an array."""
    if jnp.result_type(float) != jnp.float64:
        raise RuntimeError('these functions need jax.config.update("jax_enable_x64", True) first')
    try:
        array = jnp.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} = {value!r} must be a number or an array") from None
    holds = (array >= 0) & (array < jnp.inf)
    return require(name, array, holds, "must be a finite number, at least 0")


def require(name: str, value: jax.Array, holds: jax.Array, demand: str) -> jax.Array:
    """The value, if a condition holds."""
    if not isinstance(holds, jax.core.Tracer) and not holds.all():
        raise InputError(f"{name} = {jax.lax.stop_gradient(value)[~holds][0]} {demand}")
    return value * jnp.where(holds, 1.0, jnp.nan)
