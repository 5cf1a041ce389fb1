"""Units in series that share the cost of a stop (Chu, Proth & Wolff, 1994), for any number.

Between inspections, unit i wears by an exponential amount of rate μ_i. It therefore passes its
threshold X_i at inspection 1 + N_i, with N_i Poisson of mean μ_i X_i, and has then failed with
probability exp(−μ_i (L_i − X_i)). A joint cycle lasts 1 + min N_i inspections, and at its end

    P(unit i is past its threshold) = Σ_k P(N_i = k) Π_(j≠i) P(N_j ≥ k).

The report's (8) and (9) divide the terms of the mean cycle length by k!; that is left out here.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from renewal import Grid, InputError, Model, Quantity, with_errors
from renewal.models._quantities import declared
from renewal.parameters import Parameters, Range, Rule, choice, number
from renewal.special import gamma_tails, log_poisson

# Past this mean, rounding in the logarithm of a Poisson term costs more than six digits.
_LONGEST_LIFE = 1e8
# Added to a mean to keep its logarithm finite.
_TINY = 1e-60
_DENSITY_ORDER = 10


class Costs(Parameters):
    """The cost of stopping the system, and of replacing a unit: one for all, or one each.

    For two units, `by_action` can take their place: the cost of an inspection by what the first
    unit gets (rows) and the second (columns): nothing, a preventive or a corrective replacement.
    """

    _: KW_ONLY
    setup: jax.Array = number(at_least=0, default=0.0)
    preventive: jax.Array = number(at_least=0, ndim=(0, 1), default=0.0)
    corrective: jax.Array = number(at_least=0, ndim=(0, 1), default=0.0)
    by_action: jax.Array | None = number(at_least=0, ndim=2, default=None)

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
    """

    _: KW_ONLY
    policy: str = choice("joint", "separate", "corrective", default="joint")
    rate: jax.Array = number(above=0, ndim=(0, 1))
    failure_level: jax.Array = number(above=0, ndim=1)
    threshold: jax.Array | None = number(at_least=0, ndim=(0, 1), default=None)
    costs: Costs = eqx.field(default_factory=Costs)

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
        )

    def notes(self) -> list[str]:
        unused = self.policy == "corrective" and self.threshold is not None
        return ['threshold has no effect under policy "corrective"'] if unused else []

    def evaluate(self, grid: Grid) -> dict[str, jax.Array]:
        limit = self._limit()
        means, clearance = self.rate * limit, self.rate * (self.failure_level - limit)
        if self.policy == "joint":
            length, passed, all_passed = _joint_cycle(means, grid.order)
            stops, passages, together = 1 / length, passed / length, all_passed / length
            spared = stops - passages
            # A unit that all but never passes first may do so mainly outside the window.
            unseen = 2 * np.exp(-(_deviations(grid.order) ** 2) / 2) * stops
        else:
            unseen = jnp.zeros(())
            passages, spared = 1 / (1 + means), jnp.zeros_like(means)
            stops, together = passages @ _product_before(means * passages), passages.prod()
        corrective = passages * jnp.exp(-clearance)
        preventive = spared - passages * jnp.expm1(-clearance)
        replacing = self.costs.preventive * preventive + self.costs.corrective * corrective
        cost = self.costs.setup * stops + replacing.sum()
        cut = {"corrective_replacement_rate": unseen * jnp.exp(-clearance).sum()}
        if (table := self.costs.by_action) is not None:
            cost = (self._action_rates(stops, passages, together, clearance) * table).sum()
            cut["cost_rate"] = unseen * table.max()
        rates = {
            "cost_rate": cost,
            "stop_rate": stops,
            "preventive_replacement_rate": preventive.sum(),
            "corrective_replacement_rate": corrective.sum(),
        }
        return with_errors(rates, truncations=cut)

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

    def _action_rates(
        self, stops: jax.Array, passages: jax.Array, together: jax.Array, clearance: jax.Array
    ) -> jax.Array:
        """The rate of each entry of `by_action`, from those at which the units pass a limit."""
        first, second = jnp.column_stack([np.zeros(2), -jnp.expm1(-clearance), jnp.exp(-clearance)])
        nothing, within = np.eye(3)[0], np.eye(3)[int(self.policy == "joint")]
        return (
            together * jnp.outer(first, second)
            + (passages[0] - together) * jnp.outer(first, within)
            + (passages[1] - together) * jnp.outer(within, second)
            + (1 - stops) * np.outer(nothing, nothing)
        )

    def _limit(self) -> jax.Array:
        """The wear past which each unit calls for a stop."""
        if self.policy == "corrective" or self.threshold is None:
            return self.failure_level
        return jnp.broadcast_to(self.threshold, self.failure_level.shape)


@jax.jit
def _stationary_density(model: TwoUnit, states: jax.Array) -> jax.Array:
    rate, limit = model.rate, model._limit()
    length = _joint_cycle(rate * limit, _DENSITY_ORDER)[0]

    @partial(jnp.vectorize, signature="(n)->()")
    def density(state: jax.Array) -> jax.Array:
        means = rate * jnp.where(state < 0, 0.0, jnp.where(state <= limit, state, limit))
        beyond = rate * jnp.exp(-rate * jnp.where(state <= limit, 0.0, state - limit))
        if model.policy == "joint":
            centre = jnp.exp(jnp.log(means + _TINY).mean())
            counts, stride = _window(centre, centre / len(means), _DENSITY_ORDER)
            inside = stride * _poisson(counts, means).prod(0).sum() / length
        else:
            inside = 1 / jnp.prod(1 + rate * limit)
        return jnp.where(jnp.any(state < 0), 0.0, beyond.prod() * inside)

    return jnp.where(model.is_valid(), 1.0, jnp.nan) * density(states)


def _joint_cycle(means: jax.Array, order: int) -> tuple[jax.Array, ...]:
    """The mean length of a cycle, and the chance that each unit, and all, end it past the limit."""
    counts, _ = _window(means.min(), means.min(), order)
    exactly, at_least = _poisson(counts, means), _poisson_tail(counts, means)
    later_units = _product_before(at_least[::-1])[::-1]
    passes = exactly * _product_before(at_least) * later_units
    # A cycle is counted once, for the first of the units that pass.
    ends = jnp.sum(exactly * _product_before(at_least - exactly) * later_units, axis=0)
    total = ends.sum()
    return 1 + counts @ ends / total, passes.sum(1) / total, exactly.prod(0).sum() / total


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


def _poisson(counts: jax.Array, means: jax.Array) -> jax.Array:
    """P(N = k), by unit and count. The first are written out, to differentiate at a mean of 0."""
    k, mean = counts[None, :], means[:, None]
    written_out = jnp.exp(-mean) * jnp.where(k == 0, 1.0, jnp.where(k == 1, mean, mean**2 / 2))
    return jnp.where(k <= 2, written_out, jnp.exp(log_poisson(k, mean + _TINY)))


def _poisson_tail(counts: jax.Array, means: jax.Array) -> jax.Array:
    """P(N ≥ k), likewise."""
    k, mean = counts[None, :], means[:, None]
    some = -jnp.expm1(-mean)
    written_out = jnp.where(k == 0, 1.0, jnp.where(k == 1, some, some - mean * jnp.exp(-mean)))
    return jnp.where(k <= 2, written_out, gamma_tails(k, mean + _TINY)[0])


def _product_before(factors: jax.Array) -> jax.Array:
    """For each unit, the product over those before it. With no division, a factor may be 0."""
    return jnp.cumprod(jnp.concatenate([jnp.ones_like(factors[:1]), factors[:-1]]), axis=0)
