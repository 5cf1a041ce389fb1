"""Age replacement: each unit serves for its life or until the age limit."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from renewal.models.age_replacement import AgeReplacement
from renewal.validation.simulators import Experiment, Samples, ratio
from renewal.validation.simulators.durations import SLACK, draw, events_until

_AT_TIME = ("cost", "preventive_replacements", "corrective_replacements")
_LONG_RUN = ("cost_rate", "preventive_replacement_rate", "corrective_replacement_rate")


def experiments(model: AgeReplacement) -> Iterator[Experiment]:
    """Paths up to `time`, and single units for the long run."""
    if model.time is not None:
        horizon = float(model.time.max())
        yield Experiment(
            _AT_TIME,
            partial(_sample_paths, model),
            events=events_until(horizon, model.lifetime, float(model.age)),
            cause=f"time = {horizon:g}",
            width=model.time.size,
        )
    yield Experiment(_LONG_RUN, partial(_sample_units, model))


def _serve(
    model: AgeReplacement, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The time in service of new units, and whether each ends in failure."""
    life, age = draw(model.lifetime, rng, count), float(model.age)
    return np.minimum(life, age), life <= age


def _tallies(model: AgeReplacement, planned: np.ndarray, failed: np.ndarray) -> list[np.ndarray]:
    cost = float(model.costs.preventive) * planned + float(model.costs.corrective) * failed
    return [cost, planned, failed]


def _sample_paths(model: AgeReplacement, rng: np.random.Generator, count: int) -> Samples:
    times = SLACK * np.asarray(model.time)
    planned, failed = np.zeros((2, count, times.size))
    paths, clock = np.arange(count), np.zeros(count)
    while paths.size:
        service, fails = _serve(model, rng, paths.size)
        clock += service
        in_time = clock[:, None] <= np.ravel(times)
        planned[paths] += in_time & ~fails[:, None]
        failed[paths] += in_time & fails[:, None]
        going = clock <= times.max()
        paths, clock = paths[going], clock[going]
    tallies = (tally.reshape(count, *times.shape) for tally in _tallies(model, planned, failed))
    return dict(zip(_AT_TIME, tallies, strict=True))


def _sample_units(model: AgeReplacement, rng: np.random.Generator, count: int) -> Samples:
    service, fails = _serve(model, rng, count)
    rates = (ratio(tally, service) for tally in _tallies(model, 1.0 - fails, 1.0 * fails))
    return dict(zip(_LONG_RUN, rates, strict=True))
