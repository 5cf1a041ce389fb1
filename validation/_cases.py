"""The cases of the suite and the benchmark. Those of one form share their compiled programs."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from renewal.models import InverseGaussianWear, WienerWear
from renewal.validation._build import example, law, wear

REPAIRS = {"Model I": "degradation", "Model II": "age"}

REPAIR = example("imperfect-repair")
# Cycles this irregular forget the start at once, so R(t) is soon on its exponential tail.
ERRATIC_REPAIR = REPAIR.replace(wear=wear(0.5, 0.5), delay=2, efficiency=0.65, start=1, time=23)

CHECKING = example("sequential-checking").replace(time=7.3)
# One slow state and three fast ones: with or without maintenance, R(t) is soon exponential.
BRITTLE_CHECKING = CHECKING.replace(
    generator=[[-0.15, 0.14, 0, 0], [0, -1, 0.9, 0], [0, 0, -1.2, 1], [0, 0, 0, -1.5]]
)
MARKOV_CHECKING = CHECKING.replace(
    inspection=law("exponential", rate=1), maintenance=law("exponential", rate=2)
)

MONITORING = example("continuous-monitoring")
UNITS = example("two-unit")
HBM = example("usage").replace(wear=wear([1, 2, 3], 1), time=40.5)
HUBM1 = HBM.replace(policy="hubm1", threshold=[14, 13, 12], period=[3, 2, 1])
HUBM2 = HUBM1.replace(policy="hubm2", usage_period=2)

RENEWALS = example("renewal-process")
GAMMA_RENEWALS = RENEWALS.replace(lifetime=law("gamma", shape=2.5, rate=1), time=20)
AGE = example("age-replacement")
INSPECTION = example("inspection")
VIRTUAL_AGE = example("virtual-age")
SEMI_MARKOV = example("semi-markov")
# Failures are common here, so that a simulation sees many.
LATE_INSPECTION = INSPECTION.replace(threshold=7.5, efficiency=0.8, time=21)
KIJIMA_ONE = VIRTUAL_AGE.replace(period=15)
KIJIMA_TWO = VIRTUAL_AGE.replace(repair="whole-age")
ALTERNATING = SEMI_MARKOV.replace(time=20)

WIENER = INSPECTION.replace(wear=WienerWear(drift=0.8, volatility=0.9))
# The catalogue's examples, each with the keys in which its derivatives are checked.
_CATALOGUE_KEYS = {
    "wear-and-shocks": "threshold period shocks.worn_rate shocks.worn_from",
    "lead-time": "threshold period lead_time",
    "worsening-repairs": "threshold speedup kept.alpha",
    "wear-and-age": "threshold age period shortest_period efficiency wear.exponent",
    "environment": "threshold.1 period generator.0.1 wear.shape.0",
    "delay-time": "period detection defect.scale delay.shape",
    "system": "period units.0.threshold units.1.opportunity units.1.wear.rate",
}
CATALOGUE = {name: example(name) for name in _CATALOGUE_KEYS}


class Case(NamedTuple):
    """A model to simulate.

    Attributes
    ----------
    main
        Whether it stands for its model and policy, so that each of its results needs a check.
    tail
        Two times at which R(t) is on its exponential tail.
    keys
        Those in which its derivatives are checked, with spaces between.
    """

    name: str
    model: Any
    main: bool = False
    tail: tuple[float, float] | None = None
    keys: str = ""


def cases(thorough: bool) -> Iterator[Case]:
    """A main case for every model and policy, and edges."""
    worn = "failure_level threshold wear.shape wear.rate"
    life = "lifetime.shape lifetime.scale time"
    for title, repair in REPAIRS.items():
        paper, erratic = (model.replace(repair=repair) for model in (REPAIR, ERRATIC_REPAIR))
        keys = f"{worn} delay efficiency start time costs.repair"
        yield Case(f"{title}, erratic wear", erratic, True, (30, 70), keys)
        yield Case(f"{title}, the paper's", paper)
        yield Case(f"{title}, full repair", paper.replace(threshold=7, delay=2, efficiency=1))
        yield Case(f"{title}, alarm at failure", paper.replace(threshold=10, delay=2))
        yield Case(f"{title}, tiny threshold", paper.replace(threshold=0.1, delay=15))
    yield Case("Model I, no delay", ERRATIC_REPAIR.replace(delay=0))
    keys = "generator.0.0 generator.2.3 maintenance.shape maintenance.rate time"
    yield Case("brittle system", BRITTLE_CHECKING, True, (14, 28), keys)
    yield Case("two out of five", CHECKING)
    yield Case("degraded start", CHECKING.replace(start=3))
    yield Case(
        "the paper's", MONITORING, True, keys=f"{worn} delay repair_time repair_time_per_wear"
    )
    yield Case("erratic wear", MONITORING.replace(wear=wear(0.1, 0.1), threshold=3))
    yield Case("joint", UNITS, True, keys="rate.0 threshold.0 threshold.1 failure_level.1")
    for policy in ("separate", "corrective"):
        yield Case(policy, UNITS.replace(policy=policy), True)
    free = {"by_action": [[0, 18, 100], [18, 30, 90], [100, 90, 250]]}
    yield Case("costs by action", UNITS.replace(costs=type(UNITS.costs)(**free)))
    yield Case("joint, discounted", UNITS.replace(discount_rate=0.2))
    yield Case("separate, discounted", UNITS.replace(policy="separate", discount_rate=0.2))
    keys = "failure_level wear.shape.1 wear.rate costs.downtime"
    yield Case("hbm", HBM, True, keys=f"{keys} threshold")
    yield Case("hbm, restarting", HBM.replace(usage_after_replacement="restart"))
    yield Case("hubm1", HUBM1, True, keys=f"{keys} threshold.1")
    yield Case("hubm2", HUBM2, True, keys=f"{keys} threshold.1")
    yield Case("ubm", HBM.replace(policy="ubm", age=[16, 8, 5.5]), True)
    yield Case("Weibull 2", RENEWALS, True, keys=life)
    yield Case("Weibull 0.5", RENEWALS.replace({"lifetime.shape": 0.5}))
    yield Case("gamma 0.5", GAMMA_RENEWALS.replace({"lifetime.shape": 0.5}))
    yield Case("Weibull 2.5", AGE, True, keys=f"{life} age costs.preventive")
    yield Case("Weibull 1", AGE.replace({"lifetime.shape": 1}))
    yield Case("run to failure", AGE.replace(age=math.inf))
    yield Case("imperfect action", LATE_INSPECTION, True, keys=f"{worn} period efficiency")
    yield Case("erratic wear", LATE_INSPECTION.replace(wear=wear(0.2, 0.25), efficiency=1))
    yield Case("worn at the start", LATE_INSPECTION.replace(start=9))
    yield Case("Kijima I, with a period", KIJIMA_ONE, True, keys=f"{life} efficiency period")
    yield Case("Kijima II", KIJIMA_TWO, True)
    yield Case("up and down", ALTERNATING, True, keys="sojourn.0.shape sojourn.1.sigma time")
    yield Case("down at the start", ALTERNATING.replace(start=1))
    yield Case("Wiener wear", WIENER.replace(time=21), keys="threshold wear.volatility" * thorough)
    for name, model in CATALOGUE.items():
        # An age on a multiple of the period is a kink, where no difference holds.
        timed = model.replace({"age": 11.3} if name == "wear-and-age" else {}, time=13.7)
        yield Case(name, timed, True, keys=_CATALOGUE_KEYS[name] * thorough)
    if thorough:
        yield from _catalogue_edges()
        yield from _other_forms()
        yield from _other_policies()


def _catalogue_edges() -> Iterator[Case]:
    shocks, lead, repairs, aged, environment, delay, system = CATALOGUE.values()
    yield Case("Wiener wear, repaired", WIENER.replace(efficiency=0.6))
    yield Case("shocks from the threshold on", shocks.replace({"shocks.worn_from": 6}))
    yield Case("no lead time", lead.replace(lead_time=0))
    yield Case("a fixed share kept", repairs.replace(kept=0.4))
    yield Case("random lead time", lead.replace(lead_time=law("gamma", shape=3, rate=2)))
    yield Case("random period", shocks.replace(period=law("uniform", low=1, high=4)))
    yield Case("age on a multiple", aged.replace(age=8, shortest_period=4))
    yield Case("frozen", environment.replace(generator=[[0, 0], [0, 0]]))
    yield Case("bounded delay", delay.replace(delay=law("uniform", low=0.5, high=3.1)))
    yield Case("no opportunity", system.replace({"units.0.opportunity": 7}, needed=1))
    for model in CATALOGUE.values():
        yield Case("discounted", model.replace(discount_rate=0.1, time=13.7))


def _other_policies() -> Iterator[Case]:
    """The further keys of the models on `Process`, and of age replacement."""
    late, ageing = LATE_INSPECTION, {"efficiency": 1, "wear.exponent": 1.3}
    yield Case("noisy readings", late.replace(noise=0.8))
    yield Case("shortening period", late.replace(period=5, shortest_period=1, shortest_from=5.5))
    yield Case("inverse Gaussian", late.replace(wear=InverseGaussianWear(mean=0.8, shape=1.1)))
    yield Case("trend, varying units", late.replace(ageing | {"wear.rate_variation": 0.3}))
    for model in (late, KIJIMA_ONE, KIJIMA_TWO, ALTERNATING):
        yield Case("discounted", model.replace(discount_rate=0.1))
    yield Case("in service, discounted", AGE.replace(start=320, discount_rate=4e-4))


def _other_forms() -> Iterator[Case]:
    """Cases that each need programs of their own."""
    for title, repair in REPAIRS.items():
        used = ERRATIC_REPAIR.replace(repair=repair, start=4)
        yield Case(f"{title}, alarm at time 0", used)
        yield Case(f"{title}, found worn", used.replace(start=7))
        yield Case(f"{title}, discounted", ERRATIC_REPAIR.replace(repair=repair, discount_rate=0.1))
        yield Case(f"{title}, found worn, discounted", used.replace(start=7, discount_rate=0.1))
    halves = [law("fixed", value=0.5), law("gamma", shape=3, rate=2)]
    for name, duration in {
        "uniform": law("uniform", low=0.5, high=1.5),
        "lognormal": law("lognormal", mu=0, sigma=0.5),
        "located Weibull": law("weibull", shape=2, scale=1, location=0.25),
        "normal": law("normal", mu=1, sigma=0.5),
        "mixture": law("mixture", weights=[0.3, 0.7], components=halves),
    }.items():
        yield Case(f"{name} stops", BRITTLE_CHECKING.replace(maintenance=duration))
        yield Case(f"{name} first life", RENEWALS.replace(first_lifetime=duration, time=3.3))
        yield Case(f"{name} life", AGE.replace(lifetime=duration, age=1.25, time=4.1))
    yield Case("Markov chain", MARKOV_CHECKING, keys="inspection.rate time")
    fixed = BRITTLE_CHECKING.replace(maintenance=law("fixed", value=0.25))
    yield Case("fixed durations only", fixed)
    seldom = [law("fixed", value=value) for value in (2, math.inf, 0.5, 0.5)]
    yield Case("one state never inspected", BRITTLE_CHECKING.replace(inspection=seldom))
    intervals = law("weibull", shape=2, scale=1)
    yield Case("Weibull intervals", BRITTLE_CHECKING.replace(inspection=intervals))
    three = UNITS.replace(rate=[1, 1, 2], failure_level=[5, 7, 4], threshold=[2.5, 4, 2.5])
    yield Case("three units", three)
    yield Case("three units, discounted", three.replace(policy="corrective", discount_rate=0.2))
    for model in (HBM, HUBM1, HUBM2, HBM.replace(policy="ubm")):
        yield Case(f"{model.policy}, discounted", model.replace(discount_rate=0.15))
    for model in (HUBM1, HUBM2, HBM.replace(policy="ubm")):
        yield Case(f"{model.policy}, restarting", model.replace(usage_after_replacement="restart"))
