"""How a model's results, and its optimum, move with the fitted parameters that it holds."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from renewal import InputError, Model, Optimum, Solution, solve
from renewal.models.fitting._estimate import Estimate, square_root
from renewal.models.fitting._intervals import Intervals, Linearised, check_confidence, delta_method

# In standard errors. The differences then miss a derivative by about a millionth of it.
_STEP = 1e-3
# A coarser grid serves for intervals if its values are right to this share.
_AGREEMENT = 1e-4
_INVERSES = {"rate": "scale", "scale": "rate"}


class Use(NamedTuple):
    """An estimate in a model: the dotted keys that hold each parameter, and its own confidence."""

    estimate: Estimate
    keys: Mapping[str, Sequence[str]]
    confidence: float


def intervals_of(solution: Solution | Optimum, uses: Sequence[Use], confidence: float) -> Intervals:
    """For the optimised keys, if any, and the results with those held. Fits are independent."""
    check_confidence(confidence)
    joint = _Joint(solution.model, uses, confidence)
    nearby = _Nearby(solution, joint)
    slopes = _slopes(solution, joint, nearby)
    at_ends = (
        {} if joint.tangents is None or solution.sampled else _at_ends(solution, joint, nearby)
    )
    quantities = (
        dict(_optimised_keys(solution, joint, nearby)) if isinstance(solution, Optimum) else {}
    )
    kinds = {one.name: one.kind for one in solution.model.quantities()}
    for name, (value, error) in solution.items():
        quantity = Linearised(value, slopes[name], at_ends=at_ends.get(name, np.nan))
        if kinds.get(name, "number") != "number":
            scale, high = ("logit", 1.0) if kinds[name] == "probability" else ("log", np.inf)
            # A value that is lost in its numerical error has no meaningful logarithm.
            if np.any((np.minimum(value, high - value) <= error) & np.any(slopes[name], axis=-1)):
                scale = "linear"
            quantity = quantity._replace(scale=scale, low=0.0, high=high)
        quantities[name] = quantity
    return delta_method(quantities, joint.covariance, confidence, joint.tangents)


def key_of(model: Model, table: str, name: str) -> str:
    """The key of a parameter in a table, which may hold a rate as a scale or the reverse."""
    if name in _INVERSES and model.get(f"{table}.{name}") is None:
        name = _INVERSES[name]
    return f"{table}.{name}"


def holds(model: Model, key: str, name: str, value: Any) -> bool:
    """Whether a key has the value of a parameter."""
    found, wanted = model.get(key), 1 / value if _is_inverse(key, name) else value
    # One fitted shape may stand for each of a model's profiles.
    is_alike = found is not None and np.shape(value) in (np.shape(found), ())
    return is_alike and np.allclose(found, wanted, rtol=1e-12, atol=0)


def _is_inverse(key: str, name: str) -> bool:
    return key.rpartition(".")[2] == _INVERSES.get(name)


class _Joint:
    """The numbers of several estimates in a row, and the model as a function of them."""

    def __init__(self, model: Model, uses: Sequence[Use], confidence: float) -> None:
        self.model = model
        self.point = np.concatenate([use.estimate.point for use in uses])
        self.covariance = block_diag(*(use.estimate.covariance for use in uses))
        self.links: dict[str, tuple[np.ndarray, bool]] = {}
        ends, tangents, start = [], [], 0
        for estimate, keys, own in uses:
            span = np.arange(start, start := start + estimate.point.size)
            for name, places in estimate.named(span).items():
                self.links |= {key: (places, _is_inverse(key, name)) for key in keys.get(name, ())}
            axes = estimate.axes(own, confidence)
            ends.append(np.tile(self.point, (len(axes), 2, 1)))
            tangents.append(np.zeros(ends[-1].shape))
            ends[-1][..., span], tangents[-1][..., span] = axes, estimate.tangents(axes)
        self.ends = np.concatenate(ends)
        profiled = any(use.estimate.ends is not None for use in uses)
        self.tangents = np.concatenate(tangents) if profiled else None
        # A deviation at 0 has no variance, and a model may have no derivative there.
        errors = np.diag(self.covariance)
        self.keys = tuple(key for key, (places, _) in self.links.items() if errors[places].any())

    def moved(self, point: np.ndarray) -> Model:
        """The model with other values of the estimates. It raises if they break a rule."""
        return self.model.replace(
            {
                key: np.broadcast_to(
                    point[places] ** (-1.0 if inverse else 1.0), np.shape(self.model.get(key))
                )
                for key, (places, inverse) in self.links.items()
            }
        )

    def chain(self, by_key: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
        """From the derivatives of a quantity of this shape in the keys, to those in the numbers."""
        slopes = np.zeros((*shape, self.point.size))
        for key in self.keys:
            places, inverse = self.links[key]
            slope = np.reshape(by_key[key], (*shape, places.size, -1)).sum(axis=-1)
            slopes[..., places.ravel()] += -slope / self.point[places] ** 2 if inverse else slope
        return slopes


class _Nearby:
    """A solution's values at other estimates and keys, on the cheapest grid that is good enough."""

    def __init__(self, solution: Solution | Optimum, joint: _Joint) -> None:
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


def _at_ends(solution: Solution | Optimum, joint: _Joint, nearby: _Nearby) -> dict[str, np.ndarray]:
    found = [nearby(end) for end in joint.ends.reshape(-1, joint.point.size)]
    return {
        name: np.stack([one[name] for one in found], -1).reshape(*np.shape(value), -1, 2)
        for name, (value, _) in solution.items()
    }


def _slopes(solution: Solution | Optimum, joint: _Joint, nearby: _Nearby) -> dict[str, Any]:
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


def _optimised_keys(
    optimum: Optimum, joint: _Joint, nearby: _Nearby
) -> Iterator[tuple[str, Linearised]]:
    """Those that move smoothly. A whole number jumps, which no derivative shows."""
    ranges = {key: optimum.model.range(key) for key in optimum.at}
    smooth = [key for key, allowed in ranges.items() if not allowed.whole]
    if not smooth or optimum.status == "infeasible":
        return
    gradient = optimum.gradient(joint.keys)
    for key in smooth:
        value, (low, high, *_) = optimum.at[key], ranges[key]
        slopes = joint.chain(gradient[key], np.shape(value))
        at_ends = _moved_from_zero(optimum, joint, nearby, key)
        yield key, Linearised(value, slopes, "linear", low, high, at_ends)


def _moved_from_zero(optimum: Optimum, joint: _Joint, nearby: _Nearby, key: str) -> Any:
    """Where a deviation leaves 0, a key has no slope in it. One step of Newton's method stands in.

    It is made for a number that is free to move, with the other keys held.
    """
    value, (low, high) = optimum.at[key], optimum.leeway[key]
    leaves_zero = (joint.ends != joint.point)[..., ~np.diag(joint.covariance).astype(bool)].any(-1)
    if np.ndim(value) or optimum.binding or optimum.sampled or key in optimum.on_bound:
        return np.nan
    step = min(value - low, high - value) / 2
    at_ends = np.full(leaves_zero.shape, np.nan)
    if not (leaves_zero.any() and 0 < step < np.inf):
        return at_ends

    def rise(point: np.ndarray) -> tuple[float, float]:
        down, up = (
            nearby(point, **{key: value + shift})[optimum.objective] for shift in (-step, step)
        )
        return float(np.sum(up - down)), float(
            np.sum(up + down - 2 * optimum[optimum.objective].value)
        )

    slope, bend = rise(joint.point)
    for place in zip(*np.nonzero(leaves_zero), strict=True):
        at_ends[place] = value - step * np.divide(
            rise(joint.ends[place])[0] - slope, 2 * bend or np.nan
        )
    return at_ends
