"""`renewal benchmark`: its processes, its scoring and its files. No time is held to a limit."""

import csv
import json

import numpy as np
import pytest

from renewal import solve
from renewal.cli import main
from renewal.validation._benchmark import _fleets, _groups, _peers, _plot, _tables
from renewal.validation._benchmark._jobs import Job
from renewal.validation._benchmark._measure import Row
from renewal.validation._benchmark._renewals import TIMES, true_error


def peer_row(method, setting, seconds, error):
    return Row("case", method, setting, seconds, error=error)


ROWS = [
    peer_row("renewal", "tol 1e-06", 0.001, 1e-9),
    peer_row("renewal", "tol 1e-08", 0.004, 1e-11),
    peer_row("voles", "coarse", 0.001, 1e-6),
    peer_row("voles", "good", 0.002, 1e-8),
    peer_row("voles", "wasteful", 0.003, 1e-7),
    peer_row("voles", "fine", 0.005, 1e-12),
    peer_row("ReLife", "coarse", 0.0001, 1e-3),
    peer_row("ReLife", "fine", 2.0, 1e-5),
]


def test_errors_are_scored_against_the_closed_form():
    exact = TIMES / 2 - 1 / 4 + np.exp(-2 * TIMES) / 4
    assert true_error(2.0, exact) < 1e-14
    assert true_error(2.0, exact[-1] + 1e-6) == pytest.approx(1e-6 / 9.75)


def test_the_quickest_setting_that_is_accurate_counts_and_a_loss_is_shown():
    (line,) = _tables.peers(ROWS)["Time to an error of 1e-8"].rows
    assert line == ["case", "4.0 ms", "2.0 ms", "only 1.0e-5 in 2.0 s", "0.50", ""]
    assert _plot.front(ROWS[2:6]) == [(0.001, 1e-6), (0.002, 1e-8), (0.005, 1e-12)]


def test_simulation_is_extrapolated_by_the_square_of_its_error():
    rows = [peer_row("solve", "", 0.01, 1e-7), peer_row("simulate", "", 0.5, 1e-5)]
    (line,) = _tables.simulation(rows)["Against simulation"].rows
    assert line[-2:] == ["50", "50 s"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("library", _groups.PEERS)
def test_each_peer_is_given_the_right_problem(library):
    pytest.importorskip(library.lower())
    for ladder in _peers._LADDERS[library](2.0):
        assert true_error(2.0, ladder[1 % len(ladder)][1]()) < 2e-3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("interpreted")
def test_relife_is_given_the_right_fleet():
    pytest.importorskip("relife")
    youngest = np.argmin(_fleets._AGES[: _fleets._PEER_UNITS])
    ours = solve(_fleets._model(_fleets._AGES[youngest]), results="cost", tol=1e-4)["cost"].value
    assert _fleets._relife(300)[youngest] == pytest.approx(ours, abs=1e-3)


def test_an_absent_peer_has_no_job(monkeypatch):
    monkeypatch.setattr(_groups, "find_spec", lambda name: name if name == "voles" else None)
    assert _groups.absent_peers() == ["ReLife", "RePyability"]
    assert [job.arguments[:1] for job in _groups.groups(False)["peers"].jobs] == [(), ("voles",)]


def test_jobs_run_apart_and_a_failure_keeps_the_other_rows(monkeypatch, capsys, tmp_path):
    jobs = [Job("_commands.fitting", (200,)), Job("_commands.solving", ("neither",))]
    groups = {"commands": _groups.Group(jobs, _tables.commands), "other": None}
    monkeypatch.setattr(_groups, "groups", lambda thorough: groups)
    assert main(["benchmark", "--only", "Commands", "--output", str(tmp_path), "--json"]) == 1
    report = json.loads(capsys.readouterr().out)
    (row,) = report["groups"]["commands"]
    assert row["seconds"] > 0
    assert "neither" in report["failures"][0]
    page, sheet = (tmp_path / f"benchmark.{ending}" for ending in ("md", "csv"))
    assert "| 200 readings | renewal fit, CSV |" in page.read_text("utf-8")
    (line,) = csv.DictReader(sheet.read_text("utf-8").splitlines())
    assert float(line["seconds"]) == row["seconds"]


def test_bad_input_is_refused_before_any_work(capsys, tmp_path):
    assert main(["benchmark", "--only", "pears", "--output", str(tmp_path / "new")]) == 2
    assert "Did you mean 'peers'" in capsys.readouterr().err
    (tmp_path / "file").touch()
    assert main(["benchmark", "--output", str(tmp_path / "file")]) == 2
    assert "cannot make the folder" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
