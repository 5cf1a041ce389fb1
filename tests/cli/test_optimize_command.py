"""`renewal optimize` on the built-in models that compile quickly."""

import csv
import json
import math

import numpy as np
import pytest
from scipy import integrate, optimize

from renewal.cli import main

pytestmark = pytest.mark.usefixtures("interpreted")

AGE = ["age-replacement", "--set", "time=none", "--over", "age", "--minimize", "cost_rate"]
UNITS = ["two-unit", "--over", "threshold", "--minimize", "cost_rate"]
FAILURES = "corrective_replacement_rate"


def run(capsys, *arguments, status=0):
    assert main(["optimize", *arguments, "--json"]) == status
    return json.loads(capsys.readouterr().out)


def best_age(corrective):
    """The root of hazard · mean cycle − F = preventive / (corrective − preventive)."""

    def condition(age):
        mean = integrate.quad(lambda t: math.exp(-(t**2.5)), 0, age, epsabs=1e-14)[0]
        return 2.5 * age**1.5 * mean + math.expm1(-(age**2.5)) - 1 / (corrective - 1)

    return 1000 * optimize.brentq(condition, 0.1, 2, xtol=1e-14)


def test_optimal_age_and_its_sensitivity(capsys):
    found = run(capsys, *AGE, "--set", "age=1e7", "--gradient", "costs.corrective")
    assert abs(found["optimum"]["age"] - best_age(5)) <= found["optimum_error"]["age"] < 1e-3
    assert found["results"]["cost_rate"]["value"] == pytest.approx(0.0034620427387892687, rel=1e-9)
    slope = (best_age(5.001) - best_age(4.999)) / 0.002
    assert found["optimum_gradient"]["age"]["costs.corrective"] == pytest.approx(slope, rel=1e-5)
    assert (found["status"], found["on_bound"], found["others"]) == ("optimal", {}, [])


@pytest.mark.parametrize("shape", [0.7, 1])
def test_a_part_that_does_not_age_is_never_replaced(capsys, shape):
    found = run(capsys, *AGE, "--set", f"lifetime.shape={shape}")
    assert (found["optimum"], found["status"]) == ({"age": "inf"}, "no-optimum")
    run_to_failure = 5 / (1000 * math.gamma(1 + 1 / shape))
    assert found["results"]["cost_rate"]["value"] == pytest.approx(run_to_failure, rel=1e-7)


@pytest.mark.parametrize(
    ("policy", "thresholds", "cost"),
    [("joint", [2.49714, 4.12904], 9.449176114), ("separate", [2.34024, 3.75244], 12.08887943)],
)
def test_two_units(capsys, policy, thresholds, cost):
    found = run(capsys, *UNITS, "--set", f"policy={policy}")
    assert found["optimum"]["threshold"] == pytest.approx(thresholds, rel=3e-6)
    assert found["results"]["cost_rate"]["value"] == pytest.approx(cost, rel=1e-9)
    assert np.shape(found["leeway"]["threshold"]) == (2, 2)


@pytest.mark.parametrize(
    ("shape", "threshold", "unavailability"),
    [(1, 13.60157, 0.3094196), (2, 14.13126, 0.3027557), (4, 14.60492, 0.2977222)],
)
def test_continuous_monitoring(capsys, shape, threshold, unavailability):
    wear = ["--set", f"wear.shape={shape}", "--set", f"wear.rate={shape / 2}"]
    goal = ["--over", "threshold", "--minimize", "long_run_unavailability"]
    found = run(capsys, "continuous-monitoring", *wear, *goal)
    assert found["optimum"]["threshold"] == pytest.approx(threshold, abs=1e-5)
    value = found["results"]["long_run_unavailability"]["value"]
    assert value == pytest.approx(unavailability, abs=1e-7)


def test_table_and_picture(capsys, tmp_path):
    bounded = ["two-unit", "--over", "threshold=0,0:2,7", "--minimize", "cost_rate"]
    assert main(["optimize", *bounded, "--plot", str(tmp_path / "best.png")]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert (rows[1][0], rows[1][1], rows[1][-1]) == ("threshold.0", "2", "upper")
    assert (rows[2][0], rows[2][-1]) == ("threshold.1", "no")
    assert (tmp_path / "best.png").read_bytes().startswith(b"\x89PNG")


def test_requirements_that_cannot_be_met(capsys):
    assert main(["optimize", *UNITS, "--require", "cost_rate<=9", "--json"]) == 1
    out, err = capsys.readouterr()
    assert "cost_rate <= 9 (the nearest point gives 9.44917" in err
    assert json.loads(out)["optimum"]["threshold"] == pytest.approx([2.49714, 4.12904], rel=1e-3)


def test_trade_off(capsys, tmp_path):
    files = ["--csv", str(tmp_path / "curve.csv"), "--plot", str(tmp_path / "curve.svg")]
    goal = ["--over", "threshold=1:5", "--minimize", "cost_rate", "--minimize", FAILURES]
    points = run(capsys, "two-unit", *goal, "--trade-off", "--points", "4", *files)["points"]
    costs = [point["results"]["cost_rate"]["value"] for point in points]
    failures = [point["results"][FAILURES]["value"] for point in points]
    assert len(points) == 4
    assert costs[0] == pytest.approx(9.449176114)
    assert np.all(np.diff(costs) > 0) and np.all(np.diff(failures) < 0)
    with (tmp_path / "curve.csv").open() as file:
        assert [float(row["cost_rate"]) for row in csv.DictReader(file)] == costs
    assert "<svg" in (tmp_path / "curve.svg").read_text()


def test_a_saved_fit_gives_an_interval_for_the_threshold(capsys, tmp_path):
    from renewal import optimize as optimum_of
    from renewal.cli.studies import load_study
    from renewal.models.fitting import load_fit

    saved = tmp_path / "wear.json"
    assert main(["fit", "simulated-wear", "--save", str(saved)]) == 0
    capsys.readouterr()
    goal = ["--over", "threshold", "--minimize", "long_run_unavailability"]
    found = run(capsys, "continuous-monitoring", "--set", f"wear.fit={saved}", *goal)
    study = load_study("continuous-monitoring", [f"wear.fit={saved}"])

    def threshold(key, step):
        model = study.model.replace({key: study.model.get(key) + step})
        return optimum_of(model, "threshold", minimize="long_run_unavailability").at["threshold"]

    keys = ("wear.shape", "wear.rate")
    slopes = np.array([(threshold(key, 1e-3) - threshold(key, -1e-3)) / 2e-3 for key in keys])
    spread = found["optimum_intervals"]["threshold"]
    expected = math.sqrt(slopes @ load_fit(*study.fit.paths).covariance @ slopes)
    assert spread["standard_error"] == pytest.approx(expected, rel=1e-4)
    assert spread["interval"][0] < found["optimum"]["threshold"] < spread["interval"][1]
    assert "interval" in found["results"]["long_run_unavailability"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--over treshold --minimize cost_rate", "Did you mean 'threshold'"),
        ("--over policy --minimize cost_rate", "is not a number"),
        ("--over threshold --minimize price", "Choose from: cost_rate"),
        ("--over threshold", "exactly one of --minimize"),
        ("--over threshold=4:3 --minimize cost_rate", "are empty"),
        ("--over threshold=8:9 --minimize cost_rate", "the model allows 0 to 5"),
        ("--over threshold=3 --minimize cost_rate", "KEY=LOW:HIGH"),
        ("--over threshold=1,2,3:4 --minimize cost_rate", "a list of 2 numbers"),
        ("--over threshold --over threshold --minimize cost_rate", "given twice"),
        ("--over threshold --minimize cost_rate --require cost_rate", "put it in quotes"),
        ("--over threshold --minimize cost_rate --gradient threshold", "is being optimised"),
        ("--over threshold --minimize cost_rate --csv curve.csv", "Add --trade-off"),
        ("--over threshold --minimize cost_rate --trade-off", "two different results"),
        ("--over threshold --minimize cost_rate --plot missing/best.png", "cannot write"),
    ],
)
def test_bad_input(capsys, monkeypatch, tmp_path, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert main(["optimize", "two-unit", *arguments.split()]) == 2
    assert message in capsys.readouterr().err


def test_a_search_that_meets_its_limit_exits_with_1(capsys):
    study = ["continuous-monitoring", "--over", "delay", "--maximize", "mean_cycle_length"]
    found = run(capsys, *study, status=1)
    assert found["status"] == "search-limit"
    assert "the search stopped at delay" in found["notes"][0]
