"""Single numbers inside a model, read and written as one vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._solving._model import Model
from renewal.errors import InputError
from renewal.parameters import Range


class Entry(NamedTuple):
    """One number: its dotted name, the key and position of its leaf, and its place in that."""

    name: str
    key: str
    leaf: int
    place: tuple[int, ...]


def entries_below(model: Model, key: str) -> list[Entry]:
    """The numbers at or below a dotted key."""
    if not isinstance(key, str):
        raise InputError(f"key {key!r} must be a name, one of: {', '.join(model.keys())}")
    value = model.get(key)
    found = [
        Entry(name, leaf_key, leaf, place)
        for leaf, (leaf_key, array) in enumerate(leaves_by_key(model).items())
        for place in np.ndindex(np.shape(array))
        if f"{(name := '.'.join([leaf_key, *map(str, place)]))}.".startswith(f"{key}.")
    ]
    if not found:
        cause = "is not set" if value is None else f"= {value!r} is not a number"
        raise InputError(f"{key} {cause}. Numeric keys: {', '.join(model.keys())}")
    return found


def leaves_by_key(model: Model) -> dict[str, Any]:
    """Each numeric field under its dotted key."""
    return dict(zip(model.keys(), jax.tree.leaves(model), strict=True))


def range_of(model: Model, entry: Entry) -> Range:
    """The values that one number may take while the others stay as they are."""
    parts = map(np.asarray, model.range(entry.key))
    return Range(*(part[entry.place if part.ndim else ()].item() for part in parts))


def read(model: Model, entries: Sequence[Entry], xp: Any = np) -> Any:
    """The entries' values, with NumPy or JAX as `xp`."""
    leaves = jax.tree.leaves(model)
    return xp.array([leaves[entry.leaf][entry.place] for entry in entries], dtype=float)


def assign(model: Model, entries: Sequence[Entry], values: Any) -> Model:
    """An unchecked copy with the entries changed. The values may be traced."""
    leaves, structure = jax.tree.flatten(model)
    for entry, value in zip(entries, values, strict=True):
        leaf = leaves[entry.leaf]
        if isinstance(value, jax.Array) or isinstance(leaf, jax.Array):
            leaf = jnp.asarray(leaf).at[entry.place].set(value)
        else:
            leaf = np.array(leaf)
            leaf[entry.place] = value
        leaves[entry.leaf] = leaf
    return jax.tree.unflatten(structure, leaves)
