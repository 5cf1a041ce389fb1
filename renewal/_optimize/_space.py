"""The keys to optimise, as a unit cube with an axis for each number.

Where keys bound each other, each is placed in the room that the earlier ones leave, so every point
of the cube respects the ranges.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from renewal._optimize._axis import Axis, narrowed
from renewal._optimize._entries import Entry, assign, entries_below, range_of, read
from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.parameters import Range

Over = str | Sequence[str] | Mapping[str, tuple[Any, Any] | None]
Bounds = dict[Entry, tuple[float, float]]
# The index of an axis, and 0 for its lower side or 1 for its upper one.
Side = tuple[int, int]

# A first window reaches this factor beyond the sizes of the other parameters. Each further decade
# adds about eight points to a scan, and a window that proves too short costs a second scan.
_BEYOND_PARAMETERS = 30.0


class Space:
    """The map from the unit cube to models. `keys` are the names under which to report."""

    def __init__(self, model: Model, keys: Sequence[str], axes: Sequence[Axis]) -> None:
        self.model, self.keys, self.axes = model, tuple(keys), tuple(axes)
        self.entries = tuple(axis.entry for axis in axes)
        self.whole = np.array([axis.limits.whole for axis in axes])
        self.corners = np.array([[axis.low for axis in axes], [axis.high for axis in axes]])
        ends = [self.model_at(x) for x in self.corners]
        self.is_coupled = any(range_of(ends[0], e) != range_of(ends[1], e) for e in self.entries)

    @classmethod
    def of(cls, model: Model, over: Over) -> "Space":
        """The space of some keys, within the user's bounds and the model's own."""
        keys, given = _parse(model, over)
        large = _largest_size(model, list(given))
        axes = [
            Axis.of(entry, _limits(entry, bounds, own), own, large)
            for (entry, bounds), own in zip(given.items(), _own_ranges(model, given), strict=True)
        ]
        return cls(model, keys, axes)

    @property
    def middle(self) -> Model:
        """The model in the middle of the cube."""
        return self.model_at(self.place(np.full(len(self.axes), 0.5)))

    @property
    def short_sides(self) -> list[Side]:
        """The sides on which allowed values lie beyond the window."""
        sides = itertools.product(range(len(self.axes)), (0, 1))
        return [(index, end) for index, end in sides if self.axes[index].stops_short(end)]

    def widened(self, sides: list[Side], factor: float) -> "Space":
        """The space with some sides of its windows moved out."""
        axes = list(self.axes)
        for index, end in sides:
            axes[index] = axes[index].widened(end, factor)
        return Space(self.model, self.keys, axes)

    def place(self, z: np.ndarray) -> np.ndarray:
        """The numbers at a point of the cube."""
        corners = self.corners.copy()
        for index, axis in enumerate(self.axes):
            if self.is_coupled:
                axis = axis.within(*_room([self.model_at(x) for x in corners], axis.entry)[:2])
            corners[:, index] = axis.value(z[index])
        return corners[0]

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """dx/dz, with zeros for whole numbers."""
        if not self.is_coupled:
            return np.diag([axis.derivative(at) for axis, at in zip(self.axes, z, strict=True)])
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

    def by_key(self, x: Iterable[float]) -> dict[str, Any]:
        """A vector with an item per axis, as a number or an array per key."""
        model = self.model_at(x)
        return {key: np.array(model.get(key))[()] for key in self.keys}

    def axis_at(self, x: np.ndarray, index: int) -> Axis:
        """One axis, cut to the room that it has while the other numbers stay at `x`."""
        return self.axes[index].within(*range_of(self.model_at(x), self.entries[index])[:2])

    def entries_in(self, model: Model) -> list[Entry]:
        """The same numbers in another model, such as the one that still has its `time`."""
        return [entries_below(model, entry.name)[0] for entry in self.entries]


def _parse(model: Model, over: Over) -> tuple[list[str], Bounds]:
    listed: Any = over if isinstance(over, Mapping | list | tuple) else [over]
    if not listed:
        raise InputError(f"give at least one key to optimise over: {', '.join(model.keys())}")
    keys, given = [], {}
    for key in listed:
        entries = entries_below(model, key)
        # A table stands for its continuous numbers, unless it has only whole ones.
        if len(entries[0].key) > len(key):
            entries = [entry for entry in entries if not range_of(model, entry).whole] or entries
        keys += list(dict.fromkeys(max(key, entry.key, key=len) for entry in entries))
        model.check_used(key)
        bounds = over[key] if isinstance(over, Mapping) else None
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


def _room(models: Sequence[Model], entry: Entry) -> Range:
    """The range that covers what either of two models allows for an entry."""
    one, other = (range_of(model, entry) for model in models)
    return one._replace(low=min(one.low, other.low), high=max(one.high, other.high))


def _own_ranges(model: Model, given: Bounds) -> list[Range]:
    """The range that the model allows for each entry, once the others may move too."""
    entries, bounds = list(given), np.array(list(given.values())).T
    corners = np.array([read(model, entries)] * 2)
    for _ in range(len(entries) + 1):
        models = [assign(model, entries, x) for x in np.clip(corners, *bounds)]
        ranges = [_room(models, entry) for entry in entries]
        corners = np.array([own[:2] for own in ranges]).T
    return ranges


def _limits(entry: Entry, bounds: tuple[float, float], own: Range) -> Range:
    """What both the user's bounds and the model's own range allow, which must be something."""
    (low, high), limits = bounds, narrowed(own, *bounds)
    if limits.whole:
        least = np.floor(limits.low) + 1 if limits.open_low else np.ceil(limits.low)
        most = np.ceil(limits.high) - 1 if limits.open_high else np.floor(limits.high)
        limits = Range(float(least), float(most), math.isinf(least), math.isinf(most), True)
    if limits.low < limits.high or (limits.whole and limits.low == limits.high < math.inf):
        return limits
    cause = f"the model allows {own.low:g} to {own.high:g}"
    if bounds == (-math.inf, math.inf):
        raise InputError(f"{entry.name} cannot be optimised: {cause}")
    if low >= high:
        cause = "the lower bound must be below the upper one"
    elif limits.whole:
        cause += ", in whole numbers"
    raise InputError(f"the bounds of {entry.name}, {low:g} to {high:g}, are empty: {cause}")


def _largest_size(model: Model, entries: Sequence[Entry]) -> float:
    """A power of ten above all other parameters and their inverses, which may be rates.

    The starting values play no part, so that the answer cannot depend on them.
    """
    others = assign(model, entries, np.ones(len(entries)))
    sizes = np.abs(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(others)]))
    decades = np.abs(np.log10(sizes[(sizes > 0) & np.isfinite(sizes)])).max()
    return 10.0 ** min(math.ceil(decades + math.log10(_BEYOND_PARAMETERS)), 30)
