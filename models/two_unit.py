"""Units in series that share the cost of a stop (Chu, Proth & Wolff, 1994), for any number.

Between inspections, unit i wears by an exponential amount of rate μ_i. It therefore passes its
threshold X_i at inspection 1 + N_i, with N_i Poisson of mean μ_i X_i, and has then failed with
probability exp(−μ_i (L_i − X_i)). A joint cycle lasts 1 + min N_i inspections, and at its end

    P(unit i is past its threshold) = Σ_k P(N_i = k) Π_(j≠i) P(N_j ≥ k).

The report's (8) and (9) divide the terms of the mean cycle length by k!; that is left out here.

With discounting, each rate becomes δ times a present value. Units that are replaced separately
are independent, so their stops follow from the chance that each is replaced at inspection n,

    u_i(n) = Σ_k P(the sum of k copies of N_i is n − k),     which tends to 1 / (1 + μ_i X_i).
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from renewal import Grid, InputError, Model, Quantity, discounting, with_errors
from renewal.models._quantities import declared, scales
from renewal.parameters import Parameters, Range, Rule, choice, number
from renewal.special import gamma_tails, log_poisson

# Past this mean, rounding in the logarithm of a Poisson term costs more than six digits.
_LONGEST_LIFE = 1e8
# Added to a mean to keep its logarithm finite.
_TINY = 1e-60
_DENSITY_GRID = Grid(level=7)
# Inspections that are summed one by one. Lives of up to 17 share the first size, and one program.
_FEWEST_TERMS, _MOST_TERMS = 4**5, 4**8
# After this many factors of e, discounting leaves less than rounding does.
_FOLDS = 40.0


class _Rates(NamedTuple):
    """Per unit of time: stops, each unit passing its limit, all doing so at once, inspections."""

    stops: jax.Array
    passages: jax.Array
    together: jax.Array
    inspections: Any
    unseen: jax.Array  # The most that a rate lacks.


class Costs(Parameters):
    """The cost of stopping the system, and of replacing a unit: one for all, or one each.

    For two units, `by_action` can take their place: the cost of an inspection by what the first
    unit gets (rows) and the second (columns): nothing, a preventive or a corrective replacement.
    """

    _: KW_ONLY
    setup: jax.Array = number(at_least=0, linear=True, default=0.0)
    preventive: jax.Array = number(at_least=0, ndim=(0, 1), linear=True, default=0.0)
    corrective: jax.Array = number(at_least=0, ndim=(0, 1), linear=True, default=0.0)
    by_action: jax.Array | None = number(at_least=0, ndim=2, linear=True, default=None)

    def rules(self) -> Iterator[Rule]:
        if self.by_action is None:
            return
        if self.by_action.shape != (3, 3):
            raise InputError("by_action must have 3 rows of 3: nothing, preventive, corrective")
        for key in ("setup", "preventive", "corrective"):
            yield Rule(key, self.get(key) == 0, "must be left out: by_action holds all the costs")


class TwoUnit(Model):
    """Two or any number of units in series, inspected once per unit of time.

    A unit found past its failure level is replaced correctively, and any other replacement is
    preventive. An inspection with any replacement is one stop.

    Parameters
    ----------
    policy
        "joint": when a unit is past its threshold, all are replaced. "separate": only that one
        is. "corrective": only failed units are, and thresholds play no part.
    rate
        μ, the inverse of the mean wear between inspections: one for all units, or one each.
    failure_level
        L, a list with one entry per unit.
    threshold
        X, from 0 to L: one for all units, or one each.
    costs
        Of a stop, and of each replacement.
    discount_rate
        δ, per inspection: a cost paid at inspection n is worth exp(−δn). All units start new.
    """

    _: KW_ONLY
    policy: str = choice("joint", "separate", "corrective", default="joint")
    rate: jax.Array = number(above=0, ndim=(0, 1))
    failure_level: jax.Array = number(above=0, ndim=1)
    threshold: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)
    costs: Costs = eqx.field(default_factory=Costs)
    discount_rate: jax.Array | None = number(at_least=0, default=None)

    def rules(self) -> Iterator[Rule]:
        units = len(self.failure_level)
        for key in ("rate", "threshold", "costs.preventive", "costs.corrective"):
            if np.shape(value := self.get(key)) not in ((), (units,)):
                raise InputError(
                    f"{key} has {len(value)} values and failure_level has {units}: "
                    "give one number, or one for each unit"
                )
        if self.costs.by_action is not None and units != 2:
            raise InputError(f"costs.by_action is for 2 units, and failure_level has {units}")
        if self.policy == "corrective":
            return
        if self.threshold is None:
            raise InputError(f'threshold is missing, and policy "{self.policy}" needs it')
        yield Rule(
            "threshold", self.threshold <= self.failure_level, "must not exceed failure_level"
        )
        if self.policy == "joint":
            yield Rule(
                "threshold",
                (self.rate * self.threshold).min() <= _LONGEST_LIFE,
                f"is past the size limit: rate times threshold must be at most {_LONGEST_LIFE:g} "
                "for some unit",
            )

    def range(self, key: str) -> Range:
        limits = super().range(key)
        name, _, index = key.partition(".")
        if self.threshold is None:
            return limits
        unit = int(index) if index.isdecimal() else ...
        if name == "threshold":
            high = self.failure_level[unit] if self.threshold.ndim else self.failure_level.min()
            return Range(0.0, high, open_high=False)
        if name == "failure_level" and self.policy != "corrective":
            low = self.threshold[unit] if self.threshold.ndim else self.threshold
            return Range(low, open_low=bool((low == 0).any()))
        return limits

    def quantities(self) -> list[Quantity]:
        return declared(
            "cost_rate",
            Quantity("stop_rate", "the share of inspections that replace a unit", "probability"),
            "preventive_replacement_rate",
            "corrective_replacement_rate",
            *(one for one in discounting.QUANTITIES if not one.timed),
        )

    def result_scales(self) -> dict[str, float]:
        return scales(self, 1.0)

    def notes(self) -> list[str]:
        unused = self.policy == "corrective" and self.threshold is not None
        notes = ['threshold has no effect under policy "corrective"'] if unused else []
        return notes + discounting.notes(self.discount_rate, 1 + self._means().min())

    def plan(self) -> Grid:
        if self.discount_rate is None or self.policy == "joint":
            return Grid()
        means, rate = self._means(), float(self.discount_rate)
        terms = min(_settling(means).max(), _FOLDS / rate if rate else 0.0)
        if terms > _MOST_TERMS:
            raise InputError(
                f'discount_rate = {rate:g} is past the size limit of policy "{self.policy}" for '
                f"a life of {1 + means.max():.3g} inspections. Raise it to "
                f"{1.01 * _FOLDS / _MOST_TERMS:.2g}, or leave it out and use cost_rate"
            )
        return Grid(sizes=(4 ** math.ceil(math.log2(max(terms, _FEWEST_TERMS)) / 2),))

    def evaluate(self, grid: Grid, names: Collection[str] | None = None) -> dict[str, jax.Array]:
        means, clearance = self._means(), self.rate * (self.failure_level - self._limit())
        joint, rate = self.policy == "joint", self.discount_rate
        long_run = _joint_rates(means, grid, 0.0) if joint else _separate_rates(means)
        results, cut = self._priced(long_run, clearance)
        if rate is not None:
            rates = (_joint_rates if joint else _discounted_separate_rates)(means, grid, rate)
            equivalent = self._priced(rates, clearance)[0]["cost_rate"]
            results["present_cost"] = discounting.present_value(equivalent, rate)
            results["equivalent_cost_rate"] = equivalent
            prices = sum(jnp.sum(price) for price in jax.tree.leaves(self.costs))
            cut["equivalent_cost_rate"] = lost = rates.unseen * len(means) * prices
            cut["present_cost"] = lost / jnp.where(rate > 0, rate, 1.0)
        # A Poisson term of mean m is known to about √m roundings.
        rounding = 2e-15 * jnp.sqrt(jnp.min(means) + 1) * joint
        for name, value in results.items():
            cut[name] = cut.get(name, 0.0) + rounding * jnp.where(jnp.isinf(value), 0.0, value)
        return with_errors(results, truncations=cut)

    def _priced(self, rates: _Rates, clearance: jax.Array) -> tuple[dict, dict]:
        """The results that follow from these rates, and the most that some of them lack."""
        stops, passages, *_, unseen = rates
        spared = stops - passages if self.policy == "joint" else jnp.zeros_like(passages)
        corrective = passages * jnp.exp(-clearance)
        preventive = spared - passages * jnp.expm1(-clearance)
        replacing = self.costs.preventive * preventive + self.costs.corrective * corrective
        cost = self.costs.setup * stops + replacing.sum()
        missed, dearer = unseen * jnp.exp(-clearance), self.costs.corrective - self.costs.preventive
        cut = {"corrective_replacement_rate": missed.sum(), "cost_rate": abs(missed * dearer).sum()}
        if (table := self.costs.by_action) is not None:
            cost = (self._action_rates(rates, clearance) * table).sum()
            cut["cost_rate"] = unseen * table.max()
        results = {
            "cost_rate": cost,
            "stop_rate": stops,
            "preventive_replacement_rate": preventive.sum(),
            "corrective_replacement_rate": corrective.sum(),
        }
        return results, cut

    def stationary_density(self, wear: ArrayLike) -> jax.Array:
        """The long-run density of the wear that an inspection finds, equations (3) to (6).

        Parameters
        ----------
        wear
            One state or an array of them, with the units along the last axis.
        """
        states = jnp.asarray(wear, dtype=float)
        if states.shape[-1:] != self.failure_level.shape:
            raise InputError(
                f"wear has shape {states.shape}; its last axis must have one entry for each of "
                f"the {len(self.failure_level)} units"
            )
        return _stationary_density(self, states)

    def _action_rates(self, rates: _Rates, clearance: jax.Array) -> jax.Array:
        """The rate of each entry of `by_action`, from those at which the units pass a limit."""
        stops, passages, together, inspections, _ = rates
        first, second = jnp.column_stack([np.zeros(2), -jnp.expm1(-clearance), jnp.exp(-clearance)])
        nothing, within = np.eye(3)[0], np.eye(3)[int(self.policy == "joint")]
        return (
            together * jnp.outer(first, second)
            + (passages[0] - together) * jnp.outer(first, within)
            + (passages[1] - together) * jnp.outer(within, second)
            + (inspections - stops) * np.outer(nothing, nothing)
        )

    def _means(self) -> Any:
        """μX for each unit."""
        return self.rate * self._limit()

    def _limit(self) -> Any:
        """The wear past which each unit calls for a stop."""
        limit: Any = self.failure_level if self.policy == "corrective" else self.threshold
        return limit + np.zeros(self.failure_level.shape)


@jax.jit
def _stationary_density(model: TwoUnit, states: jax.Array) -> jax.Array:
    rate, limit = model.rate, model._limit()
    stops = _joint_rates(rate * limit, _DENSITY_GRID, 0.0).stops

    @partial(jnp.vectorize, signature="(n)->()")
    def density(state: jax.Array) -> jax.Array:
        means = rate * jnp.where(state < 0, 0.0, jnp.where(state <= limit, state, limit))
        beyond = rate * jnp.exp(-rate * jnp.where(state <= limit, 0.0, state - limit))
        if model.policy == "joint":
            centre = jnp.exp(jnp.log(means + _TINY).mean())
            counts, stride = _window(centre, centre / len(means), _DENSITY_GRID.order)
            inside = stride * _poisson(counts[None, :], means[:, None]).prod(0).sum() * stops
        else:
            inside = 1 / jnp.prod(1 + rate * limit)
        return jnp.where(jnp.any(state < 0), 0.0, beyond.prod() * inside)

    return jnp.where(model.is_valid(), 1.0, jnp.nan) * density(states)


def _joint_rates(means: jax.Array, grid: Grid, rate: Any) -> _Rates:
    """What ends a cycle, over its length, both discounted to its start. Axes: (unit, count)."""
    counts, _ = _window(means.min(), means.min(), grid.order)
    exactly, at_least = (one(counts[None, :], means[:, None]) for one in (_poisson, _poisson_tail))
    later_units = _product_before(at_least[::-1])[::-1]
    passes = exactly * _product_before(at_least) * later_units
    # A cycle is counted once, for the first of the units that pass.
    ends = jnp.sum(exactly * _product_before(at_least - exactly) * later_units, axis=0)
    length = discounting.annuity(rate, 1 + counts) @ ends
    worth = jnp.exp(-rate * (1 + counts)) / length
    # A unit that all but never passes first may do so mainly outside the window.
    unseen = 2 * np.exp(-(_deviations(grid.order) ** 2) / 2) * ends.sum() / length
    return _Rates(ends @ worth, passes @ worth, exactly.prod(0) @ worth, _every(1.0, rate), unseen)


def _separate_rates(means: jax.Array) -> _Rates:
    passages = 1 / (1 + means)
    stops = passages @ _product_before(means * passages)
    return _Rates(stops, passages, passages.prod(), 1, jnp.zeros(()))


def _discounted_separate_rates(means: jax.Array, grid: Grid, rate: jax.Array) -> _Rates:
    """The first inspections one by one, and then the long run."""
    terms, long_run = max(grid.sizes, default=_FEWEST_TERMS), _separate_rates(means)
    counts, inspections = np.arange(1.0, terms + 1), _every(1.0, rate)
    replaced = jax.vmap(partial(_replaced_at, counts, order=grid.order))(means)
    settled = _settling(means).max() <= terms
    fit = jnp.where(settled | (rate == 0) | (rate * terms >= _FOLDS), 1.0, jnp.nan)
    first, later = fit * rate * jnp.exp(-rate * counts), jnp.exp(-rate * terms) * inspections
    return _Rates(
        stops=jnp.sum(replaced * _product_before(1 - replaced), 0) @ first + later * long_run.stops,
        # E exp(−δN) = exp(−μX (1 − exp(−δ))), so a life is discounted as one of a fixed length.
        passages=_every(1 + means * discounting.annuity(rate, 1.0), rate),
        together=replaced.prod(0) @ first + later * long_run.together,
        inspections=inspections,
        unseen=jnp.where(settled | (rate == 0), 0.0, later),
    )


def _every(period: Any, rate: jax.Array) -> jax.Array:
    """δ times the present value of 1 at the end of every period."""
    return jnp.exp(-rate * period) / discounting.annuity(rate, period)


def _settling(means: Any) -> Any:
    """The inspections after which u(n) has reached its limit, but for a share below exp(−48).

    The gap shrinks by the least root of z exp(μX (z − 1)) = 1 other than 1: by about
    exp(−2π² / (μX)²) at each inspection for a long life, and faster than this allows for any.
    """
    return 2.5 * (means + 3) ** 2


def _replaced_at(counts: np.ndarray, mean: jax.Array, order: int) -> jax.Array:
    """u(n). Until it settles, the number k of the life that ends has a spread of at most 2.3."""
    reach = 2 * order + 14
    lives = jnp.round(counts / (1 + mean))[:, None] + np.arange(-reach, reach + 1.0)[None, :]
    rest = counts[:, None] - lives
    terms = _poisson(jnp.maximum(rest, 0), jnp.maximum(lives, 1) * mean)
    early = jnp.sum(jnp.where((lives >= 1) & (rest >= 0), terms, 0.0), axis=1)
    return jnp.where(counts <= _settling(mean), early, 1 / (1 + mean))


def _window(centre: jax.Array, variance: jax.Array, order: int) -> tuple[jax.Array, jax.Array]:
    """Evenly spaced whole numbers that cover a bell of Poisson terms, and their stride.

    A wide bell is smooth, so every stride-th term gives its sum with an exponentially small
    error. The count of terms is then the same for any mean.
    """
    centre, variance = jax.lax.stop_gradient((centre, variance))
    deviations, terms = _deviations(order), 20 * order
    reach = deviations * jnp.sqrt(variance)
    first = jnp.maximum(jnp.floor(centre - reach), 0.0)
    stride = jnp.ceil((centre + reach + deviations**2 / 3 - first) / terms)
    return first + stride * jnp.arange(terms), stride


def _deviations(order: int) -> float:
    """The window's half-width d. By Bernstein's bound, each tail beyond is below exp(−d² / 2)."""
    return 6 + order / 2


def _poisson(k: jax.Array, mean: jax.Array) -> jax.Array:
    """P(N = k). The first are written out, to differentiate at a mean of 0."""
    written_out = jnp.exp(-mean) * jnp.where(k == 0, 1.0, jnp.where(k == 1, mean, mean**2 / 2))
    return jnp.where(k <= 2, written_out, jnp.exp(log_poisson(k, mean + _TINY)))


def _poisson_tail(k: jax.Array, mean: jax.Array) -> jax.Array:
    """P(N ≥ k), likewise."""
    some = -jnp.expm1(-mean)
    written_out = jnp.where(k == 0, 1.0, jnp.where(k == 1, some, some - mean * jnp.exp(-mean)))
    return jnp.where(k <= 2, written_out, gamma_tails(k, mean + _TINY)[0])


def _product_before(factors: jax.Array) -> jax.Array:
    """For each unit, the product over those before it. With no division, a factor may be 0."""
    return jnp.cumprod(jnp.concatenate([jnp.ones_like(factors[:1]), factors[:-1]]), axis=0)
