"""The objective along one optimised number."""

from typing import Any

import numpy as np

from renewal._optimize._confirm import Answer
from renewal._optimize._entries import read
from renewal._optimize._space import INSET
from renewal.display import axes, label


def plot_profile(answer: Answer, key: str, reach: Any, name: str, ax: Any) -> Any:
    """Draw a result along one axis on the coarse grid, with the leeway `reach` shaded."""
    surface, space, point, ax = answer.coarse, answer.point.space, answer.point, axes(ax)
    index = [entry.name for entry in space.entries].index(key)
    axis, today = space.axis_at(point.x, index), read(space.model, space.entries)
    others = [other.x for other in answer.others if len(point.x) == 1]
    shown = [*reach, *(x[index] for x in (point.x, today, *others))]
    marks = [axis.coordinate(x) for x in shown if 0 < abs(x) < np.inf]
    marks += [] if axis.is_stretched and marks and np.isfinite(point.x[index]) else axis.usual
    # Enough points for a smooth line. Each costs an evaluation.
    places = np.linspace(min(marks) - 0.12, max(marks) + 0.12, 121)
    places = np.clip(places, axis.ends[0] + INSET, axis.ends[1] - INSET)
    values = np.unique([axis.value(z) for z in (places.round() if axis.limits.whole else places)])
    profile = [surface.along(point, index, value) for value in values]

    def height(x: np.ndarray) -> float:
        return value if np.isfinite(value := surface.tables(x)[name][-1, 0]) else np.nan

    heights, marker = np.array([height(one.x) for one in profile]), "." * axis.limits.whole
    if any(0 < one.violation < np.inf for one in profile):
        ax.plot(values, heights, f"{marker}:", color="0.5", label="requirements not met")
    ax.plot(values, np.where([one.violation for one in profile], np.nan, heights), f"C0{marker}-")
    if not point.violation:
        ax.axvspan(*np.clip(reach, values[0], values[-1]), alpha=0.12, lw=0, label="within 1 %")
    # With several numbers, today's policy lies off the curve.
    best = "nearest" if point.violation else "optimum"
    for x, title, colour, shape in ((point.x, best, "C3", "o"), (today, "today", "C2", "s")):
        style = {"color": colour, "label": f"{title}, {x[index]:.5g}"}
        if np.isfinite(x[index]):
            ax.plot(x[index], height(x), shape, **style)
        else:
            ax.axhline(height(x), linestyle="--", **style)
    if others:
        ax.plot(others, list(map(height, others)), "C3o", mfc="none", label="other local optima")
    # A cost that explodes at one end would flatten the rest.
    levels = [height(point.x), height(today), *np.nanquantile(heights, [0, 0.75])]
    low, span = np.nanmin(levels), np.nanmax(levels) - np.nanmin(levels)
    if np.nanmax(heights) > low + 4 * span > low:
        ax.set_ylim(low - 0.1 * span, low + 3 * span)
    is_wide = axis.is_stretched and 0 < 30 * values[0] < values[-1]
    ax.set(xlabel=label(key), ylabel=label(name), xscale="log" if is_wide else "linear")
    ax.legend()
    return ax
