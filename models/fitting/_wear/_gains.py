"""The laws of gains of wear, in NumPy: a fit would end before those of JAX had compiled.

Their fields are arrays with an entry for each gain.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, gammainc, gammaln, log_ndtr, ndtr


class GammaGains(NamedTuple):
    """Gamma laws."""

    shape: Any
    rate: Any

    def moments(self) -> tuple[Any, Any]:
        """The mean and the variance."""
        return self.shape / self.rate, self.shape / self.rate**2

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """At gains above 0."""
        y = self.rate * x
        return (self.shape - 1) * np.log(y) - y + (np.log(self.rate) - gammaln(self.shape))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """The chance of a gain of at most x."""
        return gammainc(self.shape, self.rate * np.maximum(x, 0.0))

    def cubed_shortfall(self, x: np.ndarray) -> np.ndarray:
        """E (x − D)₊³ for x > 0. The recurrence runs downwards, where it only adds."""
        a, y = self.shape, self.rate * x
        term = np.exp(a * np.log(y) - y - gammaln(a + 1))
        third = gammainc(a + 3, y)
        second = third + term * y * y / ((a + 1) * (a + 2))
        first = second + term * y / (a + 1)
        cubic = ((first + term) * y - 3 * a * first) * y + 3 * a * (a + 1) * second
        return (cubic * y - a * (a + 1) * (a + 2) * third) / self.rate**3


class VaryingGains(NamedTuple):
    """Gamma laws whose rate has a gamma law of shape `weight` and rate `size`: beta prime laws."""

    shape: Any
    weight: Any
    size: Any

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """The chance of a gain of at most x."""
        x = np.maximum(x, 0.0)
        return betainc(self.shape, self.weight, x / (x + self.size))


class InverseGaussianGains(NamedTuple):
    """Inverse Gaussian laws."""

    mean: Any
    shape: Any

    def moments(self) -> tuple[Any, Any]:
        """The mean and the variance."""
        return self.mean, self.mean**3 / self.shape

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """At gains above 0."""
        misfit = self.shape * (x / self.mean - 1) ** 2 / x
        return (np.log(self.shape / (2 * np.pi)) - 3 * np.log(x) - misfit) / 2

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """The chance of a gain of at most x."""
        return np.where(x > 0, np.add(*self._terms(np.where(x > 0, x, 1.0))), 0.0)

    def cubed_shortfall(self, x: np.ndarray) -> np.ndarray:
        """E (x − D)₊³ for x > 0, from the partial moments, which obey a recurrence."""
        direct, reflected = self._terms(x)
        moments = [direct + reflected, self.mean * (direct - reflected)]
        edge, grain = x * x * np.exp(self.log_density(x)), self.mean**2 / self.shape
        moments.append(grain * (moments[1] - 2 * edge) + self.mean**2 * moments[0])
        moments.append(grain * (3 * moments[2] - 2 * x * edge) + self.mean**2 * moments[1])
        return ((moments[0] * x - 3 * moments[1]) * x + 3 * moments[2]) * x - moments[3]

    def _terms(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The direct and the reflected term of a Brownian passage."""
        root = np.sqrt(self.shape / x)
        far = log_ndtr(-root * (x / self.mean + 1))
        return ndtr(root * (x / self.mean - 1)), np.exp(2 * self.shape / self.mean + far)


class NormalGains(NamedTuple):
    """The gains of a Wiener process."""

    mean: Any
    variance: Any

    def moments(self) -> tuple[Any, Any]:
        """The mean and the variance."""
        return self.mean, self.variance

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """The chance of a gain of at most x."""
        return ndtr((x - self.mean) / np.sqrt(self.variance))


Gains = Any  # One of the classes above.


def stays_below(gains: Gains, margin: np.ndarray) -> np.ndarray:
    """The chance that the wear does not rise by a margin at any time of the gain."""
    if not isinstance(gains, NormalGains):
        return gains.cdf(margin)
    margin, (mean, variance) = np.maximum(margin, 0.0), gains
    fell_back = 2 * margin * mean / variance + log_ndtr(-(margin + mean) / np.sqrt(variance))
    return np.maximum(gains.cdf(margin) - np.exp(fell_back), 0.0)


def gains_over(values: dict[str, Any], age: Any, duration: Any, shares: Any = None) -> Gains:
    """The gains of an average unit from some ages on, with `shares` of time in each profile."""
    if "drift" in values:
        return NormalGains(values["drift"] * duration, values["volatility"] ** 2 * duration)
    if "mean" in values:
        return InverseGaussianGains(values["mean"] * duration, values["shape"] * duration**2)
    if "exponent" in values:
        duration = gathered(age, duration, values["exponent"])
    shape = values["shape"] if shares is None else shares @ values["shape"]
    return GammaGains(shape * duration, values["rate"])


def log_density(shapes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """That of gamma laws with rate 1, without cancellation at large shapes."""
    ratios = x / shapes
    return log_peak(shapes) - shapes * (ratios - 1 - np.log(ratios)) - np.log(x)


def log_peak(k: Any) -> np.ndarray:
    """k log k − k − log Γ(k), by Stirling's series where that would cancel."""
    exact = k * np.log(k) - k - gammaln(k)
    if np.all(k < 100):
        return exact
    return np.where(k < 100, exact, np.log(k / (2 * np.pi)) / 2 - (1 - 1 / (30 * k**2)) / (12 * k))


def gathered(age: Any, duration: Any, exponent: float) -> Any:
    """(age + duration)^exponent − age^exponent, without cancellation for a short duration."""
    end = age + duration
    with np.errstate(divide="ignore"):
        return -(end**exponent) * np.expm1(exponent * np.log1p(-duration / end))


def gain_band(
    values: dict[str, Any], age: float, times: np.ndarray, shares: Any, tails: Any, noisy: float
) -> np.ndarray:
    """The lower quantile, the mean and the upper quantile of a gain that has `noisy` errors.

    Where units vary, their mean may be infinite, and the median stands for it.
    """
    laws: Any = gains_over(values, age, times, shares)
    mean, variance = laws.moments()
    if variation := values.get("rate_variation"):
        laws = VaryingGains(laws.shape, variation**-2, variation**-2 / values["rate"])
    scores, weights = np.polynomial.hermite_e.hermegauss(15)
    errors = np.sqrt(noisy) * values.get("noise", 0.0) * scores[:, None, None]
    chances = np.array([tails[0], 0.5, tails[1]])[:, None]
    ends = errors.min() - 9 * np.sqrt(variance), errors.max() + 100 * (mean + np.sqrt(variance))
    low, middle, high = solve_rising(
        lambda x: np.average(laws.cdf(x - errors), 0, weights) - chances,
        *(np.tile(end, (3, 1)) for end in ends),
    )
    return np.array([low, middle if variation else mean, high])


def solve_rising(excess: Callable[..., Any], low: Any, high: Any, halvings: Any = 18) -> np.ndarray:
    """Where rising functions pass 0, or the end nearest to that: bisection, and then secants."""
    under, over = excess(low), excess(high)
    for step in range(halvings + 3):
        with np.errstate(all="ignore"):
            share = 0.5 if step < halvings else np.nan_to_num(under / (under - over)).clip(0, 1)
        middle = np.where(under >= 0, low, low + share * (high - low))
        found = excess(middle)
        low, under = np.where(found < 0, [middle, found], [low, under])
        high, over = np.where(found < 0, [high, over], [middle, found])
    return middle
