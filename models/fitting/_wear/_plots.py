"""The two pictures that show whether the process fits."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont, get_font
from scipy.special import betaincinv

from renewal.models.fitting._likelihood import Values
from renewal.models.fitting._options import Form
from renewal.models.fitting._readings import Paths
from renewal.models.fitting._wear._diagnostics import predicted
from renewal.models.fitting._wear._gains import gain_band
from renewal.models.fitting._wear._increments import Increments

# The last is what turns wear back into levels.
_Data = tuple[Paths, Increments, Form, float]
_MOST_PATHS = 200
_MOST_NAMED = 8
MOST_POINTS = 2000
BAND: dict[str, Any] = {"color": "0.85", "linewidth": 0}


def plot_paths(data: _Data, values: Values, confidence: float, ax: Axes) -> None:
    """Each path from its first reading, over the band that holds a share `confidence` of them.

    With a trend the band starts at the median age of those readings, and with profiles it is for
    their mean use.
    """
    paths, increments, _, sign = data
    starts = paths.starts
    stops = np.append(starts[1:], paths.path.size)
    times = np.linspace(0, np.max(paths.time[stops - 1] - paths.time[starts]), 201)
    shares = increments.shares
    if shares is not None:
        shares = np.average(shares, axis=0, weights=increments.duration)
    age, noisy = np.median(paths.age[starts]), 2 - paths.exact[starts].mean()
    low, middle, high = sign * gain_band(values, age, times[1:], shares, _tails(confidence), noisy)
    low, middle, high = (np.append(0, curve) for curve in (low, middle, high))
    band = ax.fill_between(times, low, high, label=f"fitted {100 * confidence:g}% band", **BAND)
    centre = "fitted median" if values.get("rate_variation") else "fitted mean"
    (mean,) = ax.plot(times, middle, "k--", linewidth=1.2, zorder=3, label=centre)

    shown = thinned(starts.size, _MOST_PATHS)
    named = starts.size <= _MOST_NAMED
    entries = {band: band.get_label(), mean: mean.get_label()}
    for start, stop in zip(starts[shown], stops[shown], strict=True):
        kept = start + thinned(stop - start, MOST_POINTS)
        (line,) = ax.plot(
            paths.time[kept] - paths.time[start],
            sign * (paths.level[kept] - paths.level[start]),
            **({"marker": "."} if named else {"color": "C0", "alpha": 0.6, "linewidth": 0.7}),
        )
        if named:
            entries[line] = drawable(paths.names[paths.unit[start]])
    if not named:
        entries[line] = f"{shown.size} of " * (shown.size < starts.size) + f"{starts.size} paths"
    plain_legend(ax, entries, "upper left" if sign > 0 else "lower left")
    ax.locator_params(axis="x", nbins=6)
    since = "since new" if paths.exact[starts].all() else "since the first reading"
    ax.set(xlabel=f"time {since}", ylabel=f"{'wear' if sign > 0 else 'change'} {since}")


def plot_probability(data: _Data, values: Values, confidence: float, ax: Axes) -> None:
    """Each increment's place in its own fitted law, against its rank: a diagonal if all is well."""
    found = np.sort(predicted(*data[1:3], values))
    ranks = thinned(found.size, MOST_POINTS) + 1
    expected = ranks / (found.size + 1)
    low, high = (betaincinv(ranks, found.size + 1 - ranks, tail) for tail in _tails(confidence))
    ax.fill_between(expected, low, high, label=f"{100 * confidence:g}% band", **BAND)
    ax.plot([0, 1], [0, 1], "k--", linewidth=1.2)
    ax.plot(expected, found[ranks - 1], ".", markersize=4, label="increments")
    ax.legend(loc="upper left", frameon=False)
    ax.set(xlabel="expected probability", ylabel="fitted probability of the increment")


def _tails(confidence: float) -> tuple[float, float]:
    return (1 - confidence) / 2, (1 + confidence) / 2


def plain_legend(ax: Axes, entries: dict[Any, Any], where: str) -> None:
    """A legend whose names are shown as typed, with no markup."""
    legend = ax.legend(entries, [""] * len(entries), loc=where, frameon=False)  # type: ignore[call-overload]
    for text, name in zip(legend.get_texts(), entries.values(), strict=True):
        text.set(text=name, parse_math=False, usetex=False)


def thinned(count: int, most: int) -> np.ndarray:
    """At most so many evenly spaced places among `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def drawable(name: str) -> str:
    """A name short enough for a legend, with ? for the letters that the font lacks."""
    letters = get_font(findfont(FontProperties())).get_charmap()
    return "".join(c if ord(c) in letters else "?" for c in name[:30]) + "…" * (len(name) > 30)
