"""The answer of the optimiser."""

import dataclasses
from collections import OrderedDict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np

from renewal._optimize._display._plot import plot_profile
from renewal._optimize._entries import entries_below
from renewal._optimize._sensitivity import Conditions
from renewal._results._results import Results
from renewal._solving._model import Model
from renewal.display import Table, format_value
from renewal.errors import InputError
from renewal.kernels._grid import Grid

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class LocalOptimum(NamedTuple):
    """Another local optimum: its keys, and the objective there."""

    at: dict[str, Any]
    value: Any


class Optimum(Results):
    """The best keys, with the model's results there.

    Attributes
    ----------
    at
        The optimal value of each key, a number or an array.
    at_error
        An estimate of the numerical error of each, from its change on a finer grid.
    leeway
        For each key, the lowest and highest value at which the objective is within 1 % of its
        optimum and the requirements hold, while all other numbers stay.
    others
        The other local optima that were found, best first, each with `at` and `value`.
    on_bound
        "lower" or "upper" for each number on a bound. An entry of a list is ``threshold.0``.
    binding
        The requirements that hold with equality.
    status
        "optimal"; "no-optimum" if the objective improves all the way to an infinite or excluded
        end of a range; "infeasible" if `at` is only the point nearest to the requirements;
        "search-limit" if the search ended while the objective still improved;
        "unconfirmed" if finer grids did not bear the answer out.
    objective
        The name of the result that was optimised.
    evaluations
        How often the search evaluated the model, each time with its gradient.
    model, grid, notes, sampled
        As in a `Solution`, at the optimum.
    converged
        Whether the requirements are met, the keys confirmed and the results within tolerance.
    """

    _: dataclasses.KW_ONLY
    model: Model
    grid: Grid
    converged: bool
    notes: tuple[str, ...] = eqx.field(static=True)
    sampled: tuple[str, ...] = eqx.field(static=True)
    at: OrderedDict[str, Any] = eqx.field(converter=OrderedDict)
    at_error: dict[str, Any]
    leeway: dict[str, tuple[Any, Any]]
    others: tuple[LocalOptimum, ...]
    binding: tuple[str, ...] = eqx.field(static=True)
    status: str = eqx.field(static=True)
    objective: str = eqx.field(static=True)
    evaluations: int = eqx.field(static=True)
    _bounds: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _conditions: Conditions = eqx.field(static=True)

    @property
    def on_bound(self) -> dict[str, str]:
        return dict(self._bounds)

    def gradient(self, keys: str | Sequence[str]) -> dict[str, dict[str, Any]]:
        """Derivatives of the optimal keys and of the results in other parameters.

        Returns ``{name: {key: derivative}}``, where the shape of a derivative is that of the name
        followed by that of the key. The results move with the optimum: these are total
        derivatives. Whole numbers and infinite keys do not move.
        """
        if self.status == "infeasible":
            raise InputError("there is no optimum to differentiate: the requirements are not met")
        model, optimised = self._conditions.model, self._conditions.optimised()
        keys = [keys] if isinstance(keys, str) else keys
        check_other_keys(model, keys, list(self.at))
        groups = {}
        for key in keys:
            entries = entries_below(model, key)
            for part in dict.fromkeys(max(key, entry.key, key=len) for entry in entries):
                groups[part] = entries_below(model, part)
        parameters = list(dict.fromkeys(entry for group in groups.values() for entry in group))
        numbers, results = self._conditions.derivatives(parameters)
        rows = {
            key: numbers[[optimised.index(entry) for entry in entries_below(model, key)]]
            for key in self.at
        }
        shapes = {name: np.shape(result.value) for name, result in self.items()}
        shapes |= {key: np.shape(value) for key, value in self.at.items()}
        return {
            name: {
                key: table[:, [parameters.index(entry) for entry in group]].reshape(
                    shapes[name] + np.shape(model.get(key))
                )[()]
                for key, group in groups.items()
            }
            for name, table in (rows | results).items()
        }

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The optimal keys and the results as NumPy arrays, with errors under ``NAME_error``."""
        keys = {key: np.array(value) for key, value in self.at.items()}
        errors = {f"{key}_error": np.array(error) for key, error in self.at_error.items()}
        return keys | errors | super().to_arrays()

    def to_frame(self) -> "pandas.DataFrame":
        """A data frame of `value` and `error`: a row per optimised number, then the results."""
        import pandas

        rows = {name: (value, error) for name, value, error, _, _ in self._numbers()}
        keys = pandas.DataFrame.from_dict(rows, orient="index", columns=["value", "error"])
        results = super().to_frame()
        return pandas.concat([keys, results])[list(results.columns)].rename_axis("name")

    def plot(
        self, result: str | None = None, *, ax: "Axes | None" = None, key: str | None = None
    ) -> "Axes":
        """Draw the objective, or a required result, along one optimised number.

        The other numbers stay at the optimum. `key` defaults to the first, and an entry of a
        list is ``threshold.1``. The optimum, its leeway and the other local optima are marked.
        """
        reaches = {name: (low, high) for name, _, _, low, high in self._numbers()}
        key = next(iter(reaches)) if key is None else key
        if key not in reaches:
            raise InputError.unknown("optimised number", key, reaches)
        return plot_profile(self._conditions.answer, key, reaches[key], result, ax)

    def __repr__(self) -> str:
        if not self._holds_numbers():
            return super().__repr__()
        return "\n\n".join([*map(str, key_tables(self)), super().__repr__()])

    def _repr_html_(self) -> str | None:
        if (results := super()._repr_html_()) is None:
            return None
        return "".join(table._repr_html_() for table in key_tables(self)) + results

    def _numbers(self) -> list[tuple[str, float, float, float, float]]:
        """The name, value, error and leeway of each optimised number."""
        return [
            (
                ".".join([key, *map(str, place)]),
                *(float(np.asarray(part)[place]) for part in parts),
            )  # type: ignore[misc]
            for key, value in self.at.items()
            for parts in [(value, self.at_error[key], *self.leeway[key])]
            for place in np.ndindex(np.shape(value))
        ]


def check_other_keys(model: Model, keys: Sequence[str], over: Sequence[str]) -> None:
    """Refuse a gradient in a key that is itself optimised."""
    optimised = {entry for key in over for entry in entries_below(model, key)}
    for key in keys:
        if optimised.intersection(entries_below(model, key)):
            raise InputError(f"{key} is being optimised. Ask for the gradient in another key")


def key_tables(optimum: Optimum) -> list[Table]:
    """The optimal keys for people, and the other local optima if there are any."""
    is_feasible = optimum.status != "infeasible"
    rows = [
        [
            name,
            format_value(value, error),
            f"{error:.1e}" if error else "0",
            f"{low:.4g} to {high:.4g}" if is_feasible else "",
            optimum.on_bound.get(name, "no"),
        ]
        for name, value, error, low, high in optimum._numbers()
    ]
    title = "optimum" if is_feasible else "nearest"
    tables = [Table(["key", title, "error", "within 1 %", "on a bound"], rows)]
    if optimum.others:
        rows = [[describe(one.at), f"{one.value:.6g}"] for one in optimum.others]
        tables.append(Table(["other local optimum", optimum.objective], rows))
    return tables


def describe(at: dict[str, Any]) -> str:
    """Keys and their values in one line."""
    shown: dict[str, Any] = {"formatter": {"all": lambda value: f"{value:.5g}"}, "separator": ", "}
    return ", ".join(f"{key} = {np.array2string(np.asarray(at[key]), **shown)}" for key in at)
