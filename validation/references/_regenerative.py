"""References for models whose every cycle starts anew: series, quadrature and plain searches."""

import math
from decimal import Decimal, localcontext
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats

from renewal.validation._exact import exact_results

_SERIES_TERMS = 80
_DOWN = "long_run_unavailability"


def weibull(model: Any) -> dict[str, float]:
    """The power series of Smith and Leadbetter (1963), for scale 1 and a shape in halves.

    Its terms cancel, so it is summed in 60 digits.
    """

    def gamma(x: Decimal) -> Decimal:
        return (x - 1) * gamma(x - 1) if x > 1 else Decimal(1) if x == 1 else root_of_pi

    with localcontext(prec=60):
        # One Newton step on sin x = 0 doubles the digits of a float.
        root_of_pi = (Decimal(math.pi) + Decimal(math.sin(math.pi))).sqrt()
        power = Decimal(float(model.lifetime.shape))
        gammas = [gamma(k * power + 1) for k in range(_SERIES_TERMS)]
        moments = [value / math.factorial(k) for k, value in enumerate(gammas)]
        series = [Decimal(0)]
        for k in range(1, _SERIES_TERMS):
            series.append(moments[k] - sum(moments[j] * series[k - j] for j in range(1, k)))
        x = -(Decimal(float(model.time)) ** power)
        terms = (x**k * series[k] / gammas[k] for k in range(1, _SERIES_TERMS))
        return {"renewal_function": float(-sum(terms))}


def monitoring(model: Any) -> dict[str, float]:
    """Continuous monitoring, by nested quadrature over time and over the wear during the delay."""
    shape, rate = float(model.wear.shape), float(model.wear.inverse_scale)
    alarm, failure = rate * float(model.threshold), rate * float(model.failure_level)
    delay = shape * float(model.delay)

    def quad(function: Any, low: float, high: float) -> float:
        return integrate.quad(function, low, high, epsabs=1e-13, epsrel=1e-12, limit=200)[0]

    def passage(level: float) -> float:
        return quad(lambda time: special.gammainc(time, level), 0, 3 * level + 50)

    # The system is down at t if it has failed, and was still below the threshold a delay earlier.
    to_alarm, gain = passage(alarm), stats.gamma(delay)
    down = quad(lambda time: special.gammaincc(time, failure), 0, delay)
    down += to_alarm * gain.sf(failure - alarm)
    down -= quad(lambda y: gain.pdf(y) * passage(failure - y), failure - alarm, failure)
    repair = float(model.repair_time + model.repair_time_per_wear * (to_alarm + delay) / rate)
    return {_DOWN: (down / shape + repair) / ((to_alarm + delay) / shape + repair)}


def best_alarm(model: Any) -> tuple[float, float]:
    """The best threshold of continuous monitoring, by Brent's method, and the unavailability."""
    found = optimize.minimize_scalar(
        lambda level: monitoring(model.replace(threshold=level))[_DOWN], (12, 14, 16), tol=1e-7
    )
    return found.x, found.fun


def best_thresholds(model: Any) -> tuple[float, ...]:
    """The best thresholds of units in series, by Nelder and Mead's method, and the cost rate."""
    found = optimize.minimize(
        lambda levels: exact_results(model.replace(threshold=levels))["cost_rate"].value,
        np.asarray(model.threshold),
        method="Nelder-Mead",
        tol=1e-8,
    )
    return (*found.x, found.fun)
