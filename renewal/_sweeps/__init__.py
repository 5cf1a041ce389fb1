"""Solve one model at many values of its keys."""

import math
from collections.abc import Iterable

from renewal.errors import InputError

MOST_POINTS = 200_000
# From this many points on one grid, waiting for machine code is quicker than interpreting.
POINTS_TO_COMPILE = 180


def check_size(counts: Iterable[int]) -> None:
    """Refuse a sweep past the size limit."""
    if (total := math.prod(counts)) > MOST_POINTS:
        raise InputError(
            f"over: {total:,} points are past the size limit of {MOST_POINTS:,}. Use fewer values"
        )
