"""The fitted law beside what the lives say without one, and the mean count of repairs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from renewal.laws import Exponential, Law
from renewal.models.fitting._likelihood import Values
from renewal.models.fitting._lives._data import Lives, ageing, as_virtual_age
from renewal.models.fitting._lives._histories import histories
from renewal.models.fitting._lives._laws import logs, name_of, stretcher
from renewal.models.fitting._lives._likelihood import LifeForm
from renewal.models.fitting._wear._plots import BAND, MOST_POINTS, drawable, thinned

_Data = tuple[Lives, LifeForm]
_TURNBULL_STEPS = 500
_SAMPLED_FAILURES = 200_000


def plot_survival(data: _Data, values: Values, confidence: float, ax: Axes) -> None:
    """Survival against age, with Greenwood's band where the ages of failures are known."""
    lives, law, label = _as_one_law(data, values)
    ages, survival, variance, first, method = _estimate(lives, law)
    with np.errstate(divide="ignore", invalid="ignore"):
        # Symmetric in log(−log S), which keeps it between 0 and 1.
        reach = ndtri((1 + confidence) / 2) * np.sqrt(variance) / -np.log(survival / first)
    low, high = (first * (survival / first) ** np.exp(sign * reach.clip(0, 50)) for sign in (1, -1))
    steps = np.r_[lives.entry.min(), ages, max(lives.time.max(), ages[-1])]
    low, high, survival = (np.r_[first, part, part[-1]] for part in (low, high, survival))
    ax.step(steps, survival, where="post", label=method)
    if method != "Turnbull":
        ax.fill_between(steps, low, high, step="post", label=f"its {confidence:.0%} band", **BAND)
    times, fitted = np.linspace(0, steps[-1], 301), f"fitted {name_of(type(law))} law"
    ax.plot(times, np.exp(logs(law, times)), "k--", linewidth=1.2, label=fitted)
    ax.legend(loc="lower left", frameon=False)
    ax.set_xlabel(label, parse_math=False)
    ax.set_ylabel("share that survive")


def plot_failed_share(data: _Data, values: Values, confidence: float, ax: Axes) -> None:
    """The fitted share that has failed against the estimated one: a diagonal if all is well."""
    lives, law, _ = _as_one_law(data, values)
    if data[1].repairs:
        # Virtual ages lie far out in the law, so each run is judged from its own start.
        gathered = logs(law, lives.entry) - logs(law, lives.time)
        upper = np.where(lives.failed, gathered, np.inf)
        lives = lives._replace(time=gathered, upper=upper, entry=0 * gathered)
        law = Exponential(rate=1.0)  # type: ignore[arg-type]
    ages, survival, _, _, method = _estimate(lives, law)
    fitted = -np.expm1(logs(law, ages))
    ax.plot([0, fitted[-1]], [0, fitted[-1]], "k--", linewidth=1.2)
    ax.plot(1 - survival, fitted, ".", markersize=4, label="failures")
    ax.legend(loc="upper left", frameon=False)
    ax.set(xlabel=f"share failed, by {method}", ylabel="share failed, by the fitted law")


def plot_count(data: _Data, values: Values, confidence: float, ax: Axes) -> None:
    """Nelson's mean cumulative count in a Poisson band, and the mean of sampled systems."""
    lives, form = data
    ages, failures, at_risk = _risks(lives._replace(entry=np.maximum(lives.entry, lives.before)))
    kept, start, end = thinned(ages.size, MOST_POINTS), lives.entry.min(), lives.time.max()
    count, variance = (np.append(0, np.cumsum(failures / at_risk**n)[kept]) for n in (1, 2))
    steps, reach = np.append(start, ages[kept]), ndtri((1 + confidence) / 2) * np.sqrt(variance)
    ax.step(steps, count, where="post", label="seen")
    band = f"its {confidence:.0%} band"
    ax.fill_between(steps, count - reach, count + reach, step="post", label=band, **BAND)

    weights = lives.count * lives.first
    size = int(np.clip(_SAMPLED_FAILURES / count[-1], 20, 20_000))
    systems = np.searchsorted(weights.cumsum(), (np.arange(size) + 0.5) / size * weights.sum())
    pace = np.exp(-lives.covariates[systems] @ values.get("effect", np.zeros(0)))
    events = histories(
        form.law(values), 0 * pace, end * pace, **as_virtual_age(form.repairs, values)
    )
    times = np.linspace(start, end, 201)
    mean = sum(
        (np.histogram(clock / pace[unit], times)[0] for unit, clock, _ in events), 0 * times[1:]
    )
    ax.plot(times, np.append(0, mean.cumsum()) / size, "k--", linewidth=1.2, label="fitted")
    ax.legend(loc="upper left", frameon=False)
    ax.set(xlabel="age of the system", ylabel="mean cumulative count of failures")


def _as_one_law(data: _Data, values: Values) -> tuple[Lives, Law, str]:
    """The lives and the law as they would be at the mean covariates, and what that age is."""
    lives, form = data
    centre, label = np.average(lives.covariates, 0, lives.count), "age"
    aged = ageing(lives._replace(covariates=lives.covariates - centre), form.repairs)(values)
    if form.covariates:
        values = stretcher(form.law(values))(values, np.exp(centre @ values["effect"]))
        pairs = zip(form.covariates, centre, strict=True)
        label = f"equivalent age at {', '.join(f'{drawable(a)} = {b:.3g}' for a, b in pairs)}"
    return aged, form.law(values), label


def _estimate(lives: Lives, law: Law) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, str]:
    """Ages of failures, the survival after each, and Greenwood's variance of its logarithm.

    The lives say nothing before the first entry, so the survival starts there from the law's.
    """
    ages, failures, at_risk = _risks(lives)
    variance = np.cumsum(failures / (at_risk * np.maximum(at_risk - failures, 1)))
    first, kept = float(np.exp(logs(law, lives.entry.min()))), thinned(ages.size, MOST_POINTS)
    method = "Turnbull" if np.any(lives.failed & (lives.upper > lives.time)) else "Kaplan–Meier"
    survival = first * np.cumprod(1 - failures / at_risk).clip(0)
    return ages[kept], survival[kept], variance[kept], first, method


def _risks(lives: Lives) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ages of failures, how many there are at each, and how many units are at risk.

    A unit is at risk after its entry and up to its time, and also at an entry at which it fails.
    A failure in an interval is shared among the ages there, by Turnbull's iteration.
    """
    failed = lives.take(lives.failed)
    ages, last = np.unique(failed.upper, return_inverse=True)
    first = np.minimum(np.searchsorted(ages, failed.time, "right"), last)

    def by_age(places: np.ndarray, weights: Any) -> np.ndarray:
        return np.bincount(places, weights, ages.size + 1)[:-1].cumsum()

    entered = np.minimum(lives.entry, np.nextafter(lives.upper, 0))
    watched = by_age(np.searchsorted(ages, entered, "right"), lives.count)
    watched -= by_age(np.searchsorted(ages, lives.time, "right"), lives.count * ~lives.failed)
    failures, masses = np.bincount(last, failed.count), np.ones(ages.size)
    for _ in range(_TURNBULL_STEPS if np.any(first < last) else 0):
        beyond = np.append(masses[::-1].cumsum()[::-1], 0.0)
        weights = failed.count / (beyond[first] - beyond[last + 1])
        failures = masses * (by_age(first, weights) - by_age(last + 1, weights))
        hazards = np.clip(failures / (watched - failures.cumsum() + failures + 1e-9), 1e-9, 0.999)
        masses = hazards * np.cumprod(np.append(1, 1 - hazards[:-1])) + 1e-12
    return ages, failures, np.maximum(watched - failures.cumsum() + failures, 1e-9)
