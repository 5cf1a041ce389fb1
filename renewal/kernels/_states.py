"""State spaces made of points and intervals, and laws on them as weights on nodes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal._programs._inlining import inlined, not_inlined
from renewal.errors import InputError
from renewal.kernels._breaks import find_breaks
from renewal.kernels._grid import Grid
from renewal.kernels._mesh import Mesh
from renewal.kernels._quadrature import rule, rule_edges
from renewal.kernels._switches import Switches
from renewal.kernels._terms import Density

# A state that is this near to a point or to an interval, relative to its size, lies there.
_SLACK = 1e-12
# A function is searched for its breaks on at least these pieces, which no level changes.
_THIRDS = np.array([1 / 3, 2 / 3])


class Interval(NamedTuple):
    """A continuum of states, ends included.

    On a named axis for the age of a unit that is inspected, `high` may be ``math.inf``. Wear that
    can fall extends an interval below `low` by itself.

    Attributes
    ----------
    kinks
        States where the solution has a kink, beyond those at which the rules themselves break.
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

    @inlined
    def mesh(self, grid: Grid) -> Mesh:
        """The mesh for a grid."""
        panels = self.panels * (1 + max(grid.level - 3, 0) // 2)
        graded = 0.2 ** np.arange(1.0, grid.level + 3) / panels
        shares = [np.linspace(0, 1, panels + 1), graded[: self.rough_low * len(graded)]]
        shares.append(1 - graded[: self.rough_high * len(graded)])
        kinks = jnp.asarray(self.kinks, float).ravel().clip(self.low, self.high)
        edges = jnp.append(self.low + (self.high - self.low) * np.concatenate(shares), kinks)
        return Mesh(jnp.sort(edges), min(grid.order, 8 + grid.level // 3))


def points_of(states: Sequence[Any], xp: Any = jnp) -> jax.Array:
    """The value of each part that is a single point, and NaN for an interval."""
    return xp.array([np.nan if isinstance(one, Interval) else one for one in states], float)


def part_holding(states: Sequence[Any], value: Any, xp: Any = jnp) -> jax.Array:
    """The first point that equals each value, or else the first interval around it, or else −1."""
    value = xp.asarray(value, float)[..., None]
    order = sorted(range(len(states)), key=lambda at: isinstance(states[at], Interval))
    ends = [one[:2] if isinstance(one, Interval) else (one, one) for one in states]
    low, high = xp.array(ends, float)[np.array(order)].T.reshape(2, *[1] * (value.ndim - 1), -1)
    slack = _SLACK * xp.maximum(abs(low), abs(high))
    holds = (value >= low - slack) & (value <= high + slack)
    return xp.where(holds.any(axis=-1), xp.asarray(order)[holds.argmax(axis=-1)], -1)


class Extent(NamedTuple):
    """What the blocks of a process have made of its intervals.

    Attributes
    ----------
    shared
        Whether all parts have one mesh.
    falls
        Whether wear can fall below a mesh. It is put at the end, which moves down with the level.
    top
        Where an endless interval was cut.
    longest
        The longest wait from any state, if a block has to tabulate that far.
    starts
        How many nodes follow those of the parts. Nothing lands on them.
    """

    shared: bool = False
    falls: bool = False
    top: Any = None
    longest: Any = None
    starts: int = 1


_AS_GIVEN = Extent()


class Landing:
    """Says where a transition lands, as a `Flow.move`. The results can be scaled and added.

    A state space is a list of parts, each an `Interval` or a single point. `part` is a position
    in that list. A model whose transitions can land outside these parts is refused.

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
        *,
        _panels: int = 3,
        _breaks: Any = (),
        _audits: bool = False,
        _extent: Extent = _AS_GIVEN,
    ) -> None:
        # The solution jumps or has a kink at `_breaks`. Nothing lands on the last node, so an audit
        # puts there what lands nowhere, and with a minus sign what has a negative density.
        self.origin, self._panels, self._breaks, self._audits = origin, _panels, _breaks, _audits
        self._meshes, self._grid, self._extent = meshes, grid, _extent
        self._firsts = np.cumsum([0, *(1 if mesh is None else mesh.size for mesh in meshes)])

    def state(self, part: Any) -> jax.Array:
        """For certain in a part that is a single point. The index may be traced."""
        if isinstance(part, int) and self._mesh(part) is not None:
            raise InputError(f"part {part} is an Interval: land in it with point or density")
        is_part = jnp.asarray(part) == np.arange(len(self._meshes))
        is_point = np.array([mesh is None for mesh in self._meshes])
        found = (is_part & is_point).astype(float) @ np.eye(self._size)[self._firsts[:-1]]
        return self._with_strays(found, 1 - found.sum()) if self._audits else found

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
            Values of z at which to cut the range. Jumps, kinks and peaks are found without them.
        singular
            Whether the density is a fractional power, or infinite, at `low`. Choose z so that
            `low` is 0 then, or rounding hides the peak.
        """
        at = at or (lambda z: z)
        bottom, top = at(jnp.asarray(low, float)), at(jnp.asarray(high, float))
        shares = self._shares(bottom, top, part)
        z, mass = self._sample(density, at, low, high, knots, singular, shares)
        if not self._audits:
            return self._place(jax.vmap(at)(z), mass, part)
        found = self._place(jax.vmap(at)(z), jnp.maximum(mass, 0.0), part)
        return self._with_strays(found, jnp.minimum(mass, 0.0).sum())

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
        return jnp.sum(self._sample(function, None, low, high, knots, singular, jnp.zeros(0))[1])

    @property
    def _size(self) -> int:
        return int(self._firsts[-1]) + self._extent.starts

    @inlined
    def _shares(self, bottom: jax.Array, top: jax.Array, part: Any) -> jax.Array:
        """Where the edges of a part lie on the way from one state to another."""
        edges = [jnp.zeros(0), *(self._interval(one).edges for one in self._intervals(part))]
        return (jnp.concatenate(edges) - bottom) / jnp.where(top == bottom, 1.0, top - bottom)

    def _intervals(self, part: Any) -> list[int]:
        """The intervals that a part may be, if it is traced."""
        if isinstance(part, int) or self._extent.shared:
            return [0 if self._extent.shared else part]
        return [index for index, mesh in enumerate(self._meshes) if mesh is not None]

    @inlined
    def _land(
        self, values: Any, parts: Any, mass: Any, spread: Any = None, run: int = 1
    ) -> jax.Array:
        """A vector of masses, at one value or one each, in one part or one each.

        With `spread`, each mass has a row of values, and is shared among them in these proportions.
        `run` is as in `Mesh.deposit`.
        """
        if spread is None:
            values = values.ravel()
            mass = mass.sum()[None] if values.size == np.size(parts) == 1 else mass
        if isinstance(parts, int) and self._mesh(parts) is not None:
            return self._place(values, mass, parts, spread, run)
        is_part = jnp.ravel(jnp.asarray(parts))[:, None] == np.arange(len(self._meshes))[None, :]
        by_part = mass[:, None] * is_part
        strays = abs(mass * ~is_part.any(axis=1)).sum()
        if len(values) == 1:
            by_part = by_part.sum(0, keepdims=True)
        if self._extent.shared:
            deposit = partial(self._deposit, self._interval(0), values, spread, run)
            if len(is_part) == 1:
                found, lost = deposit(mass)
                found = jnp.outer(is_part[0], found)
            else:
                found, lost = jax.vmap(deposit, 1)(by_part)
            total, strays = jnp.append(found, np.zeros(self._extent.starts)), strays + lost.sum()
        else:
            is_point = np.array([mesh is None for mesh in self._meshes])
            total = by_part.sum(0) @ (np.eye(self._size)[self._firsts[:-1]] * is_point[:, None])
            for one in [] if isinstance(parts, int) else self._intervals(None):
                total += self._place(values, by_part[:, one], one, spread, run)
        return self._with_strays(total, strays) if self._audits else total

    @inlined
    def _sample(
        self, function: Any, at: Any, low: Any, high: Any, knots: Any, singular: bool, shares: Any
    ) -> tuple[jax.Array, jax.Array]:
        span = jnp.where(high > low, high - low, 0.0)
        jumps = not_inlined(self._breaks_of)(function, at, low, high, knots, singular)
        knots = jnp.asarray(knots, float).ravel() - low
        # As cuts rather than knots, so that a kink that moves is differentiated.
        cuts, even = jnp.append(span * shares, knots), even_knots(span, self._grid)
        nodes, weights, _ = rule(span, even, singular, self._grid, cuts, jumps=jumps)
        # A piece of no width at an end may put nodes where the function is not defined.
        z = low + jnp.where(weights > 0, nodes, jnp.maximum(nodes, 1e-9 * span)).ravel()
        return z, weights.ravel() * jax.vmap(not_inlined(function))(z)

    def _breaks_of(
        self, function: Any, at: Any, low: Any, high: Any, knots: Any, singular: bool
    ) -> Any:
        """Of a function and of the landing `at`, counted from `low`."""
        if not self._follows:
            return ()

        def both(since: jax.Array) -> Any:
            mass = function(low + since)
            return mass if at is None else (mass, mass * self._watched(at(low + since)))

        knots = jnp.asarray(knots, float).ravel() - low
        span = Density(both, jnp.maximum(high - low, 0.0), knots=knots, singular=singular)
        return self._followed(both, edges_of(span), graded=singular)

    @property
    def _follows(self) -> bool:
        return bool(self._grid.breaks.cuts or self._grid.breaks.splits)

    def _followed(self, function: Callable, edges: jax.Array, **options: Any) -> jax.Array:
        """The places between some edges at which an integral over a function must be cut."""
        room, switches = self._grid.breaks, Switches(function)
        if not switches.bends:
            return jnp.zeros(0)
        found = find_breaks(switches, edges, room.cuts, room.splits, **options).places()
        # The splits were chosen between these edges, so a rule must have them too.
        return jnp.append(found, jax.lax.stop_gradient(edges[1:-1])) if room.splits else found

    def _watched(self, state: Any) -> jax.Array:
        """A next state, and how many of the states where the solution breaks lie below it."""
        below = jnp.sum(state > self._breaks) if len(self._breaks) else 0.0
        return jnp.array([state, below], float)

    @inlined
    def _place(
        self, values: Any, mass: Any, part: int, spread: Any = None, run: int = 1
    ) -> jax.Array:
        found, strays = self._deposit(self._interval(part), values, spread, run, mass)
        found = jnp.pad(found, (self._firsts[part], self._size - self._firsts[part + 1]))
        return self._with_strays(found, strays) if self._audits else found

    def _deposit(
        self, mesh: Mesh, values: jax.Array, spread: Any, run: int, mass: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The weights on one mesh, and the mass that lands outside it."""
        slack = _SLACK * jnp.max(abs(mesh.edges))
        inside = values <= mesh.edges[-1] + slack
        if not self._extent.falls:
            inside &= values >= mesh.edges[0] - slack
        if spread is None:
            return mesh.deposit(mass * inside, values, run), abs(mass * ~inside).sum()
        rows = jax.vmap(mesh.deposit)(spread * inside, values)
        return mass @ rows, abs(mass) @ abs(spread * ~inside).sum(1)

    def _with_strays(self, weights: jax.Array, mass: jax.Array) -> jax.Array:
        return weights + mass * np.eye(self._size)[-1]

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


def edges_of(term: Density) -> jax.Array:
    """The pieces on which a term is searched for breaks."""
    knots = jnp.append(jnp.asarray(term.knots, float), term.length * _THIRDS)
    edges = rule_edges(term.length, knots, term.singular, Grid(), jumps=term.jumps)[0]
    return edges * (term.length > 0)
