"""Take a frozen `scipy.stats` law as the family of ours that equals it."""

import math
from collections.abc import Callable
from typing import Any

from renewal.errors import InputError

# A plain normal law is cut at 0 unasked only if that removes under 1e-6 of it.
_LEAST_DEVIATIONS = 4.76


def converted(value: Any, family: Callable[[str], Any]) -> Any:
    """The value unchanged, unless it comes from `scipy.stats`."""
    if not type(value).__module__.startswith("scipy.stats"):
        return value
    if not hasattr(value, "dist"):
        raise InputError("a SciPy law must be frozen, as scipy.stats.gamma(2, scale=5) is")
    name, shapes = value.dist.name, (value.dist.shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc", "scale"], value.args, strict=False)) | value.kwds
    loc, scale, shape = given.get("loc", 0), given.get("scale", 1), [given[key] for key in shapes]
    shift = {"location": loc} if loc != 0 else {}
    match name:
        case "expon":
            return family("exponential")(scale=scale, **shift)
        case "gamma" | "erlang":
            return family("gamma")(*shape, scale=scale, **shift)
        case "weibull_min":
            return family("weibull")(*shape, scale=scale, **shift)
        case "lognorm" if scale > 0:
            return family("lognormal")(math.log(scale), *shape, **shift)
        case "uniform":
            return family("uniform")(loc, loc + scale)
        case "norm" if loc >= _LEAST_DEVIATIONS * scale:
            return family("normal")(loc, scale)
        case "truncnorm" if math.isclose(-shape[0] * scale, loc) and shape[1] == math.inf:
            return family("normal")(loc, scale)
        case "norm":
            raise InputError(
                f"this law is below 0 with probability {value.cdf(0):.2g}, which no duration "
                f"can be. For the law cut at 0, give renewal.laws.Normal({loc}, {scale})"
            )
    raise InputError(
        f"JAX cannot run scipy.stats.{name}, and no family here equals it. Write "
        "a subclass of renewal.laws.Law with its density, cdf or survival in jax.numpy; "
        "help(renewal.laws.Law) has an example of five lines"
    )
