"""The papers' numbers: printed, computed, and why they differ.

What is checked is the computed figure against an independent one, never against the printed one.
The programs in `renewal.validation.references` give the independent optima.
Mercier & Roussignol print no numbers.
"""

from collections.abc import Iterator
from functools import partial

from renewal import Model, Result, optimize
from renewal.models.passage import mean_passage_time
from renewal.validation import _cases as base
from renewal.validation._build import wear
from renewal.validation._simulate import simulate
from renewal.validation._suite import _shares
from renewal.validation._suite._checks import Check, Task, agreement, statistical
from renewal.validation._suite._solving import solved

_REPRODUCED = "reproduced"
_FLAT = "the optimum is flat, and the printed search stopped short of it"
_FACTORIAL = "the normalising sums of (8) and (9) carry a stray 1 / i!"

# The printed and the independent figures: the best thresholds, and last the value there.
MONITORING = {
    (1, 0.5): ((13.6012, 0.3094), (13.60157, 0.3094196), "reproduced, to 4e-4 in the threshold"),
    (2, 1): ((14.1137, 0.3027), (14.13126, 0.3027557), _FLAT),
    (4, 2): ((14.5656, 0.2976), (14.60492, 0.2977222), _FLAT),
}
UNITS = {
    "separate": ((2.34, 3.75, 12.09), (2.34024, 3.75244, 12.0888794), _REPRODUCED),
    "joint": ((2.21, 3.61, 10.46), (2.49714, 4.12904, 9.4491761), _FACTORIAL),
}
KEY_ERROR, VALUE_ERROR = 2e-5, 1e-7
_USAGE = {
    "keep": "not reproduced when, as the text says, usage is kept",
    "restart": "the nearest reading found: each life restarts usage",
}
_USAGE_PATHS = 6_500_000


def tasks(thorough: bool, seed: int) -> Iterator[Task]:
    """One task for each table or figure."""
    yield Task(base.REPAIR, "section 5", _passage)
    yield from _shares.tasks(thorough, seed)
    for (shape, rate), figures in MONITORING.items():
        model = base.MONITORING.replace(wear=wear(shape, rate))
        run = partial(_optimum, model, "long_run_unavailability", *figures)
        yield Task(model, f"Table 1, shape {shape}", run)
    for policy, row in UNITS.items():
        model = base.UNITS.replace(policy=policy)
        yield Task(model, f"Table I, {policy}", partial(_optimum, model, "cost_rate", *row))
    yield Task(base.UNITS, "Table I, corrective", _corrective)
    for reading in _USAGE:
        yield Task(base.HBM, f"Figure 2, {reading}", partial(_usage, reading, seed))


def _passage() -> Iterator[Check]:
    # Far from 0, the mean passage time is (βL + 1/2) / α but for terms in exp(−βL).
    found = float(mean_passage_time(base.REPAIR.wear, 10))
    note = "the paper gives its figure as an approximation"
    yield Check("mean time to level 10", found, 30.5 / 1.5, 1e-10, printed=20.37, note=note)


def _optimum(
    model: Model, name: str, printed: tuple[float, ...], known: tuple[float, ...], reason: str
) -> Iterator[Check]:
    best = optimize(model, "threshold", minimize=name)
    for unit, at in enumerate(best.model.get("threshold").ravel()):
        title = "best threshold" + f" {unit}" * (len(known) > 2)
        yield Check(title, float(at), known[unit], KEY_ERROR, printed=printed[unit], note=reason)
    yield agreement(name, best[name], Result(known[-1], VALUE_ERROR), reason)._replace(
        printed=printed[-1]
    )


def _corrective() -> Iterator[Check]:
    found = solved(base.UNITS.replace(policy="corrective"))["cost_rate"]
    check = agreement("cost_rate", found, Result(415 / 12, 1e-13), _REPRODUCED)
    yield check._replace(printed=34.58)


def _usage(reading: str, seed: int) -> Iterator[Check]:
    model = base.HBM.replace(usage_after_replacement=reading)
    simulated = simulate(model, paths=_USAGE_PATHS, seed=seed, results="cost_rate")["cost_rate"]
    check = statistical("cost_rate", solved(model)["cost_rate"], simulated, _USAGE[reading])
    yield check._replace(printed=2.07)
