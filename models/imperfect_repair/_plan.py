"""Sizes for the imperfect-repair kernel, from the parameters in standard units."""

import dataclasses
import math

import numpy as np

from renewal import Grid, InputError
from renewal.kernels import fits_in_time, plan_time
from renewal.models.imperfect_repair._rules import (
    DEPTHS,
    Sizes,
    Standard,
    latest_passage,
    mesh_shape,
)

# The failure level and the delay in standard units. Past this, wear is all but deterministic.
MAX_SHAPE = 5000.0
_MAX_TABLE = 3e7


def plan(given: Standard, by_age: bool, time: np.ndarray | None) -> Grid:
    """A grid that usually meets 1e-6 at its own level."""
    threshold, room, start_margin, delay, efficiency = map(float, given)
    for key, product, size in (
        ("failure_level", "wear.rate", threshold + room),
        ("delay", "wear.shape", delay),
    ):
        if size > MAX_SHAPE:
            raise InputError(
                f"{key} × {product} = {size:g} is past the size limit of {MAX_SHAPE:g}. "
                "Wear so regular is all but deterministic; check the units"
            )
    top = threshold if by_age else threshold * efficiency
    sizes = Sizes(
        panels=Grid.round_up(max(math.sqrt(top) / 1.9, 3)),
        depth=_depth(given, by_age),
        spread=Grid.round_up(max(math.sqrt((threshold + delay) / 12), 2)),
        short_delay=int(delay < 2.5),
    )
    horizon = 0.0 if time is None else float(np.max(time))

    # The solution near a time is as smooth as the cycles up to it have spread.
    margin = max(threshold * max(efficiency, 0.5) * 0.75, 1e-300)
    wait = margin + 0.5 if margin > 0.2 else 1.1 / -math.log(margin)
    cycles = horizon / (wait + delay)
    blurred = max(cycles / 2, 1.0) if np.ndim(time) == 0 else 1.0
    resolution = 2.7 * math.sqrt(min(wait, wait**2) * blurred)
    if threshold == 0:
        resolution = 2 * math.sqrt(max(min(room, delay), 0.1))
    # Each cycle smooths the kinks at multiples of the delay, so they matter for a few cycles only.
    kinked = delay > resolution / 2 or cycles < (12 if wait < 3 else 4) or np.ndim(time)
    grid = plan_time(
        None if time is None else np.asarray(horizon),
        resolution=resolution,
        reach=delay + latest_passage(threshold),
        starts=[delay] if kinked else [],
        atoms=[delay] if start_margin == 0 else [],
        nodes=_nodes(Grid(sizes=sizes), by_age),
        sizes=sizes,
    )
    return dataclasses.replace(grid, ticks=max(grid.ticks, int(start_margin == 0)))


def fits(grid: Grid, by_age: bool) -> bool:
    """Whether the kernel's samples and the march stay within the size limit."""
    sizes, nodes = Sizes(*grid.sizes), _nodes(grid, by_age)
    pieces = grid.scaled(grid.lags) + 3 * sizes.spread + sizes.depth
    columns = nodes + 6 * grid.order * sizes.spread
    return fits_in_time(grid, nodes) and nodes * pieces * (grid.order + 3) * columns <= _MAX_TABLE


def _nodes(grid: Grid, by_age: bool) -> int:
    degree, *edges = mesh_shape(grid, by_age)
    return (sum(edges) + Sizes(*grid.sizes).depth) * degree + 3


def _depth(given: Standard, by_age: bool) -> int:
    """Panels near the margin 0: enough for the start, and for where repairs can lead."""
    threshold, _, start_margin, delay, efficiency = map(float, given)
    folds = 0.0
    if start_margin > 0:
        folds = -math.log(min(start_margin, 1.0))
    if by_age and 0 < efficiency < 1:
        # Each repair takes a little of the margin, until the alarm comes within the delay.
        folds += 3 * (efficiency / max(delay, 1e-12)) ** (1 / 3)
    elif 0 < efficiency < 1 and delay < 1:
        folds += -math.log(1 - efficiency)
    return int(np.clip(np.searchsorted(DEPTHS, folds + 6) + 1, 2, len(DEPTHS)))
