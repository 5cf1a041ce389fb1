"""Maximum likelihood for exact increments of a gamma process.

Gains d_i over durations t_i are independent, of gamma law with shape α t_i and rate β. With
T = Σ t_i and X = Σ d_i, the maximum has β = α T / X and

    Σ t_i [log(α t_i) − ψ(α t_i)] = Σ t_i [u_i − 1 − log u_i],    u_i = (d_i / t_i) / (X / T).

The left side falls from ∞ to 0, so the root is unique.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln, polygamma

from renewal.models.fitting._estimate import Estimate

# From here on, differences of ψ and log cancel, and their asymptotic series are exact.
_LARGE_SHAPE = 1e3


def maximize_exact(durations: np.ndarray, gains: np.ndarray) -> Estimate:
    """The maximum for gains that are positive and not all proportional to their durations."""
    speed = gains.sum() / durations.sum()
    ratios = gains / (speed * durations)
    scatter = durations @ (ratios - 1 - np.log(ratios))
    lengths, counts = np.unique(durations, return_counts=True)

    def excess(factor: float) -> float:
        return counts @ _deviance_mean(factor * most * lengths) / durations.size - factor

    # 1/2 < k (log k − ψ(k)) < 1, which brackets the root within a factor of 2.
    most = durations.size / scatter
    shape = most * brentq(excess, 0.49, 1.01, xtol=1e-15)

    shapes = shape * lengths
    log_likelihood = counts @ _log_peak(shapes) - shape * scatter - np.log(gains).sum()
    # Log shape and log speed are uncorrelated, and shape and rate can be too collinear to invert.
    errors = np.array([counts @ _deviance_variance(shapes), shape * durations.sum()]) ** -0.5
    rate = shape / speed
    spread = np.array([[shape, 0.0], [rate, -rate]]) * errors
    return Estimate({"shape": shape, "rate": rate}, spread @ spread.T, log_likelihood, 2)


def log_density(shapes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The log density of a gamma law with rate 1, without cancellation at large shapes."""
    ratios = x / shapes
    return _log_peak(shapes) - shapes * (ratios - 1 - np.log(ratios)) - np.log(x)


def _log_peak(k: np.ndarray) -> np.ndarray:
    """k log k − k − log Γ(k)."""
    large = np.maximum(k, _LARGE_SHAPE)
    series = np.log(large / (2 * np.pi)) / 2 - (1 - 1 / (30 * large**2)) / (12 * large)
    return np.where(k < _LARGE_SHAPE, k * np.log(k) - k - gammaln(k), series)


def _deviance_mean(k: np.ndarray) -> np.ndarray:
    """k (log k − ψ(k)), the mean of k (u − 1 − log u)."""
    inverse = 1 / np.maximum(k, _LARGE_SHAPE)
    series = 1 / 2 + inverse * (1 / 12 - inverse**2 / 120)
    return np.where(k < _LARGE_SHAPE, k * (np.log(k) - digamma(k)), series)


def _deviance_variance(k: np.ndarray) -> np.ndarray:
    """k² ψ′(k) − k, the information about log shape."""
    inverse = 1 / np.maximum(k, _LARGE_SHAPE)
    series = 1 / 2 + inverse * (1 / 6 - inverse**2 / 30)
    return np.where(k < _LARGE_SHAPE, k**2 * polygamma(1, k) - k, series)
