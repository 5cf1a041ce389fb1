"""The results that mean the same in several models."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Model, Quantity, discounting
from renewal.operators import DECAY_RATE, TRANSITIONS

# A result is small below this share of its natural size. Lower shares cost levels for rare events.
_SMALL = 1e-2


def at_time(name: str, meaning: str, kind: Any = "positive") -> Quantity:
    """The equation of this name at `time`."""
    return Quantity(name, meaning, kind, timed=True, question="at_time")


def rate_of(amount: str, meaning: str) -> Quantity:
    """An amount per unit of time in the long run. Its name is that of one of them, with _rate."""
    return Quantity(f"{amount.removesuffix('s')}_rate", meaning, question="rate", equation=amount)


def _share(name: str, state: str, question: str, equation: str) -> Quantity:
    meaning = f"the long-run share of time spent {state}"
    return Quantity(name, meaning, "probability", question=question, equation=equation)


_DECAY = "the rate at which reliability finally decays"
_RESULTS = [
    at_time("availability", "the probability of working at `time`", "probability"),
    at_time("unavailability", "the probability of being down at `time`", "probability"),
    at_time("reliability", "the probability of no failure up to `time`", "probability"),
    at_time("failure_probability", "the probability of a failure by `time`", "probability"),
    at_time("cost", "the mean cost up to `time`"),
    at_time("downtime", "the mean time spent down up to `time`"),
    at_time("preventive_replacements", "replacements of a working unit up to `time`", "count"),
    at_time("corrective_replacements", "replacements of a failed unit up to `time`", "count"),
    _share("long_run_availability", "working", "average", "availability"),
    _share("long_run_unavailability", "down", "rate", "downtime"),
    rate_of("cost", "the long-run cost per unit of time"),
    rate_of("preventive_replacements", "preventive replacements per unit of time"),
    rate_of("corrective_replacements", "corrective replacements per unit of time"),
    Quantity("mttf", "the mean time to the first failure", question="mttf"),
    Quantity("asymptotic_failure_rate", _DECAY, question="decay", equation=DECAY_RATE),
    *discounting.QUANTITIES,
]
_SHARED = {one.name: one for one in _RESULTS}


def declared(*results: str | Quantity) -> list[Quantity]:
    """A model's declarations, in which a name alone stands for a shared result."""
    return [_SHARED[one] if isinstance(one, str) else one for one in results]


def deviations(*names: str, renewals: str = "", count: str = "") -> list[Quantity]:
    """The standard deviations of these results, and of the number of `renewals` if they are named.

    `count` is the result that holds the mean of that number, if there is one.
    """
    meaning = f"the standard deviation of the number of {renewals} up to `time`"
    counted = Quantity("renewal_deviation", meaning, "positive", True, True, count, "deviation")
    found = [_SHARED[name].deviation() for name in names]
    return found + [counted._replace(equation=TRANSITIONS)] * bool(renewals)


def reflected(value: jax.Array) -> jax.Array:
    """For an amount that noise left below 0. If it were cut there, the levels would not differ."""
    return jnp.where(value < 0, -value, value)


def scales(model: Any, cycle: Any = None) -> dict[str, float]:
    """`Model.result_scales` from the length of a typical cycle and the least price above 0.

    Without a cycle the horizon stands for it, and only results at a time get a scale.
    """
    quantities = [one for one in model.quantities() if one.timed or cycle is not None]
    if cycle is None:
        cycle = 0.0 if model.time is None else np.max(model.time)
    if not 0 < cycle < np.inf:
        return Model.result_scales(model)
    price, found = _least_price(getattr(model, "costs", None), cycle), {}
    for name in (one.name for one in quantities):
        size = price if "cost" in name else 1.0
        if name.endswith("_deviation"):
            found[name] = _SMALL * cycle if name.startswith("time_") else size
        elif name.endswith(("_rate", "_density")):
            found[name] = _SMALL * size / cycle
        elif "cost" in name or name == "downtime":
            found[name] = _SMALL * (size if "cost" in name else cycle)
    return found | Model.result_scales(model)


def _least_price(costs: Any, cycle: Any) -> float:
    keys = [] if costs is None else costs.keys()
    prices = (np.ravel(costs.get(key)) * (cycle if key == "downtime" else 1) for key in keys)
    return min((price for each in prices for price in each if price > 0), default=0.0)
