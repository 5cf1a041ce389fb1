"""The keys to optimise, as a unit cube.

Each number x has a coordinate z from 0 to 1. Bounded ranges are linear in z. Unbounded ones are
covered by a window, linear in asinh((x − origin) / unit), which is logarithmic away from the
origin. Where keys bound each other, each is placed in the room that the earlier ones leave, so
every point of the cube respects the ranges.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from renewal._optimize._entries import Entry, assign, entries_below, read
from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.parameters import Range

Over = str | Sequence[str] | Mapping[str, tuple[Any, Any] | None]

_WHOLE_WINDOW = 12
_BEYOND_PARAMETERS = 30.0
_OPEN_END_GAP = 1e-9


class Axis(NamedTuple):
    """One number to optimise.

    `given` holds the user's bounds, and `limits` all the values allowed, with other keys at
    their most generous. The search covers the window from `low` to `high`.
    """

    entry: Entry
    given: tuple[float, float]
    limits: Range
    low: float = 0.0
    high: float = 0.0
    origin: float = 0.0
    unit: float = math.inf

    @property
    def is_stretched(self) -> bool:
        """Whether the scale is logarithmic."""
        return math.isfinite(self.unit)

    @property
    def span(self) -> float:
        """For a stretched axis, its length in factors of e."""
        return self._stretch(self.high) - self._stretch(self.low)

    @property
    def size(self) -> int:
        """For a whole number, how many values the window holds."""
        return round(self.high - self.low) + 1

    def value(self, z: float) -> float:
        """The number at a coordinate. Exactly 0 and 1 give the closed ends, even infinite ones."""
        if self.limits.whole:
            return self.low + min(math.floor(z * self.size), self.size - 1)
        if z in (0, 1):
            return self.limits[int(z)] if self.is_closed(int(z)) else (self.low, self.high)[int(z)]
        if not self.is_stretched:
            return self.low + z * (self.high - self.low)
        return self.origin + self.unit * math.sinh(self._stretch(self.low) + z * self.span)

    def coordinate(self, x: float) -> float:
        """The inverse of `value`."""
        if self.limits.whole:
            z = (x - self.low + 0.5) / self.size
        elif self.is_stretched:
            z = (self._stretch(x) - self._stretch(self.low)) / self.span
        else:
            z = (x - self.low) / (self.high - self.low)
        return min(max(z, 0.0), 1.0)

    def derivative(self, z: float) -> float:
        """dx/dz."""
        if not self.is_stretched:
            return self.high - self.low
        return self.unit * self.span * math.cosh(self._stretch(self.low) + z * self.span)

    def is_closed(self, side: int) -> bool:
        """Whether the lower (0) or upper (1) limit is itself allowed."""
        return not (self.limits.open_low, self.limits.open_high)[side]

    def stops_short(self, side: int) -> bool:
        """Whether allowed values lie beyond this side of the window."""
        return self.given[side] != (self.low, self.high)[side] != self.limits[side] and (
            self.is_stretched or self.limits.whole
        )

    def within(self, low: float, high: float) -> "Axis":
        """The axis cut to a narrower range."""
        if low > self.limits.low:
            limits = self.limits._replace(low=low, open_low=False)
            return self._replace(low=max(low, self.low), limits=limits).within(low, high)
        if high < self.limits.high:
            limits = self.limits._replace(high=high, open_high=False)
            return self._replace(high=min(high, self.high), limits=limits)
        return self

    def _stretch(self, x: float) -> float:
        return math.asinh((x - self.origin) / self.unit)


class Space:
    """The map from the unit cube to models. `keys` are the names under which to report."""

    def __init__(self, model: Model, keys: Sequence[str], axes: Sequence[Axis]) -> None:
        self.model, self.keys, self.axes = model, tuple(keys), tuple(axes)
        self.entries = tuple(axis.entry for axis in axes)
        self.whole = np.array([axis.limits.whole for axis in axes])
        self.corners = np.array([[axis.low for axis in axes], [axis.high for axis in axes]])
        at_low, at_high = (_ranges(self.model_at(x), self.entries) for x in self.corners)
        self.is_coupled = at_low != at_high

    @classmethod
    def of(cls, model: Model, over: Over) -> "Space":
        """The space of some keys, within the user's bounds and the model's own."""
        keys, given = _parse(model, over)
        limits = _widest_limits(model, given)
        small, large = _magnitudes(model, list(given))
        axes = [
            _with_window(Axis(entry, bounds, limit), natural, small, large)
            for (entry, bounds), (limit, natural) in zip(given.items(), limits, strict=True)
        ]
        return cls(model, keys, axes)

    def with_axes(self, axes: Sequence[Axis]) -> "Space":
        """The same keys with other windows."""
        return Space(self.model, self.keys, axes)

    def place(self, z: np.ndarray) -> np.ndarray:
        """The numbers at a point of the cube."""
        if not self.is_coupled:
            return np.array([axis.value(at) for axis, at in zip(self.axes, z, strict=True)])
        corners = self.corners.copy()
        for index, axis in enumerate(self.axes):
            room = [_ranges(self.model_at(x), [axis.entry])[0] for x in corners]
            narrowed = axis.within(min(one.low for one in room), max(one.high for one in room))
            corners[:, index] = narrowed.value(z[index])
        return corners[0]

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """dx/dz, with zeros for whole numbers."""
        if not self.is_coupled:
            slopes = [axis.derivative(at) for axis, at in zip(self.axes, z, strict=True)]
            return np.diag(np.where(self.whole, 0.0, slopes))
        columns = np.zeros((len(z), len(z)))
        for index in np.flatnonzero(~self.whole):
            below, above = z.copy(), z.copy()
            below[index], above[index] = np.clip(z[index], 1e-6, 1 - 1e-6) + np.array([-5e-7, 5e-7])
            with np.errstate(invalid="ignore"):
                columns[:, index] = (self.place(above) - self.place(below)) / 1e-6
        return columns

    def model_at(self, x: Iterable[float]) -> Model:
        """The model with these numbers, unchecked."""
        return assign(self.model, self.entries, x)

    def axes_at(self, x: np.ndarray) -> list[Axis]:
        """Each axis cut to the room that it has while the other numbers stay at `x`."""
        if not self.is_coupled:
            return list(self.axes)
        rooms = _ranges(self.model_at(x), self.entries)
        return [axis.within(*room[:2]) for axis, room in zip(self.axes, rooms, strict=True)]


def _ranges(model: Model, entries: Sequence[Entry]) -> list[Range]:
    """The model's own range of each entry, as plain numbers."""
    return [
        Range(*(np.asarray(part)[entry.place if np.ndim(part) else ()].item() for part in limits))
        for entry in entries
        for limits in [model.range(entry.key)]
    ]


def range_of(model: Model, entry: Entry) -> Range:
    """The values that one number may take while the others stay as they are."""
    return _ranges(model, [entry])[0]


def _parse(model: Model, over: Over) -> tuple[list[str], dict[Entry, tuple[float, float]]]:
    if isinstance(over, Mapping):
        pairs = list(over.items())
    else:
        listed: Sequence[Any] = over if isinstance(over, list | tuple) else [over]
        pairs = [(key, None) for key in listed]
    if not pairs:
        raise InputError(f"give at least one key to optimise over: {', '.join(model.keys())}")
    keys, given = [], {}
    for key, bounds in pairs:
        entries = entries_below(model, key)
        if len(entries[0].key) > len(key):
            entries = [entry for entry in entries if not range_of(model, entry).whole] or entries
            keys += list(dict.fromkeys(entry.key for entry in entries))
        else:
            keys.append(key)
        for entry, pair in zip(entries, _parse_bounds(key, bounds, len(entries)), strict=True):
            if entry in given:
                raise InputError(f"{entry.name} is given twice among the keys to optimise")
            given[entry] = pair
    return keys, given


def _parse_bounds(key: str, bounds: Any, count: int) -> list[tuple[float, float]]:
    try:
        low, high = (None, None) if bounds is None else bounds
        ends = [
            np.broadcast_to(np.ravel(np.array(default if end is None else end, float)), count)
            for end, default in ((low, -math.inf), (high, math.inf))
        ]
    except (TypeError, ValueError):
        ends = [np.array(math.nan)]
    if isinstance(bounds, str) or np.isnan(ends).any():
        lists = f", or a list of {count} numbers" if count > 1 else ""
        raise InputError(f"the bounds of {key}, {bounds!r}, must be two, each a number{lists}")
    return list(zip(ends[0].tolist(), ends[1].tolist(), strict=True))


def _widest_limits(
    model: Model, given: dict[Entry, tuple[float, float]]
) -> list[tuple[Range, Range]]:
    """Each entry's range with and without the user's bounds, once the others may move too."""
    entries, bounds = list(given), np.array(list(given.values())).T
    corners = np.clip([read(model, entries)] * 2, *bounds)
    for _ in range(len(entries) + 1):
        at_low, at_high = (_ranges(assign(model, entries, x), entries) for x in corners)
        natural = [
            one._replace(low=min(one.low, other.low), high=max(one.high, other.high))
            for one, other in zip(at_low, at_high, strict=True)
        ]
        corners = np.clip(np.array([limits[:2] for limits in natural]).T, *bounds)
    return [(_narrowed(*one, own), own) for one, own in zip(given.items(), natural, strict=True)]


def _narrowed(entry: Entry, bounds: tuple[float, float], natural: Range) -> Range:
    (low, high), limits = bounds, natural
    if low > natural.low:
        limits = limits._replace(low=low, open_low=False)
    if high < natural.high:
        limits = limits._replace(high=high, open_high=False)
    if limits.whole:
        least = np.floor(limits.low) + 1 if limits.open_low else np.ceil(limits.low)
        most = np.ceil(limits.high) - 1 if limits.open_high else np.floor(limits.high)
        limits = Range(float(least), float(most), math.isinf(least), math.isinf(most), True)
    if limits.low < limits.high or (limits.whole and limits.low == limits.high < math.inf):
        return limits
    own = f"the model allows {natural.low:g} to {natural.high:g}"
    if bounds == (-math.inf, math.inf):
        raise InputError(f"{entry.name} cannot be optimised: {own}")
    if low >= high:
        own = "the lower bound must be below the upper one"
    elif limits.whole:
        own += ", in whole numbers"
    raise InputError(f"the bounds of {entry.name}, {low:g} to {high:g}, are empty: {own}")


def _magnitudes(model: Model, entries: Sequence[Entry]) -> tuple[float, float]:
    """Powers of ten around all other parameters and their inverses, which may be rates.

    The starting values play no part, so that the answer cannot depend on them.
    """
    others = assign(model, entries, np.ones(len(entries)))
    sizes = np.abs(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(others)]))
    decades = np.abs(np.log10(sizes[(sizes > 0) & np.isfinite(sizes)])).max()
    large = 10.0 ** min(math.ceil(decades + math.log10(_BEYOND_PARAMETERS)), 30)
    return 1 / large, large


def _with_window(axis: Axis, natural: Range, small: float, large: float) -> Axis:
    low, high = axis.limits[:2]
    if axis.limits.whole:
        low = low if math.isfinite(low) else min(high, _WHOLE_WINDOW) - 2 * _WHOLE_WINDOW
        return axis._replace(low=low, high=high if math.isfinite(high) else low + _WHOLE_WINDOW - 1)
    if math.isfinite(natural.high - natural.low):
        gap = _OPEN_END_GAP * (high - low)
        low, high = low + gap * axis.limits.open_low, high - gap * axis.limits.open_high
        return axis._replace(low=low, high=high)
    origin = next((end for end in natural[:2] if math.isfinite(end)), 0.0)
    reaches = [abs(end - origin) for end in (low, high) if 0 < abs(end - origin) < math.inf]
    # Next to an origin that is not 0, rounding sets the shortest distance.
    unit = max(min([small, *(1e-3 * reach for reach in reaches)]), 1e-6 * abs(origin))
    large = max([large, 1e2 * abs(origin), *(1e3 * reach for reach in reaches)])
    low = origin - large if math.isinf(low) else low + unit * axis.limits.open_low
    high = origin + large if math.isinf(high) else high - unit * axis.limits.open_high
    return axis._replace(low=low, high=high, origin=origin, unit=unit)
