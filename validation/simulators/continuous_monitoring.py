"""Continuous monitoring, one renewal cycle at a time. `formula` plays no part."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from renewal.models.continuous_monitoring import ContinuousMonitoring
from renewal.validation.simulators import Experiment, Samples, ratio
from renewal.validation.simulators.gamma_paths import delayed_visit

_RESULTS = (
    "long_run_unavailability",
    "long_run_availability",
    "mean_cycle_length",
    "failure_probability_per_cycle",
)


def experiments(model: ContinuousMonitoring) -> Iterator[Experiment]:
    """Cycles from new to the end of the maintenance."""
    yield Experiment(_RESULTS, partial(_sample_cycles, model))


def _sample_cycles(model: ContinuousMonitoring, rng: np.random.Generator, count: int) -> Samples:
    shape, rate = float(model.wear.shape), float(model.wear.inverse_scale)
    threshold, delay = float(model.threshold), float(model.delay)
    clearance = rate * (float(model.failure_level) - threshold)
    visit = delayed_visit(rng, np.full(count, rate * threshold), clearance, shape * delay)
    # Only the mean of the maintenance time is specified, and no result depends on more.
    wear = threshold + visit.excess / rate
    maintenance = float(model.repair_time) + float(model.repair_time_per_wear) * wear
    length = visit.alarm.time / shape + delay + maintenance
    down = visit.downtime / shape + maintenance
    values = (ratio(down, length), ratio(length - down, length), length, visit.failed)
    return dict(zip(_RESULTS, values, strict=True))
