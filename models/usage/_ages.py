"""One life in a constant profile, when failures stay hidden.

With the total shape s = α A, and Q(s) the chance that the wear is then past the failure level,
replacing at the age A costs, per unit of time,

    (c_p (1 − Q(s)) + c_c Q(s) + c_u ∫₀ˢ Q / α) / A.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from renewal.models.usage._total_shape import certain_failure

_TABLE_POINTS = 8001


@lru_cache(maxsize=8)
def failure_integral(level: float) -> Callable[[Any], Any]:
    """The integral of Q from 0, for `level` in units of the scale."""
    last = certain_failure(level)
    totals = np.linspace(max(level**0.5 - 9, 0), last**0.5, _TABLE_POINTS) ** 2
    failed = scipy.special.gammaincc(totals, level)
    integral = scipy.integrate.cumulative_simpson(failed, x=totals, initial=0)
    spline = scipy.interpolate.CubicHermiteSpline(totals, integral, failed)
    return lambda total: spline(np.clip(total, totals[0], last)) + np.maximum(total - last, 0)


@lru_cache(maxsize=256)
def optimal_age(
    shape: float, level: float, preventive: float, corrective: float, downtime: float
) -> float:
    """It is 0 or ∞ where no age is optimal."""

    def cost_rate(total: Any) -> Any:
        paid = preventive + (corrective - preventive) * scipy.special.gammaincc(total, level)
        return (shape * paid + downtime * failure_integral(level)(total)) / total

    # The cost can dip, rise and fall again, so a scan comes first. A standard deviation of the
    # time to failure is 0.5 in the root of the total shape.
    near = np.linspace(max(level**0.5 - 4.5, 0.3), level**0.5 + 4.5, 200) ** 2
    totals = np.append(near[0] * np.geomspace(1e-6, 0.95, 60), near)
    bounds = totals[np.clip(np.argmin(cost_rate(totals)) + np.array([-1, 1]), 0, len(totals) - 1)]
    best = scipy.optimize.minimize_scalar(cost_rate, bounds=bounds, options={"xatol": 0})
    # A unit that is never replaced ends up down for ever.
    return best.x / shape * (preventive > 0) if best.fun < downtime else np.inf
