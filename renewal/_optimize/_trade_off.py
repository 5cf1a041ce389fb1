"""The trade-off between two results: the best of one for each level of the other."""

import dataclasses
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import numpy as np

from renewal._optimize._conclude import Conclusion, conclude
from renewal._optimize._confirm import find
from renewal._optimize._display._curve import TradeOff
from renewal._optimize._goal import Goal, Requirement
from renewal._optimize._setup import Progress, check_objective, checked, prepare
from renewal._optimize._space import Over
from renewal._optimize._surface import Surface
from renewal._results._results import Result
from renewal._solving._model import Model
from renewal._solving._solve import Solution
from renewal.errors import InputError, ToleranceError

# Each point is a search of its own, so a larger count is taken for a mistake.
_MOST_POINTS = 1000
# Where one result has no optimum, the curve ends once the other is this many times its best.
# A longer curve would leave few points near the bend, where a choice is usually made.
_FURTHEST = 10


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
    surface = prepare(known, over, goals[0], names)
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
            found = self._optimum(1 - held, level).solution
            middle = self._losses(found)
            # No point lies between the one found and the level that was asked for.
            edge = np.where(np.arange(2) == held, level, middle)
            gaps += [(first, edge), (middle, second)] if held else [(first, middle), (edge, second)]
            curve = self._undominated([*curve, found], spans)
        return curve

    def _ends(self) -> list[Solution]:
        """The optimum of each result. One that has none ends where the other is ten times worse."""
        found, ends = [self._optimum(0), self._optimum(1)], []
        for index, end in enumerate(found):
            other, notes = 1 - index, end.notes
            best = self._losses(found[other].solution)[other]
            level = best + (_FURTHEST - 1) * abs(best)
            if end.status == "no-optimum" and self._losses(end.solution)[other] > level > best:
                end = self._optimum(index, level)
                goal = end.answer.surface.goal
                notes = [
                    f"{goal.objective} has no optimum, so the curve keeps {goal.requirements[-1]}"
                ]
            self.notes += [*notes, *end.solution.notes]
            ends.append(end.solution)
        return ends

    def _optimum(self, index: int, level: float | None = None) -> Conclusion:
        """The best of one result, with the loss of the other held to at most `level`."""
        goal, other = self.goals[index], self.goals[1 - index]
        if level is not None:
            need = Requirement(other.objective, -other.sign, other.sign * level)
            goal = goal._replace(requirements=(*goal.requirements, need))
        found = conclude(self.surface.space.model, find(self.surface.seeking(goal)), **self.options)
        if not found.converged:
            self.failures.append(found.notes[0])
        return found

    def _losses(self, solution: Solution) -> np.ndarray:
        return np.array([g.sign * np.max(solution[g.objective].value) for g in self.goals])

    def _undominated(self, curve: list[Solution], spans: np.ndarray) -> list[Solution]:
        kept: list[Solution] = []
        for one in sorted(curve, key=lambda one: tuple(self._losses(one))):
            if not kept or self._losses(one)[1] < self._losses(kept[-1])[1] - 1e-7 * spans[1]:
                kept.append(one)
        return kept
