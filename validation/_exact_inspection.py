"""Exact series for inspection at a fixed period, with true readings and full replacement.

Wear only grows, so a life passes its k-th inspection if the gain over k periods is below the
threshold. Each chance of a life is thus one integral of a known law. The values at a time follow
from a discrete renewal equation, in the number of periods.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from renewal.models import GammaWear

# The prices of an inspection, of the two replacements and of downtime, that count one of them.
_COUNTS = ("inspections", "preventive_actions", "corrective_replacements", "downtime")


class _Period(NamedTuple):
    """The chances that a life begins a period, and is after `span` of it in some condition.

    The axes are the first life or a later one, and the inspections passed. `down` has a last axis
    of `times`, which are the nodes of a rule with these `weights`.
    """

    working: np.ndarray
    worn: np.ndarray
    failed: np.ndarray
    down: np.ndarray
    times: np.ndarray
    weights: np.ndarray
    span: float


def inspection_series(model: Any, nodes: int) -> dict[str, Any]:
    """All results of the model, by rules of this many nodes on each panel."""
    period, rate = float(model.period), model.discount_rate
    prices = [
        getattr(model.costs, k) for k in ("inspection", "preventive", "corrective", "downtime")
    ]
    count = 0 if model.time is None else math.floor(model.time / period * (1 + 1e-14))
    whole = _period(model, period, count, nodes)
    ends, down = whole.worn + whole.failed, (whole.down @ whole.weights).sum(axis=1)
    lengths = period * (whole.working + whole.failed).sum(axis=1)
    up, lasting = lengths - down, whole.worn[0].sum() / whole.failed[1].sum()
    values = {
        "cost_rate": _lives(whole, whole, prices, 0.0)[0][1].sum() / lengths[1],
        "long_run_unavailability": down[1] / lengths[1],
        "mttf": up[0] + lasting * up[1],
    }
    if rate:
        ended = _lives(whole, whole, prices, rate)[:2]
        kept = np.exp(-rate * period * np.arange(1, ends.shape[1] + 1))
        mean = _for_ever(ended[0].sum(axis=1), ends @ kept)
        square = _for_ever(ended[1].sum(axis=1) + 2 * ended[0] @ kept * mean[1], ends @ kept**2)
        values |= {"present_cost": mean[0], "present_cost_square": square[0]}
        values["equivalent_cost_rate"] = rate * mean[0]
    if model.time is None:
        return values

    # A time that is a multiple of the period but for rounding is that instant.
    rest = (model.time - count * period) * (model.time > count * period * (1 + 1e-14))
    last = _period(model, float(rest), count, nodes)
    values["availability"] = _renewed(last.working, ends)[0, count]
    values["reliability"] = _renewed(last.working, whole.worn)[0, count]
    totals = {name: (one, 0.0) for name, one in zip(_COUNTS, np.eye(4).tolist(), strict=True)}
    totals |= {"cost": (prices, 0.0)} | ({"discounted_cost": (prices, rate)} if rate else {})
    for name, (paid, discount) in totals.items():
        first, second, *going = _lives(whole, last, paid, discount)
        kept = np.exp(-discount * period * np.arange(1, ends.shape[1] + 1))
        mean = _renewed(going[0] + _after(first, np.ones_like(kept)), ends * kept)
        source = going[1] + _after(second, np.ones_like(kept)) + 2 * _after(first * kept, mean[1])
        values[name] = mean[0, count]
        if "cost" in name:
            values[f"{name}_square"] = _renewed(source, ends * kept**2)[0, count]
    return values


def _lives(whole: _Period, last: _Period, prices: Any, rate: float) -> list[np.ndarray]:
    """Two moments of the cost of the lives that end in each period, then of those in `last`."""
    inspection, preventive, corrective, downtime = prices
    begun = np.exp(-rate * whole.span * np.arange(whole.worn.shape[1] + 1))
    inspected = inspection * (np.cumsum(begun) - 1)

    def moments(period: _Period, well: Any, if_well: Any, if_failed: Any) -> list[np.ndarray]:
        price, left = downtime * begun[:-1], period.span - period.times
        weights = period.weights * np.exp(-rate * period.times)
        later = left * scipy.special.exprel(-rate * left) * np.exp(-rate * period.times)
        down, square = price * (period.down @ weights), price**2 * (period.down @ (weights * later))
        return [
            well * if_well + period.failed * if_failed + down,
            well * if_well**2 + period.failed * if_failed**2 + 2 * (if_failed * down + square),
        ]

    replaced = (inspected[1:] + price * begun[1:] for price in (preventive, corrective))
    so_far = inspected[:-1]
    return moments(whole, whole.worn, *replaced) + moments(last, last.working, so_far, so_far)


def _after(ends: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By the periods left: the mean of `values` in those that are left when a life has ended."""
    return np.array([np.convolve([0, *one], values)[: len(values)] for one in ends])


def _renewed(source: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return source + _after(ends, scipy.signal.lfilter([1.0], [1.0, *-ends[1]], source[1]))


def _for_ever(source: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return source + ends * source[1] / (1 - ends[1])


def _period(model: Any, span: float, count: int, nodes: int) -> _Period:
    """For at least `count` inspections, and as many as a life can pass."""
    law, speed, unit = _standard(model.wear)
    threshold, level, step = (
        unit * model.threshold,
        unit * model.failure_level,
        speed * model.period,
    )
    most = max(count, math.ceil((threshold + 10 * math.sqrt(threshold) + 30) / step)) + 1
    passed = law(step * np.arange(1, most)[:, None])
    times, weights = _rule(speed * span, 7, nodes)
    gain = law(np.maximum(speed * span, 1e-100))

    @cache
    def from_wear(start: float) -> list[np.ndarray]:
        # Both ends are singular, so each half counts from its own. The first panel is lumped at 0.
        room = threshold - start
        near, widths = _rule(max(room, 1e-100) / 2, 22, nodes)
        found = np.append(near[nodes:], room - near)
        dense = passed.pdf(found) * np.append(widths[nodes:], widths)
        chances = np.where(room > 0, np.hstack([passed.cdf(widths[:nodes].sum()), dense]), 0.0)
        chances = np.vstack([np.eye(1, chances.shape[1]), chances])
        to_threshold = np.concatenate([[room], room - near[nodes:], near])
        to_level = np.maximum(to_threshold + (level - threshold), 0.0)
        failed = gain.sf(to_level)
        worn = np.where(
            failed < 0.5,
            gain.sf(to_threshold) - failed,
            gain.cdf(to_level) - gain.cdf(to_threshold),
        )
        down = law(np.maximum(times, 1e-100)).sf(to_level[:, None])
        return [chances @ part for part in (gain.cdf(to_level), worn, failed, down)]

    working, worn, failed, down = map(
        np.array, zip(from_wear(float(unit * model.start)), from_wear(0.0), strict=True)
    )
    return _Period(working, worn, failed, down, times / speed, weights / speed, span)


def _standard(wear: Any) -> tuple[Callable[..., Any], float, float]:
    """The law of the gain by time, in units of time and wear that make its two moments 1."""
    if isinstance(wear, GammaWear):
        return scipy.stats.gamma, float(wear.shape), float(wear.inverse_scale)
    speed = float(wear.shape / wear.mean)
    return lambda t: scipy.stats.invgauss(1 / t, scale=t**2), speed, speed / float(wear.mean)


def _rule(length: float, depth: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule from 0 to `length`, with `depth` panels that shrink towards 0."""
    even = np.linspace(0, length, 3 + math.ceil(math.sqrt(length)))
    edges = np.concatenate([[0], even[1] * 0.25 ** np.arange(depth, 0, -1), even[1:]])
    (points, weights), halves = np.polynomial.legendre.leggauss(nodes), np.diff(edges)[:, None] / 2
    return np.ravel(edges[:-1, None] + halves * (1 + points)), np.ravel(halves * weights)
