"""Maximum likelihood for levels read on a gauge with a finite step r.

Both ends of an increment are rounded. If the level at its start is equally likely to lie anywhere
between two marks, a true gain D is recorded as d with probability

    p(d) = E max(0, 1 − |D − d| / r) = [H(d + r) − 2 H(d) + H(d − r)] / r,    H(x) = E (x − D)⁺.

So a 0 is a gain censored below r, and every other gain is censored to within r of its record.
Censoring the zeros alone would count the rounding of the others as variance of the wear.
The increments' probabilities are multiplied, though neighbours share a rounding error.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import gammainc, gammaincc

from renewal import InputError
from renewal.models.fitting._wear._plain import Maximum, log_density

# Gauss's three-point rule for the triangular weight.
_NODES = (-np.sqrt(0.4), 0.0, np.sqrt(0.4))
_WEIGHTS = (5 / 24, 14 / 24, 5 / 24)
_DIFFERENCE = 1e-3
_MOST_STEPS = 60


def maximize_censored(durations: np.ndarray, gains: np.ndarray, resolution: float) -> Maximum:
    """The maximum, by Newton's method in log shape and log speed."""
    if resolution < 1e-18 * gains.max():
        raise InputError(f"resolution = {resolution:g} is finer than 64-bit floats. Leave it out")
    steps = np.round(gains / resolution, 9)
    # A gauge gives few distinct gains. Complex numbers sort as pairs.
    pairs, counts = np.unique(durations + 1j * steps, return_counts=True)
    lengths, records = pairs.real, pairs.imag

    def log_likelihood(point: np.ndarray) -> float:
        shape, speed = np.exp(point)
        return counts @ log_chance(shape * lengths, records * shape / speed, shape / speed)

    speed = steps.sum() / durations.sum()
    variance = np.sum((steps - speed * durations) ** 2) / durations.sum()
    point = np.log([speed**2 / variance, speed])
    widths = _DIFFERENCE / np.sqrt([1.0, max(1.0, np.exp(point[0]) * durations.mean())])
    for _ in range(_MOST_STEPS):
        height, slope, information = _differences(log_likelihood, point, widths)
        curvatures, axes = np.linalg.eigh(information)
        step = axes @ (slope @ axes / np.maximum(np.abs(curvatures), 1e-12))
        if slope @ step < 1e-9 + 1e-12 * counts.sum():
            break
        step /= max(1.0, np.abs(step).max())
        while log_likelihood(point + step) < height and np.abs(step).max() > 1e-12:
            step /= 2
        point = point + step
    else:
        raise _too_coarse(resolution)
    if curvatures[0] <= 0 or log_likelihood(point + np.array([3.0, 0.0])) > height - 1e-3:
        raise _too_coarse(resolution)
    shape, speed = np.exp(point)
    return Maximum.from_logs(shape, speed * resolution, np.linalg.inv(information), height)


def log_chance(shapes: np.ndarray, x: np.ndarray, step: float) -> np.ndarray:
    """log p(x) for gamma laws with rate 1, on a gauge with this step."""
    far = np.maximum(x, 20 * step)
    change = step * (np.abs((shapes - 1) / far - 1) + np.sqrt(shapes) / far)
    # The second difference cancels where the density is flat across a step, and underflows far
    # in a tail. The rule serves both.
    sharp = (x < 20 * step) | (change > 0.1)
    chance = np.zeros(x.shape)
    a, at = shapes[sharp], x[sharp]
    below, middle, above = (_shortfall(a, at + shift * step, at > a) for shift in (-1, 0, 1))
    chance[sharp] = (below - 2 * middle + above) / step
    logs = np.log(np.maximum(chance, 1e-290))
    ruled = chance < 1e-290
    a, at = shapes[ruled], x[ruled]
    terms = [
        np.log(weight * step) + log_density(a, np.maximum(at + node * step, step / 10))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    ]
    logs[ruled] = np.logaddexp.reduce(terms)
    return logs


def chance_up_to(shapes: np.ndarray, x: np.ndarray, step: float) -> np.ndarray:
    """The probability of a record of at most x, for gamma laws with rate 1."""
    chance = gammainc(shapes, np.maximum(x + step / 2, 0.0))
    sharp = x < 1e4 * step
    a, at = shapes[sharp], x[sharp]
    beyond = at > a
    chance[sharp] = beyond + (_shortfall(a, at + step, beyond) - _shortfall(a, at, beyond)) / step
    return np.clip(chance, 0.0, 1.0)


def _shortfall(shapes: np.ndarray, x: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """H(x); where `beyond`, E (D − x)⁺, which differs by a straight line and is small there."""
    values = np.empty(x.shape)
    for side, tail, sign in ((~beyond, gammainc, 1), (beyond, gammaincc, -1)):
        a, at = shapes[side], np.maximum(x[side], 0.0)
        values[side] = sign * (x[side] * tail(a, at) - a * tail(a + 1, at))
    return values


def _differences(
    function: Callable[[np.ndarray], float], point: np.ndarray, widths: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, the gradient and minus the Hessian, by central differences."""
    height = function(point)
    moves = np.array([[1, 0], [0, 1], [1, 1]]) * widths
    up, down = (np.array([function(point + sign * move) for move in moves]) for sign in (1, -1))
    first, second, both = 2 * height - up - down
    mixed = (both - first - second) / 2
    information = np.array([[first, mixed], [mixed, second]]) / np.outer(widths, widths)
    return height, (up - down)[:2] / (2 * widths), information


def _too_coarse(resolution: float) -> InputError:
    return InputError(
        f"resolution = {resolution:g} explains all the scatter of the increments, which leaves "
        "no variance to fit. Check the resolution, or use readings that lie further apart"
    )
