"""Forecasts from lives, by dates and under a policy, against SciPy, the solver and plain loops."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

import renewal
from renewal import InputError
from renewal.models import (
    AgeReplacement,
    GammaWear,
    Inspection,
    VirtualAge,
    age_replacement,
    forecast,
    inspection,
    virtual_age,
)
from renewal.models.fitting._forecast import _policy
from renewal.validation import simulate
from renewal.validation.fit_coverage import known_fit
from tests.models.fitting.test_fit_records import LAWS, WEIBULL, LogLogistic, repaired
from tests.models.fitting.test_forecast import GAMMA, values

LIVES = {"time": [2.0, 9.0, 5.0, 14.0], "status": [0, 0, 1, 0], "count": [3, 1, 1, 2]}


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        ("weibull", WEIBULL),
        ("weibull", {"shape": 0.4, "scale": 1e3}),
        ("lognormal", {"mu": 2.0, "sigma": 1.5}),
        (LogLogistic.name, {"median": 8.0, "steepness": 1.5}),
    ],
)
def test_the_life_left_from_an_age(law, truth):
    found, one = forecast(**LIVES, within=3, fitted=known_fit(truth, law)), LAWS[law](**truth)
    chances = 1 - one.sf(found.time + 3) / one.sf(found.time)
    assert sorted(found.time) == [2, 9, 14] and list(chances) == sorted(chances)[::-1]
    assert found["failure_probability"].value == pytest.approx(chances)
    assert found.expected_failures.value == pytest.approx(found.count @ chances)
    age, first = found.time[0], values(found)
    with np.errstate(divide="ignore"):
        mean = integrate.quad(lambda u: one.sf(age + np.exp(u)) * np.exp(u), -30, 60, limit=200)[0]
    assert first["mean_remaining_life"] == pytest.approx(mean / one.sf(age), rel=1e-4)
    assert one.sf(age + first["remaining_life_p95"]) / one.sf(age) == pytest.approx(0.05)


def test_a_law_with_no_mean():
    found = forecast(**LIVES, fitted=known_fit({"median": 8.0, "steepness": 0.9}, LogLogistic.name))
    assert np.all(found["mean_remaining_life"].value == np.inf)
    assert np.isfinite(found["median_remaining_life"].value).all()


def test_each_system_goes_on_from_its_virtual_age_at_its_own_load():
    data = repaired("last-run")
    # One record ends in a failure.
    data = {key: part[:-1] for key, part in data.items()}
    load = data["unit"] % 2
    found = forecast(**data, covariate={"load": load}, law="weibull", repairs="last-run", within=2)
    shape, scale, (effect,), efficiency = (one.value for _, one in found.fit.items())
    for at, name in enumerate(found.units):
        own = data["unit"] == int(name)
        age = data["time"][own].max() - efficiency * (data["time"] * data["status"])[own].max()
        law = stats.weibull_min(shape, scale=scale * np.exp(effect * load[own][0]))
        chance = values(found, at)["failure_probability"]
        assert chance == pytest.approx(1 - law.sf(age + 2) / law.sf(age))
    assert len(found.units) == 15 and "expected_failures" not in found.fleet


def test_lives_by_dates_leave_out_the_units_that_have_gone():
    frame = pd.DataFrame(
        {
            "Pump": [*"ABCDE"],
            "Installed": ["2020-01-01", "2020-02-01", "2020-01-10", "2020-03-01", "2020-02-10"],
            "Removed": ["2020-02-20", "2020-03-05", "2020-02-01", "", ""],
            "Status": ["failed", "failed", "suspended", "running", "running"],
        }
    )
    found = forecast(frame, law="weibull", now="2020-03-11", until="2020-03-31")
    assert (found.units, list(found.time), found.within) == (("E", "D"), [30, 10], 20)
    days = (pd.to_datetime(found.dates["median_remaining_life"]) - pd.Timestamp("2020-03-11")).days
    assert list(days) == list(np.floor(found["median_remaining_life"].value))
    assert "left out: 1" in found.notes[-1]


DATED = {
    "unit": [*"AAABBB"],
    "date": [f"2024-01-0{day}" for day in (1, 3, 5, 1, 2, 3)],
    "wear": [0, 4, 9, 0, 2.5, 5],
}


def test_until_a_date_is_within_the_days_up_to_it():
    options = {"failure_level": 15, "fitted": known_fit(GAMMA)}
    found = forecast(DATED, until="2024-01-08", **options)
    expected = stats.gamma.sf([10, 6], [2 * 5, 2 * 3])
    assert found["failure_probability"].value == pytest.approx(expected)
    assert found.to_frame()["last_seen_date"].tolist() == ["2024-01-03", "2024-01-05"]
    own = forecast(DATED, until="2024-01-08", now="last-reading", **options)
    assert own["failure_probability"].value == pytest.approx(expected)
    ax = found.plot(ax=Figure().subplots())
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(expected)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["B", "A"]
    assert found.plot("B", ax=Figure().subplots()).lines
    with pytest.raises(InputError, match="must be later"):
        forecast(DATED, until="2024-01-04", **options)


COSTS = inspection.Costs(inspection=1, preventive=10, corrective=50, downtime=20)
KEYS = {"failure_level": 15, "threshold": 10, "period": 1.5, "costs": COSTS, "time": 6.0}
POLICY = Inspection(wear=GammaWear(shape=1, rate=1), **KEYS)


def test_the_fleets_totals_are_those_of_its_units():
    found = forecast(**LIVES, law="weibull", fix={"shape": 3}, policy=aged(AgeReplacement, age=8.0))
    solution = renewal.solve(found.policy.replace(start=found.time), results=["cost"])
    total = found.count @ solution["cost"].value
    assert found.fleet["cost"].value == pytest.approx(total, rel=1e-4)
    # Shorter lives cost more.
    dearest = found.policy.replace({"lifetime.scale": found.fit.interval("scale")[0]})
    dearest = renewal.solve(dearest.replace(start=found.time), results=["cost"])["cost"].value
    assert found.fleet.interval("cost")[1] == pytest.approx(found.count @ dearest, rel=0.01)


def test_a_failed_unit_is_down_until_the_first_inspection():
    data = {"time": [0, 1, 2], "level": [0, 7, 16], "now": 3, "fitted": known_fit(GAMMA)}
    found = forecast(**data, policy=POLICY.replace(time=[1, 1.5]))
    assert found.fleet["cost"].value == pytest.approx([20, 30 + 1 + 50])
    assert found.failure_level == 15 and "first inspection: 1" in found.notes[0]


def aged(kind, **keys):
    costs = age_replacement.Costs(corrective=5, preventive=1)
    costs = costs if kind is AgeReplacement else virtual_age.Costs(repair=5, preventive=1)
    return kind(lifetime=known_fit(WEIBULL, "weibull").lifetime, costs=costs, time=20.0, **keys)


@pytest.mark.parametrize(
    ("policy", "truth"),
    [
        (POLICY.replace(efficiency=0.7, shortest_period=0.5, shortest_from=12), GAMMA),
        (POLICY.replace(noise=1.0, discount_rate=0.1), {"mean": 2.0, "shape": 3.0}),
        (POLICY, {"drift": 1.5, "volatility": 3.0}),
        (aged(AgeReplacement, age=8.0), WEIBULL),
        (aged(VirtualAge, repair="whole-age", efficiency=0.5, period=12.0), WEIBULL),
    ],
)
def test_the_quantiles_of_one_unit_are_those_of_the_simulator(policy, truth):
    is_life = truth is WEIBULL
    data = {"time": [7.0], "status": [0]} if is_life else {"time": [0], "level": [7.0]}
    fitted = known_fit(truth, "weibull" if is_life else None)
    name = "cost" if policy.discount_rate is None else "discounted_cost"
    with pytest.MonkeyPatch.context() as patch:
        # The means are tested above, and would only wait for the solver here.
        patch.setattr(_policy.Plan, "is_solved", False)
        found = forecast(**data, fitted=fitted, policy=policy)
    names = [name, f"{name}_deviation", f"{name}_quantile_93", f"{name}_quantile_97"]
    paths = simulate(found.policy.replace(start=7.0), results=names, paths=20_000)
    mean, deviation, low, high = (paths[one].value for one in names)
    assert abs(found.fleet[name].value - mean) < 4 * deviation * np.sqrt(2 / 20_000)
    assert low <= found.fleet[f"{name}_quantile_95"].value <= high


def test_a_repair_of_the_last_run_undoes_also_the_part_before_now():
    """At an efficiency of 1, both kinds of repair renew the unit."""
    options = {"fitted": known_fit(WEIBULL, "weibull"), **LIVES}
    whole, last = (
        forecast(**options, policy=aged(VirtualAge, repair=kind, efficiency=1)).fleet["failures"]
        for kind in ("whole-age", "last-run")
    )
    assert last.value == pytest.approx(whole.value, rel=0.005)


@pytest.mark.parametrize("more", [{}, {"rate_variation": 0.3, "exponent": 1.2}])
def test_noisy_and_unread_units_against_weighted_histories(more):
    """Each history is drawn from new, weighted by its readings, and followed in small steps."""
    rng, count, levels = np.random.default_rng(0), 60_000, np.array([2.5, 6.0, 9.5])
    power, variation = more.get("exponent", 1.0), more.get("rate_variation", 1e-6)

    def rates(size):
        return rng.gamma(variation**-2, variation**2, size)

    rate = rates(count)
    true = (
        np.cumsum(rng.gamma(2 * np.diff(np.arange(5.0) ** power), size=(count, 4)), 1)
        / rate[:, None]
    )
    weights = np.exp(-np.sum((levels - true[:, :3]) ** 2, axis=1) / 2)
    kept = weights > rng.random(count) * weights.max()
    wear, rate = np.tile(true[kept, 3], 3), np.tile(rate[kept], 3)
    age, cost, step = 4.0 + 0 * wear, 0 * wear, 1.5 / 20
    for _ in range(4):
        for _ in range(20):
            before = wear >= 15
            wear, age = (
                wear + rng.gamma(2 * ((age + step) ** power - age**power)) / rate,
                age + step,
            )
            cost += 20 * step * (1.0 * before + (wear >= 15)) / 2
        acts = (wear >= 15) | (wear + rng.normal(size=wear.size) >= 10)
        cost += 1 + np.where(wear >= 15, 50, 10 * acts)
        wear, age, rate = ~acts * wear, ~acts * age, np.where(acts, rates(wear.size), rate)
    truth = known_fit(GAMMA | more | {"noise": 1.0})
    found = forecast(
        time=[1, 2, 3], level=levels, from_zero=True, now=4, fitted=truth, policy=POLICY
    )
    assert abs(found.fleet["cost"].value - cost.mean()) < 3.5 * cost.std() / np.sqrt(kept.sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": POLICY.replace(time=None)}, "sets a time"),
        ({"policy": aged(AgeReplacement, age=8.0)}, "such as inspection"),
        ({"policy": POLICY, "failure_level": 20}, "is the reading 15"),
        ({"policy": "inspection"}, "needs a study"),
        ({}, "need --failure-level"),
        ({"failure_level": 20, "until": "2024-01-01"}, "must be a finite number"),
        ({"failure_level": 20, "until": 9, "within": 2}, "Give one"),
        ({"law": "weibull", "level": None, "time": [1, 2, 4]}, "no unit is still running"),
    ],
)
def test_bad_plans(options, message):
    with pytest.raises(InputError, match=message):
        forecast(**{"time": [0, 1, 2], "level": [0, 1, 3]} | options)
