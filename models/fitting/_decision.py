"""How a model's results, and its optimum, move with the fitted parameters that it holds."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from renewal import InputError, Optimum, Solution, solve
from renewal.models.fitting._best_keys import best_keys
from renewal.models.fitting._estimate import square_root
from renewal.models.fitting._intervals import Intervals, Linearised, check_confidence, delta_method
from renewal.models.fitting._joint import Joint, Use

# In standard errors. The differences then miss a derivative by about a millionth of it.
_STEP = 1e-3
# A coarser grid serves for intervals if its values are right to this share.
_AGREEMENT = 1e-4


def intervals_of(solution: Solution | Optimum, uses: Sequence[Use], confidence: float) -> Intervals:
    """For the optimised keys, if any, and for results and savings with the policies held.

    Fits are independent.
    """
    check_confidence(confidence)
    joint = Joint(solution.model, uses, confidence)
    nearby = _Nearby(solution, joint)
    lines = _linearised(solution, joint, nearby)
    quantities = dict(best_keys(solution, joint, nearby)) if isinstance(solution, Optimum) else {}
    kinds = {one.name: one.kind for one in solution.model.quantities()}
    for name, (value, error) in solution.items():
        quantity = lines[name]
        if kinds.get(name, "number") != "number":
            scale, high = ("logit", 1.0) if kinds[name] == "probability" else ("log", np.inf)
            # A value that is lost in its numerical error has no meaningful logarithm.
            if np.any(
                (np.minimum(value, high - value) <= error) & np.any(quantity.slopes, axis=-1)
            ):
                scale = "linear"
            quantity = quantity._replace(scale=scale, low=0.0, high=high)
        quantities[name] = quantity
    if isinstance(solution, Optimum) and (today := solution.today) is not None:
        # Both policies meet the same true parameters, so much of their uncertainty cancels.
        beside = Joint(today.model, uses, confidence)
        before = _linearised(today, beside, _Nearby(today, beside))
        for label, name in solution.compared.items():
            if name in before:
                quantities[label] = _less(before[name], lines[name])
    return delta_method(quantities, joint.covariance, confidence, joint.tangents, joint.widening)


@np.errstate(invalid="ignore")
def _less(one: Linearised, other: Linearised) -> Linearised:
    at_ends = one.at_ends - other.at_ends
    return Linearised(one.value - other.value, one.slopes - other.slopes, at_ends=at_ends)


def _linearised(
    solution: Solution | Optimum, joint: Joint, nearby: "_Nearby"
) -> dict[str, Linearised]:
    slopes = _slopes(solution, joint, nearby)
    at_ends = {} if not joint.is_curved or solution.sampled else _at_ends(solution, joint, nearby)
    return {
        name: Linearised(value, slopes[name], at_ends=at_ends.get(name, np.nan))
        for name, (value, _) in solution.items()
    }


class _Nearby:
    """A solution's values at other estimates and keys, on the cheapest grid that is good enough."""

    def __init__(self, solution: Solution | Optimum, joint: Joint) -> None:
        self.solution, self.joint = solution, joint
        self.grid, self.offsets = solution.grid, dict.fromkeys(solution, 0.0)
        # The lowest level that `solve` takes is 2.
        for level in range(2, 0 if solution.sampled else solution.grid.level):
            self.grid = dataclasses.replace(solution.grid, level=level)
            found = self(joint.point)
            if all(_agree(found[name], solution[name].value) for name in solution):
                self.offsets = {name: solution[name].value - found[name] for name in solution}
                return
        self.grid = solution.grid

    def __call__(self, point: np.ndarray, **keys: Any) -> dict[str, np.ndarray]:
        """NaN where the model refuses them, or the grid is too small for them."""
        names = list(self.solution)
        try:
            model = self.joint.moved(point).replace(keys)
            found = solve(model, grid=self.grid, results=names, strict=False)
        except InputError:
            return {name: np.nan * self.solution[name].value for name in names}
        return {name: np.asarray(found[name].value) + self.offsets[name] for name in names}


def _agree(coarse: np.ndarray, value: Any) -> bool:
    """A probability near 1 must agree in its distance from 1."""
    with np.errstate(invalid="ignore"):
        return bool(
            np.all(abs(coarse - value) <= _AGREEMENT * np.minimum(abs(value), abs(1 - value)))
        )


def _at_ends(solution: Solution | Optimum, joint: Joint, nearby: _Nearby) -> dict[str, np.ndarray]:
    found = [nearby(end) for end in joint.ends.reshape(-1, joint.point.size)]
    return {
        name: np.stack([one[name] for one in found], -1).reshape(*np.shape(value), -1, 2)
        for name, (value, _) in solution.items()
    }


def _slopes(solution: Solution | Optimum, joint: Joint, nearby: _Nearby) -> dict[str, Any]:
    """By central differences, which reuse the solver's program where derivatives need their own.

    On a fixed grid results are smooth. Sampled ones need a whole step to clear their noise.
    """
    moves = square_root(joint.covariance).T
    room = np.where(joint.point == 0, np.inf, np.abs(joint.point))
    moves *= np.minimum(1.0, 0.5 / np.abs(moves / room).max(axis=1, keepdims=True))
    moves *= 1.0 if solution.sampled else _STEP

    def values(point: np.ndarray) -> Any:
        if not solution.sampled:
            return nearby(point)
        found = solve(joint.moved(point), results=list(solution), strict=False)
        return {name: found[name].value for name in found}

    pairs = [(values(joint.point + move), values(joint.point - move)) for move in moves]
    # In relative terms, so that parameters of very different sizes all count.
    inverse = np.linalg.pinv(2 * (moves / room).T) / room
    with np.errstate(invalid="ignore"):
        return {
            name: np.stack([up[name] - down[name] for up, down in pairs], -1) @ inverse
            for name in solution
        }
