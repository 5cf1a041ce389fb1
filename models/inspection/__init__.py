"""Inspection of wear, with a fixed period or one that shortens with the wear."""

from renewal.models.inspection._model import Costs, Inspection

__all__ = ["Costs", "Inspection"]
