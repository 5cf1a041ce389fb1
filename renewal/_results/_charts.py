"""Charts of plain arrays. Each draws on given axes, or on those of a new figure.

Nothing here knows a model or a class of results, and Matplotlib loads only to draw.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from renewal.display import axes, label, picture
from renewal.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# One for each curve of a chart, so that a curve does not hide another that it lies on.
_DASHES = ("-", "--", ":", "-.", (0, (6, 3)), (0, (3, 1, 1, 1, 1, 1)))
_MOST_CURVES = len(_DASHES)


def draw_values(ax: "Axes | None", names: Sequence[str], values: Any, errors: Any) -> "Axes":
    """Named numbers as points with error bars, one below the other."""
    ax, values = axes(ax), _finite(values)
    ax.errorbar(values, range(len(names)), xerr=_finite(errors), fmt="o", capsize=2)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="value", ylim=(len(names) - 0.5, -0.5), xscale=_scale(values, decades=2))
    if len(names) == 1:
        # Or else the axis would span only the error bar, and need all digits in its labels.
        ax.update_datalim([(0, 0)])
        ax.autoscale_view(scaley=False)
    ax.grid(alpha=0.3)
    return ax


def draw_in_time(
    ax: "Axes | None", times: np.ndarray, values: Any, errors: Any, title: str
) -> "Axes":
    """One result at some times, as points with error bars."""
    ax = axes(ax)
    ax.errorbar(times, _finite(values), _finite(errors), fmt="o", capsize=2)
    ax.set(xlabel="time", ylabel=title)
    return ax


def draw_curve(
    ax: "Axes | None", times: np.ndarray, values: Any, errors: Any, title: str, spread: Any = None
) -> "Axes":
    """One result over time, in a band of its errors and in any band of its standard deviation."""
    ax, values = axes(ax), _finite(values)
    _draw_curve(ax, times, values, _finite(errors))
    if spread is not None:
        style: dict[str, Any] = {"alpha": 0.15, "lw": 0, "label": "± one standard deviation"}
        ax.fill_between(times, values - spread, values + spread, color="C0", **style)
        ax.legend(frameon=False)
    ax.set(xlabel="time", ylabel=title)
    return ax


def draw_over(
    ax: "Axes | None", along: Mapping[str, np.ndarray], values: Any, errors: Any, title: str
) -> "Axes":
    """Curves over one key, also for a few values of a second; otherwise a map over two."""
    values, errors = _finite(values), _finite(errors)
    # Numbers before words and long before short: the first goes along the horizontal axis.
    keys = varying(along) or list(along)[:1]
    if len(keys) == 2 and _suits_legend(along[keys[0]]):
        keys.sort(key=lambda key: (along[key].dtype.kind == "U", -len(along[key])))
    places = [list(along).index(key) for key in keys]
    values, errors = (
        np.moveaxis(part, places, range(len(keys))).reshape(len(along[keys[0]]), -1)
        for part in (values, errors)
    )
    ax = axes(ax)
    if len(keys) == 2 and not _suits_legend(along[keys[1]]):
        draw_map(ax, {key: along[key] for key in keys}, values, title)
        return ax
    for column in range(values.shape[1]):
        legend = f"{label(keys[1])} = {_word(along[keys[1]][column])}" if keys[1:] else None
        dashes = _DASHES[column % _MOST_CURVES]
        _draw_curve(ax, along[keys[0]], values[:, column], errors[:, column], legend, dashes)
    ax.set(xlabel=label(keys[0]), ylabel=title, yscale=_scale(values, decades=4))
    if len(keys) == 2:
        ax.legend(frameon=False)
    return ax


def draw_ranges(ax: "Axes | None", ranges: Sequence[tuple], height: str) -> "Axes":
    """Ranges of the state as (from, to, height, group): a level line each, coloured by group."""
    ax, groups = axes(ax), list(dict.fromkeys(group for *_, group in ranges))
    for low, high, level, group in ranges:
        name = None if group in ax.get_legend_handles_labels()[1] else group
        style = f"C{groups.index(group)}-{'|' if high > low else 'o'}"
        ax.plot([low, high], [level, level], style, linewidth=2.5, label=name)
    ax.set(xlabel="state", ylabel=label(height))
    ax.margins(y=0.12)
    ax.grid(alpha=0.3)
    if any(level != group for *_, level, group in ranges):
        ax.legend(frameon=False)
    return ax


def check_drawable(over: Mapping[str, Any]) -> None:
    """Refuse a sweep with more keys than a picture has axes."""
    if len(keys := varying(over)) > 2:
        raise InputError(f"a plot shows one or two keys, not {', '.join(keys)}. Fix the others")


def draw_map(
    ax: "Axes", over: Mapping[str, np.ndarray], values: np.ndarray, title: str, **style: Any
) -> None:
    """Colour the values over two keys, the first of them horizontal, with a colour bar."""
    (x_key, x), (y_key, y) = over.items()
    across, up = (np.flatnonzero(np.isfinite(one)) for one in (x, y))
    across, up = across[np.argsort(x[across])], up[np.argsort(y[up])]
    colours = values[np.ix_(across, up)].T
    mesh = ax.pcolormesh(x[across], y[up], colours, shading="nearest", rasterized=True, **style)
    ax.figure.colorbar(mesh, ax=ax, label=title)
    ax.set(xlabel=label(x_key), ylabel=label(y_key))


def save_panels(path: str | Path, names: Sequence[str], draw: Callable[[str, Any], Any]) -> None:
    """Save a picture with a panel for each name, which ``draw(name, ax)`` fills."""
    columns = math.ceil(math.sqrt(len(names)))
    rows = math.ceil(len(names) / columns)
    with picture(path, (1.5 + 3.8 * columns, 0.8 + 2.7 * rows)) as figure:
        for place, name in enumerate(names, 1):
            draw(name, figure.add_subplot(rows, columns, place))


def _draw_curve(
    ax: "Axes",
    x: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    legend: str | None = None,
    dashes: Any = "-",
) -> None:
    if x.dtype.kind == "U":
        ax.errorbar(x, values, errors, fmt="o", capsize=2, label=legend)
    else:
        order = np.argsort(x)
        x, values, errors = _finite(x[order]), values[order], errors[order]
        (line,) = ax.plot(x, values, linestyle=dashes, marker="." * (len(x) <= 25), label=legend)
        ax.fill_between(x, values - errors, values + errors, fc=line.get_color(), alpha=0.2)
    ax.grid(alpha=0.3)


def varying(over: Mapping[str, Any]) -> list[str]:
    """The keys that have more than one value."""
    return [key for key, values in over.items() if len(values) > 1]


def _suits_legend(values: np.ndarray) -> bool:
    return values.dtype.kind == "U" or len(values) <= _MOST_CURVES


def _word(value: Any) -> str:
    return label(value) if isinstance(value, str) else f"{value:.4g}"


def _finite(values: Any) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _scale(values: np.ndarray, *, decades: int) -> str:
    known = values[np.isfinite(values)]
    is_wide = known.size and known.min() > 0 and known.max() > 10**decades * known.min()
    return "log" if is_wide else "linear"
