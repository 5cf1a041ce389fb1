"""Whether lives contradict their fit: failures seen against failures expected, in bands.

The hazard that the fitted law gathers up to a failure is exponential if the fit is right, whatever
the covariates and the repairs. So a band expects as many failures as it holds of that hazard.
"""

import numpy as np
from scipy.special import chdtrc

from renewal.laws import Weibull
from renewal.models.fitting._likelihood import Values
from renewal.models.fitting._lives._data import Lives, ageing
from renewal.models.fitting._lives._laws import logs, name_of
from renewal.models.fitting._lives._likelihood import LifeForm
from renewal.models.fitting._wear._diagnostics import FALSE_ALARMS, p_is

_FEW_FAILURES = 10
_MOST_BANDS = 10


def diagnose_lives(lives: Lives, form: LifeForm, values: Values) -> list[str]:
    """A plain warning for each way in which the lives contradict the fit, or are too few."""
    notes = []
    if form.repairs not in (None, "minimal") and np.any(lives.entry > lives.before):
        notes.append("Systems are taken to have had no failure while they were not watched.")
    if "efficiency" in values.keys() - form.fix and values["efficiency"] in (0, 1):
        kind = "as-new" if values["efficiency"] else "minimal"
        notes.append(f"efficiency is best on its bound, so the fit is that of --repairs {kind}.")
    if lives.failures < _FEW_FAILURES:
        return [
            *notes,
            f"With only {lives.failures} failure{'s' * (lives.failures > 1)}, the law cannot be "
            "checked and the intervals are rough.",
        ]
    aged, law = ageing(lives, form.repairs)(values), form.law(values)
    start, end = -logs(law, aged.entry), -logs(law, aged.time)
    if (vague := np.flatnonzero(lives.failed & (lives.upper > lives.time))).size:
        # A failure in an interval gets a place there by the fitted law, with a fixed seed. So
        # do the units of a row with a count, in up to 200 parts.
        parts = np.minimum(lives.count[vague], max(1, min(200, 100_000 // vague.size))).astype(int)
        count = np.append(
            np.delete(lives.count, vague), np.repeat(lives.count[vague] / parts, parts)
        )
        rows = np.append(np.delete(np.arange(end.size), vague), np.repeat(vague, parts))
        ranks = np.arange(parts.sum()) - np.repeat(parts.cumsum() - parts, parts)
        shares = (ranks + np.random.default_rng(0).random(ranks.size)) / np.repeat(parts, parts)
        chances = np.repeat(np.expm1(logs(law, aged.upper[vague]) + end[vague]), parts)
        lives, start, end = lives.take(rows)._replace(count=count), start[rows], end[rows]
        end[-ranks.size :] -= np.log1p(shares * chances)

    other = "--law lognormal" if form.kind is Weibull else "--law weibull"
    claim = f"The lives do not follow the {name_of(form.kind)} law"
    remedy = f"Try {other}; --compare ranks all the laws."
    if form.repairs:
        claim = f"The failures do not follow {form.flags}"
        remedy = f"--compare ranks the kinds of repair. Or try {other}."
    tests = [(claim, "age", remedy, _in_hazard(lives, start, end))]
    if form.repairs:
        earlier = np.arange(end.size) - np.flatnonzero(lives.first)[lives.first.cumsum() - 1]
        tests += [
            (claim, "the time since a repair", remedy, _in_hazard(lives, 0 * end, end - start)),
            (claim, "the number of repairs", remedy, _in_groups(lives, earlier, end - start)),
        ]
    for name, column in zip(form.covariates, lives.covariates.T, strict=True):
        claim = f"The logarithm of the life is not linear in {name}"
        remedy = "Try its logarithm, or for a temperature the inverse of its kelvins."
        tests.append((claim, name, remedy, _in_groups(lives, column, end - start)))
    found = {}
    for claim, what, remedy, (seen, expected) in tests:
        if seen.size < 2 or not expected.all():
            continue
        deviance = 2 * np.sum(seen * np.log(seen / expected) - seen + expected)
        if (chance := chdtrc(seen.size - 1, deviance)) < FALSE_ALARMS:
            worst = int(np.argmax((seen - expected) ** 2 / expected))
            found[claim] = (
                f"{claim}: of {seen.size} bands of {what}, band {worst + 1} holds "
                f"{seen[worst]:.0f} failures where the fit predicts {expected[worst]:.0f} "
                f"({p_is(chance)}). {remedy}"
            )
    return [*notes, *found.values()]


def _bands(lives: Lives, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inner edges of bands that hold about ten failures or more, and how many each holds."""
    bands = int(np.clip(lives.failures // 10, 2, _MOST_BANDS))
    marks, kind = np.unique(marks[lives.failed], return_inverse=True)
    so_far = np.bincount(kind, lives.count[lives.failed]).cumsum()
    cuts = np.unique(np.searchsorted(so_far, so_far[-1] * np.arange(1, bands) / bands))
    cuts = cuts[cuts < marks.size - 1]
    # Midway between two failures, so that ages that were rounded fall on the right side.
    return (marks[cuts] + marks[cuts + 1]) / 2, np.diff([0, *so_far[cuts], so_far[-1]])


def _in_hazard(lives: Lives, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
    edges, seen = _bands(lives, end)
    up_to = [lives.count @ (np.minimum(end, at) - np.minimum(start, at)) for at in (*edges, np.inf)]
    return seen, np.diff(up_to, prepend=0.0)


def _in_groups(lives: Lives, marks: np.ndarray, hazard: np.ndarray) -> tuple[np.ndarray, ...]:
    edges, seen = _bands(lives, marks)
    return seen, np.bincount(np.searchsorted(edges, marks), lives.count * hazard)
