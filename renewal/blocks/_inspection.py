"""An inspection of growing wear after a time τ.

From the wear x, with f_t the density of the gain and F̄_t its upper tail, it finds y < L with the
density f_τ(y − x) and a failure with the probability F̄_τ(L − x). At a time s before it, the unit
has already failed with the probability F̄_s(L − x).
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from renewal.blocks._account import Account
from renewal.blocks._block import Block, Features
from renewal.blocks._outcomes import Outcome, as_found, at
from renewal.blocks._wait import Wait
from renewal.blocks._wear import Wear, gain_knots, gain_points, gain_rule, passage_knots, scales
from renewal.blocks._wiener import WienerWear
from renewal.errors import InputError
from renewal.kernels import Interval
from renewal.kernels._grid import Grid
from renewal.kernels._quadrature import snapped
from renewal.kernels._space import Space
from renewal.kernels._switches import Switches
from renewal.laws import Law
from renewal.laws._flaws import Flaws
from renewal.operators import Tally

# A reading is this many standard deviations off with a probability of 7e-14. A rare failure may
# come from such readings, so the cut moves out with the level, for the error estimate to see.
_NOISE_REACH, _REACH_PER_LEVEL = 7.4, 0.1
NOISE_KNOTS = np.array([-4.0, -1.5, 1.5, 4.0])
_PASSAGE_SCORES = np.array([-5.0, -2.0, 0.0, 2.0, 5.0])


def check_wear(wear: Any, failure_level: Any, may_fall: bool = False) -> None:
    """Refuse what no block can follow."""
    if not isinstance(wear, Wear):
        raise InputError(f"this block needs a renewal.blocks.Wear, such as GammaWear, not {wear!r}")
    if isinstance(wear, WienerWear) and not may_fall:
        raise InputError(
            "this block needs wear that only grows, and Wiener wear can fall. Its time to a level "
            "is inverse Gaussian: use that in a life, and then an inspection from the level"
        )
    if failure_level is None:
        raise InputError("a block on wear needs failure_level=")
    wear.check_stationary()


class Band(NamedTuple):
    """The readings that lead to one outcome. None is an open end."""

    outcome: Outcome
    low: Any
    high: Any


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class WearInspection(Wait):
    """Of wear that only grows. The other motions of wear derive from it."""

    wear: Wear
    failure_level: Any
    noise: Any = None

    _kinds: ClassVar[tuple[str, ...]] = ("below", "working", "failed")

    def _features(self) -> Features:
        # Each level costs a run of graded panels, so outcomes that share one count once.
        levels = {id(band.high): band.high for band in self._bands() if band.high is not None}
        grains = self.failure_level / scales(self.wear)[1]
        last = (self.failure_level,)
        rough = (*levels.values(), *last)
        return Features(rough, grains=grains, failure_levels=last, maps=list(self._maps()))

    def _maps(self) -> Iterator[jax.Array]:
        (speed, grain), noise = scales(self.wear), 0.0 if self.noise is None else self.noise
        for outcome, low, high in [] if isinstance(self.after, Law) else self._bands():
            if callable(outcome.then) and outcome.then is not as_found and outcome.draw is None:
                ends = jnp.array(
                    [0.0 if low is None else low, self.failure_level if high is None else high]
                )
                power = jnp.where(noise > 0, jnp.inf, speed * self.after / grain)
                yield jnp.hstack([ends, at(outcome.then, ends), power])

    def _flaws(self) -> Flaws:
        usual = scales(self.wear)[0] * self._longest(Grid(level=0))
        return self.wear._flaws_up_to(jnp.minimum(usual, self.failure_level))

    def _tails(self, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        intact, failed = self.wear.tails(jnp.asarray(time, float), self.failure_level - self.x)
        # At the failure level it has failed even after no time.
        works = self.x < self.failure_level
        return jnp.where(works, intact, 0.0), jnp.where(works, failed, 1.0)

    def _time_knots(self) -> jax.Array:
        return passage_knots(self.wear, self.failure_level - self.x, _PASSAGE_SCORES)

    def _fails_at_once(self) -> Any:
        return self.x >= self.failure_level

    def _bands(self) -> list[Band]:
        """Outcomes that name the same level share a band. One that names a lower level is empty."""
        bands = []
        for phase in range(self._phases):
            low = high = named = None
            for outcome in (one for one in self._of_kind("below") if one.phase == phase):
                are_literal = all(isinstance(one, int | float) for one in (named, outcome.level))
                if not (outcome.level is named or (are_literal and outcome.level == named)):
                    named, low = outcome.level, high
                    high = named if low is None else jnp.where(named > low, named, low)
                bands.append(Band(outcome, low, high))
            bands += [
                Band(one, high, None) for one in self._of_kind("working") if one.phase == phase
            ]
        return bands

    def _among(self, space: Space, x: Any) -> Block:
        block: Any = super()._among(space, x)
        if not (space.continuous or [type(one) for one in space.parts] == [Interval]):
            return block

        def ranged(outcome: Outcome) -> Outcome:
            if outcome.draw is None or outcome.kind == "failed":
                return outcome
            lowest = dataclasses.replace(block, x=jnp.asarray(space.parts[0].low, float))
            low, high = lowest._possible(*lowest._span(block._band_of(outcome)))
            ends = lowest.x + low, lowest.x + high
            return outcome._replace(draw=outcome.draw._replace(findings=ends))

        return dataclasses.replace(block, endings=tuple(map(ranged, block.endings)))

    def _settings(self) -> list[Any]:
        """All numbers in it but its start and its wait, for seeing what they depend on."""
        thens = [one.then(jnp.ones(())) for one in self.endings if callable(one.then)]
        return [self.wear, self.failure_level, self.endings, self.running, thens]

    def _band_of(self, outcome: Outcome) -> Band:
        return next(band for band in self._bands() if band.outcome is outcome)

    def _cases(self) -> list[list[Outcome]]:
        below: dict[Any, list[Outcome]] = {}
        for band in (band for band in self._bands() if band.high is not None):
            below.setdefault((id(band.high), band.outcome.phase), []).append(band.outcome)
        return [*below.values(), *super()._cases()]

    def _findings(self, outcome: Outcome) -> tuple[jax.Array, None]:
        low, high = self._possible(*self._span(self._band_of(outcome)))
        return self.x + low + (high - low) * np.linspace(0, 1, 4), None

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
        low = self.x + self._least_gain if band.low is None else band.low - reach
        high = self.failure_level if band.high is None else band.high + reach
        high = jnp.where(high < self.failure_level, high, self.failure_level)
        return low - self.x, high - self.x

    @property
    def _least_gain(self) -> Any:
        return 0.0

    def _possible(self, low: Any, high: Any) -> tuple[jax.Array, jax.Array]:
        """The part of a range of gains that can occur."""
        low = jnp.where(low > self._least_gain, low, self._least_gain)
        return low, jnp.where(high > low, high, low)

    def _density(self, gain: jax.Array) -> jax.Array:
        """Of the gain until the inspection, where the unit still works."""
        return self.wear.density(jnp.asarray(self.after, float), gain)

    def _gain_knots(self) -> jax.Array:
        return gain_knots(self.wear, self.after)

    def _gain_rule(self, knots: Any, low: Any, high: Any, cuts: Any, grid: Grid) -> tuple[Any, Any]:
        return gain_rule(self.wear, knots, low, high, cuts, grid)

    def _working(self, account: Account) -> list[Tally]:
        tallies = []
        for band in self._bands():
            gains, mass = self._gains(account, band, *self._span(band, account.to._grid.level))
            # The rule is cut where a straight line crosses the mesh.
            then, points = band.outcome.then, gain_points(account.to._grid)
            is_straight = then is as_found or (callable(then) and not Switches(then).bends)
            outcome = band.outcome._replace(run=points) if is_straight else band.outcome
            tallies.append(account.tally(outcome, self.x + gains, mass))
        return tallies

    def _gains(
        self, account: Account, band: Band, low: Any, high: Any
    ) -> tuple[jax.Array, jax.Array]:
        """Gains from `low` to `high`, each with the probability that it falls in the band."""
        gains, weights = self._rule(account, band, self._gain_knots(), low, high)
        mass = weights * jax.vmap(self._density)(gains)
        none = self.wear.no_gain(jnp.asarray(self.after, float)) * ((low <= 0) & (high > 0))
        mass += none * np.eye(1, len(gains))[0]
        return gains, self.weight * mass * self._read_in(band, self.x + gains)

    def _rule(
        self, account: Account, band: Band, knots: jax.Array, low: Any, high: Any
    ) -> tuple[jax.Array, jax.Array]:
        """A rule for gains, cut where the landing crosses an edge of the mesh."""
        cuts = [jnp.zeros(0)]
        if callable(then := band.outcome.then) and band.outcome.draw is None:
            low, high = self._possible(low, high)
            bottom, top = at(then, self.x + jnp.array([low, high]))
            cuts.append(low + (high - low) * account.to._shares(bottom, top, band.outcome.part))
        if self.noise is not None:
            levels = (level for level in (band.low, band.high) if level is not None)
            cuts += [level - self.x + self.noise * NOISE_KNOTS for level in levels]
        if len(breaks := band.outcome.breaks):
            jumps = breaks - self.x
            knots, cuts = (
                knots[:0],
                [snapped(jnp.concatenate([knots, *cuts, jumps]), jumps, self.x)],
            )
        return self._gain_rule(knots, low, high, jnp.concatenate(cuts), account.to._grid)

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
