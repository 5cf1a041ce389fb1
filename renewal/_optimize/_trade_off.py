"""The trade-off between two results: the best of one for each level of the other."""

import dataclasses
from collections import OrderedDict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from renewal._optimize._conclude import judge
from renewal._optimize._confirm import find
from renewal._optimize._driver import Progress, checked, conclude
from renewal._optimize._goal import Goal, Requirement
from renewal._optimize._setup import check_objective, prepare
from renewal._optimize._space import Over
from renewal._optimize._surface import Surface
from renewal._results._results import Result, Results, write_csv
from renewal._solving._model import Model
from renewal._solving._solve import Solution
from renewal.display import Table, axes, format_value, label
from renewal.errors import InputError, ToleranceError

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_MOST_POINTS = 1000
_FURTHEST = 10


class TradeOff(Results):
    """Points at which neither of two results can improve without the other getting worse.

    Each result holds arrays with an item per point, from the best of the first result to the best
    of the second.

    Attributes
    ----------
    at
        The optimal values of each key, with the points along the first axis.
    converged
        Whether every point was confirmed.
    notes
        Remarks on the curve and its ends.
    """

    at: OrderedDict[str, np.ndarray] = eqx.field(converter=OrderedDict)
    converged: bool
    notes: tuple[str, ...] = eqx.field(static=True)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """An array per optimised number and per result, with errors under ``NAME_error``."""
        return self._numbers() | super().to_arrays()

    def to_frame(self) -> "pandas.DataFrame":
        """A data frame with a row per point and the columns of `to_arrays`."""
        import pandas

        return pandas.DataFrame(self.to_arrays())

    def to_csv(self, path: str | Path) -> None:
        """Write the columns of `to_arrays`, a row per point."""
        write_csv(path, self.to_arrays())

    def plot(self, result: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the first result, or the one named, against the other, and return the axes."""
        upward = next(iter(self)) if result is None else result
        heights = self[upward].value
        across = next(name for name in self if name != upward)
        ax = axes(ax)
        ax.plot(self[across].value, heights, "o-")
        numbers = self._numbers()
        if len(numbers) == 1:
            ((key, values),) = numbers.items()
            every = 1 + len(values) // 16
            places = np.column_stack([self[across].value, heights])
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

    def _numbers(self) -> dict[str, np.ndarray]:
        return {
            ".".join([key, *map(str, place)]): np.array(values[:, *place])
            for key, values in self.at.items()
            for place in np.ndindex(values.shape[1:])
        }

    def _table(self) -> Table:
        columns = {key: [f"{x:.6g}" for x in values] for key, values in self._numbers().items()}
        columns |= {name: list(map(format_value, *result)) for name, result in self.items()}
        return Table(list(columns), list(zip(*columns.values(), strict=True)))


def trade_off(
    model: Model,
    over: Over,
    *,
    minimize: str | Sequence[str] = (),
    maximize: str | Sequence[str] = (),
    require: str | Sequence[str] = (),
    points: int = 11,
    tol: float | None = None,
    rtol: float | None = None,
    strict: bool = True,
    progress: Progress | None = None,
) -> TradeOff:
    """Trace the best that two results can be together, such as cost against availability.

    Each point is a global optimum of one result under a requirement on the other, so the curve
    need not be convex or connected.

    Parameters
    ----------
    model, over, require, tol, rtol, strict
        As in `optimize`.
    minimize, maximize
        Two results in all: one each, or a list of two for either.
    points
        The most points to give, both ends included. New ones go into the longest gap.
    progress
        Called as ``progress(done, points)``.
    """
    known = checked(model, tol, rtol)
    goals = _parse_goals(minimize, maximize, require)
    if isinstance(points, bool) or not (
        isinstance(points, int | np.integer) and 2 <= points <= _MOST_POINTS
    ):
        raise InputError(f"points = {points!r} must be a whole number from 2 to {_MOST_POINTS}")
    names = tuple(sorted({*goals[0].names, *goals[1].names}))
    surface = prepare(known, over, goals[0], names, lambda: None)
    check_objective(surface.seeking(goals[1]))
    tracer = _Tracer(surface, goals, {"tol": tol, "rtol": rtol, "results": names})
    curve = tracer.trace(points, progress or (lambda done, total: None))
    found = TradeOff(
        OrderedDict((goal.objective, _gathered(curve, goal.objective)) for goal in goals),
        OrderedDict(
            (key, np.array([one.model.get(key) for one in curve])) for key in surface.space.keys
        ),
        not tracer.failures,
        tuple(dict.fromkeys([*tracer.failures, *tracer.notes])),
    )
    if strict and not found.converged:
        raise ToleranceError(found.notes[0], found)
    return found


def _gathered(curve: list[Solution], name: str) -> Result:
    return Result(*np.array([np.ravel(one[name]) for one in curve]).T)


def _at_most(goal: Goal, loss: float) -> Requirement:
    return Requirement(goal.objective, -goal.sign, goal.sign * loss)


def _parse_goals(minimize: Any, maximize: Any, require: str | Sequence[str]) -> list[Goal]:
    def listed(names: Any) -> list[Any]:
        return list(names) if isinstance(names, list | tuple) else [names] * (names is not None)

    goals = [Goal.parse(name, None, require) for name in listed(minimize)]
    goals += [Goal.parse(None, name, require) for name in listed(maximize)]
    if len(goals) != 2 or goals[0].objective == goals[1].objective:
        raise InputError(
            "a trade-off needs two different results to minimize or maximize, such as cost_rate "
            f"and long_run_availability; given: {', '.join(g.objective for g in goals) or 'none'}"
        )
    return goals


@dataclasses.dataclass
class _Tracer:
    """Finds the points of a curve on one shared surface, and collects what to say about them."""

    surface: Surface
    goals: list[Goal]
    options: dict[str, Any]
    failures: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    def trace(self, points: int, progress: Progress) -> list[Solution]:
        curve = self._ends()
        losses = [self._losses(one) for one in curve]
        spans = (losses[1] - losses[0]) * [1, -1]
        errors = [sum(np.max(one[g.objective].error) for one in curve) for g in self.goals]
        is_tied = spans <= errors + 1e-9 * np.abs(losses[0])
        if is_tied.any() or self.failures:
            if not self.failures:
                self.notes.append("there is no trade-off: one point is best in both results")
            return curve if self.failures and not is_tied.any() else [curve[int(not is_tied[1])]]
        # Each gap is a box, from its first point's losses to its second's, that may hold more.
        gaps = [(losses[0], losses[1])]
        for _ in range(3 * points):
            progress(len(curve), points)
            lengths = [np.abs((second - first) / spans).max() for first, second in gaps]
            if len(curve) == points or max(lengths) < 1e-4:
                break
            first, second = gaps.pop(int(np.argmax(lengths)))
            held = int(np.argmax(np.abs((second - first) / spans)))
            level = (first[held] + second[held]) / 2
            need = _at_most(self.goals[held], level)
            found = self._optimum(self.goals[1 - held].requiring(need))[0]
            middle = self._losses(found)
            # No point lies between the one found and the level that was asked for.
            edge = np.where(np.arange(2) == held, level, middle)
            gaps += [(first, edge), (middle, second)] if held else [(first, middle), (edge, second)]
            curve = self._undominated([*curve, found], spans)
        return curve

    def _ends(self) -> list[Solution]:
        """The optimum of each result. One that has none ends where the other is ten times worse."""
        found = [self._optimum(goal) for goal in self.goals]
        ends = []
        for index, (solution, status, notes) in enumerate(found):
            other = self.goals[1 - index]
            best = self._losses(found[1 - index][0])[1 - index]
            level = best + (_FURTHEST - 1) * abs(best)
            if status == "no-optimum" and self._losses(solution)[1 - index] > level > best:
                need = _at_most(other, level)
                solution = self._optimum(self.goals[index].requiring(need))[0]
                notes = [f"{self.goals[index].objective} has no optimum, so the curve keeps {need}"]
            self.notes += [*notes, *solution.notes]
            ends.append(solution)
        return ends

    def _optimum(self, goal: Goal) -> tuple[Solution, str, list[str]]:
        model = self.surface.space.model
        answer, solution = conclude(model, find(self.surface.seeking(goal)), **self.options)
        status, converged, notes = judge(answer, solution)
        if not converged:
            self.failures.append(notes[0])
        return solution, status, notes

    def _losses(self, solution: Solution) -> np.ndarray:
        return np.array([g.sign * np.max(solution[g.objective].value) for g in self.goals])

    def _undominated(self, curve: list[Solution], spans: np.ndarray) -> list[Solution]:
        kept: list[Solution] = []
        for one in sorted(curve, key=lambda one: tuple(self._losses(one))):
            if not kept or self._losses(one)[1] < self._losses(kept[-1])[1] - 1e-7 * spans[1]:
                kept.append(one)
        return kept
