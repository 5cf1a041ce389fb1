"""Random models over wide ranges and their edges.

Each form of a model (its laws, policy and list lengths) is compiled apart, so there are few forms,
and the numbers vary instead. Sizes are drawn in natural units, which are then changed at random.
"""

import math
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from renewal import Model
from renewal.models import InverseGaussianWear
from renewal.validation._audit import _catalogue
from renewal.validation._audit._own import Stepped, Warranty
from renewal.validation._build import build, law, wear

# Consecutive cases have one form, so that a small sample compiles little.
_RUN = 10
# The last cases of each run are discounted, and ask for present values and deviations.
_USUAL = 8
_OF_MONEY_AND_RISK = ("discounted_cost", "present_cost", "equivalent_cost_rate", "_deviation")


class _Dice:
    def __init__(self, *key: int) -> None:
        self.rng = np.random.default_rng(key)

    def log(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def edge(self, usual: float, *edges: float) -> float:
        """The usual value three times in four."""
        return usual if self.rng.random() < 0.75 else float(self.rng.choice(edges))

    def share(self, *edges: float) -> float:
        """From 0 to 1, and at times very near an end, or one of `edges`."""
        near = self.log(1e-6, 1e-1)
        return self.edge(self.rng.uniform(0.02, 0.98), near, 1 - near, *edges)

    def whole(self, low: int, high: int) -> int:
        return int(self.rng.integers(low, high + 1))

    def unit(self) -> float:
        return self.log(1e-3, 1e3)

    def costs(self, *keys: str) -> dict[str, float]:
        return {key: self.edge(self.log(0.1, 1000), 0.0) for key in keys}

    def duration(self, family: str, mean: float) -> Any:
        """A law of about this mean."""
        match family:
            case "fixed":
                return law(family, value=mean)
            case "exponential":
                return law(family, rate=1 / mean)
            case "gamma":
                shape = self.edge(self.log(0.3, 30), 0.2, 0.5, 1, 2, 100)
                return law(family, shape=shape, rate=shape / mean)
            case "weibull":
                return law(family, shape=self.edge(self.log(0.4, 8), 1, 1, 0.3, 12), scale=mean)
            case "lognormal":
                return law(family, mu=math.log(mean), sigma=self.log(0.1, 1.5))
        width = self.edge(self.rng.uniform(0.1, 1), 1.0)
        return law(family, low=mean * (1 - width), high=mean * (1 + width))


def _imperfect_repair(repair: str, alarmed: bool, dice: _Dice) -> Model:
    level, shape, rate = dice.log(0.5, 100), dice.unit(), dice.unit()
    threshold = level * dice.share(1.0)
    delay = dice.edge(level * dice.log(0.03, 1.5), 1e-3, 0.0 if repair == "degradation" else 0.05)
    start = threshold * (dice.share() if dice.rng.random() < 0.3 else 0.0)
    if alarmed:
        delay = level * dice.log(0.1, 2)
        threshold = start = threshold * dice.whole(0, 1)
    cycle = delay + threshold + 0.3
    time = dice.edge(cycle * dice.log(0.3, 10), *((delay or cycle) * np.array([0.5, 1, 2, 3])))
    return build(
        "imperfect-repair",
        repair=repair,
        failure_level=level / rate,
        threshold=threshold / rate,
        start=start / rate,
        delay=delay / shape,
        efficiency=dice.share(0.0, 1.0),
        time=time / shape,
        wear=wear(shape, rate),
        costs=dice.costs("corrective", "preventive", "repair", "downtime"),
    )


def _sequential_checking(inspection: str, maintenance: str, dice: _Dice) -> Model:
    rng, unit = dice.rng, dice.unit()
    speeds = np.array([dice.edge(dice.log(0.03, 3), 1e-3, 1.0, 20.0) for _ in range(4)])
    # Each state leads on to the next or to failure, and at times anywhere.
    jumps = np.eye(4, 5, k=1) + rng.random((4, 5)) * (rng.random((4, 5)) < 0.25) * (
        1 - np.eye(4, 5)
    )
    rates = speeds[:, None] * (jumps / jumps.sum(axis=1, keepdims=True))[:, :4] - np.diag(speeds)
    restart = (
        rng.dirichlet(np.ones(4), 2) * (rng.random((2, 4)) < 0.5) + np.eye(4)[dice.whole(0, 1)]
    )
    interval = unit * dice.log(0.2, 5)
    intervals = dice.duration(inspection, interval)
    if inspection == "fixed":
        ratios = (dice.edge(0.5 ** dice.whole(0, 2), dice.log(0.3, 1)) for _ in range(4))
        intervals = [dice.duration("fixed", interval * ratio) for ratio in ratios]
    return build(
        "sequential-checking",
        generator=rates / unit,
        good_states=2,
        restart=restart / restart.sum(axis=1, keepdims=True),
        inspection=intervals,
        maintenance=dice.duration(maintenance, interval * dice.log(0.1, 2)),
        start=dice.edge(0, 1, 2, 3),
        time=interval * dice.edge(dice.log(0.3, 15), 1, 2, 5),
    )


def _continuous_monitoring(formula: str, dice: _Dice) -> Model:
    level, shape, rate = dice.log(0.01, 3000), dice.unit(), dice.unit()
    return build(
        "continuous-monitoring",
        formula=formula,
        failure_level=level / rate,
        threshold=level / rate * dice.share(0.0, 1.0),
        delay=dice.edge(level * dice.log(1e-3, 3), 0.0, 1e-8) / shape,
        repair_time=dice.edge(dice.log(1e-3, 10), 0.0) / shape,
        repair_time_per_wear=dice.edge(dice.log(1e-3, 1), 0.0) * rate / shape,
        wear=wear(shape, rate),
    )


def _two_unit(policy: str, units: int, dice: _Dice) -> Model:
    life = dice.log(0.01, 10_000)
    rates = np.array([dice.unit() for _ in range(units)])
    levels = np.array([life * dice.edge(dice.log(0.5, 2), 1.0, 50.0) for _ in range(units)]) / rates
    return build(
        "two-unit",
        policy=policy,
        rate=rates,
        failure_level=levels,
        threshold=levels * [dice.share(0.0, 1.0) for _ in range(units)],
        costs=dice.costs("setup", "preventive", "corrective"),
    )


def _usage(policy: str, after: str, dice: _Dice) -> Model:
    level, rate, pace = dice.log(1, 60), dice.unit(), dice.log(0.01, 0.5)
    shapes = level * pace * np.array([dice.log(0.3, 3) for _ in range(3)])
    moving = dice.edge(dice.log(1e-3, 1), 0.0, 1.0)
    settings: dict[str, Any] = {
        "threshold": [level / rate * dice.share(0.0, 1.0) for _ in range(3)],
        "period": [dice.whole(1, 8) for _ in range(3)],
    }
    if policy == "hbm":
        settings = {key: values[0] for key, values in settings.items()}
        if dice.rng.random() < 0.15:
            settings["threshold"], shapes = 0.0, np.full(3, shapes[0])
    return build(
        "usage",
        policy=policy,
        usage_after_replacement=after,
        failure_level=level / rate,
        usage_period=dice.whole(1, 2),
        transition=(1 - moving) * np.eye(3) + moving * dice.rng.dirichlet(np.ones(3), 3),
        start_profile=dice.whole(0, 2),
        wear=wear(shapes, rate),
        # With a second clock, values at a time take minutes on the finest levels.
        time=None if policy == "hubm2" else dice.edge(dice.log(0.5, 30), 1, 8, 24),
        costs=dice.costs("corrective", "preventive", "downtime", "health_inspection"),
        **settings,
    )


def _renewal_process(family: str, times: int, dice: _Dice) -> Model:
    mean = dice.unit()
    time = [mean * dice.edge(dice.log(0.01, 40), 1e-6, 1.0, 100.0) for _ in range(times)]
    lifetime = dice.duration(family, mean)
    return build("renewal-process", lifetime=lifetime, time=time if times > 1 else time[0])


def _age_replacement(family: str, dice: _Dice) -> Model:
    mean = dice.unit()
    age = mean * dice.log(0.1, 4)
    time = age * dice.edge(dice.log(0.2, 20), 1, 3, 2 - 1e-6, 2 + 1e-3)
    return build(
        "age-replacement",
        lifetime=dice.duration(family, mean),
        age=dice.edge(age, age, math.inf),
        time=time,
        costs=dice.costs("corrective", "preventive"),
    )


def _inspection(form: str, dice: _Dice) -> Model:
    level, shape, rate = dice.log(0.5, 100), dice.unit(), dice.unit()
    period, threshold = level * dice.log(0.03, 1.5) / shape, level / rate * dice.share(0.0, 1.0)
    keys: dict[str, Any] = {"wear": wear(shape, rate), "efficiency": dice.edge(1.0, dice.share())}
    if form == "inverse-gaussian":
        keys["wear"] = InverseGaussianWear(mean=shape / rate, shape=shape**2 / rate)
    if form == "shortening":
        keys["shortest_period"] = period * dice.log(0.1, 1)
        keys["shortest_from"] = level / rate * dice.rng.uniform(0.2, 1)
    else:
        keys["noise"] = dice.edge(0.0, level / rate * dice.log(0.01, 0.2))
        keys["time"] = period * dice.edge(dice.log(0.3, 15), 1, 4)
    costs = dice.costs("inspection", "preventive", "corrective", "downtime")
    keys |= {"threshold": threshold, "start": dice.edge(0.0, level / rate * dice.share())}
    return build("inspection", costs, failure_level=level / rate, period=period, **keys)


def _virtual_age(repair: str, is_periodic: bool, dice: _Dice) -> Model:
    scale, shape = dice.unit(), dice.edge(dice.log(0.6, 4), 1.0, 2.0)
    # At most about 30 failures, even under minimal repair.
    span = scale * min(30 ** (1 / shape), 8) * dice.log(0.05, 1)
    return build(
        "virtual-age",
        dice.costs("repair", "preventive"),
        lifetime=law("weibull", shape=shape, scale=scale),
        repair=repair,
        efficiency=dice.share(0.0, 1.0),
        period=span if is_periodic else math.inf,
        start=dice.edge(0.0, span * dice.log(0.01, 0.5)),
        time=span * dice.edge(dice.log(0.3, 5), 1, 2) if is_periodic else span,
    )


def _semi_markov(family: str, dice: _Dice) -> Model:
    unit, rng = dice.unit(), dice.rng
    jumps = (
        rng.dirichlet(np.ones(4), 4) * (rng.random((4, 4)) < 0.7) + 1e-2 * np.eye(4)[[1, 2, 3, 0]]
    )
    return build(
        "semi-markov",
        {"state": rng.uniform(0, 10, 4) / unit, "transition": rng.uniform(0, 10, (4, 4))},
        transition=jumps / jumps.sum(axis=1, keepdims=True),
        sojourn=[dice.duration(family, unit * dice.log(0.2, 5)) for _ in range(4)],
        up=[0, 1, 2],
        start=dice.edge(0, 1, 3),
        time=unit * dice.log(0.05, 30),
    )


def _own(form: str, dice: _Dice) -> Model:
    price, extra, unit = dice.log(0.1, 10), dice.log(0.1, 1000), dice.unit()
    if form in ("found", "state"):
        top, rate = dice.log(0.5, 30), dice.unit()
        level, period = top / rate * dice.share(0.5), top * dice.log(0.05, 1) / unit
        return Stepped(wear(unit, rate), top / rate, level, price, extra, period, form)
    age = unit * dice.log(0.2, 4)
    level = age * dice.edge(dice.log(1e-3, 1.2), 0.5, 0.99)
    time: Any = age * dice.edge(dice.log(0.3, 8), 1, 3)
    lifetime = law("weibull", shape=dice.edge(dice.log(0.6, 5), 1), scale=unit)
    return Warranty(lifetime, age, level, price, extra, form, time=time)


class Family(NamedTuple):
    """A model's share of the cases, and a way to draw each form. Common forms come twice."""

    weight: int
    forms: list[Callable[[_Dice], Model]]


def _family(weight: int, function: Callable[..., Model], *forms: tuple) -> Family:
    return Family(weight, [partial(function, *form) for form in forms])


_REPAIRS = [("degradation", False), ("age", False)]

FAMILIES = {
    "imperfect-repair": _family(13, _imperfect_repair, *_REPAIRS * 3, ("degradation", True)),
    "sequential-checking": _family(
        8,
        _sequential_checking,
        ("fixed", "gamma"),
        ("exponential", "exponential"),
        ("fixed", "fixed"),
    ),
    "continuous-monitoring": _family(
        15, _continuous_monitoring, *[("exact",)] * 4, ("approximation-1",), ("approximation-2",)
    ),
    "two-unit": _family(
        12, _two_unit, ("joint", 2), ("joint", 2), ("joint", 5), ("separate", 3), ("corrective", 2)
    ),
    "usage": _family(8, _usage, ("hbm", "keep"), ("hubm1", "restart"), ("hubm2", "keep")),
    "renewal-process": _family(
        11,
        _renewal_process,
        *[("gamma", 1), ("weibull", 1), ("gamma", 3), ("lognormal", 1), ("uniform", 1)],
    ),
    "age-replacement": _family(
        9, _age_replacement, ("weibull",), ("gamma",), ("weibull",), ("uniform",)
    ),
    "inspection": _family(8, _inspection, ("gamma",), ("inverse-gaussian",), ("shortening",)),
    "virtual-age": _family(
        8, _virtual_age, ("last-run", False), ("whole-age", False), ("last-run", True)
    ),
    "semi-markov": _family(8, _semi_markov, ("weibull",), ("exponential",), ("lognormal",)),
    "own-model": _family(8, _own, ("jump",), ("found",), ("kink",), ("state",), ("narrow",)),
    **{name: _family(2, *forms) for name, forms in _catalogue.DRAWS.items()},
}

# For gradients, the key that a user would optimise. One for each model keeps the programs few.
KEYS = dict.fromkeys(FAMILIES, "threshold") | {
    "sequential-checking": "generator.0.0",
    "renewal-process": "time",
    "age-replacement": "age",
    "virtual-age": "efficiency",
    "semi-markov": "time",
    "own-model": "level",
    **_catalogue.KEYS,
}


def draw(name: str, seed: int, number: int) -> tuple[Model, tuple[str, ...] | None]:
    """A model's case of this number, and the results to ask for if they are not the usual ones.

    It does not depend on how many others are drawn.
    """
    forms, dice = FAMILIES[name].forms, _Dice(seed, zlib.crc32(name.encode()), number)
    model: Any = forms[number // _RUN % len(forms)](dice)
    if number % _RUN < _USUAL:
        return model, None
    time = getattr(model, "time", None)
    if hasattr(model, "discount_rate"):
        span = np.max(time) if time is not None else getattr(model, "period", 1.0)
        model = model.replace(discount_rate=dice.log(0.01, 5) / np.max(span))
    asked = tuple(
        one.name
        for one in model.quantities()
        if one.name.endswith(_OF_MONEY_AND_RISK) and (time is not None or not one.timed)
    )
    return model, asked or None
