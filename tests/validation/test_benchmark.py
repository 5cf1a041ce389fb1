"""`renewal benchmark`: its processes, its scoring and its files. No time is held to a limit."""

import csv
import inspect
import json

import numpy as np
import pytest

from renewal.cli import main
from renewal.cli.commands.benchmark import _GROUPS
from renewal.validation import _benchmark
from renewal.validation._benchmark import _jobs, _peers
from renewal.validation._benchmark._measure import Row
from renewal.validation._benchmark._peers import TIMES, true_error


def test_errors_are_scored_against_the_closed_form():
    exact = TIMES / 2 - 1 / 4 + np.exp(-2 * TIMES) / 4
    assert true_error(2.0, exact) < 1e-14
    assert true_error(2.0, exact[-1] + 1e-6) == pytest.approx(1e-6 / 9.75)


def test_the_quickest_setting_that_is_accurate_counts_and_a_loss_is_shown(tmp_path):
    rows = [
        Row("case", method, setting, seconds, error=error)
        for method, setting, seconds, error in [
            ("renewal", "", 0.004, 1e-11),
            ("voles", "broken", 0.001, np.nan),
            ("voles", "coarse", 0.001, 1e-6),
            ("voles", "good", 0.002, 1e-8),
            ("voles", "fine", 0.005, 1e-12),
            ("ReLife", "coarse", 0.0001, 1e-3),
            ("ReLife", "fine", 2.0, 1e-5),
        ]
    ]
    assert [line[1:] for line in _benchmark.table(_peers.quickest(rows)).rows] == [
        ["renewal", "4.0 ms", "", "1.0e-11"],
        ["voles, good", "2.0 ms", "0.50", "1.0e-8"],
        ["ReLife, fine", "2.0 s", "500", "1.0e-5"],
    ]
    _peers.plot(rows, tmp_path / "plot.png")
    assert (tmp_path / "plot.png").stat().st_size


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("interpreted")
@pytest.mark.parametrize("method", _peers.found())
def test_each_library_is_given_the_right_problem(method):
    for ladder in _peers._LADDERS[method](2.0):
        assert true_error(2.0, ladder[1 % len(ladder)][1]()) < 2e-3


def test_every_job_suits_its_function_and_an_absent_peer_has_none(monkeypatch):
    monkeypatch.setattr(_peers, "find_spec", lambda name: name == "voles")
    jobs = _jobs.jobs(True)
    assert tuple(jobs) == _GROUPS
    assert [job[0] for job in jobs["peers"]] == ["renewal", "renewal, one grid", "voles"]
    for _, function, *arguments in sum(jobs.values(), []):  # noqa: RUF017
        inspect.signature(function).bind(*arguments)


def test_jobs_run_apart_and_a_failure_keeps_the_other_rows(monkeypatch, capsys, tmp_path):
    table = "{'commands': [('few', j.fitting, 2), ('bad', j.commanding, 'example neither')]}"
    planted = f"import renewal.validation._benchmark._jobs as j; j.jobs = lambda _: {table}; "
    monkeypatch.setattr(_benchmark, "_WORK", planted + _benchmark._WORK)
    monkeypatch.setattr(_jobs, "jobs", lambda _: {"commands": [("few",), ("bad",)]})
    assert main(["benchmark", "--only", "Commands", "--output", str(tmp_path), "--json"]) == 1
    report = json.loads(capsys.readouterr().out)
    (row,) = report["groups"]["commands"]
    assert row["seconds"] > 0
    assert "neither" in report["failures"][0]
    page, sheet = (tmp_path / f"benchmark.{ending}" for ending in ("md", "csv"))
    assert "| few | renewal fit, 200 readings |" in page.read_text("utf-8")
    (line,) = csv.DictReader(sheet.read_text("utf-8").splitlines())
    assert float(line["seconds"]) == row["seconds"]


def test_bad_input_is_refused_before_any_work(capsys, tmp_path):
    assert main(["benchmark", "--only", "pears", "--output", str(tmp_path / "new")]) == 2
    assert "Did you mean 'peers'" in capsys.readouterr().err
    (tmp_path / "file").touch()
    assert main(["benchmark", "--output", str(tmp_path / "file")]) == 2
    assert "cannot make the folder" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
