"""Fit a gamma process to inspection readings, and carry its uncertainty into a decision."""

from renewal.models.fitting._api import fit
from renewal.models.fitting._fit import Fit, load_fit
from renewal.models.fitting._intervals import Intervals

__all__ = ["Fit", "Intervals", "fit", "load_fit"]
