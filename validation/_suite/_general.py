"""Checks that suit any model: against simulation, finer grids and differences."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np

from renewal import Grid, InputError, Model, Result, Solution, check_kernel, gradient, solve
from renewal._programs import program
from renewal._solving._evaluate import evaluate
from renewal.validation._build import form_of
from renewal.validation._cases import Case, cases
from renewal.validation._simulate import simulate
from renewal.validation._suite._checks import UNSEEN_EVENTS, Check, agreement, failure, statistical

# Results that simulation reaches through the tail of a reliability, and that reliability.
TAILS = {
    "asymptotic_failure_rate": "reliability",
    "asymptotic_constant": "reliability",
    "unmaintained_asymptotic_failure_rate": "unmaintained_reliability",
}
# Densities in time, and the count that each integrates to.
DENSITIES = {"renewal_density": "renewal_function"}

# Far below any standard error of a simulation.
COARSE = 1e-5

_STEP = 1e-4
# Of the larger of the slope and value / key. Knots are held still in a derivative but move in a
# difference, so the two agree only as well as the grid is accurate.
_SLOPE_TOLERANCE = 2e-5
_LEAST_DIGITS_PER_LEVEL = 0.5
_ROUNDING = 1e-11
_PLANNING = threading.Lock()


def solved(model: Model, tol: float = 1e-6) -> Solution:
    """The solution, refined from the shared grid. A missed tolerance raises."""
    return solve(model, grid=shared_grid(model), tol=tol)


def shared_grid(model: Model) -> Grid:
    """The plan, joined with those of the cases of its form: compiling outlasts all the rest."""
    plan = model.plan()
    with _PLANNING:
        others = _plans(form_of(model))
    # A count of 0 leaves a part of the method out, so such grids are kept apart.
    return plan.join(*(other for other in others if bool(other.ticks) == bool(plan.ticks)))


@cache
def _plans(form: Any) -> list[Grid]:
    return [case.model.plan() for case in cases(thorough=False) if form_of(case.model) == form]


def numbers(results: Any) -> dict[str, Result]:
    """Each number of some results, or of plain values, under its name and index."""
    found = {}
    for name, one in results.items():
        values, errors = np.broadcast_arrays(*(one if isinstance(one, Result) else (one, 0.0)))
        for index in np.ndindex(values.shape):
            found[f"{name}{list(index) or ''}"] = Result(values[index], errors[index])
    return found


def kernel(model: Model) -> Iterator[Check]:
    """The conformance check for users' kernels."""
    faults = check_kernel(model)
    yield Check("faults that check_kernel finds", len(faults), 0, 0.0, note="; ".join(faults))


def simulated(
    model: Model, case: Case, paths: int, seed: int, solution: Solution | None = None
) -> Iterator[Check]:
    """Every number against its simulation. In a main case, a result without one fails."""
    solution = solved(model, COARSE) if solution is None else solution
    simulation = simulate(model, paths=paths, seed=seed)
    note = "; ".join(one for one in simulation.notes if not one.startswith("every sample"))
    seen = numbers(simulation._as_seen)
    tails = _tails(model, case.tail, solution, paths, seed + 1) if case.tail else {}
    for name, (value, error) in numbers(solution).items():
        found = Result(value, error)
        if name in seen:
            mean, spread = seen[name]
            if name.partition("[")[0] in solution.sampled:
                found, spread = Result(value, 0.0), math.hypot(spread, error)
            if spread > 1e-12 * abs(mean):
                yield statistical(name, found, Result(mean, spread), note * (case.name == "study"))
            else:
                unseen = Result(mean, UNSEEN_EVENTS / paths * max(1, abs(mean)))
                yield agreement(name, found, unseen, "all samples agreed; rarer events are allowed")
        elif name in tails:
            yield statistical(name, found, tails[name], "through the tail of the simulated R(t)")
        elif case.main and name in DENSITIES:
            method = "its integral over time, against the simulated count"
            yield statistical(name, _integral(model, name), seen[DENSITIES[name]], method)
        elif case.main:
            yield failure(name, "this result has no check")


def _tails(
    model: Model, times: Any, solution: Solution, paths: int, seed: int
) -> dict[str, Result]:
    """Fit L exp(−βt) through the shares of paths that are alive at two times."""
    early, late = times
    wanted = {name: curve for name, curve in TAILS.items() if name in solution}
    curves = sorted(set(wanted.values()))
    alive = simulate(model.replace(time=[early, late]), paths=paths, seed=seed, results=curves)
    fitted = {}
    for name, curve in wanted.items():
        first, second = alive[curve].value
        # Surviving from one time to the other is a binomial trial, independent of the first.
        rate = math.log(first / second) / (late - early)
        spread = math.sqrt((1 / second - 1 / first) / paths) / (late - early)
        constant = first * math.exp(rate * early)
        relative = math.hypot(math.sqrt((1 / first - 1) / paths), early * spread)
        is_rate = name.endswith("rate")
        fitted[name] = Result(rate, spread) if is_rate else Result(constant, constant * relative)
    return fitted


def _integral(model: Any, name: str) -> Result:
    points, weights = np.polynomial.legendre.leggauss(16)
    found = [solved(model.replace(time=model.time * (1 + at) / 2), COARSE)[name] for at in points]
    return Result(*(model.time / 2 * weights @ np.array(found)))


def refined(model: Model, solution: Solution) -> Iterator[Check]:
    """Each error estimate against the distance from a solution two levels finer, if that fits."""
    grids = [solution.grid.refined(n) for n in (1, 2) if solution.grid.level + n <= 12]
    names = [name for name in solution if name not in solution.rough]
    if grids := [grid for grid in grids if model.fits(grid)]:
        finer, note = solve(model, grid=grids[-1], results=names), "against a finer grid"
    elif solution.grid.level > 2:
        finer, note = solution, "no finer grid fits, so a coarser one is checked against this"
        solution = solve(model, grid=finer.grid.refined(-1), results=names)
    else:
        return
    better = numbers(finer)
    for name, found in numbers({name: solution[name] for name in names}).items():
        yield agreement(name, found, Result(better[name].value, 0.0), note)


def gain_per_level(model: Model) -> Iterator[Check]:
    """Judged on the worst result, which no lucky agreement can hide."""
    grid = shared_grid(model)
    *levels, finest = (numbers(evaluate(model, grid.refined(step))) for step in (-2, 0, 1))
    coarse, fine = (
        np.max(
            [abs(one[name].value - best) / max(1, abs(best)) for name, (best, _) in finest.items()]
        )
        for one in levels
    )
    # Decided by the coarse level, so that the check of the fine one can fail.
    if coarse < _ROUNDING * 10 ** (2 * _LEAST_DIGITS_PER_LEVEL):
        note = "two levels below, it is already near rounding"
        yield Check("change at the next level", fine, 0.0, _ROUNDING, note=note)
    else:
        digits = math.log10(coarse / max(fine, 1e-16)) / 2
        yield Check("digits gained per level", digits, _LEAST_DIGITS_PER_LEVEL, 0.0, at_least=True)


def movable(model: Model) -> Iterator[str]:
    """The keys that are single numbers, and can move both ways."""
    for key in model.keys():  # noqa: SIM118
        try:
            value = model.get(key)
            if not (np.ndim(value) or model.range(key).whole) and 0 < abs(value) < np.inf:
                _moved(model, key)
                yield key
        except InputError:
            continue


def reported_slopes(model: Model, solution: Solution, keys: Sequence[str]) -> Iterator[Check]:
    """What `gradient` gives, within its errors, wherever a difference holds."""
    names = tuple(name for name in solution if name not in solution.rough)
    slopes = {key: numbers(found) for key, found in gradient(solution, keys).items()}
    return _differenced(model, lambda one: evaluate(one, solution.grid, names), slopes, True)


def reverse_slopes(model: Model, keys: Sequence[str]) -> Iterator[Check]:
    """What `jax.grad` gives for each result on one grid."""
    grid, trees = shared_grid(model), {}
    for name in (names := list(evaluate(model, grid))):
        leaves = _gradient(model, {other: np.float64(other == name) for other in names}, grid)
        trees[name] = jax.tree.unflatten(jax.tree.structure(model), map(np.asarray, leaves))
    slopes = {key: numbers({name: trees[name].get(key) for name in names}) for key in keys}
    return _differenced(model, lambda one: evaluate(one, grid), slopes, False)


def _differenced(
    model: Model, values: Callable, slopes: Mapping[str, Mapping[str, Result]], may_kink: bool
) -> Iterator[Check]:
    """For each key, the number whose derivative agrees least with a central difference."""
    centre = numbers(values(model))
    for key in slopes:
        at, checks = float(model.get(key)), []
        up, down = (numbers(values(one)) for one in _moved(model, key))
        for name, (value, _) in centre.items():
            ahead, behind = (float(side[name].value) - float(value) for side in (up, down))
            # On a jump or a kink, as at a time that is a multiple of a period, no difference holds.
            is_kink = abs(ahead + behind) > 0.1 * abs(ahead - behind) + 1e-7 * abs(value)
            if not may_kink or (np.isfinite(value) and not is_kink):
                expected, (slope, error) = (ahead - behind) / (2 * _STEP * at), slopes[key][name]
                allowed = _SLOPE_TOLERANCE * max(abs(expected), abs(value / at), 1e-12) + 2 * error
                checks.append(Check(f"d {name} / d {key}", float(slope), expected, float(allowed)))
        if checks:
            yield max(checks, key=lambda c: (not c.passed, abs(c.value - c.reference) / c.allowed))


def _moved(model: Model, key: str) -> list[Model]:
    return [model.replace({key: model.get(key) * (1 + step)}) for step in (_STEP, -_STEP)]


@program
def _gradient(model: Model, weights: dict[str, jax.Array], grid: Grid) -> list[jax.Array]:
    """Of a weighted sum, so that one program serves all results."""

    def total(model: Model) -> jax.Array | int:
        values = model.evaluate(grid)
        return sum(weights[name] * values[name] for name in weights)

    return jax.tree.leaves(jax.grad(total)(model))
