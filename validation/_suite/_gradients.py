"""The derivative of every result against central differences."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from renewal import Grid, Model
from renewal._programs import program
from renewal.validation import _cases as base
from renewal.validation._suite._checks import Check, Task
from renewal.validation._suite._solving import shared_grid, values

_STEP = 1e-4
# Of the larger of the slope and value / key. Knots are held still in a derivative but move in a
# difference, so the two agree only as well as the grid is accurate.
_TOLERANCE = 2e-5

_WEAR = ("failure_level", "threshold", "delay", "wear.shape", "wear.rate")
_USAGE = ("failure_level", "wear.shape.1", "wear.rate", "costs.downtime")


def tasks(thorough: bool, seed: int) -> Iterator[Task]:
    """One task for each model, in keys of each kind. A thorough run adds its other policies."""
    repair = (*_WEAR, "efficiency", "start", "time", "costs.repair")
    checking = ("generator.0.0", "generator.2.3", "maintenance.shape", "maintenance.rate", "time")
    lifetime = ("lifetime.shape", "lifetime.scale", "time")
    chosen = [
        ("Model I", base.ERRATIC_REPAIR, repair),
        ("brittle system", base.BRITTLE_CHECKING, checking),
        ("the paper's", base.MONITORING, (*_WEAR, "repair_time", "repair_time_per_wear")),
        ("joint", base.UNITS, ("rate.0", "threshold.0", "threshold.1", "failure_level.1")),
        ("hbm", base.HBM, (*_USAGE, "threshold")),
        ("Weibull 2", base.RENEWALS, lifetime),
        ("Weibull 2.5", base.AGE, (*lifetime, "age", "costs.preventive")),
        (
            "imperfect action",
            base.LATE_INSPECTION,
            (*_WEAR[:2], *_WEAR[3:], "period", "efficiency"),
        ),
        ("Kijima I", base.KIJIMA_ONE, (*lifetime, "efficiency", "period")),
        ("up and down", base.ALTERNATING, ("sojourn.0.shape", "sojourn.1.sigma", "time")),
    ]
    if thorough:
        chosen.append(("Model II", base.ERRATIC_REPAIR.replace(repair="age"), repair))
        chosen += [(m.policy, m, (*_USAGE, "threshold.1")) for m in (base.HUBM1, base.HUBM2)]
        chosen.append(("Markov chain", base.MARKOV_CHECKING, ("inspection.rate", "time")))
    for case, model, keys in chosen:
        yield Task(model, case, partial(_compare, model, keys))


def _compare(model: Model, keys: tuple[str, ...]) -> Iterator[Check]:
    """For each result, the key in which it agrees least."""
    grid = shared_grid(model)
    centre = values(model, grid)
    differences = {key: _difference(model, grid, key) for key in keys}
    for name, value in centre.items():
        weights = {other: np.float64(other == name) for other in centre}
        leaves = list(map(np.asarray, _gradient(model, weights, grid)))
        slopes = jax.tree.unflatten(jax.tree.structure(model), leaves)
        checks = []
        for key in keys:
            expected = differences[key][name]
            allowed = _TOLERANCE * max(abs(expected), abs(value / float(model.get(key))), 1e-12)
            checks.append(Check(f"d {name} / d {key}", float(slopes.get(key)), expected, allowed))
        yield max(checks, key=lambda c: (not c.passed, abs(c.value - c.reference) / c.allowed))


def _difference(model: Model, grid: Grid, key: str) -> dict[str, float]:
    at = float(model.get(key))
    up, down = (values(model.replace({key: at * (1 + h)}), grid) for h in (_STEP, -_STEP))
    return {name: (up[name] - down[name]) / (2 * _STEP * at) for name in up}


@program
def _gradient(model: Model, weights: dict[str, jax.Array], grid: Grid) -> list[jax.Array]:
    """Of a weighted sum, so that one program serves all results."""

    def total(model: Model) -> jax.Array | int:
        values = model.evaluate(grid)
        return sum(weights[name] * values[name] for name in weights)

    return jax.tree.leaves(jax.grad(total)(model))
