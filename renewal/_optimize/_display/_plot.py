"""The objective along one optimised number, and the curve of a trade-off."""

from typing import TYPE_CHECKING, Any

import numpy as np

from renewal._optimize._axis import INSET
from renewal._optimize._confirm import Answer
from renewal.display import axes, label
from renewal.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Enough for a smooth line. Each point costs an evaluation.
_POINTS = 121


def plot_profile(
    answer: Answer, key: str, reach: tuple[float, float], result: str | None, ax: "Axes | None"
) -> "Axes":
    """Draw `result` on the grid of the search, with the leeway `reach` shaded."""
    surface, point = answer.coarse, answer.point
    name = surface.goal.objective if result is None else result
    if name not in surface.names:
        raise InputError.unknown("result of the search", name, surface.names)
    index = [entry.name for entry in surface.space.entries].index(key)
    axis, best = surface.space.axis_at(point.x, index), point.x[index]
    is_alone = len(point.x) == 1
    others = [other.x[index] for other in answer.others] if is_alone else []
    ends = np.array([INSET, 1 - INSET])
    if axis.is_stretched:
        marks = [axis.coordinate(x) for x in (best, *reach, *others) if 0 < abs(x) < np.inf]
        if marks:
            ends = np.clip([min(marks) - 1.2 / axis.span, max(marks) + 1.2 / axis.span], *ends)
    values = np.unique([axis.value(z) for z in np.linspace(ends[0], ends[1], _POINTS)])
    profile = [surface.along(point, index, value) for value in values]

    def height(x: np.ndarray) -> float:
        return float(surface.tables(x)[name][-1, 0])

    heights = np.array([np.nan if one.failed else height(one.x) for one in profile])
    allowed = np.where([one.violation == 0 for one in profile], heights, np.nan)
    ax = axes(ax)
    marker = "." if axis.limits.whole else None
    if any(0 < one.violation < np.inf for one in profile):
        ax.plot(values, heights, ":", color="0.5", marker=marker, label="requirements not met")
    ax.plot(values, allowed, color="C0", marker=marker)
    if axis.is_stretched and 0 < 30 * values[0] < values[-1]:
        ax.set_xscale("log")
    level = height(point.x)
    if not point.violation:
        ax.axvspan(*np.clip(reach, values[0], values[-1]), alpha=0.12, lw=0, label="within 1 %")
    title = f"{'nearest' if point.violation else 'optimum'}, {best:.5g}"
    if np.isfinite(best):
        ax.plot(best, level, "o", color="C3", label=title)
    else:
        ax.axhline(level, linestyle="--", color="C3", label=title)
    if others:
        marked = [height(other.x) for other in answer.others]
        ax.plot(others, marked, "o", color="C3", fillstyle="none", label="other local optima")
    _hide_poles(ax, heights, level)
    ax.set(xlabel=label(key), ylabel=label(name))
    ax.legend()
    return ax


def _hide_poles(ax: "Axes", heights: np.ndarray, level: float) -> None:
    """Keep a cost that explodes at one end from flattening the rest."""
    finite = heights[np.isfinite(heights)]
    if not len(finite):
        return
    low, high = min(finite.min(), level), max(np.quantile(finite, 0.75), level)
    if high > low and finite.max() > low + 4 * (high - low):
        ax.set_ylim(low - 0.1 * (high - low), low + 3 * (high - low))


def plot_curve(
    results: dict[str, np.ndarray], numbers: dict[str, np.ndarray], ax: "Axes | None"
) -> "Axes":
    """Draw the second result against the first. A single optimised number labels the points."""
    across, upward = results
    ax = axes(ax)
    ax.plot(results[across], results[upward], "o-")
    if len(numbers) == 1:
        ((key, values),) = numbers.items()
        every = 1 + len(values) // 16
        places = np.column_stack([results[across], results[upward]])
        # Labels go above the curve, on the side where it is lower.
        falls = np.prod(places[-1] - places[0]) < 0
        shift, side = (4, "left") if falls else (-4, "right")
        style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "ha": side}
        for value, place in zip(values[::every], places[::every], strict=True):
            ax.annotate(f"{value:.3g}", tuple(place), (shift, 5), **style)
        ax.set_title(f"labels: {label(key)}", fontsize="small", loc="left")
        ax.margins(0.08)
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    ax.set(xlabel=label(across), ylabel=label(upward))
    return ax
