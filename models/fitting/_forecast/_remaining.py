"""The law of the time that units have left, if the parameters have some values.

An outlook gives the survival of each unit from when it was last seen, in the fit's unit of time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from renewal.models.fitting._forecast._fleets import Fleet
from renewal.models.fitting._forecast._futures import CHANCES, sample_futures
from renewal.models.fitting._forecast._state import States, states_of
from renewal.models.fitting._likelihood import Values
from renewal.models.fitting._lives._data import ageing
from renewal.models.fitting._lives._laws import logs
from renewal.models.fitting._wear._gains import (
    GammaGains,
    VaryingGains,
    gains_over,
    solve_rising,
    stays_below,
)

QUANTILES = {"remaining_life_p05": 0.05, "median_remaining_life": 0.5, "remaining_life_p95": 0.95}
# The mean is the integral of the survival, by a Gauss rule between each two of these quantiles.
_PANELS = np.array([1e-6, 0.05, 0.5, 0.95, 1 - 1e-9])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# Quantiles are sought between these logarithms of a rough life.
_SHORTEST, _LONGEST = -25.0, 20.0
_STATES_AT_ONCE = 10_000


class WearOutlook:
    """A unit has failed by a time if it has gained its margin to the failure level by then."""

    def __init__(self, fleet: Fleet, values: Values, level: float) -> None:
        self.fleet, self.values, self.units = fleet, values, fleet.history
        self.failure = failure = fleet.fit._sign * level
        self.states = states = states_of(self.units, values, failure)
        # With noise, a unit counts as failed if that is more likely than not.
        self.failed = np.bincount(states.unit, states.chance * (states.wear >= failure)) >= 0.5
        self.band, self.futures = np.zeros(states.unit.size, int), None
        if fleet.fit.profiles:
            margin = failure - self.units.last.level.min()
            self.futures = sample_futures(values, fleet.fit._estimate.values, margin, fleet.notes)
            rows, self.band = np.divmod(np.arange(states.unit.size * CHANCES.size), CHANCES.size)
            chance = states.chance[rows] * CHANCES[self.band]
            self.states = states.take(rows)._replace(chance=chance)
        self.width = self.states.unit.size / self.failed.size

    def survival(self, part: slice, chance_of: Any = stays_below) -> Callable[..., np.ndarray]:
        """For a run of units: the chance to stay below a wear for some times, in a row for each."""
        rows = slice(*np.searchsorted(self.states.unit, [part.start, part.stop]))
        states, band = self.states.take(rows), self.band[rows, None]
        owner = states.unit - part.start
        firsts = np.flatnonzero(np.diff(owner, prepend=-1))

        def chance(time: np.ndarray, wear: Any = self.failure) -> np.ndarray:
            margin = (wear[owner] if np.ndim(wear) else wear) - states.wear[:, None]
            below = chance_of(self._gains(states, band, time[owner]), margin)
            return np.add.reduceat(states.chance[:, None] * below, firsts)

        return chance

    def rough_life(self, part: slice) -> np.ndarray:
        """When an average unit gains the margin, and a little more."""
        values, last = self.values, self.units.last
        margin = np.maximum(self.failure - last.level[part], 0.0) + values.get("noise", 0.0)
        if "rate" not in values:
            mean, variance = np.abs(gains_over(values, 0.0, 1.0).moments())
            return (margin + np.sqrt(margin * variance / mean) + 1e-9 * variance / mean) / mean
        needed = (values["rate"] * margin + 1) / np.mean(values["shape"])
        age, exponent = last.age[part], values.get("exponent", 1.0)
        return np.maximum((age**exponent + needed) ** (1 / exponent) - age, 1e-12 * age)

    def _gains(self, states: States, band: np.ndarray, time: np.ndarray) -> Any:
        units, values = self.units, self.values
        if self.futures is None:
            laws = gains_over(values, units.last.age[states.unit, None], time)
        else:
            shape = self.futures.at(time, units.profile[states.unit, None], band)
            laws = GammaGains(shape, values["rate"])
        if values.get("rate_variation"):
            return VaryingGains(laws.shape, states.weight[:, None], states.size[:, None])
        return laws


class LifeOutlook:
    """A unit lives on from its `age` under the law, at the `pace` that its covariates give it.

    It has run for the time `since`, since it was new or last repaired.
    """

    def __init__(self, fleet: Fleet, values: Values) -> None:
        (lives, going), self.values, self.law = fleet.history, values, fleet.fit._build(values)
        # A system whose record ends in a failure starts its next run at that age.
        rows = np.sort(np.append(np.arange(going.size), np.flatnonzero(going & lives.failed)))
        is_last = going[rows] & (np.diff(rows, append=-1) != 0)
        aged = ageing(runs := lives.take(rows), fleet.fit.repairs)(values)
        self.since = fleet.pace * (runs.time - runs.before)[is_last]
        self.age, self.width = fleet.pace * aged.time[is_last], 1.0
        self.pace = np.exp(-lives.covariates[going] @ values.get("effect", np.zeros(0)))
        self.failed = np.zeros(self.age.size, bool)

    def survival(self, part: slice) -> Callable[[np.ndarray], np.ndarray]:
        """For a run of units: the chance to work for some further times, in a row for each."""
        age, pace = self.age[part, None], self.pace[part, None]
        so_far = logs(self.law, age)
        return lambda time: np.nan_to_num(np.exp(logs(self.law, age + pace * time) - so_far))

    def rough_life(self, part: slice) -> np.ndarray:
        """The median, to within a small factor."""
        survival, ends = self.survival(part), np.full((self.age[part].size, 1), 150.0)
        return np.exp(solve_rising(lambda at: 0.5 - survival(np.exp(at)), -ends, ends, 9)[:, 0])


def remaining(outlook: Any, unread: np.ndarray, ahead: Any, pace: float) -> dict[str, np.ndarray]:
    """The mean and the quantiles of each life from now, and its chance to end in the time `ahead`.

    A unit has been `unread` for some time, in which it may have failed.
    """
    size, parts = max(1, int(_STATES_AT_ONCE / outlook.width)), []
    for start in range(0, unread.size, size):
        part = slice(start, min(start + size, unread.size))
        with np.errstate(all="ignore"):
            survival, since = outlook.survival(part), pace * unread[part, None]
            lives = _lives(survival, outlook.rough_life(part)[:, None], since)
            parts.append({name: one / pace for name, one in lives.items()})
            if ahead is not None:
                lasts = survival(since + pace * ahead[part, None])[:, 0]
                parts[-1]["failure_probability"] = (1 - lasts).clip(0, 1)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _lives(survival: Any, rough: np.ndarray, unread: np.ndarray) -> dict[str, np.ndarray]:
    logs = solve_rising(
        lambda logs: np.log1p(-_PANELS) - np.log(survival(rough * np.exp(logs)) + 1e-300),
        *(np.full((rough.size, _PANELS.size), end) for end in (_SHORTEST, _LONGEST)),
    )
    edges = np.maximum(rough * np.exp(logs), unread)
    # In the logarithm of time, where a long tail is smooth. Before the first edge, all survive.
    widths = np.diff(np.log(edges))[..., None] / 2
    times = edges[:, 1:, None] * np.exp(widths * (_NODES - 1))
    times = np.c_[times.reshape(rough.size, -1), edges[:, :1], edges[:, -1:] * [0.9, 1]]
    *_, first, near, far = (lasting := survival(times)).T
    weights = (widths * _WEIGHTS).reshape(rough.size, -1)
    mean = np.sum((lasting * times)[:, :-3] * weights, axis=1) + first * (edges - unread)[:, 0]
    # Beyond the last, the survival goes on as a power. One that falls too slowly has no mean.
    power = np.log(near / far) / -np.log(0.9)
    mean += np.where(far > 0, np.where(power > 1, far * edges[:, -1] / (power - 1), np.inf), 0.0)
    left = np.select([logs <= _SHORTEST, logs > _LONGEST - 1e-3], [0.0, np.inf], edges - unread)
    quantiles = {name: left[:, _PANELS.tolist().index(one)] for name, one in QUANTILES.items()}
    return {"mean_remaining_life": mean} | quantiles
