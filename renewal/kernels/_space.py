"""The states of a process: a list of parts, or a product of named axes.

The solver works on parts. Named axes become one part for each combination of the finite ones, in
the order of `numpy.ravel_multi_index`. If there is a continuous axis, each part is its interval.
"""

import math
from collections import namedtuple
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs import is_traced
from renewal.errors import InputError
from renewal.kernels._states import Interval

_MOST_COMBINATIONS = 1024


class Space(NamedTuple):
    """What `Process.states` gave. Both mappings are empty for a list of parts."""

    parts: Sequence[Any]
    continuous: Mapping[str, Interval] = {}
    finite: Mapping[str, np.ndarray] = {}
    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, states: Any) -> Self:
        """From a list or a dictionary, which is checked."""
        if not isinstance(states, Mapping):
            _check_parts(states)
            return cls(states)
        if not states or not all(str(name).isidentifier() and name[0] != "_" for name in states):
            raise InputError(f"the axes of the states need plain names, not {list(states)}")
        continuous = {name: one for name, one in states.items() if isinstance(one, Interval)}
        finite = {
            name: _values(name, one) for name, one in states.items() if name not in continuous
        }
        count = math.prod(map(len, finite.values()))
        if count > _MOST_COMBINATIONS:
            raise InputError(
                f"the axes {', '.join(finite)} have {count} combinations, past the size limit of "
                f"{_MOST_COMBINATIONS}"
            )
        if len(continuous) > 1 and finite:
            raise InputError(f"{min(finite)} is a finite axis, which needs at most one Interval")
        for interval in continuous.values():
            _check_parts(
                [interval._replace(high=interval.low) if is_endless(interval) else interval]
            )
        parts = list(continuous.values())[:1] * count or range(count)
        return cls(parts, continuous, finite, tuple(states))

    @property
    def shares_a_mesh(self) -> bool:
        """Whether several parts are one and the same interval."""
        return bool(self.continuous) and len(self.parts) > 1

    def meshed(self) -> list[int]:
        """The parts that need a mesh of their own."""
        if self.continuous:
            return [0]
        return [index for index, part in enumerate(self.parts) if isinstance(part, Interval)]

    def state(self, value: Any, part: Any) -> Any:
        """The x that `transitions` gets. A list of values has one for each continuous axis."""
        if not self.names:
            return value
        count = len(self.continuous)
        given = value if isinstance(value, list) else [value] * count
        # Each a new array, so that a block can tell by identity which axis it was given.
        values = [jnp.asarray(one, float) + 0.0 for one in given]
        named = dict(zip(self.continuous, values, strict=True)) | self.values_in(part)
        return _state_class(self.names)(**named)

    def values_in(self, part: Any) -> dict[str, Any]:
        """The value of each finite axis in a part, which may be traced."""
        grids = np.meshgrid(*self.finite.values(), indexing="ij")
        return {
            n: jnp.asarray(one.ravel())[part] for n, one in zip(self.finite, grids, strict=True)
        }

    def first(self) -> dict[str, Any]:
        """The state of a new unit: 0 on each continuous axis, and the first value of the others."""
        return dict.fromkeys(self.continuous, 0.0) | {n: one[0] for n, one in self.finite.items()}

    def part_with(self, values: Mapping[str, Any]) -> Any:
        """The part in which the finite axes have these values, or −1. They may be vectors."""
        xp: Any = jnp if is_traced([values[name] for name in self.finite]) else np
        part, is_known = 0, True
        for name, axis in self.finite.items():
            value = xp.asarray(values[name], float)[..., None]
            equal = value == axis.reshape(*[1] * (value.ndim - 1), -1)
            part, is_known = part * len(axis) + equal.argmax(-1), is_known & equal.any(-1)
        part = xp.where(is_known, part, -1)
        return int(part) if xp is np and not part.ndim and part >= 0 else part

    def check_names(self, named: Mapping[str, Any]) -> None:
        """Refuse a name that is no axis."""
        if not self.names:
            raise InputError("a state by the names of its axes needs `states` to be a dictionary")
        for name in named.keys() - set(self.names):
            raise InputError.unknown("axis", name, self.names)


def is_endless(part: Any) -> bool:
    """Whether an interval is left open above, for the blocks to say how far it must reach."""
    return isinstance(part.high, float) and part.high == math.inf


@cache
def _state_class(names: tuple[str, ...]) -> Any:
    return namedtuple("State", names)


def _values(name: str, axis: Any) -> np.ndarray:
    is_list = isinstance(axis, list | tuple | range | np.ndarray) and not is_traced(axis)
    values = np.asarray(axis[: _MOST_COMBINATIONS + 1] if is_list else ())
    if values.ndim != 1 or values.dtype.kind not in "biuf" or not 0 < len({*values}) == len(values):
        raise InputError(
            f"the axis {name} must be an Interval, a range or a list of different plain numbers. "
            "Declare a key that sets its length with renewal.parameters.count"
        )
    return values


def _check_parts(parts: Any) -> None:
    is_list = isinstance(parts, list | tuple | range) or getattr(parts, "ndim", 0) == 1
    if isinstance(parts, Interval) or not is_list or len(parts) == 0:
        raise InputError(
            f"states must return a list of numbers and Interval, or a dictionary of axes, not "
            f"{parts!r}"
        )
    if isinstance(parts, range | np.ndarray | jax.Array):
        return
    for part in parts:
        if not isinstance(part, Interval) and (isinstance(part, str) or np.ndim(part)):
            raise InputError(f"states holds {part!r}, which must be a number or an Interval")
        is_known = isinstance(part, Interval) and not is_traced(part[:2])
        if is_known and not -np.inf < part.low <= part.high < np.inf:
            raise InputError(
                f"states holds an Interval from {part.low:g} to {part.high:g}. Its ends must be "
                "finite, and the lower must come first"
            )
