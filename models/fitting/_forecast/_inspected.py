"""Sampled futures of worn units under the inspection model, from what their readings say."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from renewal import InputError
from renewal.models.fitting._likelihood import Values
from renewal.models.fitting._lives._histories import MOST_EVENTS
from renewal.models.fitting._wear._gains import gains_over, solve_rising, stays_below


class Worn(NamedTuple):
    """Each copy of each unit. One that has failed is at the failure level."""

    wear: np.ndarray
    age: np.ndarray
    rate: np.ndarray


def present_wear(outlook: Any, model: Any, copies: int) -> Worn:
    """Copies of the fleet as it may be now, one after the other. The seed is fixed."""
    rng, fleet, states = np.random.default_rng(0), outlook.fleet, outlook.states
    unit = np.tile(np.arange(fleet.time.size), copies)
    # The chances of each unit add up to 1. Its copies are spread evenly over them.
    shares = (rng.permuted(np.indices((copies, fleet.time.size))[0], axis=0).ravel() + 0.5) / copies
    rows = np.searchsorted(states.chance.cumsum(), unit + shares)
    level, unread = float(model.failure_level), fleet.pace * fleet.unread[unit]
    lowest = -np.inf if "drift" in outlook.values else 0.0
    wear = np.clip(states.wear[rows] - outlook.failure + level, lowest, level)
    rate = rng.gamma(states.weight[rows]) / states.size[rows]
    state, late = Worn(wear, outlook.units.last.age[unit], rate), np.flatnonzero(unread)
    wear[late] = _worn_on(
        Worn(*(part[late] for part in state)), unread[late], outlook.values, level, rng
    )
    return state._replace(age=state.age + unread)


def inspected(model: Any, values: Values, state: Worn) -> Iterator[tuple[Any, ...]]:
    """Events up to the model's time: a name, the copies, when, until when, and a price."""
    rng, costs, level = np.random.default_rng(1), model.costs, float(model.failure_level)
    unit, clock = np.arange(state.wear.size), np.zeros(state.wear.size)
    prior = max(values.get("rate_variation", 0.0), 1e-5) ** -2
    for _ in range(MOST_EVENTS):
        wait = np.full(unit.size, model.period)
        if model.shortest_period is not None:
            wait = np.interp(
                state.wear, [0, model.shortest_from], [model.period, model.shortest_period]
            )
        wear = _worn_on(state, wait, values, level, rng)
        failed, end = wear >= level, clock + wait
        read = wear + model.noise * rng.standard_normal(unit.size)
        acted = ~failed & (read >= model.threshold)
        instant = _instant(
            Worn(*(part[failed] for part in state)), wait[failed], values, level, rng
        )
        yield "inspections", unit, end, None, costs.inspection
        yield "preventive_actions", unit[acted], end[acted], None, costs.preventive
        yield "corrective_replacements", unit[failed], end[failed], None, costs.corrective
        yield "downtime", unit[failed], clock[failed] + instant, end[failed], costs.downtime
        wear = np.where(failed, 0.0, wear * (1 - acted * model.efficiency))
        is_new, rate = failed | acted, state.rate.copy()
        rate[is_new] = rng.gamma(prior, values.get("rate", 1.0) / prior, is_new.sum())
        if not (going := np.flatnonzero(end < np.max(model.time))).size:
            return
        state = Worn(*(part[going] for part in (wear, ~is_new * (state.age + wait), rate)))
        unit, clock = unit[going], end[going]
    raise InputError(f"a unit has over {MOST_EVENTS} inspections, which is too many to sample")


def _gains(state: Worn, time: np.ndarray, values: Values) -> Any:
    return gains_over(values | {"rate": state.rate}, state.age, time)


def _worn_on(state: Worn, time: np.ndarray, values: Values, level: float, rng: Any) -> np.ndarray:
    """The wear after a time, or the failure level if it was reached on the way."""
    gains, margin = _gains(state, time, values), level - state.wear
    if "drift" not in values:
        gain = rng.gamma(gains.shape) / gains.rate if "rate" in values else rng.wald(*gains)
        return np.minimum(state.wear + gain, level)
    gain = rng.normal(gains.mean, np.sqrt(gains.variance))
    # The chance that a Brownian bridge has touched the level is the exponential of minus this.
    distance = 2 * margin * (margin - gain) / gains.variance
    return np.where(rng.exponential(size=gain.size) >= distance, level, state.wear + gain)


def _instant(state: Worn, wait: np.ndarray, values: Values, level: float, rng: Any) -> np.ndarray:
    """When units failed, given that they did so within a wait."""

    def failed_by(time: np.ndarray) -> np.ndarray:
        return 1 - stays_below(_gains(state, time, values), level - state.wear)

    wanted = rng.random(wait.size) * failed_by(wait)
    return solve_rising(lambda time: failed_by(time) - wanted, 1e-12 * wait, wait, 4)
