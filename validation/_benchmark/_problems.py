"""The problems that are timed, by name."""

import math
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from renewal import Model, Process
from renewal.kernels import Density, Flow, Interval, Landing
from renewal.models.sequential_checking import k_out_of_n
from renewal.parameters import number
from renewal.validation._build import build, law, wear


class Problem(NamedTuple):
    """A model, the result that stands for it, and the tolerance. `only` leaves out the others."""

    title: str
    model: Model
    result: str
    tol: float = 1e-6
    only: bool = False

    @property
    def results(self) -> list[str] | None:
        """The argument of `solve` and `simulate`."""
        return [self.result] if self.only else None


def problem(name: str) -> Problem:
    """The problem of this name."""
    return _PROBLEMS[name]()


def _case(name: str) -> Any:
    """A model of the suite, whose imports would add 100 MB to the memory of every other row."""
    return getattr(import_module("renewal.validation._suite._cases"), name)


def _repair(
    repair: str, threshold: float = 4, delay: float = 10, efficiency: float = 0.5, time: float = 75
) -> Problem:
    model = build(
        "imperfect-repair",
        {"corrective": 100, "preventive": 60, "repair": 5, "downtime": 2},
        repair=repair,
        failure_level=10,
        threshold=threshold,
        delay=delay,
        efficiency=efficiency,
        time=time,
        wear=wear(1.5, 3),
    )
    name = "Model I" if repair == "degradation" else "Model II"
    return Problem(f"{name}, τ = {delay}, ρ = {efficiency}, t = {time}", model, "cost")


def _checking(states: int, time: float | None = 50) -> Problem:
    """Any one of `states` components suffices. Half the states call for a full renewal."""
    good = states // 2
    # At any size, a new system fails before its first inspection with probability 0.15.
    rate = -math.log1p(-(0.15 ** (1 / states))) / 4
    model = build(
        "sequential-checking",
        generator=k_out_of_n(1, states, rate),
        good_states=good,
        restart=np.eye(states)[np.zeros(states - good, int)],
        inspection=[law("fixed", value=4 if state < good / 2 else 2) for state in range(states)],
        maintenance=law("gamma", shape=2, rate=4),
        time=time,
    )
    name, result = ("β₀", "asymptotic_failure_rate") if time is None else ("R(50)", "reliability")
    return Problem(f"sequential checking, {name}, {states} states", model, result, only=True)


def _usage(policy: str, **keys: Any) -> Problem:
    costs = {"corrective": 100, "preventive": 20, "downtime": 30}
    model = build(
        "usage",
        costs | {"health_inspection": 0.9, "usage_inspection": 0.1},
        policy=policy,
        failure_level=20,
        transition=[[0.95, 0.05, 0], [0.025, 0.95, 0.025], [0, 0.05, 0.95]],
        wear=wear([1, 2, 3], 1),
        **keys,
    )
    return Problem(f"usage, {policy.upper()}", model, "cost_rate")


def _monitoring() -> Problem:
    times: dict[str, Any] = {"delay": 2, "repair_time": 2, "repair_time_per_wear": 0.1}
    model = build("continuous-monitoring", failure_level=20, threshold=14, wear=wear(2, 1), **times)
    return Problem("continuous monitoring", model, "long_run_unavailability", tol=1e-10)


def _two_units() -> Problem:
    costs = {"setup": 20, "preventive": 0.5, "corrective": 100}
    model = build("two-unit", costs, rate=[1, 1], failure_level=[5, 7], threshold=[2.21, 3.61])
    return Problem("two units", model, "cost_rate")


def _age_replacement() -> Problem:
    life = law("weibull", shape=2.5, scale=1000)
    model = build("age-replacement", {"corrective": 5, "preventive": 1}, lifetime=life, age=500)
    return Problem("age replacement", model, "cost_rate")


def _renewals(time: float) -> Problem:
    model = build("renewal-process", lifetime=law("gamma", shape=2.5, rate=1), time=time)
    return Problem(f"renewal function, t = {time}", model, "renewal_function", 1e-9, only=True)


def _many_states(count: int) -> Problem:
    """A dense chain with Weibull stays of many shapes and scales. A fifth of it is down."""
    rng = np.random.default_rng(0)
    stays = zip(rng.uniform(0.7, 3, count), rng.uniform(2, 10, count), strict=True)
    model = build(
        "semi-markov",
        {"state": rng.uniform(0, 3, count)},
        transition=rng.dirichlet(np.ones(count), count),
        sojourn=[law("weibull", shape=shape, scale=scale) for shape, scale in stays],
        up=np.arange(4 * count // 5),
        time=_case("SEMI_MARKOV").time,
    )
    return Problem(f"semi-Markov, {count} states", model, "availability")


class _Shocks(Process):
    """Shocks at gamma(2) intervals add exponential damage. Past the limit, the unit is renewed."""

    limit: jax.Array = number(above=0)

    def states(self) -> list[Interval]:
        return [Interval(0.0, self.limit)]

    def transitions(self, x: jax.Array, to: Landing) -> list[Density]:
        kept = to.density(lambda z: jnp.exp(-z), 0.0, self.limit - x, at=lambda z: x + z)
        failed = jnp.exp(x - self.limit)

        def flow(t: jax.Array) -> Flow:
            wait = t * jnp.exp(-t)
            return Flow(wait * kept, wait * failed, reward={"cost": wait * (1 + 20 * failed)})

        return [Density(flow, 40.0)]

    def restart(self, to: Landing) -> jax.Array:
        return to.point(0.0)


def _own_kernel() -> Problem:
    return Problem("a Process of shocks, t = 30", _Shocks(limit=4.0, time=30.0), "cost")  # type: ignore[arg-type]


_SHORT_DELAY = {"threshold": 7, "delay": 2, "efficiency": 0.75}
_BY_PROFILE = {"threshold": [14, 13, 12], "period": [3, 2, 1]}

_PROBLEMS: dict[str, Callable[[], Problem]] = {
    "model-1": partial(_repair, "degradation"),
    "model-2": partial(_repair, "age"),
    "model-1-short-delay": partial(_repair, "degradation", **_SHORT_DELAY),
    "model-2-short-delay": partial(_repair, "age", **_SHORT_DELAY),
    "model-1-long": partial(_repair, "degradation", time=750),
    "model-2-long": partial(_repair, "age", time=750),
    "checking-10": partial(_checking, 10),
    "checking-100": partial(_checking, 100),
    "decay-100": partial(_checking, 100, time=None),
    "hbm": partial(_usage, "hbm", threshold=12.5, period=3),
    "hubm1": partial(_usage, "hubm1", **_BY_PROFILE),
    "hubm2": partial(_usage, "hubm2", usage_period=4, **_BY_PROFILE),
    "monitoring": _monitoring,
    "own-kernel": _own_kernel,
    "inspection": lambda: Problem("inspection", _case("INSPECTION"), "cost_rate"),
    "virtual-age": lambda: Problem("virtual age", _case("VIRTUAL_AGE"), "failures"),
    "semi-markov": lambda: Problem("semi-Markov", _case("SEMI_MARKOV"), "availability"),
    "semi-markov-50": partial(_many_states, 50),
    "two-unit": _two_units,
    "age-replacement": _age_replacement,
    "renewals-200": partial(_renewals, 200),
    "renewals-2000": partial(_renewals, 2000),
}
