"""List the numbers of keys one by one, for tables, frames and plots."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def by_number(by_key: Mapping[str, Any], leading: int = 0) -> dict[str, Any]:
    """Split each array into entries named like ``threshold.1``, keeping its `leading` axes."""
    return {
        ".".join([key, *map(str, place)]): np.array(values)[..., *place][()]
        for key, values in by_key.items()
        for place in np.ndindex(np.shape(values)[leading:])
    }
