"""What every law of a duration T offers, derived from whichever function a subclass gives."""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from renewal.errors import InputError
from renewal.kernels._grid import Grid
from renewal.kernels._quadrature import rule
from renewal.kernels._terms import Atom, Density, Flow
from renewal.laws import _numeric, _scipy
from renewal.laws._drawn import Arithmetic
from renewal.laws._flaws import Flaws, is_written_by_user
from renewal.laws._names import Names
from renewal.parameters import Parameters, Rule, number

FlowAt = Callable[[jax.Array], Flow]

_NAMES = Names("law")
# Where `rule` cuts a law that has no greatest value, as normal scores.
_RULE_SCORES = np.array([-3.0, 0.0, 1.5, 3.0, 5.0])


def law_class(name: str) -> type["Law"]:
    """The subclass of `Law` with this name, in any letter case. The package's own come first."""
    return _NAMES.find(name)


def as_law(value: Any) -> Any:
    """A law of `scipy.stats` as the law here that equals it. Any other value stays as it is."""
    return _scipy.converted(value, law_class)


class Law(Arithmetic, Parameters):
    """The law of a duration T ≥ 0.

    A subclass declares its parameters and one of `density`, `cdf` and `survival`, written with
    `jax.numpy` for times inside `support`, where it may have kinks. The rest is derived; a `cdf`
    alone says nothing of the tail beyond 1e-16. Build atoms with `Mixture`. For
    simulation, add a method ``sample(rng, count)`` that draws with a NumPy generator.

    Examples
    --------
    >>> from renewal.parameters import number
    >>> class Rayleigh(Law):
    ...     name = "rayleigh"
    ...     mode: float = number(above=0)
    ...
    ...     def cdf(self, t):
    ...         return -jnp.expm1(-((t / self.mode) ** 2) / 2)
    >>> print(f"{jax.jit(Rayleigh.mean)(Rayleigh(1.0)):.10f}")
    1.2533141373
    """

    name: ClassVar[str]
    # Whether the density may be a fractional power, or worse, at the start of its support.
    _singular: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" in vars(cls):
            cls._offer_as(cls.name)

    @classmethod
    def _offer_as(cls, name: str) -> None:
        _NAMES.offer(name, cls)

    def rules(self) -> Iterator[Rule]:
        if not any(map(self._defines, ("density", "cdf", "survival"))):
            raise InputError(f"law {type(self).__name__} must define density, cdf or survival")
        return super().rules()

    def support(self) -> tuple[Any, Any]:
        """The least and the greatest duration; the Python values 0 and ``math.inf`` by default."""
        return 0.0, math.inf

    def density(self, t: ArrayLike) -> jax.Array:
        """The density at t. Atoms are not part of it."""
        t = jnp.asarray(t, dtype=float)
        rising = self.cdf if self._defines("cdf") else lambda s: -self.survival(s)
        return jax.jvp(rising, (t,), (jnp.ones_like(t),))[1]

    def cdf(self, t: ArrayLike) -> jax.Array:
        """P(T ≤ t)."""
        return _numeric.mass(self, t, above=False)

    def survival(self, t: ArrayLike) -> jax.Array:
        """P(T > t), which keeps its relative accuracy far into the tail."""
        return _numeric.mass(self, t, above=True)

    def log_density(self, t: ArrayLike) -> Any:
        """The logarithm of the density. See `log_survival`."""
        return _numeric.safe_log(self.density(t))

    def log_survival(self, t: ArrayLike) -> Any:
        """log P(T > t).

        The usual families give both logarithms directly, for ages at which the survival underflows.
        They use NumPy where nothing is traced, so that a fit waits for no compiler.
        """
        return _numeric.safe_log(self.survival(t))

    def mean(self) -> jax.Array:
        """E(T)."""
        return _numeric.mean(self)

    def tail_rate(self) -> Any:
        """The β below which E(exp(βT)) is finite: 0 for a heavy tail, ∞ for a light one.

        Unless a subclass gives it, it is judged from the density far out.
        """
        return _numeric.tail_rate(self)

    def is_instant(self) -> Any:
        """Whether T is 0 for certain."""
        return False

    def ends(self, key: str) -> Rule:
        """The rule that this duration, which a model holds under `key`, is not infinite."""
        return Rule(key, self._is_finite(), "must be a finite duration here")

    def parts(self) -> list[tuple[Any, "Law"]]:
        """The law as weighted laws, none of which is a mixture."""
        return [(1.0, self)]

    def after(self, age: Any) -> "Law":
        """The law of what is left of a duration that has lasted `age`."""
        return self if _numeric.is_constant(age, 0.0) else Remainder(self, age)

    def rule(self, grid: Grid, cuts: ArrayLike | tuple[()] = ()) -> tuple[jax.Array, jax.Array]:
        """Values and weights with which E g(T) is ``weights @ g(values)``.

        The function g must be smooth between the `cuts`, which may be traced, in any order, and
        outside the support. Atoms are exact. Elsewhere the rule is exact for polynomials of degree
        ``grid.order + 2`` on each of a few pieces, and a weight can be negative.
        """
        low, high = self.support()
        if _numeric.is_constant(high, math.inf):
            span = _numeric.knots(self, _numeric.TAIL)[-1]
            inner = jax.lax.stop_gradient(self)._quantiles(_RULE_SCORES)
        else:
            inner = jnp.atleast_1d(span := high - low) / 2
        inner = jnp.append(inner, jnp.ravel(jnp.asarray(cuts, float)) - low)
        inner = jnp.sort(jnp.where(inner <= 0, 0.0, jnp.where(inner >= span, span, inner)))
        edges = jnp.hstack([0.0, inner, span])
        since, weights = _numeric.condensed(*self._masses(grid, inner), edges, grid.order + 3)
        return low + since, weights

    def terms(
        self,
        ending: FlowAt,
        lasting: FlowAt | None = None,
        *,
        until: ArrayLike | None = None,
        knots: ArrayLike | tuple[()] = (),
        tail: float = _numeric.TAIL,
        onto: jax.Array | None = None,
    ) -> list[Atom | Density]:
        """The terms of a kernel whose next event comes after this duration.

        Parameters
        ----------
        ending
            The flow if the duration ends at s. It is weighted by the law's density and atoms;
            its sources are weighted by the density alone.
        lasting
            The flow at s while the duration lasts. It is weighted by P(T > s).
        until
            Leave out what comes later. An end at exactly this time is kept.
        knots
            Further times that cut the span, where the two flows vary faster than the law.
        tail
            The probability of the longest durations, which are left out. A Python number.
        onto
            As in `Density`: the flows' moves are coefficients of its rows. With many nodes and a
            destination that does not depend on s, that saves most of the work.
        """
        low, high = self.support()
        cuts = _numeric.knots(self, tail)
        bounded = not _numeric.is_constant(high, math.inf)
        length = high - low if bounded else cuts[-1]
        if until is not None:
            length = jnp.where(until < low + length, jnp.maximum(until - low, 0.0), length)
        knots = jnp.asarray(knots, dtype=float)

        def flow(since: jax.Array) -> Flow:
            s, (law, at) = low + since, self._from_start(since)
            ends = ending(s).scaled(law.density(at))
            return ends if lasting is None else ends.plus(lasting(s).scaled(law.survival(at)))

        def given(since: jax.Array) -> list[Flow]:
            return [one(low + since) for one in (ending, lasting) if one is not None]

        def weight(since: jax.Array) -> jax.Array:
            law, at = self._from_start(since)
            return law.density(at) + (0.0 if lasting is None else law.survival(at) / length)

        def tail_rate() -> jax.Array:
            return jnp.where(until is None or jnp.isinf(until), self.tail_rate(), math.inf)

        inner = jnp.concatenate([cuts[:-1], knots - low])
        spread = Density(flow, length, low, inner, self._singular, abrupt=bounded, onto=onto)
        spread = spread._replace(jumps=self._breaks(), factors=(given, weight), tail_rate=tail_rate)
        terms: list[Atom | Density] = [spread]
        if lasting is not None and not _numeric.is_constant(low, 0.0):
            wait = low if until is None else jnp.minimum(low, until)
            terms.append(Density(lambda s: on_nodes(lasting(s), onto), wait, knots=knots))
        return terms

    @classmethod
    def _converted(cls, value: Any) -> Any:
        return as_law(value)

    @classmethod
    def _chosen(cls, table: dict[str, Any]) -> type[Parameters]:
        if "law" not in table:
            raise InputError('law is missing, as in { law = "exponential", rate = 1 }')
        return _NAMES.chosen(table.pop("law"))

    def _places(self) -> tuple[jax.Array, jax.Array]:
        """Where the law begins, ends abruptly or has an atom; and knots that follow it between."""
        edges, knots = [], [np.zeros(0)]
        for term in self.terms(lambda _: Flow()):
            if isinstance(term, Atom):
                edges.append(term.time)
            else:
                edges += [term.start, *[term.start + term.length] * term.abrupt]
                knots.append(
                    term.start + jnp.hstack([term.knots, jnp.asarray(term.jumps), term.length])
                )
        return jnp.hstack(edges), jnp.hstack(knots)

    def _groups(self) -> list[tuple[Any, "Law"]]:
        """As `parts`, but a table of fixed values stays together."""
        return [(1.0, self)]

    def _is_finite(self) -> Any:
        return True

    def _from_start(self, since: jax.Array) -> tuple["Law", jax.Array]:
        """A law and a time that stand for this one at a time since the start of its support."""
        return self, self.support()[0] + since

    def _quantiles(self, scores: np.ndarray) -> jax.Array:
        """Rough quantiles at normal scores, counted from the start of the support."""
        return _numeric.quantiles(self, scores)

    def _masses(self, grid: Grid, cuts: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A rule of many points that follows the density, counted likewise. The cuts are too."""
        (term,) = self.terms(lambda _: Flow(failure=1.0))
        assert isinstance(term, Density)
        found = rule(term.length, term.knots, term.singular, grid, cuts, jumps=term.jumps)
        since, weights = found[0].ravel(), found[1].ravel()
        return since, weights * jax.vmap(term.flow)(since).failure

    def _breaks(self) -> Any:
        """Further knots, counted likewise, for the jumps and narrow peaks of a user's density."""
        if not is_written_by_user(self):
            return ()
        return _numeric.breaks(self)[0]

    def _flaws(self) -> Flaws:
        return _numeric.flaws(self)

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Law, method)


class Remainder(Law):
    """T − age, given that T > age. `Law.after` makes it."""

    law: Law
    age: jax.Array = number()

    @property
    def _singular(self) -> bool:  # type: ignore[override]
        return self.law._singular

    def support(self) -> tuple[Any, Any]:
        low, high = self.law.support()
        low = low if _numeric.is_constant(low, 0.0) else jnp.maximum(low - self.age, 0.0)
        return low, high if _numeric.is_constant(high, math.inf) else jnp.maximum(
            high - self.age, 0
        )

    def density(self, t: ArrayLike) -> jax.Array:
        return jnp.exp(self.law.log_density(self.age + t) - self.law.log_survival(self.age))

    def cdf(self, t: ArrayLike) -> jax.Array:
        return -jnp.expm1(self.log_survival(t))

    def survival(self, t: ArrayLike) -> jax.Array:
        return jnp.exp(self.log_survival(t))

    def tail_rate(self) -> Any:
        return self.law.tail_rate()

    def log_survival(self, t: ArrayLike) -> Any:
        return self.law.log_survival(self.age + t) - self.law.log_survival(self.age)

    def _from_start(self, since: jax.Array) -> tuple[Law, jax.Array]:
        past = self.age - self.law.support()[0]
        law, age = self.law._from_start(jnp.where(past >= 0, past, 0.0))
        return Remainder(law, age), since

    def _quantiles(self, scores: np.ndarray) -> jax.Array:
        law = self._from_start(jnp.zeros(()))[0]
        return _numeric.bisected(law.log_survival, scores)

    def _breaks(self) -> Any:
        if not len(places := self.law._breaks()):
            return ()
        return places - jnp.maximum(self.age - self.law.support()[0], 0.0)


def on_nodes(flow: Flow, onto: jax.Array | None) -> Flow:
    """A flow whose move is coefficients of the rows of `onto`, with a weight on each node."""
    return flow if onto is None or flow.move is None else flow._replace(move=flow.move @ onto)
