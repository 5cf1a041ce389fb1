"""The spending of a fleet in each coming year, here and in ReLife.

Both are scored on a sample of the units, against each of those solved alone to 1e-9.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from renewal import solve
from renewal.validation._benchmark._measure import Row, once, peak_megabytes, timed
from renewal.validation._build import build, law

_UNITS, _SCORED = 10_000, 8
_YEARS = np.arange(1.0, 31.0)
_SHAPE, _SCALE, _AGE, _CORRECTIVE, _PREVENTIVE = 3.0, 40.0, 23.7, 10.0, 3.0
_AGES = np.random.default_rng(0).uniform(0, _AGE, _UNITS)
_CASE = f"{_UNITS:,} units, {len(_YEARS)} years"
# ReLife holds an array of steps × units for each quadrature node, so it gets a part of the fleet.
_PEER_UNITS = 200


def _model(start: object) -> object:
    costs = {"corrective": _CORRECTIVE, "preventive": _PREVENTIVE}
    life = law("weibull", shape=_SHAPE, scale=_SCALE)
    return build("age-replacement", costs, lifetime=life, age=_AGE, start=start, time=_YEARS)


def _error(costs: np.ndarray) -> float:
    alone = (solve(_model(age), tol=1e-9, results="cost", strict=False) for age in _AGES[:_SCORED])  # type: ignore[arg-type]
    exact = np.array([solution["cost"].value for solution in alone])
    return float(np.max(abs(costs[:_SCORED] - exact) / np.maximum(1, exact)))


def budgeting(with_peer: bool) -> Iterator[Row]:
    """A row for `solve`, and one for each number of ReLife's steps."""
    run = timed(partial(solve, _model(_AGES), results="cost"))  # type: ignore[arg-type]
    yield run.row(_CASE, "solve", "tol 1e-06", error=_error(run.value["cost"].value))
    if not with_peer:
        return
    _relife(len(_YEARS))  # Its import is not timed.
    for steps in (30, 300, 1200):
        costs, seconds = once(partial(_relife, steps))
        setting = f"{steps} steps, scaled from {_PEER_UNITS} units"
        seconds *= _UNITS / _PEER_UNITS
        yield Row(
            _CASE, "ReLife", setting, seconds, error=_error(costs), megabytes=peak_megabytes()
        )


def _relife(steps: int) -> np.ndarray:
    from relife.lifetime_models import Weibull
    from relife.policies import AgeReplacementPolicy

    policy = AgeReplacementPolicy(Weibull(_SHAPE, 1 / _SCALE))
    found = policy.expected_net_present_value(
        ar=_AGE,
        tf=float(_YEARS[-1]),
        nb_steps=steps + 1,
        a0=_AGES[:_PEER_UNITS],
        cf=_CORRECTIVE,
        cp=_PREVENTIVE,
    )[1]
    stride = steps // len(_YEARS)
    return np.transpose(found[stride::stride])
