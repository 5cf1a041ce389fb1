"""One number to optimise, and its coordinate z from 0 to 1.

A bounded range is linear in z. An unbounded one is covered by a window, which the search may widen.
The window is stretched: it is linear in asinh((x − origin) / unit), which is logarithmic away from
the origin. Whole numbers divide their window into equal cells.
"""

import math
from typing import NamedTuple

import numpy as np

from renewal._optimize._entries import Entry
from renewal.parameters import Range

# The search stays this far inside 0 and 1, because slopes may be infinite at the very ends.
INSET = 1e-6
# The first window of whole numbers, and the factor by which it grows. Larger ones reach a distant
# optimum sooner, but a model's grid often grows with the largest value in the window.
_WHOLE_WINDOW = 12
_WHOLE_WIDENING = 8
# The points in a scan, which trade evaluations against the chance of missing a narrow basin. Whole
# numbers get more, having no slopes to show a dip. A sparse scan is for one of several keys.
_MARKS, _WHOLE_MARKS, _SPARSE_MARKS = 17, 24, 8


class Axis(NamedTuple):
    """`limits` holds all the values allowed, with other keys at their most generous.

    The window runs from `low` to `high`. A side is 0 for the lower end and 1 for the upper one.
    """

    entry: Entry
    limits: Range
    low: float
    high: float
    origin: float = 0.0
    unit: float = math.inf

    @classmethod
    def of(cls, entry: Entry, limits: Range, own: Range, large: float) -> "Axis":
        """The first window. Where the model's `own` range is unbounded, 1 / `large` to `large`."""
        low, high = limits[:2]
        if limits.whole:
            low = low if math.isfinite(low) else min(high, _WHOLE_WINDOW) - 2 * _WHOLE_WINDOW
            high = high if math.isfinite(high) else low + _WHOLE_WINDOW - 1
            return cls(entry, limits, low, high)
        if math.isfinite(own.high - own.low):
            gap = 1e-9 * (high - low)
            low, high = low + gap * limits.open_low, high - gap * limits.open_high
            return cls(entry, limits, low, high)
        origin = next((end for end in own[:2] if math.isfinite(end)), 0.0)
        # The window extends three decades from a bound that lies outside the usual sizes.
        reaches = [abs(end - origin) for end in (low, high) if 0 < abs(end - origin) < math.inf]
        # Next to an origin that is not 0, rounding sets the shortest distance.
        unit = max(min([1 / large, *(1e-3 * reach for reach in reaches)]), 1e-6 * abs(origin))
        large = max([large, 1e2 * abs(origin), *(1e3 * reach for reach in reaches)])
        low = origin - large if math.isinf(low) else low + unit * limits.open_low
        high = origin + large if math.isinf(high) else high - unit * limits.open_high
        return cls(entry, limits, low, high, origin, unit)

    @property
    def is_stretched(self) -> bool:
        """Whether the scale is logarithmic."""
        return math.isfinite(self.unit)

    @property
    def span(self) -> float:
        """The length of the window: a count of whole numbers, or of factors of e if stretched."""
        return self._stretch(self.high) - self._stretch(self.low) + self.limits.whole

    def value(self, z: float) -> float:
        """The number at a coordinate. Exactly 0 and 1 give the closed ends, even infinite ones."""
        if self.limits.whole:
            return min(self.low + math.floor(z * self.span), self.high)
        if z in (0, 1):
            return self.limits[int(z)] if self.is_closed(int(z)) else (self.low, self.high)[int(z)]
        at = self._stretch(self.low) + z * self.span
        return self.origin + self.unit * math.sinh(at) if self.is_stretched else at

    def coordinate(self, x: float) -> float:
        """The inverse of `value`. For a whole number it is the middle of its cell."""
        z = (self._stretch(x) - self._stretch(self.low) + 0.5 * self.limits.whole) / self.span
        return min(max(z, 0.0), 1.0)

    def derivative(self, z: float) -> float:
        """dx/dz, or 0 for a whole number."""
        if not self.is_stretched:
            return 0.0 if self.limits.whole else self.span
        return self.unit * self.span * math.cosh(self._stretch(self.low) + z * self.span)

    def marks(self, sparse: bool = False) -> np.ndarray:
        """Coordinates for a scan, ends included. A window of many decades gets more of them."""
        count = _SPARSE_MARKS if sparse else _WHOLE_MARKS if self.limits.whole else _MARKS
        if self.limits.whole:
            values = np.linspace(self.low, self.high, min(round(self.span), count))
            if self.span > 2 * count:
                # As many in each decade, so that a wide range does not hide its low end.
                count = round(count * math.log10(self.span))
                values = self.low - 1 + np.geomspace(1, self.span, count)
            return np.array([self.coordinate(value) for value in np.unique(values.round())])
        if self.is_stretched:
            count = min(max(count, round(self.span * count / 10)), 10 * count)
        return np.linspace(INSET, 1 - INSET, count)

    def is_closed(self, side: int) -> bool:
        """Whether the limit on a side is itself allowed."""
        return not (self.limits.open_low, self.limits.open_high)[side]

    def stops_short(self, side: int) -> bool:
        """Whether allowed values lie beyond this side of the window."""
        is_inside = (self.low, self.high)[side] != self.limits[side]
        return is_inside and (self.is_stretched or self.limits.whole)

    def within(self, low: float, high: float) -> "Axis":
        """The axis cut to a narrower range."""
        limits = narrowed(self.limits, low, high)
        return self._replace(low=max(low, self.low), high=min(high, self.high), limits=limits)

    def widened(self, side: int, factor: float) -> "Axis":
        """The axis with one side of its window a factor further out, or nearer to the origin."""
        edge, limit, unit = (self.low, self.high)[side], self.limits[side], self.unit
        if self.limits.whole:
            edge += (2 * side - 1) * (_WHOLE_WIDENING - 1) * self.span
        elif abs(limit - self.origin) > abs(edge - self.origin):
            edge = self.origin + (edge - self.origin) * factor
        else:
            gap = max(abs(edge - self.origin) / factor, 1e-12 * abs(self.origin))
            edge, unit = (
                self.origin + math.copysign(gap, edge - self.origin),
                min(unit, gap or unit),
            )
        if side:
            return self._replace(high=min(edge, limit), unit=unit)
        return self._replace(low=max(edge, limit), unit=unit)

    def _stretch(self, x: float) -> float:
        return math.asinh((x - self.origin) / self.unit) if self.is_stretched else x


def narrowed(limits: Range, low: float, high: float) -> Range:
    """The part of a range from `low` to `high`, both included."""
    if low > limits.low:
        limits = limits._replace(low=low, open_low=False)
    if high < limits.high:
        limits = limits._replace(high=high, open_high=False)
    return limits
