"""Age replacement: each unit serves for its life or until the age limit."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from renewal.models.age_replacement import AgeReplacement
from renewal.validation.simulators import Experiment, Samples, ratio
from renewal.validation.simulators.durations import SLACK, draw, events_until, remaining

_AT_TIME = ("cost", "preventive_replacements", "corrective_replacements")
_LONG_RUN = ("cost_rate", "preventive_replacement_rate", "corrective_replacement_rate")


def experiments(model: AgeReplacement) -> Iterator[Experiment]:
    """Paths up to `time`, and single units for the long run."""
    if model.time is not None:
        horizon = float(model.time.max())
        yield Experiment(
            _AT_TIME if model.discount_rate is None else (*_AT_TIME, "discounted_cost"),
            partial(_sample_paths, model),
            events=events_until(horizon, model.lifetime, float(model.age)),
            cause=f"time = {horizon:g}",
            width=model.time.size * _starts(model).size,
            on_request=("renewals",),
        )
    yield Experiment(_LONG_RUN, partial(_sample_units, model))


def _starts(model: AgeReplacement) -> np.ndarray:
    return np.asarray(0.0 if model.start is None else model.start)


def _serve(
    model: AgeReplacement, rng: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The time in service of new units, and whether each ends in failure."""
    life, age = draw(model.lifetime, rng, count), float(model.age)
    return np.minimum(life, age), life <= age


def _tallies(model: AgeReplacement, planned: np.ndarray, failed: np.ndarray) -> list[np.ndarray]:
    cost = float(model.costs.preventive) * planned + float(model.costs.corrective) * failed
    return [cost, planned, failed]


def _serve_used(
    model: AgeReplacement, rng: np.random.Generator, ages: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for units of these ages. One that has reached the limit is replaced at once."""
    left = np.maximum(float(model.age) - ages, 0.0)
    life = np.full(len(ages), np.inf)
    if (serves := left > 0).any():
        life[serves] = remaining(model.lifetime, ages[serves], rng)
    return np.minimum(life, left), life <= left


def _sample_paths(model: AgeReplacement, rng: np.random.Generator, count: int) -> Samples:
    """Each start of a list has paths of its own."""
    times = SLACK * np.asarray(model.time)
    starts, rate = _starts(model), model.discount_rate
    units = count * starts.size
    planned, failed, discounted = np.zeros((3, units, times.size))
    paths, clock = np.arange(units), np.zeros(units)
    ages = None if model.start is None else np.tile(starts.ravel(), count)
    while paths.size:
        service, fails = (
            _serve(model, rng, paths.size) if ages is None else _serve_used(model, rng, ages)
        )
        clock, ages = clock + service, None
        in_time = clock[:, None] <= np.ravel(times)
        planned[paths] += in_time & ~fails[:, None]
        failed[paths] += in_time & fails[:, None]
        if rate is not None:
            price = _tallies(model, ~fails, fails)[0]
            worth = np.exp(-float(rate) * np.minimum(clock, times.max()))
            discounted[paths] += in_time * (price * worth)[:, None]
        going = clock <= times.max()
        paths, clock = paths[going], clock[going]
    tallies = dict(zip(_AT_TIME, _tallies(model, planned, failed), strict=True))
    tallies |= {"discounted_cost": discounted, "renewals": planned + failed}
    form = (count, *starts.shape, *times.shape)
    return {name: tally.reshape(form) for name, tally in tallies.items()}


def _sample_units(model: AgeReplacement, rng: np.random.Generator, count: int) -> Samples:
    service, fails = _serve(model, rng, count)
    rates = (ratio(tally, service) for tally in _tallies(model, 1.0 - fails, 1.0 * fails))
    return dict(zip(_LONG_RUN, rates, strict=True))
