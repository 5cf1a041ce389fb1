"""The catalogue against independent values, and where it becomes a simpler model."""

import dataclasses
import time

import numpy as np
import pytest

import renewal
from renewal import InputError
from renewal._solving._evaluate import evaluate
from renewal._solving._gradient import slopes
from renewal.laws import Fixed, Lognormal, Uniform
from renewal.models import DelayTime
from renewal.validation import simulate
from renewal.validation._cases import CATALOGUE, INSPECTION, WIENER
from tests.agreement import assert_simulated, on_one_level

pytestmark = pytest.mark.usefixtures("interpreted")

SHOCKS, LEAD, REPAIRS, AGED, ENVIRONMENT, DELAY, SYSTEM = CATALOGUE.values()
PLAIN = INSPECTION.replace(time=None)
LONG_RUN = ("cost_rate", "long_run_unavailability", "mttf")


def on_the_grid_of(example, changes=None, level=2):
    """Values that cost no further trace."""
    grid = dataclasses.replace(example.plan(), level=level)
    return evaluate(example.replace(changes), grid)


def assert_close(found, expected, rel, names=None):
    for name in names or expected:
        assert found[name] == pytest.approx(expected[name], rel=rel), name


@pytest.mark.parametrize(
    ("name", "means", "errors"),
    [
        ("wear-and-shocks", (5.606904, 0.0300174), (1.7e-3, 2.6e-5)),
        ("lead-time", (3.465178, 0.00991641), (9.6e-4, 1.2e-5)),
        ("worsening-repairs", (2.962133, 0.00571556), (8e-4, 1e-5)),
        ("wear-and-age", (2.394458, 0.00084867), (3.9e-4, 3.8e-6)),
        ("environment", (3.093675, 0.00345729), (8.2e-4, 8.8e-6)),
    ],
)
def test_against_long_simulations_by_another_program(name, means, errors):
    found = on_the_grid_of(CATALOGUE[name])
    for result, mean, error in zip(LONG_RUN, means, errors, strict=False):
        assert found[result] == pytest.approx(mean, abs=3 * error), result


@pytest.mark.parametrize(
    ("model", "level", "known"),
    [
        (WIENER, 3, (2.891399154, 0.001438194146, 261.4435494)),
        (DELAY, 3, (3.578699177,)),
        (SYSTEM, 5, (6.9832915, 0.006032976)),
        (SYSTEM.replace(needed=1), 5, (6.8331512, 2.736619e-5)),
    ],
    ids=["Wiener", "delay", "series", "parallel"],
)
def test_against_quadrature_by_another_program(model, level, known):
    found = on_the_grid_of(model, level=level)
    assert_close(found, dict(zip(LONG_RUN, known, strict=False)), 3e-7)


@pytest.mark.parametrize(
    ("example", "changes"),
    [
        (SHOCKS, {"shocks.rate": 0, "shocks.worn_rate": 0}),
        (ENVIRONMENT, {"wear.shape": [1.2, 1.2], "threshold": [6, 6]}),
        # An environment that changes this quickly acts as its mean.
        (
            ENVIRONMENT,
            {
                "wear.shape": [0.8, 2.4],
                "threshold": [6, 6],
                "generator": [[-1e9, 1e9], [3e9, -3e9]],
            },
        ),
        (REPAIRS, {"repairs": 0}),
    ],
    ids=["no shocks", "one speed", "quick environment", "no repairs"],
)
def test_limits_that_are_plain_inspection(example, changes):
    plain = on_the_grid_of(PLAIN, {"threshold": 6}, level=3)
    assert_close(on_the_grid_of(example, changes), plain, 2e-4)


def test_without_a_lead_time_a_unit_fails_as_under_plain_inspection():
    found = on_one_level(LEAD.replace(threshold=6, lead_time=0), level=3)
    assert_close(found, on_the_grid_of(PLAIN, level=3), 1e-4, ["mttf"])
    assert found["long_run_unavailability"] == 0


def test_a_random_lead_time_is_as_simulated():
    assert_simulated(LEAD.replace(lead_time=Uniform(0.5, 4)), ["cost_rate"])


def test_wiener_wear_that_is_never_acted_on_lives_until_its_first_passage():
    found = on_the_grid_of(WIENER, {"threshold": 10}, level=3)
    assert found["mttf"] == pytest.approx(10 / 0.8, rel=1e-6)


def test_a_defect_that_is_never_found_makes_a_renewal_process():
    found = on_the_grid_of(DELAY, {"detection": 0, "costs.inspection": 0}, level=3)
    life = float(DELAY.defect.mean() + DELAY.delay.mean())
    assert_close(found, {"mttf": life, "cost_rate": 100 / life}, 1e-6)


def test_bounded_stages():
    """A defect of the age u < 2 at the next inspection has failed with the chance (u − ½) / 2.6."""
    laws = {"defect": Uniform(0, 8), "delay": Uniform(0.5, 3.1)}
    model = DelayTime(period=2, **laws).replace({"costs.corrective": 1})
    chance, lost = 1.5**2 / (2 * 2 * 2.6), 1.5**3 / (6 * 2 * 2.6)
    assert_close(on_one_level(model, ["cost_rate"]), {"cost_rate": chance / (5 - lost)}, 1e-7)


SPREADS = ("cost", "discounted_cost", "cost_deviation", "discounted_cost_deviation")


def test_before_the_age_limit_wear_and_age_is_plain_inspection():
    keys = {"threshold": 4, "failure_level": 6, "period": 2.5, "efficiency": 0.6, "time": 8.5}
    keys |= {"discount_rate": 0.1, "wear.shape": 1.2}
    aged = {"age": 9, "shortest_period": 2.5, "wear.exponent": 1, "costs.repair": 20}
    found = on_one_level(AGED.replace(keys | aged), SPREADS[1::2], level=2)
    assert_close(found, on_one_level(PLAIN.replace(keys), SPREADS[1::2], level=2), 2e-4)


def test_a_joined_grid_has_room_for_both_its_studies():
    short, slow = AGED.replace(age=4.5, shortest_period=0.7), AGED.replace(age=9, shortest_period=4)
    grid = dataclasses.replace(short.plan().join(slow.plan()), level=0)
    assert all(np.isfinite(evaluate(one, grid)["cost_rate"]) for one in (short, slow))


def test_an_age_below_the_period_replaces_at_every_inspection():
    keys = {"failure_level": 4, "period": 4, "discount_rate": 0.1, "wear.shape": 1.2}
    aged = {"threshold": 3, "age": 3, "shortest_period": 4, "wear.exponent": 1}
    names = ("present_cost", "present_cost_deviation")
    found = on_one_level(AGED.replace(keys | aged), names, level=2)
    assert_close(found, on_one_level(PLAIN.replace(keys, threshold=0), names, level=2), 1e-5)


def test_without_a_shared_cost_the_units_are_independent():
    free = {"costs.inspection": 0, "costs.downtime": 0, "time": 21, "discount_rate": 0.1}
    names = ("cost_rate", "cost", "cost_deviation", "present_cost_deviation")
    apart = {"costs.setup": 0, "units.0.opportunity": 7, "units.1.opportunity": 9}
    each = []
    for unit in SYSTEM.units:
        keys = {key: unit.get(key) for key in ("wear", "failure_level", "threshold")}
        keys |= {f"costs.{key}": unit.get(key) for key in ("preventive", "corrective")}
        each.append(on_one_level(PLAIN.replace(free | keys, period=2), names, level=2))
    joint = {n: np.linalg.norm([one[n] for one in each], 1 + ("dev" in n)) for n in names}
    assert_close(on_one_level(SYSTEM.replace(free | apart), names, level=4), joint, 2e-5)


def test_units_with_downtime_and_equal_levels_are_as_simulated():
    model = SYSTEM.replace({"units.0.opportunity": 7}, period=4, time=[7, 18], discount_rate=0.1)
    assert_simulated(model, (*SPREADS, "availability", "reliability", "visits", "mttf"), level=3)


def test_the_deviation_in_an_environment_is_as_simulated():
    model = ENVIRONMENT.replace(time=8.5, failure_level=7)
    assert_simulated(model, ["cost_deviation"], level=0)


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        (SYSTEM, "period units.0.threshold units.1.opportunity units.1.wear.rate"),
        (AGED.replace(age=7.3, shortest_period=2.3), "threshold efficiency wear.exponent"),
        (ENVIRONMENT, "period threshold.1 failure_level generator.0.1 wear.shape.0"),
    ],
    ids=["units", "ages", "rows"],
)
def test_slopes_agree_with_differences(model, keys):
    grid, names = dataclasses.replace(model.plan(), level=2), ("cost_rate",)
    for key, found in slopes(model, grid, names, tuple(keys.split())).items():
        at = model.get(key)
        up, down = (evaluate(model.replace({key: at * f}), grid) for f in (1.00001, 0.99999))
        expected = (up["cost_rate"] - down["cost_rate"]) / (2e-5 * at)
        assert found.values["cost_rate"] == pytest.approx(expected, rel=1e-3), key


def test_a_large_system_is_refused_and_simulated():
    model = SYSTEM.replace(units=SYSTEM.units[:1] * 8, needed=6)
    started = time.process_time()
    with pytest.raises(InputError, match=r"8 units are past the size limit.*simulate"):
        renewal.solve(model)
    assert time.process_time() - started < 5
    # A unit that is replaced at every inspection calls the team each time, so all 8 are replaced.
    eager = SYSTEM.units[0].replace(opportunity=0, threshold=0, failure_level=1e3)
    model = model.replace(units=(eager, *[eager.replace(threshold=100)] * 7), time=7)
    found = simulate(model, paths=100, results=["cost", "visits"])
    assert (found["visits"].value, found["cost"].value) == (3, 3 * (1 + 25 + 8 * 10))


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        (SHOCKS, {"threshold": 11}, "threshold = 11.0 must not exceed failure_level"),
        (SHOCKS, {"wear": WIENER.wear}, "wear that only grows"),
        (REPAIRS, {"kept": Lognormal(-1.5, 0.3)}, "kept is a share"),
        (AGED, {"age": 1e5}, "past the size limit"),
        (AGED, {"start": 1}, "must both start at 0"),
        (ENVIRONMENT, {"generator": [[-0.1, 0.3], [0.1, -0.3]]}, "must sum to 0"),
        (ENVIRONMENT, {"generator.0.1": -0.1}, "must not be below 0"),
        (ENVIRONMENT, {"threshold": [1, 2, 3]}, "each of the 2 states"),
        (ENVIRONMENT, {"wear.shape": [1, 2, 3]}, "wear.shape has 3 entries"),
        (DELAY, {"delay": Fixed(3)}, "need laws with a density"),
        (SYSTEM, {"needed": 3}, "must not exceed the number of units"),
        (SYSTEM, {"units.1.opportunity": 10}, "units.1.opportunity = 10.0 must not exceed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(model, changes, message):
    with pytest.raises(InputError, match=message):
        renewal.solve(model.replace(changes))
