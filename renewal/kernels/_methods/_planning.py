"""Choose time steps: how many, before tracing, and how long, while tracing."""

import dataclasses
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from renewal._programs._inlining import inlined
from renewal.errors import InputError
from renewal.kernels._grid import Grid

# A common step is sought among these parts of the least break. A finer one is never affordable.
_DIVISORS = np.arange(1.0, 1025.0)

# Size limits: doubles held by the moments of the kernel and by the solution, and products done.
# They keep one level within about 300 MB an array and half a minute, on a small machine.
_MAX_MOMENTS = 3e7
_MAX_UNKNOWNS = 4e6
_MAX_WORK = 4e10
_MAX_STEPS = 50_000
# The factored march is the quicker from about this many nodes for each row (timed on Model I). It
# skips no lags, and a long kernel often has most of them empty.
_NODES_PER_ROW, _FEW_LAGS, _NODES_PER_ROW_IF_LONG = 2.5, 48, 12

# A time that lies this many steps after 0 is as accurate as by itself, even if the solution is
# singular at 0. Earlier ones form bands, each marched again in this many shorter steps.
CLEAR_STEPS = 6
BAND_STEPS = 24
_MOST_BANDS = 24


@inlined
def common_step(times: Any, horizon: Any, count: Any, xp: ModuleType) -> Any:
    """The longest step that divides all `times` in (0, horizon], if `count` such steps suffice.

    Failing that, the least of the times of which `count` reach the horizon; failing that, the
    horizon. Only the choice is discrete: the step moves smoothly with the time it comes from.
    """
    shortest = horizon / count * (1 - 1e-12)
    within = (times > 0) & (times <= horizon * (1 + 1e-12))
    least = xp.min(xp.where(within, times, horizon))
    multiples = xp.where(within, times, least)[None, :] / least * _DIVISORS[:, None]
    divides = xp.all(abs(multiples - xp.round(multiples)) <= 1e-13 * multiples, axis=1)
    step = least / (xp.argmax(divides) + 1)
    fallback = xp.min(xp.where(within & (times >= shortest), times, horizon))
    return xp.where(xp.any(divides) & (step >= shortest), step, fallback)


def is_divisor(step: Any, times: Any, xp: ModuleType) -> Any:
    """Whether all times are whole numbers of steps, but for rounding."""
    multiples = times / step
    return xp.all(abs(multiples - xp.round(multiples)) <= 1e-12 * multiples)


def tick_count(grid: Grid) -> int:
    """Points of the atoms' lattice. It grows at every level, so that merging shows as error."""
    return max(grid.ticks, 1) * (grid.level + 1)


def is_factored(nodes: int, rank: int, lags: int) -> bool:
    """Whether moves that combine this many rows are marched as such, rather than as matrices."""
    return (_NODES_PER_ROW if lags <= _FEW_LAGS else _NODES_PER_ROW_IF_LONG) * rank <= nodes


def fits_in_time(grid: Grid, nodes: int, rank: int | None = None) -> bool:
    """Whether `transient` on this grid, with this many nodes, is within the size limit.

    `rank` is the number of rows that all moves from a node combine, or 0 if only atoms move.
    """
    steps, lags, width = grid.scaled(grid.steps), grid.scaled(grid.lags), nodes * grid.polynomials
    ticks = tick_count(grid)
    rows = rank if rank is not None and is_factored(nodes, rank, lags) else nodes
    return (
        steps <= _MAX_STEPS
        and max(2 * lags * rows, width * (lags * rows > 0)) * width <= _MAX_MOMENTS
        and max(steps * width, ticks * nodes) <= _MAX_UNKNOWNS
        and steps * rows * width * (lags * grid.polynomials + nodes * (rows < nodes)) <= _MAX_WORK
        and grid.ticks * nodes**2 <= _MAX_WORK
    )


def plan_time(
    time: Any,
    *,
    resolution: float | None,
    reach: float = math.inf,
    starts: Any = (),
    atoms: Any = (),
    nodes: int = 1,
    rank: int | None = None,
    level: int = 3,
    sizes: Sequence[int] = (),
) -> Grid:
    """A grid for `transient`, from a problem's time scales.

    Parameters
    ----------
    time
        The times wanted, or None for long-run results only.
    resolution
        The longest step that follows the solution: two or three standard deviations of a
        transition. None if no `Density` moves or rewards.
    reach
        The longest transition that matters. It may leave out 1e-14 of the mass.
    starts, atoms
        Where densities start or are cut off, and where atoms lie. Steps are made to divide them
        if that is affordable.
    nodes, rank
        The size of the kernel and the rank of its moves, as in `fits_in_time`.
    level, sizes
        Passed to the grid.

    Raises
    ------
    InputError
        If the problem is past the size limit.
    """
    sizes = getattr(sizes, "_make", tuple)(map(int, sizes))
    if time is None:
        return Grid(level=level, sizes=sizes)
    horizon = float(np.max(time))
    atoms = np.asarray(atoms, float).ravel()
    breaks = np.concatenate([np.asarray(starts, float).ravel(), atoms])
    ticks = _plan_ticks(atoms, horizon, nodes) if atoms.size else 0

    def grid_of(count: float) -> Grid:
        steps = Grid.round_up(min(count, 2 * _MAX_STEPS))
        spanned = reach / horizon * steps + 1 if reach < horizon else steps
        lags = min(steps, Grid.round_up(spanned))
        bands = _count_bands(np.ravel(time), steps)
        return Grid(level=level, steps=steps, lags=lags, ticks=ticks, sizes=sizes, bands=bands)

    needed = 0.0 if resolution is None else max(horizon / resolution, CLEAR_STEPS)
    if needed and np.ptp(time) and fits_in_time(grid_of(BAND_STEPS).refined(), nodes, rank):
        needed = max(needed, BAND_STEPS)
    candidates = [needed]
    if needed and breaks.size and horizon > 0:
        # Steps that end on the breaks converge much faster, which is worth eight times as many.
        step = float(common_step(breaks, horizon, int(min(8 * needed + 128, 1e9)), np))
        candidates.insert(0, horizon / step * math.ceil(step * needed / horizon - 1e-9) - 1e-9)
    for count in candidates:
        if fits_in_time(grid := grid_of(count), nodes, rank):
            is_kinked = bool(atoms.size) and not _shared_step(atoms, horizon, grid.steps or ticks)
            return dataclasses.replace(grid, kinked=True) if is_kinked else grid
    raise InputError(
        f"time = {horizon:g} is past the size limit: it needs about {max(needed, ticks):.2g} steps "
        f"on {nodes} nodes. Shorten it, or leave it out and use the long-run results"
    )


def _count_bands(times: np.ndarray, steps: int) -> int:
    bands = 1
    while steps and (times := times[times < times.max() * CLEAR_STEPS / steps]).any():
        bands, steps = bands + 1, BAND_STEPS
    return min(Grid.round_up(bands), _MOST_BANDS)


def _plan_ticks(atoms: np.ndarray, horizon: float, nodes: int) -> int:
    within = atoms[(atoms > 0) & (atoms <= horizon * (1 + 1e-12))]
    if not within.size:
        return 1
    # Without a common step, more ticks merge fewer visits. These counts take under a second.
    affordable = max(min(4096.0, 1e5 / nodes), 4 * horizon / within.min())
    if step := _shared_step(within, horizon, int(min(4 * affordable, 1e15))):
        return Grid.round_up(min(horizon / step, 1e18))
    return Grid.round_up(min(affordable, 1e18))


def _shared_step(times: np.ndarray, horizon: float, count: int) -> float:
    """The common step of the times up to the horizon; 0 if `count` such steps do not reach it."""
    within = times[(times > 0) & (times <= horizon * (1 + 1e-12))]
    if not within.size:
        return math.inf
    step = float(common_step(within, horizon, count, np))
    return step * bool(is_divisor(step, within, np))
