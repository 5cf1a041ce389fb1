"""The time that a gamma process spends at each level, and integrals against it.

All is in standard units, shape 1 and rate 1. The mean time spent per unit of wear at x is

    φ(x) = ∫ x^(t−1) e^(−x) / Γ(t) dt = 1 + ∫ e^(−x(1+v)) / (π² + log² v) dv,

both over the positive half-line; the second inverts the Laplace transform 1 / log(1 + s) along
its cut. With an alarm at level x, failure at ℓ and a delay a, split the time axis at a. At a later
time the team has yet to come if the wear was below x a time a earlier, so per cycle

    uptime = ∫_0^a F_s(ℓ) ds + ∫_0^x F_a(ℓ − z) φ(z) dz,

and the downtime is the same with 1 − F. This equals (4.6) of Bérenguer et al. (2003), but has no
subtraction, so a rare failure keeps its relative accuracy.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, rgamma

from renewal.kernels import gauss
from renewal.special import gamma_tails

# φ(0) is infinite. A large slope stands in, since infinity would turn other derivatives to NaN.
_SLOPE_AT_ZERO = 1e12
_SMALLEST = 1e-305
# An integrand is negligible after so many e-foldings, or standard deviations.
_FOLDS, _DEVIATIONS = 40.0, 9.0


def _half_line(log_bend: float, log_end: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule in the logarithm, thinned doubly exponentially below the bend."""
    s = np.arange(-3.6, log_end - log_bend, step)
    nodes = np.exp(log_bend + s - np.exp(-s))
    return nodes, step * nodes * (1 + np.exp(-s))


# Each form of φ becomes a fixed sum of exponentials, good to rounding on its side of x = 1.
_TIMES, _TIME_WEIGHTS = _half_line(-7.0, 3.3, 0.16)
_CUT, _CUT_WEIGHTS = _half_line(-2.0, 3.8, 0.22)
_CUT_WEIGHTS /= np.pi**2 + np.log(_CUT) ** 2


class Cycle(NamedTuple):
    """Means from new until the team arrives, and the probability that it finds a failure."""

    uptime: jax.Array
    downtime: jax.Array
    failure_probability: jax.Array


class LevelRule(NamedTuple):
    """Nodes z on [0, x] with their distances from ℓ, and weights for the measure dz / z."""

    log_level: jax.Array
    distance: jax.Array
    weights: jax.Array


def density_in_log(log_level: jax.Array) -> jax.Array:
    """x φ(x) as a function of log x, which stays bounded near 0 with all its derivatives."""
    level, is_low = jnp.exp(log_level), log_level < 0
    powers = jnp.exp(jnp.tensordot(jnp.where(is_low, log_level, 0.0), _TIMES, 0))
    low = jnp.exp(-level) * (powers @ (_TIME_WEIGHTS * rgamma(_TIMES)))
    high = level * (1 + jnp.exp(jnp.tensordot(-level, 1 + _CUT, 0)) @ _CUT_WEIGHTS)
    return jnp.where(is_low, low, high)


def mean_passage(level: jax.Array) -> jax.Array:
    """∫ φ from 0 to one level: the mean time to pass it."""
    is_low = level < 1
    below, _ = gamma_tails(_TIMES, jnp.where(is_low, level, 1.0))
    high = level + 0.5 - jnp.exp(-level * (1 + _CUT)) @ (_CUT_WEIGHTS / (1 + _CUT))
    mean = jnp.where(is_low, below @ _TIME_WEIGHTS, high)
    return jnp.where(level == 0, _SLOPE_AT_ZERO * level, mean)


def exact_cycle(threshold: jax.Array, clearance: jax.Array, delay: jax.Array, order: int) -> Cycle:
    """The cycle with an alarm at `threshold` and failure `clearance` above it."""
    failure_level = threshold + clearance
    rule = level_rule(threshold, clearance, delay, order)
    weights = jnp.where(threshold > 0, rule.weights * density_in_log(rule.log_level), 0.0)
    # φ holds a mass of 1 / |log z| below any z, out of every rule's reach. It goes to z = 0.
    weights = jnp.append(weights, mean_passage(threshold) - weights.sum())
    late = tail_sums(delay, jnp.append(rule.distance, failure_level), weights)
    early = cycle_without_alarm(failure_level, delay, order)
    return Cycle(*map(jnp.add, early, late))


def tail_sums(delay: jax.Array, distances: jax.Array, weights: jax.Array) -> Cycle:
    """Sums of F_a and 1 − F_a. Downtime grows with the delay a just when there is a failure."""
    (below, above), (_, slope) = jax.jvp(
        lambda shape: gamma_tails(shape, distances), (delay,), (jnp.ones_like(delay),)
    )
    return Cycle(weights @ below, weights @ above, weights @ slope)


def cycle_without_alarm(level: jax.Array, delay: jax.Array, order: int) -> Cycle:
    """The cycle of a team called at time 0, with failure at `level`."""
    middle, end = jax.lax.stop_gradient((jnp.maximum(level, _SMALLEST), delay))
    peak, spread = jnp.minimum(middle, end), _DEVIATIONS * jnp.sqrt(middle)
    rise = jnp.minimum(spread, _FOLDS / jnp.log(middle / peak))
    fall = spread + _FOLDS / (2 + jnp.maximum(-jnp.log(middle), 0.0))
    breaks = jnp.clip(jnp.array([peak - rise, peak, middle + fall]), 0.0, end)
    edges = jnp.concatenate([jnp.zeros(1), breaks, delay[None]])
    times, weights = (part.ravel() for part in gauss(edges, 4 * order))
    below, above = gamma_tails(jnp.append(times, delay), level)
    return Cycle(weights @ below[:-1], weights @ above[:-1], above[-1])


def tail_reach(clearance: jax.Array, delay: jax.Array) -> jax.Array:
    """How far past `clearance` the tail 1 − F_a matters. It carries no derivative."""
    clearance, delay = jax.lax.stop_gradient((clearance, delay))
    beyond = jnp.maximum(clearance - delay, _SMALLEST)
    spread = jnp.minimum(_DEVIATIONS * jnp.sqrt(delay), _FOLDS * delay / beyond)
    return jnp.maximum(delay - clearance, 0.0) + spread + _FOLDS


def level_rule(
    threshold: jax.Array, clearance: jax.Array, delay: jax.Array, order: int
) -> LevelRule:
    """A rule for z up to `threshold`, on panels that follow φ(z) and F_a(ℓ − z).

    Nodes are fixed fractions of ℓ, so that none moves against the singularities at 0 and ℓ. The
    threshold acts through a last panel of no width, which gives Leibniz's boundary term.
    """
    total = threshold + clearance
    x, d, a, scale = jax.lax.stop_gradient((threshold, clearance, delay, total))
    turns = x - jnp.array([tail_reach(d, a), a - d, a - d - _DEVIATIONS * jnp.sqrt(a)])
    edges = jnp.sort(jnp.clip(jnp.append(turns, jnp.array([0.0, _FOLDS / 2, x])), 0.0, x))
    low, high = edges[:-1, None], edges[1:, None]
    rising, falling, unit_weights = (part[None] for part in _tanh_sinh(4 * order))
    levels = jnp.maximum(low + (high - low) * rising, _SMALLEST).ravel()
    distances = (d + (x - high) + (high - low) * falling).ravel()
    weights = ((high - low) * unit_weights).ravel() / levels

    stretch, end = total / scale, jnp.maximum(x, _SMALLEST)
    growth = jnp.where(x > 0, threshold / stretch, 0.0)
    growth = (growth - jax.lax.stop_gradient(growth)) / jnp.where(x > 0, x, 1.0)
    moves, widths = (part[0] for part in gauss(jnp.array([0.0, growth]), 2))
    return LevelRule(
        jnp.append(jnp.log(levels), jnp.log(end) + jnp.log1p(moves)) + jnp.log(stretch),
        jnp.append(distances, d - x * moves) * stretch,
        jnp.append(weights, widths / (1 + moves)),
    )


@cache
def _tanh_sinh(half: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes on [0, 1], their distances from 1, and weights. Either end may be singular."""
    s, step = np.linspace(-3.15, 3.15, 2 * half + 1, retstep=True)
    rising, falling = expit(np.pi * np.sinh(s)), expit(-np.pi * np.sinh(s))
    return rising, falling, step * np.pi * np.cosh(s) * rising * falling
