"""Solvers against exact answers, and against values that were computed by other methods.

The programs in `renewal.validation.references` give those values. Their errors are relative.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial

from renewal import Model, Result
from renewal.validation import _cases as base
from renewal.validation._build import law, wear
from renewal.validation._exact import exact_results
from renewal.validation._suite._checks import Check, Task, agreement, failure
from renewal.validation._suite._solving import solved

_INVERTED = "by numerical inversion of the Laplace transform"
_REPAIR_NAMES = ("availability", "reliability", "cost", "cost_rate", "mttf")
_REPAIR_VALUES = {
    "degradation": (0.9789024393, 0.3286698442, 248.3638449, 3.778080921, 68.56353787),
    "age": (0.9873338625, 0.3277233859, 255.1803403, 3.794590769, 68.97262691),
}
CHECKING_VALUES = {
    "reliability": 0.9833922576993839,
    "asymptotic_failure_rate": 0.002483736239063265,
    "asymptotic_constant": 1.0013749557647258,
    "mttf": 403.17291925171776,
}
WEIBULL_RENEWALS = {0.5: 2.047613594824537, 2: 1.8940393467870953, 3: 1.801075256893377}
MONITORING_VALUES = {"long_run_unavailability": 0.3027863627593399}
REPAIR_ERROR, CHECKING_ERROR, MONITORING_ERROR, SERIES_ERROR = 1.1e-6, 1e-8, 1e-10, 1e-14


def repair_values(repair: str) -> dict[str, float]:
    """The results of the paper's case."""
    return dict(zip(_REPAIR_NAMES, _REPAIR_VALUES[repair], strict=True))


def tasks(thorough: bool, seed: int) -> Iterator[Task]:
    """One task for each case."""
    for case, model in _special_cases(thorough):
        yield Task(model, case, partial(_against_exact, model))
    yield from _policies()
    for title, repair in base.REPAIRS.items():
        model = base.REPAIR.replace(repair=repair)
        yield _given(f"{title}, the paper's", model, repair_values(repair), REPAIR_ERROR)
    method = "from the Laplace transform, and by listing the histories"
    yield _given("two out of five", base.CHECKING, CHECKING_VALUES, CHECKING_ERROR, method)
    method = "by nested quadrature"
    yield _given("the paper's", base.MONITORING, MONITORING_VALUES, MONITORING_ERROR, method)
    for shape, count in WEIBULL_RENEWALS.items():
        model, known = base.RENEWALS.replace({"lifetime.shape": shape}), {"renewal_function": count}
        yield _given(f"Weibull {shape}", model, known, SERIES_ERROR, "by a power series")


def _policies() -> Iterator[Task]:
    """Periodic replacement, minimal repair and a Markov chain."""
    exponential = [law("exponential", rate=0.1), law("exponential", rate=0.6)]
    for case, model in {
        "threshold 0": base.LATE_INSPECTION.replace(threshold=0, efficiency=1, period=9),
        "minimal repair": base.KIJIMA_ONE.replace(efficiency=0),
        "Markov chain": base.ALTERNATING.replace(sojourn=exponential),
    }.items():
        yield Task(model, case, partial(_against_exact, model))


def _special_cases(thorough: bool) -> Iterator[tuple[str, Model]]:
    if thorough:
        # An alarm at time 0 needs programs of its own.
        lattice = base.REPAIR.replace(threshold=0, delay=15, time=40)
        yield "Model I, threshold 0", lattice
        yield "Model I, threshold 0, on a jump", lattice.replace(time=45)
        yield "Model II, threshold 0", lattice.replace(repair="age")
    yield "Markov chain", base.MARKOV_CHECKING
    yield "Markov chain, degraded start", base.MARKOV_CHECKING.replace(start=2)
    yield "threshold 0", base.MONITORING.replace(threshold=0, delay=8)
    yield "alarm at failure", base.MONITORING.replace(threshold=20)
    for policy in ("joint", "separate", "corrective"):
        yield policy, base.UNITS.replace(policy=policy)
    yield "joint, long lives", base.UNITS.replace(rate=[1000, 610])
    yield "periodic replacement", base.HBM.replace(threshold=0, period=8, wear=wear([2, 2, 2], 1))
    for shape in (0.5, 2.5):
        for time in (1.3, 20):
            changes = {"lifetime.shape": shape, "time": time}
            yield f"gamma {shape} at {time}", base.GAMMA_RENEWALS.replace(changes)
    yield "Weibull 2.5", base.AGE
    yield "Weibull 1", base.AGE.replace({"lifetime.shape": 1})
    yield "Weibull 1, on a jump", base.AGE.replace({"lifetime.shape": 1, "time": 3000})
    yield "run to failure", base.AGE.replace(age=math.inf)


def _against_exact(model: Model) -> Iterator[Check]:
    answers = exact_results(model)
    if not answers:
        yield failure("all", "no exact answer is known for this case")
    yield from _against(model, answers, "")


def _given(
    case: str, model: Model, known: Mapping[str, float], error: float, method: str = _INVERTED
) -> Task:
    answers = {name: Result(value, error * value) for name, value in known.items()}
    return Task(model, case, partial(_against, model, answers, method))


def _against(model: Model, answers: Mapping[str, Result], note: str) -> Iterator[Check]:
    solution = solved(model)
    return (agreement(name, solution[name], answer, note) for name, answer in answers.items())
