"""Levels that fall: a measure that declines, replacements with no mark, and wrong readings."""

import bisect
import math
from typing import Any

import numpy as np
from scipy.special import stdtrit

from renewal.models.fitting._options import Options
from renewal.models.fitting._reading._questions import Choice, Unclear

# At most about this share of data sets with normal noise hold a fall that is taken for a drop.
_FALSE_ALARMS = 0.005
# The median absolute deviation is worth this share of the observations, and this many deviations.
_EFFICIENCY, _DEVIATIONS = 0.37, 0.6745
# A stray reading is undone by a neighbouring change of about its own size.
_UNDONE = 0.6


def without_falls(
    readings: Any, order: np.ndarray, path: np.ndarray, options: Options, log: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The readings in `order` and their paths, with a remedy for falls that wear cannot give."""
    level, may_fall, remedy = readings.level[order], options.form.may_fall, options.decreases
    change, within = options.sign * np.diff(level), np.diff(path) == 0

    def unclear(steps: np.ndarray, cause: str, *choices: Choice) -> Unclear:
        at, count = int(steps.argmax()), int(steps.sum())
        return Unclear(
            f"{readings.describe(order[at + 1])}: the level "
            f"{'de' if level[at + 1] < level[at] else 'in'}creases from {level[at]:.15g} to "
            f"{level[at + 1]:.15g}{f' (the first of {count} such steps)' * (count > 1)}{cause}",
            choices,
        )

    falls, rises = within & (change < 0), within & (change > 0)
    drops, judged = np.zeros(change.size, bool), change.copy()
    if options.process == "wiener" and (steps := np.diff(readings.time[order])[within]).size:
        # Its scatter grows with the root of the time between readings.
        judged[within] = (change[within] - steps * np.median(change[within] / steps)) / steps**0.5
    # A few large drops are replacements that were not marked, and never noise.
    if (remedy == "refuse" or may_fall) and 0 < falls.sum() <= 2 * rises.sum():
        drops = large_drops(judged, within) & falls
    if drops.any() and remedy != "replacement":
        is_noisy = options.noise or (not may_fall and bool(np.any(falls & ~drops)))
        raise unclear(
            drops,
            ". That is far more than an error of reading, and looks like a replacement that is not "
            "marked. Mark each in a column and name it with --replaced, or add --decreases "
            "replacement",
            ("each large jump is a replacement", {"decreases": "replacement", "noise": is_noisy}),
        )
    readings.report(log, "large drops taken as replacements", order[1:][drops])
    falls &= ~drops
    # Noise makes many levels fall, and a replacement makes one fall far.
    on_the_whole = change[within & ~drops].sum() < 0 and (may_fall or not rises.any())
    if falls.sum() > 1 and (on_the_whole or falls.sum() > max(2, 2 * rises.sum())):
        way, advice = "fall", "If they measure what is left, add --falling, or give the loss"
        if options.falling:
            way, advice = "rise", "Leave out --falling"
        choice = f"the levels {way} with wear", {"falling": not options.falling}
        raise unclear(falls, f", and the levels {way} on the whole. {advice}", choice)
    if may_fall or not falls.any():
        return order, path + np.append(0, np.cumsum(drops))[: path.size]
    if remedy == "replacement":
        readings.report(log, "decreases taken as replacements", order[1:][falls])
        return order, path + np.append(0, np.cumsum(falls))
    if remedy == "skip":
        kept = np.ones(level.size, bool)
        for faulty in np.unique(path[1:][falls]):
            span = slice(*np.searchsorted(path, [faulty, faulty + 1]))
            kept[span] = longest_rise((options.sign * level[span]).tolist())
        readings.report(log, "readings out of order with the others, left out", order[~kept])
        return order[kept], path[kept]
    raise unclear(
        falls,
        ", and wear is never undone. If the readings have errors, add --noise. To mark a "
        "replacement, put 'yes' in a column 'replaced' at the first reading after it. Or choose a "
        "remedy with --decreases",
        ("the readings have errors", {"noise": True}),
        ("the wear itself may fall back", {"process": "wiener"}),
        ("each such step is a replacement", {"decreases": "replacement"}),
        ("a few readings are wrong, and may be left out", {"decreases": "skip"}),
    )


def large_drops(change: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Which changes between neighbouring readings are such drops, of those `within` a path.

    Wear only adds to the scatter of the changes, so their robust deviation bounds that of noise.
    """
    gains = change[within]
    if gains.size < 4 or gains.min() >= 0:
        return np.zeros(change.size, bool)
    deviation = np.median(np.abs(gains - np.median(gains))) / _DEVIATIONS
    if deviation < 1e-9 * np.ptp(gains):
        # Most changes are alike on a coarse gauge, whose step is then the measure.
        deviation = np.abs(gains[gains != 0]).min() / 2
    limit = deviation * stdtrit(_EFFICIENCY * gains.size, _FALSE_ALARMS / gains.size)
    padded = np.pad(np.where(within, change, 0.0), 1)
    drops = within & (change < limit) & (np.maximum(padded[:-2], padded[2:]) < -_UNDONE * change)
    # Where most changes fall, the measure is one that declines.
    return drops & (3 * drops.sum() <= gains.size)


def longest_rise(levels: list[float]) -> list[bool]:
    """Which levels form the longest series that never falls; of several, the earliest."""
    # From the end: the highest first level, negated, of a series of each length.
    firsts: list[float] = []
    lengths = []
    for level in reversed(levels):
        lengths.append(length := bisect.bisect_right(firsts, -level))
        firsts[length : length + 1] = [-level]
    kept, wanted, last = [], len(firsts) - 1, -math.inf
    for level, length in zip(levels, reversed(lengths), strict=True):
        kept.append(length == wanted and level >= last)
        if kept[-1]:
            wanted, last = wanted - 1, level
    return kept
