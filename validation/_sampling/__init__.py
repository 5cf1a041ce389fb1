"""Simulate any `Process`: blocks by their own wear or law, and other terms by their densities."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from renewal._assembly import _offers
from renewal._assembly._products._channels import beginning_of
from renewal._assembly._profile import check
from renewal._events._form import outline, start_of
from renewal._solving._solve import require_x64
from renewal.blocks._account import DOWN, UP
from renewal.validation._sampling import _units
from renewal.validation._sampling._blocks import Blocks
from renewal.validation._sampling._terms import Table
from renewal.validation.simulators import Experiment, stepping


def experiments(process: Any) -> Iterator[Experiment]:
    """Those of its blocks or terms."""
    require_x64()
    check(process)
    form, offers = outline(process), _offers.offers(process)
    given = [offers[q.name] for q in process.quantities() if q.name in offers and not q.on_request]
    averaged = {UP: "availability", DOWN: "unavailability"}
    table = None if form.only_blocks else Table.of(process)
    first = [*start_of(process), *[0.0] * (form.layout == "ages")]
    step = partial(_step, Blocks(process) if form.has_blocks else None, table)
    if form.layout == "units":
        first, step = beginning_of(process), partial(_units.step, process)
    policy = stepping.Policy(
        process,
        partial(_begin, np.column_stack(np.broadcast_arrays(*first)).astype(float)),
        step,
        tuple(one.name for one in given if one.question in ("at_time", "stopped")),
        {
            one.name: averaged.get(one.equation, one.equation)
            for one in given
            if one.question in ("rate", "average")
        },
        can_fail=form.can_fail,
        until_failure=process.until_failure,
        discount_rate=process.discount_rate,
    )
    for experiment in stepping.experiments(policy):
        yield experiment if form.only_blocks else experiment._replace(only_means=True)


def method_of(process: Any) -> str:
    """How a process is sampled, and so what a simulation of it can show."""
    form = outline(process)
    drawn = "blocks are drawn from the wear or the law itself, which checks their formulas"
    sampled = (
        "hand-written terms are sampled from their own densities on a fine table. That checks the "
        "solver, and not your formulas"
    )
    return "; ".join([*[drawn] * form.has_blocks, *[sampled] * (not form.only_blocks)])


def _begin(states: np.ndarray, rng: np.random.Generator, starts: np.ndarray) -> np.ndarray:
    return states[starts]


def _step(
    blocks: Blocks | None, table: Table | None, rng: np.random.Generator, state: np.ndarray
) -> stepping.Step:
    if table is None:
        return blocks.step(rng, state)  # type: ignore[union-attr]
    rows = table.rounded(rng, state)
    written, taken = table.step(rng, rows)
    if blocks is None:
        return written
    drawn = blocks.step(rng, table.states[rows])

    def either(one: Any, other: Any) -> Any:
        return np.where(taken, one, other)

    def unless_taken(amounts: Any) -> dict[str, Any]:
        return {name: either(0.0, value) for name, value in amounts.items()}

    return written._replace(
        paid=unless_taken(drawn.paid),
        running=unless_taken(drawn.running),
        while_down=unless_taken(drawn.while_down),
        held=unless_taken(drawn.held),
        state=np.where(taken[:, None], written.state, drawn.state),
        duration=either(written.duration, drawn.duration),
        failure=either(written.failure, drawn.failure),
        down_from=either(math.inf, drawn.down_from),
    )
