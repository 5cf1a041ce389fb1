"""Fit wear to readings or a law to lives, and carry its uncertainty into a forecast or a policy."""

from renewal.models.fitting._api import fit
from renewal.models.fitting._fit import Fit, load_fit
from renewal.models.fitting._forecast._api import forecast
from renewal.models.fitting._forecast._result import Forecast
from renewal.models.fitting._intervals import Intervals

__all__ = ["Fit", "Forecast", "Intervals", "fit", "forecast", "load_fit"]
