"""The answer of the optimiser."""

import dataclasses
from collections import OrderedDict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np

from renewal._optimize._conclude import Conclusion
from renewal._optimize._display._numbers import by_number
from renewal._optimize._display._plot import plot_profile
from renewal._optimize._sensitivity import gradient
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
    goal
        The objective and the requirements, as keywords of `optimize`.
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
    on_bound: dict[str, str] = eqx.field(static=True)
    binding: tuple[str, ...] = eqx.field(static=True)
    status: str = eqx.field(static=True)
    objective: str = eqx.field(static=True)
    evaluations: int = eqx.field(static=True)
    _conclusion: Conclusion = eqx.field(static=True)

    @property
    def goal(self) -> dict[str, Any]:
        goal = self._conclusion.answer.surface.goal
        direction = "minimize" if goal.sign > 0 else "maximize"
        return {direction: goal.objective, "require": [str(need) for need in goal.requirements]}

    def gradient(self, keys: str | Sequence[str]) -> dict[str, dict[str, Any]]:
        """Derivatives of the optimal keys and of the results in other parameters.

        Returns ``{name: {key: derivative}}``, where the shape of a derivative is that of the name
        followed by that of the key. The results move with the optimum: these are total
        derivatives. Whole numbers and infinite keys do not move.
        """
        return gradient(self._conclusion, [keys] if isinstance(keys, str) else keys)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The optimal keys and the results as NumPy arrays, with errors under ``NAME_error``."""
        keys = {key: np.array(value) for key, value in self.at.items()}
        errors = {f"{key}_error": np.array(error) for key, error in self.at_error.items()}
        return keys | errors | super().to_arrays()

    def to_frame(self) -> "pandas.DataFrame":
        """A data frame of `value` and `error`: a row per optimised number, then the results."""
        import pandas

        keys = pandas.DataFrame({"value": by_number(self.at), "error": by_number(self.at_error)})
        results = super().to_frame()
        return pandas.concat([keys, results])[list(results.columns)].rename_axis("name")

    def plot(
        self, result: str | None = None, *, ax: "Axes | None" = None, key: str | None = None
    ) -> "Axes":
        """Draw the objective, or a required result, along one optimised number.

        The other numbers stay at the optimum. `key` defaults to the first, and an entry of a
        list is ``threshold.1``. The optimum, its leeway and the other local optima are marked.
        """
        reaches = by_number(self.leeway, leading=1)
        key = next(iter(reaches)) if key is None else key
        if key not in reaches:
            raise InputError.unknown("optimised number", key, reaches)
        return plot_profile(self._conclusion.answer, key, reaches[key], result, ax)

    def __repr__(self) -> str:
        if not self._holds_numbers():
            return super().__repr__()
        return "\n\n".join([*map(str, key_tables(self)), super().__repr__()])

    def _repr_html_(self) -> str | None:
        if (results := super()._repr_html_()) is None:
            return None
        return "".join(table._repr_html_() for table in key_tables(self)) + results


def key_tables(optimum: Optimum) -> list[Table]:
    """The optimal keys for people, and the other local optima if there are any."""
    is_feasible = optimum.status != "infeasible"
    values, errors = by_number(optimum.at), by_number(optimum.at_error)
    rows = [
        [
            name,
            format_value(values[name], errors[name]),
            f"{errors[name]:.1e}" if errors[name] else "0",
            f"{low:.4g} to {high:.4g}" if is_feasible else "",
            optimum.on_bound.get(name, "no"),
        ]
        for name, (low, high) in by_number(optimum.leeway, leading=1).items()
    ]
    title = "optimum" if is_feasible else "nearest"
    tables = [Table(["key", title, "error", "within 1 %", "on a bound"], rows)]
    if optimum.others:
        rows = [[_describe(one.at), f"{one.value:.6g}"] for one in optimum.others]
        tables.append(Table(["other local optimum", optimum.objective], rows))
    return tables


def _describe(at: dict[str, Any]) -> str:
    """Keys and their values in one line."""
    shown: dict[str, Any] = {"formatter": {"all": lambda value: f"{value:.5g}"}, "separator": ", "}
    return ", ".join(f"{key} = {np.array2string(np.asarray(at[key]), **shown)}" for key in at)
