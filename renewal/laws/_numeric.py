"""Knots, tails and mean of a law from its density alone.

Knots are rough quantiles at evenly spread normal scores. Between two of them any common density
is smooth in the logarithm of time, whatever its scale and spread.
"""

import math
from collections import OrderedDict
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import ArrayLike

from renewal._programs import program
from renewal.kernels._breaks import ROUGH, find_breaks
from renewal.kernels._quadrature import gauss, lagrange, unit_gauss
from renewal.kernels._switches import Switches
from renewal.laws._flaws import Flaws

TAIL = 1e-19

_SCORES = np.array([-9, -7, -5, -3, -1.5, 0, 1.5, 3, 5, 7, *range(9, 38, 3)], dtype=float)
_GRADING = np.exp(-np.array([84.0, 42.0, 22.0, 12.0, 7.0, 3.0]))  # Below the score 1.5.
_FAR_TAIL = 1e-250
_LOG_SPAN = 230.0  # Durations are sought between 1e-100 and 1e100.
_SCAN = 8192
_POINTS = 20
# For a user's density: room for its jumps and kinks, and for closing in on narrow peaks.
_MOST_CUTS, _SPLITS = 256, 16
# A probability that is off by more is no rounding.
_WRONG = 1e-8


class Spread(Protocol):
    """What these functions need of a law."""

    def support(self) -> tuple[Any, Any]: ...

    def density(self, t: ArrayLike) -> jax.Array: ...

    def _quantiles(self, scores: np.ndarray) -> jax.Array: ...

    def _breaks(self) -> Any: ...


def is_constant(value: Any, constant: float) -> bool:
    """Whether `value` is this Python number, and so the same for all parameters."""
    return isinstance(value, int | float) and value == constant


def knots(law: Spread, tail: float) -> jax.Array:
    """Increasing times since the start of the support. The last leaves out the mass `tail`."""
    last = -NormalDist().inv_cdf(tail)
    scores = np.append(_SCORES[last - 0.5 > _SCORES], last)
    # Moving the knots changes no integral, so their derivatives would be wasted work.
    found = jax.lax.stop_gradient(law)._quantiles(scores)
    if len(found) == len(scores):
        # The low quantiles of a skewed law lie too far apart for one Gauss rule between them.
        floor = found[len(_GRADING)] * np.pad(_GRADING, (0, len(found) - len(_GRADING)))
        found = jnp.maximum(found, floor)
    return jnp.minimum(found, 1e150)


def quantiles(law: Spread, scores: np.ndarray) -> jax.Array:
    """Scan the density over all scales, then again over those that hold its mass."""
    low, high = law.support()
    top = jnp.minimum(jnp.log(high - low), _LOG_SPAN)
    wanted = scipy.special.log_ndtr(-np.abs(scores))

    def scan(span: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        edges = jnp.linspace(span[0], span[1], _SCAN + 1)
        since = jnp.exp((edges[1:] + edges[:-1]) / 2)
        # A formula may overflow where it has no mass left.
        cells = law.density(low + since) * since
        cells = jnp.where(jnp.isfinite(cells) & (cells > 0), cells, 0.0)
        cells /= cells.sum()
        below, above = jnp.log(jnp.cumsum(cells)), jnp.log(jnp.cumsum(cells[::-1]))
        first = jnp.searchsorted(below, wanted, method="compare_all")
        last = _SCAN - jnp.searchsorted(above, wanted, method="compare_all")
        # One cell more, for a density that ends abruptly within it.
        found = edges[jnp.where(scores < 0, first, jnp.minimum(last + 1, _SCAN))]
        held = jnp.stack([jnp.sum(below < -60) - 1, _SCAN + 1 - jnp.sum(above < -700)])
        return edges[jnp.clip(held, 0, _SCAN)], found

    _, found = jax.lax.scan(scan, jnp.stack([-_LOG_SPAN, top]), length=2)
    return jnp.exp(found[-1])


def bisected(log_survival: Callable[[jax.Array], jax.Array], scores: np.ndarray) -> jax.Array:
    """Quantiles at normal scores, to a part in a thousand, by bisection in the logarithm."""
    wanted = scipy.special.log_ndtr(-scores)

    def halve(step: jax.Array, high: jax.Array) -> jax.Array:
        middle = high - _LOG_SPAN / 2.0**step
        return jnp.where(log_survival(jnp.exp(middle)) > wanted, high, middle)

    return jnp.exp(jax.lax.fori_loop(0, 19, halve, jnp.full(len(scores), _LOG_SPAN)))


def condensed(
    places: jax.Array, masses: jax.Array, edges: jax.Array, count: int
) -> tuple[jax.Array, jax.Array]:
    """Gauss's nodes between the edges, weighted to integrate polynomials there as the masses do."""
    piece = jnp.sum(places[:, None] >= edges[None, 1:-1], axis=1)
    low, width = edges[piece], jnp.diff(edges)[piece]
    local = (places - low) / jnp.where(width > 0, width, 1.0)
    shares = masses[None] * lagrange(jnp.where(width > 0, local, 0.5), unit_gauss(count)[0])
    weights = (piece[None] == np.arange(len(edges) - 1)[:, None]) @ shares.T
    return gauss(edges, count)[0].ravel(), weights.ravel()


def safe_log(value: jax.Array) -> jax.Array:
    """The logarithm, with a finite stand-in for that of 0."""
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1.0)), -1e4)


def mass(law: Spread, t: ArrayLike, *, above: bool) -> jax.Array:
    """The probability on one side of t."""
    edges, low = _edges(law), law.support()[0]

    def one(t: jax.Array) -> jax.Array:
        cut = jnp.clip(t - low, edges[0], edges[-1])
        return _integral(law, jnp.where((edges > cut) == above, edges, cut), 0)

    return jnp.vectorize(one)(jnp.asarray(t, dtype=float))


def mean(law: Spread) -> jax.Array:
    """The first moment. Beyond the last edge, the density is taken to go on as a power."""
    edges, (low, high) = _edges(law), law.support()
    if not is_constant(high, math.inf):
        return _integral(law, edges, 1)
    late = low + edges[-1] * np.array([0.5, 1.0])
    shares = law.density(late) * late * late
    is_felt = shares[1] > 1e-20 * edges[len(edges) // 2]
    fall = jnp.log2(jnp.where(is_felt, shares[0], 2.0) / jnp.where(is_felt, shares[1], 1.0))
    beyond = jnp.where(fall > 1e-9, shares[1] / jnp.where(fall > 1e-9, fall, 1.0), jnp.inf)
    return _integral(law, edges, 1) + jnp.where(is_felt, beyond, 0.0)


def tail_rate(law: Spread) -> Any:
    """The slope of the log density far out, if it has settled; else where it is heading."""
    low, high = law.support()
    if not is_constant(high, math.inf):
        return math.inf
    times = low + law._quantiles(np.array([3.0, 5.0, 7.0, 20.0, 25.0, 30.0]))
    slopes = -jnp.diff(jnp.log(law.density(times))) / jnp.diff(times)
    # The derivative of a cdf may vanish with 1 − cdf, at 1e-16, where the slope is less settled.
    deep = jnp.isfinite(slopes[-1])
    near, far = jnp.where(deep, slopes[-2:], slopes[:2])
    margin = jnp.where(deep, 1.01, 1.15)
    return jnp.where(far > margin * near, jnp.inf, jnp.where(margin * far > near, far, 0.0))


@program
def breaks(law: Spread) -> tuple[jax.Array, jax.Array]:
    """Where a density jumps or has narrow peaks, since its start, and what is unresolved."""
    low = law.support()[0]
    density = Switches(lambda since: law.density(low + since))
    cuts = min(2 * (density.count + density.constants), _MOST_CUTS)
    found = find_breaks(density, _plain_edges(law, TAIL), cuts, _SPLITS, graded=True)
    return jnp.append(found.cuts, found.splits), found.need.unseen


def flaws(law: Any) -> Flaws:
    """What keeps a user's functions from being those of a law."""
    name, low, edges = f"the law {type(law).__name__}", law.support()[0], _edges(law)
    since, weights = gauss(edges, _POINTS, graded=True)
    below = jnp.cumsum(jnp.sum(weights * jnp.nan_to_num(law.density(low + since)), axis=1))
    times = jnp.exp(jnp.linspace(-_LOG_SPAN, _LOG_SPAN, _SCAN))
    times = jnp.append(since, jnp.where(times < law.support()[1] - low, times, edges[1]))
    shares = jnp.nan_to_num(law.density(low + times) * times, posinf=0.0, neginf=0.0)
    unseen, found = breaks(law)[1], OrderedDict()
    found[f"{name} has a negative density, at the time {{:.6g}}"] = (
        shares.min() < -_WRONG,
        low + times[shares.argmin()],
    )
    sentence = "is too rough to follow: {:.1g} of it is unresolved. Build it with Mixture"
    found[f"the density of {name} {sentence}"] = unseen > ROUGH, unseen
    sentence = (
        "has the mass {:.10g}, not 1. Look at its constant factor and its support(), and build "
        "atoms or very narrow peaks with Mixture"
    )
    found[f"the density of {name} {sentence}"] = ~(abs(below[-1] - 1) <= _WRONG), below[-1]
    for method, expected in (("cdf", below), ("survival", 1 - below)):
        if law._defines(method):
            gap = jnp.max(abs(jnp.nan_to_num(getattr(law, method)(low + edges[1:]) - expected)))
            found[f"the {method} of {name} is {{:.2g}} off its density's"] = gap > _WRONG, gap
    return found


def _edges(law: Spread) -> jax.Array:
    edges = _plain_edges(law, _FAR_TAIL)
    if not len(places := law._breaks()):
        return edges
    return jnp.sort(jnp.append(edges, jnp.clip(places, edges[0], edges[-1])))


def _plain_edges(law: Spread, tail: float) -> jax.Array:
    low, high = law.support()
    edges = knots(law, tail)
    edges = jnp.concatenate([edges[0] * _GRADING, edges])
    return edges if is_constant(high, math.inf) else edges.at[-1].set(high - low)


def _integral(law: Spread, edges: jax.Array, power: int) -> jax.Array:
    since, weights = gauss(edges, _POINTS, graded=True)
    t = law.support()[0] + since
    return jnp.sum(weights * law.density(t) * t**power)
