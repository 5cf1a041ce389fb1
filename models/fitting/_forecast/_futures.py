"""The gamma shape that a unit will gather, when its usage profile changes at random.

Histories of the chain are sampled with a fixed seed. At each time their totals are sorted into
bands, whose means stand for them.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

_MOST_STEPS = 3000
_TOO_LONG = (
    f"The usage was sampled up to its limit of {_MOST_STEPS} units of time. For longer lives, the "
    "spread that it adds is overstated."
)
_HISTORIES = 4000
_MOST_TIMES = 150
# Narrow bands in the tails, which decide the outer quantiles of a life.
_EDGES = np.round(_HISTORIES * np.r_[0, ndtr(np.linspace(-2.8, 2.8, 19)), 1]).astype(int)
CHANCES = np.diff(_EDGES) / _HISTORIES


class Futures(NamedTuple):
    """`totals` by time, first profile and band, at whole `times` from 0."""

    times: np.ndarray
    totals: np.ndarray

    def at(self, time: np.ndarray, profile: np.ndarray, band: np.ndarray) -> np.ndarray:
        """The totals at any times. Past the last, each band keeps its mean pace."""
        last = self.times[-1]
        inside = np.minimum(time, last)
        after = np.searchsorted(self.times, inside).clip(1)
        share = (self.times[after] - inside) / (self.times[after] - self.times[after - 1])
        early, late = self.totals[after - 1, profile, band], self.totals[after, profile, band]
        return (late + share * (early - late)) * np.maximum(time / last, 1.0)


def sample_futures(values: Any, best: Any, margin: float, notes: list[str]) -> Futures:
    """The totals of shape from each profile, until the mildest has surely gained a margin.

    That is judged by the `best` values, so that all values share their random numbers.
    """
    needed = best["rate"] * max(margin, 0.0) + 1
    needed = (needed + 4 * np.sqrt(needed)) * (1 + 3 * best.get("rate_variation", 0.0))
    if needed / best["shape"].mean() > _MOST_STEPS and _TOO_LONG not in notes:
        notes.append(_TOO_LONG)
    steps = int(np.clip(needed / best["shape"].min(), 2, _MOST_STEPS))
    shapes, bounds = values["shape"], np.cumsum(values["transition"], axis=1)[:, :-1]
    times = np.unique(np.r_[0, np.geomspace(1, steps, _MOST_TIMES).round()]).astype(int)
    profile: Any = np.repeat(np.arange(shapes.size)[:, None], _HISTORIES, axis=1)
    rng, total = np.random.default_rng(0), np.zeros(profile.shape)
    totals = [np.zeros((shapes.size, CHANCES.size))]
    # Evenly spread chances, dealt out anew at each step, so that rare moves get their due share.
    evenly = (np.arange(_HISTORIES) + 0.5) / _HISTORIES
    for stretch in np.diff(times):
        for _ in range(stretch):
            total += shapes[profile]
            chances = rng.permutation(evenly)
            profile = sum(chances > bound[profile] for bound in bounds.T)
        totals.append(np.add.reduceat(np.sort(total), _EDGES[:-1], axis=1) / np.diff(_EDGES))
    return Futures(times, np.array(totals))
