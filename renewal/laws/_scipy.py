"""Take a law of `scipy.stats` as the family of ours that equals it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from renewal.errors import InputError

# A plain normal law is cut at 0 unasked only if that removes under 1e-6 of it.
_LEAST_DEVIATIONS = 4.76
# Two laws are the same if their quantiles agree at these. The third is the median.
_CHANCES = np.array([0.01, 0.2, 0.5, 0.9, 0.999])


def converted(value: Any, family: Callable[[str], Any]) -> Any:
    """The value unchanged, unless it comes from `scipy.stats`."""
    if not type(value).__module__.startswith("scipy.stats"):
        return value
    if hasattr(value, "xk"):
        return family("discrete")(value.xk, value.pk)
    if hasattr(value, "components"):
        return family("mixture")(value.weights, list(value.components))
    if hasattr(value, "icdf") and not isinstance(value, type):
        value = _frozen(value)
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
        case "beta" if (loc, scale) == (0, 1):
            return family("beta")(*shape)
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
    raise _no_equal(f"scipy.stats.{name}")


def _frozen(law: Any) -> Any:
    """The frozen law that equals one of SciPy's newer classes, which hide how they were made."""
    from scipy import stats

    (low, high), places = law.support(), law.icdf(_CHANCES)
    with np.errstate(all="ignore"):
        mean, spread, logs = law.mean() - low, law.standard_deviation(), np.log(places - low)
        power = np.ptp(np.log(-np.log1p(-_CHANCES))) / np.ptp(logs)
        size = mean * (1 - mean) / spread**2 - 1
        curve, slope, _ = np.polyfit(places, law.logpdf(places), 2)
        mu, sigma = -slope / (2 * curve), np.sqrt(-0.5 / curve)
        for candidate in (
            stats.norm(law.mean(), spread),
            stats.uniform(low, high - low),
            stats.expon(low, mean),
            stats.gamma((mean / spread) ** 2, low, spread**2 / mean),
            stats.weibull_min(power, low, np.exp(logs[2]) / np.log(2) ** (1 / power)),
            stats.lognorm(np.ptp(logs) / np.ptp(stats.norm.ppf(_CHANCES)), low, np.exp(logs[2])),
            stats.beta(mean * size, (1 - mean) * size),
            stats.truncnorm(-mu / sigma, np.inf, mu, sigma),
        ):
            is_alike = np.allclose(candidate.support(), (low, high), 1e-12, 1e-12 * spread)
            if is_alike and np.allclose(candidate.cdf(places), _CHANCES, 0, 1e-11):
                return candidate
    raise _no_equal(str(law))


def _no_equal(name: str) -> InputError:
    return InputError(
        f"JAX cannot run {name}, and no family here equals it. Write "
        "a subclass of renewal.laws.Law with its density, cdf or survival in jax.numpy; "
        "help(renewal.laws.Law) has an example of five lines"
    )
