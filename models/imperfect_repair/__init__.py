"""Imperfect delayed repair of gamma wear: Models I and II of Castro & Mercier."""

from renewal.models.imperfect_repair._densities import age_repair_density, arrival_density
from renewal.models.imperfect_repair._model import Costs, ImperfectRepair

__all__ = ["Costs", "ImperfectRepair", "age_repair_density", "arrival_density"]
