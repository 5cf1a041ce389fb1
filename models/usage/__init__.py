"""Health-and-usage policies for gamma wear: those of Deloux, Fouladirad & Bérenguer."""

from renewal.models.usage._model import Costs, Usage

__all__ = ["Costs", "Usage"]
