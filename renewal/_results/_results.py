"""Named values with their errors, as solvers, simulators and fits all return them."""

import csv
import itertools
from collections import OrderedDict
from collections.abc import ItemsView, Iterator, KeysView, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np

from renewal._results import _charts
from renewal.display import Table, format_value, label, picture
from renewal.errors import InputError
from renewal.files import written_whole

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_MOST_ROWS_SHOWN = 60
_MOST_ENTRIES_LISTED = 2000


class Result(NamedTuple):
    """A value and its error: a solver's estimate, or the standard error of a simulation or fit."""

    value: Any
    error: Any


class Results(eqx.Module):
    """Results by name: ``results["cost"].value``."""

    # Ordered, because JAX sorts the keys of a plain dict.
    results: OrderedDict[str, Result] = eqx.field(converter=OrderedDict)

    def __getitem__(self, name: str) -> Result:
        if name not in self.results:
            raise InputError.unknown("result", name, self.results)
        return self.results[name]

    def __contains__(self, name: object) -> bool:
        return name in self.results

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def keys(self) -> KeysView[str]:
        """The names."""
        return self.results.keys()

    def items(self) -> ItemsView[str, Result]:
        """The names with their results."""
        return self.results.items()

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The values as NumPy arrays under their names, and the errors under ``NAME_error``."""
        return {
            name + suffix: np.array(part)
            for name, result in self.items()
            for suffix, part in zip(("", "_error"), result, strict=True)
        }

    def to_frame(self) -> "pandas.DataFrame":
        """A data frame of `value` and `error`, indexed by the name of the result.

        A result at several times has a row for each, and there is then a column `time`. The same
        holds for a list of starts.
        """
        import pandas

        rows = [
            {"result": name, "value": value, "error": error} | self._place(name, index)
            for name, index, value, error in self._entries()
        ]
        columns = ["result", *self._axes(), "value", "error"]
        return pandas.DataFrame(rows, columns=columns).set_index("result")

    def to_csv(self, path: str | Path) -> None:
        """Write the rows of `to_frame`, with every digit."""
        frame = self.to_frame().reset_index()
        write_csv(path, {name: frame[name] for name in frame})

    def compare(self, other: "Results") -> "pandas.DataFrame":
        """The results that both hold, side by side: usually a solution and a simulation.

        The columns are `value` and `error`, `other` and `other_error`, and `distance`: the gap
        between the values over the sum of the errors. Beside a simulation, a right value is
        rarely at a distance above 4.
        """
        if not isinstance(other, Results):
            raise InputError(f"other = {other!r} must be results, such as a simulation")
        if not (names := [name for name in self if name in other]):
            raise InputError(f"no result is in both: {', '.join(self)} against {', '.join(other)}")
        times = [getattr(getattr(one, "model", None), "time", None) for one in (self, other)]
        if all(time is not None for time in times) and not np.array_equal(*times):  # type: ignore[arg-type]
            raise InputError(f"the results are at different times: {times[0]} and {times[1]}")
        for name in names:
            ours, theirs = (np.shape(one[name].value) for one in (self, other))
            if ours != theirs:
                raise InputError(f"{name} has shape {ours} here and {theirs} in the other results")
        frame = Results.to_frame(self).loc[names]
        beside = Results.to_frame(other).loc[names]
        frame["other"], frame["other_error"] = beside.value.to_numpy(), beside.error.to_numpy()
        distance = abs(frame.value - frame.other) / (frame.error + frame.other_error)
        return frame.assign(distance=distance.mask(frame.value == frame.other, 0.0))

    def plot(self, result: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw one result, or all, as points with error bars, and return the axes.

        A solution of a model that has a time draws its first result, or the one named, over time.
        """
        name = next(iter(self)) if result is None else result
        values, errors = self[name]
        if (history := self._history([name, *self._deviations()])) is not None and name in history:
            return history._plot_curve(name, ax)
        along = self._axes(name)
        if len(along) == np.ndim(values) > 0 and (result is not None or "start" in along):
            if list(along) == ["time"]:
                return _charts.draw_in_time(ax, along["time"], values, errors, label(name))
            return _charts.draw_over(ax, along, values, errors, label(name))
        entries = [entry for entry in self._entries() if result in (None, entry[0])]
        names = [
            f"{label(name)}{self._entry_name(name, index).removeprefix(name)}"
            f" = {format_value(value, max(error, 1e-3 * abs(value)))}"
            for name, index, value, error in entries
        ]
        return _charts.draw_values(ax, names, *np.array([entry[2:] for entry in entries]).T)

    def _history(self, names: Sequence[str]) -> "Results | None":
        """Those of these results that depend on time, from 0 on, if they can be computed."""
        return None

    def _plot_curve(self, name: str, ax: "Axes | None") -> "Axes":
        """With the band of one standard deviation, if the results hold that too."""
        spread = next((self[n].value for n, of in self._deviations().items() if of == name), None)
        return _charts.draw_curve(ax, self._axes()["time"], *self[name], label(name), spread)

    def _deviations(self) -> dict[str, str]:
        """For each result that is a standard deviation, the mean that it belongs to."""
        return {
            one.name: one.spread_of
            for one in self._declared()
            if one.name in self and one.spread_of
        }

    def _declared(self) -> Sequence[Any]:
        model = getattr(self, "model", None)
        return () if model is None else model.quantities()

    def _save_plot(self, path: str | Path) -> None:
        """Save a panel for each result over time, or else one chart of the values."""
        if (history := self._history(list(self))) is not None:
            _charts.save_panels(path, list(history), history._plot_curve)
            return
        if names := [name for name in self if "start" in self._axes(name)]:
            _charts.save_panels(path, names, lambda name, ax: self.plot(name, ax=ax))
            return
        with picture(path, (7, 1.2 + 0.35 * len(self.results))) as figure:
            self.plot(ax=figure.subplots())

    def __repr__(self) -> str:
        if not self._holds_numbers():
            return eqx.tree_pformat(self)
        return "\n".join([str(shortened(self._table())), *self._remarks()])

    def _repr_html_(self) -> str | None:
        if not self._holds_numbers():
            return None
        remarks = "".join(f"<p>{escape(remark)}</p>" for remark in self._remarks())
        return shortened(with_meanings(self._table(), self))._repr_html_() + remarks

    def _table(self) -> Table:
        # A fleet has too many numbers to format them all for the few that are shown.
        header, rows = results_table(self, most=_MOST_ENTRIES_LISTED)
        return Table(
            header, rows if len(rows) < _MOST_ENTRIES_LISTED else [*rows[:20], ["..."] * 3]
        )

    def _remarks(self) -> list[str]:
        missed = [] if np.all(getattr(self, "converged", True)) else ["the tolerance was missed"]
        return [f"note: {note}" for note in (*missed, *getattr(self, "notes", ()))]

    def _axes(self, name: str | None = None) -> dict[str, np.ndarray]:
        """The model's lists of starts and of times, or those along the axes of one result."""
        model = getattr(self, "model", None)
        lists = {key: getattr(model, key, 0.0) for key in ("start", "time")}
        axes = {key: np.asarray(values) for key, values in lists.items() if np.ndim(values) == 1}
        shapes = [np.shape(result.value) for result in self.results.values()]
        # Under vmap, the model's numbers and the results have further axes of their own.
        if max(map(len, shapes), default=0) > len(axes) or np.ndim(
            getattr(self, "converged", True)
        ):
            return {}
        if name is None:
            return axes
        shape = np.shape(self[name].value)
        kept = dict(list(axes.items())[: len(shape)])
        return kept if tuple(map(len, kept.values())) == shape else {}

    def _place(self, name: str, index: tuple[int, ...]) -> dict[str, float]:
        """The start and the time of one number of a result, where they are lists."""
        return {
            key: axis[at] for (key, axis), at in zip(self._axes(name).items(), index, strict=False)
        }

    def _entry_name(self, name: str, index: tuple[int, ...]) -> str:
        place, words = self._place(name, index), {"start": "from", "time": "at"}
        if not place:
            return f"{name}{list(index) or ''}"
        return " ".join([name, *(f"{words[key]} {format_value(at)}" for key, at in place.items())])

    def _entries(self) -> Iterator[tuple[str, tuple[int, ...], float, float]]:
        for name, result in self.items():
            values, errors = np.broadcast_arrays(*map(np.asarray, result))
            for index in np.ndindex(values.shape):
                yield name, index, float(values[index]), float(errors[index])

    def _holds_numbers(self) -> bool:
        """False under a JAX transformation, or after a tree map that put other things in."""
        try:
            parts = [np.asarray(part) for result in self.results.values() for part in result]
        except TypeError:
            return False
        return all(part.dtype.kind in "iuf" for part in parts)


def results_table(results: Results, error_title: str = "error", most: int | None = None) -> Table:
    """A row for each number of each result, or for the first `most` of them."""
    rows = [
        [results._entry_name(name, index), format_value(value, error), format_error(error)]
        for name, index, value, error in itertools.islice(results._entries(), most)
    ]
    return Table(["result", "value", error_title], rows)


def with_meanings(table: Table, results: Results) -> Table:
    """The table with a last column for what the model declares of each result, if it has rows."""
    meanings = {one.name: one.meaning for one in results._declared()}
    if not meanings or table.header[0] != "result":
        return table
    cells = [
        "" if any(index) else meanings.get(name, "").replace("`", "")
        for name, index, _, _ in itertools.islice(results._entries(), len(table.rows))
    ]
    rows = [[*row, cell] for row, cell in zip(table.rows, cells, strict=True)]
    return Table([*table.header, "meaning"], rows)


def format_error(error: float) -> str:
    """An error, to two digits."""
    return f"{error:.1e}" if error else "0"


def shortened(table: Table) -> Table:
    """A long table's first and last rows."""
    if len(table.rows) <= _MOST_ROWS_SHOWN:
        return table
    return Table(table.header, [*table.rows[:10], ["..."] * len(table.header), *table.rows[-10:]])


def write_csv(path: str | Path, columns: dict[str, Any]) -> None:
    """Write equally long columns whole, with every digit, and an empty cell for NaN."""
    lists = (np.asarray(column).tolist() for column in columns.values())
    with written_whole(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for row in zip(*lists, strict=True):
            writer.writerow("" if cell != cell else cell for cell in row)
