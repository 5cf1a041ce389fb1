"""An inspection after a time τ, which finds a failure that was hidden until then.

From the wear x, with f_t the density of the gain and F̄_t its upper tail, it finds y < L with the
density f_τ(y − x) and a failure with the probability F̄_τ(L − x). At a time s before it, the unit
has already failed with the probability F̄_s(L − x).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from renewal.blocks._account import Account, added
from renewal.blocks._block import Block, Features
from renewal.blocks._outcomes import Outcome, at
from renewal.blocks._wear import (
    Wear,
    gain_knots,
    gain_rule,
    passage_knots,
    scales,
)
from renewal.errors import InputError
from renewal.kernels import Atom, Density, Flow, gauss
from renewal.kernels._quadrature import snapped
from renewal.kernels._switches import Switches
from renewal.laws import Law
from renewal.operators import Tally

# A reading is this many standard deviations off with a probability of 7e-14. A rare failure may
# come from such readings, so the cut moves out with the level, for the error estimate to see.
_NOISE_REACH, _REACH_PER_LEVEL = 7.4, 0.1
_NOISE_KNOTS = np.array([-4.0, -1.5, 1.5, 4.0])
_PASSAGE_SCORES = np.array([-5.0, -2.0, 0.0, 2.0, 5.0])


def inspection(
    wear: Wear | Law, x: Any, *, after: Any, failure_level: Any = None, noise: Any = None
) -> Block:
    """An inspection that comes a fixed time after the state x.

    Its outcomes are any number of `below`, in rising order, then `working` and `failed`.

    Parameters
    ----------
    wear
        A `Wear`, and x is the wear. Or a law of lives, and x is the age: there is then no level to
        read, and what is found is the age ``x + after``.
    after
        The time until the inspection. It may depend on x.
    failure_level
        The wear from which the unit has failed.
    noise
        The standard deviation of a normal error in the reading, which `below` then compares with
        its level. `then` and the amounts still get the true wear, and a failure is always seen.
    """
    if isinstance(wear, Law):
        if failure_level is not None or noise is not None:
            raise InputError("an inspection of a law of lives takes no failure_level and no noise")
        return LifeInspection(law=wear, x=x, after=after)
    check_wear(wear, failure_level)
    return WearInspection(wear=wear, x=x, after=after, failure_level=failure_level, noise=noise)


def check_wear(wear: Any, failure_level: Any) -> None:
    """Refuse what no block can follow."""
    if not isinstance(wear, Wear):
        raise InputError(f"this block needs a renewal.blocks.Wear, such as GammaWear, not {wear!r}")
    if failure_level is None:
        raise InputError("a block on wear needs failure_level=")
    wear.check_stationary()


class Band(NamedTuple):
    """The readings that lead to one outcome. None is an open end."""

    outcome: Outcome
    low: Any
    high: Any


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Inspection(Block):
    """What is common to wear and to a law: a wait, in which a failure stays hidden."""

    x: Any
    after: Any

    def _tails(self, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The chances that the unit works at a time, and that it has failed."""
        raise NotImplementedError

    def _time_knots(self) -> jax.Array:
        raise NotImplementedError

    def _working(self, account: Account) -> list[Tally]:
        raise NotImplementedError

    def _check(self) -> None:
        if not (self._of_kind("working") and self._of_kind("failed")):
            raise InputError("this block needs the outcomes working(...) and failed(...)")
        for outcome in self._of_kind("failed"):
            if outcome.functions():
                raise InputError(
                    "nothing is measured on a failed unit: in failed(...) and in outcomes(...), "
                    "give numbers, not functions"
                )

    def _terms(self, account: Account) -> list[Atom | Density]:
        return [Atom(self.after, self._ending(account)), self._waiting(account)]

    def _ending(self, account: Account) -> Flow:
        failed = self._failed(account, self._tails(self.after)[1])
        lost = None if account.square is None else self._lost(account, self.after)
        lost_tally = None if lost is None else self._failed(account, lost)
        tally = added([*self._working(account), failed])
        return account.ending(self.running, self.after, tally, lost_tally)

    def _waiting(self, account: Account) -> Density:
        def flow(time: jax.Array) -> Flow:
            lost = 0.0 if account.square is None else self._lost(account, time)
            chances = (self.weight * one for one in (*self._tails(time), lost))
            return account.lasting(self.running, time, *chances)

        return Density(flow, self.after, knots=self._time_knots(), singular=self._starts_roughly)

    @property
    def _starts_roughly(self) -> bool:
        return False

    def _failed(self, account: Account, mass: jax.Array) -> Tally:
        mass = (self.weight * mass)[None]
        return added([account.tally(one, jnp.zeros(1), mass) for one in self._of_kind("failed")])

    def _lost(self, account: Account, time: Any) -> jax.Array:
        """The mean time spent failed up to a time, with interest."""
        knots = jnp.append(self._time_knots(), time * np.array([0.02, 0.2]))
        edges = jnp.hstack([0.0, jnp.sort(jnp.minimum(knots, time)), time])
        times, weights = (part.ravel() for part in gauss(edges, account.to._grid.order + 2))
        return weights * account.square.interest(time - times) @ jax.vmap(self._tails)(times)[1]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class LifeInspection(Inspection):
    """Of a unit with a law of lives."""

    law: Law

    _kinds: ClassVar = ("working", "failed")

    def _features(self) -> Features:
        return Features(rough_at_zero=self.law._singular)

    def _tails(self, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        left = self.law.after(self.x)
        return left.survival(time), left.cdf(time)

    def _time_knots(self) -> jax.Array:
        ends = [end for _, part in self.law.parts() for end in part.support()]
        return jnp.maximum(jnp.array(ends, float) - self.x, 0.0)

    @property
    def _starts_roughly(self) -> bool:
        return self.law._singular

    def _sure_finding(self, outcome: Outcome) -> Any:
        return self.x + self.after

    def _working(self, account: Account) -> list[Tally]:
        found, mass = self.x + self.after, self.weight * self._tails(self.after)[0]
        found = jnp.asarray(found, float)[None]
        return [account.tally(one, found, mass[None]) for one in self._of_kind("working")]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class WearInspection(Inspection):
    """Of wear. With a `floor`, only wear from that level on is counted."""

    wear: Wear
    failure_level: Any
    noise: Any = None
    floor: Any = None

    _kinds: ClassVar = ("below", "working", "failed")

    def _features(self) -> Features:
        # Each level costs a run of graded panels, so outcomes that share one count once.
        levels = {id(band.high): band.high for band in self._bands() if band.high is not None}
        grains = self.failure_level / scales(self.wear)[1]
        last = (self.failure_level,)
        return Features((*levels.values(), *last), grains=grains, failure_levels=last)

    def _tails(self, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.wear.tails(jnp.asarray(time, float), self.failure_level - self.x)

    def _time_knots(self) -> jax.Array:
        return passage_knots(self.wear, self.failure_level - self.x, _PASSAGE_SCORES)

    def _bands(self) -> list[Band]:
        """Outcomes that name the same level share a band. One that names a lower level is empty."""
        bands, low, high, named = [], None, None, None
        for outcome in self._of_kind("below"):
            are_literal = all(isinstance(one, int | float) for one in (named, outcome.level))
            if not (outcome.level is named or (are_literal and outcome.level == named)):
                named, low = outcome.level, high
                high = named if low is None else jnp.where(named > low, named, low)
            bands.append(Band(outcome, low, high))
        return [*bands, *(Band(outcome, high, None) for outcome in self._of_kind("working"))]

    def _band_of(self, outcome: Outcome) -> Band:
        return next(band for band in self._bands() if band.outcome is outcome)

    def _cases(self) -> list[list[Outcome]]:
        below: dict[int, list[Outcome]] = {}
        for band in (band for band in self._bands() if band.high is not None):
            below.setdefault(id(band.high), []).append(band.outcome)
        return [*below.values(), *super()._cases()]

    def _findings(self, outcome: Outcome) -> tuple[jax.Array, None]:
        low, high = self._span(self._band_of(outcome))
        low = jnp.maximum(low, 0.0)
        return self.x + low + jnp.maximum(high - low, 0.0) * np.linspace(0, 1, 4), None

    def _effects_nearby(self, outcome: Outcome) -> list[Any]:
        # Small gains are the likeliest, so the solution breaks where these functions do.
        _, low, high = self._band_of(outcome)

        def effect(function: Callable) -> Any:
            return function(jnp.clip(self.x, low, high) if Switches(function).bends else self.x)

        return [effect(one) for one in outcome.functions()]

    def _span(self, band: Band, level: int = 12) -> tuple[Any, Any]:
        """The gains that can lead to a reading in the band, by default on the finest level."""
        noise = 0.0 if self.noise is None else jax.lax.stop_gradient(self.noise)
        reach = noise * (_NOISE_REACH + _REACH_PER_LEVEL * level)
        low = self.x if band.low is None else band.low - reach
        if self.floor is not None:
            low = jnp.where(low > self.floor, low, self.floor)
        high = self.failure_level if band.high is None else band.high + reach
        high = jnp.where(high < self.failure_level, high, self.failure_level)
        return low - self.x, high - self.x

    def _working(self, account: Account) -> list[Tally]:
        tallies = []
        for band in self._bands():
            gains, mass = self._gains(account, band, *self._span(band, account.to._grid.level))
            tallies.append(account.tally(band.outcome, self.x + gains, mass))
        return tallies

    def _gains(
        self, account: Account, band: Band, low: Any, high: Any
    ) -> tuple[jax.Array, jax.Array]:
        """Gains from `low` to `high`, each with the probability that it falls in the band."""
        time, knots = jnp.asarray(self.after, float), gain_knots(self.wear, self.after)
        gains, weights = self._rule(account, band, knots, low, high)
        mass = weights * jax.vmap(self.wear.density, (None, 0))(time, gains)
        none = self.wear.no_gain(time) * ((low <= 0) & (high > 0))
        gains, mass = jnp.append(gains, gains[0]), jnp.append(mass, none)
        return gains, self.weight * mass * self._read_in(band, self.x + gains)

    def _rule(
        self, account: Account, band: Band, knots: jax.Array, low: Any, high: Any
    ) -> tuple[jax.Array, jax.Array]:
        """A rule for gains, cut where the landing crosses an edge of the mesh."""
        cuts = [jnp.zeros(0)]
        if callable(then := band.outcome.then):
            low = jnp.where(low > 0, low, 0.0)
            bottom, top = at(then, self.x + jnp.array([low, jnp.where(high > low, high, low)]))
            cuts.append(low + (high - low) * account.to._shares(bottom, top, band.outcome.part))
        if self.noise is not None:
            levels = (level for level in (band.low, band.high) if level is not None)
            cuts += [level - self.x + self.noise * _NOISE_KNOTS for level in levels]
        if len(breaks := band.outcome.breaks):
            jumps = breaks - self.x
            knots, cuts = (
                knots[:0],
                [snapped(jnp.concatenate([knots, *cuts, jumps]), jumps, self.x)],
            )
        return gain_rule(self.wear, knots, low, high, jnp.concatenate(cuts), account.to._grid)

    def _read_in(self, band: Band, wear: jax.Array) -> Any:
        """The probability that the reading of this wear lies in the band."""
        if self.noise is None:
            return 1.0
        noise = jnp.where(self.noise > 0, self.noise, 1.0)
        below = 1.0 if band.high is None else ndtr((band.high - wear) / noise)
        if band.low is not None:
            above = ndtr((wear - band.low) / noise)
            below = above if band.high is None else below + above - 1
        return jnp.where(self.noise > 0, below, 1.0)
