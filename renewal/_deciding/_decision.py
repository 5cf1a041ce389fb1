"""`decide`, and the `Decision` that it gives."""

import dataclasses
import inspect
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from renewal._deciding._envelope import Piece
from renewal._deciding._iteration import Solved, best_rule
from renewal._deciding._rule import Ruled
from renewal._events._form import outline, space_of
from renewal._process._process import Process
from renewal._results import _charts
from renewal._results._declared import Level
from renewal._results._results import Result, Results, format_error
from renewal._solving._estimate import LEVELS, estimate_errors
from renewal._solving._refine import Tolerance
from renewal._solving._solve import concrete, require_x64, solve
from renewal.display import Table, format_value, picture
from renewal.errors import InputError, ToleranceError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ALTERNATIVES = 200
_LAST_LEVEL = 7
_BEATEN = (
    "the model's own policy costs less than any rule made of the alternatives, so they leave out "
    "something that it does. An alternative is chosen from the state x, before the step's reading: "
    "to choose from a reading, make it the next state and act at the start of the next step"
)


class Decision(Results):
    """The best rule, with its cost and the gap to that of the model's own policy.

    The results are `cost_rate`, or with a discount rate `present_cost`; the same for the model as
    it is, with "own_" before the name; and their difference, `gap`.

    Attributes
    ----------
    rule
        A row for each range of states: "from", "to", "action", any further keys of the alternative,
        and the error of "from" as "from_error".
    policy
        A `Process` that follows the rule, to simulate.
    converged
        Whether the tolerance was met.
    """

    rule: list[dict[str, Any]] = eqx.field(static=True)
    policy: Process
    converged: bool = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)

    def plot(self, result: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the choice against the state, or else one result, and return the axes."""
        if result is not None:
            return super().plot(result, ax=ax)
        height = next((key for key in self.rule[0] if key not in _ALWAYS), "action")
        ranges = [(row["from"], row["to"], row[height], row["action"]) for row in self.rule]
        return _charts.draw_ranges(ax, ranges, height)

    def _save_plot(self, path: str | Path) -> None:
        with picture(path) as figure:
            self.plot(ax=figure.subplots())

    def _rule_table(self) -> Table:
        keys = [key for key in self.rule[0] if key not in ("from", "to", "from_error")]
        rows = [
            [f"{row['from']:.5g}", f"{row['to']:.5g}", format_error(row["from_error"])]
            + [row[key] if isinstance(row[key], str) else format_value(row[key]) for key in keys]
            for row in self.rule
        ]
        return Table(["from", "to", "error of from", *keys], rows)

    def __repr__(self) -> str:
        return f"{self._rule_table()}\n\n{super().__repr__()}"

    def _repr_html_(self) -> str | None:
        return self._rule_table()._repr_html_() + (super()._repr_html_() or "")


_ALWAYS = ("from", "to", "from_error", "action", "part")


def decide(
    model: Process,
    *,
    periods: Sequence[float] | None = None,
    tol: float | None = None,
    strict: bool = True,
) -> Decision:
    """Find the rule that chooses the best of a model's alternatives at each state.

    The criterion is the long-run rate of the amount named cost, or its present value if the model
    has a discount rate.

    Parameters
    ----------
    model
        A `Process` that defines `alternatives`.
    periods
        For a model whose alternatives take them, such as `Inspection`: the times to choose from.
    tol, strict
        As in `solve`.
    """
    require_x64()
    tolerance = Tolerance.of(tol, None)
    known: Any = concrete(model) if isinstance(model, Process) else None
    labels, alternatives = _alternatives(known or model, periods)
    rate = known.discount_rate
    name = "present_cost" if rate else "cost_rate"
    grid = alternatives[0].plan()
    grid = grid.join(*(other.plan() for other in alternatives[1:]))
    levels: list[Solved] = []
    for level in range(1, _LAST_LEVEL + 1):
        finer = dataclasses.replace(grid, level=level)
        if len(levels) >= LEVELS and not alternatives[0].fits(finer):
            break
        guess = levels[-1].switches if levels else np.zeros(0)
        levels.append(best_rule(alternatives, finer, float(rate or 0.0), guess))
        if len(levels) >= LEVELS:
            values = [Level({name: one.rate / (rate or 1.0)}, {}, {}) for one in levels[-LEVELS:]]
            best = Result(values[-1].values[name], float(estimate_errors(values, np)[name]))
            if converged := bool(tolerance.judge(known)(name, *best)) and levels[-1].is_settled:
                break
    own = solve(known, tol=tol, results=[name], strict=False)
    gap = Result(own[name].value - best.value, own[name].error + best.error)
    notes = (*own.notes, *[_BEATEN] * bool(gap.value < -max(gap.error, 1e-9 * abs(best.value))))
    pieces = levels[-1].pieces
    parts, lows, choices = np.array([(one.part, one.low, one.choice) for one in pieces]).T
    fields: dict[str, Any] = {"first": levels[-1].first, "time": known.time, "discount_rate": rate}
    decision = Decision(
        OrderedDict({name: best, f"own_{name}": own[name], "gap": gap}),
        _rows(pieces, levels[-2].pieces, labels),
        Ruled(
            tuple(one.replace(time=known.time) for one in alternatives),
            parts,
            lows,
            choices,
            **fields,
        ),
        converged and bool(own.converged),
        notes,
    )
    if strict and not decision.converged:
        cause = (
            f"the tolerance ({tolerance}) was not reached"
            if levels[-1].is_settled
            else "the switches did not settle"
        )
        raise ToleranceError(f"{cause} within the size limit", decision)
    return decision


def _alternatives(model: Any, periods: Any) -> tuple[list[dict], list[Process]]:
    if not isinstance(model, Process) or not hasattr(model, "alternatives"):
        raise InputError(
            f"{type(model).__name__} offers no alternatives. decide takes the inspection model, or "
            "a Process with a method `alternatives`"
        )
    if model.start.ndim:
        raise InputError("start must be one number to decide: the rule is the same for all")
    takes_periods = "periods" in inspect.signature(model.alternatives).parameters
    if takes_periods != (periods is not None):
        missing = "is missing: give the times to choose from, as in --periods 1,2,4"
        raise InputError(f"periods {missing if takes_periods else 'has no use here'}")
    offered = (
        model.alternatives(_checked_periods(periods)) if takes_periods else model.alternatives()
    )
    if not isinstance(offered, Mapping) or not 1 <= len(offered) <= _MOST_ALTERNATIVES:
        raise InputError(f"alternatives must map from 1 to {_MOST_ALTERNATIVES} names to models")
    alternatives = [concrete(one.replace(time=None)) for one in offered.values()]
    if len({jax.tree.structure(one) for one in alternatives}) > 1:
        raise InputError("alternatives may differ in their numbers only")
    if space_of(alternatives[0]).names:
        raise InputError("decide needs `states` to return a list of parts, not named axes")
    form = outline(alternatives[0])
    if "cost" not in form.rewarded or not form.goes_on:
        raise InputError("decide needs an amount named cost, in a process that never ends")
    labels = [one._asdict() if hasattr(one, "_asdict") else {"action": str(one)} for one in offered]
    return labels, alternatives  # type: ignore[return-value]


def _checked_periods(periods: Any) -> list[float]:
    try:
        values = sorted({float(period) for period in np.ravel(periods)})
    except (TypeError, ValueError):
        values = []
    if not values or not all(0 < value < math.inf for value in values):
        raise InputError(f"periods = {periods!r} must be a list of finite numbers above 0")
    if 2 * len(values) > _MOST_ALTERNATIVES:
        raise InputError(
            f"periods has {len(values)} values, past the limit of {_MOST_ALTERNATIVES // 2}"
        )
    return values


def _rows(pieces: list[Piece], coarser: list[Piece], labels: list[dict]) -> list[dict[str, Any]]:
    """The error of a switch is twice its distance from that of the coarser level."""
    has_several_intervals = len({one.part for one in pieces if one.high > one.low}) > 1
    rows = []
    for one in pieces:
        moved = min(abs(one.low - other.low) for other in coarser if other.part == one.part)
        row = {"from": one.low, "to": one.high, **labels[one.choice], "from_error": 2 * moved}
        rows.append(row | ({"part": one.part} if has_several_intervals else {}))
    return rows
