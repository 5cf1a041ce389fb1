"""What the renewal process and age replacement share: lives laid end to end.

With a density like t^(a − 1), the solution has a fractional power at time 0 and after each atom.
That costs no accuracy a few steps later, so each time is given steps that are short enough.
"""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid
from renewal.kernels import Kernel, fits_in_time, plan_time, transient
from renewal.laws import Law, Timing
from renewal.parameters import Rule

_CLEAR_STEPS = 6
_LEAST_STEPS_FOR_A_LIST = 48
_MOST_EXTRA_STEPS = 3072
_MOST_BANDS = 12
# A curve is read off shorter steps, which pays from some times on and up to some steps a time.
_LEAST_TIMES_FOR_A_CURVE = 16
_MOST_STEPS_PER_TIME = 8
_CURVE_SHORTENING = 3


def lasts(lifetime: Law) -> Rule:
    """The rule that a life takes some time."""
    demand = "must not be 0 for certain: time would never advance"
    return Rule("lifetime", lifetime.is_instant() ^ True, demand)


def plan_lives(time: Any, laws: Timing, nodes: int) -> Grid:
    """A grid for `at_times`. Its sizes are the count of bands of times, and `iterate`."""
    if time is None or laws.resolution is None or not np.any(time):
        return plan_time(time, nodes=nodes, sizes=(1, 1), **laws._asdict())
    times = np.ravel(time)[np.ravel(time) > 0]
    horizon, wanted = times.max(), math.inf
    for atom in (atom for atom in laws.atoms if 0 < atom <= horizon):
        since = times % atom
        nearest = since.min(initial=atom, where=since > 1e-12 * horizon)
        # Powers of 8, so that most times share a grid.
        wanted = min(wanted, atom / 8 ** math.ceil(math.log(3 * atom / nearest, 8)))
    if len(times) > 1:
        wanted = min(wanted, horizon / _LEAST_STEPS_FOR_A_LIST)
    short = laws.resolution / _CURVE_SHORTENING
    is_curve = (
        len(times) >= _LEAST_TIMES_FOR_A_CURVE
        and horizon / short <= min(_MOST_STEPS_PER_TIME * len(times), _MOST_EXTRA_STEPS / 4)
        and not (laws.atoms or laws.starts)
    )
    if is_curve:
        wanted = min(wanted, short)
    resolution = min(laws.resolution, max(wanted, horizon / _MOST_EXTRA_STEPS))
    laws = laws._replace(resolution=resolution)
    grid = plan_time(time, nodes=nodes, sizes=(1, not is_curve), **laws._asdict())
    if len(times) == 1:
        return grid
    bands = math.ceil(math.log(horizon / times.min(), grid.steps / _CLEAR_STEPS))
    banded = dataclasses.replace(
        grid, lags=grid.steps, sizes=(min(bands, _MOST_BANDS), grid.sizes[1])
    )
    return banded if bands > 1 and fits_in_time(banded.refined(2), nodes) else grid


def at_times(kernel: Kernel, grid: Grid, time: Any, start: int) -> dict[str, jax.Array]:
    """`transient`, marched again to a nearer horizon for times within the first few steps."""
    bands, iterate = grid.sizes if len(grid.sizes) == 2 and jnp.ndim(time) else (1, True)
    solve = partial(transient, kernel, grid, start=start, iterate=bool(iterate))
    if bands == 1:
        return solve(time)
    shrink = (_CLEAR_STEPS / grid.steps) ** np.arange(bands)
    horizons = jax.lax.stop_gradient(jnp.max(time)) * shrink
    values = jax.lax.map(lambda horizon: solve(jnp.where(time > horizon, horizon, time)), horizons)
    band = jnp.sum(time[None, :] <= horizons[1:, None], axis=0)
    return {name: value[band, np.arange(len(time))] for name, value in values.items()}
