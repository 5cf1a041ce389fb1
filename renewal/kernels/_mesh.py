"""Continuous piecewise polynomials on an interval."""

from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import Legendre

from renewal.kernels._quadrature import lagrange


@cache
def _lobatto(degree: int) -> np.ndarray:
    inner = Legendre.basis(degree).deriv().roots().real
    return (np.concatenate([[-1.0], np.sort(inner), [1.0]]) + 1) / 2


class Mesh(eqx.Module):
    """Polynomials of one degree between sorted edges, given by their values at Lobatto nodes.

    Neighbours share the node on their common edge. That keeps the scheme stable when a
    transition moves the state by less than the spacing of the nodes.

    Attributes
    ----------
    edges
        They may move with the parameters, and may coincide.
    degree
        At least 1.
    """

    edges: jax.Array
    degree: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        """The number of nodes."""
        return (self.edges.shape[0] - 1) * self.degree + 1

    @property
    def nodes(self) -> jax.Array:
        """The nodes, in increasing order, from the first edge to the last."""
        inner = (
            self.edges[:-1, None] + jnp.diff(self.edges)[:, None] * _lobatto(self.degree)[None, :-1]
        )
        return jnp.concatenate([inner.ravel(), self.edges[-1:]])

    def weights(self, x: jax.Array) -> jax.Array:
        """The weight of each node in the value at x, along a new last axis.

        Beyond either end the value is the one at that end.
        """
        x = jnp.asarray(x, dtype=float)
        flat = x.ravel()
        panel = jnp.sum(flat[:, None] >= self.edges[None, 1:-1], axis=1)
        low, width = self.edges[panel], jnp.diff(self.edges)[panel]
        place = (flat - low) / jnp.where(width > 0, width, 1.0)
        # The margin keeps the slope at an end, which rounding may overstep.
        place = jnp.where(place < -1e-9, 0.0, jnp.where(place > 1 + 1e-9, 1.0, place))
        local = lagrange(place, _lobatto(self.degree))
        panels = self.edges.shape[0] - 1
        if panels == 1:
            return local.reshape(*x.shape, self.size)
        # A product with a constant matrix repeats the local values across the panels.
        position = np.arange(self.size)
        owner, slot = position // self.degree, position % self.degree
        repeated = local @ (np.arange(self.degree + 1)[:, None] == slot[None, :]).astype(float)
        closes = np.where(slot == 0, owner - 1, -1)
        dense = jnp.where(panel[:, None] == owner[None, :], repeated, 0.0)
        dense = jnp.where(panel[:, None] == closes[None, :], local[:, -1:], dense)
        return dense.reshape(*x.shape, self.size)
