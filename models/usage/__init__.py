"""Health-and-usage policies for gamma wear: those of Deloux, Fouladirad & Bérenguer."""

from renewal.models.usage._age_gap import AgeGap, age_gap
from renewal.models.usage._heuristic import HeuristicGap, heuristic_gap, tune_by_profile
from renewal.models.usage._model import Usage
from renewal.models.usage._parameters import Costs

__all__ = [
    "AgeGap",
    "Costs",
    "HeuristicGap",
    "Usage",
    "age_gap",
    "heuristic_gap",
    "tune_by_profile",
]
