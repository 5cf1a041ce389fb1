"""What the renewal process, age replacement and virtual age share: lives laid end to end.

With a density like t^(a − 1), the solution has a fractional power at time 0 and after each atom.
That costs no accuracy a few steps later, so each time is given steps that are short enough.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid
from renewal.discounting import Forever, annuity
from renewal.kernels import Atom, Density, Flow, Kernel, plan_time
from renewal.laws import Law, Timing
from renewal.operators import Operator, Square, Squared
from renewal.parameters import Rule

# A time just after an atom asks for very short steps. A march of this many takes about a second.
_MOST_EXTRA_STEPS = 3072
# A curve is read from the polynomials, on steps a third as long to make up for the lower order.
# That is quicker than iterating at each time, if there are many times and few steps between two.
_LEAST_TIMES_FOR_A_CURVE = 16
_MOST_STEPS_PER_TIME = 8
_CURVE_SHORTENING = 3

# Times at which the discount factor has fallen by these powers of e.
_FOLDS = np.array([1.0, 3.0, 7.0, 15.0, 30.0])
# Towards a fractional power at 0, the panels of a mesh shrink by this ratio.
_RATIO, _MOST_GRADED = 3.0, 12

# The flow when a life ends: from the amount that counts it, the next node, and the time it took.
Ending = Callable[[str, Any, jax.Array], Flow]


class Sizes(NamedTuple):
    """What `Grid.sizes` holds for lives. All but the first are for the meshes of a fleet."""

    iterate: int = 1  # 0 if a curve of renewals is read from the polynomials
    periods: int = 0
    time_panels: int = 0
    age_panels: int = 0
    graded_panels: int = 0


def lasts(lifetime: Law) -> Rule:
    """The rule that a life takes some time."""
    demand = "must not be 0 for certain: time would never advance"
    return Rule("lifetime", lifetime.is_instant() ^ True, demand)


def plan_lives(time: Any, laws: Timing, nodes: int) -> Grid:
    """A grid for `LivesOperator`."""
    if time is None or laws.resolution is None or not np.any(time):
        return plan_time(time, nodes=nodes, sizes=Sizes(), **laws._asdict())
    times = np.ravel(time)[np.ravel(time) > 0]
    horizon, wanted = times.max(), math.inf
    for atom in (atom for atom in laws.atoms if 0 < atom <= horizon):
        since = times % atom
        nearest = since.min(initial=atom, where=(since > 1e-12 * horizon) & (times > atom))
        # Powers of 8, so that most times share a grid.
        wanted = min(wanted, atom / 8 ** math.ceil(math.log(3 * atom / nearest, 8)))
    short = laws.resolution / _CURVE_SHORTENING
    is_curve = (
        len(times) >= _LEAST_TIMES_FOR_A_CURVE
        and horizon / short <= min(_MOST_STEPS_PER_TIME * len(times), _MOST_EXTRA_STEPS / 4)
        and not (laws.atoms or laws.starts)
    )
    if is_curve:
        wanted = min(wanted, short)
    resolution = min(laws.resolution, max(wanted, horizon / _MOST_EXTRA_STEPS))
    laws = laws._replace(resolution=resolution)
    grid = plan_time(time, nodes=nodes, sizes=Sizes(iterate=not is_curve), **laws._asdict())
    # Steps can end on one jump of a density, but seldom on two, such as those of a uniform law.
    jumps = {start for start in laws.starts if 0 < start < horizon}
    return dataclasses.replace(grid, kinked=True) if len(jumps) > 1 else grid


def count_graded(law: Law, width: float, chance: float) -> int:
    """How often the first panel must shrink to hold less than this chance of failure."""
    widths = width / _RATIO ** np.arange(_MOST_GRADED)
    hazards = np.max([-part.log_survival(widths) for _, part in law.parts()], axis=0)
    return int(np.sum(hazards > chance))


def graded_edges(panels: int, graded: int) -> np.ndarray:
    """Equal panels on [0, 1], of which the first is cut `graded` times towards 0."""
    return np.concatenate([[0.0], _RATIO ** np.arange(-graded, 0), np.arange(panels) + 1]) / panels


class Lives(Kernel):
    """A kernel whose transitions are lives. The last node starts the first of them."""

    @abc.abstractmethod
    def life(self, node: jax.Array, ending: Ending, knots: Any = ()) -> Sequence[Atom | Density]:
        """The terms from a node. `knots` is as in `Law.terms`."""

    def terms(self, node: jax.Array) -> Sequence[Atom | Density]:
        return self.life(node, self.counted)

    def counted(self, amount: str, landing: Any, time: jax.Array) -> Flow:
        """The `Ending` of the means."""
        return Flow(move=landing, reward={amount: 1.0})


class LivesOperator(Operator):
    """Of `Lives`, whose endings have these prices."""

    def __init__(self, model: Any, grid: Grid, kernel: Lives, prices: Mapping[str, Any]) -> None:
        super().__init__(model, grid)
        self.kernel, self.start = kernel, kernel.size - 1
        self.prices, self.renewals = prices, tuple(prices)

    def squared(self, square: Square) -> Kernel:
        return _SquaredLives(self.kernel, square, self.weights(square.name))

    def variance_rate(self, name: str, rate: Any) -> jax.Array:
        """The surprises of the lives are uncorrelated, so their discounted squares add up.

        Unlike a mean square less a squared mean, that loses no digits where the mean is large.
        """
        system, twice = self.for_ever(rate), self.for_ever(2 * rate)

        def from_node(node: Any) -> jax.Array:
            means = (self.read(name, self.by_name(part)) for part in system.solve(node))
            surprises = _Surprises(self.kernel, self.weights(name), rate, *means)
            squares = Forever.of(surprises, self.grid, 0.0).rewards
            return abs(twice._replace(rewards=squares).rates(node)[0])

        return jax.lax.map(from_node, self.start) if np.ndim(self.start) else from_node(self.start)


class _SquaredLives(Squared):
    prices: Mapping[str, Any]

    def entered(self) -> np.ndarray:
        return np.resize(self.mean.entered(), self.size)

    def booked(self, node: jax.Array, square: Square) -> Sequence[Atom | Density]:
        def ending(amount: str, landing: Any, time: jax.Array) -> Flow:
            return square.ending(time, square.tally([self.prices[amount]], [1.0], [landing]), None)

        return self.mean.life(node, ending)


class _Surprises(Kernel):
    """Its reward is the square of what a life adds to the present value, less what was expected.

    `centre` and `future` are the g and h of `renewal.discounting`.
    """

    lives: Lives
    prices: Mapping[str, Any]
    rate: jax.Array
    centre: jax.Array
    future: jax.Array

    @property
    def size(self) -> int:
        return self.lives.size

    def terms(self, node: jax.Array) -> Sequence[Atom | Density]:
        def ending(amount: str, landing: Any, time: jax.Array) -> Flow:
            gained = jnp.exp(-self.rate * time) * (self.prices[amount] + landing @ self.future)
            expected = self.future[node] + self.centre * annuity(self.rate, time)
            return Flow(reward={"square": (gained - expected) ** 2})

        return self.lives.life(node, ending, _FOLDS / jnp.maximum(self.rate, 1e-300))
