"""Models I and II against Laplace inversion, exact edges and their own simulator."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, special

import renewal
from renewal._programs import program
from renewal._solving._evaluate import evaluate
from renewal.models import ContinuousMonitoring, GammaWear, ImperfectRepair
from renewal.models.imperfect_repair import Costs
from renewal.validation import simulate

pytestmark = pytest.mark.usefixtures("interpreted")

PAPER = ImperfectRepair(
    failure_level=10,
    threshold=4,
    delay=10,
    efficiency=0.5,
    time=75,
    wear=GammaWear(shape=1.5, rate=3),
    costs=Costs(corrective=100, preventive=60, repair=5, downtime=2),
)
REPAIRS = ("degradation", "age")
# One grid serves most cases here, because each further one has to be traced.
SHARED = renewal.Grid(level=4, steps=64, lags=24, sizes=(3, 2, 2, 1), paced=True)

NAMES = [
    "availability",
    "reliability",
    "cost",
    "repairs",
    "corrective_replacements",
    "preventive_replacements",
    "downtime",
    "long_run_availability",
    "cost_rate",
    "mttf",
]
# (repair, threshold, delay, efficiency, time, start), then values and their own errors, from an
# independent inversion of Laplace transforms. The fifth cost rate is from Dynkin's formula on a
# piecewise linear mesh, extrapolated: that case has a kink, which costs the inversion 2e-6.
# fmt: off
INVERTED = [
    (("degradation", 4, 10, 0.5, 75, 0),
     [0.9789024393, 0.3286698442, 248.3638449, 0.6274604905, 0.942310332, 2.278573819,
      1.444105525, 0.9785275913, 3.778080921, 68.56353787],
     [1e-07, 1e-07, 2.5e-05, 1e-07, 1.1e-07, 2.4e-07, 1.6e-07, 1e-07, 3.8e-07, 6.9e-05]),
    (("degradation", 4, 10, 0.75, 75, 0),
     [0.9724900792, 0.2803869227, 163.683943, 2.508460456, 1.035473732, 0.6832297269, 1.592167666,
      0.9759999795, 2.699541999, 61.18377892],
     [4e-07, 7.4e-07, 0.0004, 1e-05, 1.4e-06, 8.9e-06, 2.8e-06, 1.5e-07, 3.7e-06, 0.00019]),
    (("degradation", 7, 2, 0.75, 75, 0),
     [0.9995907192, 0.912970686, 103.3698539, 6.878291694, 0.08890523999, 0.9232108724,
      0.03958237297, 0.9993706806, 1.743795211, 703.9826008],
     [1e-07, 1.1e-07, 1.1e-05, 2.4e-06, 1.1e-07, 2.6e-07, 1e-07, 1e-07, 2.3e-07, 0.0008]),
    (("degradation", 6, 5, 0.75, 20, 0),
     [0.9949433686, 0.9212271628, 11.28489531, 0.7556630688, 0.07371698306, 1.211861005e-09,
      0.06744079056, 0.9933621332, 2.009128404, 128.9873112],
     [1e-07, 1e-07, 1.8e-06, 1.1e-07, 1e-07, 1.1e-07, 1e-07, 1.1e-07, 2.4e-07, 0.00022]),
    (("degradation", 8, 3, 0.75, 10, 3),
     [0.9763056687, 0.9495694305, 3.07497811, 0.06525209738, 0.0267362383, 1.087451299e-13,
      0.03754689663, 0.9818797432, 2.600529455, 34.27866891],
     [1e-07, 1e-07, 3.1e-07, 1e-07, 1e-07, 1e-07, 1e-07, 1.3e-07, 1e-08, 0.00043]),
    (("age", 4, 10, 0.5, 75, 0),
     [0.9873338625, 0.3277233859, 255.1803403, 0.5614097877, 0.9522087814, 2.373139246,
      1.449181112, 0.9786480793, 3.794590769, 68.97262691],
     [5.5e-07, 1.4e-07, 0.00028, 2.4e-06, 4.9e-07, 3.8e-06, 2.6e-07, 1e-07, 3.9e-07, 6.9e-05]),
    (("age", 4, 10, 0.75, 75, 0),
     [0.9752242826, 0.288834677, 169.1707707, 2.330188224, 1.019028716, 0.8075121469, 1.564334258,
      0.9763882093, 2.740280057, 62.24188886],
     [1e-07, 1e-07, 1.7e-05, 2.4e-07, 1e-07, 1e-07, 1.6e-07, 1e-07, 2.8e-07, 6.2e-05]),
    (("age", 7, 2, 0.75, 75, 0),
     [0.9994626124, 0.9102800342, 95.32121606, 7.240495899, 0.09133117325, 0.7677568489,
      0.04071202966, 0.9993604279, 1.674800757, 692.5685519],
     [1e-07, 1e-07, 1.1e-05, 9.4e-07, 1e-07, 1e-07, 1e-07, 1e-07, 1.8e-07, 0.00069]),
    (("age", 6, 5, 0.75, 20, 0),
     [0.9947436042, 0.9207882442, 11.34980733, 0.7575915978, 0.07395613724, 0.0004716587331,
      0.06778890124, 0.9934128591, 1.973962358, 129.997594],
     [1e-07, 1e-07, 1.1e-06, 1e-07, 1e-07, 1e-07, 1e-07, 1e-07, 2e-07, 0.00013]),
    (("age", 8, 3, 0.75, 10, 3),
     [0.9762822061, 0.9495372133, 3.076844519, 0.06525930478, 0.02674499288, 1.405549534e-05,
      0.03756755036, 0.9820565954, 2.594638328, 34.97480654],
     [1e-07, 1e-07, 3.7e-07, 1e-07, 1e-07, 1e-07, 1e-07, 1e-07, 2.6e-07, 3.5e-05]),
]
# fmt: on


def solved(**changes):
    return jax.device_get(renewal.solve(PAPER.replace(changes), grid=SHARED))


def assert_matches_simulation(solution, paths=40_000):
    for name, (mean, error) in simulate(solution.model, paths=paths, seed=3)._as_seen.items():
        # The second term allows for events too rare to have been seen.
        allowed = 4.5 * error + 5 / paths * max(1, abs(mean)) + solution[name].error
        assert abs(solution[name].value - mean) <= allowed, name
        assert solution[name].error <= 2e-3 * max(1, abs(mean)), name


@pytest.mark.parametrize(("case", "values", "errors"), INVERTED)
def test_against_laplace_inversion(case, values, errors):
    keys = ("repair", "threshold", "delay", "efficiency", "time", "start")
    solution = solved(**dict(zip(keys, case, strict=True)))
    for name, value, error in zip(NAMES, values, errors, strict=True):
        gap = abs(solution[name].value - value)
        assert gap <= error + min(solution[name].error, 1e-6 * max(1, value)), name


@pytest.mark.parametrize("repair", REPAIRS)
@pytest.mark.parametrize(
    "changes",
    [
        {"threshold": 0.1, "delay": 2, "efficiency": 0.75, "time": 20},
        {"threshold": 1e-4, "delay": 2, "time": 7},
        {"threshold": 10, "delay": 2},
        {"threshold": 7, "delay": 2, "efficiency": 1, "start": 2},
        {"threshold": 7, "delay": 3, "efficiency": 0},
        {"threshold": 7, "delay": 0.05, "time": 40},
        {"threshold": 7, "delay": 2, "start": 7 - 1e-9, "time": 20},
    ],
    ids=str,
)
def test_edges_against_simulation(repair, changes):
    assert_matches_simulation(solved(repair=repair, **changes))


def test_a_start_just_below_the_threshold_that_repairs_keep():
    model = PAPER.replace(repair="age", threshold=6, delay=4, efficiency=0.99, time=47, start=5.999)
    solution = renewal.solve(model)
    # Level 7 of a mesh without the panels near the start gives 90.787269.
    assert solution["cost"].value == pytest.approx(90.787267, abs=1e-5)
    assert_matches_simulation(solution)


def test_the_plan_resolves_model_one_at_an_efficiency_near_one():
    # The values are from 24 panels, and the simulator vouches for them.
    for threshold, delay, efficiency, availability, cost in [
        (7.6, 2.894736842, 0.95, 0.99411474, 70.932087),
        (8, 3, 0.99, 0.98512554, 110.521914),
    ]:
        model = PAPER.replace(threshold=threshold, delay=delay, efficiency=efficiency)
        found, simulated = evaluate(model, model.plan()), simulate(model, paths=20_000, seed=3)
        for name, value in (("availability", availability), ("cost", cost)):
            assert found[name] == pytest.approx(value, rel=1e-6)
            mean, error = simulated[name]
            assert abs(mean - value) <= 4.5 * error


def test_no_delay_in_model_one():
    solution = solved(threshold=7, delay=0, time=40)
    assert solution["availability"].value == 1
    assert_matches_simulation(solution)


def test_no_margin_is_a_lattice():
    model = PAPER.replace(threshold=0, delay=15, time=40)
    grid, failed = model.plan(), special.gammaincc(22.5, 30)
    found, on_the_jump = (evaluate(model.replace(time=time), grid) for time in (40, 45))
    for value, exact in [
        (found["availability"], special.gammainc(15, 30)),
        (found["reliability"], (1 - failed) ** 2 * special.gammainc(15, 30)),
        (found["corrective_replacements"], 2 * failed),
        (found["asymptotic_failure_rate"], -np.log1p(-failed) / 15),
        (on_the_jump["preventive_replacements"], 3 * (1 - failed)),
        (on_the_jump["availability"], 1.0),
    ]:
        assert value == pytest.approx(exact, abs=1e-7)
    assert np.isnan(renewal.solve(model, grid=SHARED)["cost"].value)


def test_the_unused_mesh_at_the_threshold_0_fits_the_lags():
    model = PAPER.replace(threshold=0)
    found = evaluate(model, model.plan().refined(-2), ("corrective_replacements",))
    assert found["corrective_replacements"] == pytest.approx(7 * special.gammaincc(15, 30))


@pytest.mark.parametrize("repair", REPAIRS)
def test_with_no_efficiency_it_is_continuous_monitoring(repair):
    keys = {"failure_level": 20, "threshold": 14, "delay": 2, "wear": GammaWear(shape=2, rate=1)}
    formula = renewal.solve(ContinuousMonitoring(**keys), tol=1e-10)["long_run_availability"]
    found = solved(repair=repair, efficiency=0, **keys)["long_run_availability"]
    assert abs(found.value - formula.value) <= found.error + 1e-12
    assert found.error < 1e-6


def test_before_the_team_can_arrive():
    solution = solved(time=0.5)
    assert solution["failure_probability"].value == pytest.approx(
        special.gammaincc(0.75, 30), rel=1e-10, abs=0
    )
    downtime = integrate.quad(lambda t: special.gammaincc(1.5 * t, 30), 0, 0.5, epsabs=0)[0]
    assert solution["downtime"].value == pytest.approx(downtime, rel=1e-8, abs=0)
    assert solution["repairs"].value == 0


@pytest.mark.parametrize("repair", REPAIRS)
def test_a_tiny_probability_has_its_digits(repair):
    # Up to twice the delay there is at most one maintenance, and with no efficiency it renews.
    def survives_cycle_then(fail, time):
        def after(alarm):
            def lived(x, alarm):
                return special.gammainc(1.5 * alarm, 3 * x)

            return (
                -(lived(1, alarm + 1e-5) - lived(1, alarm - 1e-5)) / 2e-5 * fail(time - 1 - alarm)
            )

        return integrate.quad(after, 1e-5, time - 1, epsabs=0, epsrel=1e-7)[0]

    def waits_then_fails(wear):  # no alarm by 0.8, and failed by 1.8
        density = np.exp(special.xlogy(0.2, wear) - wear - special.gammaln(1.2))
        return density * special.gammaincc(1.5, 36 - wear)

    solution = solved(repair=repair, failure_level=12, threshold=1, delay=1, efficiency=0, time=1.8)
    exact = integrate.quad(waits_then_fails, 0, 3, epsabs=0)[0]
    exact += survives_cycle_then(lambda t: special.gammaincc(1.5 * t, 36), 1.8)
    value, error = solution["unavailability"]
    assert exact < 1e-12
    assert value == pytest.approx(exact, rel=1e-5, abs=0)
    assert error < 1e-4 * value
    assert solution["failure_probability"].error < 1e-4 * solution["failure_probability"].value


@pytest.mark.parametrize("repair", REPAIRS)
def test_units_do_not_matter(repair):
    hours, millimetres = 500.0, 1e-3
    changes = {"delay": 10 * hours, "time": 75 * hours, "wear.shape": 1.5 / hours}
    changes |= {"threshold": 4 * millimetres, "failure_level": 10 * millimetres}
    changes |= {"wear.rate": 3 / millimetres, "costs.downtime": 2 / hours}
    plain, scaled = solved(repair=repair), solved(repair=repair, **changes)
    powers = {"downtime": 1, "mttf": 1, "cost_rate": -1, "asymptotic_failure_rate": -1}
    for name in plain:
        expected = plain[name].value * hours ** powers.get(name, 0)
        assert scaled[name].value == pytest.approx(expected, rel=1e-10), name
    assert PAPER.replace(changes).plan() == PAPER.plan()


@pytest.mark.parametrize("repair", REPAIRS)
def test_reliability_falls_at_the_asymptotic_rate(repair):
    early, late = (solved(repair=repair, threshold=6, delay=5, time=time) for time in (330, 350))
    slope = np.log(early["reliability"].value / late["reliability"].value) / 20
    assert slope == pytest.approx(late["asymptotic_failure_rate"].value, rel=2e-3)


@pytest.mark.parametrize(
    ("threshold", "finest", "most"), [(8.5, 0.54253814, 1e-2), (9.3, 1.0287101, 0.2)]
)
def test_a_decay_rate_that_lags_is_given_with_its_error_and_the_reason(threshold, finest, most):
    # The references are from 32 panels at level 6.
    model = PAPER.replace(threshold=threshold, efficiency=0.75)
    solution = renewal.solve(model.replace(time=None))
    value, error = solution["asymptotic_failure_rate"]
    assert solution.converged and solution.rough == ("asymptotic_failure_rate",)
    assert abs(value - finest) < error < most
    assert "not held to the tolerance: it rests on rare runs" in solution.notes[0]


def test_a_decay_rate_out_of_reach_is_left_out_with_the_reason():
    solution = renewal.solve(PAPER.replace(threshold=9.999, efficiency=0.75), grid=SHARED, tol=1e-6)
    assert solution.converged
    assert "asymptotic_failure_rate" not in solution
    assert "rare runs of survived cycles" in solution.notes[0]
    assert solved(threshold=10)["asymptotic_failure_rate"].value == np.inf


@pytest.mark.parametrize(("delay", "threshold", "true"), [(10, 9.95, 2.705), (3, 9.99, 2.168)])
def test_a_search_that_finds_no_root_gives_no_decay_rate(delay, threshold, true):
    # The true rates are from the recursion on 500 margins, interpolated in logarithms. The ends of
    # the failed searches agree with one another near 2.09 and 1.33.
    model = PAPER.replace(threshold=threshold, delay=delay, efficiency=0.75, time=None)
    value, error = dict(renewal.solve(model).items()).get("asymptotic_failure_rate", (0, np.inf))
    assert abs(value - true) < error


def test_the_decay_rate_at_a_sharp_kink_does_not_stall():
    """Without graded panels, two levels agree at 3e-6 too much. The value is that of level 8."""
    keys = {"failure_level": 36.624, "threshold": 36.466, "efficiency": 0.326, "time": None}
    model = PAPER.replace(delay=2.3 / 0.008, wear=GammaWear(shape=0.008, rate=1), **keys)
    value, error = renewal.solve(model)["asymptotic_failure_rate"]
    assert abs(value - 0.008 * 0.4503413) <= min(error, 1e-6)


def test_compiled_code_keeps_repairs_that_land_exactly_on_a_node():
    model = PAPER.replace(threshold=0.12, failure_level=0.49, delay=1.2, efficiency=1, time=None)
    grid = renewal.Grid(level=2, sizes=(4, 2, 2, 1), trim=1)

    def repairs_kept(model):
        return model.kernel(grid).rows.landed.sum(axis=2)

    # Without optimisation, as in the other tests, the compiler fuses no product with a sum.
    optimised = jax.jit(repairs_kept).lower(model).compile({"xla_backend_optimization_level": 2})
    interpreted = program(repairs_kept)(model)
    np.testing.assert_allclose(abs(optimised(model)[:, 0]), abs(interpreted[:, 0]), rtol=1e-9)


def test_a_unit_found_worn_is_replaced_after_the_delay():
    model = PAPER.replace(start=6, delay=5)
    grid = model.plan()
    worn, new = renewal.solve(model, grid=grid), solved(delay=5, time=70)
    lasts = special.gammainc(1.5 * 5, 3 * (10 - 6))
    for name, expected in [
        ("reliability", lasts * new["reliability"].value),
        ("corrective_replacements", 1 - lasts + new["corrective_replacements"].value),
        ("repairs", new["repairs"].value),
    ]:
        assert abs(worn[name].value - expected) <= worn[name].error + new[name].error, name
    assert_matches_simulation(renewal.solve(model.replace(start=9.9, time=4), grid=grid))


def decay_rate_without_repairs(threshold, room, delay):
    """In standard units, from the jump that passes the threshold: its rate is exp(−u) / u."""
    points, weights = np.polynomial.legendre.leggauss(200)
    points, weights = (points + 1) / 2, weights / 2
    margin, over, alarm = threshold * points**4, room * points**4, 500 * points
    jump = margin[:, None] + over[None, :]
    survived = np.exp(-jump) / jump @ (special.gammainc(delay, room - over) * points**3 * weights)
    survived *= 4 * room * 4 * threshold * points**3 * weights
    wear = (threshold - margin)[None, :]
    logs = (alarm[:, None] - 1) * np.log(wear) - wear - special.gammaln(alarm)[:, None]
    logs = special.logsumexp(logs, b=survived[None, :], axis=1) + np.log(500 * weights)
    return optimize.brentq(lambda rate: special.logsumexp(logs + rate * (alarm + delay)), 0, 9)


@pytest.mark.parametrize("case", [(10, 0.5, 20), (30, 3, 60), (40, 2, 60), (100, 10, 100)], ids=str)
def test_the_error_of_the_decay_rate_holds_where_few_cycles_are_survived(case):
    threshold, room, delay = case
    keys = {"threshold": threshold, "failure_level": threshold + room, "delay": delay}
    solution = solved(efficiency=0, wear=GammaWear(shape=1, rate=1), **keys)
    value, error = solution["asymptotic_failure_rate"]
    assert abs(value - decay_rate_without_repairs(*case)) <= error < 1e-2


@pytest.mark.parametrize("repair", REPAIRS)
def test_gradients_match_differences(repair):
    keys = ["threshold", "delay", "efficiency", "start", "time", "wear.shape", "wear.rate"]
    base = PAPER.replace(repair=repair, delay=5, efficiency=0.6, start=1, time=33)
    grid = dataclasses.replace(SHARED, level=3)

    def total(results):
        return (
            results["cost"] + 20 * results["cost_rate"] + 1e3 * results["asymptotic_failure_rate"]
        )

    def value(model):
        return float(total(evaluate(model, SHARED)))

    gradient = program(jax.grad(lambda model: total(evaluate(model, grid))))
    # Model I's results have a kink at 4. At the second threshold, that of its solution enters
    # the mesh.
    for model in (base.replace(threshold=4.1), base.replace(threshold=10 * 0.4 / 0.76)):
        found = gradient(model)
        for key in keys:
            step = 2e-4 * float(model.get(key))
            up, down = (value(model.replace({key: model.get(key) + h})) for h in (step, -step))
            assert float(found.get(key)) == pytest.approx((up - down) / (2 * step), rel=1e-4), key


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"threshold": 11}, "threshold = 11.0 must not exceed failure_level"),
        ({"start": 11}, "start = 11.0 must not exceed failure_level"),
        ({"delay": -1}, "delay = -1.0"),
        ({"efficiency": 1.5}, "efficiency = 1.5"),
        ({"threshold": 0, "delay": 0}, "time would never advance"),
        ({"repair": "age", "delay": 0}, "every repair would hold"),
        ({"wear.shape": [1, 2]}, "wear.shape"),
        ({"time": 1e15}, "time .* size limit"),
        ({"wear.rate": 1e9}, "failure_level .* size limit"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(renewal.InputError, match=message):
        renewal.solve(PAPER.replace(changes))


def test_a_vanishing_reliability_with_no_room_above_the_threshold():
    wear = GammaWear(shape=1.5, rate=3)
    model = ImperfectRepair(
        failure_level=10, threshold=10, delay=10, efficiency=0.5, wear=wear, time=120
    )
    value = renewal.solve(model, results="reliability")["reliability"].value
    assert value == pytest.approx(special.gammainc(180, 30), rel=1e-9, abs=0)
