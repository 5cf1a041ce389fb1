"""Levels as readings: each command must give what it gives for the same study in wear."""

import json
from pathlib import Path

import numpy as np
import pytest

from renewal.cli.studies import load_study
from tests.models.fitting.test_fit_decisions import VERSION_1, VERSION_2, VERSION_3

pytestmark = pytest.mark.usefixtures("interpreted")
GAUGES = {"rising": (2.0, 1), "falling": (100.0, -1)}


@pytest.fixture(params=GAUGES)
def gauge(request, command_line):
    """Saves a fit, and gives the reading at a wear, and a line in readings beside one in wear."""
    new, sign = GAUGES[request.param]
    changes = {
        "new_level": new,
        "falling": sign < 0,
        "ends": None,
        "unlimited": False,
        "widening": 0,
    }
    document = json.loads(VERSION_3.read_text()) | json.loads(VERSION_1.read_text())
    del document["exponent"]
    Path("fit.json").write_text(json.dumps(document | changes | {"version": 3}))

    def reading(wear):
        return new + sign * np.asarray(wear, float)

    def both(line, *levels):
        line += " --set wear.fit=fit.json --json --set levels="
        return (
            command_line(line.format(*reading(levels)) + "readings"),
            command_line(line.format(*levels) + "wear"),
        )

    return reading, sign, both


MONITORED = "continuous-monitoring --set failure_level={} --set threshold={}"
LOSS = "long_run_unavailability"


def test_solve_and_simulate(gauge):
    _, sign, both = gauge
    read, worn = both(f"solve {MONITORED} --result {LOSS} --gradient threshold", 20, 12)
    read, worn = read["results"][LOSS], worn["results"][LOSS]
    assert (read["value"], read["interval"]) == (worn["value"], worn["interval"])
    assert read["gradient"]["threshold"] == sign * worn["gradient"]["threshold"] != 0
    read, worn = both(f"simulate {MONITORED} --paths 500", 20, 12)
    assert read["results"] == worn["results"]


def test_optimize(gauge):
    reading, sign, both = gauge
    line = f"optimize {MONITORED} --minimize {LOSS} --result {LOSS} --over threshold"
    read, worn = both(f"{line} --gradient delay", 20, 12)
    assert read["optimum"]["threshold"] == pytest.approx(reading(worn["optimum"]["threshold"]))
    assert read["leeway"]["threshold"] == pytest.approx(
        sorted(reading(worn["leeway"]["threshold"]))
    )
    ends = [one["optimum_intervals"]["threshold"]["interval"] for one in (read, worn)]
    assert ends[0] == pytest.approx(sorted(reading(ends[1])))
    assert f"is the reading {read['optimum']['threshold']:.6g} (" in worn["notes"][-1]
    slopes = [one["optimum_gradient"]["threshold"]["delay"] for one in (read, worn)]
    assert slopes[0] == sign * slopes[1] != 0


def test_bounds_of_a_search_are_readings(gauge, command_line):
    reading, sign, _ = gauge
    study = MONITORED.format(*reading([20, 12])) + " --set wear.fit=fit.json --set levels=readings"
    low, high = sorted(reading([5, 10]))
    line = f"optimize {study} --minimize {LOSS} --result {LOSS} --over threshold={low}:{high}"
    found = command_line(f"{line} --json --plot best.svg")
    assert found["optimum"]["threshold"] == reading(10)
    assert found["on_bound"] == {"threshold": "upper" if sign > 0 else "lower"}
    assert f"optimum, {reading(10):g}" in Path("best.svg").read_text()


def test_sweep(gauge):
    reading, _, both = gauge
    read, worn = both(
        f"sweep {MONITORED} --result {LOSS} --over threshold={{}},{{}}", 20, 12, 8, 9.5
    )
    assert [one["at"]["threshold"] for one in read["points"]] == list(reading([8, 9.5]))
    assert [one["results"] for one in read["points"]] == [one["results"] for one in worn["points"]]


def test_decide(gauge):
    reading, _, both = gauge
    line = "decide inspection --periods 2 --tol 1e-2 --set start=none"
    read, worn = both(line + " --set failure_level={} --set threshold={}", 10, 6)
    starts = [[row["from"] for row in one["rule"]] for one in (read, worn)]
    assert starts[0] == pytest.approx(reading(starts[1]))
    assert len(starts[0]) > 1


def test_a_study_must_say_and_errors_name_their_scale(gauge, command_line):
    reading, sign, _ = gauge
    line = "solve inspection --set wear.fit=fit.json"
    assert 'levels = "readings"' in command_line(line, status=2)
    assert "Did you mean 'readings'" in command_line(f"{line} --set levels=reading", status=2)
    settings = ["wear.fit=fit.json", "levels=readings", f"failure_level={reading(10)}"]
    line += "".join(f" --set {one}" for one in settings)
    assert f"threshold = {reading(11):g} (a wear of 11) must" in command_line(
        f"{line} --set start=none --set threshold={reading(11)}", status=2
    )
    settings += [f"threshold={reading(6)}"]
    assert sign > 0 or "leave start out" in command_line(f"{line} --set {settings[-1]}", status=2)
    study = load_study("inspection", [*settings, f"start={reading([-0.5, 3]).tolist()}"])
    assert study.model.start.tolist() == [0, 3]


def test_old_fits_go_on_meaning_wear(command_line):
    for path in (VERSION_1, VERSION_2):
        assert load_study("inspection", [f"wear.fit={path}"]).model.failure_level == 10
    line = "solve inspection --set levels=readings"
    assert "--new-level" in command_line(f"{line} --set wear.fit={VERSION_1}", status=2)
    assert "needs one saved fit" in command_line(line, status=2)


def test_fits_in_two_units_of_time_are_refused(command_line):
    for unit in ("hours", "days"):
        Path("lives.csv").write_text(f"life ({unit}),status\n3,F\n5,F\n8,S\n")
        command_line(f"fit lives.csv --law exponential --save {unit}.json")
    line = "solve sequential-checking --set inspection.0.fit=hours.json"
    line += " --set inspection.1.fit=days.json"
    assert "one unit of time" in command_line(line, status=2)


def test_validate_checks_the_same_model(gauge):
    read, worn = gauge[2](f"validate {MONITORED} --group convergence", 20, 12)
    assert read["passed"] and read["checks"] and read == worn
