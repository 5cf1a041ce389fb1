"""The keys to optimise, as a box of coordinates z with an axis for each number.

Where keys bound each other, each is placed in the room that the earlier ones leave, so every point
of the box respects the ranges.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from renewal._optimize._axis import ALL_TRIED, INSET, Axis, narrowed
from renewal._optimize._entries import Entry, assign, entries_below, range_of, read
from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.parameters import Range

# The index of an axis, and 0 for its lower side or 1 for its upper one.
Side = tuple[int, int]

# The usual values reach this far beyond the sizes of the other parameters.
_DECADES_BEYOND = 1.5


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
    limits = narrowed(own, low, high)
    if limits.whole:
        least = np.floor(limits.low) + 1 if limits.open_low else np.ceil(limits.low)
        most = np.ceil(limits.high) - 1 if limits.open_high else np.floor(limits.high)
        limits = Range(float(least), float(most), math.isinf(least), math.isinf(most), True)
    if limits.low < limits.high or (limits.whole and limits.low == limits.high < math.inf):
        return limits
    cause = f"the model allows {own.low:g} to {own.high:g}" + ", in whole numbers" * own.whole
    cause = "the lower bound must be below the upper one" if low >= high else cause
    raise InputError(f"the bounds of {entry.name}, {low:g} to {high:g}, are empty: {cause}")
