"""The answer of the optimiser."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np

from renewal._optimize._confirm import Answer
from renewal._optimize._entries import by_number
from renewal._optimize._goal import listed
from renewal._optimize._plot import plot_profile
from renewal._optimize._sensitivity import check_other_keys, gradient
from renewal._results._results import Result, Results, format_error
from renewal._solving._model import Model
from renewal._solving._solve import Solution
from renewal.display import Table, format_value
from renewal.errors import InputError
from renewal.kernels._grid import Grid

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

# For a question about the long run, the one that adds the same amount up to a time.
_UP_TO_A_TIME = {"rate": "at_time", "present": "discounted", "equivalent": "discounted"}


class LocalOptimum(NamedTuple):
    """Another local optimum: its keys, and the objective there."""

    at: dict[str, Any]
    value: Any


class Optimum(Results):
    """The best keys, with the model's results there. "The answer" in docs/optimization.md has more.

    Attributes
    ----------
    at, at_error, leeway
        For each key: its optimal value, the numerical error of that, and the lowest and highest
        value at which the requirements hold and the objective is within 1 % of its optimum.
    status
        "optimal", "no-optimum", "infeasible", "search-limit" or "unconfirmed".
    on_bound, binding, others
        "lower" or "upper" for each number on a bound, the requirements that hold with equality,
        and the other local optima, best first.
    objective, evaluations
        The result that was optimised, and how often the search evaluated it with its gradient.
    model, grid, notes, sampled, converged
        As in a `Solution`. To have converged, the keys must also be confirmed and feasible.
    """

    _: dataclasses.KW_ONLY
    model: Model
    grid: Grid
    converged: bool
    notes: tuple[str, ...] = eqx.field(static=True)
    sampled: tuple[str, ...] = eqx.field(static=True)
    at: OrderedDict[str, Any] = eqx.field(converter=OrderedDict)
    at_error: dict[str, Any]
    leeway: dict[str, tuple[Any, Any]] = eqx.field(default_factory=dict)
    others: tuple[LocalOptimum, ...]
    on_bound: dict[str, str] = eqx.field(static=True)
    binding: tuple[str, ...] = eqx.field(static=True)
    status: str = eqx.field(static=True)
    objective: str = eqx.field(static=True)
    evaluations: int = eqx.field(static=True, default=0)
    _answer: Answer = eqx.field(static=True)
    _solve_today: Callable[[], Solution] = eqx.field(static=True)

    @property
    def goal(self) -> dict[str, Any]:
        """The objective and the requirements, as keywords of `optimize`."""
        objective, sign, needs = self._answer.surface.goal
        return {"minimize" if sign > 0 else "maximize": objective, "require": list(map(str, needs))}

    @property
    def today(self) -> Solution | None:
        """Solves at the keys that the model came with. None if that is refused."""
        try:
            return None if self.status == "infeasible" else self._solve_today()
        except InputError:
            return None

    @property
    def compared(self) -> dict[str, str]:
        """The results behind the `savings`: the objective, and any total of it up to `time`."""
        asked = {one.name: (one.question, one.equation or one.name) for one in self._declared()}
        question, equation = asked.get(self.objective, ("", ""))
        total = _UP_TO_A_TIME.get(question), equation
        totals = [name for name in self if asked.get(name) == total]
        return dict(zip(("saving", "saving_to_time"), [self.objective, *totals], strict=False))

    @property
    @np.errstate(invalid="ignore")
    def savings(self) -> dict[str, Result]:
        """Results `today`, less those at the optimum. What a maximum gains is negative."""
        today: Any = self.today or {}
        pairs = {key: (today[n], self[n]) for key, n in self.compared.items() if n in today}
        return {key: Result(a.value - b.value, a.error + b.error) for key, (a, b) in pairs.items()}

    @property
    def saving(self) -> Result | None:
        """The saving in the objective."""
        return self.savings.get("saving")

    def gradient(self, keys: str | Sequence[str]) -> dict[str, dict[str, Any]]:
        """Total derivatives of the optimal keys and of the results in other parameters.

        Returns ``{name: {key: derivative}}``, where the shape of a derivative is that of the name
        followed by that of the key. Whole numbers and infinite keys do not move.
        """
        check_other_keys(self.model, listed(keys), list(self.at))
        return gradient(self._answer, self, listed(keys))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The optimal keys and the results as NumPy arrays, with errors under ``NAME_error``."""
        keys = OrderedDict((key, Result(at, self.at_error[key])) for key, at in self.at.items())
        return Results(keys).to_arrays() | super().to_arrays()

    def to_frame(self) -> "pandas.DataFrame":
        """A data frame of `value` and `error`: a row per optimised number, then the results."""
        import pandas

        keys = pandas.DataFrame({"value": by_number(self.at), "error": by_number(self.at_error)})
        results = super().to_frame()
        return pandas.concat([keys, results])[list(results.columns)].rename_axis("name")

    def plot(
        self, result: str | None = None, *, ax: "Axes | None" = None, key: str | None = None
    ) -> "Axes":
        """Draw the objective, or a required result, along one number such as ``threshold.1``.

        The other numbers stay at the optimum. Its leeway and today's policy are marked.
        """
        answer, reaches = self._answer, by_number(self.leeway, leading=1)
        key, result = key or next(iter(reaches)), result or self.objective
        for name, choices in ((key, reaches), (result, answer.surface.names)):
            if name not in choices:
                raise InputError.unknown("key or result of the search", name, choices)
        return plot_profile(answer, key, reaches[key], result, ax)

    def __repr__(self) -> str:
        tables = key_tables(self) if self._holds_numbers() else []
        return "\n\n".join([*map(str, tables), super().__repr__()])

    def _repr_html_(self) -> str | None:
        results = super()._repr_html_()
        return results and "".join(table._repr_html_() for table in key_tables(self)) + results


def key_tables(optimum: Optimum) -> list[Table]:
    """The optimal keys for people, and the other local optima if there are any."""
    is_feasible = optimum.status != "infeasible"
    values, errors = by_number(optimum.at), by_number(optimum.at_error)
    rows = []
    for name, (low, high) in by_number(optimum.leeway, leading=1).items():
        number = format_value(values[name], errors[name]), format_error(errors[name])
        reach = f"{low:.4g} to {high:.4g}" if is_feasible else ""
        rows.append([name, *number, reach, optimum.on_bound.get(name, "no")])
    others = [
        [", ".join(f"{key} = {x:.5g}" for key, x in by_number(one.at).items()), f"{one.value:.6g}"]
        for one in optimum.others
    ]
    header = ["key", "optimum" if is_feasible else "nearest", "error", "within 1 %", "on a bound"]
    tables = [Table(header, rows), Table(["other local optimum", optimum.objective], others)]
    return [table for table in tables if table.rows]
