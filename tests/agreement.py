"""Compare one coarse level with a simulation, which costs one trace and no compilation."""

import dataclasses

import numpy as np

import renewal
from renewal._solving._evaluate import evaluate
from renewal.validation import simulate

solve = renewal.solve


def on_one_level(model, names=None, level=1):
    grid = dataclasses.replace(model.plan(), level=level)
    return evaluate(model, grid, names and tuple(names))


def assert_simulated(model, names=None, level=1, paths=20_000):
    """Each number must be within 4.5 standard errors, or 12 events that no path met."""
    values = on_one_level(model, names, level)
    simulation = simulate(model, paths=paths, seed=1, results=list(values))
    for name, value in values.items():
        mean, error = simulation._as_seen[name]
        assert np.shape(value) == np.shape(mean), name
        allowed = 4.5 * error + np.where(error > 1e-12, 0.0, 12 / paths)
        assert np.all(abs(value - mean) <= allowed), (name, value, mean, error)
    return values, simulation
