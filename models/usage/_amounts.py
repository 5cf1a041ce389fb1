"""The counts and downtime that every policy gives, before they are priced."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from renewal.discounting import annuity
from renewal.models.usage._parameters import Setup

Amounts = dict[str, jax.Array]


class Expected(NamedTuple):
    """The amounts in each form that the keys `time` and `discount_rate` call for.

    Attributes
    ----------
    rates, totals
        Per unit of time in the long run, and up to `time`.
    equivalent, discounted
        The discount rate times their present value, and their discounted totals up to `time`.
    """

    rates: Amounts
    totals: Amounts | None = None
    equivalent: Amounts | None = None
    discounted: Amounts | None = None


def on_clock(model: Setup, period: jax.Array) -> dict[str, jax.Array]:
    """The inspections at the multiples of a period, for the fields of `Expected` that apply."""
    ticks = {"rates": 1 / period}
    if model.time is not None:
        ticks["totals"] = jnp.floor(model.time / period)
    if (rate := model.discount_rate) is not None:
        ticks["equivalent"] = jnp.exp(-rate * period) / annuity(rate, period)
        if model.time is not None:
            ticks["discounted"] = ticks["equivalent"] * annuity(rate, ticks["totals"] * period)
    return ticks
