"""Say what kind of answer was found."""

import math

import numpy as np

from renewal._optimize._confirm import KEY_TOLERANCE, Answer
from renewal._optimize._goal import Goal
from renewal._optimize._local import ACTIVE_MARGIN
from renewal._optimize._windows import edges
from renewal._solving._solve import Solution


def shortfalls(goal: Goal, solution: Solution) -> list[float]:
    """By how much a solution misses each requirement; negative where it is met."""
    return [
        float(np.max(need.sign * (need.bound - solution[need.name].value)))
        for need in goal.requirements
    ]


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


def bounds_reached(answer: Answer) -> dict[str, str]:
    """The side, lower or upper, of each number that lies on a bound."""
    entries = answer.surface.space.entries
    return {
        entries[index].name: ("lower", "upper")[side]
        for index, side in edges(answer.surface, answer.point)
        if not answer.idle[index]
    }


def judge(answer: Answer, solution: Solution) -> tuple[str, bool, list[str]]:
    """The status, whether the answer can be relied on, and remarks with any failure first."""
    goal = answer.surface.goal
    remarks = _remarks(answer)
    unmet = [
        f"{need} (the nearest point gives {need.bound - need.sign * gap:.10g})"
        for need, gap in zip(goal.requirements, shortfalls(goal, solution), strict=True)
        if not gap <= np.max(solution[need.name].error) + 1e-7 * need.scale
    ]
    if stopped := _stopped(answer):
        return "search-limit", False, [*stopped, *(f"not met: {need}" for need in unmet), *remarks]
    if unmet:
        searched = ", ".join(answer.surface.space.keys)
        cause = f"no value of {searched} meets the requirements: {'; '.join(unmet)}"
        return "infeasible", False, [cause, *remarks]
    if goal.objective in solution.sampled:
        remarks.append(
            f"{goal.objective} is sampled, so its error is a standard error, and another point "
            "within a few of them may truly be better"
        )
    endless = _endless(answer)
    objections = _objections(answer, solution)
    status = "unconfirmed" if objections else "no-optimum" if endless else "optimal"
    if not solution.converged:
        objections.append("some results at the optimum miss the tolerance within the size limit")
    return status, not objections, [*objections, *endless, *remarks]


def _stopped(answer: Answer) -> list[str]:
    """A remark for each number that the search could follow no further."""
    return [
        f"the search stopped at {name} = {x:g}, where {'lower' if not side else 'higher'} values "
        "are still better. That is its limit or the model's size limit, so an optimum may lie "
        "beyond. Give bounds, or a requirement"
        for index, side in answer.cut_off
        for name, x in [(answer.surface.space.entries[index].name, answer.point.x[index])]
        # Results at an infinite value are evidence about the end itself.
        if math.isfinite(x)
    ]


def _objections(answer: Answer, solution: Solution) -> list[str]:
    goal, objections = answer.surface.goal, []
    value, error = (float(np.max(part)) for part in solution[goal.objective])
    searched = goal.sign * answer.point.loss
    if not abs(value - searched) <= 10 * error + 1e-4 * abs(value) + 1e-13:
        objections.append(
            f"the optimum is not confirmed: {goal.objective} is {searched:.7g} on the grid of the "
            f"search and {value:.7g} when solved. Narrow the bounds"
        )
    if not answer.is_settled:
        objections.append(
            f"the optimal keys did not settle to {KEY_TOLERANCE:g} on finer grids; see their "
            "errors. The optimum is very flat, or the range too wide for one grid"
        )
    return objections


def _endless(answer: Answer) -> list[str]:
    """A remark for each number whose best value is infinite or cannot be reached."""
    objective, remarks = answer.surface.goal.objective, []
    for index, side in edges(answer.surface, answer.point):
        axis, value = answer.surface.space.axes[index], answer.point.x[index]
        name, limit = axis.entry.name, axis.limits[side]
        if answer.idle[index]:
            continue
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
    memory = surface.memory
    solved = {x for (_, x), tables in memory.items() if _is_finite(tables)}
    failures = len({x for _, x in memory} - solved)
    # An excluded end or two is no news.
    if failures > 2:
        remarks.append(
            f"{failures} of the {failures + len(solved)} points tried were left out, because the "
            "model does not allow them or gave no finite result"
        )
    return remarks


def _is_finite(tables: dict[str, np.ndarray]) -> bool:
    return all(np.isfinite(table[:, 0]).all() for table in tables.values())
