"""The results that mean the same in several models."""

from typing import Any

import numpy as np

from renewal import Model, Quantity

# A result is small below this share of its natural size. Lower shares cost levels for rare events.
_SMALL = 1e-2

_SHARED = [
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
    Quantity("long_run_availability", "the long-run share of time spent working", "probability"),
    Quantity("long_run_unavailability", "the long-run share of time spent down", "probability"),
    Quantity("cost_rate", "the long-run cost per unit of time"),
    Quantity("preventive_replacement_rate", "preventive replacements per unit of time"),
    Quantity("corrective_replacement_rate", "corrective replacements per unit of time"),
    Quantity("mttf", "the mean time to the first failure"),
    Quantity("asymptotic_failure_rate", "the rate at which reliability finally decays"),
]


def declared(*results: str | Quantity) -> list[Quantity]:
    """A model's declarations, in which a name alone stands for a shared result."""
    shared = {one.name: one for one in _SHARED}
    return [shared[one] if isinstance(one, str) else one for one in results]


def deviations(*names: str, renewals: str = "", count: str = "") -> list[Quantity]:
    """The standard deviations of these results, and of the number of `renewals` if they are named.

    `count` is the result that holds the mean of that number, if there is one.
    """
    found = [(f"{name}_deviation", f"`{name}`", name) for name in names]
    found += [("renewal_deviation", f"the number of {renewals} up to `time`", count)] * bool(
        renewals
    )
    return [
        Quantity(
            name, f"the standard deviation of {of}", "positive", mean != "present_cost", True, mean
        )
        for name, of, mean in found
    ]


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
            found[name] = size
        elif name.endswith(("_rate", "_density")):
            found[name] = _SMALL * size / cycle
        elif "cost" in name or name == "downtime":
            found[name] = _SMALL * (size if "cost" in name else cycle)
    return found | Model.result_scales(model)


def _least_price(costs: Any, cycle: Any) -> float:
    keys = [] if costs is None else costs.keys()
    prices = (np.ravel(costs.get(key)) * (cycle if key == "downtime" else 1) for key in keys)
    return min((price for each in prices for price in each if price > 0), default=0.0)
