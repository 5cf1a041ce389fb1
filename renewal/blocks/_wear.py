"""What the blocks need of a process of wear, and the quadrature that follows its gains.

Knots come from the first two moments alone. With the grain g = variance / mean, the root of a
gain is nearly normal with a standard deviation of √g / 2, whatever the time.
"""

import abc
from collections import OrderedDict
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.kernels._quadrature import gauss
from renewal.laws._flaws import Flaws
from renewal.laws._names import Names
from renewal.parameters import Parameters

# Standard deviations of the root. The last leaves out 1e-24 of a gamma law, and 1e-12 of an
# inverse Gaussian one, whose tail is twice as long.
_SCORES = np.array([-9.0, -6.0, -4.0, -2.0, 0.0, 2.0, 4.0, 6.5, 9.0, 12.0, 15.0])
# Shares of a typical gain, for a density that is a power near 0. The first four take the place of
# low scores that fall below 0.
_TOWARDS_ZERO = np.exp(-np.array([20.0, 12.0, 6.5, 3.5, 80.0, 40.0, 1.5]))
# Multiples of mean² / grain, where a short time leaves an inverse Gaussian gain.
_AROUND_PEAK = np.array([1 / 60, 1 / 12, 0.5, 5.0, 100.0])
_LEAST_GAIN = 1e-60
# In this share of the time that a grain takes, the wear makes one jump at most.
_INSTANT = 1e-70
# For a tail that comes from the density: pieces beyond a gain, in grains and in multiples of it.
_FOLDS = np.array([1.0, 3.0, 7.0, 14.0, 25.0, 45.0, 80.0, 160.0, 600.0])
_TAIL_POINTS = 14
# A probability that is off by more is no error of quadrature.
_WRONG = 1e-7

_NAMES = Names("process")


class Arrival(Protocol):
    """The joint density of an alarm's time r and of the wear o above the threshold after a delay.

    From a margin m below the threshold it is ``reading(m, r) @ table(m, o)``.
    """

    def reading(self, margin: jax.Array, alarm: jax.Array) -> jax.Array: ...

    def table(self, margin: jax.Array, overshoot: jax.Array) -> jax.Array: ...


class Wear(Parameters):
    """Wear that only grows, by gains that are independent and alike over equal times.

    A subclass declares its parameters, `density` and `moments`. Giving `tails` too is quicker, and
    keeps the digits of rare failures. For simulation, add a method ``sample(rng, times)`` that
    draws the gain over each of some times with a NumPy generator. With a `name`, a study can choose
    it by the key `process`.
    """

    name: ClassVar[str]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            cls._offer_as(cls.name)

    @classmethod
    def _offer_as(cls, name: str) -> None:
        _NAMES.offer(name, cls)

    @abc.abstractmethod
    def density(self, time: jax.Array, gain: jax.Array) -> jax.Array:
        """The density of the gain over a time, at gains above 0. Write it with `jax.numpy`."""

    @abc.abstractmethod
    def moments(self) -> tuple[Any, Any]:
        """The mean and the variance of the gain over a unit of time. They only place knots."""

    def tails(self, time: jax.Array, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The probabilities that the gain over a time is below this one, and that it is not."""
        speed, grain = scales(self)
        low = jnp.where(gain > 0, gain, grain)
        far = jax.lax.stop_gradient(jnp.maximum(low, speed * time)) + grain * _FOLDS
        knots = jnp.concatenate([gain_knots(self, time), far])
        edges = jnp.append(low, jnp.sort(jnp.where(knots > low, knots, low)))
        gains, weights = (part.ravel() for part in gauss(edges, _TAIL_POINTS, graded=True))
        above = weights @ jax.vmap(self.density, (None, 0))(time, gains)
        above = jnp.where(gain > 0, above, 1.0)
        return 1 - above, above

    def no_gain(self, time: jax.Array) -> Any:
        """The probability of no gain at all over a time, as when no shock comes.

        By default it is what `tails`, if a subclass gives them, leave below any rule's reach.
        """
        return 0.0 if type(self).tails is Wear.tails else self.tails(time, least_gain(self))[0]

    def arrival(self, delay: Any, latest: Any, grid: Grid, panels: int) -> Arrival | None:
        """The law of an alarm up to the time `latest`, if it has a closed form. None by default."""
        return None

    def check_stationary(self) -> None:
        """Raise `InputError` if the wear alone is not the state, so that no block can take it."""

    def __add__(self, other: "Wear") -> "Wear":
        """The sum of two independent processes."""
        return _NAMES.find("sum")((self, other))

    def _jumps(self, sizes: jax.Array, beyond: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The rate of jumps per unit of size, and that of all which are larger than `beyond`."""
        speed, grain = scales(self)
        instant = _INSTANT * grain / speed
        larger = jax.jvp(lambda time: self.tails(time, beyond)[1], (instant,), (jnp.ones(()),))[1]
        return jax.vmap(self.density, (None, 0))(instant, sizes) / instant, larger

    def _flaws_up_to(self, gain: Any) -> Flaws:
        """What keeps its law from being known where mean gains reach this one."""
        return OrderedDict()

    def _flaws(self) -> Flaws:
        """Gains that add up have a Laplace transform whose logarithm is linear in time."""
        name, (speed, grain) = f"the wear {type(self).__name__}", scales(self)

        def sums(time: jax.Array) -> tuple[jax.Array, ...]:
            knots, mean = jnp.append(gain_knots(self, time), grain * _FOLDS), speed * time
            gains, weights = gain_rule(self, knots, 0.0, knots.max(), mean[None], Grid(level=12))
            mass, none = (
                weights * jax.vmap(self.density, (None, 0))(time, gains),
                self.no_gain(time),
            )
            gap = abs(self.tails(time, mean)[1] - mass @ (gains > mean))
            return mass.min(), none + mass.sum(), gap, none + mass @ jnp.exp(-gains / grain)

        least, total, gap, transforms = jax.vmap(sums)(grain / speed * np.array([1.0, 2.0]))
        total, drift = total[abs(total - 1).argmax()], abs(transforms[1] - transforms[0] ** 2)
        flaws: Flaws = OrderedDict()
        sentence = f"the moments of {name} must be above 0, and their ratio is {{:.6g}}"
        flaws[sentence] = ~((speed > 0) & (grain > 0)), grain
        flaws[f"{name} has a negative density"] = least.min() < -_WRONG, least.min()
        sentence = (
            f"the gains of {name} above 0 have, with its no_gain, the mass {{:.10g}}, not 1. Wear "
            "must never fall, its density must be smooth, and its moments about right"
        )
        flaws[sentence] = ~(abs(total - 1) <= _WRONG), total
        flaws[f"the tails of {name} are {{:.2g}} off its density's"] = gap.max() > _WRONG, gap.max()
        sentence = (
            f"the gains of {name} over two times do not add up to its gain over both, by {{:.2g}}. "
            "Wear must never fall, and its gains must be independent and alike over equal times"
        )
        flaws[sentence] = drift > _WRONG, drift
        return flaws

    @classmethod
    def _chosen(cls, table: dict[str, Any]) -> type[Parameters]:
        if "process" not in table and not cls.__abstractmethods__:
            return cls
        kind = _NAMES.chosen(name := table.pop("process", "gamma"))
        if not issubclass(kind, cls):
            raise InputError(
                f'process = "{name}" is not possible: this model takes {cls.name} wear'
            )
        return kind


def scales(wear: Wear) -> tuple[jax.Array, jax.Array]:
    """The mean gain per unit of time, and the grain. They carry no derivative."""
    mean, variance = jax.lax.stop_gradient(wear.moments())
    return mean, variance / mean


def gain_knots(wear: Wear, time: Any) -> jax.Array:
    """Gains between which the density over a time is smooth, in no order."""
    speed, grain = scales(wear)
    mean = speed * jax.lax.stop_gradient(time)
    bulk = jnp.maximum(jnp.sqrt(mean) + _SCORES * jnp.sqrt(grain) / 2, 0.0) ** 2
    low = (mean + grain) * _TOWARDS_ZERO
    peak = jnp.minimum(mean**2 / grain * _AROUND_PEAK, mean + grain)
    return jnp.concatenate([jnp.maximum(bulk[:4], low[:4]), bulk[4:], low[4:], peak])


def passage_knots(wear: Wear, level: Any, scores: np.ndarray) -> jax.Array:
    """Times around that at which a gain passes a level. A tiny level is passed early."""
    speed, grain = scales(wear)
    level = jnp.maximum(jax.lax.stop_gradient(level), 0.0)
    bulk = jnp.maximum(jnp.sqrt(level) + scores * jnp.sqrt(grain) / 2, 0.0) ** 2
    # These take the place of the low scores that fall below 0.
    early = jnp.minimum(jnp.sqrt(level * grain), grain / 6) * 3.0 ** np.arange(len(scores))
    return jnp.maximum(bulk, jnp.minimum(early, grain) * (scores <= 0)) / speed


def gain_rule(
    wear: Wear, knots: jax.Array, low: Any, high: Any, cuts: Any, grid: Grid
) -> tuple[jax.Array, jax.Array]:
    """Gauss nodes and weights for gains from `low` to `high`. The cuts move in a derivative."""
    least = least_gain(wear)
    low = jnp.where(low > least, low, least)
    high = jnp.where(high > low, high, low)
    inner = jnp.concatenate([knots, jnp.asarray(cuts, float)])
    inner = jnp.where(inner <= low, low, jnp.where(inner >= high, high, inner))
    nodes, weights = gauss(jnp.hstack([low, jnp.sort(inner), high]), gain_points(grid), graded=True)
    return nodes.ravel(), weights.ravel()


def gain_points(grid: Grid) -> int:
    """The nodes on each piece of a rule for gains."""
    return grid.order + 2


def least_gain(wear: Wear) -> jax.Array:
    """A gain below this counts as none."""
    return _LEAST_GAIN * scales(wear)[1]
