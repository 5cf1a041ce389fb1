"""Solve the model at the point that was found, and say what kind of answer it is."""

import dataclasses
import math
from collections import OrderedDict
from functools import partial
from typing import Any

import numpy as np

from renewal._optimize._confirm import KEY_TOLERANCE, Answer, distances, find, unsettled
from renewal._optimize._entries import assign, read, without_time
from renewal._optimize._goal import Requirement
from renewal._optimize._newton import settle
from renewal._optimize._optimum import LocalOptimum, Optimum
from renewal._optimize._surface import SLACK, Surface
from renewal._solving._model import Model
from renewal._solving._solve import Solution, concrete, solve
from renewal.errors import InputError


def conclude(model: Model, surface: Surface, options: dict[str, Any]) -> Optimum:
    """The optimum without its leeway. If it has not converged, the first note says why."""
    answer, solution = _solved(concrete(model) or model, find(surface), options)
    space, goal = surface.space, surface.goal
    status, objections, remarks = _judge(answer, solution)
    if not solution.converged:
        objections.append("some results at the optimum miss the tolerance within the size limit")
    binding = [one for one in goal.requirements if _shortfall(one, solution) > -1e-3 * one.scale]
    return Optimum(
        solution.results,
        model=solution.model,
        grid=solution.grid,
        converged=not objections,
        notes=(*objections, *remarks, *_remarks(answer, solution), *solution.notes),
        sampled=solution.sampled,
        at=OrderedDict((key, np.array(solution.model.get(key))[()]) for key in space.keys),
        at_error=space.by_key(np.where(answer.idle, 0.0, answer.errors)),
        others=tuple(LocalOptimum(space.by_key(p.x), goal.sign * p.loss) for p in answer.others),
        on_bound={space.entries[at].name: ("lower", "upper")[side] for at, side in answer.bounds},
        binding=tuple(map(str, binding if status != "infeasible" else ())),
        status=status,
        objective=goal.objective,
        _answer=answer,
        _solve_today=partial(_solve, model, surface.names, options),
    )


def _solved(model: Model, answer: Answer, options: dict[str, Any]) -> tuple[Answer, Solution]:
    """Solve at the answer, moving it inside any requirement that the solution just misses."""
    surface, goal = answer.surface, answer.surface.goal
    entries = surface.space.entries_in(model)
    # A key that affects nothing keeps the model's own number, within its limits.
    kept = np.clip(read(model, entries), *np.array([a.limits[:2] for a in surface.space.axes]).T)
    # Each further attempt aims inside by twice the gap, and by a cushion against rounding.
    for cushion in (1e-11, 1e-9, 1e-7, None):
        best = assign(model, entries, np.where(answer.idle, kept, answer.point.x))
        solution = _solve(best, surface.names, options)
        gaps = [_shortfall(need, solution) for need in surface.goal.requirements]
        if cushion is None or answer.point.violation or not any(gap > 0 for gap in gaps):
            break
        needs = [
            need._replace(bound=need.bound + need.sign * max(2 * gap + cushion * need.scale, 0))
            for need, gap in zip(goal.requirements, gaps, strict=True)
        ]
        goal = goal._replace(requirements=tuple(needs))
        if (point := settle(surface._replace(goal=goal), answer.point)).violation:
            break
        errors = answer.errors + distances(point, answer.point)
        answer = dataclasses.replace(answer, point=point, errors=errors)
    return answer, solution


def _solve(model: Model, needed: tuple[str, ...], options: dict[str, Any]) -> Solution:
    """With the `needed` results too, and without those at `time` if only they are refused."""
    try:
        solution = solve(model, strict=False, **options)
    except InputError as error:
        if (timeless := without_time(model)) is None or options["results"]:
            raise
        solution = _solve(timeless, needed, options)
        notes = (*solution.notes, f"the results at `time` are left out: {error}")
        return dataclasses.replace(solution, notes=notes)
    names = [name for name in solution if name not in solution.rough]
    if missing := [name for name in needed if name not in names]:
        return _solve(model, (), options | {"results": [*names, *missing]})
    return solution


def _shortfall(need: Requirement, solution: Solution) -> float:
    """By how much a solution misses a requirement; negative where it is met."""
    return float(np.max(need.sign * (need.bound - solution[need.name].value)))


def _judge(answer: Answer, solution: Solution) -> tuple[str, list[str], list[str]]:
    """The status, the reasons not to rely on the answer, and any other remarks on the status."""
    goal, space, x, unmet = answer.surface.goal, answer.surface.space, answer.point.x, []
    for need in goal.requirements:
        gap = _shortfall(need, solution)
        if not gap <= np.max(solution[need.name].error) + SLACK * need.scale:
            unmet.append(f"{need} (the nearest point gives {need.bound - need.sign * gap:.10g})")
    stopped = [
        f"the search stopped at {space.entries[index].name} = {x[index]:g}, where "
        f"{('lower', 'higher')[side]} values may be better still. That is its limit or the "
        "model's size limit, so an optimum may lie beyond. Give bounds, or a requirement"
        for index, side in answer.cut_off
    ]
    if stopped:
        return "search-limit", stopped, [f"not met: {need}" for need in unmet]
    if unmet:
        cause = f"no value of {', '.join(space.keys)} meets the requirements: {'; '.join(unmet)}"
        return "infeasible", [cause], []
    endless = [
        f"there is no {'finite ' * math.isinf(end)}optimum: {goal.objective} is best as "
        f"{axis.entry.name} tends to {end:g}. The results are those at {x[index]:.3g}"
        for index, side in answer.bounds
        if math.isinf(end := (axis := space.axes[index]).limits[side]) or not axis.is_closed(side)
    ]
    if doubt := _doubt(answer, solution):
        return "unconfirmed", [f"the optimum is not confirmed: {doubt}. Narrow the bounds"], endless
    return "no-optimum" if endless else "optimal", [], endless


def _doubt(answer: Answer, solution: Solution) -> str | None:
    goal, change = answer.surface.goal, unsettled(answer.point, answer.errors)
    value, error = (float(np.max(part)) for part in solution[goal.objective])
    searched = goal.sign * answer.point.loss
    if not answer.is_complete:
        return f"{goal.objective} has too many local optima to scan, and another may be better"
    if not abs(value - searched) <= 10 * error + 1e-4 * abs(value) + 1e-13:
        return f"{goal.objective} is {searched:.7g} in the search and {value:.7g} when solved"
    if change <= KEY_TOLERANCE:
        return None
    # Keys are known to two digits less than the results, some of which have a wide tolerance.
    for name in answer.surface.names if solution.converged else ():
        size = np.maximum(abs(solution[name].value), solution.model.result_scales().get(name, 0))
        if np.any(change * size < 100 * solution[name].error):
            return None
    return "the keys did not settle on finer grids. It is very flat, or too wide for one grid"


def _remarks(answer: Answer, solution: Solution) -> list[str]:
    idle = [answer.point.space.entries[index].name for index in np.flatnonzero(answer.idle)]
    remarks = [f"{name} has no effect on the goal, and keeps its value" for name in idle]
    if (objective := answer.surface.goal.objective) in solution.sampled:
        remarks.append(
            f"{objective} is sampled, so its error is a standard error, and another "
            "point within a few of them may truly be better"
        )
    # One or two failures are usually the ends that the model excludes, which need no remark.
    if (lost := len(answer.scan.lost())) > 2:
        remarks.append(
            f"{lost} points of the search were left out: the model refuses them, gave no number, "
            "or needs a far larger grid. Within bounds, the grid grows as far as the model allows"
        )
    return remarks
