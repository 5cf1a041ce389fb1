"""What its own readings say of each unit now: its true wear, and its own rate.

A unit that has gathered the shape A and the wear D has a rate of gamma law with shape k + A and
rate k / β + D, where k = rate_variation⁻². With noise its wear is a mixture over the filter's
nodes, and on each node its rate is given the gamma law that has the right mean and variance.
"""

from typing import Any, NamedTuple

import numpy as np

from renewal.models.fitting._readings import Paths
from renewal.models.fitting._wear._filter import filter_paths, nodes
from renewal.models.fitting._wear._increments import Increments
from renewal.models.fitting._wear._normal import innovations

_FILTER_LEVEL = 1
_NEGLIGIBLE = 1e-9


class Units(NamedTuple):
    """The present life of each unit, at its last reading.

    `history` holds the increments of those lives, and `read_twice` says which units have any.
    """

    paths: Paths
    last: Paths
    history: Increments
    read_twice: np.ndarray
    profile: np.ndarray | None = None


class States(NamedTuple):
    """What units may be like, each with a `chance`, ordered by the `unit` that they belong to.

    The rate has the gamma law of `weight` and `size`, where units vary.
    """

    unit: np.ndarray
    chance: np.ndarray
    wear: np.ndarray
    weight: np.ndarray
    size: np.ndarray

    def take(self, rows: Any) -> "States":
        """Some of the states."""
        return States(*(part[rows] for part in self))


def present_lives(paths: Paths, shares: np.ndarray | None, kept: np.ndarray) -> Units:
    """The last path of each unit that is `kept`. `shares` are those of all increments."""
    is_last = (np.diff(paths.unit, append=-1) != 0) & kept[paths.unit]
    present = np.isin(paths.path, paths.path[is_last])
    history = Increments.of(paths, shares).take(present[paths.ends])
    read_twice = np.bincount(paths.path)[paths.path[is_last]] > 1
    return Units(paths, paths.take(is_last), history, read_twice)


def states_of(units: Units, values: dict[str, Any], failure: float) -> States:
    """The states of units, if the parameters have these values."""
    history, read, level = units.history, units.read_twice, units.last.level
    noise, variation = values.get("noise", 0.0), values.get("rate_variation", 0.0)
    errors = nodes(_FILTER_LEVEL) if noise else np.zeros(1)
    chance = np.where(units.last.exact[:, None], errors == 0, np.exp(-(errors**2) / 2))
    prior = max(variation, 1e-5) ** -2
    weight, size = (
        np.full(chance.shape, prior),
        np.full(chance.shape, prior / values.get("rate", 1)),
    )
    wear = level[:, None] - noise * errors
    if "drift" in values and not noise:
        # A path that has reached the failure level has failed, even if it fell back.
        paths = units.paths
        passed = paths.entry[np.isin(paths.path, paths.path[paths.level >= failure])]
        wear[np.isin(units.last.entry, passed)] = failure
    elif "drift" in values and read.any():
        # The last error is normal, and shows only in the last gain.
        ends = np.flatnonzero(np.diff(history.path, append=-1))
        score, _, deviation = (part[ends, None] for part in innovations(history, values))
        share = noise / deviation
        wear[read] = level[read, None] - noise * (share * score + np.sqrt(1 - share**2) * errors)
    elif noise and read.any():
        found = filter_paths(history, values, _FILTER_LEVEL)
        masses = np.maximum(found.masses, 1e-300)
        chance[read] = total = masses.sum(axis=1)
        if found.rates.shape[1] > 1:
            rates = found.rates[..., None]
            mean = np.sum(masses * rates, axis=1) / total
            variance = np.sum(masses * (rates - mean[:, None]) ** 2, axis=1) / total
            size[read] = mean / np.maximum(variance, 1e-10 * mean**2)
            weight[read] = size[read] * mean
    elif variation and read.any():
        weight[read, 0] += np.bincount(history.path, history.laws(values).shape)
        size[read, 0] += np.bincount(history.path, history.gain)
    kept = np.nonzero(chance > _NEGLIGIBLE * chance.sum(axis=1, keepdims=True))
    chance = chance[kept] / np.bincount(kept[0], chance[kept])[kept[0]]
    return States(kept[0], chance, wear[kept], weight[kept], size[kept])
