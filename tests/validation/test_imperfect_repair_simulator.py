import numpy as np
import pytest
from scipy.special import gammainc

from renewal.models import GammaWear, ImperfectRepair
from renewal.models.imperfect_repair import Costs
from renewal.validation import simulate

PAPER = ImperfectRepair(
    failure_level=10,
    threshold=4,
    delay=10,
    efficiency=0.5,
    time=75,
    wear=GammaWear(shape=1.5, rate=3),
    costs=Costs(corrective=100, preventive=60, repair=5, downtime=2),
)
NAMES = (
    *("availability", "reliability", "cost", "repairs", "corrective_replacements", "downtime"),
    *("long_run_availability", "cost_rate", "mttf"),
)
USED = {"threshold": 8, "delay": 3, "efficiency": 0.75, "time": 10, "start": 3}
LATE = {"threshold": 7, "delay": 2, "efficiency": 0.75}
# From Laplace inversion, good to the digits shown.
INVERTED = [
    ({}, (0.978902, 0.328670, 248.364, 0.627460, 0.942310, 1.44411, 0.978528, 3.77808, 68.5635)),
    (USED, (0.976306, 0.949569, 3.07498, 0.065252, 0.026736, 0.037547, 0.98188, 2.60053, 34.2787)),
    (
        {"repair": "age"},
        (0.987334, 0.327723, 255.180, 0.561410, 0.952209, 1.44918, 0.978648, 3.79459, 68.9726),
    ),
    (
        {"repair": "age", **LATE},
        (0.999463, 0.910280, 95.3212, 7.240496, 0.091331, 0.040712, 0.99936, 1.67480, 692.569),
    ),
]
both_models = pytest.mark.parametrize("repair", ["degradation", "age"])


def assert_agrees(result, value, error=0.0):
    assert np.all(np.abs(result.value - value) <= 4.5 * np.hypot(result.error, error) + 1e-12)


@pytest.mark.parametrize(("changes", "values"), INVERTED)
def test_it_agrees_with_laplace_inversion(changes, values):
    found = simulate(PAPER.replace(changes), paths=40_000)
    for name, value in zip(NAMES, values, strict=True):
        assert_agrees(found[name], value)


@pytest.mark.parametrize(
    ("changes", "repairs", "error"),
    [
        ({"threshold": 0.1}, 0.883955, 9e-4),
        ({"threshold": 0.1, "repair": "age"}, 6.871333, 2e-3),
        ({"efficiency": 1}, 4.05878, 5e-4),
        ({"efficiency": 1, "repair": "age"}, 4.058289, 5e-4),
        ({"efficiency": 0.5, "delay": 0}, 12.436246, 2e-3),
        ({"threshold": 10}, 0, 0),
        ({"efficiency": 0, "delay": 0, "repair": "age"}, 0, 0),
    ],
)
def test_the_edges_agree_with_another_simulator(changes, repairs, error):
    found = simulate(PAPER.replace(LATE | changes), paths=10_000, results="repairs")
    assert_agrees(found._as_seen["repairs"], repairs, error)


@both_models
def test_threshold_zero_is_periodic_replacement(repair):
    times = np.array([0.75, 0.0, 0.3, 0.05, 0.3, 7.0])
    model = PAPER.replace(repair=repair, threshold=0, failure_level=0.05, delay=0.1, time=times)
    found = simulate(model, paths=5_000)
    visits = found["preventive_replacements"].value + found["corrective_replacements"].value
    np.testing.assert_allclose(visits, [7, 0, 3, 0, 3, 70])
    assert_agrees(found["availability"], gammainc(1.5 * np.array([0.05, 0, 0, 0.05, 0, 0]), 0.15))


@both_models
def test_a_start_at_the_threshold_calls_the_team_at_once(repair):
    model = PAPER.replace(repair=repair, start=4, efficiency=1, time=[9.99, 10])
    found = simulate(model, paths=10_000)
    assert_agrees(found["preventive_replacements"], [0, gammainc(15, 18)])
    assert_agrees(found["reliability"], gammainc([14.985, 15], 18))


@both_models
@pytest.mark.parametrize("changes", [{"efficiency": 1}, {"efficiency": 0.8}, {"start": 7}])
def test_mttf_is_the_integral_of_reliability(repair, changes):
    times = np.linspace(0, 120, 121)
    model = PAPER.replace(repair=repair, threshold=7, delay=6, start=5, time=times)
    found = simulate(model.replace(changes), paths=4_000)
    area, error = (np.trapezoid(part, times) for part in found["reliability"])
    assert_agrees(found["mttf"], area, error)


def test_downtime_is_the_integral_of_unavailability():
    times = np.linspace(0, 60, 2401)
    found = simulate(PAPER.replace(threshold=8, time=times), paths=500)
    area = np.trapezoid(found["unavailability"].value, times)
    assert found["downtime"].value[-1] == pytest.approx(area, rel=1e-3)


@both_models
def test_results_do_not_depend_on_units(repair):
    model = PAPER.replace(repair=repair, start=1)
    hours, microns = 2.0**12, 2.0**-20
    scaled = model.replace(
        {key: model.get(key) * hours for key in ("time", "delay")}
        | {key: model.get(key) / hours for key in ("wear.shape", "costs.downtime")}
        | {key: model.get(key) * microns for key in ("failure_level", "threshold", "start")}
        | {"wear.rate": 3 / microns}
    )
    one, other = simulate(model, paths=1000), simulate(scaled, paths=1000)
    for name, factor in (("cost", 1), ("mttf", hours), ("cost_rate", 1 / hours)):
        np.testing.assert_allclose(other[name], factor * np.array(one[name]), rtol=1e-12)


@both_models
def test_tiny_shapes_fail_by_single_jumps(repair):
    model = PAPER.replace(
        {"wear.shape": 1e-4, "wear.rate": 0.01}, repair=repair, threshold=1e-200, delay=1, time=50
    )
    found = simulate(model, paths=20_000, results="failure_probability")
    assert_agrees(found["failure_probability"], 1 - gammainc(50e-4, 0.1))


def test_unseen_failures_leave_mttf_out():
    found = simulate(PAPER.replace(delay=0.1, time=None), paths=2_000)
    assert list(found) == ["long_run_availability", "cost_rate"]
    assert "mttf is left out" in found.notes[0]
    assert "long_run_availability" in found.notes[1]


def test_perfect_repair_has_a_long_run_without_any_replacement():
    found = simulate(PAPER.replace(delay=0.1, efficiency=1, start=2), paths=5_000)
    assert_agrees(found["cost_rate"], 5 / (12.5 / 1.5 + 0.1))


def test_nearly_endless_cycles_are_left_out(monkeypatch):
    monkeypatch.setattr("renewal.validation.simulators.imperfect_repair._MOST_PILOT_VISITS", 100)
    found = simulate(PAPER.replace(delay=0.1, efficiency=1 - 1e-9), paths=100)
    assert "cost" in found
    assert "cost_rate" not in found
    assert "too long" in found.notes[0]


def test_visits_that_crowd_together_end_the_run(monkeypatch):
    monkeypatch.setattr("renewal.validation.simulators.imperfect_repair._MOST_VISITS", 100)
    found = simulate(PAPER.replace(repair="age", delay=1e-12), paths=10, results="repairs")
    assert "repairs" not in found
    assert "too often" in found.notes[0]
