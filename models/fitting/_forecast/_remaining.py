"""The law of the time that units have left. A unit has failed by τ if it gains its margin by τ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from renewal.models.fitting._forecast._futures import CHANCES, Futures
from renewal.models.fitting._forecast._state import States, Units, states_of
from renewal.models.fitting._readings import Paths
from renewal.models.fitting._wear._gains import GammaGains, VaryingGains, gains_over, solve_rising

QUANTILES = {"remaining_life_p05": 0.05, "median_remaining_life": 0.5, "remaining_life_p95": 0.95}
# The mean is the integral of the survival, by a Gauss rule between each two of these quantiles.
_PANELS = np.array([1e-6, 0.05, 0.5, 0.95, 1 - 1e-8])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# Quantiles are sought between these logarithms of a rough life.
_SHORTEST, _LONGEST = -25.0, 12.0
_UNITS_AT_ONCE = 200


class Outlook:
    """The wear to come of some units, if the parameters have some values.

    Each has been `unread` for some time, in which it may have failed. Its results count from then.
    """

    def __init__(
        self, units: Units, values: dict[str, Any], futures: Futures | None, unread: np.ndarray
    ) -> None:
        self.units, self.values, self.futures, self.unread = units, values, futures, unread
        self.states = states = states_of(units, values)
        self.band = np.zeros(states.unit.size, int)
        if futures is not None:
            rows, self.band = np.divmod(np.arange(states.unit.size * CHANCES.size), CHANCES.size)
            self.states = states.take(rows)._replace(
                chance=states.chance[rows] * CHANCES[self.band]
            )

    def below(self, part: slice) -> Callable[[Any, Any], np.ndarray]:
        """For a run of units: the chance to be below a wear after a time, in a row for each."""
        rows = slice(*np.searchsorted(self.states.unit, [part.start, part.stop]))
        states, band = self.states.take(rows), self.band[rows, None]
        owner = states.unit - part.start
        firsts = np.flatnonzero(np.diff(owner, prepend=-1))

        def chance(wear: Any, time: np.ndarray) -> np.ndarray:
            margin = (wear[owner] if np.ndim(wear) else wear) - states.wear[:, None]
            below = self._gains(states, band, time[owner]).cdf(np.maximum(margin, 0.0))
            return np.add.reduceat(states.chance[:, None] * below, firsts)

        return chance

    def results(self, failure: float, within: float | None) -> dict[str, np.ndarray]:
        """The mean and the quantiles of the time to the wear `failure`, and its chance `within`."""
        count = self.units.last.level.size
        size = _UNITS_AT_ONCE * max(1, 50 * count // self.states.unit.size)
        parts = [
            self._results(slice(start, min(start + size, count)), failure, within)
            for start in range(0, count, size)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def rough_life(self, failure: float, part: slice) -> np.ndarray:
        """When an average unit gains the margin, and a little more."""
        values, last = self.values, self.units.last
        margin = np.maximum(failure - last.level[part], 0.0) + values.get("noise", 0.0)
        if "mean" in values:
            grain = values["mean"] ** 2 / values["shape"]
            return (margin + np.sqrt(margin * grain) + 1e-9 * grain) / values["mean"]
        needed = (values["rate"] * margin + 1) / np.mean(values["shape"])
        age, exponent = last.age[part], values.get("exponent", 1.0)
        return np.maximum((age**exponent + needed) ** (1 / exponent) - age, 1e-12 * age)

    def _gains(self, states: States, band: np.ndarray, time: np.ndarray) -> Any:
        units, values = self.units, self.values
        if self.futures is None or units.profile is None:
            laws = gains_over(values, units.last.age[states.unit, None], time)
        else:
            shape = self.futures.at(time, units.profile[states.unit, None], band)
            laws = GammaGains(shape, values["rate"])
        if values.get("rate_variation"):
            return VaryingGains(laws.shape, states.weight[:, None], states.size[:, None])
        return laws

    def _results(self, part: slice, failure: float, within: float | None) -> dict[str, np.ndarray]:
        below, rough = self.below(part), self.rough_life(failure, part)[:, None]
        logs = solve_rising(
            lambda logs: 1 - below(failure, rough * np.exp(logs)) - _PANELS,
            *(np.full((rough.size, _PANELS.size), end) for end in (_SHORTEST, _LONGEST)),
        )
        unread = self.unread[part, None]
        edges = np.maximum(rough * np.exp(logs), unread)
        widths = np.diff(edges, prepend=unread)[..., None] / 2
        times = edges[..., None] + widths * (_NODES - 1)
        survival = below(failure, np.maximum(times.reshape(rough.size, -1), 1e-11 * rough))
        mean = np.sum(survival.reshape(times.shape) * widths * _WEIGHTS, axis=(1, 2))
        results = {"mean_remaining_life": mean}
        for name, chance in QUANTILES.items():
            at = _PANELS.tolist().index(chance)
            results[name] = np.where(logs[:, at] > _SHORTEST, edges[:, at] - unread[:, 0], 0.0)
        if within is not None:
            results["failure_probability"] = (1 - below(failure, within + unread)[:, 0]).clip(0, 1)
        return results


class Fans(NamedTuple):
    """What a picture needs of the units, by their rank in `order`, in the levels of the data."""

    outlook: Outlook
    paths: Paths
    order: np.ndarray
    sign: float
    failure: float

    def name(self, rank: int) -> str:
        """A unit's name."""
        return self.paths.names[self.outlook.units.last.unit[self.order[rank]]]

    def readings(self, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """The times and levels of a unit's present life."""
        last = self.paths.entry == self.outlook.units.last.entry[self.order[rank]]
        rows = self.paths.path == self.paths.path[last]
        return self.paths.time[rows], self.sign * self.paths.level[rows]

    def band(self, rank: int, ahead: np.ndarray) -> np.ndarray:
        """The three quantiles of its true level at some times after its last reading."""
        at, states = self.order[rank], self.outlook.states
        below, lowest = self.outlook.below(slice(at, at + 1)), states.wear[states.unit == at].min()
        chances, times = np.repeat(list(QUANTILES.values()), ahead.size), np.tile(ahead, 3)[None]
        reach = 3 * abs(self.failure - lowest) + np.ptp(self.paths.level)
        ends = (np.full(times.shape, end) for end in (lowest, lowest + reach))
        wear = solve_rising(lambda wear: below(wear, times) - chances, *ends)
        return self.sign * wear.reshape(3, -1)
