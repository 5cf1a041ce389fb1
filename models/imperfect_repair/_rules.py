"""Where the imperfect-repair kernel puts its nodes, in standard units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from renewal import Grid
from renewal.kernels import Mesh

# Edges of the panels that grade the margin towards 0, in e-folds below the ordinary ones.
DEPTHS = np.array([3.2, 13.0, 40.0, 110.0, 280.0])


class Sizes(NamedTuple):
    """What `Grid.sizes` means for this model."""

    panels: int  # for ordinary margins
    depth: int  # panels for margins near 0
    spread: int  # grows as the root of the largest shape, which the rules must resolve
    short_delay: int  # 1 if the overshoot's density is rough at 0


def margin_mesh(top: jax.Array, kinks: jax.Array | None, grid: Grid) -> Mesh:
    """A mesh in log m up to the margin `top`, with edges at the `kinks` that lie below it.

    The solution varies like 1 / log m near 0, and on the scale √m further up.
    """
    sizes = Sizes(*grid.sizes)
    pivot = 0.5 * top / (1 + top)
    roots = jnp.sqrt(pivot) + (jnp.sqrt(top) - jnp.sqrt(pivot)) * np.linspace(
        0, 1, sizes.panels + 1
    )
    depths = DEPTHS[: sizes.depth].copy()
    # Margins below the mesh are taken at its end. That error must shrink with the level too.
    depths[-1] *= 0.7 + 0.1 * grid.level
    edges = jnp.concatenate([jnp.log(pivot) - depths[::-1], 2 * jnp.log(roots)])
    if kinks is not None:
        # A kink above the mesh is folded back into it, continuously, to a place where it helps.
        fold = np.linspace(0.75, 0.1, len(kinks))
        folded = top * (1 - fold * (1 - top / jnp.maximum(kinks, top)))
        placed = jnp.where(kinks < top, jnp.maximum(kinks, 2 * jnp.exp(edges[0])), folded)
        edges = jnp.sort(jnp.concatenate([edges, jnp.log(placed)]))
    return Mesh(edges, grid.order + (0 if kinks is not None else 2))


def latest_passage(level: jax.Array) -> jax.Array:
    """A time by which the wear has passed `level`, but for a probability of 1e-17."""
    return (level**0.5 + 4.4) ** 2


def time_knots(end: jax.Array, grid: Grid) -> jax.Array:
    """Knots on [0, end] for the passage of any level: the passage of a tiny one comes early."""
    sizes = Sizes(*grid.sizes)
    roots = 1.2 + (jnp.sqrt(jnp.maximum(end, 2.0)) - 1.2) * np.linspace(0, 1, 3 * sizes.spread + 1)
    return jnp.concatenate([1.44 / 3.5 ** np.arange(1, sizes.depth + 1), roots**2])


def overshoot_knots(margin: jax.Array, room: jax.Array, delay: jax.Array, grid: Grid) -> jax.Array:
    """Knots for the overshoot, from the first that matters to the last, in no order between.

    They follow its gamma density, and follow it again from `room` outwards, so that failure and
    survival are both accurate however unlikely one of them is.
    """
    shape = delay + 1
    drops = np.array([0.6, 2.2, 5.5, 12.0, 24.0 + grid.level])

    def rightwards(origin: jax.Array) -> jax.Array:
        return (jnp.sqrt(shape) + jnp.sqrt((origin**0.5 - shape**0.5) ** 2 + drops)) ** 2

    def leftwards(origin: jax.Array) -> jax.Array:
        slope, drop = shape - origin, 1.8 * drops
        return origin * jnp.exp(-2 * drop / (slope + jnp.sqrt(slope**2 + 2 * drop * origin)))

    tail = jnp.where(room > shape, rightwards(room), leftwards(jnp.clip(room, 1e-30, shape)))
    knots = [shape[None], rightwards(shape), leftwards(shape), tail]
    near = jnp.minimum(margin, 1.0)
    if Sizes(*grid.sizes).short_delay:
        knots += [near * np.exp([6.0, 2.5, 0.0, -2.5, -6.0, -12.0]), np.exp([-11.0, -17.0, -30.0])]
    found = jnp.concatenate(knots)
    first = jnp.minimum(jnp.min(found), near * np.exp(-18.0 - 2 * grid.level))
    last = jnp.maximum(rightwards(shape)[-1], tail[-1])
    return jax.lax.stop_gradient(jnp.concatenate([first[None], found.clip(max=last), last[None]]))


class BetaRule:
    """One set of points in (0, 1] that integrates against any Beta(a, b) with a ≥ 1 and b ≥ 0.

    It is the trapezoidal rule in the logit, stretched in the tails. The last point is 1, and
    takes the mass beyond the others: all of it as b tends to 0.
    """

    def __init__(self, grid: Grid) -> None:
        count = (6 * grid.order + 2) * Sizes(*grid.sizes).spread
        reach = np.arcsinh((18 + 2 * grid.level) / 4)
        even, spacing = np.linspace(-reach, reach, count, retstep=True)
        logit = 4 * np.sinh(even)
        self._log_points, self._log_rests = -np.logaddexp(0, -logit), -np.logaddexp(0, logit)
        self._log_widths = np.log(4 * np.cosh(even) * spacing)
        self.points = np.append(np.exp(self._log_points), 1.0)

    def weights(self, a: jax.Array, b: jax.Array, log_factor: jax.Array | None = None) -> jax.Array:
        """The weight of each point, times exp(log_factor), which by itself may overflow."""
        logs = gammaln(a + b) - gammaln(a) - gammaln(b + 1) + self._log_widths
        logs += a * self._log_points + b * self._log_rests
        plain = b * jnp.exp(logs)
        # From b = 2 on, nothing lies beyond the points but the error of the rule.
        beyond = jnp.where(b < 2, 1 - jnp.sum(plain), 0.0)
        if log_factor is None:
            return jnp.append(plain, beyond)
        scales = jnp.append(jnp.full(len(logs), b), beyond)
        return scales * jnp.exp(jnp.append(logs, jnp.where(b < 2, 0.0, -jnp.inf)) + log_factor)
