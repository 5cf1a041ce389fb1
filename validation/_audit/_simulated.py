"""References by simulation, for results that no finer solve can check.

They are far coarser than an error estimate, so they show a wrong number, not a short estimate.
"""

import dataclasses
import zlib
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from renewal import Model, Result
from renewal.validation._simulate import experiments_of, simulate
from renewal.validation._suite._checks import MOST_STANDARD_ERRORS, UNSEEN_EVENTS

# The paths that make up this many events take about a second.
_EVENTS = 2e7
_FEWEST_PATHS, _MOST_PATHS = 1_000, 100_000
# A ratio of means is near enough to normal below this relative standard error.
_MOST_RELATIVE_ERROR = 0.05


def simulated_references(model: Model, names: Collection[str]) -> dict[str, Result]:
    """Those of the results that can be simulated, each with all that it may be off by."""
    found = {}
    for experiment in experiments_of(model):
        wanted = [name for name in experiment.results if name in names]
        paths = int(min(_EVENTS / max(experiment.events * experiment.share, 1), _MOST_PATHS))
        if not wanted or paths < _FEWEST_PATHS:
            continue
        seed = zlib.crc32(repr(model).encode())
        seen = simulate(model, paths=paths, seed=seed, results=wanted)._as_seen
        for name, (mean, error) in seen.items():
            if name.endswith("mttf") and not error < _MOST_RELATIVE_ERROR * mean:
                continue
            unseen = UNSEEN_EVENTS / (paths * experiment.share) * _event(model, name, mean)
            found[name] = Result(mean, MOST_STANDARD_ERRORS * error + unseen)
    return found


def _event(model: Any, name: str, mean: np.ndarray) -> Any:
    """About the most that one event adds to a sample of the result."""
    time = getattr(model, "time", None)
    horizon = 1.0 if time is None else float(np.max(time))
    size = horizon if name == "downtime" else 1.0
    if "cost" in name and hasattr(model, "costs"):
        prices = dataclasses.asdict(model.costs)
        size = prices.pop("downtime", 0.0) * horizon + sum(map(np.max, jax.tree.leaves(prices)))
    return np.maximum(abs(mean), size / horizon if name.endswith("_rate") else size)
