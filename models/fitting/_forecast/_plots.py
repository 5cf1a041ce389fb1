"""Each unit's readings, and the band that its wear fans out into."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from renewal.models.fitting._forecast._remaining import Fans
from renewal.models.fitting._wear._plots import drawable, plain_legend, thinned

MOST_UNITS = 6
_MOST_POINTS = 2000


def plot_fans(
    fans: Fans, lives: dict[int, float], failure_level: float, count: int, ax: Axes
) -> None:
    """For the units at some ranks, the median and the 5% to 95% band over a time to come."""
    entries: dict[Any, str] = {}
    levels = [failure_level]
    for colour, (rank, life) in enumerate(lives.items()):
        time, level = fans.readings(rank)
        kept = thinned(time.size, _MOST_POINTS)
        (line,) = ax.plot(time[kept], level[kept], ".-", color=f"C{colour}", linewidth=1)
        entries[line] = drawable(fans.name(rank)) + " (failed)" * (life == 0)
        levels += [level.min(), level.max()]
        if life:
            ahead = 1.05 * life * np.linspace(0.01, 1, 50) ** 2
            low, median, high = fans.band(rank, ahead)
            ax.fill_between(
                time[-1] + ahead, low, high, color=f"C{colour}", alpha=0.15, linewidth=0
            )
            ax.plot(time[-1] + ahead, median, "--", color=f"C{colour}", linewidth=1)
            levels += [low[0], high[0]]
    entries[ax.axhline(failure_level, color="k", linewidth=1)] = "failure level"
    # Fans run on past the failure level, where they say nothing.
    room = 0.12 * (np.ptp(levels) or 1.0)
    plain_legend(ax, entries, "lower right" if fans.sign > 0 else "upper right")
    chosen = f"{len(lives)} of {count} units: " * (len(lives) < count)
    ax.set(xlabel="time", ylabel="level", ylim=(min(levels) - room, max(levels) + room))
    ax.set_title(f"{chosen}readings, then the median and the 5% to 95% band", fontsize="medium")
