"""References for Models I and II: Nyström's method in the margin, and Laplace inversion in time.

In standard units, the alarm from a margin m comes at r and the team finds the gain z with density

    h = −f_(r+τ)(z) ∂/∂ε I_(m/z)(r + ε, τ − ε) at ε = 0,

for the incomplete beta function I. The rules suit a new system with a long delay, whose densities
vanish smoothly where they end. The inversion is Euler summation (Abate and Whitt, 1995).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

_DAMPING, _TERMS, _AVERAGED = 20.0, 100, 40


def results(model: Any) -> dict[str, float]:
    """Availability, reliability and cost at the time, the cost rate and the mean life."""
    shape, costs, cycle = float(model.wear.shape), model.costs, _cycle(model)
    time, size = shape * float(model.time), len(cycle.failed)
    prices = costs.corrective * cycle.failed + (costs.repair + costs.preventive) * cycle.replaced
    prices += costs.repair * cycle.held.sum(axis=1)

    def lives(s: complex) -> list[Any]:
        """Transforms over one life of its failure, replacement, prices, downtime and length."""
        weights = cycle.weights * np.exp(-s * cycle.arrival)
        down = cycle.down @ weights + cycle.early @ np.exp(-s * cycle.early_times)
        length = (cycle.failed + cycle.replaced + cycle.held.sum(axis=1)) * cycle.arrival
        visits = np.linalg.solve(np.eye(size) - (cycle.held @ weights).T, np.eye(size)[-1])
        ends = [visits @ part @ weights for part in (cycle.failed, cycle.replaced, prices, length)]
        return [*ends, visits @ down]

    def transforms(s: complex) -> np.ndarray:
        failed, replaced, paid, _, down = lives(s)
        going_on = np.array([down, (paid + costs.downtime / shape * down) / s])
        return np.append(going_on / (1 - failed - replaced), (down + failed / s) / (1 - replaced))

    counts = np.arange(_TERMS + _AVERAGED + 1)
    terms = np.array([transforms((_DAMPING / 2 + 1j * np.pi * k) / time).real for k in counts])
    sums = np.cumsum(terms * (-1.0) ** counts[:, None], axis=0) - terms[0] / 2
    mean = stats.binom.pmf(np.arange(_AVERAGED + 1), _AVERAGED, 0.5) @ sums[_TERMS:]
    down_now, cost, has_failed = mean * np.exp(_DAMPING / 2) / time
    failed, _, paid, length, down = lives(0.0)
    return {
        "availability": 1 - down_now,
        "reliability": 1 - has_failed,
        "cost": cost,
        "cost_rate": (shape * paid + costs.downtime * down) / length,
        "mttf": (length - down) / failed / shape,
    }


class _Cycle(NamedTuple):
    """Densities by margin, the new system's last, and by the time of the arrival."""

    arrival: np.ndarray
    weights: np.ndarray
    failed: np.ndarray
    replaced: np.ndarray
    held: np.ndarray  # with the next margin, times its weight, as a middle axis
    down: np.ndarray  # the chance of being down at that time, before any arrival
    early_times: np.ndarray
    early: np.ndarray  # the same within the first delay, times the weights of these times


def _cycle(model: Any) -> _Cycle:
    rate, share = float(model.wear.inverse_scale), float(model.efficiency)
    top, room = rate * float(model.threshold), rate * float(model.failure_level - model.threshold)
    delay, by_age = float(model.wear.shape * model.delay), model.repair == "age"
    holds_from = delay * (1 - share) / share
    steps = np.array([0, 0.1, 0.4, 1.5, 4, 7.5, 11, holds_from])
    alarm, weights = _gauss(np.concatenate([steps[:-1], holds_from + steps, [36, 45, 60]]), 16)
    highest = top if by_age else share * top
    nodes, widths = _gauss(highest * np.array([0, 1e-7, 1e-5, 1e-3, 0.02, 0.15, 0.5, 1]), 8)
    margins = np.append(nodes, top)[:, None]

    def overshoots(margin: Any, alarm: Any, low: Any, high: Any) -> np.ndarray:
        """The density of the alarm, with an overshoot between two levels."""
        unit, sizes = _gauss(np.array([0.0, 1.0]), 24 if np.max(high) <= room else 40)
        at = (low + (high - low) * x for x in unit)
        parts = (
            size * _density(margin, alarm, delay, x) for size, x in zip(sizes, at, strict=True)
        )
        return (high - low) * sum(parts, np.zeros(()))

    survived = overshoots(margins, alarm, 0.0, room)
    failed = overshoots(margins, alarm, room, room + 4 * delay)
    origin, target = margins[:, :, None], nodes[:, None]
    if by_age:
        since = np.maximum(share * (alarm - holds_from), 1e-9)
        before = stats.gamma.pdf(origin - target, (1 - share) * (alarm + delay))
        held = before * overshoots(target, since, 0.0, room) * (alarm > holds_from)
    else:
        over = (share * origin - target) / (1 - share)
        held = _density(origin, alarm, delay, np.maximum(over, 1e-9)) / (1 - share)
    held = np.pad(held * widths[:, None], ((0, 0), (0, 1), (0, 0)))

    # Down at τ + r: below the threshold at r, and past the failure level after a further gain.
    unit, sizes = _gauss(np.array([0, 1e-5, 1e-3, 0.03, 0.3, 1]), 10)
    below = origin * unit[:, None]
    too_low = stats.gamma.pdf(origin + room - below, delay) * special.gammainc(alarm, below)
    down = special.gammainc(alarm, margins) * special.gammaincc(delay, room)
    down -= margins * (sizes @ too_low)
    times, sizes = _gauss(np.linspace(0, delay, 4), 14)
    early = special.gammaincc(times, margins + room) * sizes
    return _Cycle(alarm + delay, weights, failed, survived - held.sum(1), held, down, times, early)


def _density(margin: Any, alarm: Any, delay: float, over: Any) -> np.ndarray:
    gain, step = margin + over, np.minimum(alarm / 2, 3e-5)
    low, high = (special.betainc(alarm + e, delay - e, margin / gain) for e in (step, -step))
    return stats.gamma.pdf(gain, alarm + delay) * (high - low) / (2 * step)


def _gauss(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    unit, weights = np.polynomial.legendre.leggauss(count)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (unit + 1)).ravel(), (halves * weights).ravel()
