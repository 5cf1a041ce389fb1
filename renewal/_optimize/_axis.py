"""One number to optimise, and its coordinate z, in which a step of 0.1 is a moderate one.

A bounded range is linear in z, from 0 to 1. An unbounded one is *stretched*: z is a tenth of the
logarithm of the distance from its end. A whole number is its own coordinate.
"""

import math
from typing import NamedTuple

import numpy as np

from renewal._optimize._entries import Entry
from renewal.parameters import Range

# The search stays this far inside the ends of z, because slopes may be infinite at the very ends.
INSET = 1e-6
# An endless range is searched out to this distance from its origin, and in to the inverse of it.
_FARTHEST, _FARTHEST_WHOLE = 1e40, 400_000
# An excluded end is approached to this share of the range, or of the end itself.
_GAP = 1e-9
# These trade evaluations against the chance of missing a narrow basin. A scan has at least 16 steps
# among the usual values, and one in two decades beyond. Whole numbers have no slopes to show a dip.
_STEPS, _FAR_STEP, _WHOLE_STEPS_PER_DECADE = 16, 0.46, 24
_USUAL_WHOLE, ALL_TRIED = 12, 128


class Axis(NamedTuple):
    """A side is 0 for the lower end and 1 for the upper one.

    `limits` holds all the values allowed, with other keys at their most generous. The search runs
    between the coordinates `ends`, and scans densely between the `usual` ones.
    """

    entry: Entry
    limits: Range
    ends: tuple[float, ...]
    usual: tuple[float, ...]
    origin: float = 0.0
    unit: float = 1.0
    is_stretched: bool = False

    @classmethod
    def of(cls, entry: Entry, limits: Range, own: Range, large: float) -> "Axis":
        """If the model's `own` range is unbounded, the usual sizes are 1 / `large` to `large`."""
        low, high = limits[:2]
        origins = [end for end in own[:2] if math.isfinite(end)]
        if limits.whole:
            first = low if math.isfinite(low) else min(high, _USUAL_WHOLE) - 2 * _USUAL_WHOLE
            usual = (first, high if math.isfinite(high) else first + _USUAL_WHOLE - 1)
            if entry.leaf < 0 and first + _USUAL_WHOLE <= high == own.high:
                # Each value of a count needs a program, so only a user's bound leads far.
                usual = (first, first + _USUAL_WHOLE - 1)
                return cls(entry, limits, usual, usual)
            last = max(usual[1], first + _FARTHEST_WHOLE)
            return cls(entry, limits, (max(low, first - _FARTHEST_WHOLE), min(high, last)), usual)
        if len(origins) == 2:
            inner = (_GAP * limits.open_low, 1 - _GAP * limits.open_high)
            return cls(entry, limits, inner, inner, low, high - low)
        origin, at_origin = origins[0] if origins else 0.0, (low in origins, high in origins)
        # The usual sizes reach three decades from a bound that lies outside them.
        bounds = [abs(end - origin) for end in (low, high) if 0 < abs(end - origin) < math.inf]
        small = min([1 / large, *(1e-3 * one for one in bounds)])
        large = max([large, 1e2 * abs(origin), *(1e3 * one for one in bounds)])
        # A range that passes through 0 is linear within `unit` of it.
        unit = 1e-3 * min(small, 1 / _FARTHEST) if origins else small

        def between(least: float, most: float) -> tuple[float, ...]:
            least = max(least, _GAP * abs(origin))
            sizes = low - origin + least * at_origin[0], high - origin - least * at_origin[1]
            return tuple(math.asinh(min(max(size, -most), most) / unit) / 10 for size in sizes)

        everywhere = between(min(small, 1 / _FARTHEST), max(large, _FARTHEST))
        return cls(entry, limits, everywhere, between(small, large), origin, unit, True)

    def value(self, z: float) -> float:
        """The number at a coordinate. The exact ends give the closed limits, even infinite ones."""
        if z in self.ends and self.is_closed(side := self.ends.index(z)) and not self.limits.whole:
            return self.limits[side]
        return self.origin + self.unit * (math.sinh(10 * z) if self.is_stretched else z)

    def coordinate(self, x: float) -> float:
        """The inverse of `value`."""
        z = (x - self.origin) / self.unit
        return min(max(math.asinh(z) / 10 if self.is_stretched else z, self.ends[0]), self.ends[1])

    def marks(self, density: float = 1) -> np.ndarray:
        """Coordinates for a scan from end to end."""
        (first, last), (low, high) = self.ends, self.usual

        def steps(length: float, is_usual: bool) -> np.ndarray:
            if not self.limits.whole:
                count = _STEPS * max(length, 1) * density if is_usual else length / _FAR_STEP
                return np.linspace(0, length, math.ceil(count) + 1)
            if length < ALL_TRIED * density:
                return np.arange(length + 1)
            # As many in each decade, so that a wide range does not hide its low end.
            count = _WHOLE_STEPS_PER_DECADE * math.log10(length) * density / (1 if is_usual else 3)
            return np.geomspace(1, length + 1, round(count)).round() - 1

        inset = INSET * (not self.limits.whole)
        before, after = low - steps(low - first, False)[1:], high + steps(last - high, False)[1:]
        marks = [*before, *(low + steps(high - low, True)), *after]
        return np.unique(np.clip(marks, first + inset, last - inset))

    def is_closed(self, side: int) -> bool:
        """Whether the limit on a side is itself allowed."""
        return not (self.limits.open_low, self.limits.open_high)[side]

    def is_endless(self, side: int) -> bool:
        """Whether the limit on a side lies further away in z than a search goes."""
        if self.limits.whole:
            return self.limits[side] != self.ends[side]
        return self.is_stretched and self.limits[side] in (self.origin, -math.inf, math.inf)

    def within(self, low: float, high: float) -> "Axis":
        """The axis cut to a narrower range."""
        ends = self.coordinate(low), self.coordinate(high)
        usual = tuple(min(max(z, ends[0]), ends[1]) for z in self.usual)
        return self._replace(limits=narrowed(self.limits, low, high), ends=ends, usual=usual)


def narrowed(limits: Range, low: float, high: float) -> Range:
    """The part of a range from `low` to `high`, both included."""
    is_open = limits.open_low and low <= limits.low, limits.open_high and high >= limits.high
    return Range(max(low, limits.low), min(high, limits.high), *is_open, limits.whole)
