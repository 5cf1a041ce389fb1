"""The four health-and-usage policies, played step by step from their rules.

The wear is drawn, and so is the instant at which it crosses the failure level. UBM has no
renewals and a chain may have several closed classes, so long-run results are averages over
independent long paths, each after a burn-in.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from renewal.validation.simulators import Experiment, Samples, ratio
from renewal.validation.simulators.gamma_paths import passage_within
from renewal.validation.simulators.stepping import spread_over, up_to_time

# Each amount's price, its name at a time, and its name in the long run.
_AMOUNTS = (
    ("preventive", "preventive_replacements", "preventive_replacement_rate"),
    ("corrective", "corrective_replacements", "corrective_replacement_rate"),
    ("health_inspection", "health_inspections", "health_inspection_rate"),
    ("usage_inspection", "usage_inspections", "usage_inspection_rate"),
    ("downtime", "downtime", "long_run_unavailability"),
)
_PREVENTIVE, _CORRECTIVE, _HEALTH, _USAGE, _DOWNTIME = range(5)
_AT_TIME = ("cost", *(names[1] for names in _AMOUNTS))
_LONG_RUN = ("cost_rate", *(names[2] for names in _AMOUNTS), "long_run_availability")

_SAME_INSTANT = 1e-9
_BURN_IN_LIVES = 8
_BURN_IN_RELAXATIONS = 10
_WINDOW_PER_BURN_IN = 3


def experiments(model: Any) -> Iterator[Experiment]:
    """Paths up to `time`, and long paths for the rates."""
    # To UBM the ages are settings, as thresholds are to the others.
    ages = None
    if model.policy == "ubm":
        model.replace(time=None).plan()
        ages = np.asarray(model.ages)
    per_step = 1.0 if ages is None else max(1.0, 1 / ages.min())
    if model.time is not None:
        events = float(model.time.max()) * per_step
        yield up_to_time(model, _AT_TIME, partial(_totals, model, ages), events)
    # Roughly how long a life lasts in each profile.
    level = np.max(model.threshold) * model.wear.inverse_scale
    lives = (level + 1) / _shapes(model) + np.max(model.period) if ages is None else ages
    relaxation = _relaxation(model)
    burn_in = math.ceil(_BURN_IN_LIVES * lives.max() + _BURN_IN_RELAXATIONS * relaxation)
    clock = int(model.usage_period if model.policy == "hubm2" else np.max(model.period))
    burn_in = max(burn_in, _BURN_IN_LIVES * clock)
    window = clock * math.ceil(_WINDOW_PER_BURN_IN * burn_in / clock)
    cause = f"a life of {lives.max():.3g} steps"
    if relaxation > lives.max():
        cause = f"transition, which takes {relaxation:.3g} steps to settle,"
    sample, events = partial(_rates, model, ages, burn_in, window), (burn_in + window) * per_step
    yield Experiment(_LONG_RUN, sample, events, cause, share=min(1.0, lives.mean() / window))


def _shapes(model: Any) -> np.ndarray:
    effect = np.zeros(len(model.transition)) if model.usage_effect is None else model.usage_effect
    return np.asarray(model.wear.shape) * np.exp(effect)


def _relaxation(model: Any) -> float:
    """The steps in which the chain forgets a share 1 − 1/e of what it ever forgets."""
    if model.usage_after_replacement == "restart":
        return 0.0
    chain = model.transition
    gaps = 1 - abs(np.linalg.eigvals(chain / chain.sum(axis=1, keepdims=True)))
    return float(1 / gaps[gaps > 1e-13].min(initial=np.inf))


def _totals(model: Any, ages: Any, rng: np.random.Generator, count: int) -> Samples:
    fleet, times = _Fleet(model, ages, rng, count), np.ravel(model.time)
    totals = np.empty((8, count, len(times)))
    for index in np.argsort(times):
        fleet.run_until(times[index])
        amounts = fleet.past + fleet.amounts
        renewals = amounts[_PREVENTIVE] + amounts[_CORRECTIVE]
        totals[..., index] = [fleet.prices @ amounts, *amounts, renewals, fleet.discounted]
    names = (*_AT_TIME, "renewals", "discounted_cost")
    return dict(zip(names, totals.reshape(8, count, *model.time.shape), strict=True))


def _rates(
    model: Any, ages: Any, burn_in: int, window: int, rng: np.random.Generator, count: int
) -> Samples:
    fleet = _Fleet(model, ages, rng, count, (burn_in, burn_in + window))
    fleet.run_until(burn_in + window)
    while fleet.born.min() < burn_in + window:
        fleet.run_until(fleet.step + 1)
    amounts = [fleet.prices @ fleet.past, *fleet.past, window - fleet.past[-1]]
    rates = (ratio(amount, np.full(count, window)) for amount in amounts)
    return dict(zip(_LONG_RUN, rates, strict=True))


class _Fleet:
    """Independent systems that advance together.

    `amounts` are those of the present lives, and `past` all others. With a window, a life counts
    by the part of it inside, so that lives of regular length leave no bias.
    """

    def __init__(
        self, model: Any, ages: Any, rng: np.random.Generator, count: int, window: Any = None
    ) -> None:
        self.model, self.ages, self.rng, self.window = model, ages, rng, window
        self.chain, self.shapes = model.transition, _shapes(model)
        self.prices = np.array([getattr(model.costs, names[0]) for names in _AMOUNTS])
        self.discount_rate = None if window else model.discount_rate
        self.periods = np.broadcast_to(model.period, len(self.chain)).astype(int)
        self.clock = {"hubm2": model.usage_period, "ubm": model.period}.get(model.policy)
        self.step, self.everyone = 0, np.arange(count)
        self.profile, self.seen = np.full((2, count), int(model.start_profile))
        self.now, self.born, self.wear, self.age_credit, self.seen_at = np.zeros((5, count))
        self.amounts, self.past = np.zeros((2, 5, count))
        self.discounted = np.zeros(count)
        self.next_inspection = self.periods[self.seen]
        self.planned = np.full(count, np.inf) if ages is None else ages[self.seen]
        steps = range(self.periods[0] + 1)
        self.powers = np.array([np.linalg.matrix_power(self.chain, n) for n in steps])

    def run_until(self, time: float) -> None:
        """Play everything up to `time`, included."""
        while self.step + 1 <= time:
            self.step += 1
            self._replace_planned(self.step - _SAME_INSTANT)
            self._wear_until(self.everyone, self.step)
            bounds = np.cumsum(self.chain, axis=1)[self.profile, :-1]
            self.profile = np.sum(self.rng.random((len(bounds), 1)) >= bounds, axis=1)
            self._replace_planned(self.step + _SAME_INSTANT)
            if self.clock is not None and self.step % self.clock == 0:
                self._inspect_usage()
            if self.ages is None:
                self._inspect_health(np.flatnonzero(self.next_inspection == self.step))
        self._replace_planned(time + _SAME_INSTANT)
        self._wear_until(self.everyone, time)

    def _wear_until(self, paths: np.ndarray, time: float | np.ndarray) -> None:
        span = time - self.now[paths]
        self.now[paths] = time
        failed = self.wear[paths] >= self.model.failure_level
        self._add_downtime(paths[failed], span[failed])
        working = ~failed & (span > 0)
        paths, span = paths[working], span[working]
        shape, rate = self.shapes[self.profile[paths]], self.model.wear.inverse_scale
        margin = (self.model.failure_level - self.wear[paths]) * rate
        gain, crossing = passage_within(self.rng, shape * span, margin)
        self.wear[paths] += gain / rate
        down = np.flatnonzero(crossing / shape < span)
        self._add_downtime(paths[down], span[down] - crossing[down] / shape[down])

    def _add_downtime(self, paths: np.ndarray, span: np.ndarray) -> None:
        """These have been down for the last `span`."""
        self.amounts[_DOWNTIME, paths] += span
        if self.discount_rate is not None:
            worth = spread_over(self.discount_rate, self.now[paths] - span, span)
            self.discounted[paths] += self.prices[_DOWNTIME] * worth

    def _count(self, kind: int | np.ndarray, paths: np.ndarray) -> None:
        self.amounts[kind, paths] += 1
        if self.discount_rate is not None:
            self.discounted[paths] += self.prices[kind] * np.exp(
                -self.discount_rate * self.now[paths]
            )

    def _replace(self, paths: np.ndarray) -> None:
        failed = self.wear[paths] >= self.model.failure_level
        self._count(np.where(failed, _CORRECTIVE, _PREVENTIVE), paths)
        life = np.array([self.born[paths], self.now[paths]])
        share = (
            np.diff(life.clip(*self.window), axis=0) / np.diff(life, axis=0) if self.window else 1
        )
        self.past[:, paths] += self.amounts[:, paths] * share
        self.born[paths] = self.now[paths]
        self.amounts[:, paths] = self.wear[paths] = self.age_credit[paths] = 0
        if self.model.usage_after_replacement == "restart":
            self.profile[paths] = self.seen[paths] = 0
            self.seen_at[paths] = np.floor(self.now[paths] + _SAME_INSTANT)
        if self.ages is not None:
            self.planned[paths] = self.now[paths] + self.ages[self.seen[paths]]

    def _replace_planned(self, limit: float) -> None:
        while (paths := np.flatnonzero(self.planned <= limit)).size:
            self._wear_until(paths, self.planned[paths])
            self._replace(paths)

    def _inspect_health(self, paths: np.ndarray) -> None:
        self._count(_HEALTH, paths)
        if self.model.policy == "hubm1":
            self._count(_USAGE, paths)
            self.seen[paths] = self.profile[paths]
        thresholds = np.broadcast_to(np.asarray(self.model.threshold), len(self.chain))
        self._replace(paths[self.wear[paths] >= thresholds[self.seen[paths]]])
        self.next_inspection[paths] = self.step + self.periods[self.seen[paths]]

    def _inspect_usage(self) -> None:
        self.past[_USAGE] += not self.window or self.window[0] < self.step <= self.window[1]
        if self.discount_rate is not None:
            self.discounted += self.prices[_USAGE] * math.exp(-self.discount_rate * self.step)
        if self.ages is not None:
            self._revise_age(self.ages)
        self.seen, self.seen_at[:] = self.profile.copy(), self.step
        self._replace_planned(self.step + _SAME_INSTANT)

    def _revise_age(self, ages: np.ndarray) -> None:
        """Credit each step of this life with its mean age, given the profiles at both ends."""
        for step in range(self.step - self.periods[0], self.step):
            lived = np.clip(step + 1 - self.born, 0, 1)
            paths = np.flatnonzero(lived > _SAME_INSTANT)
            before = self.powers[step - self.seen_at[paths].astype(int), self.seen[paths]]
            odds = before * self.powers[self.step - step][:, self.profile[paths]].T
            self.age_credit[paths] += lived[paths] * (odds @ ages) / odds.sum(axis=1)
        age = self.step - self.born
        mean = np.divide(self.age_credit, age, out=ages[self.profile], where=age > _SAME_INSTANT)
        self.planned = np.maximum(self.born + mean, self.step)
