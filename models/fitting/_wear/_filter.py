"""The likelihood of noisy readings, by a filter on a grid of the reading's error.

A reading is the wear plus a normal error e, so a recorded gain d is the true gain plus e′ − e. The
filter carries the law of e given the readings so far, as masses on nodes a step h apart. One more
reading multiplies them by a Toeplitz matrix, so the work is linear in the readings.

Its entries are h times the density of the true gain where that is smooth across a step. Elsewhere
(near 0, where a gamma density is infinite, and for gains much narrower than the noise) the density
is averaged over a cubic B-spline, exactly, and the spline's own spread is taken out again. Nodes
are multiples of the noise, so the likelihood is smooth in it and tends to that of exact readings.

Raising a gamma rate by δ multiplies each density by a constant and exp(−δ · gain). Along a path all
errors but the first and the last cancel in that, so all rates of a unit can share their matrices.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import logsumexp

from renewal.models.fitting._wear._gains import Gains, GammaGains, log_peak
from renewal.models.fitting._wear._increments import Increments

# For each level, the step and the reach of the nodes, in deviations of the noise. On the first,
# the error is near 1e-5 a reading unless the noise dwarfs the gains; each next costs over twice.
GRIDS = ((0.4, 6.0), (0.2, 7.0), (0.1, 8.0))
# The Fourier transform of the cubic B-spline, inverted to sixth order.
_SHARPEN = np.array([0, -1, 2, -1, 0]) / 6 + np.array([1, -4, 6, -4, 1]) * 7 / 240 + np.eye(5)[2]
_RATE_NODES = 5
# Rates share their matrices while δ times the noise stays below this. At 2.3 the error of the
# filter is as without sharing, and at 5 the masses have moved off the first grid.
_MOST_TILT = 3.0
_ROWS_AT_ONCE = 500
_IMPOSSIBLE = 1e-250
# Taking out the spline's spread gives small negative masses beside a sharp edge, as after an exact
# start, and there they are right. Kept for long, they would grow in the tails.
_SIGNED_STEPS = 3


class Filtered(NamedTuple):
    """What the readings of each path say, for each of some rates that its unit may have.

    Attributes
    ----------
    log_likelihood
        Of each path.
    masses
        By path, rate and node: the joint law of the rate and the error of the last reading.
    rates
        By path and rate. Without variation there is one.
    """

    log_likelihood: np.ndarray
    masses: np.ndarray
    rates: np.ndarray


def filter_paths(
    data: Increments, values: dict[str, Any], level: int, shared: bool | None = None
) -> Filtered:
    """Filter every path. Units that vary are filtered at several rates, for a Gauss rule.

    Whether those are `shared` must not change between points that are differenced.
    """
    laws, noise = data.laws(values), values["noise"]
    rates, log_weights = _rates(data, laws, values)
    shared = can_share(data, values) if shared is None else shared
    runs = []
    for group in np.split(rates, 1 if shared else rates.shape[1], axis=1):
        middle = group[:, group.shape[1] // 2, None]
        tilts = group - middle
        logs, masses = _run(
            data, _at_rates(laws, middle[data.path, 0], values), noise, level, tilts
        )
        if tilts.any():
            shape, gain = (
                np.bincount(data.path, part)[:, None] for part in (laws.shape, data.gain)
            )
            logs += shape * np.log(group / middle) - tilts * gain
        runs.append((logs, masses))
    logs, masses = (np.concatenate(part, axis=1) for part in zip(*runs, strict=True))
    total = logsumexp(logs + log_weights, axis=1)
    return Filtered(total, masses * np.exp(logs + log_weights - total[:, None])[..., None], rates)


def can_share(data: Increments, values: dict[str, Any]) -> bool:
    """Whether the rates of each unit lie close enough to share their matrices."""
    spread = np.ptp(_rates(data, data.laws(values), values)[0], axis=1) / 2
    return bool(spread.max() * values["noise"] < _MOST_TILT)


def predicted_probabilities(data: Increments, values: dict[str, Any]) -> np.ndarray:
    """The chance of a reading below each one, given those before it and its unit's mean rate."""
    laws, noise, level = data.laws(values), values["noise"], 1
    if values.get("rate_variation"):
        found = filter_paths(data, values, 0)
        rate = np.sum(found.masses.sum(axis=2) * found.rates, axis=1)
        laws = _at_rates(laws, rate[data.path], values)
    errors = nodes(level)
    normal = np.exp(-(errors**2) / 2)
    offsets = noise * GRIDS[level][0] * np.arange(1 - errors.size, errors.size)
    chances = np.empty(data.gain.size)
    before = np.empty((data.gain.size, errors.size), np.float32)
    _run(data, laws, noise, level, np.zeros((data.path[-1] + 1, 1)), before)
    for rows in np.array_split(np.arange(chances.size), 1 + chances.size // _ROWS_AT_ONCE):
        below = _taken(laws, rows[:, None]).cdf(data.gain[rows, None] + offsets)
        by_node = sliding_window_view(below, errors.size, axis=1) @ (normal / normal.sum())
        chances[rows] = np.sum(by_node * before[rows], axis=1)
    return chances.clip(0.0, 1.0)


def level_for(data: Increments, values: dict[str, Any]) -> int:
    """The coarsest grid that resolves how well many readings pin down the wear, if any does."""
    own, noise = np.median(data.laws(values).moments()[1]), values["noise"] ** 2
    # The interval of a small sample reaches wear that scatters far less than the estimate says.
    own /= 1 + 3 * (data.gain.size < 500)
    # Kalman's steady variance, which a short path does not reach.
    steady = (np.sqrt(own * own + 4 * own * noise) - own) / 2
    known = np.sqrt(max(steady, noise / (1 + np.bincount(data.path).max())))
    steps = np.array([step for step, _ in GRIDS]) * values["noise"]
    return int(np.sum(steps > 0.7 * known))


def nodes(level: int) -> np.ndarray:
    """The errors that the filter knows, in deviations."""
    step, reach = GRIDS[level]
    return step * np.arange(-round(reach / step), round(reach / step) + 1)


def _at_rates(laws: Gains, rates: np.ndarray, values: dict[str, Any]) -> Gains:
    return GammaGains(laws.shape, rates) if values.get("rate_variation") else laws


def _rates(data: Increments, laws: Gains, values: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Hermite nodes in the log rate, around a rough posterior, and their log weights."""
    variation, rate = values.get("rate_variation", 0.0), values.get("rate", 1.0)
    if variation < 1e-4:
        return np.full((data.path[-1] + 1, 1), rate), np.zeros(1)
    shape, gain = np.bincount(data.path, laws.shape), np.bincount(data.path, data.gain)
    prior = variation**-2
    # Noise at both ends of a path makes its total worth less than its shape.
    worth = 1 / (1 + 2 * (values["noise"] * rate) ** 2 / shape)
    weight, size = prior + worth * shape, prior + worth * rate * np.maximum(gain, 0.0)
    scores, weights = np.polynomial.hermite_e.hermegauss(_RATE_NODES)
    width = weight[:, None] ** -0.5
    logs = np.log(weight / size)[:, None] + width * (scores - width / 2)
    log_prior = log_peak(prior) + prior * (logs - np.expm1(logs))
    return rate * np.exp(logs), log_prior + np.log(weights * width) + scores**2 / 2


def _run(
    data: Increments, laws: Gains, noise: float, level: int, tilts: np.ndarray, before: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """By path and δ, the log-likelihood and the last masses. `before` gets each step's."""
    errors, step = nodes(level), noise * GRIDS[level][0]
    normal = np.exp(-(errors**2) / 2) / (noise * np.sqrt(2 * np.pi))
    fresh, firsts = normal * step, data.firsts
    # Longest first, so that the paths that go on are always the first few.
    order = np.argsort(-np.diff(firsts, append=data.path.size), kind="stable")
    tilted = np.exp(-noise * tilts[order, :, None] * errors)
    masses = np.where(data.exact[firsts[order], None], errors == 0, fresh)[:, None] * tilted
    chances = np.empty((data.path.size, tilts.shape[1]))
    for rows, spans in _batches(data, order):
        kernels = _kernels(laws, rows, data.gain, step, errors.size)
        matrices = sliding_window_view(kernels, errors.size, axis=1)[:, :, ::-1]
        for rank, entries, paths in spans:
            if before is not None:
                before[rows[entries]] = masses[paths, 0]
            joint = masses[paths] @ np.ascontiguousarray(matrices[entries]) * normal
            chances[rows[entries]] = total = joint.sum(axis=2)
            if rank >= _SIGNED_STEPS and joint.min() < 0:
                total = np.maximum(joint, 0.0, out=joint).sum(axis=2)
            if not total.min() > _IMPOSSIBLE:
                # A reading beyond the nodes costs dearly, and the filter starts again from it.
                lost = ~(total > _IMPOSSIBLE)
                joint[lost], total[lost] = fresh, 1.0
            masses[paths] = joint / total[..., None]
    masses = (masses / tilted)[np.argsort(order)]
    total = np.maximum(masses.sum(axis=2), _IMPOSSIBLE)
    logs = np.add.reduceat(np.log(np.maximum(chances, _IMPOSSIBLE)), firsts)
    return logs + np.log(total), masses / total[..., None]


def _batches(
    data: Increments, order: np.ndarray
) -> Iterator[tuple[np.ndarray, list[tuple[int, slice, slice]]]]:
    """Increments by their rank in their path, in batches that fit the cache.

    With each come its runs of equal rank: that rank, their rows, and the paths that they move.
    """
    place = np.argsort(order)[data.path]
    rank = np.arange(place.size) - data.firsts[data.path]
    ordered = np.lexsort((place, rank))
    for start in range(0, place.size, _ROWS_AT_ONCE):
        rows = ordered[start : start + _ROWS_AT_ONCE]
        cuts = np.flatnonzero(np.diff(rank[rows], prepend=-1))
        lows, highs, firsts = cuts.tolist(), [*cuts[1:].tolist(), rows.size], rows[cuts]
        runs = zip(rank[firsts].tolist(), lows, highs, place[firsts].tolist(), strict=True)
        yield rows, [(n, slice(low, high), slice(at, at + high - low)) for n, low, high, at in runs]


def _kernels(
    laws: Gains, rows: np.ndarray, gain: np.ndarray, step: float, count: int
) -> np.ndarray:
    """For each row, the chances of the true gains that lead from one node to another."""
    laws = _taken(laws, rows[:, None])
    (mean, variance), x = laws.moments(), gain[rows, None] + step * np.arange(-3 - count, count + 4)
    deviation, inner = np.sqrt(variance), x[:, 4:-4]
    # The gain beyond which the density is smooth across a step.
    is_wide = np.maximum(deviation, variance / mean) > 2 * step
    is_clear = (mean > 3 * deviation) & (deviation > 2 * step)
    edge = np.select([is_clear, is_wide], [-np.inf, 8 * step], np.inf)
    kernels = np.where(
        inner > 0, step * np.exp(laws.log_density(np.where(inner > 0, inner, step))), 0.0
    )
    if not is_clear.all():
        cubes, at = np.zeros(x.shape), np.nonzero((x > 0) & (x < edge + 4.5 * step))
        cubes[at] = _taken(laws, (at[0], 0)).cubed_shortfall(x[at])
        averaged = sliding_window_view(np.diff(cubes, 4, axis=1), 5, axis=1) @ _SHARPEN
        kernels = np.where(inner > edge, kernels, averaged / (6 * step**3))
    return kernels


def _taken(laws: Gains, rows: Any) -> Gains:
    return type(laws)(*(part[rows] if np.ndim(part) else part for part in laws))
