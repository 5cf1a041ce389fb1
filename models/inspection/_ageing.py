"""Inspection of gamma wear that speeds up with age, or whose rate differs between units.

The wear alone is then no state. But with full replacement a life is a cycle, and the number k of
inspections that it has passed is one. For a unit of known rate, the law μ_k of the wear that was
left alone k times follows from μ_(k+1) = μ_k M_k, where M_k is the kernel of one inspection. Its
mean over the rates gives the chances that the next inspection finds a failure, or leaves it again.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, Process, discounting
from renewal.blocks import Block, below, failed, inspection, working
from renewal.kernels import Interval, Landing, Mesh, fits_in_time, plan_time
from renewal.laws import Law
from renewal.models.wear import GammaWear
from renewal.operators import Operator
from renewal.parameters import Rule, number
from renewal.special import gamma_tails

_MOST_INSPECTIONS = 512
# Products in the recursion of one level: about half a minute.
_MOST_WORK = 3e7
# Rates and lives that are less likely than e to minus this power are left out. For the rates it
# grows with the level, so that the error estimate sees the cut.
_FOLDS, _FOLDS_PER_LEVEL = 22.0, 1.5
# A smaller variation is taken as this one, which moves a result by about its square.
_LEAST_VARIATION = 1e-6


class _Sizes(NamedTuple):
    inspections: int
    rates: int
    panels: int


class _OnePeriod(Process):
    """One period of one unit. Whatever ends its life leads to the single point."""

    policy: Any
    wear: GammaWear
    panels: int = eqx.field(static=True)

    def states(self) -> list[Any]:
        top = self.policy.states()[0].high
        kink = self.policy._or_level(self.policy.threshold)
        return [Interval(0.0, top, [kink], panels=self.panels), 0.0]

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        level, period, noise = self.policy.failure_level, self.policy.period, self.policy.noise
        found = inspection(self.wear, x, after=period, failure_level=level, noise=noise)
        return found.outcomes(below(self.policy.threshold), working(part=1), failed(part=1))


class _Tabulated(Law):
    """The time of a failure within one period, from its distribution function at some nodes."""

    times: Mesh
    chances: jax.Array = number(ndim=1)

    def cdf(self, t: Any) -> jax.Array:
        return self.times.weights(t) @ self.chances

    def survival(self, t: Any) -> jax.Array:
        return 1 - self.cdf(t)


class _Chain(Process):
    """The policy on the number of inspections passed."""

    policy: Any
    times: Mesh
    failing: jax.Array = number(ndim=2)
    passing: jax.Array = number(ndim=1)

    def states(self) -> range:
        return range(len(self.passing))

    def transitions(self, x: jax.Array, to: Landing) -> list[Block]:
        # Quadrature can leave a chance just outside its range.
        costs, passes = self.policy.costs, jnp.asarray(self.passing)[to.origin]
        passes = jnp.where(passes < 0, 0.0, jnp.where(passes > 1, 1.0, passes))
        law = _Tabulated(self.times, jnp.asarray(self.failing)[to.origin])
        return inspection(law, 0.0, after=self.policy.period).outcomes(
            working(part=to.origin + 1, chance=passes),
            working(chance=1 - passes, cost=costs.preventive, preventive_actions=1),
            failed(cost=costs.corrective, cost_per_time=costs.downtime, corrective_replacements=1),
            cost=costs.inspection,
            inspections=1,
        )


class MayAge(Process):
    """A base for `Inspection` that takes over where the wear is not stationary."""

    def plan(self: Any) -> Grid:
        if not self._ages:
            return super().plan()
        wear, (low, high) = self.wear, _log_rates(self, _FOLDS, np)
        level = float(wear.inverse_scale * self.failure_level)
        reached = float(
            wear.inverse_scale * min(self.threshold + 8 * self.noise, self.failure_level)
        )
        total = (math.sqrt(reached * math.exp(high)) + math.sqrt(_FOLDS)) ** 2
        count = (total / wear.shape) ** (1 / _exponent(wear)) / self.period + 2
        # The trapezoidal rule needs a node for each standard deviation of its integrand.
        width = 1 / math.hypot(1 / float(_variation(wear, np)), math.sqrt(level))
        rates = 1 if wear.rate_variation is None else Grid.round_up((high - low) / width)
        sizes = _Sizes(
            Grid.round_up(min(count, 1e6)), rates, Grid.round_up(max(level**0.5 / 1.3, 3))
        )
        if sizes.inspections > _MOST_INSPECTIONS or not self.fits(Grid(level=2, sizes=sizes)):
            raise InputError(
                f"period = {self.period:g} is past the size limit for wear with an exponent or a "
                f"rate_variation: a life can hold {count:.0f} inspections. Lengthen it, or simulate"
            )
        period = float(self.period)
        timing: dict[str, Any] = {"resolution": period / 2, "reach": period, "atoms": [period]}
        return plan_time(self.time, nodes=sizes.inspections, level=2, sizes=sizes, **timing)

    def fits(self: Any, grid: Grid) -> bool:
        if not self._ages:
            return super().fits(grid)
        sizes = grid.named(_Sizes)
        steps = 1 if self.wear.exponent is None else sizes.inspections
        work = steps * sizes.rates * ((sizes.panels + grid.order) * grid.order) ** 2
        return work <= _MOST_WORK and fits_in_time(grid, sizes.inspections)

    def kernel(self: Any, grid: Grid) -> Any:
        if not self._ages:
            return super().kernel(grid)
        return self._chain(grid)[0].kernel(dataclasses.replace(grid, sizes=()))

    def operator(self: Any, grid: Grid) -> Operator:
        if not self._ages:
            return super().operator(grid)
        chain, left = self._chain(grid)

        def with_cut(_: Any, value: jax.Array, __: Any) -> tuple[jax.Array, jax.Array]:
            value *= jnp.where(left < 1e-6, 1.0, jnp.nan)
            return value, jnp.where(jnp.isinf(value), 0.0, left * value)

        operator = chain.operator(dataclasses.replace(grid, sizes=()))
        operator.amend(with_cut)
        return operator

    def notes(self: Any) -> list[str]:
        return discounting.notes(self.discount_rate, self.period) if self._ages else super().notes()

    def undefined(self) -> dict[str, str]:
        return {}

    def undefined_among(self, names: Collection[str]) -> dict[str, str]:
        return {}

    def rules(self: Any) -> Iterator[Rule]:
        if isinstance(self.wear, GammaWear) and self.wear.shape.ndim:
            raise InputError("wear.shape must be one number in this model, not a list")
        if not self._ages:
            return
        reason = "for wear with an exponent or a rate_variation, which needs lives that start new"
        if self.shortest_period is not None or self.start.ndim:
            key = "start as a list" if self.start.ndim else "shortest_period"
            raise InputError(f"{key} is not possible {reason}")
        yield Rule("efficiency", self.efficiency == 1, f"must be 1 {reason}")
        yield Rule("start", self.start == 0, f"must be 0 {reason}")

    @property
    def _ages(self: Any) -> bool:
        return any(
            getattr(self.wear, key, None) is not None for key in ("exponent", "rate_variation")
        )

    def _chain(self: Any, grid: Grid) -> tuple[_Chain, jax.Array]:
        """The chain, and the share of a result that lives beyond its states may hold."""
        wear, sizes, plain = self.wear, grid.named(_Sizes), dataclasses.replace(grid, sizes=())
        shares = np.append([0.0, 0.003, 0.05], np.linspace(0, 1, sizes.panels + 1)[1:] * 0.8 + 0.2)
        times = Mesh(self.period * shares, grid.order + 1)

        def gathered(age: jax.Array) -> jax.Array:
            power = jnp.where(age > 0, age, 1.0) ** _exponent(wear)
            return wear.shape * jnp.where(age > 0, power, 0.0)

        def period(rate: jax.Array, age: jax.Array) -> tuple[jax.Array, jax.Array]:
            """From each node: the moves that leave the unit alone, and the chances of failure."""
            shapes = gathered(age + times.nodes) - gathered(age)
            own = GammaWear(shape=shapes[-1] / self.period, rate=rate)
            kernel: Any = _OnePeriod(self, own, sizes.panels).kernel(plain)
            moves = jax.vmap(lambda node: kernel.terms(node)[0].flow.move)(jnp.arange(kernel.size))
            room = rate * (self.failure_level - kernel.values())
            return moves * (kernel.groups() == 0)[None, :], gamma_tails(
                shapes[None, :], room[:, None]
            )[1]

        def life(rate: jax.Array) -> tuple[jax.Array, jax.Array]:
            first = period(rate, jnp.zeros(()))

            def advance(law: jax.Array, age: jax.Array) -> tuple[jax.Array, tuple]:
                moves, failing = first if wear.exponent is None else period(rate, age)
                return law @ moves, (law.sum(), law @ failing)

            ages = self.period * np.arange(sizes.inspections + 1)
            return jax.lax.scan(advance, jnp.eye(len(first[0]))[-1], ages)[1]

        rates, weights = _rates(self, sizes.rates * grid.order // 4, grid.level)
        alive, failing = (jnp.tensordot(weights, part, 1) for part in jax.lax.map(life, rates))
        left = abs(alive[-1]) + abs(failing[-1, -1]) / (failing[:, -1].sum() + 1e-300)
        # Far down the chain both are only rounding.
        is_seen = alive[:-1] > 1e-100
        failing = failing[:-1] * (is_seen / jnp.where(is_seen, alive[:-1], 1.0))[:, None]
        failing = jnp.where(abs(failing - 0.5) < 0.6, failing, 1.0)
        works = alive[:-1] * (1 - failing[:, -1])
        passing = jnp.where(works > 1e-100, alive[1:], 0.0) / jnp.where(works > 1e-100, works, 1.0)
        passing = jnp.where(abs(passing - 0.5) < 0.6, passing, 0.0).at[-1].set(0.0)
        fields = {"time": self.time, "discount_rate": self.discount_rate}
        return _Chain(self, times, failing, passing, **fields), jax.lax.stop_gradient(left)


def _exponent(wear: GammaWear) -> Any:
    return 1.0 if wear.exponent is None else wear.exponent


def _variation(wear: GammaWear, xp: Any) -> Any:
    return xp.maximum(0.0 if wear.rate_variation is None else wear.rate_variation, _LEAST_VARIATION)


def _log_rates(policy: Any, folds: float, xp: Any) -> tuple[Any, Any]:
    """The least and the greatest logarithm of a unit's rate over the mean, by Chernoff's bound.

    A failure is as rare as exp(−rate · level), so the units that fail have lower rates than most.
    """
    variance, level = _variation(policy.wear, xp) ** 2, policy.failure_level
    depth, failing = folds * variance, xp.log1p(variance * policy.wear.inverse_scale * level)
    return -depth - xp.sqrt(2 * depth) - failing, xp.log1p(depth + xp.sqrt(2 * depth))


def _rates(policy: Any, count: int, level: int) -> tuple[jax.Array, jax.Array]:
    """The trapezoidal rule in the logarithm, for the gamma law of the rates."""
    wear, folds = policy.wear, _FOLDS + _FOLDS_PER_LEVEL * (level - 2)
    if wear.rate_variation is None:
        return jnp.asarray(wear.inverse_scale)[None], jnp.ones(1)
    logs = jnp.linspace(*jax.lax.stop_gradient(_log_rates(policy, folds, jnp)), count)
    weights = jax.nn.softmax((logs - jnp.expm1(logs)) / _variation(wear, jnp) ** 2)
    return wear.inverse_scale * jnp.exp(logs), weights
