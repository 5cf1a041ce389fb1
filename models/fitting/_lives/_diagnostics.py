"""What the lives say without a law, and whether they contradict the fitted one."""

import numpy as np
from scipy.special import chdtrc

from renewal.laws import Law
from renewal.models.fitting._lives._data import Lives

_FALSE_ALARMS = 0.005
_FEW_FAILURES = 10
_MOST_BINS = 10


def kaplan_meier(lives: Lives) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ages of failures, the survival after each, and Greenwood's variance of its logarithm.

    A unit is at risk after its entry and up to its time, and also at an entry at which it fails.
    """
    ages, kind = np.unique(lives.time[lives.failed], return_inverse=True)
    failures = np.bincount(kind, lives.count[lives.failed])

    def before(times: np.ndarray) -> np.ndarray:
        order = np.argsort(times)
        return np.append(0, lives.count[order].cumsum())[np.searchsorted(times[order], ages)]

    at_risk = before(np.minimum(lives.entry, np.nextafter(lives.time, 0))) - before(lives.time)
    variance = failures / (at_risk * np.maximum(at_risk - failures, 1))
    return ages, np.cumprod(1 - failures / at_risk), variance.cumsum()


def diagnose_lives(lives: Lives, law: Law) -> list[str]:
    """A plain warning for each way in which the lives contradict the fit, or are too few."""
    if lives.failures < _FEW_FAILURES:
        return [
            f"With only {lives.failures} failure{'s' * (lives.failures > 1)}, the law cannot be "
            "checked and the intervals are rough."
        ]
    # Failures seen against failures expected, in bands of age that hold about ten or more.
    start, end = (-law.log_survival(ages) for ages in (lives.entry, lives.time))
    bins = int(np.clip(lives.failures // 10, 2, _MOST_BINS))
    marks, kind = np.unique(end[lives.failed], return_inverse=True)
    so_far = np.bincount(kind, lives.count[lives.failed]).cumsum()
    cuts = np.unique(np.searchsorted(so_far, lives.failures * np.arange(1, bins) / bins))
    cuts = cuts[cuts < marks.size - 1]
    # Midway between two failures, so that ages that were rounded fall on the right side.
    edges = [0.0, *(marks[cuts] + marks[cuts + 1]) / 2, np.inf]
    seen = np.diff([0, *so_far[cuts], lives.failures])
    expected = np.diff(
        [lives.count @ (np.minimum(end, at) - np.minimum(start, at)) for at in edges]
    )
    if not cuts.size or not expected.all():
        return []
    deviance = 2 * np.sum(seen * np.log(seen / expected) - seen + expected)
    if (chance := chdtrc(cuts.size, deviance)) > _FALSE_ALARMS:
        return []
    worst = int(np.argmax((seen - expected) ** 2 / expected))
    other = "--law lognormal" if law.name == "weibull" else "--law weibull"
    return [
        f"The lives do not follow the {law.name} law: of {seen.size} bands of age, band "
        f"{worst + 1} holds {seen[worst]:.0f} failures where it predicts {expected[worst]:.0f} "
        f"({'p < 1e-6' if chance < 1e-6 else f'p = {chance:.1g}'}). Try {other}; --compare ranks "
        "all the laws."
    ]
