"""The inspection model. Known values are from an independent collocation."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import renewal
from renewal.cli import main
from renewal.cli.studies import load_study
from renewal.models import GammaWear, Inspection, InverseGaussianWear
from renewal.validation import simulate
from tests.agreement import assert_simulated, on_one_level, solve

pytestmark = pytest.mark.usefixtures("interpreted")

STUDY = load_study("inspection").model
SHORTENING = {"period": 5, "shortest_period": 0.7, "shortest_from": 5.5}
LONG_RUN = ("cost_rate", "long_run_unavailability", "mttf")


@pytest.mark.parametrize(
    ("changes", "known"),
    [
        ({}, (2.8615122498251067, 0.0016693569404582869, 335.6292859827502)),
        (
            {"wear": GammaWear(shape=0.2, rate=0.25)},
            (4.613196161244383, 0.024499008564422605, 42.92512637348695),
        ),
        ({"efficiency": 0.6}, (4.395023299194057, 0.0027053050374069563, 206.85417785446464)),
    ],
)
def test_known_values_within_the_error_estimate(changes, known):
    solution = solve(STUDY.replace(changes))
    for name, value in zip(LONG_RUN, known, strict=True):
        assert abs(solution[name].value - value) <= solution[name].error + 1e-7 * value


@pytest.mark.parametrize(
    ("changes", "known"),
    [
        ({"noise": 0.8}, (2.971219490170899, 0.0023466610105900513, 256.1089551509292)),
        (SHORTENING, (2.832897043799713, 0.000384794158288884, 1314.2207116299746)),
        (
            {"wear": InverseGaussianWear(mean=0.8, shape=1.1)},
            (2.8771637674295354, 0.0018823845162422887, 338.9396542835466),
        ),
    ],
)
def test_known_values_of_the_variants(changes, known):
    values = on_one_level(STUDY.replace(changes), level=4)
    assert [values[name] for name in LONG_RUN] == pytest.approx(known, rel=1e-6)


def test_a_threshold_of_zero_is_periodic_replacement():
    def failed(time):
        return special.gammaincc(1.2 * time, 15)

    down = integrate.quad(failed, 0, 9, epsabs=1e-13)[0]
    value, error = solve(STUDY.replace(threshold=0, period=9))["cost_rate"]
    assert abs(value - (21 + 80 * failed(9) + 25 * down) / 9) <= error


def test_every_result_at_a_time_from_several_starts():
    model = STUDY.replace(time=[4.0, 10.0], start=[0.0, 8.0], efficiency=0.7, discount_rate=0.2)
    assert_simulated(
        model,
        [
            "availability",
            "reliability",
            "downtime",
            "inspections",
            "present_cost",
            "cost_deviation",
        ],
        level=0,
    )


def test_a_period_that_shortens_at_a_time():
    model = STUDY.replace(
        period=4, shortest_period=1, shortest_from=5, efficiency=0.8, time=11, discount_rate=0.1
    )
    assert_simulated(model, ["reliability", "discounted_cost"], level=0, paths=100_000)


def test_present_cost_and_its_limit():
    def values(rate):
        return on_one_level(
            STUDY.replace(discount_rate=rate),
            ["present_cost", "equivalent_cost_rate", "cost_rate"],
            3,
        )

    assert values(0.2)["present_cost"] == pytest.approx(6.488158369298159, rel=1e-8)
    for rate in (1e-9, 0):
        found = values(rate)
        assert found["equivalent_cost_rate"] == pytest.approx(found["cost_rate"], rel=1e-8)
    assert found["present_cost"] == np.inf
    assert "5 % is 0.05" in STUDY.replace(discount_rate=5).notes()[0]


def test_wear_that_ages_differs_and_is_read_with_noise():
    wear = GammaWear(shape=0.4, rate=1.5, exponent=1.6, rate_variation=0.2)
    assert_simulated(STUDY.replace(wear=wear, noise=0.5, time=12), level=0, paths=100_000)


def test_wear_that_does_not_truly_age_is_the_plain_one():
    values = on_one_level(STUDY.replace({"wear.exponent": 1}), level=3)
    assert values["cost_rate"] == pytest.approx(2.8615122498251067, rel=1e-7)
    assert values["mttf"] == pytest.approx(335.6292859827502, rel=1e-6)


@pytest.mark.parametrize(
    ("settings", "key"),
    [
        ("threshold=11", "threshold"),
        ("shortest_period=1", "shortest_from"),
        ("shortest_period=1 shortest_from=5 noise=1", "noise"),
        ("shortest_period=3 shortest_from=5", "shortest_period"),
        ("wear.exponent=2 efficiency=0.5", "efficiency"),
        ("wear.rate_variation=0.3 period=1e-4", "period"),
        ("wear.process=brownian", "wear: unknown process 'brownian'"),
        ("discount_rate=-1", "discount_rate"),
    ],
)
def test_bad_input_names_its_key(settings, key, capsys):
    assert main(["solve", "inspection", *(f"--set={one}" for one in settings.split())]) == 2
    assert key in capsys.readouterr().err


@pytest.mark.parametrize("study", ["imperfect-repair", "continuous-monitoring", "usage"])
@pytest.mark.parametrize(
    "setting", ["wear.exponent=2", "wear.rate_variation=0.2", "wear.process=inverse-gaussian"]
)
def test_the_papers_models_refuse_other_wear_by_name(study, setting):
    with pytest.raises(renewal.InputError, match=setting.partition("=")[0]):
        load_study(study, [setting])


def test_a_life_that_rests_on_rare_survivors_is_solved_and_not_simulated():
    """One path in 10,000 outlasts the first period, and then lives for 100,000 more."""
    wear, level, room = GammaWear(shape=1, rate=1), 12.0, 1e-4
    model = Inspection(wear=wear, failure_level=level, threshold=0, period=1, start=level - room)

    def uptime(room):
        return integrate.quad(lambda t: special.gammainc(t, room), 0, 1, epsrel=1e-11)[0]

    exact = uptime(room) - np.expm1(-room) * uptime(level) * np.exp(level)
    assert renewal.solve(model, results=["mttf"])["mttf"].value == pytest.approx(exact, rel=1e-6)
    simulated = simulate(model, paths=2000, results=["mttf"])
    assert "mttf" not in simulated
    assert "too rare" in simulated.notes[0]


def test_the_mean_life_counts_the_few_that_survive_a_start_near_failure():
    model = STUDY.replace(
        start=1.474611524481369,
        time=None,
        failure_level=1.4903941384545005,
        threshold=1.2676561299826221,
        period=80.02041457750427,
        efficiency=1,
        noise=0.07877108756342067,
        wear=GammaWear(shape=0.06462725488367708, rate=38.41915900258663),
    )
    # The first period by quadrature, 16.506, and 40,000 simulated lives for its survivors.
    assert abs(solve(model, results="mttf")["mttf"].value - 20.404) <= 4 * 0.019
    for paths, most in ((1_000, 8), (30_000, 1.5)):
        mean, error = simulate(model, paths=paths, results="mttf")["mttf"]
        assert abs(mean - 20.404) <= 4 * error < 4 * most


def test_rare_failures_come_from_the_lowest_rates():
    wear = GammaWear(shape=20, rate=16, rate_variation=0.1)
    model = STUDY.replace(threshold=5, period=1, wear=wear, time=None)
    value, error = solve(model, results="mttf")["mttf"]
    assert abs(value - 1.61659864e12) <= error + 5e3


def test_rare_failures_follow_readings_that_are_far_too_low():
    """Against the trapezoidal rule for the density of the wear that is left alone."""
    wear, (x, step) = GammaWear(shape=20, rate=16), np.linspace(0, 8, 801, retstep=True)
    gain, kept = stats.gamma(20, scale=1 / 16), special.ndtr((3 - x) / 0.4)
    moves, visits = step * gain.pdf(x[None, :] - x[:, None]) * kept[None, :], 1.0 * (x == 0)
    for node in range(len(x)):
        visits += visits[node] * moves[node]
    model = STUDY.replace(failure_level=8, threshold=3, period=1, noise=0.4, wear=wear, time=None)
    value, error = solve(model, results="mttf")["mttf"]
    assert abs(value - visits.sum() / (visits @ gain.sf(8 - x))) <= error
