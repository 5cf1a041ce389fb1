"""The trade-off between two results: the best of one for each level of the other."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from renewal._optimize._conclude import conclude
from renewal._optimize._driver import checked, prepare
from renewal._optimize._entries import Over, by_number
from renewal._optimize._goal import Goal, Requirement
from renewal._optimize._optimum import Optimum
from renewal._optimize._surface import Progress
from renewal._results._results import Result, Results, write_csv
from renewal._solving._model import Model
from renewal.display import Table, axes, format_value, label
from renewal.errors import InputError, ToleranceError

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

# Each point is a search of its own, so a larger count is taken for a mistake.
_MOST_POINTS = 1000
# Where one result has no optimum, the curve ends once the other is this many times its best.
# A longer curve would leave few points near the bend, where a choice is usually made.
_FURTHEST = 10


class TradeOff(Results):
    """Points at which neither of two results can improve without the other getting worse.

    Each result, and each key in `at`, has an item per point, from the best of the first result to
    the best of the second. It has `converged` if every point was confirmed.
    """

    at: OrderedDict[str, np.ndarray] = eqx.field(converter=OrderedDict)
    converged: bool
    notes: tuple[str, ...] = eqx.field(static=True)

    def to_arrays(self) -> dict[str, np.ndarray]:
        """An array per optimised number and per result, with errors under ``NAME_error``."""
        return by_number(self.at, leading=1) | super().to_arrays()

    def to_frame(self) -> "pandas.DataFrame":
        """A data frame with a row per point and the columns of `to_arrays`."""
        import pandas

        return pandas.DataFrame(self.to_arrays())

    def to_csv(self, path: str | Path) -> None:
        """Write the columns of `to_arrays`, a row per point."""
        write_csv(path, self.to_arrays())

    def plot(self, result: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the first result, or the one named, against the other, and return the axes."""
        upward, numbers, ax = result or next(iter(self)), by_number(self.at, leading=1), axes(ax)
        across = next(name for name in self if name != upward)
        places = np.column_stack([self[across].value, self[upward].value])
        ax.plot(*places.T, "o-")
        for key, values in numbers.items() if len(numbers) == 1 else ():
            # Labels go above the curve, on the side where it is lower.
            shift, side = (4, "left") if np.prod(places[-1] - places[0]) < 0 else (-4, "right")
            style: Any = {"textcoords": "offset points", "fontsize": "small", "ha": side}
            for at in range(0, len(values), 1 + len(values) // 16):
                ax.annotate(f"{values[at]:.3g}", tuple(places[at]), (shift, 5), **style)
            ax.set_title(f"labels: {label(key)}", fontsize="small", loc="left")
        ax.ticklabel_format(useOffset=False)
        ax.locator_params(axis="x", nbins=6)
        ax.set(xlabel=label(across), ylabel=label(upward), xmargin=0.08, ymargin=0.08)
        return ax

    def _table(self) -> Table:
        columns = {key: [f"{x:.6g}" for x in one] for key, one in by_number(self.at, 1).items()}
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

    Each of at most `points` points is a global optimum of one result under a requirement on the
    other, so the curve need not be convex or connected. `minimize` and `maximize` name two results
    in all. `progress` is called with the points done and wanted. The rest is as in `optimize`.
    """
    model, goals = checked(model, tol, rtol), Goal.parse(minimize, maximize, require)
    if len(goals) != 2 or goals[0].objective == goals[1].objective:
        raise InputError("a trade-off needs two different results to minimize or maximize")
    if not (isinstance(points, int | np.integer) and 2 <= points <= _MOST_POINTS):
        raise InputError(f"points = {points!r} must be a whole number from 2 to {_MOST_POINTS}")
    surface, failures, notes = prepare(model, over, goals, None), list[str](), list[str]()
    options = {"tol": tol, "rtol": rtol, "results": surface.names}

    def optimum(index: int, level: float | None = None) -> Optimum:
        """The best of one result, with the loss of the other held to at most `level`."""
        goal, other = goals[index], goals[1 - index]
        if level is not None:
            need = Requirement(other.objective, -other.sign, other.sign * level)
            goal = goal._replace(requirements=(*goal.requirements, need))
        found = conclude(surface.space.model, surface._replace(goal=goal), options)
        failures.extend(found.notes[: not found.converged])
        return found

    def losses(found: Optimum) -> np.ndarray:
        return np.array([g.sign * np.max(found[g.objective].value) for g in goals])

    curve = [optimum(0), optimum(1)]
    for index, best in enumerate([losses(curve[1])[1], losses(curve[0])[0]]):
        end, level = curve[index], best + (_FURTHEST - 1) * abs(best)
        if end.status == "no-optimum" and losses(end)[1 - index] > level > best:
            curve[index] = end = optimum(index, level)
            need = end.goal["require"][-1]
            notes.append(f"{end.objective} has no optimum, so the curve keeps {need}")
        notes += end.notes
    errors = [sum(np.max(one[g.objective].error) for one in curve) for g in goals]
    first, last = map(losses, curve)
    if (is_tied := (last - first) * [1, -1] <= errors + 1e-9 * np.abs(first)).any():
        curve = [curve[int(not is_tied[1])]]
        notes += ["there is no trade-off: one point is best in both results"] * (not failures)
    elif not failures:
        curve = _filled(curve, points, optimum, losses, progress)
    rows = {g.objective: [np.ravel(one[g.objective]) for one in curve] for g in goals}
    results = OrderedDict((name, Result(*np.transpose(rows[name]))) for name in rows)
    at = OrderedDict((key, np.array([one.at[key] for one in curve])) for key in curve[0].at)
    found = TradeOff(results, at, not failures, tuple(dict.fromkeys([*failures, *notes])))
    if strict and failures:
        raise ToleranceError(failures[0], found)
    return found


def _filled(
    curve: list[Any], points: int, optimum: Callable, losses: Callable, progress: Progress | None
) -> list[Any]:
    """Add points between the two ends. Each gap is a box of losses that may hold more of them."""
    gaps, spans = [(losses(curve[0]), losses(curve[1]))], abs(losses(curve[1]) - losses(curve[0]))
    for _ in range(3 * points):
        if progress is not None:
            progress(len(curve), points)
        sides = np.array([abs(second - first) / spans for first, second in gaps])
        if len(curve) == points or sides.max() < 1e-4:
            break
        longest, held = divmod(int(sides.argmax()), 2)
        first, second = gaps.pop(longest)
        level = (first[held] + second[held]) / 2
        middle = losses(found := optimum(1 - held, level))
        # No point lies between the one found and the level that was asked for.
        edge = np.where(np.arange(2) == held, level, middle)
        gaps += [(first, edge), (middle, second)] if held else [(first, middle), (edge, second)]
        ordered, curve = sorted([*curve, found], key=lambda one: tuple(losses(one))), []
        for one in ordered:
            if not curve or losses(one)[1] < losses(curve[-1])[1] - 1e-7 * spans[1]:
                curve.append(one)
    return curve
