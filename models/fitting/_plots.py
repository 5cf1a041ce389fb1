"""The two pictures that show whether the process fits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont, get_font
from scipy.special import betaincinv, gammaincinv

from renewal.models.fitting._diagnostics import probabilities
from renewal.models.fitting._intervals import Intervals
from renewal.models.fitting._readings import Paths

_MOST_PATHS = 200
_MOST_NAMED = 8
_MOST_POINTS = 2000
_BAND: dict[str, Any] = {"color": "0.85", "linewidth": 0}


def plot_paths(fitted: Intervals, paths: Paths, resolution: float | None, ax: Axes) -> None:
    """Each path from its first reading, over the band that holds a share `confidence` of them."""
    starts = np.flatnonzero(np.diff(paths.path, prepend=-1))
    stops = np.append(starts[1:], paths.path.size)
    ages = np.linspace(0, np.max(paths.time[stops - 1] - paths.time[starts]), 201)
    shapes, rate = fitted["shape"].value * ages, fitted["rate"].value
    low, high = (np.append(0, gammaincinv(shapes[1:], tail)) / rate for tail in _tails(fitted))
    band = ax.fill_between(
        ages, low, high, label=f"fitted {100 * fitted.confidence:g}% band", **_BAND
    )
    (mean,) = ax.plot(ages, shapes / rate, "k--", linewidth=1.2, zorder=3, label="fitted mean")

    shown = _thinned(starts.size, _MOST_PATHS)
    named = starts.size <= _MOST_NAMED
    entries = {band: band.get_label(), mean: mean.get_label()}
    for start, stop in zip(starts[shown], stops[shown], strict=True):
        kept = start + _thinned(stop - start, _MOST_POINTS)
        (line,) = ax.plot(
            paths.time[kept] - paths.time[start],
            paths.level[kept] - paths.level[start],
            **({"marker": "."} if named else {"color": "C0", "alpha": 0.6, "linewidth": 0.7}),
        )
        if named:
            entries[line] = _drawable(paths.names[paths.unit[start]])
    if not named:
        entries[line] = f"{shown.size} of " * (shown.size < starts.size) + f"{starts.size} paths"
    legend = ax.legend(entries, [""] * len(entries), loc="upper left", frameon=False)
    for text, name in zip(legend.get_texts(), entries.values(), strict=True):
        text.set(text=name, parse_math=False, usetex=False)
    ax.set(xlabel="time since the first reading", ylabel="wear since the first reading")


def plot_probability(fitted: Intervals, paths: Paths, resolution: float | None, ax: Axes) -> None:
    """Each increment's place in its own fitted law, against its rank: a diagonal if all is well."""
    durations, gains = paths.increments()
    shapes = fitted["shape"].value * durations
    found = np.sort(probabilities(shapes, gains, fitted["rate"].value, resolution))
    ranks = _thinned(found.size, _MOST_POINTS) + 1
    expected = ranks / (found.size + 1)
    low, high = (betaincinv(ranks, found.size + 1 - ranks, tail) for tail in _tails(fitted))
    ax.fill_between(expected, low, high, label=f"{100 * fitted.confidence:g}% band", **_BAND)
    ax.plot([0, 1], [0, 1], "k--", linewidth=1.2)
    ax.plot(expected, found[ranks - 1], ".", markersize=4, label="increments")
    ax.legend(loc="upper left", frameon=False)
    ax.set(xlabel="expected probability", ylabel="fitted probability of the increment")


def _tails(fitted: Intervals) -> tuple[float, float]:
    return (1 - fitted.confidence) / 2, (1 + fitted.confidence) / 2


def _thinned(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _drawable(name: str) -> str:
    """A name short enough for a legend, with ? for the letters that the font lacks."""
    letters = get_font(findfont(FontProperties())).get_charmap()
    return "".join(c if ord(c) in letters else "?" for c in name[:30]) + "…" * (len(name) > 30)
