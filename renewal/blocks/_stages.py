"""An inspection of a unit whose life has a law, or two stages that each have one.

With two stages a defect comes first, and the failure a delay later (Christer, 1982). The state is
the stage and the time spent in it. If f is the density of what is left of the first stage, and g,
G and Ḡ belong to the second, a sound unit has failed by the time t with the chance ∫ f(t − u) G(u)
du, and is found with a defect of the age u with the density f(τ − u) Ḡ(u).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from renewal.blocks._account import Account
from renewal.blocks._block import Block, Features
from renewal.blocks._outcomes import Outcome
from renewal.blocks._wait import Wait
from renewal.errors import InputError
from renewal.kernels import Atom, Density, Flow
from renewal.kernels._space import Space, is_endless
from renewal.kernels._states import edges_of
from renewal.laws import Law, _numeric
from renewal.operators import Tally

# An age that is less likely than this is taken as that one, where the law can still be computed.
_OLDEST = 1e-200


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class LifeInspection(Wait):
    """Of a unit with one law of lives."""

    law: Law

    _kinds: ClassVar = ("working", "failed")

    def _features(self) -> Features:
        return Features(
            rough_at_zero=self.law._singular, laws=(self.law,), stride=self._mean_wait()
        )

    def _among(self, space: Space, x: Any) -> Block:
        block = super()._among(space, x)
        # An endless axis is cut where no life reaches, which holds only if each failure renews.
        renews = (
            type(o.then) in (int, float) and not (o.then or o.draw)
            for o in block._of_kind("failed")
        )
        if any(map(is_endless, space.continuous.values())) and not all(renews):
            raise InputError(
                "on an endless Interval a failure must lead to the age 0. Give the axis a finite "
                "end, and say with jnp.minimum what happens there"
            )
        return block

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
        return None if isinstance(self.after, Law) else self.x + self.after

    def _findings(self, outcome: Outcome) -> tuple[jax.Array, Callable] | None:
        terms = self.after.terms(lambda _: Flow()) if isinstance(self.after, Law) else []
        edges = [term.start + edges_of(term) for term in terms if isinstance(term, Density)]
        if not edges:
            return None
        return self.x + jnp.sort(jnp.concatenate(edges)), lambda age: self.after.density(
            age - self.x
        )

    def _after_a_law(self, account: Account) -> list[Atom | Density]:
        breaks = (jnp.asarray(one.breaks, float) - self.x for one in self.endings)
        jumps = jnp.hstack([self._time_knots(), *breaks])
        return [
            term.jumping_at(jumps.clip(max=1e300) - term.start)
            if isinstance(term, Density)
            else term
            for term in super()._after_a_law(account)
        ]

    def _older(self, account: Account) -> jax.Array:
        """The age that is found, as a vector. It stops at the end of an endless interval."""
        age = jnp.asarray(self.x + self.after, float)[None]
        top = account.to._extent.top
        return age if top is None else jnp.where(age < top, age, top)

    def _working(self, account: Account) -> list[Tally]:
        mass = self.weight * self._tails(self.after)[0][None]
        return [account.tally(one, self._older(account), mass) for one in self._of_kind("working")]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class StagedInspection(LifeInspection):
    """`law` lasts until the defect, and `delay` from there.

    Attributes
    ----------
    rule, left
        Set for making terms: the rule that integrates over a wait, and what is left of each stage.
    """

    delay: Law
    rule: Any = None
    left: Any = None

    _axis: ClassVar = "stage"

    @property
    def _phases(self) -> int:
        return 2

    @property
    def _starts_roughly(self) -> bool:
        return True

    def _features(self) -> Features:
        laws, wait, scores = (self.law, self.delay), self._mean_wait(), np.array([-1.0, 1.0])
        spreads = [
            jnp.ptp(jnp.append(0.0, law._quantiles(scores))[-2:])
            for law in jax.lax.stop_gradient(laws)
        ]
        # A plan makes the panels from the root of this: three for a spread of half a wait.
        grains = (2 * wait / jnp.minimum(*spreads)) ** 2
        return Features(rough_at_zero=True, grains=grains, laws=laws, stride=wait)

    def _terms(self, account: Account) -> list[Atom | Density]:
        rule = _double_exponential(account.to._panels * (account.to._grid.order + 1))
        left = self._left_of(self.law, self.phase == 0), self._left_of(self.delay, self.phase == 1)
        return Wait._terms(dataclasses.replace(self, rule=rule, left=left), account)

    def _left_of(self, law: Law, is_in: jax.Array) -> Law:
        low, high = law.support()
        oldest = jnp.minimum(low + _numeric.knots(law, _OLDEST)[-1], (1 - 1e-9) * high)
        return law.after(jnp.where(is_in, jnp.where(self.x < oldest, self.x, oldest), 0.0))

    def _defects(self, time: Any, cuts: Any = ()) -> tuple[jax.Array, jax.Array]:
        """Ages that a defect can have at a time if it came after the start, and their chances."""
        first = self.left[0]
        soonest, latest = first.support()
        low, high = (jnp.where(one > 0, one, 0.0) for one in (time - latest, time - soonest))
        cuts = jnp.append(jnp.array(moving_ends(self.delay), float), jnp.asarray(cuts, float))
        cuts = jnp.sort(jnp.where(cuts <= low, low, cuts))
        edges = jnp.hstack([low, jnp.where(cuts >= high, high, cuts), high])[:, None]
        (near, far, weights), widths = (one[None, :] for one in self.rule), jnp.diff(edges, axis=0)
        # Each is measured from its own end, where its law may be singular. That end is given as 0,
        # since compiled code may round a time less itself to either side of it.
        earlier = jnp.append(jnp.where(cuts >= high, 0.0, high - cuts), 0.0)[:, None]
        ages, since = edges[:-1] + widths * near, soonest + earlier + widths * far
        is_used = (widths > 0) & (self.phase == 0) & np.ones(near.shape, bool)
        ages, since = (jnp.where(is_used, one, 1.0).ravel() for one in (ages, since))
        return ages, jnp.where(
            is_used.ravel(), (widths * weights).ravel() * first.density(since), 0.0
        )

    def _tails(self, time: jax.Array) -> tuple[jax.Array, jax.Array]:
        ages, chances = self._defects(time)
        failed = chances @ self.delay.cdf(ages) + (self.phase == 1) * self.left[1].cdf(time)
        return 1 - failed, failed

    def _failed(self, account: Account, mass: Any) -> Tally:
        # Only a unit with a defect fails.
        defective = tuple(one for one in self.endings if one.phase)
        return Wait._failed(dataclasses.replace(self, endings=defective), account, mass)

    def _failed_by(self, time: jax.Array, end: jax.Array) -> jax.Array:
        return self._tails(time)[1] * np.array([0.0, 1.0])

    def _failing(self, time: jax.Array) -> jax.Array:
        ages, chances = self._defects(time)
        later = chances @ self.delay.density(ages)
        return (later + (self.phase == 1) * self.left[1].density(time)) * np.array([0.0, 1.0])

    def _time_knots(self) -> jax.Array:
        first, second = self.left
        scores = np.array([-3.0, 0.0, 3.0, 6.0])
        bulk = jax.lax.stop_gradient(
            [law.support()[0] + law._quantiles(scores) for law in (first, self.delay)]
        )
        starts = [one + other for one in first.support() for other in self.delay.support()]
        ends = _inner([*starts, *second.support()])
        return jnp.hstack([*bulk, *ends]).clip(max=1e300)

    def _findings(self, outcome: Outcome) -> tuple[jax.Array, Any] | None:
        if isinstance(self.after, Law):
            edges, _ = super()._findings(outcome) or (self.x + self.after.mean()[None], None)
            return jnp.append(0.0, edges), None
        return (self.after * np.linspace(0, 1, 4), None) if outcome.phase else None

    def _working(self, account: Account) -> list[Tally]:
        tallies = []
        for outcome in self._of_kind("working"):
            found = self._older(account)
            mass = (self.phase == outcome.phase) * self.left[outcome.phase].survival(self.after)
            if outcome.phase:
                # The value of a defect's age has a kink whole waits before each end of the delay.
                ends = jnp.array(moving_ends(self.delay), float).clip(max=1e300)
                kinks = ends % jnp.where(self.after > 0, self.after, 1.0)
                cuts = jnp.append(kinks, jnp.asarray(outcome.breaks, float))
                ages, chances = self._defects(self.after, cuts)
                found = jnp.append(found, ages * (chances != 0))
                mass = jnp.append(mass, chances * self.delay.survival(ages))
            tallies.append(account.tally(outcome, found, self.weight * jnp.atleast_1d(mass)))
        return tallies


def moving_ends(law: Law) -> list[Any]:
    """The ends of its parts' supports, but for those that are 0 or infinite whatever its keys."""
    return _inner([end for _, part in law.parts() for end in part.support()])


def _inner(ends: list[Any]) -> list[Any]:
    return [end for end in ends if not (isinstance(end, float) and end in (0.0, np.inf))]


def _double_exponential(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Places on [0, 1] counted from either end, and weights (Takahasi and Mori, 1974).

    Powers at the ends do not slow its convergence. More places also reach nearer to the ends.
    """
    reach = min(np.log(1.6 * count), 5.2)
    steps, step = np.linspace(-reach, reach, 2 * count + 1, retstep=True)
    near, far = (1 / (1 + np.exp(sign * np.pi * np.sinh(steps))) for sign in (-1, 1))
    return near, far, step * np.pi * np.cosh(steps) * near * far
