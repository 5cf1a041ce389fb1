"""Random policies of the catalogue. `dice` is that of the other draws, and the units are random."""

from typing import Any

import numpy as np

from renewal import Model
from renewal.models import WienerWear
from renewal.models.system import Unit
from renewal.models.wear_and_shocks import Shocks
from renewal.validation._build import build, law, wear

_COSTS = ("inspection", "preventive", "corrective", "downtime")


def _inspected(dice: Any, is_timed: bool) -> dict[str, Any]:
    """The keys of gamma wear that is inspected periodically."""
    grains, shape, rate = dice.log(1, 60), dice.unit(), dice.unit()
    period = grains * dice.log(0.05, 1) / shape
    return {
        "wear": wear(shape, rate),
        "failure_level": grains / rate,
        "threshold": grains / rate * dice.share(0.0, 1.0),
        "period": period,
        "time": period * dice.edge(dice.log(0.3, 10), 1, 4) if is_timed else None,
    }


def _wiener(is_timed: bool, dice: Any) -> Model:
    keys = _inspected(dice, is_timed)
    mean, variance = keys["wear"].moments()
    keys["wear"] = WienerWear(drift=mean, volatility=np.sqrt(variance))
    return build("inspection", dice.costs(*_COSTS), efficiency=dice.edge(1.0, dice.share()), **keys)


def _wear_and_shocks(is_timed: bool, dice: Any) -> Model:
    keys = _inspected(dice, is_timed)
    rate, worn_rate = (dice.edge(dice.log(1e-3, top), 0.0) / keys["period"] for top in (0.3, 10))
    worn_from = dice.edge(keys["failure_level"] * dice.share(0.0), keys["threshold"])
    shocks = Shocks(rate=rate, worn_rate=worn_rate, worn_from=worn_from)
    return build("wear-and-shocks", dice.costs(*_COSTS), shocks=shocks, **keys)


def _lead_time(is_timed: bool, dice: Any) -> Model:
    keys = _inspected(dice, is_timed)
    lead_time = keys["period"] * dice.edge(dice.log(0.1, 3), 0.0, 0.5, 1.0)
    return build("lead-time", dice.costs(*_COSTS), lead_time=lead_time, **keys)


def _worsening_repairs(is_timed: bool, dice: Any) -> Model:
    return build(
        "worsening-repairs",
        dice.costs(*_COSTS, "repair"),
        repairs=2,
        speedup=dice.edge(dice.log(1, 2), 1.0, 0.7),
        kept=law("beta", alpha=dice.log(0.5, 10), beta=dice.log(0.5, 10)),
        **_inspected(dice, is_timed),
    )


def _wear_and_age(is_timed: bool, dice: Any) -> Model:
    keys, exponent = _inspected(dice, is_timed), dice.edge(dice.log(0.7, 1.8), 1.0)
    period, ageing = keys["period"], keys["wear"]
    keys["wear"] = ageing.replace(exponent=exponent, shape=ageing.shape * period ** (1 - exponent))
    return build(
        "wear-and-age",
        dice.costs(*_COSTS, "repair"),
        age=period * dice.edge(dice.log(0.7, 6), 1, 3),
        shortest_period=period * dice.edge(dice.rng.uniform(0.25, 0.9), 0.5, 1.0),
        efficiency=dice.share(0.0, 1.0),
        **keys | {"threshold": keys["failure_level"] * dice.edge(dice.rng.uniform(0.2, 0.95), 1.0)},
    )


def _environment(is_timed: bool, dice: Any) -> Model:
    keys = _inspected(dice, is_timed)
    there, back = (dice.edge(dice.log(0.02, 30), 0.0) / keys["period"] for _ in range(2))
    keys["wear"] = keys["wear"].replace(shape=keys["wear"].shape * np.array([1, dice.log(0.2, 5)]))
    other = dice.edge(keys["failure_level"] * dice.share(), keys["threshold"])
    keys |= {"threshold": [keys["threshold"], other], "generator": [[-there, there], [back, -back]]}
    return build("environment", dice.costs(*_COSTS), **keys)


def _delay_time(family: str, is_timed: bool, dice: Any) -> Model:
    period = dice.unit()
    return build(
        "delay-time",
        dice.costs(*_COSTS[:3]),
        defect=dice.duration(family, period * dice.log(0.5, 15)),
        delay=dice.duration(family, period * dice.log(0.2, 5)),
        period=period,
        detection=dice.share(0.0, 1.0),
        time=period * dice.edge(dice.log(0.3, 10), 1, 4) if is_timed else None,
    )


def _system(count: int, dice: Any) -> Model:
    period = dice.unit()

    def unit() -> Unit:
        keys = _inspected(dice, False)
        return Unit(
            wear=keys["wear"].replace(shape=keys["wear"].shape * keys["period"] / period),
            failure_level=keys["failure_level"],
            threshold=keys["threshold"],
            opportunity=keys["threshold"] * dice.share(0.0, 1.0),
            **dice.costs("preventive", "corrective"),
        )

    return build(
        "system",
        dice.costs("inspection", "setup", "downtime"),
        units=[unit() for _ in range(count)],
        needed=dice.whole(1, count),
        period=period,
        time=period * dice.edge(dice.log(0.3, 15), 1, 4),
    )


_BOTH = (False,), (True,)

# By name: how to draw a case, and the arguments of each form.
DRAWS: dict[str, tuple] = {
    "wiener-wear": (_wiener, *_BOTH),
    "wear-and-shocks": (_wear_and_shocks, *_BOTH),
    "lead-time": (_lead_time, *_BOTH),
    "worsening-repairs": (_worsening_repairs, *_BOTH),
    "wear-and-age": (_wear_and_age, *_BOTH),
    "environment": (_environment, *_BOTH),
    "delay-time": (_delay_time, ("weibull", False), ("gamma", True), ("uniform", False)),
    "system": (_system, (2,), (2,), (3,)),
}
# The key for gradients, where it is not the threshold.
KEYS: dict[str, str] = {"delay-time": "period", "system": "units.0.threshold"}
