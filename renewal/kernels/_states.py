"""State spaces made of points and intervals, and laws on them as weights on nodes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.kernels._mesh import Mesh
from renewal.kernels._quadrature import rule


class Interval(NamedTuple):
    """A continuum of states, ends included.

    Attributes
    ----------
    kinks
        States where the solution has a kink. It must not jump inside an interval: use two.
    rough_low, rough_high
        Whether the solution behaves like a fractional power or a logarithm at that end.
    panels
        Raise it if the solution has more than a few features across the interval.
    """

    low: Any
    high: Any
    kinks: Any = ()
    rough_low: bool = False
    rough_high: bool = False
    panels: int = 3

    def mesh(self, grid: Grid) -> Mesh:
        """The mesh for a grid."""
        panels = self.panels * (1 + max(grid.level - 3, 0) // 2)
        graded = 0.2 ** np.arange(1.0, grid.level + 3) / panels
        shares = [np.linspace(0, 1, panels + 1), graded[: self.rough_low * len(graded)]]
        shares.append(1 - graded[: self.rough_high * len(graded)])
        kinks = jnp.asarray(self.kinks, float).ravel().clip(self.low, self.high)
        edges = jnp.append(self.low + (self.high - self.low) * np.concatenate(shares), kinks)
        return Mesh(jnp.sort(edges), min(grid.order, 8 + grid.level // 3))


class Landing:
    """Says where a transition lands, as a `Flow.move`. The results can be scaled and added.

    A state space is a list of parts, each an `Interval` or a single point. `part` is a position
    in that list. What lands outside its interval is lost, and `renewal.check_kernel` reports it.

    Attributes
    ----------
    origin
        The part that the transition starts from, as a traced index.
    """

    def __init__(
        self,
        meshes: Sequence[Mesh | None],
        grid: Grid,
        origin: Any = 0,
        view: Callable[[jax.Array], jax.Array] = lambda values: values,
        _panels: int = 3,
    ) -> None:
        self.origin, self._panels = origin, _panels
        self._meshes, self._grid, self._view = meshes, grid, view
        self._firsts = np.cumsum([0, *(1 if mesh is None else mesh.size for mesh in meshes)])

    def state(self, part: Any) -> jax.Array:
        """For certain in a part that is a single point. The index may be traced."""
        if isinstance(part, int) and self._mesh(part) is not None:
            raise InputError(f"part {part} is an Interval: land in it with point or density")
        first = jnp.asarray(self._firsts)[jnp.asarray(part).astype(int)]
        return jax.nn.one_hot(first, self._firsts[-1] + 1, dtype=float)

    def point(self, value: Any, part: int = 0) -> jax.Array:
        """For certain at one value of an interval."""
        return self._place(jnp.asarray(value, float)[None], jnp.ones(1), part)

    def density(
        self,
        density: Callable[[jax.Array], Any],
        low: Any,
        high: Any,
        *,
        at: Callable[[jax.Array], Any] | None = None,
        part: int = 0,
        knots: Any = (),
        singular: bool = False,
    ) -> jax.Array:
        """Spread over an interval, by the density of a variable z between `low` and `high`.

        Parameters
        ----------
        at
            The state that z leads to, best a straight line. The default is z itself.
        knots
            Values of z where the density has a kink or a narrow peak.
        singular
            Whether the density is a fractional power, or infinite, at `low`. Choose z so that
            `low` is 0 then, or rounding hides the peak.
        """
        at = at or (lambda z: z)
        bottom, top = at(jnp.asarray(low, float)), at(jnp.asarray(high, float))
        shares = self._shares(bottom, top, part)
        z, mass = self._sample(density, low, high, knots, singular, shares)
        return self._place(jax.vmap(at)(z), mass, part)

    def integral(
        self,
        function: Callable[[jax.Array], Any],
        low: Any,
        high: Any,
        *,
        knots: Any = (),
        singular: bool = False,
    ) -> jax.Array:
        """A plain integral that is refined with the grid, for probabilities and rewards."""
        return jnp.sum(self._sample(function, low, high, knots, singular, jnp.zeros(0))[1])

    @property
    def _size(self) -> int:
        return int(self._firsts[-1]) + 1

    def _shares(self, bottom: jax.Array, top: jax.Array, part: Any) -> jax.Array:
        """Where the edges of a part lie on the way from one state to another."""
        edges = [self._interval(one).edges for one in self._intervals(part)]
        return (jnp.concatenate(edges) - bottom) / jnp.where(top == bottom, 1.0, top - bottom)

    def _intervals(self, part: Any) -> list[int]:
        """The intervals that a part may be, if it is traced."""
        if isinstance(part, int):
            return [part]
        return [index for index, mesh in enumerate(self._meshes) if mesh is not None]

    def _spread(self, values: jax.Array, mass: jax.Array, part: Any) -> jax.Array:
        """Masses at values, in an interval that may be traced."""
        placed = [self._place(values, mass * (part == one), one) for one in self._intervals(part)]
        return sum(placed, jnp.zeros(self._size))

    def _either(self, value: Any, part: Any, mass: jax.Array) -> jax.Array:
        """A mass for each of some parts: at `value` in an interval, or on a single point."""
        if isinstance(part, int) and self._mesh(part) is not None:
            return self._place(jnp.asarray(value, float)[None], mass.sum()[None], part)
        parts = jnp.broadcast_to(jnp.asarray(part), mass.shape)
        by_part = mass @ (parts[:, None] == np.arange(len(self._meshes))[None, :]).astype(float)
        is_point = np.array([mesh is None for mesh in self._meshes])
        total = by_part @ (np.eye(self._size)[self._firsts[:-1]] * is_point[:, None])
        for one in [] if isinstance(part, int) else self._intervals(None):
            total += self._place(jnp.asarray(value, float)[None], by_part[one][None], one)
        return total

    def _sample(
        self, function: Any, low: Any, high: Any, knots: Any, singular: bool, shares: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        span = jnp.where(high > low, high - low, 0.0)
        # As cuts rather than knots, so that a kink that moves is differentiated.
        cuts = jnp.append(span * shares, jnp.asarray(knots, float).ravel() - low)
        nodes, weights, _ = rule(span, even_knots(span, self._grid), singular, self._grid, cuts)
        # A piece of no width at an end may put nodes where the function is not defined.
        z = low + jnp.where(weights > 0, nodes, jnp.maximum(nodes, 1e-9 * span)).ravel()
        return z, weights.ravel() * self._view(jax.vmap(function)(z))

    def _place(self, values: jax.Array, mass: jax.Array, part: int) -> jax.Array:
        mesh = self._interval(part)
        slack = 1e-12 * jnp.max(abs(mesh.edges))
        inside = (values >= mesh.edges[0] - slack) & (values <= mesh.edges[-1] + slack)
        before, after = self._firsts[part], self._firsts[-1] + 1 - self._firsts[part + 1]
        return jnp.pad(mesh.deposit(mass * inside, values), (before, after))

    def _mesh(self, part: int) -> Mesh | None:
        if part not in range(len(self._meshes)):
            raise InputError(f"part = {part!r} must be from 0 to {len(self._meshes) - 1}")
        return self._meshes[part]

    def _interval(self, part: int) -> Mesh:
        if (mesh := self._mesh(part)) is None:
            raise InputError(f"part {part} is a single point: land in it with state({part})")
        return mesh


def even_knots(length: Any, grid: Grid) -> jax.Array:
    """Knots for a function of which nothing is known; more of them on each level."""
    count = grid.scaled(3 + grid.level)
    return length * np.arange(1, count) / count
