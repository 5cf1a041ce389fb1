"""Plan the grid of a `Process` whose kernel has a row for each node, from its profile."""

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np

from renewal._assembly._profile import MOST_PANELS, check, panels_for, profile
from renewal._assembly._rows._kernel import Sizes, sizes_of
from renewal._events._form import outline
from renewal._programs import program
from renewal.errors import InputError
from renewal.kernels import fits_in_time, plan_time
from renewal.kernels._grid import Grid

# Doubles in the samples of a kernel: 400 MB.
_MAX_SAMPLES = 5e7
# Blocks integrate their own peaks, so steps need not follow the states that hold less than this
# share of the first few visits.
_RARE_SHARE = 0.2
# Where the wait depends on the wear, the law of the gain does too, and takes this many times the
# panels on a typical study.
_MORE_PANELS = 2.5
# Waits that several states share need not end on steps if the first wait leads to one with less
# than this chance, and the time holds so many waits.
_FEW_ATOMS, _MANY_WAITS = 0.03, 10


def plan(process: Any) -> Grid:
    """A grid that usually meets 1e-6 at its own level."""
    found, form = profile(process), outline(process)
    if np.isnan(found["atoms"]).any() or np.isnan(found["starts"]).any():
        raise InputError("transitions gives an Atom's time or a Density's start below 0, or NaN")
    check(process)
    if not form.has_blocks:
        return _in_time(process, (), found["spreads"].min())
    sizes = Sizes(
        panels_for(found["grains"]), int(found["rough_levels"]), 0, int(found["generations"])
    )
    if form.can_shift and np.ptp(found["atoms"]) > 1e-12 * np.max(found["atoms"]):
        sizes = sizes._replace(panels=Grid.round_up(min(_MORE_PANELS * sizes.panels, MOST_PANELS)))
        if process.time is not None:
            return _plan_shifted(process, sizes._replace(shifted=1))
    # Unless the first alarm is at once, no path of atoms has to be followed.
    if form.alarms and _horizon(process) and not (found["first_atoms"] or np.ndim(process.start)):
        grid = _in_time(process, sizes, _spread_of_alarms(process))
        return dataclasses.replace(grid, ticks=0, boost=1)
    order = np.argsort(found["spreads"])
    visited = np.cumsum(found["visits"][order]) >= _RARE_SHARE * found["visits"].sum()
    grid = _in_time(process, sizes, found["spreads"][order][np.argmax(visited)])
    if form.evolves and process.time is None and fits(process, grid.refined()):
        # Its cells have a lower degree than the mesh, so it converges a level later.
        return grid.refined()
    # Lives converge a level sooner than wear does, given one more polynomial in time.
    is_lives = form.only_blocks and not found["grains"]
    return dataclasses.replace(grid, level=2, boost=1) if is_lives else grid


def _horizon(process: Any) -> float:
    return 0.0 if process.time is None else float(np.max(process.time))


def _span(process: Any) -> float:
    """The longest transition. A heavy tail beyond the horizon is never met, and does not count."""
    return min(float(profile(process)["reach"]) or math.inf, _horizon(process)) or 1.0


def _in_time(process: Any, sizes: Any, spread: float) -> Grid:
    """With steps that follow transitions whose length has this standard deviation."""
    found, span = profile(process), _span(process)
    reach, room = float(found["reach"]), found["room"]
    if found["has_densities"]:
        spread = min(spread, reach or span)
    grid = plan_time(
        process.time,
        resolution=2 * max(float(spread), min(reach, span) / 500) if spread < math.inf else None,
        reach=reach,
        starts=found["starts"],
        atoms=found["atoms"],
        nodes=int(_node_count(process, Grid(sizes=sizes, breaks=room)))
        if sizes
        else len(found["mass"]),
        rank=int(found["rank"]),
        sizes=sizes,
    )
    return dataclasses.replace(grid, breaks=room)


def _spread_of_alarms(process: Any) -> float:
    """Around a single time, the solution is as smooth as the cycles up to it have spread."""
    found, span = profile(process), _span(process)
    cycles = 0.0 if np.ndim(process.time) else _horizon(process) / found["wait"]
    spreads = np.log(found["spreads"].clip(1e-9 * span, span))
    return np.exp(np.average(spreads, weights=found["visits"])) * max(cycles / 2, 1) ** 0.5


def _plan_shifted(process: Any, sizes: Sizes) -> Grid:
    """For values at a time, where the wait depends on the wear."""
    found = profile(process)
    waits, each, counts = np.unique(found["atoms"], return_inverse=True, return_counts=True)
    # Only a wait that several states share makes an atom, and that of a new unit.
    new = each.ravel()[0]
    is_atom = (counts > 1) | (np.arange(len(waits)) == new)
    plan = partial(
        plan_time,
        process.time,
        reach=1.97 * waits[-1],
        nodes=int(_node_count(process, Grid(sizes=sizes, breaks=found["room"]))),
        level=2,
        sizes=sizes,
    )
    grid = plan(resolution=2 * waits[0] / 3, atoms=[*waits[is_atom], waits[0]])
    # Steps that end on all atoms are many, and are spared where few paths go from atom to atom,
    # once many waits have smoothed the solution.
    shares = np.bincount(each.ravel(), found["second"])
    if (
        shares @ is_atom - shares[new] < _FEW_ATOMS
        and np.min(process.time) > _MANY_WAITS * waits[-1]
    ):
        few = plan(resolution=max(waits[0], waits[-1] / 2), atoms=[waits[new]])
        grid = dataclasses.replace(few, ticks=grid.ticks) if few.steps < grid.steps else grid
    # The waits that were listed only size the lattice. Most of them enter as a density.
    return dataclasses.replace(grid, breaks=found["room"], kinked=False)


def fits(process: Any, grid: Grid) -> bool:
    """Whether the samples of the kernel, and the march, stay within the size limit."""
    nodes = int(_node_count(process, grid))
    pieces = grid.scaled(grid.lags + 3 + grid.level) if grid.steps or not grid.ticks else 1
    rank = None if sizes_of(process, grid).shifted else int(profile(process)["rank"])
    columns = nodes if rank is None else min(nodes, rank)
    depth = columns + grid.scaled(3 + grid.level) * grid.order if nodes > 2 else nodes
    return fits_in_time(grid, nodes, rank) and nodes * pieces * grid.order * depth <= _MAX_SAMPLES


@program
def _node_count(process: Any, grid: Grid) -> int:
    return process.kernel(grid).size
