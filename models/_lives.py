"""What the renewal process and age replacement share: lives laid end to end.

With a density like t^(a − 1), the solution has a fractional power at time 0 and after each atom.
That costs no accuracy a few steps later, so each time is given steps that are short enough.
"""

import dataclasses
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from renewal import Grid
from renewal.kernels import Kernel, plan_time, transient
from renewal.laws import Law, Timing
from renewal.operators import Operator, Values
from renewal.parameters import Rule

# A time just after an atom asks for very short steps. A march of this many takes about a second.
_MOST_EXTRA_STEPS = 3072
# A curve is read from the polynomials, on steps a third as long to make up for the lower order.
# That is quicker than iterating at each time, if there are many times and few steps between two.
_LEAST_TIMES_FOR_A_CURVE = 16
_MOST_STEPS_PER_TIME = 8
_CURVE_SHORTENING = 3


class Sizes(NamedTuple):
    """What `Grid.sizes` holds for lives."""

    fewest_bands: int = 1
    iterate: int = 1  # 0 if a curve is read from the polynomials
    periods: int = 0  # multiples of the age limit in the table of a fleet


def lasts(lifetime: Law) -> Rule:
    """The rule that a life takes some time."""
    demand = "must not be 0 for certain: time would never advance"
    return Rule("lifetime", lifetime.is_instant() ^ True, demand)


def plan_lives(time: Any, laws: Timing, nodes: int) -> Grid:
    """A grid for `Lives`."""
    if time is None or laws.resolution is None or not np.any(time):
        return plan_time(time, nodes=nodes, sizes=Sizes(), **laws._asdict())
    times = np.ravel(time)[np.ravel(time) > 0]
    horizon, wanted = times.max(), math.inf
    for atom in (atom for atom in laws.atoms if 0 < atom <= horizon):
        since = times % atom
        nearest = since.min(initial=atom, where=since > 1e-12 * horizon)
        # Powers of 8, so that most times share a grid.
        wanted = min(wanted, atom / 8 ** math.ceil(math.log(3 * atom / nearest, 8)))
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
    return plan_time(time, nodes=nodes, sizes=Sizes(iterate=not is_curve), **laws._asdict())


class Lives(Operator):
    """An operator that marches with the settings in the sizes of its grid."""

    def march(
        self, kernel: Kernel, names: Collection[str], rate: Any, until: Collection[str] = ()
    ) -> Values:
        assert rate is None, "discounted results come from a process of blocks"
        sizes = self.grid.named(Sizes) if jnp.ndim(self.time) else Sizes()
        grid = dataclasses.replace(self.grid, bands=max(self.grid.bands, sizes.fewest_bands))
        iterate = bool(sizes.iterate)
        return transient(kernel, grid, self.time, self.start, iterate=iterate, names=names)

    @property
    def plain(self) -> Grid:
        """The grid for a process of blocks."""
        return dataclasses.replace(self.grid, sizes=())
