"""The problem that every library is given: a renewal function whose answer is known.

Lives are gamma with rate 1, so the n-th renewal is gamma too: M(t) = Σₙ P(n · shape, t).
"""

import numpy as np
from scipy.special import gammainc

SHAPES = (2.0, 2.5, 0.5)
HORIZON = 20.0
TIMES = np.linspace(0, HORIZON, 101)[1:]


def case(shape: float, curve: bool) -> str:
    """The name of a case: the value at the horizon, or the curve at all `TIMES`."""
    return f"shape {shape:g}, " + (f"M at {len(TIMES)} times" if curve else f"M({HORIZON:g})")


def true_error(shape: float, values: np.ndarray) -> float:
    """The largest error, relative to max(1, M), of values at the last of the `TIMES`."""
    times = TIMES[-np.size(values) :]
    exact = gammainc(shape * np.arange(1, 150 / shape)[:, None], times).sum(axis=0)
    return float(np.max(abs(values - exact) / np.maximum(1, exact)))
