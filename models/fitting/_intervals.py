"""Standard errors by the delta method, Var g(θ) ≈ g′ Cov(θ) g′ᵀ, and confidence intervals.

An interval reaches down by the root sum of squares of the falls of g at the ends of the fit's axes,
and up by that of its rises. For a quadratic likelihood and a linear g, that is the delta method's
interval; otherwise it keeps the skew of both. Towards more scatter the other axes lengthen, so a
limit that lies partly along the scatter's axis counts their moves for more.
"""

from collections import OrderedDict
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from scipy.special import expit, logit, ndtri

from renewal import InputError, Result, Results
from renewal.display import Table, format_value

if TYPE_CHECKING:
    import pandas

_TINY = 1e-300
_SCALES: dict[str, tuple[Any, Any]] = {
    "linear": (np.asarray, np.asarray),
    "log": (lambda x: np.log(np.maximum(x, _TINY)), lambda x: np.where(x > -690, np.exp(x), 0.0)),
    "logit": (
        lambda x: logit(np.clip(x, _TINY, 1 - 1e-16)),
        lambda x: np.where(x > -690, expit(x), 0.0),
    ),
    "square": (np.square, lambda x: np.sqrt(np.maximum(x, 0.0))),
}


class Intervals(Results):
    """Results whose `error` is the standard error that a fit leaves, with confidence intervals.

    Attributes
    ----------
    limits
        The ends of each interval; see `interval`.
    confidence
        The share of data sets for which an interval holds the true value.
    """

    limits: dict[str, tuple[Any, Any]]
    confidence: float = eqx.field(static=True)

    def interval(self, name: str) -> tuple[Any, Any]:
        """The low and the high end for one result."""
        if name not in self:
            raise InputError.unknown("result", name, self)
        return self.limits[name]

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The values and errors, and the ends under ``NAME_low`` and ``NAME_high``."""
        return super().to_arrays() | {
            f"{name}_{side}": np.array(end)
            for name in self
            for side, end in zip(("low", "high"), self.limits[name], strict=True)
        }

    def to_frame(self) -> "pandas.DataFrame":
        """A data frame of `value`, `error`, `low` and `high`, indexed by the name of the result."""
        low, high = self._ends()
        return super().to_frame().assign(low=low, high=high)

    def _table(self) -> Table:
        rows = [
            [*row, self._interval_text(name, index)]
            for row, (name, index, *_) in zip(super()._table().rows, self._entries(), strict=True)
        ]
        title = f"{100 * self.confidence:g}% interval"
        return Table(["result", "value", "standard error", title], rows)

    def _interval_text(self, name: str, index: tuple[int, ...]) -> str:
        """Each end with the digits that its uncertainty supports, and at least three."""
        value, error, *ends = (np.asarray(one)[index] for one in (*self[name], *self.limits[name]))
        if np.isnan(error) and ends[0] == ends[1]:
            return "stays on its bound"
        return " to ".join(
            format_value(
                end, min(np.fmax(error, abs(float(end) - float(value)) / 4), abs(end) / 10)
            )
            for end in ends
        )

    def _ends(self) -> np.ndarray:
        return np.hstack([np.reshape(self.limits[name], (2, -1)) for name in self])


class Linearised(NamedTuple):
    """A value with its derivatives in the estimates along a last axis, and the range it keeps to.

    `scale` is where it is nearest to linear: "linear", "log", "logit" or "square". On the last
    three it stays in range, and follows the skew of a small probability or a long life. `at_ends`
    has two further axes, for its values at the ends of the fit's axes; NaN where it has none.
    An `interval` that is known replaces those. A value that is `held` by a bound has no slopes to
    give it a standard error.
    """

    value: Any
    slopes: Any
    scale: str = "linear"
    low: Any = -np.inf
    high: Any = np.inf
    at_ends: Any = np.nan
    interval: Any = None
    held: bool = False

    def along(self, tangents: np.ndarray) -> np.ndarray:
        """Its values at the ends of the axes. Where it has none, its slopes give them."""
        with np.errstate(all="ignore"):
            shifts = np.einsum("...i,aei->...ae", self.slopes, tangents)
            linear = _shifted(np.asarray(self.value)[..., None, None], shifts, self.scale)
        return np.where(np.isnan(self.at_ends), linear, self.at_ends)


def delta_method(
    quantities: Mapping[str, Linearised],
    covariance: np.ndarray,
    confidence: float,
    tangents: np.ndarray,
    widening: np.ndarray,
) -> Intervals:
    """The intervals of quantities that depend on estimates with this covariance.

    `tangents` move the estimates to the ends of their axes. `Estimate` defines `widening`.
    """
    check_confidence(confidence)
    results, limits = {}, {}
    for name, quantity in quantities.items():
        value, slopes = np.asarray(quantity.value, float), np.asarray(quantity.slopes, float)
        # Scaled, so that the square of a rare event's slope does not underflow.
        size = np.abs(slopes).max(axis=-1)
        with np.errstate(all="ignore"):
            units = slopes / np.where(size > 0, size, 1.0)[..., None]
            variance = np.einsum("...i,ij,...j", units, covariance, units)
            error = np.where(np.isinf(value), 0.0, size * np.sqrt(np.maximum(variance, 0.0)))
            ends = quantity.interval or between_ends(
                value, quantity.along(tangents), quantity.scale, widening
            )
            low, high = (np.clip(end, quantity.low, quantity.high)[()] for end in ends)
            # On a bound the slopes vanish, and the error is the one that the interval implies.
            reach = np.where(low == high, np.nan if quantity.held else 0.0, high - low)
            error = np.where(error == 0, reach / -ndtri((1 - confidence) / 2), error)
        results[name], limits[name] = Result(value[()], error[()]), (low, high)
    return Intervals(OrderedDict(results), limits, confidence)


def between_ends(
    value: np.ndarray, at_ends: np.ndarray, scale: str, widening: np.ndarray
) -> list[np.ndarray]:
    """The interval of a value, from what it is at both ends of each axis."""
    there, back = _SCALES[scale]
    with np.errstate(all="ignore"):
        moves = there(at_ends) - there(value)[..., None, None]
        lowest, highest = (_reach(np.maximum(sign * moves, 0), widening) for sign in (-1, 1))
        ends = (
            np.minimum(back(there(value) - lowest), value),
            np.maximum(back(there(value) + highest), value),
        )
    # An infinite value makes no moves, and may be finite at some ends.
    plain = (np.fmin(value, at_ends.min((-2, -1))), np.fmax(value, at_ends.max((-2, -1))))
    return [np.where(np.isfinite(value), *pair) for pair in zip(ends, plain, strict=True)]


def check_confidence(confidence: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise InputError(f"confidence = {confidence!r} must lie between 0 and 1, as 0.95 does")


def _reach(moves: np.ndarray, widening: Any) -> np.ndarray:
    """The length of moves in one direction, which are given by axis and end."""
    farther = moves.max(axis=-1)
    if np.any(widening):
        # The share of the way to each end at which the limit lies.
        shares = (
            moves
            * (moves == farther[..., None])
            / np.linalg.norm(farther, axis=-1)[..., None, None]
        )
        farther = farther * np.exp(np.einsum("...ae,aeb->...b", np.nan_to_num(shares), widening))
    return np.linalg.norm(farther, axis=-1)


def _shifted(value: np.ndarray, shift: np.ndarray, scale: str) -> np.ndarray:
    if scale == "log":
        return np.where(value > 0, value * np.exp(shift / value), value + shift)
    if scale == "logit":
        # Nearer to 1 than this, the distance from it is mostly rounding.
        inside = (value > 0) & (value < 1 - 1e-12)
        return np.where(inside, expit(logit(value) + shift / (value * (1 - value))), value + shift)
    return value + shift
