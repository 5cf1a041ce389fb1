"""Integrals up to each node of a mesh."""

import jax
import jax.numpy as jnp

from renewal.kernels import Mesh, gauss


def running_integral(mesh: Mesh) -> jax.Array:
    """The matrix from values at the nodes to their integrals from the first node to each."""
    points, weights = gauss(mesh.nodes, mesh.degree // 2 + 1)
    # By (gap between nodes, Gauss point, node).
    gaps = jnp.einsum("pq,pqk->pk", weights, mesh.weights(points))
    return jnp.pad(jnp.cumsum(gaps, axis=0), ((1, 0), (0, 0)))
