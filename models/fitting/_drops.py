"""Falls of a level that are too large for noise, as when a unit was replaced with no mark."""

import numpy as np
from scipy.special import stdtrit

# At most about this share of data sets with normal noise hold a fall that is taken for a drop.
_FALSE_ALARMS = 0.005
# The median absolute deviation is worth this share of the observations, and this many deviations.
_EFFICIENCY, _DEVIATIONS = 0.37, 0.6745
# A stray reading is undone by a neighbouring change of about its own size.
_UNDONE = 0.6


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
