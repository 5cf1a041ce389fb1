"""The units ranked by their risk, and the band that the wear of one fans out into."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from renewal.models.fitting._forecast._remaining import QUANTILES, WearOutlook
from renewal.models.fitting._wear._gains import solve_rising
from renewal.models.fitting._wear._plots import MOST_POINTS, drawable, plain_legend, thinned

_MOST_UNITS = 25


def plot_ranking(found: Any, ax: Axes) -> None:
    """The chance to fail with its interval, or else the median life with its 5% to 95% range."""
    shown = np.flatnonzero(~found.failed)[:_MOST_UNITS]
    if "failure_probability" in found:
        value, (low, high) = (
            found["failure_probability"].value,
            found.interval("failure_probability"),
        )
        label = f"chance to fail {found._by}, with its {found.confidence:.0%} interval"
    else:
        low, value, high = (found[name].value for name in QUANTILES)
        label = f"median life left{f' in {found.time_unit}' * bool(found.time_unit)}, and 5% to 95%"
    places = np.arange(shown.size)
    ax.barh(places, value[shown], color="C0", alpha=0.6)
    ax.hlines(places, low[shown], high[shown], color="k", linewidth=1)
    names = [drawable(found.units[at]) for at in shown]
    ax.set_yticks(places, names, fontsize="small", parse_math=False)
    ax.set(ylim=(max(shown.size, 1) - 0.4, -0.6), xlim=(0, None))
    ax.set_xlabel(label, parse_math=False)
    failed = f"; {found.failed.sum()} more have failed" * bool(found.failed.any())
    ax.set_title(
        f"{shown.size} of {np.sum(~found.failed)} working units{failed}", fontsize="medium"
    )


def plot_fan(outlook: WearOutlook, at: int, life: float, ax: Axes) -> None:
    """A unit's readings, and the median and the 5% to 95% band of its level over a `life`."""
    fleet, paths, sign = outlook.fleet, outlook.units.paths, outlook.fleet.fit._sign
    rows = np.flatnonzero(paths.path == paths.path[paths.entry == outlook.units.last.entry[at]])
    rows = rows[thinned(rows.size, MOST_POINTS)]

    def clock(times: Any) -> Any:
        return times if fleet.origin is None else fleet.dates(times)

    (line,) = ax.plot(clock(paths.time[rows] / fleet.pace), sign * paths.level[rows], ".-")
    levels = [outlook.failure, *paths.level[rows]]
    if life:
        ahead = 1.05 * life * np.linspace(0.01, 1, 50) ** 2
        below = outlook.survival(slice(at, at + 1), lambda gains, margin: gains.cdf(margin))
        chances = np.repeat(list(QUANTILES.values()), ahead.size)
        times, reach = (
            np.tile(fleet.pace * ahead, 3)[None],
            3 * np.ptp(levels) + np.ptp(paths.level),
        )
        ends = (np.full(times.shape, levels[-1] + side * reach) for side in (-1, 1))
        band = solve_rising(lambda wear: below(times, wear) - chances, *ends).reshape(3, -1)
        times = clock(fleet.time[at] + ahead)
        ax.fill_between(times, sign * band[0], sign * band[2], alpha=0.15, linewidth=0)
        ax.plot(times, sign * band[1], "--", color="C0", linewidth=1)
        levels.append(band[0].min())
    entries = {line: drawable(fleet.names[at]) + " (failed)" * (life == 0)}
    entries[ax.axhline(sign * outlook.failure, color="k", linewidth=1)] = "failure level"
    if fleet.unread[at]:
        entries[ax.axvline(clock(fleet.now), color="0.5", linestyle=":", linewidth=1)] = "now"
    plain_legend(ax, entries, "lower right" if sign > 0 else "upper right")
    # The band runs on past the failure level, where it says nothing.
    room = 0.12 * (np.ptp(levels) or 1.0)
    ax.set(ylabel="level", ylim=sorted([sign * (min(levels) - room), sign * (max(levels) + room)]))
    if fleet.origin is None:
        ax.set_xlabel(f"time{f', in {fleet.time_unit}' * bool(fleet.time_unit)}", parse_math=False)
    ax.tick_params(axis="x", labelrotation=30 * (fleet.origin is not None))
    ax.set_title("readings, then the median and the 5% to 95% band", fontsize="medium")
