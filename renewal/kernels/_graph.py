"""Which states lead to which: the transitive closure of a graph, by repeated squaring."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def reachable(links: Any) -> Any:
    """Whether a path of any length, 0 included, leads from the row to the column.

    `links` is a square matrix of booleans, from NumPy or from JAX.
    """

    def doubled(_: Any, paths: Any) -> Any:
        counts = paths.astype(np.float32)
        return counts @ counts > 0

    paths, squarings = links | np.eye(len(links), dtype=bool), len(links).bit_length()
    if not isinstance(paths, np.ndarray):
        return jax.lax.fori_loop(0, squarings, doubled, jnp.asarray(paths))
    for step in range(squarings):
        paths = doubled(step, paths)
    return paths
