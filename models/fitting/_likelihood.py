"""What every fit is made of: a log-likelihood of named parameters, and a chart to search it in.

A kind of data supplies these two. `_search` finds the maximum, and `_profile` its limits.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from renewal import InputError

Values = dict[str, Any]

# Stands for the log-likelihood of impossible data, in a number that a line search can halve.
IMPOSSIBLE = -1e30


class Coordinate(NamedTuple):
    """One direction of the search, of order 1.

    Attributes
    ----------
    key, entry
        The parameter that it frees, and its place if that is a list.
    advice
        What to do if the data do not determine it.
    starts
        Its value at each start of the search, or one for all.
    scatter
        1 if the scatter of the data grows along it, -1 if it falls, and 0 for a mean.
    size, means
        How many observations tell of that scatter, and how many means are fitted to them.
    bounds
        Where its parameter may be best on a bound. The chart is mirrored there, as a square is.
    power
        The standard errors of the later coordinates go as this power of its exponential.
    hidden
        Whether noise or rounding may hide this scatter, so that `size` overstates what is known.
    """

    key: str
    advice: str
    starts: Any = 0.0
    scatter: int = 0
    size: float = np.inf
    means: int = 1
    bounds: tuple[float, ...] = ()
    hidden: bool = False
    power: float = 0.0
    entry: int = 0

    def undetermined(self) -> InputError:
        """The error for a likelihood that has no clear peak along it."""
        return InputError(
            f"the data do not determine {self.key}: the likelihood has no clear maximum in it. "
            f"{self.advice}"
        )


class Chart:
    """The coordinates that `fix` leaves free. `values` takes all of them, by their keys."""

    def __init__(
        self,
        coordinates: Sequence[Coordinate],
        values: Callable[[dict[str, float]], Values],
        fix: Mapping[str, float],
    ) -> None:
        held = [one for one in coordinates if one.key in fix]
        for key in fix.keys() - {one.key for one in held}:
            raise InputError.unknown("key of --fix", key, [one.key for one in coordinates])
        if len(held) == len(coordinates):
            raise InputError("--fix leaves nothing to fit. Give the study these values instead")
        # The corrections for small samples are for a scatter and means that are all fitted.
        plain: Any = {"size": np.inf} if any(not one.bounds for one in held) else {}
        self.coordinates = [one._replace(**plain) for one in coordinates if one.key not in fix]
        self.keys = [one.key for one in self.coordinates]
        starts = np.broadcast_arrays(*(np.ravel(one.starts) for one in self.coordinates))
        self.starts = list(np.transpose(starts).astype(float))
        self._values, self._fix = values, fix
        self._held = {one.key: np.ravel(one.starts)[0] for one in held}

    def values(self, point: np.ndarray) -> Values:
        """The parameters at a point."""
        found = self._values(self._held | dict(zip(self.keys, point, strict=True)))
        return {key: self._fix.get(key, value) for key, value in found.items()}


class Likelihood:
    """A log-likelihood of parameters, as a function of the points of a chart.

    `stride` is the step of differences in standard errors. It is larger for a likelihood that is
    itself approximated, and its square is the gain in height at which a search ends.
    """

    def __init__(self, chart: Chart, height: Callable[[Values], Any], stride: float = 0.01) -> None:
        self.chart, self.height, self.stride = chart, height, stride
        # SciPy asks for the same point again and again.
        self._known: dict[bytes, float] = {}

    def __call__(self, point: np.ndarray) -> float:
        """Also where parameters overflow or the data are impossible."""
        if (key := point.tobytes()) not in self._known:
            with np.errstate(all="ignore"):
                height = float(self.height(self.chart.values(point)))
            self._known[key] = height if IMPOSSIBLE < height < np.inf else IMPOSSIBLE
        return self._known[key]
