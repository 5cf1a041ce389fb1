"""What the blocks of a process need of its intervals: how far they reach, and what they follow."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal._events._form import outline, probed, space_of, start_of
from renewal.blocks._block import Block, Features
from renewal.blocks._evolving import EvolvingInspection
from renewal.blocks._stages import moving_ends
from renewal.errors import InputError
from renewal.kernels import Interval
from renewal.kernels._grid import Grid
from renewal.kernels._space import is_endless
from renewal.laws import Law, _numeric

# From this power on, polynomials follow a rough state well enough without an edge there.
_SMOOTH_POWER = 2.5
# The mesh of an age has edges at quantiles between these normal scores, and on fine levels further.
_SCORES, _FAR_SCORE = (-2.0, 4.5), 6.5
# Each level adds edges at this many multiples of the wait: where a law has an end, and otherwise
# only past the usual level, which smooth laws do not need.
_BOUNDED_WAITS, _WAITS = 3, 6
# A table reaches this far beyond the longest wait from these shares of the wear.
_SPARE, _STATES = 1.03, np.linspace(0, 1, 17)


def for_each_part(function: Callable[[Any], Any], process: Any, index: int) -> Any:
    """A function of a part's index, along a new first axis if other parts share its mesh."""
    space = space_of(process)
    return (
        jax.vmap(function)(np.arange(len(space.parts))) if space.shares_a_mesh else function(index)
    )


def features(process: Any, index: int) -> Features:
    """What all blocks need of the mesh on one interval. Its levels are vectors."""
    if not outline(process).has_blocks:
        return Features()
    part = space_of(process).parts[index]
    x = jnp.asarray(part.low if is_endless(part) else part.high, float)
    rough_at_zero: list[bool] = []

    def in_part(origin: Any) -> Features:
        found = [one._features() for one in probed(process, x, origin) if isinstance(one, Block)]
        rough_at_zero.extend(one.rough_at_zero for one in found)
        return Features(
            jnp.array([level for one in found for level in one.rough_below], float),
            False,
            jnp.array([one.grains for one in found], float),
            jnp.array([level for one in found for level in one.failure_levels], float),
            jnp.array([one.depth for one in found], float),
            tuple(law for one in found for law in one.laws if is_endless(part)),
            jnp.array([each for one in found for each in one.maps], float),
            jnp.array([one.stride for one in found], float),
        )

    each = for_each_part(in_part, process, index)
    levels = each.failure_levels.ravel()
    return Features(
        each.rough_below.ravel(),
        any(rough_at_zero),
        each.grains.max(),
        (levels.min(), levels.max()) if len(levels) > 1 else tuple(levels),
        each.depth.max(),
        each.laws,
        each.maps.reshape(-1, 5),
        each.stride.max(),
    )


def rough_states(needs: Features, generations: int) -> jax.Array:
    """The rough levels, and the states that outcomes lead there, by (generation, level).

    An outcome is taken as a straight line. The highest level stands for a state that does not
    exist, or where the solution is smooth enough.
    """
    found = [jnp.asarray(needs.rough_below, float)]
    for generation in range(generations * bool(len(needs.maps))):
        (low, high, first, last, power), levels = needs.maps.T[:, :, None], found[-1][None, :]
        share = (levels - first) / jnp.where(last == first, jnp.inf, last - first)
        is_rough = (share > 0) & (share < 1) & ((generation + 2) * power < _SMOOTH_POWER)
        found.append(jnp.where(is_rough, low + share * (high - low), found[0].max()).min(axis=0))
    return jnp.stack(found)


def distinct(levels: Any) -> jax.Array:
    """Levels in rising order, with the highest in the place of each that is there twice."""
    levels = jnp.sort(jnp.ravel(jnp.asarray(levels, float)))
    if len(levels) < 3:
        return levels
    return jnp.sort(jnp.where(jnp.append(False, jnp.diff(levels) <= 0), levels[-1], levels))


def interval(process: Any, index: int, level: int = 0) -> Interval:
    """One part of the states, with the top and the further edges that its blocks need."""
    space = space_of(process)
    part = space.parts[index]
    if outline(process).evolves:
        return part._replace(high=features(process, index).failure_levels[-1])
    if not is_endless(part):
        return part
    if not (needs := features(process, index)).laws:
        raise InputError(
            "an Interval may be endless only as the axis of the age in an inspection of a law "
            "of lives. Give it a finite end"
        )

    def over_parts(function: Callable[[Law], jax.Array], law: Law) -> jax.Array:
        if space.shares_a_mesh and jax.tree.leaves(law):
            return jax.vmap(function)(law).max(axis=0)
        return function(law)

    spread = [over_parts(partial(_quantile_edges, level), law) for law in needs.laws]
    edges = jax.lax.stop_gradient(jnp.concatenate(spread))
    top = edges.max() + jax.lax.stop_gradient(jnp.max(jnp.asarray(start_of(process)[0], float)))
    # A wait shifts the age. So a new unit is found at its multiples, which are exact as edges, and
    # the values have a kink at each multiple before an end of the last law.
    ends = [over_parts(_ends, law) for law in needs.laws]
    is_bounded = any(map(len, ends))
    count = _BOUNDED_WAITS * (level + 1) if is_bounded else _WAITS * max(level - Grid.level, 0)
    waits = needs.stride * np.arange(count + 1.0)
    before = (ends[-1][:, None] - waits[None, : count // 2]).ravel()
    kinks = jnp.hstack([jnp.asarray(part.kinks, float), edges, waits[1:], before])
    return part._replace(high=top, kinks=kinks, panels=1)


def _quantile_edges(level: int, law: Law) -> jax.Array:
    """Fine levels have more, since no degree follows a law over several decades."""
    scores = np.linspace(*_SCORES, max(6, 2 * level - 2))
    scores = np.append(scores, [_FAR_SCORE] * (level > Grid.level))

    def of_one(law: Law) -> jax.Array:
        low, high = law.support()
        far = jnp.where(jnp.isinf(high), low + _numeric.knots(law, _numeric.TAIL)[-1], high)
        return jnp.append(low + jnp.resize(law._quantiles(scores), scores.shape), far)

    return jnp.concatenate([of_one(one) for _, one in law.parts()])


def _ends(law: Law) -> jax.Array:
    return jnp.array(moving_ends(law), float).clip(max=1e300)


def far_ends(process: Any, grid: Grid, meshes: list[Any]) -> tuple[Any, Any]:
    """`top` and `longest` of the process's `Extent`."""
    space = space_of(process)
    top = next((meshes[at].edges[-1] for at in space.meshed() if is_endless(space.parts[at])), None)
    if not outline(process).evolves:
        return top, None

    def waits(x: jax.Array, origin: Any) -> list[jax.Array]:
        blocks = (one for one in probed(process, x, origin) if isinstance(one, EvolvingInspection))
        return [one._longest(grid) for one in blocks]

    edges = meshes[0].edges
    states = jnp.append(edges[0] + (edges[-1] - edges[0]) * _STATES, edges)
    each = for_each_part(lambda origin: jax.vmap(waits, (0, None))(states, origin), process, 0)
    return top, jax.lax.stop_gradient(_SPARE * jnp.max(jnp.array(each)) + 1e-100)
