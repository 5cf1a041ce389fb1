"""The mesh in wear, in units of the scale, and gamma increments integrated against it.

Values have a kink at each threshold, and behave like a power of the depth below it. So the
sorted thresholds cut the wear into segments, and segment g has the coordinate u ∈ [g, g + 1],
with depth ∝ (g + 1 − u)^power. What lies below a threshold is decided by u and not by the wear,
which keeps the derivatives of a segment of no width, as between equal thresholds.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from renewal.kernels import Mesh, gauss
from renewal.special import gamma_tails, log_poisson

_POWER = 3
_SPREAD = 1.5  # Within a segment, the depths of the edges grow as this power of their number.
_SEGMENT_SHARE = 0.5  # Even a narrow segment holds a singularity.
_PANEL = 1.2  # In the root of the depth.
_KNOT_RATIO = 5.0
_TINY = 1e-100


def wear_panels(level: float, thresholds: int) -> int:
    """Panels for any thresholds below `level`, so that moving them recompiles nothing."""
    return math.ceil((math.sqrt(level) + thresholds * _SEGMENT_SHARE) / _PANEL) + thresholds - 1


class WearMesh(eqx.Module):
    """Polynomials in u, from no wear (node 0) to the highest threshold.

    Attributes
    ----------
    mesh
        In the coordinate u.
    bounds
        0 and the sorted thresholds.
    ranks
        The segment that each threshold ends.
    """

    mesh: Mesh
    bounds: jax.Array
    ranks: jax.Array

    @classmethod
    def of(cls, thresholds: jax.Array, panels: int, degree: int) -> "WearMesh":
        """Share the panels by the root of the widths, as features widen with the root of depth."""
        count = len(thresholds)
        order = jnp.argsort(thresholds)
        bounds = jnp.append(0.0, thresholds[order])
        shares = jnp.sqrt(jax.lax.stop_gradient(jnp.diff(bounds))) + _SEGMENT_SHARE
        ends = jnp.append(0.0, jnp.cumsum(shares))
        even = np.linspace(0, 1, panels - count + 2)[1:-1]
        places = jnp.interp(even * ends[-1], ends, np.arange(count + 1.0))
        free = jnp.ceil(places) - (jnp.ceil(places) - places) ** (_SPREAD / _POWER)
        edges = jnp.sort(jnp.concatenate([free, np.arange(count + 1.0)]))
        return cls(Mesh(edges, degree), bounds, jnp.argsort(order))

    def tails(self, shapes: jax.Array, levels: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The chances to stay below each level and to reach it, by (shape, node, level)."""
        segment, share, _ = self._locate(self.mesh.nodes)
        low, high = (levels[None, :] - self.bounds[segment + end][:, None] for end in (0, 1))
        # In this form a node on a level is at exactly no distance from it.
        gaps = (low * share[:, None] + high * (1 - share[:, None]))[None]
        below, above = gamma_tails(shapes[:, None, None], gaps)
        return jnp.where(gaps > 0, below, 0.0), jnp.where(gaps > 0, above, 1.0)

    def moves(
        self,
        shapes: jax.Array,
        law: jax.Array,
        cuts: np.ndarray,
        stays: jax.Array,
        beyond: jax.Array,
        level: int,
    ) -> jax.Array:
        """Weights on the next wear, where it is below a threshold: (state, outcome, node, node).

        Parameters
        ----------
        shapes, law
            Total shapes, and their weights by (state, outcome, shape).
        cuts
            The threshold that applies to each outcome.
        stays
            The exact sums of the rows. What quadrature misses goes to the node itself, which
            is to subtract the value there from the singular integrand.
        beyond
            What stays between the mesh's edge and the threshold. It is 0, but for its derivative.
        level
            Of the grid.
        """
        size, nodes = self.mesh.size, self.mesh.nodes
        ends = self.ranks[cuts] + 1.0
        kept = nodes[None, :] <= ends[:, None]
        on_edge = np.arange(size)[None, :] == jnp.sum(kept, axis=1, keepdims=True) - 1
        knots = self._knots(shapes[-1], level)

        def row(node: jax.Array) -> jax.Array:
            places, increments, weights = self._rule(nodes[node], knots)
            densities = jnp.exp(log_poisson(shapes[:, None], increments[None, :]))
            densities *= shapes[:, None] * (weights / increments)[None, :]
            basis = self.mesh.weights(places)
            # A threshold's node is shared with the panel above, whose part must be taken out.
            edges = jnp.sum(nodes[None, :] <= self.ranks[:, None] + 1.0, axis=1) - 1
            above = basis[:, edges] * (places[:, None] > self.ranks[None, :] + 1.0)
            whole = jnp.einsum("djk,kq,qn->djn", law, densities, jnp.hstack([basis, above]))
            excess = whole[:, np.arange(len(cuts)), size + cuts]
            below = whole[..., :size] * kept[None] - excess[..., None] * on_edge[None]
            missed = stays[:, :, node] - jnp.sum(below, axis=2)
            below += beyond[:, :, node, None] * on_edge[None]
            return below + missed[..., None] * (jnp.arange(size) == node)[None, None, :]

        return jnp.moveaxis(jax.lax.map(row, jnp.arange(size)), 0, 2)

    def _locate(self, places: ArrayLike) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The segment, the depth as a share of its width, and the slope of that share."""
        segment = jnp.clip(jnp.ceil(places) - 1, 0, len(self.ranks) - 1).astype(int)
        rest = segment + 1 - places
        return segment, rest**_POWER, _POWER * rest ** (_POWER - 1)

    def _knots(self, largest: jax.Array, level: int) -> jax.Array:
        """Increments between which gamma densities of shapes up to `largest` are smooth."""
        reach = jnp.minimum(self.bounds[-1], (jnp.sqrt(largest) + 6) ** 2)
        near = jnp.minimum(reach, 1.0)
        panels = len(self.mesh.edges) - len(self.ranks)
        far = jnp.linspace(jnp.sqrt(near), jnp.sqrt(reach), panels) ** 2
        return jnp.append(near * _KNOT_RATIO ** -np.arange(1.0, level + 4), far)

    def _rule(self, origin: jax.Array, knots: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Quadrature over the wear above `origin`: coordinates, increments and weights."""
        widths, highs = jnp.diff(self.bounds), self.bounds[1:]
        home, share, _ = self._locate(origin)
        rises = (highs - highs[home]) + widths[home] * share  # To the top of each segment.
        depths = (rises[None, :] - knots[:, None]) / jnp.maximum(widths, _TINY)[None, :]
        cuts = jax.lax.stop_gradient(jnp.sum(1 - jnp.clip(depths, 0, 1) ** (1 / _POWER), axis=1))
        edges = jnp.sort(jnp.maximum(jnp.concatenate([self.mesh.edges, cuts]), origin))
        places, weights = (each.ravel() for each in gauss(edges, self.mesh.degree + 2))
        segment, share, slope = self._locate(places)
        increments = rises[segment] - widths[segment] * share
        moved = increments > _TINY
        weights = jnp.where(moved, weights * widths[segment] * slope, 0.0)
        return places, jnp.where(moved, increments, 1.0), weights
