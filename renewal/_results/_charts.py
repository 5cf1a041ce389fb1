"""Charts of solutions and sweeps. Each draws on given axes, or on those of a new figure."""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from renewal._results._results import Results, entry_name
from renewal._solving._solve import Solution, concrete, solve
from renewal._sweeps._result import Sweep
from renewal.display import axes, format_value, label, picture
from renewal.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMES_DRAWN = 101
# Finer than a pixel. The bounds are drawn too, so a curve that misses it shows as a band.
_DRAWING_TOL = 1e-3
# One for each curve of a chart, so that a curve does not hide another that it lies on.
_DASHES = ("-", "--", ":", "-.", (0, (6, 3)), (0, (3, 1, 1, 1, 1, 1)))
_MOST_CURVES = len(_DASHES)


def plot_solution(solution: Solution, result: str | None, ax: "Axes | None") -> "Axes":
    """One result, by default the first, from time 0 on; without a time, the values."""
    name = next(iter(solution)) if result is None else result
    if name not in solution:
        raise InputError.unknown("result", name, solution)
    history = _over_time(solution)
    if history is None or name not in history:
        return plot_values(solution, result, ax)
    return _plot_history(history, name, axes(ax))


def plot_values(results: Results, result: str | None, ax: "Axes | None") -> "Axes":
    """One result or all as points with error bars, or one result against its list of times."""
    times = results._times()
    if result is not None and np.ndim(results[result].value) == 1 and times is not None:
        ax = axes(ax)
        values, errors = map(_finite, results[result])
        ax.errorbar(times, values, errors, fmt="o", capsize=2)
        ax.set(xlabel="time", ylabel=label(result))
        return ax
    entries = [entry for entry in results._entries() if result in (None, entry[0])]
    names = [
        f"{label(name)}{entry_name('', index, times)}"
        f" = {format_value(value, max(error, 1e-3 * abs(value)))}"
        for name, index, value, error in entries
    ]
    values, errors = (_finite([entry[part] for entry in entries]) for part in (2, 3))
    ax = axes(ax)
    ax.errorbar(values, range(len(names)), xerr=errors, fmt="o", capsize=2)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="value", ylim=(len(names) - 0.5, -0.5), xscale=_scale(values, decades=2))
    ax.grid(alpha=0.3)
    return ax


def plot_sweep(sweep: Sweep, result: str | None, ax: "Axes | None") -> "Axes":
    """Curves over one key, also for a few values of a second; otherwise a map over two."""
    if not sweep.results:
        raise InputError("there is nothing to plot: every point of the sweep failed")
    name = next(iter(sweep)) if result is None else result
    values, errors = map(_finite, sweep[name])
    along = dict(sweep.over)
    check_drawable(along)
    title = label(name)
    if values.ndim > len(along) and (times := sweep._times()) is not None:
        if len(_varying(along)) < 2:
            along["time"] = times
        else:
            values, errors = values[..., times.argmax()], errors[..., times.argmax()]
            title += f" at time {times.max():g}"
    # Numbers before words and long before short: the first goes along the horizontal axis.
    keys = _varying(along) or list(along)[:1]
    if len(keys) == 2 and _suits_legend(along[keys[0]]):
        keys.sort(key=lambda key: (along[key].dtype.kind == "U", -len(along[key])))
    places = [list(along).index(key) for key in keys]
    values, errors = (
        np.moveaxis(part, places, range(len(keys))).reshape(len(along[keys[0]]), -1)
        for part in (values, errors)
    )
    ax = axes(ax)
    if sweep.failures:
        failed = f"{len(sweep.failures)} of {math.prod(sweep.shape)} points failed"
        ax.set_title(failed, loc="right", fontsize="small", color="C3")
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


def check_drawable(over: Mapping[str, Any]) -> None:
    """Refuse a sweep with more keys than a picture has axes."""
    if len(varying := _varying(over)) > 2:
        raise InputError(f"a plot shows one or two keys, not {', '.join(varying)}. Fix the others")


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


def save_solution(solution: Solution, path: str | Path) -> None:
    """Save a panel for each result over time, or one chart of the values if there is no time."""
    if (history := _over_time(solution)) is not None:
        _save_panels(path, list(history), lambda name, ax: _plot_history(history, name, ax))
        return
    with picture(path, (7, 1.2 + 0.35 * len(solution.results))) as figure:
        plot_values(solution, None, figure.subplots())


def save_sweep(sweep: Sweep, path: str | Path) -> None:
    """Save a panel for each result."""
    _save_panels(path, list(sweep), lambda name, ax: plot_sweep(sweep, name, ax))


def _save_panels(path: str | Path, names: Sequence[str], draw: Callable[[str, Any], Any]) -> None:
    columns = math.ceil(math.sqrt(len(names)))
    rows = math.ceil(len(names) / columns)
    with picture(path, (1.5 + 3.8 * columns, 0.8 + 2.7 * rows)) as figure:
        for place, name in enumerate(names, 1):
            draw(name, figure.add_subplot(rows, columns, place))


def _over_time(solution: Solution) -> Solution | None:
    """Those of the results that depend on time, from 0 to the model's last time."""
    model = concrete(solution.model)
    time = getattr(model, "time", None)
    if model is None or time is None or not 0 < np.max(time) < math.inf:
        return None
    model = model.replace(time=np.linspace(0, np.max(time), _TIMES_DRAWN))
    history = solve(model, tol=_DRAWING_TOL, results=list(solution), strict=False)
    timed = OrderedDict((name, one) for name, one in history.items() if np.ndim(one.value))
    return dataclasses.replace(history, results=timed) if timed else None


def _plot_history(history: Solution, name: str, ax: "Axes") -> "Axes":
    values, errors = map(_finite, history[name])
    _draw_curve(ax, history.model.get("time"), values, errors)
    ax.set(xlabel="time", ylabel=label(name))
    return ax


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
        (line,) = ax.plot(
            x, values, linestyle=dashes, marker="." if len(x) <= 25 else "", label=legend
        )
        ax.fill_between(
            x, values - errors, values + errors, color=line.get_color(), alpha=0.2, lw=0
        )
    ax.grid(alpha=0.3)


def _varying(over: Mapping[str, Any]) -> list[str]:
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
