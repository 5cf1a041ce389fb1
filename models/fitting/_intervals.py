"""Standard errors by the delta method, Var g(θ) ≈ g′ Cov(θ) g′ᵀ, and confidence intervals.

Where a fit has axes, an interval reaches down by the root sum of squares of the falls of g at their
ends, and up by that of its rises. For a quadratic likelihood and a linear g, that is the delta
method's interval; otherwise it keeps the skew of both.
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
        errors = (error for *_, error in self._entries())
        rows = [
            [*row, f"{format_value(low, error)} to {format_value(high, error)}"]
            for row, error, low, high in zip(
                super()._table().rows, errors, *self._ends(), strict=True
            )
        ]
        title = f"{100 * self.confidence:g}% interval"
        return Table(["result", "value", "standard error", title], rows)

    def _ends(self) -> np.ndarray:
        return np.hstack([np.reshape(self.limits[name], (2, -1)) for name in self])


class Linearised(NamedTuple):
    """A value with its derivatives in the estimates along a last axis, and the range it keeps to.

    `scale` is where it is nearest to linear: "linear", "log", "logit" or "square". On the last
    three it stays in range, and follows the skew of a small probability or a long life. `at_ends`
    has two further axes, for its values at the ends of the fit's axes; NaN where it has none.
    """

    value: Any
    slopes: Any
    scale: str = "linear"
    low: Any = -np.inf
    high: Any = np.inf
    at_ends: Any = np.nan


def delta_method(
    quantities: Mapping[str, Linearised],
    covariance: np.ndarray,
    confidence: float,
    tangents: np.ndarray | None = None,
) -> Intervals:
    """The intervals of quantities that depend on estimates with this covariance.

    With `tangents`, the moves of the estimates to the ends of their axes, they follow those.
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
            if tangents is None:
                reach = -ndtri((1 - confidence) / 2) * error
                ends = [_shifted(value, sign * reach, quantity.scale) for sign in (-1, 1)]
            else:
                shifts = np.einsum("...i,aei->...ae", slopes, tangents)
                linear = _shifted(value[..., None, None], shifts, quantity.scale)
                at_ends = np.where(np.isfinite(quantity.at_ends), quantity.at_ends, linear)
                ends = between_ends(value, at_ends, quantity.scale)
            low, high = (np.clip(end, quantity.low, quantity.high)[()] for end in ends)
        results[name], limits[name] = Result(value[()], error[()]), (low, high)
    return Intervals(OrderedDict(results), limits, confidence)


def between_ends(value: np.ndarray, at_ends: np.ndarray, scale: str) -> list[np.ndarray]:
    """The interval of a value, from what it is at both ends of each axis."""
    there, back = _SCALES[scale]
    with np.errstate(all="ignore"):
        moves = there(at_ends) - there(value)[..., None, None]
        lowest, highest = (
            np.linalg.norm(np.maximum(sign * moves, 0).max(-1), axis=-1) for sign in (-1, 1)
        )
        ends = [
            np.minimum(back(there(value) - lowest), value),
            np.maximum(back(there(value) + highest), value),
        ]
    return [np.where(np.isfinite(value), end, value) for end in ends]


def check_confidence(confidence: float) -> None:
    """Refuse a confidence level that is not a probability."""
    if not (isinstance(confidence, Real) and 0 < confidence < 1):
        raise InputError(f"confidence = {confidence!r} must lie between 0 and 1, as 0.95 does")


def _shifted(value: np.ndarray, shift: np.ndarray, scale: str) -> np.ndarray:
    if scale == "log":
        return np.where(value > 0, value * np.exp(shift / value), value + shift)
    if scale == "logit":
        # Nearer to 1 than this, the distance from it is mostly rounding.
        inside = (value > 0) & (value < 1 - 1e-12)
        return np.where(inside, expit(logit(value) + shift / (value * (1 - value))), value + shift)
    return value + shift
