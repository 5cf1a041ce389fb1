"""The likelihood of levels read on a gauge with a finite step r.

Both ends of an increment are rounded. If the level at its start is equally likely to lie anywhere
between two marks, a true gain D is recorded as d with probability

    p(d) = E max(0, 1 − |D − d| / r) = [H(d + r) − 2 H(d) + H(d − r)] / r,    H(x) = E (x − D)⁺.

So a 0 is a gain censored below r, and every other gain is censored to within r of its record.
Censoring the zeros alone would count the rounding of the others as variance of the wear.
The increments' probabilities are multiplied, though neighbours share a rounding error.
"""

import numpy as np
from scipy.special import gammainc, gammaincc

from renewal.models.fitting._wear._gains import log_density

# Gauss's three-point rule for the triangular weight.
_NODES = (-np.sqrt(0.4), 0.0, np.sqrt(0.4))
_WEIGHTS = (5 / 24, 14 / 24, 5 / 24)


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
