"""Where the imperfect-repair kernel puts its nodes, in standard units."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from renewal import Grid
from renewal.kernels import Mesh

# Edges of the panels that grade the margin towards 0, in e-folds below the ordinary ones.
DEPTHS = np.array([3.2, 13.0, 40.0, 110.0, 280.0])

# Edges in e-folds below a small first margin, where repairs that barely move it land.
_BELOW_START = np.array([0.0, 1.0, 3.5])

# Model I's panels are made about equally wide in this power of the margin. It and the lowest edges
# of both models gave the most digits at order 4, on 90 random thresholds, delays and efficiencies.
_POWER = 0.5

# Model I has these besides the planned ones. Without kinks it needs no more.
_OWN_PANELS = 4

# Lower levels are given the time of this one to be passed. At threshold 0 the mesh ends there.
_LEAST_LEVEL = 1e-3

# This bounds the lags that a start near the threshold asks for. Higher levels add more.
_MOST_WAITS_IN_REACH = 150

_PARTS = np.arange(1.0, 21.0)


class Standard(NamedTuple):
    """The parameters in standard units."""

    threshold: Any
    room: Any  # from the threshold to the failure level
    start_margin: Any
    delay: Any
    efficiency: Any


class Sizes(NamedTuple):
    """What `Grid.sizes` means for this model."""

    panels: int  # for ordinary margins
    depth: int  # panels for margins near 0
    spread: int  # grows as the root of the largest shape, which the rules must resolve
    short_delay: int  # 1 if the overshoot's density is rough at 0
    near_start: int = 0  # further panels below a small first margin


def mesh_shape(grid: Grid, by_age: bool) -> tuple[int, int]:
    """The degree, and the number of panels for ordinary margins."""
    degree = min(grid.order + 1, 10 + grid.level // 4) + by_age
    planned, growth = grid.named(Sizes).panels, max(1.0, grid.level / 5) ** 1.5
    panels = planned + math.ceil((planned or _OWN_PANELS) * (growth - 1))
    return degree, panels + (1 if by_age else _OWN_PANELS + 2 * _graded_panels(grid))


def _graded_panels(grid: Grid) -> int:
    """An overshoot that is rough at 0 sharpens the first kink, so its grading begins sooner."""
    sizes = grid.named(Sizes)
    return min(max(grid.order - (4 if sizes.short_delay and sizes.panels else 6), 0), 4)


def margin_mesh(given: Standard, by_age: bool, grid: Grid) -> Mesh:
    """A mesh in log m over the margins where a repair can land.

    The solution varies like 1 / log m near 0, and on the scale √m further up.
    """
    degree, panels = mesh_shape(grid, by_age)
    top = jnp.where(given.threshold > 0, given.threshold, _LEAST_LEVEL)
    if by_age:
        low = jnp.sqrt(0.35 * top / (1 + top))
        edges = 2 * jnp.log(low + (jnp.sqrt(top) - low) * np.linspace(0, 1, panels + 1))
    else:
        edges = _edges_at_kinks(given, top, panels, grid)
    depths = DEPTHS[: grid.named(Sizes).depth].copy()
    # Margins below the mesh are taken at its end. That error must shrink with the level too.
    depths[-1] *= 0.4 + 0.1 * grid.order
    edges = jnp.concatenate([edges[0] - depths[::-1], edges])
    if count := grid.named(Sizes).near_start:
        start = jnp.log(jnp.maximum(given.start_margin, 1e-300))
        near = jnp.clip(start - _BELOW_START[:count], edges[0], edges[-1])
        edges = jnp.sort(jnp.concatenate([edges, near]))
    return Mesh(edges, degree)


def _edges_at_kinks(given: Standard, threshold: jax.Array, panels: int, grid: Grid) -> jax.Array:
    """Model I's ordinary edges, in log m.

    The solution has a kink where every repair that does not fail starts to hold, and a milder one
    at each margin from which the worst repair lands on a kink. The density of visits jumps where
    the worst repair of a new system lands. Edges go to these in turn, and those that
    remain divide the spaces between them equally.
    """
    share = jnp.where(given.efficiency > 0.02, given.efficiency, 0.02)
    top, odds = threshold * share, (1 - given.efficiency) / share
    # Repairs start to hold around this margin; the guard keeps it above 0.
    onset = odds * jnp.minimum(given.delay + 0.5, given.room) + 0.02 * top / (1 + top)
    # A kink too near the end to get an edge would give the last node the slope of its other side.
    end = jnp.where(abs(odds * given.room / top - 1) < 0.004, 1.01 * top, top)
    low = 0.3 if grid.named(Sizes).panels else 0.18
    ends = jnp.array([low / (1 / onset + 1 / top + 0.5), end]) ** _POWER
    extra = _graded_panels(grid)
    generations = jnp.cumsum(share ** -np.arange(4.0 + (grid.order > 5) + extra))
    # Just above the first kink the solution is like x / log x, which needs graded panels.
    wanted = jnp.append(generations, 1 + 0.2 ** np.arange(1.0, extra + 1))
    worst_from_new = jnp.maximum(top - (1 - given.efficiency) * given.room, 0.0)
    wanted = (jnp.insert(odds * given.room * wanted, 1, worst_from_new) + 1e-100) ** _POWER
    usable = (wanted > 1.001 * ends[0]) & (wanted < 0.999 * ends[1])
    usable &= jnp.cumsum(usable) < panels
    widths = jnp.diff(jnp.sort(jnp.concatenate([ends, jnp.where(usable, wanted, ends[1])])))

    def add_panel(counts: jax.Array, _: None) -> tuple[jax.Array, None]:
        widest = jnp.argmax(widths / (counts + 1e-30))
        return counts + (np.arange(len(counts)) == widest), None

    counts = jax.lax.scan(add_panel, jnp.zeros(len(widths)), length=panels)[0]
    passed = np.arange(panels + 1)[:, None] - (jnp.cumsum(counts) - counts)[None, :]
    shares = jnp.clip(passed / jnp.maximum(counts, 1)[None, :], 0, 1)
    return jnp.log(ends[0] + shares @ widths) / _POWER


class ExcessRule(NamedTuple):
    """Interpolation in the excess: how much later an alarm comes than Model II's repairs need.

    The share of the margin that a repair leaves changes on the scale 1 + `holds_from`, and then
    levels off. The power is the one that gave the most digits on 48 random cases.
    """

    holds_from: jax.Array
    scale: jax.Array
    mesh: Mesh

    @classmethod
    def of(cls, given: Standard, latest: jax.Array, grid: Grid) -> "ExcessRule":
        """For alarms up to the latest."""
        *_, delay, efficiency = given
        can_hold = (1 - efficiency) * delay < efficiency * latest
        holds_from = delay * (1 - efficiency) / jnp.where(can_hold, efficiency, 1.0)
        holds_from = jnp.where(can_hold, holds_from, latest)
        scale, longest = jax.lax.stop_gradient((1 + holds_from, latest - holds_from + 0.1))
        edges = (1 + longest / scale * np.array([1.0, 0.0])) ** -0.75
        return cls(
            holds_from, scale, Mesh(edges, 2 * grid.order + 3 * grid.named(Sizes).spread - 3)
        )

    @property
    def nodes(self) -> jax.Array:
        """The excesses to interpolate between."""
        return self.scale * jnp.maximum(self.mesh.nodes ** (-1 / 0.75) - 1, 0.0)

    def weights(self, excess: jax.Array) -> jax.Array:
        """The weight of each node."""
        return self.mesh.weights((1 + excess / self.scale) ** -0.75)


def latest_passage(level: Any, drop: float = 40.0, xp: ModuleType = jnp) -> Any:
    """A time by which the wear has passed `level`, but for a probability of exp(−drop)."""
    level = xp.maximum(level, _LEAST_LEVEL)
    time = level + drop + xp.sqrt(2 * drop * level)
    # Newton steps on Chernoff's bound, which stay above its root.
    for _ in range(2):
        time = (drop + time - level) / xp.log(time / level)
    return time


def pace(
    given: Standard, by_age: bool, horizon: Any, every_time: bool, xp: ModuleType = jnp
) -> tuple[Any, Any]:
    """The time steps wanted up to the horizon, and the longest cycle that matters.

    A step is about two standard deviations of the time of the latest visit. Longer steps are
    quicker, and more often leave the planned level short of 1e-6. The factors were set by trial on
    random cases of the audit.
    """
    threshold, room, start_margin, delay, efficiency = given
    wait = _typical_wait(threshold * xp.maximum(efficiency, 0.5) * 0.75, xp)
    reach = delay + latest_passage(threshold, 31.0, xp)
    first_wait = xp.maximum(_typical_wait(start_margin, xp), reach / _MOST_WAITS_IN_REACH)
    wait = xp.where(start_lasts(given, by_age, horizon, xp), xp.minimum(wait, first_wait), wait)
    cycles = horizon / (wait + delay)
    # Near the horizon the solution is as smooth as the cycles up to it have spread.
    blur = 1.0 if every_time else xp.maximum(cycles / 2, 1.0)
    step = 1.9 * xp.sqrt(xp.minimum(wait, wait**2) * blur)
    # Steps that are long against a cycle save little, since a grid has some lags in any case.
    step = xp.clip(reach / 7.999, 0.75 * step, step)
    lattice = 2 * xp.sqrt(xp.maximum(xp.minimum(room, delay), 0.1))
    step = xp.minimum(xp.where(threshold > 0, step, lattice), horizon / 8 + 1e-300)
    # After an alarm at time 0 the polynomials are read as they are, at half the order.
    step = xp.where(start_margin > 0, step, xp.minimum(step, lattice / 3))
    # Each cycle smooths the kinks at multiples of the delay, so they matter for a few cycles only.
    kinked = every_time | (cycles < xp.where(wait < 3, 12, 4))
    period = delay
    if by_age:
        # Repairs start to hold abruptly at delay / efficiency. Steps divide that too, or are short.
        sharp = kinked & (wait < 6) & (efficiency * horizon > delay)
        sharp &= (1 - efficiency) * delay < efficiency * latest_passage(threshold, 9.0, xp)
        multiples = _PARTS / xp.maximum(efficiency, 1e-3)
        divides = abs(multiples - xp.round(multiples)) <= 1e-13 * multiples
        common = delay / (xp.argmax(divides) + 1)
        shared = sharp & xp.any(divides) & (common > step / 2.5)
        period = xp.where(shared, common, delay)
        step = xp.where(sharp & ~shared, step / 2.5, step)
    aligned = (delay > step / xp.where(kinked, 4, 1.3)) & (delay < horizon)
    step = xp.where(aligned, period / xp.maximum(xp.ceil(period / step), 1), step)
    return horizon / step, reach


def start_lasts(given: Standard, by_age: bool, horizon: Any, xp: ModuleType) -> Any:
    """Whether repairs can hold from the first margin up to the horizon.

    If that margin is small, the visits are then nearly periodic.
    """
    _, _, margin, delay, efficiency = given
    wait = _typical_wait(margin, xp)
    left_in_place = (1 - efficiency) * delay * horizon / (wait + delay)
    return (margin > 0) & (left_in_place < (9 * efficiency * wait if by_age else margin))


def _typical_wait(margin: Any, xp: ModuleType) -> Any:
    """Roughly the mean time to the alarm."""
    return xp.where(margin > 0.2, margin + 0.5, -1.1 / xp.log(xp.clip(margin, 1e-300, 0.2)))


def survival_exponent(room: Any, delay: Any, xp: ModuleType = jnp) -> Any:
    """About −log of the probability that a cycle ends without failure (Chernoff's bound)."""
    share = xp.clip(room / (delay + 1), 1e-300, 1.0)
    return (delay + 1) * (share - 1 - xp.log(share))


def time_knots(end: jax.Array, grid: Grid) -> jax.Array:
    """Knots on [0, end] for the passage of any level: the passage of a tiny one comes early."""
    sizes = grid.named(Sizes)
    roots = 1.2 + (jnp.sqrt(jnp.maximum(end, 2.0)) - 1.2) * np.linspace(0, 1, 3 * sizes.spread)
    return jnp.concatenate([1.44 / 3.5 ** np.arange(1, sizes.depth + 1), roots**2])


def overshoot_knots(margin: jax.Array, room: jax.Array, delay: jax.Array, grid: Grid) -> jax.Array:
    """Knots for the overshoot, from the first that matters to the last, in no order between.

    They follow its gamma density, and follow it again from `room` outwards, so that failure and
    survival are both accurate however unlikely one of them is.
    """
    shape = delay + 1
    drops = np.array([0.6, 2.2, 5.5, 12.0, 21.0 + grid.order])

    def rightwards(origin: jax.Array) -> jax.Array:
        return (jnp.sqrt(shape) + jnp.sqrt((origin**0.5 - shape**0.5) ** 2 + drops)) ** 2

    def leftwards(origin: jax.Array) -> jax.Array:
        slope, drop = shape - origin, 1.3 * drops
        folds = 2 * drop / (slope + jnp.sqrt(slope**2 + 2 * drop * origin))
        # That parabola falls too fast for a small shape; one Newton step on the density mends it.
        short = drop - shape * folds - origin * jnp.expm1(-folds)
        return origin * jnp.exp(-folds - short / (shape - origin * jnp.exp(-folds)))

    tail = jnp.where(room > shape, rightwards(room), leftwards(jnp.clip(room, 1e-30, shape)))
    knots: list[Any] = [shape[None], rightwards(shape), leftwards(shape), tail]
    near = jnp.minimum(margin, 1.0)
    if grid.named(Sizes).short_delay:
        knots += [near * np.exp([6.0, 2.5, 0.0, -2.5, -6.0, -12.0]), np.exp([-11.0, -17.0, -30.0])]
    found = jnp.concatenate(knots)
    first = jnp.minimum(jnp.min(found), near * np.exp(-12.0 - 2 * grid.order))
    last = jnp.maximum(rightwards(shape)[-1], tail[-1])
    return jax.lax.stop_gradient(jnp.concatenate([first[None], found.clip(max=last), last[None]]))


class BetaRule:
    """One set of points in (0, 1] that integrates against any Beta(a, b) with a ≥ 1 and b ≥ 0.

    It is the trapezoidal rule in the logit, stretched in the tails. The last point is 1, and
    takes the mass beyond the others: all of it as b tends to 0.
    """

    def __init__(self, grid: Grid, fine: bool = False) -> None:
        # The fine rule is for the narrow laws of Model II's landings.
        count = (6 * grid.order + 6 if fine else 3 * grid.order + 3) * grid.named(Sizes).spread
        reach = np.arcsinh(6 + grid.order)
        even, spacing = np.linspace(-reach, reach, count, retstep=True)
        logit = 2 * np.sinh(even)
        self._log_points, self._log_rests = -np.logaddexp(0, -logit), -np.logaddexp(0, logit)
        self._log_widths = np.log(2 * np.cosh(even) * spacing)
        self.points = np.append(np.exp(self._log_points), 1.0)
        # Such grids are planned for margins up to 200, whose exponentials are far from overflow.
        self._is_narrow = grid.named(Sizes).spread <= 4

    def weights(self, a: jax.Array, b: jax.Array) -> jax.Array:
        """The weight of each point."""
        logs = gammaln(a + b) - gammaln(a) - gammaln(b + 1) + self._log_widths
        return _closed(b * jnp.exp(logs + a * self._log_points + b * self._log_rests), b)

    def tilted_means(
        self, values: jax.Array, b: jax.Array, tilt: jax.Array, log_factor: jax.Array
    ) -> jax.Array:
        """For each row of values at the points, the mean of value × exp(log_factor + tilt × point).

        The law is Beta(1, b). By itself the exponential may overflow.
        """
        logs = self._log_widths + self._log_points + b * self._log_rests
        weights = _closed(b * jnp.exp(logs), b)
        if self._is_narrow:
            # For many b and many tilts, this is one product of matrices and few exponentials.
            tilted = values * jnp.exp(tilt * (self.points - 1))[None, :]
            return jnp.exp(log_factor + tilt) * (tilted @ weights)
        logs = jnp.append(logs, jnp.where(b < 2, 0.0, -jnp.inf)) + log_factor + tilt * self.points
        return values @ (
            jnp.append(jnp.full(len(self._log_points), b), weights[-1]) * jnp.exp(logs)
        )


def _closed(weights: jax.Array, b: jax.Array) -> jax.Array:
    """With the mass beyond the points. From b = 2 on, that is only the error of the rule."""
    return jnp.append(weights, jnp.where(b < 2, 1 - jnp.sum(weights), 0.0))
