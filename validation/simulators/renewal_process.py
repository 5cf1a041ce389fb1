"""The renewal process: add up lives, and count those that end in time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from renewal.models.renewal_process import RenewalProcess
from renewal.validation.simulators import Experiment, Omitted, Samples, ratio
from renewal.validation.simulators.durations import SLACK, draw, events_until


def experiments(model: RenewalProcess) -> Iterator[Experiment]:
    """Paths up to `time`, and single lives for the long run."""
    if model.time is not None:
        horizon = float(model.time.max())
        yield Experiment(
            ("renewal_function", "renewal_density"),
            partial(_sample_paths, model),
            events=events_until(horizon, model.lifetime),
            cause=f"time = {horizon:g}",
            width=model.time.size,
        )
    yield Experiment(("renewal_rate",), partial(_sample_lives, model))


def _sample_paths(model: RenewalProcess, rng: np.random.Generator, count: int) -> Samples:
    times = SLACK * np.ravel(np.asarray(model.time))
    renewals = np.zeros((count, times.size))
    paths = np.arange(count)
    first = model.lifetime if model.first_lifetime is None else model.first_lifetime
    clock = draw(first, rng, count)
    while paths.size:
        renewals[paths] += clock[:, None] <= times
        going = clock <= times.max()
        paths = paths[going]
        clock = clock[going] + draw(model.lifetime, rng, paths.size)
    return {
        "renewal_function": renewals.reshape(count, *np.shape(np.asarray(model.time))),
        "renewal_density": Omitted("counting gives no unbiased estimate of a density"),
    }


def _sample_lives(model: RenewalProcess, rng: np.random.Generator, count: int) -> Samples:
    return {"renewal_rate": ratio(np.ones(count), draw(model.lifetime, rng, count))}
