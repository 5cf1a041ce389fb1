"""Plan and evaluate UBM, whose state is a whole history and so is sampled.

Results come as the means of equal groups of independent paths, with a fixed seed.
"""

import math
from collections.abc import Collection
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Grid, InputError, with_errors
from renewal.models.usage._ages import optimal_age
from renewal.models.usage._amounts import Priced
from renewal.models.usage._histories import Ended, Histories, Setting
from renewal.operators import Values

# Ages and downtimes are not exact, so even a sample with no spread has this relative error.
_RELATIVE_FLOOR = 1e-7

_FOR_EVER = math.inf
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


def plan(model: Any) -> Grid:
    """Refuse what cannot be sampled. There is nothing to refine."""
    ages = model.ages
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
    if _events(ages, _window(ages, int(model.period))[-1]) > _MOST_EVENTS:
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


class Sampled(Priced):
    """An operator whose values have a first axis of independent samples."""

    def __init__(self, model: Any, grid: Grid) -> None:
        super().__init__(_without_derivatives(model), grid)

    def totals(self, names: Collection[str], rate: Any = None, *, stopped: bool = False) -> Values:
        return self.with_clock(self._sampled(rate, self.model.time), rate, timed=True)

    def rates(self, names: Collection[str], rate: Any = None) -> Values:
        return self.with_clock(self._sampled(rate, _FOR_EVER), rate, timed=False)

    def _sampled(self, rate: Any, time: Any) -> Values:
        shape = (len(_NAMES), _GROUPS, *np.shape(time))
        # As integers, the bits survive on a thread that has not turned on 64-bit floats.
        given = self.model.is_valid(), time, *_keys(self.model, rate)
        packed = [jax.lax.bitcast_convert_type(jnp.asarray(one, float), np.uint32) for one in given]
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


def cost_rates(model: Any, ages: np.ndarray, *, trial: bool = False) -> np.ndarray:
    """Samples of the cost rate at other ages, but for inspections, which no age changes.

    Without `trial` they are those of `evaluate`. Trials have fewer paths and a seed of their own,
    and the window of the model's ages, so that all of them meet the same usage histories.
    """
    setting, costs = setting_of(model), model.costs
    opens, closes, end = _window(setting.ages if trial else ages, setting.period)
    paths = _paths(_events(setting.ages if trial else ages, end) * (_TRIAL_THRIFT if trial else 1))
    window, seed = (opens, closes, max(end, closes + math.ceil(ages.max()))), _SEED + trial
    rates = _rates(setting._replace(ages=ages), window, paths, np.random.default_rng(seed))
    return np.array([costs.preventive, costs.corrective, costs.downtime]) @ rates


def setting_of(model: Any) -> Setting:
    """Of a model that is not traced, without discounting."""
    return _setting(*map(np.asarray, _keys(model, None)))


def _keys(model: Any, rate: Any) -> tuple[Any, ...]:
    """The numbers that the histories depend on. Where no age is given, the prices choose them."""
    costs, level = model.costs, model.failure_level * model.wear.inverse_scale
    prices = (
        (costs.preventive, costs.corrective, costs.downtime) if model.age is None else (0, 0, 0)
    )
    usage = model.transition, model.period.max(), model.usage_after_replacement == "restart"
    age, rate = (0.0 if one is None else one for one in (model.age, rate))
    return model.shapes, age, level, *usage, model.start_profile, rate, *prices


def _setting(*keys: np.ndarray) -> Setting:
    shapes, age, level, transition, period, restarts, start, rate, *prices = keys
    given = [*map(float, (level, *prices))]
    ages = age + 0 * shapes if age.all() else np.array([optimal_age(a, *given) for a in shapes])
    chain = transition / transition.sum(axis=1, keepdims=True)
    usage = int(period), bool(restarts), int(start)
    return Setting(shapes, ages, chain, float(level), *usage, float(rate))


@jax.custom_jvp
def _without_derivatives(model: Any) -> Any:
    return model


@_without_derivatives.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError(
        'policy "ubm" is evaluated by simulation and has no derivatives. Sweep the key instead; '
        "its period can be optimised, as that is done by search"
    )


def _on_host(*packed: Any) -> np.ndarray:
    found = _samples(*((each.shape[:-1], np.asarray(each).tobytes()) for each in packed))
    return found[..., None].copy().view(np.uint32)


# Every level of the grid asks for the same samples, and so does a change of inspection costs.
@lru_cache(maxsize=64)
def _samples(*packed: tuple[tuple[int, ...], bytes]) -> np.ndarray:
    valid, time, *keys = (np.frombuffer(data).reshape(shape) for shape, data in packed)
    refused = np.full((len(_NAMES), _GROUPS, *time.shape), np.nan)
    if not (valid and np.all(np.isfinite(ages := (setting := _setting(*keys)).ages) & (ages > 0))):
        return refused
    is_timed, window = time.max() < _FOR_EVER, _window(ages, setting.period)
    if (events := _events(ages, time.max() if is_timed else window[-1])) > _MOST_EVENTS:
        return refused
    sample, when = (_totals, time.ravel()) if is_timed else (_rates, window)
    return sample(setting, when, _paths(events), np.random.default_rng(_SEED)).reshape(
        refused.shape
    )


def _paths(events: float) -> int:
    return _GROUPS * int(np.clip(_PATH_STEPS / _GROUPS / max(events, 1), 1, _MOST_PER_GROUP))


def _events(ages: np.ndarray, steps: float) -> float:
    return steps * max(1, 1 / ages.min())


def _window(ages: np.ndarray, period: int) -> tuple[int, int, int]:
    """When it opens and closes, in whole periods, and when every life in it has ended."""
    unit = math.ceil(ages.max() / period) * period
    return _BURN_IN * unit, (_BURN_IN + _WINDOW) * unit, (_BURN_IN + _WINDOW + 1) * unit


def _grouped(samples: np.ndarray) -> np.ndarray:
    return samples.reshape(len(samples), _GROUPS, -1).mean(axis=2)


def _totals(setting: Setting, times: Any, paths: int, rng: np.random.Generator) -> np.ndarray:
    closed = np.zeros((len(_NAMES), paths))

    def report(ended: Ended) -> None:
        closed[:, ended.paths] += ended.amounts * setting.worth(ended.born)[None, :]

    histories = Histories(setting, np.full(paths, setting.start), rng, report)
    totals = np.empty((len(_NAMES), _GROUPS, len(times)))
    for index in np.argsort(times):
        histories.run_until(times[index])
        totals[..., index] = _grouped(closed)
        totals[-1:, :, index] += _grouped(histories.open_downtime(times[index])[None])
    return totals


def _rates(setting: Setting, window: Any, paths: int, rng: np.random.Generator) -> np.ndarray:
    """Long-run rates or, with discounting, the rate times the present values.

    All that follows the burn-in is cut into windows. A window depends on the past only through
    the profile one burn-in before it, so one window stands for all, if that profile is drawn well.
    """
    (opens, closes, end), profiles = window, np.eye(len(setting.ages))
    law = profiles[0] if setting.restarts else _first_law(setting, closes - opens)
    rates = _averages(setting, law, window, paths, rng)
    if not setting.discount_rate:
        return rates
    first = _averages(
        setting, profiles[setting.start], (0, opens, opens + end - closes), paths, rng
    )
    return setting.discount_rate * setting.annuity(opens) * first + setting.worth(opens) * rates


def _averages(
    setting: Setting, law: np.ndarray, steps: Any, paths: int, rng: np.random.Generator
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
        expected += weight * law @ np.linalg.matrix_power(setting.transition, time)
    histories.run_until(end)
    if not setting.restarts:
        # The share of each profile has a known mean, and explains most of the spread.
        luck = seen - expected[None, :]
        varies = np.count_nonzero(seen != seen[0], axis=0) >= _GROUPS // 8
        centred = (seen - seen.mean(axis=0))[:, varies]
        slopes = np.linalg.lstsq(centred, (rates.T - rates.mean(axis=1)), rcond=1e-9)[0]
        rates -= (luck[:, varies] @ slopes).T
    return _grouped(rates)


def _first_law(setting: Setting, stride: int) -> np.ndarray:
    """The law of the profile at the multiples of a stride, weighted by their discount factors.

    So a slow chain needs no burn-in. Each round doubles the terms, and nothing is subtracted.
    """
    law, span = np.eye(len(setting.ages))[setting.start], float(stride)
    chain = np.linalg.matrix_power(setting.transition, stride)
    while span < 1e300 and (worth := setting.worth(span)):
        law = (law + worth * law @ chain) / (1 + worth)
        chain, span = chain @ chain, 2 * span
        chain /= chain.sum(axis=1, keepdims=True)
    return law
