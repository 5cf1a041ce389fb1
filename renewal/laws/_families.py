"""The usual families, in closed form. Densities go through logarithms, for times near 0."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import gammaln, ndtr
from jax.typing import ArrayLike

from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.kernels._terms import Atom, Density
from renewal.laws._law import FlowAt, Law, on_nodes
from renewal.laws._numeric import TAIL
from renewal.parameters import Range, Rule, number
from renewal.special import gamma_tails, log_poisson


class Fixed(Law):
    """A duration of exactly `value`. An infinite one never ends, which few models allow."""

    name: ClassVar[str] = "fixed"
    value: jax.Array = number(at_least=0, infinite=True)

    def range(self, key: str) -> Range:
        return super().range(key)._replace(open_high=True)

    def support(self) -> tuple[Any, Any]:
        return self.value, self.value

    def density(self, t: ArrayLike) -> jax.Array:
        return jnp.zeros(jnp.shape(t))

    def cdf(self, t: ArrayLike) -> jax.Array:
        return jnp.where(jnp.asarray(t) >= self.value, 1.0, 0.0)

    def survival(self, t: ArrayLike) -> jax.Array:
        return 1 - self.cdf(t)

    def mean(self) -> jax.Array:
        return jnp.asarray(self.value)

    def after(self, age: Any) -> Law:
        return Fixed(jnp.where(self.value > age, self.value - age, 0.0))

    def is_instant(self) -> Any:
        return self.value == 0

    def _is_finite(self) -> Any:
        return self.value < math.inf

    def rule(self, grid: Grid, cuts: ArrayLike | tuple[()] = ()) -> tuple[jax.Array, jax.Array]:
        return jnp.asarray(self.value)[None], jnp.ones(1)

    def terms(
        self,
        ending: FlowAt,
        lasting: FlowAt | None = None,
        *,
        until: ArrayLike | None = None,
        knots: ArrayLike | tuple[()] = (),
        tail: float = TAIL,
        onto: jax.Array | None = None,
    ) -> list[Atom | Density]:
        time = jnp.asarray(self.value)
        flow = on_nodes(ending(time), onto)._replace(source={})
        if until is not None:
            flow, time = flow.scaled(self.cdf(until)), jnp.where(until < time, until, time)
        # What happens if the duration never ends is the model's to say.
        flow = flow.scaled(jnp.where(jnp.isinf(time), jnp.nan, 1.0))
        if lasting is None:
            return [Atom(time, flow)]
        return [Atom(time, flow), Density(lambda s: on_nodes(lasting(s), onto), time, knots=knots)]


class Uniform(Law):
    """A duration spread evenly from `low` to `high`."""

    name: ClassVar[str] = "uniform"
    _singular: ClassVar[bool] = False
    low: jax.Array = number(at_least=0)
    high: jax.Array = number(above=0)

    def rules(self) -> Iterator[Rule]:
        yield Rule("high", self.high > self.low, 'must be above low; for one value use "fixed"')

    def range(self, key: str) -> Range:
        if key == "low":
            return Range(0.0, self.high)
        return Range(self.low, open_low=True) if key == "high" else super().range(key)

    def support(self) -> tuple[Any, Any]:
        return self.low, self.high

    def density(self, t: ArrayLike) -> jax.Array:
        t = jnp.asarray(t)
        return jnp.where((t >= self.low) & (t <= self.high), 1 / (self.high - self.low), 0.0)

    def cdf(self, t: ArrayLike) -> jax.Array:
        return self._share(jnp.asarray(t) - self.low)

    def survival(self, t: ArrayLike) -> jax.Array:
        return self._share(self.high - jnp.asarray(t))

    def mean(self) -> jax.Array:
        return jnp.asarray(self.low + self.high) / 2

    def after(self, age: Any) -> Law:
        # At the very end, what is left is next to nothing.
        high = jnp.maximum(self.high - age, 1e-12 * self.high)
        return Uniform(jnp.where(self.low > age, self.low - age, 0.0), high)

    def _share(self, length: jax.Array) -> jax.Array:
        width = self.high - self.low
        return jnp.where(length > width, 1.0, jnp.where(length < 0, 0.0, length) / width)

    def _quantiles(self, scores: np.ndarray) -> jax.Array:
        return jnp.atleast_1d(self.high - self.low)


class _Located(Law):
    """A family with an optional `location`, a time that is added to each duration."""

    _: KW_ONLY
    location: jax.Array | None = number(at_least=0, default=None)

    def support(self) -> tuple[Any, Any]:
        return 0.0 if self.location is None else self.location, math.inf

    def _since(self, t: ArrayLike, xp: Any = jnp) -> Any:
        t = xp.asarray(t, dtype=float)
        return t if self.location is None else t - self.location

    def _from_start(self, since: jax.Array) -> tuple[Law, jax.Array]:
        # Added to the location, a time just after it would be lost to rounding.
        if self.location is None:
            return self, since
        return eqx.tree_at(lambda law: law.location, self, None), since


class _Scaled(_Located):
    """A family whose unit of time is given as a scale or as its inverse."""

    _: KW_ONLY
    rate: jax.Array | None = number(above=0, default=None)
    scale: jax.Array | None = number(above=0, default=None)

    def rules(self) -> Iterator[Rule]:
        if (self.rate is None) == (self.scale is None):
            given = "neither is" if self.rate is None else "both are"
            raise InputError(f"rate or scale: give exactly one (scale = 1 / rate); {given} given")
        return super().rules()

    @property
    def _rate(self) -> Any:
        return self.rate if self.scale is None else 1 / self.scale


class Exponential(_Scaled):
    """P(T > t) = exp(−rate · t). Give `rate` or `scale`, the mean, by keyword."""

    name: ClassVar[str] = "exponential"
    _singular: ClassVar[bool] = False

    def density(self, t: ArrayLike) -> jax.Array:
        return jnp.where(self._since(t) < 0, 0.0, self._rate * self.survival(t))

    def cdf(self, t: ArrayLike) -> jax.Array:
        return -jnp.expm1(-self._hazard(t))

    def survival(self, t: ArrayLike) -> jax.Array:
        return jnp.exp(-self._hazard(t))

    def mean(self) -> jax.Array:
        return self.support()[0] + 1 / jnp.asarray(self._rate)

    def tail_rate(self) -> Any:
        return self._rate

    def after(self, age: Any) -> Law:
        if self.location is None:
            return self
        return self.replace(location=jnp.where(self.location > age, self.location - age, 0.0))

    def log_density(self, t: ArrayLike) -> Any:
        xp = _library(self, t)
        return xp.where(self._since(t, xp) < 0, -np.inf, xp.log(self._rate) - self._hazard(t, xp))

    def log_survival(self, t: ArrayLike) -> Any:
        return -self._hazard(t, _library(self, t))

    def _hazard(self, t: ArrayLike, xp: Any = jnp) -> Any:
        t = self._since(t, xp)
        return self._rate * xp.where(t < 0, 0.0, xp.minimum(t, 1e200))

    def _quantiles(self, scores: np.ndarray) -> jax.Array:
        # Nothing happens near 0 that would need knots.
        return jnp.asarray(-scipy.special.log_ndtr(-scores[scores > 0])) / self._rate


class Gamma(_Scaled):
    """Density proportional to t^(shape − 1) exp(−rate · t). Give `rate` or `scale` by keyword."""

    name: ClassVar[str] = "gamma"
    shape: jax.Array = number(above=0)

    def density(self, t: ArrayLike) -> jax.Array:
        inside, _ = _positive(since := self._since(t))
        edge = _density_at_edge(since, self.shape, self._rate)
        return jnp.where(inside, jnp.exp(self.log_density(t)), edge)

    def cdf(self, t: ArrayLike) -> jax.Array:
        return self._tails(t)[0]

    def survival(self, t: ArrayLike) -> jax.Array:
        return self._tails(t)[1]

    def mean(self) -> jax.Array:
        return self.support()[0] + jnp.asarray(self.shape) / self._rate

    def tail_rate(self) -> Any:
        return self._rate

    def log_density(self, t: ArrayLike) -> Any:
        xp = _library(self, t)
        inside, safe = _positive(self._since(t, xp), xp)
        value = xp.log(self._rate) + _log_poisson(self.shape - 1, self._rate * safe, xp)
        return xp.where(inside, value, -np.inf)

    def log_survival(self, t: ArrayLike) -> Any:
        xp = _library(self, t)
        x = self._rate * xp.maximum(self._since(t, xp), 0.0)
        survival = scipy.special.gammaincc(self.shape, x) if xp is np else self.survival(t)
        if xp is np and not np.any(survival < 1e-200):
            return np.log(survival)
        # Where the tail is about to underflow, its asymptotic series has long been accurate.
        is_far = survival < 1e-200
        x = xp.where(is_far, xp.minimum(x, 1e300), 2 * self.shape + 25)
        terms = xp.cumprod((self.shape - np.arange(1.0, 25))[None] / x.reshape(-1, 1), 1)
        far = _log_poisson(self.shape - 1, x, xp) + xp.log1p(terms.sum(1).reshape(x.shape))
        return xp.where(is_far, far, xp.log(xp.where(is_far, 1.0, survival)))

    def _tails(self, t: ArrayLike) -> tuple[jax.Array, jax.Array]:
        inside, safe = _positive(t := self._since(t))
        return gamma_tails(self.shape, jnp.where(inside, self._rate * safe, t))

    def _quantiles(self, scores: np.ndarray) -> jax.Array:
        # Chernoff's bound: at e^u times the mean, the tail is below exp(−shape (e^u − 1 − u)).
        depth = np.where(scores == 0, 1e-9, scores**2 / 2) / self.shape
        root = jnp.sqrt(2 * depth)
        u = jnp.where(scores < 0, -depth - root, jnp.log1p(depth + root))
        for _ in range(2):
            u -= (jnp.expm1(u) - u - depth) / jnp.expm1(u)
        return self.shape / self._rate * jnp.exp(u)


class Weibull(_Scaled):
    """P(T > t) = exp(−(t / scale)^shape). Give `scale` or `rate` by keyword."""

    name: ClassVar[str] = "weibull"
    shape: jax.Array = number(above=0)

    def density(self, t: ArrayLike) -> jax.Array:
        inside, safe = _positive(t := self._since(t))
        log_x = jnp.log(self._rate * safe)
        value = self._rate * self.shape * jnp.exp((self.shape - 1) * log_x - self._hazard(safe))
        return jnp.where(inside, value, _density_at_edge(t, self.shape, self._rate))

    def cdf(self, t: ArrayLike) -> jax.Array:
        return -jnp.expm1(-self._hazard(self._since(t)))

    def survival(self, t: ArrayLike) -> jax.Array:
        return jnp.exp(-self._hazard(self._since(t)))

    def mean(self) -> jax.Array:
        return self.support()[0] + jnp.exp(gammaln(1 + 1 / self.shape)) / self._rate

    def tail_rate(self) -> Any:
        return jnp.where(self.shape > 1, jnp.inf, jnp.where(self.shape < 1, 0.0, self._rate))

    def log_density(self, t: ArrayLike) -> Any:
        xp = _library(self, t)
        inside, safe = _positive(self._since(t, xp), xp)
        logs = xp.log(self._rate * safe)
        rising = xp.log(self._rate * self.shape) + (self.shape - 1) * logs
        return xp.where(inside, rising - xp.exp(xp.minimum(self.shape * logs, 100.0)), -np.inf)

    def log_survival(self, t: ArrayLike) -> Any:
        xp = _library(self, t)
        return -self._hazard(self._since(t, xp), xp)

    def _hazard(self, t: ArrayLike, xp: Any = jnp) -> Any:
        inside, safe = _positive(t, xp)
        hazard = xp.exp(xp.minimum(self.shape * xp.log(self._rate * safe), 100.0))
        return xp.where(inside, hazard, xp.where(xp.asarray(t) > 0, 1e3, 0.0))

    def _quantiles(self, scores: np.ndarray) -> jax.Array:
        return jnp.exp(np.log(-scipy.special.log_ndtr(-scores)) / self.shape) / self._rate


class Lognormal(_Located):
    """A duration whose logarithm is normal, with mean `mu` and standard deviation `sigma`."""

    name: ClassVar[str] = "lognormal"
    mu: jax.Array = number()
    sigma: jax.Array = number(above=0)

    def density(self, t: ArrayLike) -> jax.Array:
        return jnp.exp(self.log_density(t))

    def cdf(self, t: ArrayLike) -> jax.Array:
        return ndtr(self._score(t))

    def survival(self, t: ArrayLike) -> jax.Array:
        return ndtr(-self._score(t))

    def mean(self) -> jax.Array:
        return self.support()[0] + jnp.exp(self.mu + self.sigma**2 / 2)

    def tail_rate(self) -> Any:
        return 0.0

    def log_density(self, t: ArrayLike) -> Any:
        xp = _library(self, t)
        inside, safe = _positive(self._since(t, xp), xp)
        logs, height = xp.log(safe), xp.log(self.sigma * math.sqrt(2 * math.pi))
        return xp.where(
            inside, -(((logs - self.mu) / self.sigma) ** 2) / 2 - logs - height, -np.inf
        )

    def log_survival(self, t: ArrayLike) -> Any:
        if _library(self, t) is np:
            return scipy.special.log_ndtr(-self._score(t, np))
        # JAX's `log_ndtr` would triple the work of every kernel, for ages that none reaches.
        return super().log_survival(t)

    def _score(self, t: ArrayLike, xp: Any = jnp) -> Any:
        inside, safe = _positive(t := self._since(t, xp), xp)
        outside = xp.where(t > 0, 50.0, -50.0)
        return xp.where(inside, (xp.log(safe) - self.mu) / self.sigma, outside)

    def _quantiles(self, scores: np.ndarray) -> jax.Array:
        return jnp.exp(self.mu + self.sigma * scores)


class Normal(Law):
    """A normal duration that is known to be positive: the law is cut at 0 and scaled to mass 1.

    `mu` and `sigma` are the mean and the standard deviation before the cut.
    """

    name: ClassVar[str] = "normal"
    _singular: ClassVar[bool] = False
    mu: jax.Array = number(at_least=0)
    sigma: jax.Array = number(above=0)

    def density(self, t: ArrayLike) -> jax.Array:
        bell = jnp.exp(-(self._score(t) ** 2) / 2) / (self.sigma * math.sqrt(2 * math.pi))
        return jnp.where(jnp.asarray(t) < 0, 0.0, bell / self._kept)

    def cdf(self, t: ArrayLike) -> jax.Array:
        return (ndtr(self._score(t)) - ndtr(self._score(0.0))) / self._kept

    def survival(self, t: ArrayLike) -> jax.Array:
        return ndtr(-self._score(t)) / self._kept

    def mean(self) -> jax.Array:
        return self.mu + self.sigma**2 * self.density(0.0)

    def tail_rate(self) -> Any:
        return math.inf

    @property
    def _kept(self) -> jax.Array:
        return ndtr(self.mu / self.sigma)

    def _score(self, t: ArrayLike) -> jax.Array:
        t = jnp.asarray(t, dtype=float)
        return (jnp.where(t < 0, 0.0, jnp.minimum(t, 1e150)) - self.mu) / self.sigma

    def _quantiles(self, scores: np.ndarray) -> jax.Array:
        return jnp.maximum(self.mu + self.sigma * scores, 0.0)


def _library(law: Law, t: ArrayLike) -> Any:
    """`jax.numpy` if anything is traced, and else NumPy, which compiles nothing."""
    return jnp if any(isinstance(one, jax.core.Tracer) for one in jax.tree.leaves((law, t))) else np


def _positive(t: ArrayLike, xp: Any = jnp) -> tuple[Any, Any]:
    """Where t is in (0, ∞), and t with 1 elsewhere, so that no derivative meets log 0."""
    t = xp.asarray(t, dtype=float)
    inside = ~((t <= 0) | (t == np.inf))
    return inside, xp.where(inside, t, 1.0)


def _log_poisson(count: Any, mean: Any, xp: Any) -> Any:
    if xp is jnp:
        return log_poisson(count, mean)
    return count * np.log(mean) - mean - scipy.special.gammaln(count + 1)


def _density_at_edge(t: ArrayLike, shape: jax.Array, rate: jax.Array) -> jax.Array:
    """The limit of a density like t^(shape − 1) at t = 0, and 0 at any other t."""
    limit = jnp.where(shape < 1, jnp.inf, jnp.where(shape == 1, rate, 0.0))
    return jnp.where(jnp.asarray(t) == 0, limit, 0.0)
