"""Polynomials on cells that share no node, for Galerkin's method in the state.

A function is given by its values at the Gauss nodes of each cell, and a law by masses on them.
Where both are projected, a mean is wrong by the product of their two errors. That needs far fewer
nodes than collocation on a `Mesh`, and lets either jump at an edge.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal.kernels._mesh import located
from renewal.kernels._quadrature import gauss, lagrange, snapped, unit_gauss


def moving_as_one(edges: jax.Array) -> jax.Array:
    """Sorted edges, of which those that coincide move with the last of them, or with an end.

    An empty cell that opened in a derivative would give its mass to a neighbour, which may lie
    across a threshold. A mesh sorts its even edges before a kink, so the last is the kink.
    """
    return snapped(edges, jnp.append(edges[0], edges[::-1]))


class Cells(NamedTuple):
    """Sorted edges, which may coincide, and the number of nodes between each two."""

    edges: Any
    points: int

    @property
    def size(self) -> int:
        """The number of nodes."""
        return (len(self.edges) - 1) * self.points

    def rule(self) -> tuple[jax.Array, jax.Array]:
        """The nodes and their Gauss weights."""
        nodes, weights = gauss(jnp.asarray(self.edges), self.points)
        return nodes.ravel(), weights.ravel()

    def basis(self, x: jax.Array) -> jax.Array:
        """The weight of each node (column) in the value at each x (row)."""
        cell, local = self._at(x)
        return (cell.T[:, :, None] * local.T[:, None, :]).reshape(len(x), -1)

    def deposit(self, masses: jax.Array, x: jax.Array) -> jax.Array:
        """Masses at x as masses on the nodes: ``masses @ basis(x)``, quicker."""
        cell, local = self._at(x)
        return (cell * masses[None, :] @ local.T).ravel()

    def projection(self, cuts: Any = ()) -> tuple[jax.Array, jax.Array]:
        """Places, and the matrix from a function's values there to its projection on the nodes.

        The function may break at the cuts, and be a power or a logarithm below any cut or edge, as
        all are that depend on growing wear. With cuts, no cell may be empty.
        """
        unit, weights = unit_gauss(2 * self.points + 2)
        unit, weights = 1 - (1 - unit) ** 3, 3 * (1 - unit) ** 2 * weights
        edges = jnp.asarray(self.edges)
        if len(cuts):
            cuts = jnp.where(
                cuts <= edges[0], edges[0], jnp.where(cuts >= edges[-1], edges[-1], cuts)
            )
            edges = jnp.sort(jnp.append(edges, cuts))
        widths = jnp.diff(edges)[:, None]
        x = (edges[:-1, None] + widths * unit[None, :]).ravel()
        if len(cuts):
            masses = (widths * weights[None, :]).reshape(1, -1)
            return x, self.basis(x).T * masses / self.rule()[1][:, None]
        nodes, own = unit_gauss(self.points)
        local = lagrange(jnp.asarray(unit), nodes) * weights[None, :] / own[:, None]
        return x, jnp.kron(np.eye(len(widths)), local)

    def _at(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """1 for the cell that holds each x, and its polynomials there. Both have x last."""
        cell, place = located(jnp.asarray(self.edges), x)
        if self.points == 1:
            return cell, jnp.ones((1, len(x)))
        return cell, lagrange(place, unit_gauss(self.points)[0])
