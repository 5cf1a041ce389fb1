"""Exact answers in special cases, from SciPy alone. They share no formula with the solvers.

Each comes as a `Result` whose error is the answer's own error, from rounding or quadrature.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import integrate, linalg, special

from renewal import Model, Result
from renewal.laws import Exponential, Gamma, Weibull
from renewal.models import GammaWear, InverseGaussianWear
from renewal.validation._build import name_of
from renewal.validation._exact_inspection import inspection_series

Answers = dict[str, Result]

_ROUNDING = 1e-12
# Of the way to the nearer end of a key's range. Truncation and rounding then both cost about 1e-8.
_FIRST_STEP = 4e-3


def exact_results(model: Model) -> Answers:
    """Those results of a model that are known exactly for its parameters, which may be none."""
    if any(key.endswith(".location") for key in model.keys()):  # noqa: SIM118
        return {}
    if hasattr(model, "exact"):
        return _with_errors(model.exact(), 1e-10)
    return _ANSWERS.get(name_of(model), lambda model: {})(model)


def exact_slopes(model: Model, key: str) -> Answers:
    """Their derivatives in a key that is inside its range, by Richardson's central differences."""
    at, ends = model.get(key), model.range(key)
    room = 0.0 if np.ndim(at) else min(abs(at), at - ends.low, ends.high - at)
    if not 0 < room < math.inf or not exact_results(model):
        return {}
    steps = _FIRST_STEP * room * np.array([1, 0.5, 0.25])
    places = np.array([at + steps, at - steps])
    moved = [exact_results(model.replace({key: place})) for place in places.flat]
    slopes = {}
    for name in set.intersection(*map(set, moved)):
        values, errors = (np.array([one[name][part] for one in moved]).T for part in (0, 1))
        differences = (values[..., :3] - values[..., 3:]) / (places[0] - places[1])
        coarse, fine = ((4 * differences[..., 1:] - differences[..., :-1]) / 3).T
        rounding = 2 * errors.max(axis=-1).T / steps[-1]
        slopes[name] = Result(fine + (fine - coarse) / 15, abs(fine - coarse) + rounding)
    return slopes


def _with_errors(
    values: dict[str, Any], relative: float = _ROUNDING, absolute: float = 0.0
) -> Answers:
    # SciPy flushes the smallest numbers to 0.
    return {name: Result(v, relative * abs(v) + absolute + 1e-290) for name, v in values.items()}


def _rate(law: Any) -> float:
    return float(1 / law.scale if law.rate is None else law.rate)


def _integral(function: Callable[[float], float], end: float, middle: float) -> float:
    """From 0 to `end`, to about 1e-11, of a function that changes around `middle`."""
    spread = math.sqrt(middle + 1) * np.array([-8, -2, 0, 2, 8])
    points = [point for point in middle + spread if 0 < point < end] or None
    return integrate.quad(function, 0, end, points=points, epsabs=0, epsrel=1e-11, limit=200)[0]


def _unattended(wear: Any, level: Any, time: Any) -> tuple[float, float, float]:
    """The chances that new wear is below and above a level at `time`, and its mean time above."""
    shape, level = float(np.ravel(wear.shape)[0]), float(level * wear.inverse_scale)
    down = _integral(lambda at: special.gammaincc(at, level), shape * time, level) / shape
    return special.gammainc(shape * time, level), special.gammaincc(shape * time, level), down


def _renewal_process(model: Any) -> Answers:
    """A sum of gamma lives of one rate is gamma."""
    life, first = model.lifetime, model.first_lifetime or model.lifetime
    if not (type(life) is type(first) is Gamma and _rate(life) == _rate(first)):
        return {}
    values = {"renewal_rate": _rate(life) / life.shape}
    if model.time is None:
        return _with_errors(values)
    time = _rate(life) * model.time
    most = np.max(time) + 15 * np.sqrt(np.max(time)) + 60
    shapes = first.shape + life.shape * np.arange(math.ceil(most / life.shape) + 1)
    at = np.expand_dims(time, -1)
    values["renewal_function"] = special.gammainc(shapes, at).sum(axis=-1)
    density = _rate(life) * scipy.stats.gamma.pdf(at, shapes).sum(axis=-1)
    # SciPy's log density is a difference of terms as large as t log t, and keeps their rounding.
    cancelled = 2 * np.finfo(float).eps * time * np.log1p(time)
    return _with_errors(values) | _with_errors({"renewal_density": density}, _ROUNDING + cancelled)


def _age_replacement(model: Any) -> Answers:
    """Long-run rates for Weibull lives, and all results for exponential ones."""
    life, age, costs = model.lifetime, float(model.age), model.costs
    if not isinstance(life, Weibull | Exponential):
        return {}
    shape, rate = float(getattr(life, "shape", 1)), _rate(life)
    hazard = (rate * age) ** shape
    service = special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, hazard) / rate
    planned, failed = math.exp(-hazard) / service, -math.expm1(-hazard) / service
    values = {
        "cost_rate": costs.preventive * planned + costs.corrective * failed,
        "preventive_replacement_rate": planned,
        "corrective_replacement_rate": failed,
    }
    if shape == 1 and np.ndim(model.time) == 0 and model.time is not None:
        # A unit that is new at time 0, or at a failure, leads to k planned replacements in a row.
        ends = age * np.arange(1, math.floor(model.time / age * (1 + 1e-14)) + 1)
        planned = np.sum(np.exp(-rate * ends) * (1 + rate * (model.time - ends)))
        failed = rate * model.time
        values |= {
            "cost": costs.preventive * planned + costs.corrective * failed,
            "preventive_replacements": planned,
            "corrective_replacements": failed,
        }
    return _with_errors(values)


def _imperfect_repair(model: Any) -> Answers:
    """With a threshold of 0, the system is replaced at each multiple of the delay."""
    if model.threshold > 0 or model.start > 0 or model.time is None or np.ndim(model.time):
        return {}
    wear, delay, costs = model.wear, float(model.delay), model.costs
    cycles = math.floor(model.time / delay * (1 + 1e-14))
    # A time that is a multiple of the delay but for rounding is that instant.
    rest = (model.time - cycles * delay) * (model.time > cycles * delay * (1 + 1e-14))
    lasts, fails, down = _unattended(wear, model.failure_level, delay)
    up, not_up, last_down = _unattended(wear, model.failure_level, rest)
    cost = costs.corrective * fails + (costs.repair + costs.preventive) * lasts
    values = {
        "availability": up,
        "unavailability": not_up,
        "reliability": lasts**cycles * up,
        "cost": cycles * (cost + costs.downtime * down) + costs.downtime * last_down,
        "downtime": cycles * down + last_down,
        "repairs": 0.0,
        "preventive_replacements": cycles * lasts,
        "corrective_replacements": cycles * fails,
        "long_run_availability": 1 - down / delay,
        "cost_rate": (cost + costs.downtime * down) / delay,
    }
    if min(lasts, fails) > 1e-200:
        values["mttf"] = (delay - down) / fails
        decay = -math.log(lasts) if lasts < 0.5 else -math.log1p(-fails)
        values["asymptotic_failure_rate"] = decay / delay
    return _with_errors(values, 1e-10)


def _continuous_monitoring(model: Any) -> Answers:
    """The cycle's length for any threshold, and all results for one at either end."""
    if model.formula != "exact":
        return {}
    wear, level = model.wear, float(model.threshold * model.wear.inverse_scale)
    end = level + 12 * math.sqrt(level) + 50
    alarm = _integral(lambda at: special.gammainc(at, level), end, level) if level else 0.0
    arrival = alarm / wear.shape + model.delay
    found = arrival * wear.shape / wear.inverse_scale
    maintenance = model.repair_time + model.repair_time_per_wear * found
    values = {"mean_cycle_length": arrival + maintenance}
    if model.threshold == model.failure_level:
        down, failed = model.delay, 1.0
    elif model.threshold == 0:
        _, failed, down = _unattended(wear, model.failure_level, model.delay)
    else:
        return _with_errors(values, 1e-10)
    values["long_run_unavailability"] = (down + maintenance) / (arrival + maintenance)
    values["failure_probability_per_cycle"] = failed
    return _with_errors(values, 1e-10)


def _two_unit(model: Any) -> Answers:
    """Poisson sums, term by term. Units replaced separately are independent."""
    limit = model.failure_level if model.policy == "corrective" else model.threshold
    means = np.broadcast_to(model.rate * limit, model.failure_level.shape)
    if model.policy == "joint":
        counts = np.arange(means.min() + 40 * math.sqrt(means.min()) + 200)[:, None]
        below = scipy.stats.poisson.sf(counts - 1, means)
        others = [np.delete(below, unit, axis=1).prod(axis=1) for unit in range(len(means))]
        stops = 1 / below.prod(axis=1).sum()
        passages = stops * np.sum(
            scipy.stats.poisson.pmf(counts, means) * np.transpose(others), axis=0
        )
        replaced = np.full(len(means), stops)
    else:
        replaced = passages = 1 / (1 + means)
        stops = 1 - np.prod(1 - passages)
    failed = passages * np.exp(-model.rate * (model.failure_level - limit))
    prices = model.costs.preventive * (replaced - failed) + model.costs.corrective * failed
    values = {
        "cost_rate": model.costs.setup * stops + prices.sum(),
        "stop_rate": stops,
        "preventive_replacement_rate": (replaced - failed).sum(),
        "corrective_replacement_rate": failed.sum(),
    }
    # Poisson terms lose digits in proportion to their mean, and the planned share is a difference.
    error = _ROUNDING + 1e-14 * means.max()
    if model.costs.by_action is not None:
        del values["cost_rate"]
    planned = {"preventive_replacement_rate": values["preventive_replacement_rate"]}
    return _with_errors(values, error) | _with_errors(planned, 0.0, error * replaced.sum())


def _usage(model: Any) -> Answers:
    """HBM with a threshold of 0 and equal shapes replaces at each inspection."""
    if model.policy != "hbm" or model.threshold > 0 or np.ptp(model.shapes) > 0:
        return {}
    period, wear = float(model.period), model.wear.replace(shape=model.shapes)
    lasts, fails, down = _unattended(wear, model.failure_level, period)
    amounts = {
        "preventive_replacement_rate": lasts,
        "corrective_replacement_rate": fails,
        "health_inspection_rate": 1.0,
        "long_run_unavailability": down,
    }
    costs = model.costs
    prices = (costs.preventive, costs.corrective, costs.health_inspection, costs.downtime)
    amounts["cost_rate"] = np.dot(prices, list(amounts.values()))
    return _with_errors({name: amount / period for name, amount in amounts.items()}, 1e-10)


def _sequential_checking(model: Any) -> Answers:
    """With one exponential law for inspections and one for stops, all is a Markov chain."""
    if not all(isinstance(each, Exponential) for each in (model.inspection, model.maintenance)):
        return {}
    rates, good, start = model.generator, int(model.good_states), int(model.start)
    checks, ends, states = _rate(model.inspection), _rate(model.maintenance), len(rates)
    # The running states come first, then a stop for each degraded one.
    found = checks * np.eye(states)[:, good:]
    chain = np.block(
        [
            [rates - np.diag(found.sum(axis=1)), found],
            [ends * model.restart, -ends * np.eye(states - good)],
        ]
    )
    lived = np.linalg.inv(-chain)[start]
    values = {
        "mttf": lived.sum(),
        "inspection_rate": checks * lived[:states].sum() / lived.sum(),
        "maintenance_rate": checks * lived[good:states].sum() / lived.sum(),
        "unmaintained_mttf": np.linalg.inv(-rates)[start].sum(),
    }
    # The start may not reach every state, and only those that it reaches count.
    reached = np.linalg.matrix_power((chain != 0) * 1.0, len(chain))[start] > 0
    roots, left, right = linalg.eig(chain[np.ix_(reached, reached)], left=True)
    top, here = roots.real.argmax(), reached[:start].sum()
    left, right = left[:, top].real, right[:, top].real
    values["asymptotic_failure_rate"] = -roots[top].real
    values["asymptotic_constant"] = right[here] * left.sum() / (left @ right)
    answers = _with_errors(values, _ROUNDING + 1e-15 * np.linalg.cond(chain) / abs(left @ right))
    if model.time is None or np.ndim(model.time):
        return answers
    alive = linalg.expm(chain * model.time)[start].sum()
    at_time = {
        "reliability": alive,
        "failure_probability": 1 - alive,
        "unmaintained_reliability": linalg.expm(rates * model.time)[start].sum(),
    }
    return answers | _with_errors(at_time, 0.0, 1e-14 * (1 + abs(chain).max() * model.time))


def _inspection(model: Any) -> Answers:
    """All results, if the period is fixed, readings are true and each action renews the unit."""
    keys = {key for key in model.keys() if key.startswith(("wear.", "shortest"))}  # noqa: SIM118
    is_known = isinstance(model.wear, GammaWear | InverseGaussianWear) and len(keys) == 2
    is_single = np.ndim(model.time) == np.ndim(model.start) == 0
    if not (is_known and is_single and model.efficiency == 1 and model.noise == 0):
        return {}
    with np.errstate(all="ignore"):
        coarse, fine = (inspection_series(model, nodes) for nodes in (12, 15))
    answers = {
        name: Result(value, abs(value - coarse[name]) + _ROUNDING * abs(value) + 1e-290)
        for name, value in fine.items()
    }
    for name in [name.removesuffix("_square") for name in fine if name.endswith("_square")]:
        mean, square = answers[name], answers.pop(f"{name}_square")
        variance, error = max(square.value - mean.value**2, 0), square.error + 2 * math.prod(mean)
        answers[f"{name}_deviation"] = Result(variance**0.5, error / max(variance, error) ** 0.5)
    return answers


def _virtual_age(model: Any) -> Answers:
    """Under minimal repair, the failures of a period are a Poisson process."""
    if model.efficiency != 0 or model.lifetime.name != "weibull" or model.start != 0:
        return {}

    def hazard(age: Any) -> Any:
        return (_rate(model.lifetime) * age) ** model.lifetime.shape

    if model.period == np.inf:
        return _with_errors({"failures": hazard(model.time)})
    whole = np.floor(model.time / model.period * (1 + 1e-12))
    failures = whole * hazard(model.period) + hazard(max(model.time - whole * model.period, 0))
    cost = model.costs.preventive + model.costs.repair * hazard(model.period)
    return _with_errors({"failures": failures, "cost_rate": cost / model.period})


def _semi_markov(model: Any) -> Answers:
    """With exponential stays it is a Markov chain."""
    if any(getattr(law, "name", "") != "exponential" for law in model.sojourn):
        return {}
    rates, up = np.array([_rate(law) for law in model.sojourn]), model.up.astype(int)
    generator, start = rates[:, None] * (model.transition - np.eye(len(rates))), int(model.start)
    shares = linalg.expm(generator * model.time)[start]
    values = {f"probability_{state}": share for state, share in enumerate(shares)}
    alive = linalg.expm(generator[np.ix_(up, up)] * model.time).sum(axis=1) @ (up == start)
    return _with_errors(
        values | {"availability": shares[up].sum(), "reliability": alive}, 0.0, 1e-12
    )


_ANSWERS: dict[str, Callable[[Any], Answers]] = {
    "imperfect-repair": _imperfect_repair,
    "sequential-checking": _sequential_checking,
    "continuous-monitoring": _continuous_monitoring,
    "two-unit": _two_unit,
    "usage": _usage,
    "renewal-process": _renewal_process,
    "age-replacement": _age_replacement,
    "inspection": _inspection,
    "virtual-age": _virtual_age,
    "semi-markov": _semi_markov,
}
