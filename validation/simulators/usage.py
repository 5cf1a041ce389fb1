"""The four health-and-usage policies, played step by step from their rules.

The wear is drawn, and so is the instant at which it crosses the failure level. UBM has no
renewals and a chain may have several closed classes, so long-run results are averages over
independent long paths, each after a burn-in.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from renewal.validation.simulators import Experiment, Samples
from renewal.validation.simulators.gamma_paths import passage_within
from renewal.validation.simulators.present import spread_over

if TYPE_CHECKING:
    from renewal.models.usage import Usage

_AT_TIME = (
    "cost",
    "preventive_replacements",
    "corrective_replacements",
    "health_inspections",
    "usage_inspections",
    "downtime",
)
_LONG_RUN = (
    "cost_rate",
    "preventive_replacement_rate",
    "corrective_replacement_rate",
    "health_inspection_rate",
    "usage_inspection_rate",
    "long_run_unavailability",
    "long_run_availability",
)
_PREVENTIVE, _CORRECTIVE, _HEALTH, _USAGE, _DOWNTIME = range(5)

_SAME_INSTANT = 1e-9
_BURN_IN_LIVES = 8
_BURN_IN_RELAXATIONS = 10
_WINDOW_PER_BURN_IN = 3

# Called with paths, the start and the end of their lives, and those lives' amounts.
_Report = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]


def experiments(model: "Usage") -> Iterator[Experiment]:
    """Paths up to `time`, and long paths for the rates."""
    # To UBM the ages are settings, as thresholds are to the others.
    ages = None
    if model.policy == "ubm":
        model.replace(time=None).plan()
        ages = np.asarray(model.ages)
    per_step = 1.0 if ages is None else max(1.0, 1 / ages.min())
    if model.time is not None:
        horizon = float(np.max(model.time))
        yield Experiment(
            _AT_TIME if model.discount_rate is None else (*_AT_TIME, "discounted_cost"),
            partial(_totals, model, ages),
            events=horizon * per_step,
            cause=f"time = {horizon:g}",
            width=np.size(model.time),
            on_request=("renewals",),
        )
    lives = _lives(model, ages)
    relaxation = _relaxation(model)
    burn_in = math.ceil(_BURN_IN_LIVES * lives.max() + _BURN_IN_RELAXATIONS * relaxation)
    clock = int(model.usage_period if model.policy == "hubm2" else np.max(model.period))
    burn_in = max(burn_in, _BURN_IN_LIVES * clock)
    window = clock * math.ceil(_WINDOW_PER_BURN_IN * burn_in / clock)
    yield Experiment(
        _LONG_RUN,
        partial(_rates, model, ages, burn_in, burn_in + window),
        events=(burn_in + window) * per_step,
        cause=(
            f"transition, which takes {relaxation:.3g} steps to settle,"
            if relaxation > lives.max()
            else f"a life of {lives.max():.3g} steps"
        ),
        share=min(1.0, lives.mean() / window),
    )


def _shapes(model: "Usage") -> np.ndarray:
    effect = np.zeros(len(model.transition)) if model.usage_effect is None else model.usage_effect
    return np.asarray(model.wear.shape) * np.exp(effect)


def _lives(model: "Usage", ages: np.ndarray | None) -> np.ndarray:
    """Roughly how long a life lasts in each profile."""
    if ages is not None:
        return ages
    level = np.max(np.asarray(model.threshold)) * model.wear.inverse_scale
    return np.asarray((level + 1) / _shapes(model) + np.max(model.period))


def _relaxation(model: "Usage") -> float:
    """The steps in which the chain forgets a share 1 − 1/e of what it ever forgets."""
    if model.usage_after_replacement == "restart":
        return 0.0
    chain = np.asarray(model.transition)
    gaps = 1 - abs(np.linalg.eigvals(chain / chain.sum(axis=1, keepdims=True)))
    return float(1 / gaps[gaps > 1e-13].min(initial=np.inf))


def _with_cost(model: "Usage", amounts: np.ndarray) -> list[np.ndarray]:
    costs = model.costs
    prices = (
        costs.preventive,
        costs.corrective,
        costs.health_inspection,
        costs.usage_inspection,
        costs.downtime,
    )
    return [np.tensordot(np.array(prices), amounts, 1), *amounts]


def _totals(
    model: "Usage", ages: np.ndarray | None, rng: np.random.Generator, count: int
) -> Samples:
    past = np.zeros((5, count))

    def report(paths: np.ndarray, born: np.ndarray, end: np.ndarray, amounts: np.ndarray) -> None:
        past[:, paths] += amounts

    rate = None if model.discount_rate is None else float(model.discount_rate)
    fleet = _Fleet(model, ages, rng, count, report, rate)
    times = np.ravel(np.asarray(model.time))
    totals, discounted = np.empty((2, 5, count, len(times)))
    for index in np.argsort(times):
        fleet.run_until(times[index])
        totals[..., index] = past + fleet.amounts
        totals[_USAGE, :, index] += fleet.clock_ticks
        discounted[..., index] = fleet.discounted
    form = (5, count, *np.shape(np.asarray(model.time)))
    samples = dict(zip(_AT_TIME, _with_cost(model, totals.reshape(form)), strict=True))
    samples["renewals"] = samples["preventive_replacements"] + samples["corrective_replacements"]
    return samples | {"discounted_cost": _with_cost(model, discounted.reshape(form))[0]}


def _rates(
    model: "Usage",
    ages: np.ndarray | None,
    opens: int,
    closes: int,
    rng: np.random.Generator,
    count: int,
) -> Samples:
    totals = np.zeros((5, count))

    # A life counts by the part of it in the window, so lives of regular length leave no bias.
    def report(paths: np.ndarray, born: np.ndarray, end: np.ndarray, amounts: np.ndarray) -> None:
        inside = end.clip(opens, closes) - born.clip(opens, closes)
        totals[:, paths] += amounts * inside / (end - born)

    fleet = _Fleet(model, ages, rng, count, report)
    fleet.run_until(opens)
    before = fleet.clock_ticks
    fleet.run_until(closes)
    totals[_USAGE] += fleet.clock_ticks - before
    while fleet.born.min() < closes:
        fleet.run_until(fleet.step + 1)
    rates = _with_cost(model, totals / (closes - opens))
    return dict(zip(_LONG_RUN, [*rates, 1 - rates[-1]], strict=True))


class _Fleet:
    """Independent systems that advance together.

    `amounts` are those of the present lives. With a rate, `discounted` has all since time 0.
    """

    def __init__(
        self,
        model: "Usage",
        ages: np.ndarray | None,
        rng: np.random.Generator,
        count: int,
        report: _Report,
        discount_rate: float | None = None,
    ) -> None:
        self.model, self.ages, self.rng, self.report = model, ages, rng, report
        self.chain = np.asarray(model.transition)
        self.restarts = model.usage_after_replacement == "restart"
        self.shapes = _shapes(model)
        self.rate = float(model.wear.inverse_scale)
        self.periods = np.broadcast_to(model.period, len(self.chain)).astype(int)
        self.clock = {"hubm2": model.usage_period, "ubm": model.period}.get(model.policy)
        self.everyone = np.arange(count)
        self.step = self.clock_ticks = 0
        self.profile = np.full(count, int(model.start_profile))
        self.seen = self.profile.copy()
        self.now, self.born, self.wear, self.age_credit, self.seen_at = np.zeros((5, count))
        self.amounts, self.discounted = np.zeros((2, 5, count))
        self.discount_rate = discount_rate
        self.next_inspection = self.periods[self.seen]
        self.planned = np.full(count, np.inf) if ages is None else ages[self.seen]
        self.powers = np.array(
            [np.linalg.matrix_power(self.chain, n) for n in range(self.periods[0] + 1)]
        )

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
        shape = self.shapes[self.profile[paths]]
        margin = (self.model.failure_level - self.wear[paths]) * self.rate
        gain, crossing = passage_within(self.rng, shape * span, np.asarray(margin))
        self.wear[paths] += gain / self.rate
        down = np.flatnonzero(crossing / shape < span)
        self._add_downtime(paths[down], span[down] - crossing[down] / shape[down])

    def _add_downtime(self, paths: np.ndarray, span: np.ndarray) -> None:
        """These have been down for the last `span`."""
        self.amounts[_DOWNTIME, paths] += span
        if self.discount_rate is not None:
            begin = self.now[paths] - span
            self.discounted[_DOWNTIME, paths] += spread_over(self.discount_rate, begin, span)

    def _count(self, kind: int | np.ndarray, paths: np.ndarray) -> None:
        self.amounts[kind, paths] += 1
        if self.discount_rate is not None:
            self.discounted[kind, paths] += np.exp(-self.discount_rate * self.now[paths])

    def _replace(self, paths: np.ndarray) -> None:
        failed = self.wear[paths] >= self.model.failure_level
        self._count(np.where(failed, _CORRECTIVE, _PREVENTIVE), paths)
        self.report(paths, self.born[paths], self.now[paths], self.amounts[:, paths])
        self.born[paths] = self.now[paths]
        self.amounts[:, paths] = self.wear[paths] = self.age_credit[paths] = 0
        if self.restarts:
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
        self.clock_ticks += 1
        if self.discount_rate is not None:
            self.discounted[_USAGE] += math.exp(-self.discount_rate * self.step)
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
