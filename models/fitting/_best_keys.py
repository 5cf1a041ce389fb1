"""Where the best keys of a model would lie, at the ends of the axes of a fit.

Mostly they move along their derivatives. A key that is on a bound, moves far or may run away to
infinity does not, and is then optimised again at each end.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from renewal import InputError, Optimum, ToleranceError, optimize
from renewal.models.fitting._intervals import Linearised, between_ends
from renewal.models.fitting._joint import Joint

# Derivatives serve up to this share of the way to the end of a key's range,
_FAR = 0.4
# and if a step of Newton's method at each end agrees with them to this share of the largest move.
_AGREEMENT = 0.25

Nearby = Callable[..., dict[str, np.ndarray]]


def best_keys(optimum: Optimum, joint: Joint, nearby: Nearby) -> Iterator[tuple[str, Linearised]]:
    """Those that move smoothly. A whole number jumps, which no derivative shows."""
    ranges = {key: optimum.model.range(key) for key in optimum.at}
    smooth = [key for key, allowed in ranges.items() if not allowed.whole]
    if not smooth or optimum.status == "infeasible":
        return
    gradient, keys = optimum.gradient(joint.keys), {}
    for key in smooth:
        value, (low, high, is_open, *_) = optimum.at[key], ranges[key]
        scale = "log" if is_open and not np.any(low) and np.all(high == np.inf) else "linear"
        keys[key] = Linearised(value, joint.chain(gradient[key], np.shape(value)), scale, low, high)
    held = [key for key in keys for name in optimum.on_bound if f"{name}.".startswith(f"{key}.")]
    if optimum.sampled or not (held or _leaves_its_line(optimum, keys, joint, nearby)):
        yield from keys.items()
        return

    def best(point: np.ndarray) -> dict[str, Any]:
        """Over the whole range of the keys: a bound of the search says nothing of the truth."""
        try:
            model, names = joint.moved(point), [optimum.objective]
            found = optimize(model, smooth, **optimum.goal, results=names, strict=False)
        except (InputError, ToleranceError):
            return {key: np.nan * optimum.at[key] for key in smooth}
        return found.at

    centre = best(joint.point) if held else optimum.at
    ends = [best(end) for end in joint.ends.reshape(-1, joint.point.size)]
    for key, line in keys.items():
        at_ends = np.stack([one[key] for one in ends], -1).reshape(*np.shape(line.value), -1, 2)
        at_ends = line._replace(at_ends=at_ends).along(joint.tangents)
        middle = np.where(np.isnan(centre[key]), line.value, centre[key])
        low, high = between_ends(middle, at_ends, line.scale, joint.widening)
        interval = np.minimum(low, line.value), np.maximum(high, line.value)
        yield key, line._replace(interval=interval, held=key in held)


def _leaves_its_line(
    optimum: Optimum, keys: dict[str, Linearised], joint: Joint, nearby: Nearby
) -> bool:
    for line in keys.values():
        value, moves = line.value, np.einsum("...i,aei->...ae", line.slopes, joint.tangents)
        reach = np.linalg.norm(np.abs(moves).max(axis=-1), axis=-1)
        if np.any(reach > _FAR * np.minimum(value - line.low, line.high - value)):
            return True
    # The rest is for one free number.
    if len(optimum.at) > 1 or np.ndim(value) or optimum.binding or not joint.is_curved:
        return False
    # No slope shows an age that runs away as wear-out fades, or the effect of a deviation at 0.
    if line.high < np.inf and np.diag(joint.covariance).all():
        return False
    ((key, (low, high)),) = optimum.leeway.items()
    step = min(value - low, high - value, 0.1 * abs(value)) / 2

    def newton(point: np.ndarray) -> float:
        down, here, up = (
            np.sum(nearby(point, **{key: value + shift})[optimum.objective])
            for shift in (-step, 0.0, step)
        )
        return step * (down - up) / (2 * (up + down - 2 * here) or np.nan)

    found = np.array([newton(end) for end in joint.ends.reshape(-1, joint.point.size)])
    return bool(np.any(np.abs(found - moves.ravel()) > _AGREEMENT * reach))
