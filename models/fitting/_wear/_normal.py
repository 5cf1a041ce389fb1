"""A normal stand-in for the likelihood of noisy readings, with the same means and covariances.

It is hundreds of times quicker than the filter, and tells its search where to start. Neighbouring
increments share the error of a reading, so their covariance is tridiagonal; a unit's own rate adds
one term of rank 1 to its path.
"""

from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

from renewal.models.fitting._wear._increments import Increments


def normal_log_likelihood(data: Increments, values: dict[str, Any]) -> float:
    """Up to a constant."""
    mean, variance = data.laws(values).moments()
    noise, variation = values["noise"] ** 2, values.get("rate_variation", 0.0) ** 2
    bands = np.array(
        [-noise * (np.diff(data.path, prepend=-1) == 0), variance + noise * (2 - data.exact)]
    )
    try:
        factor = cholesky_banded(bands)
        misfit, pace = cho_solve_banded((factor, False), np.c_[data.gain - mean, mean]).T
    except (LinAlgError, ValueError):
        return -np.inf
    along, spread = (
        np.bincount(data.path, mean * misfit),
        1 + variation * np.bincount(data.path, mean * pace),
    )
    squares = (data.gain - mean) @ misfit - variation * np.sum(along**2 / spread)
    return -np.log(factor[1]).sum() - (np.log(spread).sum() + squares) / 2
