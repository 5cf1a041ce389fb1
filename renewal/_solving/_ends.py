"""Find the keys that lie at an end of their range, and give them their slopes from inside.

An entry is at an end if a push of a few roundings breaks one of the model's rules, so relations
between keys count too. The same code runs on NumPy, or is traced with `xp` = `jax.numpy`. Away from
the ends none of its loops turns.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from renewal._solving._inside import Inside, from_inside, repeat
from renewal._solving._model import Model

# A key within this share of an end, some fifty roundings, is at it.
_TOUCH = 1e-14
# Under `jit` the room for slopes from inside is fixed. More entries at an end than fit give NaN.
_MOST_SLOPES = 2**16
# Three such factors make any slope infinite, and leave 0 as it is.
_HUGE = 1e200


class Ends(eqx.Module):
    """The slopes in the entries that lie at an end, a row of all results for each.

    `entries` are places among the numbers of `leaves`, laid end to end.
    """

    leaves: tuple[int, ...] = eqx.field(static=True, default=())
    entries: Any = None
    rows: Inside | None = None

    def sound(self, moving: dict[int, jax.Array]) -> list[jax.Array]:
        """The tangents, without the entries whose plain slope is not a number."""
        if self.rows is not None:
            flat, restored = ravel_pytree([moving[at] for at in self.leaves])
            is_lost = jnp.zeros(flat.shape, bool).at[self.entries].max(self._is_lost())
            moving = moving | dict(
                zip(self.leaves, restored(jnp.where(is_lost, 0.0, flat)), strict=True)
            )
        return list(moving.values())

    def corrected(self, moving: dict[int, jax.Array], tangent: list[jax.Array]) -> list[jax.Array]:
        """The changes of the results, from those that the sound tangents give."""
        if self.rows is None:
            return tangent
        flat, restored = ravel_pytree(tangent)
        plain = jnp.where(self._is_lost()[:, None], 0.0, self.rows.plain)
        pushes = ravel_pytree([moving[at] for at in self.leaves])[0][self.entries]
        return restored(flat + _product(pushes, self.rows.slope - plain))

    def _is_lost(self) -> Any:
        return ~jnp.isfinite(self.rows.plain).all(axis=1)  # type: ignore[union-attr]


def find_ends(
    probe: Callable[..., Any],
    model: Model,
    names: Sequence[str],
    leaves: Sequence[int],
    size: int,
    xp: ModuleType,
    wanted: Any = True,
) -> Ends:
    """The slopes from inside of some results, which hold `size` numbers, in some leaves.

    ``probe(direction, shift, leaves=)`` gives a row of the values and a row of their slopes.
    `wanted` may mark some of the entries.
    """
    if not (found := _sides(model, leaves, names, xp)):
        return Ends()
    leaves, numbers = tuple(found), jax.tree.leaves(model)
    sides = xp.concatenate([xp.ravel(side) for side in found.values()]) * wanted
    keys, count = xp.concatenate([xp.ravel(numbers[at]) for at in leaves]), xp.count_nonzero(sides)
    slots = int(count) if xp is np else min(len(sides), max(_MOST_SLOPES // size, 8))
    entries = xp.argsort(sides == 0, stable=True)[:slots]

    def fill(state: tuple) -> tuple:
        row, rows = state
        entry = entries[row]
        along = partial(probe, 1.0 * (xp.arange(len(keys)) == entry), leaves=leaves)
        new = xp.stack(from_inside(along, keys[entry], sides[entry], model, size, xp))
        return row + 1, xp.where((xp.arange(slots) == row)[None, :, None], new[:, None], rows)

    empty = (xp.zeros((), int), xp.zeros((3, slots, size)))
    _, rows = repeat(lambda state: state[0] < xp.minimum(count, slots), fill, empty, xp)
    return Ends(leaves, entries, Inside(*xp.where(count > slots, xp.nan, rows)))


def _sides(model: Model, leaves: Sequence[int], names: Sequence[str], xp: ModuleType) -> dict:
    """For those leaves that may be at an end: 1 or −1 for each entry, towards the inside, or 0."""
    keys, declared = model.keys(), model.slope_sides()
    plain = model._plain_keys(only_means=not any(name.endswith("_deviation") for name in names))
    numbers, structure = jax.tree.flatten(model)
    # A list of starts is read from polynomials, which have one slope at an end.
    plain |= {"start"} if np.ndim(getattr(model, "start", 0.0)) else set()
    leaves = [at for at in leaves if keys[at] not in plain]
    found = {at: declared[keys[at]] for at in leaves if keys[at] in declared}
    ruled = [at for at in leaves if at not in found]

    def broken(pushes: Any) -> list[Any]:
        moved = list(numbers)
        for at, push in zip(ruled, pushes, strict=True):
            size = xp.where(xp.isinf(moved[at]), 0.0, _TOUCH * abs(moved[at]) + 1e-200)
            moved[at] = xp.asarray(moved[at] + push * size)
        rules = jax.tree.unflatten(structure, moved)._all_rules()
        return [xp.logical_not(rule.holds) for rule in rules]

    # Pushes of unlike size also part two keys that are tied to each other.
    together, alone = 1.0 + np.arange(len(ruled)), np.eye(len(ruled))
    if ruled and (xp is not np or any(b.any() for s in (1, -1) for b in broken(s * together))):
        up, down = (_each(broken, sign * alone, xp) for sign in (1, -1))
        for row, at in enumerate(ruled):
            shape = np.shape(numbers[at])
            found[at] = _blocked(down, row, shape, xp) - _blocked(up, row, shape, xp)
    return {
        at: xp.broadcast_to(1.0 * side, np.shape(numbers[at]))
        for at, side in sorted(found.items())
        if isinstance(side, jax.core.Tracer) or np.any(side)
    }


def _each(function: Callable, rows: np.ndarray, xp: ModuleType) -> list[Any]:
    if xp is not np:
        return jax.vmap(function)(rows)
    return [np.stack(column) for column in zip(*map(function, rows), strict=True)]


def _blocked(broken: list[Any], row: int, shape: tuple[int, ...], xp: ModuleType) -> Any:
    """1 for the entries whose push breaks a rule on them, on their row, or on anything else."""
    flags = (
        one[row].T if one.shape[1:] == shape[: one.ndim - 1] else one[row].any() for one in broken
    )
    return xp.where(reduce(xp.logical_or, (xp.broadcast_to(f, shape[::-1]) for f in flags)).T, 1, 0)


def _product(vector: jax.Array, matrix: Any) -> jax.Array:
    """``vector @ matrix``, where 0 times anything is 0, also when JAX transposes it."""
    total = vector @ jnp.where(jnp.isfinite(matrix), matrix, 0.0)
    for sign in (1, -1):
        is_endless = (matrix == sign * math.inf) | jnp.isnan(matrix)
        # As arrays, since the compiler would multiply constant factors first.
        left, right = (jnp.where(is_endless.any(axis=axis), _HUGE, 0.0) for axis in (1, 0))
        total += right * ((left * vector) @ jnp.where(is_endless, sign * _HUGE, 0.0))
    return total
