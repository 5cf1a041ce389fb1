"""Plan and evaluate UBM, whose state is a whole history and so is sampled.

Results come as the means of equal groups of independent paths, with a fixed seed.
"""

import math
from collections.abc import Collection
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, with_errors
from renewal.models.usage._amounts import Priced
from renewal.models.usage._histories import Ended, Histories, Setting
from renewal.models.usage._parameters import Setup
from renewal.operators import Values

# Ages and downtimes are not exact, so even a sample with no spread has this relative error.
_RELATIVE_FLOOR = 1e-7

_SEED = 2016
_GROUPS = 256
_MOST_PER_GROUP = 32
_PATH_STEPS = 2.5e6
_MOST_EVENTS = 3e5
# A search needs about a hundred trials. Their noise is shared, so it barely moves the best ages.
_TRIAL_THRIFT = 3
# In units of the longest age, or of the period if that is longer.
_BURN_IN, _WINDOW = 8, 32
_NAMES = ("preventive_replacements", "corrective_replacements", "downtime")


def plan(model: Setup) -> Grid:
    """Refuse what cannot be sampled. There is nothing to refine."""
    ages = np.asarray(model.ages)
    if np.any(ages == 0):
        raise InputError(
            'costs.preventive = 0 leaves policy "ubm" with no optimal age: sooner is always '
            "better. Raise it, or give age"
        )
    if np.any(np.isinf(ages)):
        raise InputError(
            f'costs.downtime = {model.costs.downtime:g} leaves policy "ubm" with no optimal age '
            f"for profile {np.argmax(ages)}: staying down is cheaper than any replacement. Raise "
            "it, or give age"
        )
    if _events(ages, _long_run_steps(ages, int(model.period))[1]) > _MOST_EVENTS:
        raise InputError(
            f"period = {model.period:g} with ages from {ages.min():.3g} to {ages.max():.3g} is "
            'past the size limit of policy "ubm". Use a unit of time nearer to the ages'
        )
    if model.time is not None and _events(ages, np.max(model.time)) > _MOST_EVENTS:
        raise InputError(
            f'time = {np.max(model.time):g} is past the size limit of policy "ubm". Shorten it, '
            "or leave it out and use the long-run results"
        )
    return Grid(level=2)


def fits(grid: Grid) -> bool:
    """Every level gives the same samples, so a few are enough to show that."""
    return grid.level <= 3


def notes(model: Setup) -> list[str]:
    """Say what the errors are, and which ages were used."""
    ages = ", ".join(f"{age:.6g}" for age in np.asarray(model.ages))
    return [
        'Policy "ubm" is evaluated by simulation: each error is a standard error.',
        f"The replacement ages of the profiles are {ages}.",
    ]


class Sampled(Priced):
    """An operator whose values have a first axis of independent samples."""

    def __init__(self, model: Setup, grid: Grid) -> None:
        super().__init__(_without_derivatives(model), grid)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        return self.with_clock(self._sampled(rate, self.model.time), rate, timed=True)

    def rates(self, names: Collection[str], rate: Any = None) -> Values:
        return self.with_clock(self._sampled(rate), rate, timed=False)

    def _sampled(self, rate: Any, *time: Any) -> Values:
        model = self.model
        given = (
            model.is_valid(),
            model.shapes,
            model.ages,
            model.transition,
            model.failure_level * model.wear.inverse_scale,
            model.period,
            model.usage_after_replacement == "restart",
            model.start_profile,
            0.0 if rate is None else rate,
        )
        shape = (len(_NAMES), _GROUPS, *(time[0].shape if time else ()))
        # As integers, the bits survive on a thread that has not turned on 64-bit floats.
        packed = [_bits(each) for each in (*given, *time)]
        bits = jax.ShapeDtypeStruct((*shape, 2), np.uint32)
        found = jax.pure_callback(_on_host, bits, *packed, vmap_method="sequential")
        found = jax.lax.bitcast_convert_type(found, jnp.float64)
        return dict(zip(_NAMES, found, strict=True)) | {"health_inspections": jnp.zeros(shape[1:])}


def averaged(samples: Values) -> Values:
    """The means of the samples of results, with their standard errors."""
    values, errors = {}, {}
    for name, each in samples.items():
        finite = jnp.where(jnp.isinf(each), 0.0, each)
        values[name], spread = jnp.mean(each, axis=0), jnp.std(finite, axis=0, ddof=1)
        errors[name] = spread / len(each) ** 0.5 + _RELATIVE_FLOOR * abs(jnp.mean(finite, axis=0))
    return with_errors(values, standard_errors=errors)


def cost_rates(model: Setup, ages: np.ndarray, *, trial: bool = False) -> np.ndarray:
    """Samples of the cost rate at other ages, but for inspections, which no age changes.

    Without `trial` they are those of `evaluate`. Trials have fewer paths and a seed of their own,
    and the window of the model's ages, so that all of them meet the same usage histories.
    """
    transition = np.asarray(model.transition / model.transition.sum(axis=1, keepdims=True))
    level, period = float(model.failure_level * model.wear.inverse_scale), int(model.period)
    restarts, start = model.usage_after_replacement == "restart", int(model.start_profile)
    setting = Setting(np.asarray(model.shapes), ages, transition, level, period, restarts)
    usual = np.asarray(model.ages) if trial else ages
    (opens, closes), end = _long_run_steps(usual, period)
    paths = _paths(_events(usual, end) * (_TRIAL_THRIFT if trial else 1))
    steps = (opens, closes, max(end, closes + math.ceil(ages.max())))
    law = np.eye(len(ages))[0] if restarts else _settled_law(setting, start)
    rates = _averages(setting, law, steps, paths, np.random.default_rng(_SEED + trial))
    return np.array([model.costs.preventive, model.costs.corrective, model.costs.downtime]) @ rates


@jax.custom_jvp
def _without_derivatives(model: Any) -> Any:
    return model


@_without_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError(
        'policy "ubm" is evaluated by simulation and has no derivatives. Sweep the key instead; '
        "its period can be optimised, as that is done by search"
    )


def _bits(value: Any) -> jax.Array:
    return jax.lax.bitcast_convert_type(jnp.asarray(value, float), np.uint32)


def _on_host(*packed: Any) -> np.ndarray:
    found = _samples(*((each.shape[:-1], np.asarray(each).tobytes()) for each in packed))
    return found[..., None].copy().view(np.uint32)


# Every level of the grid asks for the same samples, and so does a change of inspection costs.
@lru_cache(maxsize=64)
def _samples(*packed: tuple[tuple[int, ...], bytes]) -> np.ndarray:
    valid, shapes, ages, transition, level, period, restarts, start, rate, *time = (
        np.frombuffer(data).reshape(shape) for shape, data in packed
    )
    form = (len(_NAMES), _GROUPS, *(time[0].shape if time else ()))
    if not (valid and np.all((ages > 0) & np.isfinite(ages))):
        return np.full(form, np.nan)
    steps = time[0].max() if time else _long_run_steps(ages, int(period))[1]
    if (events := _events(ages, steps)) > _MOST_EVENTS:
        return np.full(form, np.nan)
    transition = transition / transition.sum(axis=1, keepdims=True)
    setting = Setting(
        shapes, ages, transition, float(level), int(period), bool(restarts), float(rate)
    )
    sample = partial(_totals, time[0].ravel()) if time else _rates
    return sample(setting, int(start), _paths(events), np.random.default_rng(_SEED)).reshape(form)


def _paths(events: float) -> int:
    return _GROUPS * int(np.clip(_PATH_STEPS / _GROUPS / max(events, 1), 1, _MOST_PER_GROUP))


def _events(ages: np.ndarray, steps: float) -> float:
    return steps * max(1, 1 / ages.min())


def _long_run_steps(ages: np.ndarray, period: int) -> tuple[tuple[int, int], int]:
    """The window, in whole periods, and the time by which every life in it has ended."""
    unit = math.ceil(ages.max() / period) * period
    return (_BURN_IN * unit, (_BURN_IN + _WINDOW) * unit), (_BURN_IN + _WINDOW + 1) * unit


def _grouped(samples: np.ndarray) -> np.ndarray:
    return samples.reshape(len(samples), _GROUPS, -1).mean(axis=2)


def _totals(
    times: np.ndarray, setting: Setting, start: int, paths: int, rng: np.random.Generator
) -> np.ndarray:
    closed = np.zeros((len(_NAMES), paths))

    def report(ended: Ended) -> None:
        closed[:, ended.paths] += ended.amounts * setting.worth(ended.born)[None, :]

    histories = Histories(setting, np.full(paths, start), rng, report)
    totals = np.empty((len(_NAMES), _GROUPS, len(times)))
    for index in np.argsort(times):
        histories.run_until(times[index])
        totals[..., index] = _grouped(closed)
        totals[-1:, :, index] += _grouped(histories.open_downtime(times[index])[None])
    return totals


def _rates(setting: Setting, start: int, paths: int, rng: np.random.Generator) -> np.ndarray:
    """Long-run rates or, with discounting, the rate times the present values.

    All that follows the burn-in is cut into windows. A window depends on the past only through
    the profile one burn-in before it, so one window stands for all, if that profile is drawn well.
    """
    (opens, closes), end = _long_run_steps(setting.ages, setting.period)
    profiles = np.eye(len(setting.ages))
    if setting.restarts:
        law = profiles[0]
    elif setting.discount_rate:
        law = _discounted_law(setting, start, closes - opens)
    else:
        law = _settled_law(setting, start)
    rates = _averages(setting, law, (opens, closes, end), paths, rng)
    if not setting.discount_rate:
        return rates
    first = _averages(setting, profiles[start], (0, opens, opens + end - closes), paths, rng)
    return setting.discount_rate * setting.annuity(opens) * first + setting.worth(opens) * rates


def _averages(
    setting: Setting,
    law: np.ndarray,
    steps: tuple[int, int, int],
    paths: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Averages over a window, with each life's amounts spread evenly over its span.

    That way it does not matter where the window cuts a life, and a constant profile is exact.
    The spreading keeps the present value, and the average is weighted by the discount factor.
    """
    opens, closes, end = steps
    rates, window = np.zeros((len(_NAMES), paths)), setting.annuity(closes - opens)

    def report(ended: Ended) -> None:
        enters, leaves = ended.born.clip(opens, closes), ended.replaced.clip(opens, closes)
        inside = setting.worth(enters - opens) * setting.annuity(leaves - enters)
        share = inside / setting.annuity(ended.replaced - ended.born) / window
        rates[:, ended.paths] += ended.amounts * share[None, :]

    count = len(setting.ages)
    histories = Histories(setting, rng.choice(count, paths, p=law), rng, report)
    seen, expected = np.zeros((paths, count)), np.zeros(count)
    for time in range(opens, closes, setting.period):
        histories.run_until(time)
        weight = setting.worth(time - opens) * setting.annuity(setting.period) / window
        seen[np.arange(paths), histories.profile] += weight
        if setting.discount_rate:
            expected += weight * law @ np.linalg.matrix_power(setting.transition, time)
    histories.run_until(end)
    if not setting.restarts:
        # The share of each profile has a known mean, and explains most of the spread.
        luck = seen - (expected if setting.discount_rate else law)[None, :]
        varies = np.count_nonzero(seen != seen[0], axis=0) >= _GROUPS // 8
        centred = (seen - seen.mean(axis=0))[:, varies]
        slopes = np.linalg.lstsq(centred, (rates.T - rates.mean(axis=1)), rcond=1e-9)[0]
        rates -= (luck[:, varies] @ slopes).T
    return _grouped(rates)


def _discounted_law(setting: Setting, start: int, stride: int) -> np.ndarray:
    """The law of the profile at the multiples of a stride, weighted by their discount factors."""
    law, chain = (
        np.eye(len(setting.ages))[start],
        np.linalg.matrix_power(setting.transition, stride),
    )
    # Each round doubles the terms of the geometric series, and nothing is subtracted.
    span = float(stride)
    while worth := setting.worth(span):
        law = (law + worth * law @ chain) / (1 + worth)
        chain, span = chain @ chain, 2 * span
        chain /= chain.sum(axis=1, keepdims=True)
    return law


def _settled_law(setting: Setting, start: int) -> np.ndarray:
    """The long-run law of the profile at inspections, so that a slow chain needs no burn-in."""
    # Staying put half of the time removes any periodicity, and keeps the limit of the means.
    chain = np.linalg.matrix_power(setting.transition, setting.period) + np.eye(len(setting.ages))
    for _ in range(1100):
        chain = chain @ chain
        chain /= chain.sum(axis=1, keepdims=True)
    return chain[start]
