"""Building blocks for a `renewal.Process`: write a policy in its own words.

A block is one transition: an `inspection`, an `alarm` or a `life`. It knows its own densities and
singularities, and `Block.outcomes` says what follows it. `together` inspects several units at once.
"""

from renewal.blocks._alarm import alarm
from renewal.blocks._block import Block
from renewal.blocks._life import life
from renewal.blocks._motions import inspection
from renewal.blocks._outcomes import aged, below, ended, failed, working
from renewal.blocks._shocks import ShockWear, WearSum
from renewal.blocks._together import together
from renewal.blocks._wear import Wear
from renewal.blocks._wiener import WienerWear

__all__ = [
    "Block",
    "ShockWear",
    "Wear",
    "WearSum",
    "WienerWear",
    "aged",
    "alarm",
    "below",
    "ended",
    "failed",
    "inspection",
    "life",
    "together",
    "working",
]
