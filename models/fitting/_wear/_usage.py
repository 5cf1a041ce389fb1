"""The chain of usage profiles, which moves once per unit of time, from the profiles at readings.

A row shows the profile that governs the time after it. Rows n units of time apart show a move of
Pⁿ, so P is a matter of counting if n is always 1, and is otherwise found by the EM algorithm. The
time in each profile between two such rows is taken at its mean, given the profiles at both.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from renewal import InputError
from renewal.models.fitting._estimate import Estimate, square_root
from renewal.models.fitting._readings import Paths, Readings

_MOST_PROFILES = 12
_MOST_STEPS = 3000
_FEW_STEPS = 5
# A move that is expected less often than this in all the data was never made.
_NEVER = 1e-2


class Usage(NamedTuple):
    """The profiles in their order, the chain, and each increment's share of time in each."""

    names: list[str]
    chain: Estimate
    shares: np.ndarray


def estimate_usage(readings: Readings, paths: Paths, confidence: float, log: list[str]) -> Usage:
    """Profiles are ordered by their names if those are numbers, and else from the mildest up."""
    names, profile = list(readings.profile_names), readings.profile
    assert profile is not None
    if not 2 <= (count := len(names)) <= _MOST_PROFILES:
        raise InputError(
            f"--profile needs from 2 to {_MOST_PROFILES} profiles, and the column has {count}"
        )
    rows = np.flatnonzero(~np.isnan(readings.time))
    rows = rows[np.lexsort((readings.time[rows], readings.unit[rows]))]
    states, seen = _filled(readings, rows, profile[rows], log)
    gaps = np.where(np.diff(readings.unit[rows]) == 0, np.diff(readings.time[rows]), 0.0)
    lengths, kind = np.unique(np.maximum(gaps.round(), 1).astype(int), return_inverse=True)
    notes = _check_gaps(gaps[gaps > 0])
    counts = np.zeros((lengths.size, count, count))
    np.add.at(counts, (kind, states[:-1], states[1:]), (gaps > 0) & seen[:-1] & seen[1:])
    if not (left := counts.sum(axis=(0, 2))).all():
        raise InputError(
            f"no row follows one in the profile '{names[left.argmin()]}', so the data determine "
            "neither its shape nor its transitions. Add rows, or merge it with another profile"
        )
    transition, visits = _most_likely(lengths, counts)
    if visits.min() < _FEW_STEPS:
        notes += (
            f"The profile '{names[visits.argmin()]}' held for only {visits.min():.0f} of "
            f"{visits.sum():.0f} units of time. Check its spelling, or merge it with another.",
        )

    shares = np.array([_shares(transition, length) for length in lengths])
    spent = gaps[:, None] * shares[kind, states[:-1], states[1:]]
    so_far = np.zeros((readings.time.size, count))
    so_far[rows[1:]] = np.cumsum(spent, axis=0)
    durations, gains = paths.increments()
    spent = so_far[paths.entry[paths.ends]] - so_far[paths.entry[paths.ends - 1]]

    order = _order(names, np.linalg.lstsq(spent, gains, rcond=None)[0])
    names, both = [names[at] for at in order], np.ix_(order, order)
    log.append(f"profiles, counted from 0: {', '.join(names)}; each holds from its row on")
    chain = _chain(
        transition[both], visits[order], lengths, counts[:, order][..., order], confidence
    )
    return Usage(names, chain._replace(notes=notes), spent[:, order] / durations[:, None])


def joined(wear: Estimate, chain: Estimate) -> Estimate:
    """One estimate of the wear and the chain, which are independent."""
    ends = None
    unlimited, widening = wear.unlimited, wear.widening
    if wear.ends is not None and chain.ends is not None:
        ends = np.tile(np.append(wear.point, chain.point), (len(wear.ends) + len(chain.ends), 2, 1))
        ends[: len(wear.ends), :, : wear.point.size] = wear.ends
        ends[len(wear.ends) :, :, wear.point.size :] = chain.ends
        unlimited = np.pad(wear.unlimited, ((0, 0), (0, chain.point.size)))
        widening = wear.widened(0, len(ends))
    return Estimate(
        wear.values | chain.values,
        block_diag(wear.covariance, chain.covariance),
        wear.log_likelihood + chain.log_likelihood,
        wear.free + chain.free,
        ends,
        wear.notes + chain.notes,
        unlimited,
        widening,
    )


def _filled(
    readings: Readings, rows: np.ndarray, states: np.ndarray, log: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's profile, and whether it counts as seen. A blank keeps the profile before it."""
    states, unit = states.copy(), readings.unit[rows]
    first, last = np.diff(unit, prepend=-1) != 0, np.diff(unit, append=-1) != 0
    blank = states < 0
    added = blank & readings.added(rows) & ~last
    states[added] = states[np.flatnonzero(added) + 1]
    if (lacking := first & ~last & (states < 0)).any():
        raise InputError(
            f"{readings.describe(rows[lacking.argmax()])}: the profile is missing. Fill it in"
        )
    if kept := int(np.sum(blank & ~first & ~last)):
        log.append(f"rows with no profile, which keep the one before: {kept}")
    known = np.maximum.accumulate(np.where(states < 0, 0, np.arange(states.size)))
    return states[known], ~(blank & (first | last))


def _check_gaps(gaps: np.ndarray) -> tuple[str, ...]:
    if np.median(gaps) < 0.75:
        raise InputError(
            f"a profile changes once per unit of time, and most rows are {np.median(gaps):.3g} "
            "apart. Count time in a smaller unit, so that rows lie whole numbers apart"
        )
    notes = []
    if np.abs(gaps - gaps.round()).max() > 0.01:
        notes.append("Some rows are not a whole time apart. The transitions use the nearest.")
    if gaps.max() >= 1.5:
        notes.append(
            "The profile is not known at every unit of time. The time in each is taken at its "
            "mean, so changes that were not seen count as scatter, and lower shape and rate."
        )
    return tuple(notes)


def _slope(transition: np.ndarray, change: np.ndarray, length: int) -> np.ndarray:
    """The derivative of Pⁿ along a change of P, as a corner of a block matrix's power."""
    block = np.block([[transition, change], [np.zeros_like(change), transition]])
    return np.linalg.matrix_power(block, length)[: len(change), len(change) :]


def _most_likely(lengths: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The transition matrix, and how many steps began in each profile."""
    moves = counts.sum(axis=0) + np.diag((lengths - 1) @ counts.sum(axis=2))
    for _ in range(_MOST_STEPS if lengths[-1] > 1 else 0):
        transition = moves / moves.sum(axis=1, keepdims=True)
        before, moves = moves, np.zeros_like(moves)
        for length, seen in zip(lengths, counts, strict=True):
            chances = np.linalg.matrix_power(transition, length)
            moves += transition * _slope(transition.T, seen / np.maximum(chances, 1e-300), length)
        if np.abs(moves - before).max() < 1e-5:
            break
    else:
        if lengths[-1] > 1:
            raise _too_far_apart()
    moves[moves < _NEVER] = 0.0
    return moves / moves.sum(axis=1, keepdims=True), moves.sum(axis=1)


def _too_far_apart() -> InputError:
    return InputError(
        "the data do not determine transition: the profile changes too often between two rows. "
        "Add rows for the profile at the times between; their level may be empty"
    )


def _shares(transition: np.ndarray, length: int) -> np.ndarray:
    """By the profiles at both ends, the mean share of `length` steps that begin in each."""
    picks = np.eye(len(transition))
    steps = np.stack([_slope(transition, pick[:, None] * transition, length) for pick in picks], -1)
    total = steps.sum(axis=-1, keepdims=True)
    return np.where(total > 0, steps / np.where(total > 0, total, 1.0), picks[:, None])


def _order(names: list[str], speeds: np.ndarray) -> np.ndarray:
    try:
        return np.argsort([float(name) for name in names])
    except ValueError:
        return np.argsort(speeds)


def _chain(
    transition: np.ndarray,
    visits: np.ndarray,
    lengths: np.ndarray,
    counts: np.ndarray,
    confidence: float,
) -> Estimate:
    """The estimate, with Wilson's interval for each chance that is not the largest of its row."""
    size, picks = len(transition), np.eye(len(transition))
    largest = transition.argmax(axis=1)
    entries = [(i, j) for i, j in np.ndindex(size, size) if j != largest[i]]
    changes = np.array([np.outer(picks[i], picks[j] - picks[largest[i]]) for i, j in entries])
    chances = np.array([transition[entry] for entry in entries])
    made = chances > 0
    information, height = np.zeros((made.sum(), made.sum())), 0.0
    for length, seen in zip(lengths, counts, strict=True):
        power = np.maximum(np.linalg.matrix_power(transition, length), 1e-300)
        slopes = np.reshape(
            [_slope(transition, one, length) for one in changes[made]], (-1, size**2)
        )
        information += slopes * (seen.sum(axis=1)[:, None] / power).ravel() @ slopes.T
        height += np.sum(seen * np.log(power))
    if made.any() and np.linalg.eigvalsh(information)[0] < 1:
        raise _too_far_apart()
    covariance = np.zeros((len(entries), len(entries)))
    covariance[np.ix_(made, made)] = np.linalg.inv(information)

    worth = np.array([visits[i] for i, _ in entries])
    worth[made] = (chances * (1 - chances))[made] / np.diag(covariance)[made]
    z = -ndtri((1 - confidence) / 2)
    reach = z * np.sqrt(chances * (1 - chances) / worth + (z / (2 * worth)) ** 2)
    limits = (chances + z * z / (2 * worth) + np.outer([-1, 1], reach)) / (1 + z * z / worth)
    ends = np.tile(transition, (len(entries), 2, 1, 1))
    for end, (i, j), limit in zip(ends, entries, limits.T.clip(0.0, 1.0), strict=True):
        # The rest of the row gives way in proportion.
        end[:, i] *= ((1 - limit) / (1 - transition[i, j]))[:, None]
        end[:, i, j] = limit
    spread = changes.reshape(len(entries), -1).T @ square_root(covariance)
    ends = ends.reshape(len(entries), 2, -1)
    return Estimate({"transition": transition}, spread @ spread.T, height, len(entries), ends)
