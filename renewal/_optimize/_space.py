"""The keys to optimise, as a box of coordinates z, in which a step of 0.1 is a moderate one.

A bounded range is linear in z, from 0 to 1. An unbounded one is *stretched*: z is a tenth of the
logarithm of the distance from its end. A whole number is its own coordinate. Where keys bound each
other, each is placed in the room that the earlier ones leave, so every point respects the ranges.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from renewal._optimize._entries import Entry, assign, entries_below, range_of, read
from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.parameters import Range

# The index of an axis, and 0 for its lower side or 1 for its upper one.
Side = tuple[int, int]

# The usual values reach this far beyond the sizes of the other parameters.
_DECADES_BEYOND = 1.5
# The search stays this far inside the ends of z, because slopes may be infinite at the very ends.
INSET = 1e-6
# An endless range is searched out to this distance from its origin, and in to the inverse of it.
_FARTHEST, _FAR_WHOLE = 1e40, 400_000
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
            few = (first, first + _USUAL_WHOLE - 1)
            if entry.leaf < 0 and few[1] < high == own.high:
                # Each value of a count needs a program, so only a user's bound leads far.
                return cls(entry, limits, few, few)
            last, usual = (high, (first, high)) if high < math.inf else (first + _FAR_WHOLE, few)
            return cls(entry, limits, (max(low, first - _FAR_WHOLE), last), usual)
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
        return self._replace(limits=_narrowed(self.limits, low, high), ends=ends, usual=usual)


def _narrowed(limits: Range, low: float, high: float) -> Range:
    """The part of a range from `low` to `high`, both included."""
    is_open = limits.open_low and low <= limits.low, limits.open_high and high >= limits.high
    return Range(max(low, limits.low), min(high, limits.high), *is_open, limits.whole)


class Space:
    """The map from coordinates to models. `keys` are the names under which to report.

    `ends` and `usual` are those of the axes, with a row for each side.
    """

    def __init__(self, model: Model, keys: Sequence[str], axes: Sequence[Axis]) -> None:
        self.model, self.keys, self.axes = model, tuple(keys), tuple(axes)
        self.entries = tuple(axis.entry for axis in axes)
        self.whole = np.array([axis.limits.whole for axis in axes])
        self.ends = np.array([axis.ends for axis in axes]).T
        self.usual = np.array([axis.usual for axis in axes]).T
        self._corners = np.array([list(map(axis.value, axis.ends)) for axis in axes], float).T
        low, high = map(self.model_at, self._corners)
        self.sides = [(index, side) for index in range(len(axes)) for side in (0, 1)]
        self.is_coupled = any(range_of(low, one) != range_of(high, one) for one in self.entries)

    @classmethod
    def of(cls, model: Model, keys: Sequence[str], given: dict[Entry, np.ndarray]) -> "Space":
        """The space of some numbers, within the bounds that are `given` and the model's own."""
        entries, bounds = list(given), np.array(list(given.values()))
        # Each round lets the keys that bound each other make room for one more.
        corners = np.array([read(model, entries)] * 2)
        for _ in range(len(entries) + 1):
            models = [assign(model, entries, x) for x in np.clip(corners, *bounds.T)]
            ranges = [_room(models, entry) for entry in entries]
            corners = np.array([own[:2] for own in ranges]).T
        # A power of ten above all other parameters and their inverses, which may be rates.
        leaves = jax.tree.leaves(assign(model, entries, np.ones(len(entries))))
        sizes = np.abs(np.concatenate([np.ravel(leaf) for leaf in leaves]))
        decades = np.abs(np.log10(sizes[(sizes > 0) & np.isfinite(sizes)])).max(initial=0)
        large = 10.0 ** min(math.ceil(decades + _DECADES_BEYOND), 30)
        axes = [
            Axis.of(entry, _limits(entry, own, *pair), own, large)
            for entry, own, pair in zip(entries, ranges, bounds.tolist(), strict=True)
        ]
        return cls(model, keys, axes)

    def among_usual(self, shares: Any) -> np.ndarray:
        """Coordinates from shares of the usual values of each axis, which are along the last."""
        low, high = self.usual
        counts = high - low + 1
        is_wide = self.whole & (counts > ALL_TRIED)
        offsets = np.where(is_wide, counts**shares - 0.5, shares * (counts - ~self.whole))
        return self.inside(low + np.where(self.whole, np.floor(offsets), offsets))

    def inside(self, z: np.ndarray) -> np.ndarray:
        """The nearest coordinates that a search may visit."""
        inset = INSET * ~self.whole
        return np.clip(z, self.ends[0] + inset, self.ends[1] - inset)

    def place(self, z: np.ndarray) -> np.ndarray:
        """The numbers at some coordinates."""
        corners = self._corners.copy()
        for index, (axis, at) in enumerate(zip(self.axes, z.tolist(), strict=True)):
            if self.is_coupled:
                cut = axis.within(*_room([self.model_at(x) for x in corners], axis.entry)[:2])
                scale = cut.ends if axis.limits.whole else axis.ends
                axis, at = cut, float(np.interp(at, scale, cut.ends))
            corners[:, index] = axis.value(at)
        return corners[0]

    @np.errstate(invalid="ignore")
    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """dx/dz, with zeros for whole numbers. It only scales the slopes, so differences serve."""
        shifts, inner = np.diag(INSET / 2 * ~self.whole), self.inside(z)
        pairs = ((np.where(shift, inner, z), shift) for shift in shifts)
        changes = np.array([self.place(at + by) - self.place(at - by) for at, by in pairs]).T
        # A number at infinity stays there.
        return np.where(np.isfinite(changes), changes / INSET, 0.0)

    def model_at(self, x: Iterable[float]) -> Model:
        """The model with these numbers, unchecked."""
        return assign(self.model, self.entries, x)

    def plan_at(self, x: Iterable[float]) -> Grid | InputError:
        """The grid that the model plans, or its reason to refuse these numbers."""
        try:
            (model := self.model_at(x)).check()
            return model.plan()
        except InputError as error:
            return error

    def by_key(self, x: Iterable[float]) -> dict[str, Any]:
        """A vector with an item per axis, as a number or an array per key."""
        model = self.model_at(x)
        return {key: np.array(model.get(key))[()] for key in self.keys}

    def entries_in(self, model: Model) -> list[Entry]:
        """The same numbers in another model, such as the one that still has its `time`."""
        return [entries_below(model, entry.name)[0] for entry in self.entries]

    def axis_at(self, x: np.ndarray, index: int) -> Axis:
        """One axis, cut to the room that it has while the other numbers stay at `x`."""
        return self.axes[index].within(*range_of(self.model_at(x), self.entries[index])[:2])


def _room(models: Sequence[Model], entry: Entry) -> Range:
    """The range that covers what either of two models allows for an entry."""
    one, other = (range_of(model, entry) for model in models)
    return one._replace(low=min(one.low, other.low), high=max(one.high, other.high))


def _limits(entry: Entry, own: Range, low: float, high: float) -> Range:
    """What both the user's bounds and the model's own range allow, which must be something."""
    limits = _narrowed(own, low, high)
    if limits.whole:
        least = np.floor(limits.low) + 1 if limits.open_low else np.ceil(limits.low)
        most = np.ceil(limits.high) - 1 if limits.open_high else np.floor(limits.high)
        limits = Range(float(least), float(most), math.isinf(least), math.isinf(most), True)
    if limits.low < limits.high or (limits.whole and limits.low == limits.high < math.inf):
        return limits
    cause = f"the model allows {own.low:g} to {own.high:g}" + ", in whole numbers" * own.whole
    cause = "the lower bound must be below the upper one" if low >= high else cause
    raise InputError(f"the bounds of {entry.name}, {low:g} to {high:g}, are empty: {cause}")
