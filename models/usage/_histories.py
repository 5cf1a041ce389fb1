"""Usage histories under UBM, with the wear integrated out.

Given the history, the wear at an age has a gamma law with the total shape s gathered by then.
So a life ends in a corrective replacement with probability Q(s) = P(X ≥ L), and a stay in one
profile from s to s′ is down for a mean time of ∫ Q / α over [s, s′].

Usage is inspected at the multiples of the period, whatever the replacements. The replacement
age is the mean of the profiles' ages, weighted by the time that this life is expected to have
spent in each, given the profiles seen (Deloux, Fouladirad & Bérenguer, section 3.2).

With discounting, the downtime G(t) of a stay from a to b is worth, by parts,
e^(−δb) G(b) + (e^(−δa) − e^(−δb)) E G(S), with S of density proportional to e^(−δs) on [a, b].
That mean is sampled too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel, gammaincc

from renewal.models.usage._ages import failure_integral

_SAME_INSTANT = 1e-9
_STRATA = 4


class Setting(NamedTuple):
    """What the histories depend on. The failure `level` is in units of the scale."""

    shapes: np.ndarray
    ages: np.ndarray
    transition: np.ndarray
    level: float
    period: int
    restarts: bool
    start: int
    discount_rate: float

    def worth(self, time: Any) -> Any:
        """The value of 1 that is paid after this time."""
        return np.exp(-self.discount_rate * time)

    def annuity(self, time: Any) -> Any:
        """The value of 1 per unit of time for this long."""
        return time * exprel(-self.discount_rate * time)


class Ended(NamedTuple):
    """Lives that have just ended: their paths, their span, and their expected amounts."""

    paths: np.ndarray
    born: np.ndarray
    replaced: np.ndarray
    amounts: np.ndarray  # Rows: preventive, corrective, downtime; discounted to the birth.


class Histories:
    """Many paths that advance together from time 0, and report each life as it ends."""

    def __init__(
        self,
        setting: Setting,
        profiles: np.ndarray,
        rng: np.random.Generator,
        report: Callable[[Ended], None],
    ) -> None:
        self.profile = profiles.copy()
        self._setting, self._rng, self._report = setting, rng, report
        # A stream of its own, so that discounting leaves the histories as they are.
        self._instants = rng.spawn(1)[0]
        self._step = 0
        self._seen = profiles.copy()
        self._due = setting.ages[profiles]
        # Of the present life; the last three are up to date only as far as `_settled`.
        self._born, self._weighted_ages = np.zeros((2, len(profiles)))
        self._settled, self._total_shape, self._downtime = np.zeros((3, len(profiles)))
        self._integral = failure_integral(setting.level)
        self._powers, self._age_sums = _bridges(setting)
        self._cumulative = np.cumsum(setting.transition, axis=1)[:, :-1].T

    def run_until(self, time: float) -> None:
        """Go on to `time`, with the actions at that very time."""
        while self._step + 1 <= time:
            self._step += 1
            self._replace_due(self._step - _SAME_INSTANT)
            self._move()
            self._replace_due(self._step + _SAME_INSTANT)
            if self._step % self._setting.period == 0:
                self._inspect()
        self._replace_due(time + _SAME_INSTANT)

    def open_downtime(self, time: float) -> np.ndarray:
        """The expected downtime of the lives in progress at the present `time`, valued at 0."""
        self._settle(np.arange(len(self.profile)), time)
        return self._downtime * self._setting.worth(self._born)

    def _move(self) -> None:
        draws = self._rng.random(len(self.profile))
        following = np.zeros_like(self.profile)
        for bound in self._cumulative:
            following += draws >= bound[self.profile]
        self._settle(np.flatnonzero(following != self.profile), self._step)
        self.profile = following

    def _settle(self, paths: np.ndarray, time: float | np.ndarray) -> None:
        shape, before = self._setting.shapes[self.profile[paths]], self._total_shape[paths]
        span = np.maximum(time - self._settled[paths], 0)
        after, so_far = before + shape * span, self._integral(before)
        down = self._integral(after) - so_far
        if rate := self._setting.discount_rate:
            lost = -np.expm1(-rate * span)
            shares = (np.arange(_STRATA)[:, None] + self._instants.random(len(paths))) / _STRATA
            on_the_way = self._integral(before - shape * np.log1p(-shares * lost) / rate)
            down = self._setting.worth(span) * down + lost * (on_the_way.mean(axis=0) - so_far)
            down *= self._setting.worth(self._settled[paths] - self._born[paths])
        self._downtime[paths] += down / shape
        self._total_shape[paths], self._settled[paths] = after, time

    def _replace_due(self, limit: float) -> None:
        while (paths := np.flatnonzero(self._due <= limit)).size:
            time = self._due[paths]
            time = np.where(abs(time - time.round()) <= _SAME_INSTANT, time.round(), time)
            self._settle(paths, time)
            failed = gammaincc(self._total_shape[paths], self._setting.level)
            worth = self._setting.worth(time - self._born[paths])
            amounts = np.stack([worth * (1 - failed), worth * failed, self._downtime[paths]])
            self._report(Ended(paths, self._born[paths], time, amounts))
            if self._setting.restarts:
                self.profile[paths] = self._seen[paths] = 0
            self._born[paths] = time
            self._total_shape[paths] = self._downtime[paths] = self._weighted_ages[paths] = 0
            self._due[paths] = time + self._setting.ages[self._seen[paths]]

    def _inspect(self) -> None:
        setting, seen, found = self._setting, self._seen, self.profile
        # Of this interval, the life has had the last `steps` steps, less a `missed` fraction.
        lived = np.minimum(self._step - self._born, setting.period)
        steps = np.ceil(lived).astype(int)
        missed = steps - lived
        # A restart shows the profile at the life's first step; else it is known only earlier.
        earlier = 0 * steps if setting.restarts else setting.period - steps
        entry = self._powers[earlier, seen]
        onward = self._powers[steps, :, found]
        sums = self._age_sums[steps, :, found] - missed[:, None] * setting.ages[None, :] * onward
        self._weighted_ages += np.einsum("pi,pi->p", entry, sums) / np.einsum(
            "pi,pi->p", entry, onward
        )
        age = self._step - self._born
        planned = np.divide(self._weighted_ages, age, out=setting.ages[found], where=age > 0)
        self._seen, self._due = found.copy(), self._born + np.maximum(planned, age)
        self._replace_due(self._step + _SAME_INSTANT)


def _bridges(setting: Setting) -> tuple[np.ndarray, np.ndarray]:
    """Pⁿ and Σₖ Pᵏ diag(A) Pⁿ⁻ᵏ over k < n, for each n up to the period."""
    powers, sums = [np.eye(len(setting.ages))], [np.zeros_like(setting.transition)]
    for _ in range(setting.period):
        sums.append((sums[-1] + powers[-1] * setting.ages[None, :]) @ setting.transition)
        powers.append(powers[-1] @ setting.transition)
    return np.array(powers), np.array(sums)
