"""The likelihood of noisy readings of normal gains.

For Wiener wear it is exact. For any other it stands in, with the same means and covariances: it is
hundreds of times quicker than the filter, and tells its search where to start. Neighbouring
increments share the error of a reading, so their covariance is tridiagonal; a unit's own rate adds
one term of rank 1 to its path.
"""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from renewal.models.fitting._wear._increments import Increments


def innovations(data: Increments, values: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """Each gain's normal score given its path so far, that of its mean, and their deviation."""
    (mean, variance), noise = data.laws(values).moments(), values["noise"] ** 2
    shared = -noise * (np.diff(data.path, append=-1) == 0)
    factor, failed = dpbtrf([variance + noise * (2 - data.exact), shared], lower=1)
    scores = dtbtrs(factor, np.c_[data.gain - mean, mean], uplo="L")[0].T
    return *scores, np.nan * mean if failed else factor[0]


def normal_log_likelihood(data: Increments, values: dict[str, Any]) -> float:
    """With the variation of the rates taken as normal too."""
    misfit, pace, deviation = innovations(data, values)
    variation = values.get("rate_variation", 0.0) ** 2
    spread = 1 + variation * np.bincount(data.path, pace**2)
    squares = misfit @ misfit - variation * np.sum(
        np.bincount(data.path, pace * misfit) ** 2 / spread
    )
    return -np.log(np.sqrt(2 * np.pi) * deviation).sum() - (np.log(spread).sum() + squares) / 2
