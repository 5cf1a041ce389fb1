"""The fitted law of lives beside the Kaplan–Meier estimate."""

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from renewal.laws import Law
from renewal.models.fitting._lives._data import Lives
from renewal.models.fitting._lives._diagnostics import kaplan_meier

_MOST_POINTS = 2000


def plot_survival(lives: Lives, law: Law, confidence: float, ax: Axes) -> None:
    """Survival against age, with Greenwood's band for the estimate."""
    ages, survival, variance, first = _estimate(lives, law)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Symmetric in log(−log S), which keeps it between 0 and 1.
        reach = ndtri((1 + confidence) / 2) * np.sqrt(variance) / -np.log(survival / first)
    low, high = (first * (survival / first) ** np.exp(sign * reach.clip(0, 50)) for sign in (1, -1))
    steps = np.r_[lives.entry.min(), ages, lives.time.max()]
    low, high, survival = (np.r_[first, part, part[-1]] for part in (low, high, survival))
    band = f"its {100 * confidence:g}% band"
    ax.step(steps, survival, where="post", label="Kaplan–Meier")
    ax.fill_between(steps, low, high, step="post", color="0.85", linewidth=0, label=band)
    times = np.linspace(0, lives.time.max(), 301)
    fitted = np.exp(law.log_survival(times))
    ax.plot(times, fitted, "k--", linewidth=1.2, label=f"fitted {law.name} law")
    ax.legend(loc="lower left", frameon=False)
    ax.set(xlabel="age", ylabel="share that survive")


def plot_failed_share(lives: Lives, law: Law, confidence: float, ax: Axes) -> None:
    """The fitted share that has failed against the estimated one: a diagonal if all is well."""
    ages, survival, _, _ = _estimate(lives, law)
    fitted = -np.expm1(law.log_survival(ages))
    ax.plot([0, fitted[-1]], [0, fitted[-1]], "k--", linewidth=1.2)
    ax.plot(1 - survival, fitted, ".", markersize=4, label="failures")
    ax.legend(loc="upper left", frameon=False)
    ax.set(xlabel="share failed, by Kaplan–Meier", ylabel="share failed, by the fitted law")


def _estimate(lives: Lives, law: Law) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Kaplan–Meier knows nothing before the first entry, so it starts there from the law."""
    ages, survival, variance = kaplan_meier(lives)
    first = np.exp(law.log_survival(lives.entry.min(keepdims=True)))[0]
    kept = np.linspace(0, ages.size - 1, min(ages.size, _MOST_POINTS)).round().astype(int)
    return ages[kept], first * survival[kept], variance[kept], first
