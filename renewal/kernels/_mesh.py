"""Continuous piecewise polynomials on an interval: V(x) = Σⱼ V(xⱼ) φⱼ(x).

The equation is collocated at the nodes xⱼ, with the φⱼ in barycentric Lagrange form (Berrut and
Trefethen, 2004).
"""

from functools import cache, partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.legendre import Legendre

from renewal.kernels._quadrature import barycentric_weights, gaps_to, lagrange, lagrange_slopes

# A place as near as this to a node takes the node's value.
_AT_NODE = 1e-40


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
        panel, place = located(self.edges, jnp.asarray(x, dtype=float))
        if len(panel) == 1:
            return jnp.moveaxis(lagrange(place, _lobatto(self.degree)), 0, -1)
        return jnp.tensordot(_basis(self.degree, panel, place), self._onto_nodes(), (0, 0))

    def interpolate(self, values: jax.Array, x: jax.Array) -> jax.Array:
        """Functions at a vector x, from rows of values: ``values @ weights(x).T``, quicker."""
        return _read(self.degree, values @ self._onto_nodes().T, *located(self.edges, x))

    def look_up(self, values: jax.Array, x: jax.Array) -> jax.Array:
        """One function at an array x of any size: it reads only the panel that holds each."""
        panel = jnp.searchsorted(self.edges[1:-1], x, side="right", method="compare_all")
        low, width = self.edges[panel], jnp.diff(self.edges)[panel]
        basis = lagrange((x - low) / jnp.where(width > 0, width, 1.0), _lobatto(self.degree))
        own = np.arange(self.degree + 1).reshape(-1, *[1] * x.ndim)
        return jnp.sum(basis * values[self.degree * panel[None] + own], axis=0)

    def deposit(self, masses: jax.Array, x: jax.Array, run: int = 1) -> jax.Array:
        """Masses at a vector x as weights on the nodes: ``masses @ weights(x)``, quicker.

        It is quicker still if each `run` of so many of them lies in one panel.
        """
        if run > 1:
            return self.deposit_pieces(masses.reshape(-1, run).T[None], x.reshape(-1, run).T)[0]
        panel, place = located(self.edges, x)
        if masses.ndim > 1:
            return _spread(self.degree, masses, panel, place) @ self._onto_nodes()
        local = lagrange(place, _lobatto(self.degree))
        return (panel * masses[None, :] @ local.T).ravel() @ self._onto_nodes()

    def deposit_pieces(self, masses: jax.Array, x: jax.Array) -> jax.Array:
        """As `deposit`, quicker still, for x of shape (points, pieces) and rows of such masses.

        Each piece must lie in one panel.
        """
        panel = located(self.edges, x[len(x) // 2])[0]
        low, high = jnp.stack([self.edges[:-1], self.edges[1:]]) @ panel
        basis = lagrange(_place(x, low[None, :], high[None, :]), _lobatto(self.degree))
        local = jnp.sum(masses[:, None] * basis[None], axis=2)
        return jnp.einsum("rdp,kp->rkd", local, panel).reshape(len(masses), -1) @ self._onto_nodes()

    def _onto_nodes(self) -> np.ndarray:
        """The matrix from each panel's own nodes to those of the mesh."""
        panel, slot = np.divmod(
            np.arange((len(self.edges) - 1) * (self.degree + 1)), self.degree + 1
        )
        return np.eye(self.size)[panel * self.degree + slot]


# Under `jit`, so that the many calls in one kernel share their traces.
@jax.jit
def located(edges: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """1 for the panel that holds x, along a first axis, and the place in it from 0 to 1."""
    shape = (-1, *[1] * x.ndim)
    low, high, chosen = edges[0], edges[1], jnp.ones((1, *x.shape))
    if len(edges) > 2:
        panel = jnp.sum(x[None] >= edges[1:-1].reshape(shape), axis=0, keepdims=True)
        chosen = (panel == np.arange(len(edges) - 1).reshape(shape)).astype(float)
        low, high = jnp.tensordot(jnp.stack([edges[:-1], edges[1:]]), chosen, 1)
    return chosen, _place(x, low, high)


def _place(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    offset, width = x - low, jnp.where(high > low, high - low, 1.0)
    # The margin keeps the slope at an end, which rounding may overstep.
    is_beyond = abs(offset - width / 2) > (0.5 + 1e-9) * width
    # The compiler stores a quotient. Anything cheaper it would compute again for each polynomial.
    return jnp.where(is_beyond, (offset > 0) * width, offset) / width


def _basis(degree: int, panel: jax.Array, place: jax.Array) -> jax.Array:
    """The polynomials of each panel's own nodes, along a first axis."""
    return (panel[:, None] * lagrange(place, _lobatto(degree))[None, :]).reshape(-1, *place.shape)


def _slopes(degree: int, panel: jax.Array) -> np.ndarray:
    return np.kron(np.eye(len(panel)), lagrange_slopes(_lobatto(degree)))


# Both products differentiate the polynomials through their few coefficients, so that a gradient
# needs no derivative of the large matrix of the basis.
@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _read(degree: int, values: jax.Array, panel: jax.Array, place: jax.Array) -> jax.Array:
    # The second barycentric form, divided last: its large matrix is written only once.
    points = _lobatto(degree)
    weights, gaps = barycentric_weights(points), gaps_to(place, points)
    terms = (weights / max(weights))[:, None] / jnp.where(abs(gaps) < _AT_NODE, _AT_NODE, gaps)
    terms = (panel[:, None] * terms[None]).reshape(-1, len(place)) if len(panel) > 1 else terms
    return values @ terms / jnp.sum(terms, axis=0, keepdims=True)


@_read.defjvp
def _read_jvp(degree: int, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    values, panel, place = primals
    both = jnp.concatenate([values, values @ _slopes(degree, panel).T])
    found, slopes = jnp.split(_read(degree, both, panel, place), 2)
    return found, _read(degree, tangents[0], panel, place) + slopes * tangents[2][None, :]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spread(degree: int, masses: jax.Array, panel: jax.Array, place: jax.Array) -> jax.Array:
    # Under `vmap`, this order leaves the large matrix as it is computed.
    return (_basis(degree, panel, place) @ masses.T).T


@_spread.defjvp
def _spread_jvp(degree: int, primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    masses, panel, place = primals
    basis, moved = _basis(degree, panel, place).T, masses * tangents[2][None, :]
    change = tangents[0] @ basis + moved @ basis @ _slopes(degree, panel)
    # The value must be computed as above, or `vmap` would mistake its axes.
    return _spread(degree, *primals), change
