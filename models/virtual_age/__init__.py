"""Imperfect repair by virtual age, with periodic replacement."""

from renewal.models.virtual_age._model import Costs, VirtualAge

__all__ = ["Costs", "VirtualAge"]
