"""The increments on which a likelihood rests."""

from typing import Any, NamedTuple

import numpy as np

from renewal.models.fitting._readings import Paths
from renewal.models.fitting._wear._gains import Gains, gains_over


class Increments(NamedTuple):
    """One entry for each increment, ordered by path and time. Paths count from 0.

    `age` is that at its start, `exact` whether its start is known without noise, and `shares` has
    a column for its share of time in each usage profile.
    """

    path: np.ndarray
    age: np.ndarray
    duration: np.ndarray
    gain: np.ndarray
    exact: np.ndarray
    shares: np.ndarray | None = None

    @classmethod
    def of(cls, paths: Paths, shares: np.ndarray | None = None) -> "Increments":
        """Those of some paths. A path that was read once has none, and is not counted."""
        starts = paths.ends - 1
        path = np.cumsum(np.diff(paths.path[starts], prepend=-1) != 0) - 1
        return cls(path, paths.age[starts], *paths.increments(), paths.exact[starts], shares)

    @property
    def firsts(self) -> np.ndarray:
        """The first increment of each path."""
        return np.flatnonzero(np.diff(self.path, prepend=-1))

    def laws(self, values: dict[str, Any]) -> Gains:
        """Of the gains of an average unit."""
        return gains_over(values, self.age, self.duration, self.shares)

    def take(self, rows: Any) -> "Increments":
        """Some of them, with their paths counted anew."""
        taken = Increments(*(part if part is None else part[rows] for part in self))  # type: ignore[arg-type]
        return taken._replace(path=np.cumsum(np.diff(taken.path, prepend=-1) != 0) - 1)

    def thinned(self, most: int) -> "Increments":
        """About `most` of them: whole paths where there are enough, and else stretches of paths."""
        rank = np.arange(self.path.size) - self.firsts[self.path]
        pieces = np.cumsum(rank % (most // 20) == 0) - 1
        kept = pieces % -(-self.path.size // most) == 0
        return self._replace(path=pieces).take(kept)
