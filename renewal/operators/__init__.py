"""What a model supplies on one grid, so that each question is written once, against it."""

from renewal.operators._operator import DECAY_RATE, LIFETIME, TRANSITIONS, Operator, Values
from renewal.operators._square import Square, Squared, Tally, root

__all__ = [
    "DECAY_RATE",
    "LIFETIME",
    "TRANSITIONS",
    "Operator",
    "Square",
    "Squared",
    "Tally",
    "Values",
    "root",
]
