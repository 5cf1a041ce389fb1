"""The results of a sweep, as arrays, tables and pictures."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from renewal._results import _charts
from renewal._results._results import Results, format_error, write_csv
from renewal._solving._model import Model
from renewal.display import Table, format_value, label
from renewal.errors import InputError

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_MOST_REMARKS = 10


class Sweep(Results):
    """Results with an axis for each swept key, and a last one if they are at a list of times.

    Value and error are NaN where a point has no such result.

    Attributes
    ----------
    model
        The model that gave the other keys.
    over
        The values of each key, in the order of the axes.
    failures
        By the index of a point, why it has no results or why they missed the tolerance.
    notes
        The model's remarks on any of the points.
    """

    model: Model
    over: OrderedDict[str, np.ndarray] = eqx.field(converter=OrderedDict)
    failures: dict[tuple[int, ...], str]
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of values of each key."""
        return tuple(map(len, self.over.values()))

    @property
    def converged(self) -> np.ndarray:
        """Whether each point met the tolerance."""
        met = np.ones(self.shape, dtype=bool)
        for index in self.failures:
            met[index] = False
        return met

    def point(self, index: tuple[int, ...]) -> dict[str, Any]:
        """The values of the keys at one point."""
        places = zip(self.over.items(), index, strict=True)
        return {key: values[place].item() for (key, values), place in places}

    def to_arrays(self) -> dict[str, np.ndarray]:
        """NumPy arrays of each key at every point, of each result, and of each ``NAME_error``."""
        keys = np.meshgrid(*self.over.values(), indexing="ij")
        return dict(zip(self.over, keys, strict=True)) | super().to_arrays()

    def to_frame(self) -> "pandas.DataFrame":
        """A data frame with a row for each point and time, and the columns of `to_csv`."""
        import pandas

        return pandas.DataFrame(self._columns())

    def to_csv(self, path: str | Path) -> None:
        """Write the keys, each result and its error, and the reason for any failure."""
        write_csv(path, self._columns())

    def plot(self, result: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw a result, by default the first, as curves or as a map, and return the axes."""
        if not self.results:
            raise InputError("there is nothing to plot: every point of the sweep failed")
        name = next(iter(self)) if result is None else result
        (values, errors), along, title = self[name], dict(self.over), label(name)
        _charts.check_drawable(along)
        if values.ndim > len(along) and (times := self._times()) is not None:
            if len(_charts.varying(along)) < 2:
                along["time"] = times
            else:
                values, errors = values[..., times.argmax()], errors[..., times.argmax()]
                title += f" at time {times.max():g}"
        ax = _charts.draw_over(ax, along, values, errors, title)
        if self.failures:
            failed = f"{len(self.failures)} of {math.prod(self.shape)} points failed"
            ax.set_title(failed, loc="right", fontsize="small", color="C3")
        return ax

    def _save_plot(self, path: str | Path) -> None:
        _charts.save_panels(path, list(self), lambda name, ax: self.plot(name, ax=ax))

    def _times(self) -> np.ndarray | None:
        times: Any = getattr(self.model, "time", None)
        is_timed = any(np.ndim(result.value) > len(self.over) for _, result in self.items())
        return np.asarray(times) if is_timed and np.ndim(times) == 1 else None

    def _columns(self) -> dict[str, np.ndarray]:
        failures = np.full(self.shape, "", dtype=object)
        for index, reason in self.failures.items():
            failures[index] = reason
        arrays = self.to_arrays() | {"failure": failures}
        if (times := self._times()) is None:
            return {name: array.ravel() for name, array in arrays.items()}
        shape = (*self.shape, len(times))
        times = np.broadcast_to(times, shape).copy()
        for key in self.over:
            if key.startswith("time."):
                times[..., int(key.removeprefix("time."))] = arrays[key]
        arrays = {key: arrays[key] for key in self.over} | {"time": times} | arrays
        return {
            name: np.broadcast_to(array.reshape(*self.shape, -1), shape).ravel()
            for name, array in arrays.items()
        }

    def _table(self) -> Table:
        columns = self._columns()
        keys = [*self.over, *(["time"] if self._times() is not None else [])]
        cells = {key: list(map(_format_key, columns[key])) for key in keys}
        worst = np.full(len(columns["failure"]), np.nan)
        for name in self:
            pairs = zip(columns[name], columns[f"{name}_error"], strict=True)
            cells[name] = ["-" if np.isnan(pair[1]) else format_value(*pair) for pair in pairs]
            worst = np.fmax(worst, columns[f"{name}_error"])
        cells["largest error"] = ["-" if np.isnan(one) else format_error(one) for one in worst]
        if self.failures:
            cells["status"] = ["failed" if reason else "ok" for reason in columns["failure"]]
        return Table(list(cells), list(zip(*cells.values(), strict=True)))

    def _remarks(self) -> list[str]:
        return [f"note: {remark}" for remark in remarks(self)]


def remarks(sweep: Sweep) -> Iterator[str]:
    """The first failures, each with its point, and the model's first notes."""
    failures = []
    for index, reason in sweep.failures.items():
        keys = (f"{key} = {_format_key(value)}" for key, value in sweep.point(index).items())
        failures.append(f"at {', '.join(keys)}: {reason}")
    for kind, texts in (("failures", failures), ("notes", sweep.notes)):
        yield from texts[:_MOST_REMARKS]
        if len(texts) > _MOST_REMARKS:
            yield f"and {len(texts) - _MOST_REMARKS} more {kind}"


def _format_key(value: Any) -> str:
    return str(value) if isinstance(value, str) else format_value(value)
