"""The results that mean the same in several models."""

from itertools import starmap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Model, Quantity, discounting
from renewal.operators import DECAY_RATE, TRANSITIONS

# A result is small below this share of its natural size. Lower shares cost levels for rare events.
_SMALL = 1e-2


def in_the_long_run(name: str, meaning: str, question: str, equation: str = "") -> Quantity:
    """A result that needs no time. A share of time is a probability."""
    kind: Any = "probability" if name.startswith("long_run_") else "positive"
    return Quantity(name, meaning, kind, question=question, equation=equation)


_AT_A_TIME = [
    Quantity("availability", "the probability of working at `time`", "probability", True),
    Quantity("unavailability", "the probability of being down at `time`", "probability", True),
    Quantity("reliability", "the probability of no failure up to `time`", "probability", True),
    Quantity("failure_probability", "the probability of a failure by `time`", "probability", True),
    Quantity("cost", "the mean cost up to `time`", timed=True),
    Quantity("downtime", "the mean time spent down up to `time`", timed=True),
    Quantity(
        "preventive_replacements", "replacements of a working unit up to `time`", "count", True
    ),
    Quantity(
        "corrective_replacements", "replacements of a failed unit up to `time`", "count", True
    ),
]
_LONG_RUN = [
    (
        "long_run_availability",
        "the long-run share of time spent working",
        "average",
        "availability",
    ),
    ("long_run_unavailability", "the long-run share of time spent down", "rate", "downtime"),
    ("cost_rate", "the long-run cost per unit of time", "rate", "cost"),
    *(
        (
            f"{one}_replacement_rate",
            f"{one} replacements per unit of time",
            "rate",
            f"{one}_replacements",
        )
        for one in ("preventive", "corrective")
    ),
    ("mttf", "the mean time to the first failure", "mttf", ""),
    (
        "asymptotic_failure_rate",
        "the rate at which reliability finally decays",
        "decay",
        DECAY_RATE,
    ),
]
_SHARED = {
    one.name: one
    for one in (*_AT_A_TIME, *starmap(in_the_long_run, _LONG_RUN), *discounting.QUANTITIES)
}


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
