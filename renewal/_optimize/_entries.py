"""The single numbers that keys stand for, read and written as one vector."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._optimize._goal import listed
from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.parameters import Range

Over = str | Sequence[str] | Mapping[str, tuple[Any, Any] | None]


class Entry(NamedTuple):
    """One number: its dotted name, the key and position of its leaf, and its place in that.

    A `count` is no leaf, and has the position −1.
    """

    name: str
    key: str
    leaf: int
    place: tuple[int, ...]


def entries_below(model: Model, key: str) -> list[Entry]:
    """The numbers at or below a dotted key."""
    value, leaves = model.get(key := str(key)), jax.tree.leaves(model)
    found = [
        Entry(name, leaf_key, leaf, place)
        for leaf, (leaf_key, array) in enumerate(zip(model.keys(), leaves, strict=True))
        for place in np.ndindex(np.shape(array))
        if f"{(name := '.'.join([leaf_key, *map(str, place)]))}.".startswith(f"{key}.")
    ]
    if type(value) is int:
        return [Entry(key, key, -1, ())]
    if not found:
        cause = "is not set" if value is None else f"= {value!r} is not a number"
        raise InputError(f"{key} {cause}. Numeric keys: {', '.join(model.keys())}")
    return found


def parse_over(model: Model, over: Over) -> tuple[list[str], dict[Entry, np.ndarray]]:
    """The keys under which to report, and the user's low and high bound for each number."""
    if not (named := list(over) if isinstance(over, Mapping) else listed(over)):
        raise InputError(f"give at least one key to optimise over: {', '.join(model.keys())}")
    keys, given = [], {}
    for key in named:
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


def _parse_bounds(key: str, bounds: Any, count: int) -> np.ndarray:
    pairs = np.empty((count, 2))
    try:
        low, high = (None, None) if bounds is None else bounds
        pairs[:, 0] = np.ravel(-math.inf if low is None else low)
        pairs[:, 1] = np.ravel(math.inf if high is None else high)
    except (TypeError, ValueError):
        pairs[:] = math.nan
    if isinstance(bounds, str) or np.isnan(pairs).any():
        lists = f", or a list of {count} numbers" if count > 1 else ""
        raise InputError(f"the bounds of {key}, {bounds!r}, must be two, each a number{lists}")
    return pairs


def by_number(by_key: Mapping[str, Any], leading: int = 0) -> dict[str, Any]:
    """Split each array into entries named like ``threshold.1``, keeping its `leading` axes."""
    return {
        ".".join([key, *map(str, place)]): np.array(values)[..., *place][()]
        for key, values in by_key.items()
        for place in np.ndindex(np.shape(values)[leading:])
    }


def without_time(model: Model) -> Model | None:
    """The model with long-run results only, if its `time` is optional and set."""
    optional = any(f.name == "time" and f.default is None for f in dataclasses.fields(model))
    try:
        return model.replace(time=None) if optional and model.get("time") is not None else None
    except InputError:
        return None


def range_of(model: Model, entry: Entry) -> Range:
    """The values that one number may take while the others stay as they are."""
    parts = map(np.asarray, model.range(entry.key))
    return Range(*(part[entry.place if part.ndim else ()].item() for part in parts))


def read(model: Model, entries: Sequence[Entry], xp: Any = np) -> Any:
    """The entries' values, with NumPy or JAX as `xp`."""
    return xp.array([xp.asarray(model.get(one.key))[one.place] for one in entries], dtype=float)


def assign(model: Model, entries: Sequence[Entry], values: Any) -> Model:
    """An unchecked copy with the entries changed. The values may be traced."""
    leaves, structure = jax.tree.flatten(model)
    pairs = list(zip(entries, values, strict=True))
    for entry, value in (pair for pair in pairs if pair[0].leaf >= 0):
        if isinstance(value, jax.Array) or isinstance(leaves[entry.leaf], jax.Array):
            leaves[entry.leaf] = jnp.asarray(leaves[entry.leaf]).at[entry.place].set(value)
        else:
            leaves[entry.leaf] = np.array(leaves[entry.leaf])
            leaves[entry.leaf][entry.place] = value
    copy = jax.tree.unflatten(structure, leaves)
    for entry, value in (pair for pair in pairs if pair[0].leaf < 0):
        table, _, name = entry.key.rpartition(".")
        if not isinstance(value, jax.Array):
            object.__setattr__(copy.get(table) if table else copy, name, int(value))
    return copy
