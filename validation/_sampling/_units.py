"""Draw units that are inspected together: each unit's wear by itself, and then the joint rule."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal._assembly._products._channels import block_of
from renewal._programs import program
from renewal.blocks._outcomes import at
from renewal.models import GammaWear
from renewal.operators import TRANSITIONS
from renewal.validation._sampling._blocks import case_numbers, choice, on_rows
from renewal.validation.simulators import wear_paths
from renewal.validation.simulators.stepping import Step

_STANDARD = GammaWear(shape=1, rate=1)


def step(process: Any, rng: np.random.Generator, state: np.ndarray) -> Step:
    """A state is the wear of each unit."""
    units, needed, while_down = _settings(process)
    waits = np.full(len(state), units[0][2])
    rooms = np.array([level for _, level, _ in units])[None, :] - state
    gains, failures = _worn([wear for wear, _, _ in units], rng, waits, rooms)
    found = np.where(failures < np.inf, np.inf, state + gains)
    picks = np.column_stack([choice(rng, one) for one in on_rows(_chances, process, found)])
    state, paid = on_rows(
        _effects, process, np.hstack([np.where(found < np.inf, found, 0.0), picks])
    )
    # The system goes down with the first failure that leaves too few units.
    down = np.sort(failures, axis=1)[:, len(units) - int(needed)]
    return Step(state, waits, paid, {}, while_down, down, down)


def _worn(wears: list[Any], rng: np.random.Generator, waits: Any, rooms: np.ndarray) -> Any:
    """The gains and the times of failure, each by (path, unit)."""
    if {type(one) for one in wears} == {GammaWear}:
        # All in one call, since a call costs more than its draws.
        shapes, rates = np.array([(one.shape, one.inverse_scale) for one in wears]).T
        spans, levels = np.outer(waits, shapes).ravel(), (rooms * rates[None, :]).ravel()
        gains, times = np.reshape(
            wear_paths.within(_STANDARD, rng, spans, levels), (2, *rooms.shape)
        )
        return gains / rates[None, :], times / shapes[None, :]
    pairs = zip(wears, rooms.T, strict=True)
    return np.stack([wear_paths.within(wear, rng, waits, room) for wear, room in pairs], axis=-1)


@program
def _settings(process: Any) -> tuple[list, Any, dict]:
    block = block_of(process)
    units = [(one.wear, one.failure_level, one.after) for one in block.units]
    return units, block.needed, dict(block.running.while_failed)


@program
def _chances(process: Any, rows: jax.Array) -> list[jax.Array]:
    """For each unit, the chance of each of its outcomes. A failed unit has infinite wear."""
    block = block_of(process)

    def applies(unit: Any, wear: jax.Array) -> jax.Array:
        levels = jnp.array([np.inf if one.level is None else one.level for one in unit.endings])
        is_failure = np.array([one.kind == "failed" for one in unit.endings])
        is_met = jnp.where(wear < np.inf, (wear < levels) & ~is_failure, is_failure)
        # Of the levels that the wear is below, the first counts.
        cases = jnp.asarray(case_numbers(unit))
        return cases == cases[is_met.argmax()]

    def chances(found: jax.Array) -> list[jax.Array]:
        cases = [applies(unit, wear) for unit, wear in zip(block.units, found, strict=True)]
        seen = block._seen([case.argmax() for case in cases])
        each = (block._conditions(unit, seen) for unit in block.units)
        return [
            case * jnp.array([one.chance for one in own])
            for case, own in zip(cases, each, strict=True)
        ]

    return jax.vmap(chances)(rows)


@program
def _effects(process: Any, rows: jax.Array) -> tuple[jax.Array, dict[str, jax.Array]]:
    """The next state and the amounts, from the wear that was found and the outcomes that apply."""
    block = block_of(process)
    found, picks = jnp.split(rows.T, 2)

    def next_wear(unit: Any, wear: jax.Array, pick: jax.Array) -> Any:
        return sum(
            jnp.where(pick == index, at(one.then, wear), 0.0)
            for index, one in enumerate(unit.endings)
        )

    paid = jax.vmap(block._paid, 1)(picks.astype(int))
    del paid[TRANSITIONS]
    return jnp.column_stack(list(map(next_wear, block.units, found, picks))), paid
