"""Solve the model at the point that was found, and say what kind of answer it is."""

import dataclasses
import math
from typing import Any

import numpy as np

from renewal._optimize._confirm import KEY_TOLERANCE, Answer, distances, is_settled
from renewal._optimize._entries import assign, read
from renewal._optimize._goal import Requirement
from renewal._optimize._newton import settle
from renewal._optimize._setup import without_time
from renewal._optimize._surface import ACTIVE_MARGIN, SLACK
from renewal._solving._model import Model
from renewal._solving._solve import Solution, solve
from renewal.errors import InputError, ToleranceError


@dataclasses.dataclass(frozen=True, eq=False)
class Conclusion:
    """An answer with its results. If it has not `converged`, the first note says why."""

    answer: Answer
    solution: Solution
    status: str
    converged: bool
    notes: list[str]


def conclude(model: Model, answer: Answer, **options: Any) -> Conclusion:
    """Solve at the answer, moving it inside any requirement that the solution just misses."""
    goal, surface = answer.surface.goal, answer.surface
    if answer.point.failed:
        raise ToleranceError(
            f"{' or '.join(surface.names)} is not a finite number at any value of "
            f"{', '.join(surface.space.keys)} that was tried"
        )
    solution = _solve_at(model, answer, options)
    # Each attempt aims inside by twice the gap, and by a cushion against rounding.
    for cushion in (1e-11, 1e-9, 1e-7):
        gaps = [_shortfall(need, solution) for need in goal.requirements]
        if answer.point.violation or not any(gap > 0 for gap in gaps):
            break
        tighter = tuple(
            need.tightened(2 * gap + cushion * need.scale) if gap > 0 else need
            for need, gap in zip(surface.goal.requirements, gaps, strict=True)
        )
        surface = surface.seeking(goal._replace(requirements=tighter))
        point, _ = settle(surface, answer.point)
        if point.violation:
            break
        answer = answer._replace(point=point, errors=answer.errors + distances(point, answer.point))
        solution = _solve_at(model, answer, options)
    return Conclusion(answer, solution, *_judge(answer, solution))


def binding(answer: Answer) -> tuple[str, ...]:
    """The requirements that hold with equality."""
    if answer.point.violation:
        return ()
    surface = answer.surface
    return tuple(
        str(need)
        for need in surface.goal.requirements
        for alone in [surface.seeking(surface.goal._replace(requirements=(need,)))]
        if alone.at(answer.point.z).margins.min() < 100 * ACTIVE_MARGIN
    )


def _solve_at(model: Model, answer: Answer, options: dict[str, Any]) -> Solution:
    space = answer.surface.space
    # A key that affects nothing keeps the model's own number, within its limits.
    limits = np.array([axis.limits[:2] for axis in space.axes])
    kept = np.clip(read(space.model, space.entries), *limits.T)
    best = assign(model, space.entries_in(model), np.where(answer.idle, kept, answer.point.x))
    on_request = [one.name for one in best.quantities() if one.on_request]
    extra = [name for name in answer.surface.names if name in on_request]

    def solved(model: Model) -> Solution:
        solution = solve(model, strict=False, **options)
        if all(name in solution for name in extra):
            return solution
        names = [*(name for name in solution if name not in solution.rough), *extra]
        return solve(model, strict=False, tol=options["tol"], rtol=options["rtol"], results=names)

    try:
        return solved(best)
    except InputError as error:
        timeless = without_time(best)
        if timeless is None or "time" in space.model.keys() or options["results"]:  # noqa: SIM118
            raise
        solution = solved(timeless)
        notes = (*solution.notes, f"the results at `time` are left out: {error}")
        return dataclasses.replace(solution, notes=notes)


def _shortfall(need: Requirement, solution: Solution) -> float:
    """By how much a solution misses a requirement; negative where it is met."""
    return float(np.max(need.sign * (need.bound - solution[need.name].value)))


def _judge(answer: Answer, solution: Solution) -> tuple[str, bool, list[str]]:
    """The status, whether the answer can be relied on, and the notes."""
    goal, space, remarks = answer.surface.goal, answer.surface.space, _remarks(answer)
    unmet = [
        f"{need} (the nearest point gives {need.bound - need.sign * gap:.10g})"
        for need in goal.requirements
        for gap in [_shortfall(need, solution)]
        if not gap <= np.max(solution[need.name].error) + SLACK * need.scale
    ]
    stopped = [
        f"the search stopped at {space.entries[index].name} = {answer.point.x[index]:g}, where "
        f"{('lower', 'higher')[side]} values are still better. That is its limit or the model's "
        "size limit, so an optimum may lie beyond. Give bounds, or a requirement"
        for index, side in answer.cut_off
        # Results at an infinite value are evidence about the end itself.
        if math.isfinite(answer.point.x[index])
    ]
    if stopped:
        return "search-limit", False, [*stopped, *(f"not met: {need}" for need in unmet), *remarks]
    if unmet:
        cause = f"no value of {', '.join(space.keys)} meets the requirements: {'; '.join(unmet)}"
        return "infeasible", False, [cause, *remarks]
    if goal.objective in solution.sampled:
        remarks.append(
            f"{goal.objective} is sampled, so its error is a standard error, and another point "
            "within a few of them may truly be better"
        )
    endless, objections = _endless(answer), _objections(answer, solution)
    status = "unconfirmed" if objections else "no-optimum" if endless else "optimal"
    if not solution.converged:
        objections.append("some results at the optimum miss the tolerance within the size limit")
    return status, not objections, [*objections, *endless, *remarks]


def _objections(answer: Answer, solution: Solution) -> list[str]:
    goal, objections = answer.surface.goal, []
    value, error = (float(np.max(part)) for part in solution[goal.objective])
    searched = goal.sign * answer.point.loss
    if not abs(value - searched) <= 10 * error + 1e-4 * abs(value) + 1e-13:
        objections.append(
            f"the optimum is not confirmed: {goal.objective} is {searched:.7g} on the grid of the "
            f"search and {value:.7g} when solved. Narrow the bounds"
        )
    if not is_settled(answer.point, answer.errors):
        objections.append(
            f"the optimal keys did not settle to {KEY_TOLERANCE:g} on finer grids; see their "
            "errors. The optimum is very flat, or the range too wide for one grid"
        )
    return objections


def _endless(answer: Answer) -> list[str]:
    """A remark for each number whose best value is infinite or cannot be reached."""
    objective, remarks = answer.surface.goal.objective, []
    for index, side in answer.bounds:
        axis, value = answer.surface.space.axes[index], answer.point.x[index]
        name, limit = axis.entry.name, axis.limits[side]
        if math.isinf(value):
            remarks.append(
                f"there is no finite optimum: no finite {name} gives a better {objective} than "
                f"{name} = {value:g}, within the numerical error"
            )
        elif not axis.is_closed(side):
            remarks.append(
                f"there is no optimum: {objective} is best as {name} tends to {limit:g}, which it "
                f"cannot be. The results are those at {value:.3g}. Give a bound or a requirement"
            )
    return remarks


def _remarks(answer: Answer) -> list[str]:
    surface = answer.coarse
    remarks = [
        f"{entry.name} has no effect on {' or '.join(surface.names)}, and keeps its value"
        for entry, is_idle in zip(surface.space.entries, answer.idle, strict=True)
        if is_idle
    ]
    tried = {x for _, x in surface.memory}
    failed = tried - {
        x
        for (_, x), tables in surface.memory.items()
        if all(np.isfinite(table[:, 0]).all() for table in tables.values())
    }
    # One or two failures are usually the ends that the model excludes, which need no remark.
    if len(failed) > 2:
        remarks.append(
            f"{len(failed)} of the {len(tried)} points tried were left out, because the model "
            "does not allow them or gave no finite result"
        )
    return remarks
