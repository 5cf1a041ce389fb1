"""Continuous piecewise polynomials on an interval."""

from functools import cache, partial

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
        return _weights(self.edges, jnp.asarray(x, dtype=float), self.degree)


# Under `jit`, so that the many calls in one kernel share their traces.
@partial(jax.jit, static_argnames="degree")
def _weights(edges: jax.Array, x: jax.Array, degree: int) -> jax.Array:
    panels, shape = len(edges) - 1, (*[1] * x.ndim, -1)
    low, high = edges[0], edges[1]
    if panels > 1:
        panel = jnp.sum(x[..., None] >= edges[1:-1].reshape(shape), axis=-1, keepdims=True)
        chosen = (panel == np.arange(panels).reshape(shape)).astype(float)
        low, high = chosen @ edges[:-1], chosen @ edges[1:]
    place = (x - low) / jnp.where(high > low, high - low, 1.0)
    # The margin keeps the slope at an end, which rounding may overstep.
    place = jnp.where(abs(place - 0.5) > 0.5 + 1e-9, place > 0, place)
    local = lagrange(place, _lobatto(degree))
    if panels == 1:
        return local
    # A product with a constant matrix repeats the local values across the panels.
    owner, slot = np.divmod(np.arange(panels * degree + 1), degree)
    repeated = local @ (np.arange(degree + 1)[:, None] == slot[None, :]).astype(float)
    dense = jnp.where(panel == owner.reshape(shape), repeated, 0.0)
    closes = np.where(slot == 0, owner - 1, -1).reshape(shape)
    return jnp.where(panel == closes, local[..., -1:], dense)
