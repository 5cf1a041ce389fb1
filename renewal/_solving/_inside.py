"""The slope from inside, for a key that lies at an end of its range.

There two branches of a formula tie, as in min(threshold, failure_level), and JAX differentiates the
one that holds outside. So the slope is also taken at three distances inside, each a hundredth of
the last. Near an end it behaves like s + c εᵃ, so its changes form a geometric series. Their sum
gives s, and if they do not shrink the slope is infinite.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from renewal._solving._model import Model

# The first distance as a share of the key, and the ratio of each next one. The third still leaves
# the distance itself seven digits.
_FIRST, _RATIO = 1e-5, 1e-2
# A key of 0 has no scale. Its distances shrink until the results move by less than this share.
_NEAR = 1e-4
# Slopes that agree to this share need no further look.
_SAME = 1e-4
# Changes that shrink by less than this ratio do not settle: a is below 0.02.
_UNSETTLED = 0.9
# A part that grows is the mesh's if it is below this share of the rest. Those seen were below 0.05.
_SLIGHT = 0.25
# A slope at the distance ε holds this share of value / ε as rounding.
_ROUNDING = 1e-14
# A value that leaps by this share at the end, which is more than any grid's error, has a jump.
_JUMP = 1e-3


class Inside(NamedTuple):
    """By result: the slope that JAX gives at the end, the one from inside, and its error."""

    plain: Any
    slope: Any
    error: Any


class _Approach(NamedTuple):
    """The way to an end. Results are the last axis, and each stops when it is near enough."""

    count: Any
    end: Any  # the values and the slopes there
    seen: Any  # the same at the last three distances
    distance: Any  # the last of those
    is_done: Any
    is_plain: Any


def from_inside(
    probe: Callable[[Any], Any], key: Any, side: Any, model: Model, results: int, xp: ModuleType
) -> Inside:
    """The slopes in one number. `probe` gives a row of values and one of slopes, for a shift."""
    sizes = xp.concatenate([abs(xp.ravel(leaf)) for leaf in jax.tree.leaves(model)])
    sizes = xp.where((sizes > 0) & (sizes < math.inf), sizes, 1.0)
    # The unit of a key of 0 lies within those of the other numbers and of their inverses.
    widest = xp.maximum(sizes.max(), 1 / sizes.min())
    first, last = (xp.where(key == 0, scale, abs(key)) * _FIRST for scale in (widest, 1 / widest))

    def nearer(state: _Approach) -> _Approach:
        distance = xp.where(state.count > 0, first * _RATIO ** (state.count - 1.0), 0.0)
        found = probe(side * distance)
        end = xp.where(state.count > 0, state.end, found)
        seen = xp.concatenate([state.seen[1:], found[None]])
        rounding = _ROUNDING * xp.stack([abs(end[0]), abs(end[0]) / distance])
        is_same = (abs(found - end) <= _SAME * abs(end) + rounding) & xp.isfinite(end)
        is_plain = (state.count > 0) & xp.all(is_same | (found == end))
        # A result of 0 has no scale either, and follows the others.
        has_scale = (end[0] != 0) & xp.isfinite(end[0])
        is_near = has_scale & (abs(seen[0, 0] - end[0]) <= _NEAR * abs(end[0]))
        is_near = xp.where(has_scale, is_near, is_near.any()) | ~(distance > last * _RATIO**1.9)
        return _Approach(
            state.count + 1,
            end,
            xp.where(state.is_done[None, None], state.seen, seen),
            xp.where(state.is_done, state.distance, distance),
            state.is_done | (is_near & (state.count > 2)),
            is_plain,
        )

    # The compiler may run this for a key that is at no end, which must then take no step.
    count, each = xp.zeros((), int), xp.zeros(results)
    empty = (xp.zeros((2, results)), xp.zeros((3, 2, results)), each, each > 0, side == 0)
    with np.errstate(all="ignore"):
        _, end, seen, distance, _, is_plain = repeat(
            lambda state: ~(state.is_plain | state.is_done.all()),
            nearer,
            _Approach(count, *empty),
            xp,
        )
        slope, error = _limit(end, seen, side, distance, xp)
    return Inside(end[1], xp.where(is_plain, end[1], slope), xp.where(is_plain, 0.0, error))


def repeat(goes_on: Callable, step: Callable, state: Any, xp: ModuleType) -> Any:
    """A while loop, which is traced unless `xp` is NumPy."""
    if xp is not np:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def _limit(end: Any, seen: Any, side: Any, distance: Any, xp: ModuleType) -> tuple[Any, Any]:
    """The limit of the slopes and its error. `seen` is (distance, values or slopes, result)."""
    (far_value, far), (_, middle), (value, near) = seen
    before, change = middle - far, near - middle
    rounding = _ROUNDING * (abs(value) / distance + abs(near))
    ratio = change / xp.where(before == 0, 1.0, before)
    is_clear = (abs(before) > _RATIO * rounding) & (ratio > 0)
    settles, grows = is_clear & (ratio < _UNSETTLED), is_clear & (abs(change) > rounding)
    rest = xp.where(settles, change * ratio / (1 - ratio), 0.0)
    # A mesh whose last node nears a singular state adds a part that grows too. Unlike a true one,
    # it is still slight at the first distance.
    growing = before / (ratio - 1)
    is_slight = grows & ~settles & (abs(growing) < _SLIGHT * abs(far - growing))
    # Where rounding has taken over, the middle distance is the better one.
    slope = xp.where(settles, near + rest, xp.where(is_slight, far - growing, middle))
    error = xp.where(settles, abs(rest) + _RATIO * abs(change), abs(before) + abs(change))
    error = xp.where(is_slight, _SLIGHT * abs(slope), error)
    sign = xp.where(grows & ~settles & ~is_slight, xp.sign(change), 0.0)
    # The slope of a value that is infinite at the end, or leaps there, has the sign of the leap.
    leap = xp.where(xp.isinf(end[0]), -end[0], value - end[0])
    is_steady = xp.isinf(leap) | (abs(value - far_value) < _JUMP * abs(leap))
    leaps = is_steady & (value != end[0]) & (abs(leap) >= _JUMP * abs(end[0])) & (abs(leap) > 1e-12)
    sign = xp.where(leaps, xp.sign(leap) * side, sign)
    slope = xp.where(abs(slope - end[1]) <= xp.where(is_slight, 0.0, error), end[1], slope)
    slope = xp.where(sign == 0, xp.where(xp.isnan(value), xp.nan, slope), sign * math.inf)
    return slope, xp.where(sign == 0, error, 0.0)
