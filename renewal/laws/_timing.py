"""The time scales of some laws, from which a model plans its grid."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs import program
from renewal.laws import _numeric
from renewal.laws._discrete import Discrete
from renewal.laws._families import Fixed
from renewal.laws._law import Law
from renewal.laws._mixture import stacked


class Timing(NamedTuple):
    """The arguments of the same names of `renewal.kernels.plan_time`."""

    resolution: float | None
    reach: float
    starts: tuple[float, ...]
    atoms: tuple[float, ...]


def timing(laws: Sequence[Law], *, tail: float = _numeric.TAIL) -> Timing:
    """What a grid must resolve in the terms of these laws, whose parameters are not traced.

    `tail` is as in `Law.terms`.
    """
    spreads: list[float] = []
    ends: list[float] = []
    starts: set[float] = set()
    atoms: set[float] = set()
    for weights, family in stacked(laws):
        if isinstance(family, Fixed | Discrete):
            values = family.value if isinstance(family, Fixed) else family.values
            atoms.update(values.ravel().tolist())
            continue
        low, high, spread, end = _measure(family, count=len(weights), tail=tail)
        spreads.extend(spread)
        ends.extend(end)
        starts.update(low[low > 0].tolist(), high[high < math.inf].tolist())
    resolution = float(min(spreads)) if spreads else None
    return Timing(resolution, float(max([*ends, *atoms])), (*sorted(starts),), (*sorted(atoms),))


@program
def _measure(family: Law, *, count: int, tail: float) -> jax.Array:
    def one(law: Law) -> jax.Array:
        low, high = law.support()
        bulk = law._quantiles(np.array([-1.5, 1.5]))
        spread = bulk[-1] - bulk[0] if len(bulk) == 2 else bulk[0]
        end = jnp.where(jnp.isinf(high), low + _numeric.knots(law, tail)[-1], high)
        return jnp.array([low, high, spread, end])

    return jax.vmap(one, out_axes=1, axis_size=count)(family)
