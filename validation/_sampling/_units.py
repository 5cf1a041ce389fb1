"""Draw units that are inspected together: each unit's wear by itself, and then the joint rule."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal._process._channels import block_of
from renewal._programs import program
from renewal.blocks._outcomes import at
from renewal.operators import TRANSITIONS
from renewal.validation._sampling._blocks import case_numbers, choice, on_rows
from renewal.validation.simulators import wear_paths
from renewal.validation.simulators.stepping import Step


def step(process: Any, rng: np.random.Generator, state: np.ndarray) -> Step:
    """A state is the wear of each unit."""
    units, needed, while_down = _settings(process)
    waits = np.full(len(state), units[0][2])
    drawn = [
        wear_paths.within(wear, rng, waits, level - x)
        for (wear, level, _), x in zip(units, state.T, strict=True)
    ]
    gains, failures = (np.column_stack(each) for each in zip(*drawn, strict=True))
    found = np.where(failures < np.inf, np.inf, state + gains)
    picks = np.column_stack([choice(rng, one) for one in on_rows(_chances, process, found)])
    state, paid = on_rows(
        _effects, process, np.hstack([np.where(found < np.inf, found, 0.0), picks])
    )
    # The system goes down with the first failure that leaves too few units.
    down = np.sort(failures, axis=1)[:, len(units) - int(needed)]
    return Step(state, waits, paid, {}, while_down, down, down)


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
