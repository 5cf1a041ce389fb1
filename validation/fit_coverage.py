"""How often the 95% intervals of each kind of fit miss the truth, on small simulated samples.

    python -m renewal.validation.fit_coverage [--sets N] [--no-optima] [CASE]...

Each case counts its parameters; for wear, the mean remaining life of one fixed unit; and where a
model takes the fit, its best key and the cost or unavailability of the policy that was found.
Each figure is the percentage of sets with the truth below the interval, and then above it. Both
should be 2.5: an interval that sits low can cover 95% and still mislead. Last come the share of
sets that are wrongly said not to fit, and the count of those that are refused.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from renewal import InputError, Optimum, optimize, solve
from renewal.models import AgeReplacement, ContinuousMonitoring
from renewal.models.age_replacement import Costs
from renewal.models.fitting import Fit, Intervals, fit, forecast
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._fit import make_fit
from renewal.validation.simulators.field_data import draw_lives, draw_readings, draw_repairs


class Case(NamedTuple):
    """True parameters, the options that fit them, and the units and readings, or the lives.

    `watch` is how lives are censored, as in `draw_lives`.
    """

    truth: dict[str, Any]
    options: dict[str, Any]
    size: tuple[int, ...]
    optimised: bool = False
    watch: str = "staggered"


_GAMMA = {"shape": 2.0, "rate": 1.0}
_CHAIN = [[0.8, 0.2], [0.3, 0.7]]
_WEIBULL, _BY_WEIBULL = {"shape": 3.0, "scale": 10.0}, {"law": "weibull"}
_VARYING = {"varying_units": True}
CASES = {
    "gamma-12": Case(_GAMMA, {}, (3, 4), optimised=True),
    "gamma-30": Case(_GAMMA, {}, (5, 6), optimised=True),
    "gamma-150": Case(_GAMMA, {}, (15, 10), optimised=True),
    "resolution": Case(_GAMMA, {"resolution": 1.0}, (5, 8)),
    "from-zero": Case(_GAMMA, {"from_zero": True}, (20, 4)),
    "inverse-gaussian": Case({"mean": 2.0, "shape": 4.0}, {"process": "inverse-gaussian"}, (5, 6)),
    "trend": Case(_GAMMA | {"exponent": 1.3}, {"trend": True}, (5, 6)),
    "varying-units": Case(_GAMMA | {"rate_variation": 0.3}, _VARYING, (10, 8)),
    "like-units": Case(_GAMMA | {"rate_variation": 0.0}, _VARYING, (10, 8)),
    "trend-varying": Case(
        _GAMMA | {"exponent": 1.3, "rate_variation": 0.3}, _VARYING | {"trend": True}, (10, 8)
    ),
    "noise": Case(_GAMMA | {"noise": 0.7}, {"noise": True}, (10, 8)),
    "profile": Case({"shape": [1.0, 3.0], "rate": 1.0, "transition": _CHAIN}, {}, (6, 10)),
    "weibull": Case(_WEIBULL, _BY_WEIBULL, (30,), optimised=True),
    "mild-wear-out": Case(_WEIBULL | {"shape": 1.5}, _BY_WEIBULL, (20,), optimised=True),
    "complete": Case(_WEIBULL, _BY_WEIBULL, (10,), watch="complete"),
    "first-failures": Case(_WEIBULL, _BY_WEIBULL, (40,), watch="first-quarter"),
    "young-fleet": Case(_WEIBULL, _BY_WEIBULL, (1500,), watch="young"),
    "young-lognormal": Case(
        {"mu": 2.2, "sigma": 0.7}, {"law": "lognormal"}, (1500,), watch="young"
    ),
    "gamma-law": Case({"shape": 5.0, "rate": 0.5}, {"law": "gamma"}, (30,)),
    "lognormal": Case({"mu": 2.2, "sigma": 0.4}, {"law": "lognormal"}, (30,)),
    "exponential": Case({"rate": 0.1}, {"law": "exponential"}, (30,)),
    "intervals": Case(_WEIBULL, _BY_WEIBULL, (40,), watch="inspected"),
    "covariates": Case(_WEIBULL | {"effect": [-0.5, 0.2]}, _BY_WEIBULL, (40,)),
    "known-shape": Case(_WEIBULL, _BY_WEIBULL | {"fix": {"shape": 3.0}}, (10,)),
    "normal": Case({"mu": 10.0, "sigma": 3.0}, {"law": "normal"}, (30,)),
    "wiener": Case({"drift": 2.0, "volatility": 1.5}, {"process": "wiener"}, (5, 6)),
    "noisy-wiener": Case(
        {"drift": 2.0, "volatility": 1.5, "noise": 1.0},
        {"process": "wiener", "noise": True},
        (10, 8),
    ),
}
CASES |= {
    kind: Case(
        _WEIBULL | ({"efficiency": 0.6} if imperfect else {}),
        _BY_WEIBULL | {"repairs": kind},
        (12,),
    )
    for kind, imperfect in {"as-new": 0, "minimal": 0, "last-run": 1, "whole-age": 1}.items()
}
CASES["few-repairs"] = CASES["last-run"]._replace(
    truth={"shape": 1.5, "scale": 10.0, "efficiency": 0.3}
)
_UNIT = {"time": [0, 1, 2, 3], "level": [0, 2.5, 4.5, 8], "failure_level": 20}


def coverage(case: Case, sets: int, optima: bool = True) -> tuple[dict[str, np.ndarray], int]:
    """The shares of fits with each true quantity below and above its interval; and the refused."""
    rng, misses, refused = np.random.default_rng(0), defaultdict(list), 0
    truth = known_fit(case.truth, case.options.get("law"))
    checks = [_parameters, *[_life] * (truth.law is None and "transition" not in truth)]
    prepared = [check(truth) for check in [*checks, *[_policy] * (optima and case.optimised)]]
    for _ in range(sets):
        try:
            fitted = fit(**_drawn(rng, case), **case.options)
        except InputError:
            refused += 1
            continue
        misses["warned"].append([any("(p " in note for note in fitted.notes), 0])
        for check in prepared:
            for name, missed in check(fitted):
                misses[name].append(missed)
    return {name: np.mean(missed, axis=0) for name, missed in misses.items()}, refused


def known_fit(truth: dict[str, Any], law: str | None = None) -> Fit:
    """A fit that holds given parameters, with next to no uncertainty."""
    values = {name: np.array(value, float)[()] for name, value in truth.items()}
    size = sum(map(np.size, values.values()))
    process = None if law else "inverse-gaussian" if "mean" in truth else "gamma"
    process = "wiener" if "drift" in truth else process
    estimate = Estimate(values, 1e-20 * np.eye(size), 0.0, size)
    return make_fit(
        estimate, 0.95, process=process, law=law, new_level=0.0, units=1, reading=(), notes=()
    )


Check = Callable[[Fit], Iterator[tuple[str, Any]]]


def _drawn(rng: np.random.Generator, case: Case) -> dict[str, Any]:
    if "repairs" in case.options:
        return draw_repairs(rng, case.options["repairs"], case.truth, case.size[0])
    if "law" in case.options:
        return draw_lives(rng, case.options["law"], case.truth, case.size[0], case.watch)
    data = draw_readings(rng, case.truth, *case.size)
    if step := case.options.get("resolution"):
        data["level"] = np.round(data["level"] / step + rng.random((case.size[0], 1))) * step
    if case.options.get("from_zero"):
        return {key: part[:, -1] for key, part in data.items()} | {"unit": np.arange(case.size[0])}
    return data


def _misses(found: Intervals, name: str, value: Any) -> Any:
    low, high = found.interval(name)
    # An end that is NaN misses too.
    return np.mean(~(low <= value)), np.mean(~(value <= high))


def _parameters(truth: Fit) -> Check:
    return lambda fitted: ((name, _misses(fitted, name, one.value)) for name, one in truth.items())


def _life(truth: Fit) -> Check:
    name = "mean_remaining_life"
    value = forecast(**_UNIT, fitted=truth)[name].value  # type: ignore[arg-type]
    return lambda fitted: iter([(name, _misses(forecast(**_UNIT, fitted=fitted), name, value))])  # type: ignore[arg-type]


def _best(fitted: Fit) -> Optimum:
    if fitted.law:
        costs = Costs(corrective=5, preventive=1)  # type: ignore[arg-type]
        aged = AgeReplacement(lifetime=fitted.lifetime, age=5, costs=costs)
        return optimize(aged, "age", minimize="cost_rate", strict=False)
    watched = ContinuousMonitoring(
        wear=fitted.wear,
        failure_level=20,
        threshold=14,
        delay=2,
        repair_time=2,
        repair_time_per_wear=0.1,
    )
    return optimize(watched, "threshold", minimize="long_run_unavailability", strict=False)


def _policy(truth: Fit) -> Check:
    ideal = _best(truth)

    def check(fitted: Fit) -> Iterator[tuple[str, Any]]:
        best = _best(fitted)
        found, name = fitted.intervals(best), best.objective
        for key, value in ideal.at.items():
            yield key, _misses(found, key, value)
        true = solve(ideal.model.replace(best.at), results=[name], strict=False)
        yield name, _misses(found, name, true[name].value)

    return check


def main() -> None:
    """Print a line for each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--no-optima", action="store_true", help="skip the models, which are slow")
    given = parser.parse_args()
    if unknown := [name for name in given.cases if name not in CASES]:
        parser.error(str(InputError.unknown("case", unknown[0], CASES)))
    jax.config.update("jax_enable_x64", True)
    for name in given.cases or CASES:
        shares, refused = coverage(CASES[name], given.sets, not given.no_optima)
        warned = shares.pop("warned")[0]
        shown = ", ".join(
            f"{key} {100 * below:.1f} / {100 * above:.1f}" for key, (below, above) in shares.items()
        )
        print(
            f"{name}: {shown}; warned {warned:.1%}, refused {refused} of {given.sets}", flush=True
        )


if __name__ == "__main__":
    main()
