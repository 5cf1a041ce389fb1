"""References for sequential checking with fixed intervals and gamma stops.

The long run comes from the Laplace transform of R. At a time, the histories are listed instead:
after some intervals and k stops, the clock shows a known sum plus a gamma variable.
"""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import integrate, linalg, optimize, stats


def results(model: Any) -> dict[str, float]:
    """R(t), its rate and constant of decay, and the mean time to failure."""
    rates, good, start = model.generator, int(model.good_states), int(model.start)
    intervals = [float(law.value) for law in model.inspection]
    shape, rate = float(model.maintenance.shape), float(model.maintenance.rate)
    states = np.arange(len(rates))
    seen = np.array([linalg.expm(rates * intervals[i])[i] for i in states])
    kept, stopped = seen * (states < good), seen[:, good:] @ model.restart

    def transforms(s: float) -> tuple[np.ndarray, np.ndarray]:
        """Of the moves from each state, and of the time alive until the next interval begins."""
        wait, stop = np.exp(-s * np.array(intervals)), (1 + s / rate) ** -shape
        shifted = rates - s * np.eye(len(rates))
        running = (wait[:, None] * seen - np.eye(len(rates))) @ np.linalg.inv(shifted).sum(axis=1)
        in_stop = -np.expm1(-shape * np.log1p(s / rate)) / s if s else shape / rate
        return wait[:, None] * (kept + stop * stopped), running + wait * stopped.sum(1) * in_stop

    def leading(s: float) -> tuple[float, np.ndarray, np.ndarray]:
        roots, left, right = linalg.eig(transforms(s)[0], left=True)
        top = roots.real.argmax()
        return roots[top].real, left[:, top].real, right[:, top].real

    pole = optimize.brentq(lambda s: leading(s)[0] - 1, -0.05, 0, xtol=1e-17)
    _, left, right = leading(pole)
    slope = (transforms(pole - 1e-5)[0] - transforms(pole + 1e-5)[0]) / 2e-5
    moves, alive = transforms(0.0)
    return {
        "reliability": _reliability(model, intervals, kept, stopped),
        "asymptotic_failure_rate": -pole,
        "asymptotic_constant": right[start] * left @ transforms(pole)[1] / (left @ slope @ right),
        "mttf": np.linalg.solve(np.eye(len(rates)) - moves, alive)[start],
    }


def _reliability(model: Any, intervals: list[float], kept: Any, stopped: Any) -> float:
    """1 less the chance of failing in each interval that can begin before the time."""
    time, law = float(model.time), model.maintenance

    def fails(state: int, span: float) -> float:
        return 1 - linalg.expm(model.generator * min(span, intervals[state]))[state].sum()

    def fails_after_stops(state: int, left: float, stops: int) -> float:
        if not stops:
            return fails(state, left)
        delay, whole = stats.gamma(stops * law.shape, scale=1 / law.rate), left - intervals[state]
        cut = integrate.fixed_quad(
            np.vectorize(lambda x: delay.pdf(x) * fails(state, left - x)), max(whole, 0), left, n=16
        )
        return cut[0] + delay.cdf(whole) * fails(state, left)

    # The chance that an interval begins, by the time spent running, the stops and the state.
    begins: dict[tuple[float, int, int], float] = defaultdict(float)
    begins[0.0, 0, int(model.start)], failed = 1.0, 0.0
    while begins and (first := min(begins))[0] < time:
        (ran, stops, state), chance = first, begins.pop(first)
        failed += chance * fails_after_stops(state, time - ran, stops)
        for more, moves in enumerate((kept, stopped)):
            for after in np.flatnonzero(moves[state]).tolist():
                begins[ran + intervals[state], stops + more, after] += chance * moves[state, after]
    return 1 - failed
