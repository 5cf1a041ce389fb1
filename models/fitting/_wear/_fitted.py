"""Readings as a fit has used them, kept for its plots and for forecasts."""

from typing import NamedTuple

from renewal.models.fitting._options import Form
from renewal.models.fitting._readings import Paths
from renewal.models.fitting._wear._increments import Increments


class FittedReadings(NamedTuple):
    """The paths that have increments, those increments, and what turns wear back into levels."""

    paths: Paths
    increments: Increments
    form: Form
    sign: float
