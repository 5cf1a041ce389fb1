"""Every result of every model and policy against its simulator."""

import math
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from renewal import Result, Solution, decide
from renewal.validation._cases import INSPECTION, Case, cases
from renewal.validation._simulate import simulate
from renewal.validation._suite._checks import (
    UNSEEN_EVENTS,
    Check,
    Task,
    agreement,
    failure,
    statistical,
)
from renewal.validation._suite._solving import solved

# Results that simulation reaches through the tail of a reliability, and that reliability.
TAILS = {
    "asymptotic_failure_rate": "reliability",
    "asymptotic_constant": "reliability",
    "unmaintained_asymptotic_failure_rate": "unmaintained_reliability",
}
# Densities in time, and the count that each integrates to.
DENSITIES = {"renewal_density": "renewal_function"}

# Far below any standard error here.
_TOL = 1e-5


def tasks(thorough: bool, seed: int) -> Iterator[Task]:
    """One task for each case."""
    paths = 2_000_000 if thorough else 200_000
    for case in cases(thorough):
        own_seed = zlib.crc32(f"{seed} {case.name}".encode())
        yield Task(case.model, case.name, partial(_compare, case, paths, own_seed))
    yield Task(INSPECTION, "the best rule", partial(_best_rule, 2 * paths, seed))


def _best_rule(paths: int, seed: int) -> Iterator[Check]:
    best = decide(INSPECTION, periods=(1, 2, 3, 4, 6), tol=_TOL)
    simulated = simulate(best.policy, paths=paths, seed=seed, results="cost_rate")["cost_rate"]
    yield statistical("cost_rate", best["cost_rate"], simulated, "the rule of decide, simulated")


def _compare(case: Case, paths: int, seed: int) -> Iterator[Check]:
    solution, simulation = solved(case.model, _TOL), simulate(case.model, paths=paths, seed=seed)
    tails = _tails(case, solution, paths, seed + 1) if case.tail else {}
    for name, found in solution.items():
        if name in simulation:
            yield direct(name, found, simulation._as_seen[name], name in solution.sampled, paths)
        elif name in tails:
            yield statistical(name, found, tails[name], "through the tail of the simulated R(t)")
        elif case.main and name in DENSITIES:
            count = simulation[DENSITIES[name]]
            note = "its integral over time, against the simulated count"
            yield statistical(name, _integral(case.model, name), count, note)
        elif case.main:
            yield failure(name, "this result has no check")


def direct(name: str, found: Result, simulated: Result, sampled: bool, paths: int) -> Check:
    """One number against its simulation, also if either has no spread."""
    if sampled:
        simulated = Result(simulated.value, math.hypot(simulated.error, found.error))
        found = Result(found.value, 0.0)
    if simulated.error > 1e-12 * abs(simulated.value):
        return statistical(name, found, simulated)
    unseen = Result(simulated.value, UNSEEN_EVENTS / paths * max(1, abs(simulated.value)))
    return agreement(name, found, unseen, "all samples agreed; rarer events are allowed for")


def _tails(case: Case, solution: Solution, paths: int, seed: int) -> dict[str, Result]:
    """Fit L exp(−βt) through the shares of paths that are alive at two times."""
    early, late = np.array(case.tail, float)
    wanted = {name: curve for name, curve in TAILS.items() if name in solution}
    curves = sorted(set(wanted.values()))
    alive = simulate(case.model.replace(time=[early, late]), paths=paths, seed=seed, results=curves)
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
    found = [solved(model.replace(time=model.time * (1 + at) / 2), _TOL)[name] for at in points]
    return Result(*(model.time / 2 * weights @ np.array(found)))
