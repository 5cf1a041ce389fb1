"""Building blocks for a `renewal.Process`: write a policy in its own words.

A block is one transition: an `inspection`, an `alarm` or a `life`. It knows its own densities and
singularities, and `Block.outcomes` says what follows it.
"""

from renewal.blocks._alarm import alarm
from renewal.blocks._block import Block
from renewal.blocks._inspection import inspection
from renewal.blocks._life import life
from renewal.blocks._outcomes import below, ended, failed, working
from renewal.blocks._wear import Wear

__all__ = ["Block", "Wear", "alarm", "below", "ended", "failed", "inspection", "life", "working"]
