"""Health-and-usage policies for gamma wear: those of Deloux, Fouladirad & Bérenguer."""

from renewal.models.usage._gaps import AgeGap, HeuristicGap, age_gap, heuristic_gap, tune_by_profile
from renewal.models.usage._model import Costs, Usage

__all__ = [
    "AgeGap",
    "Costs",
    "HeuristicGap",
    "Usage",
    "age_gap",
    "heuristic_gap",
    "tune_by_profile",
]
