"""From a file of readings to a threshold, in two commands."""

import json
import subprocess
import sys

import pytest

from renewal.cli import main
from renewal.models.fitting import load_fit

GAUGED = "unit,time,level\n$A$,0,0\n$A$,1,0.1\n$A$,2,0.1\n$A$,3,0.3\n"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gauged.csv").write_text(GAUGED)

    def command(line, status=0):
        found = main(line.split())
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status else json.loads(out) if "--json" in line else out

    return command


def test_the_sample_is_labelled_and_gives_back_its_wear(run, tmp_path):
    text = run("example simulated-wear")
    assert text.startswith("# Simulated")
    (tmp_path / "copy.csv").write_text(text)
    found = run("fit simulated-wear --json")
    assert run("fit copy.csv --json")["results"] == found["results"]
    for name, truth in (("shape", 2), ("rate", 1)):
        low, high = found["results"][name]["interval"]
        assert low < truth < high
    assert found["covariance"][0][0] == pytest.approx(found["results"]["shape"]["error"] ** 2)
    assert (found["units"], found["increments"], found["notes"]) == (20, 160, [])


def test_two_commands_give_a_threshold_with_its_interval(run):
    run("fit simulated-wear --save wear.json")
    study = "continuous-monitoring --set wear.fit=wear.json --json"
    best = run(f"optimize {study} --over threshold --minimize long_run_unavailability")
    threshold = best["optimum"]["threshold"]
    low, high = best["optimum_intervals"]["threshold"]["interval"]
    assert low < 14.13126 < high < low + 2
    solved = run(f"solve {study} --set threshold={threshold}")
    for name, result in solved["results"].items():
        assert result["interval"] == pytest.approx(best["results"][name]["interval"], rel=1e-4)
        assert result["error"] < 1e-3 * result["standard_error"]


def test_zeros_need_a_resolution(run, tmp_path):
    assert "--resolution" in run("fit gauged.csv", status=2)
    shown = run("fit gauged.csv --resolution 0.1 --save fit.json --plot fit.svg")
    assert "read: long form: unit in column 1 'unit'" in shown
    assert "warning: With only 3 increments" in shown
    assert "$A$" in (tmp_path / "fit.svg").read_text()
    assert load_fit("fit.json").resolution == 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--save gauged.csv", "it is an input"),
        ("--plot ./gauged.csv", "it is an input"),
        ("--save no/folder.json", "cannot write"),
        ("--save a.png --plot a.png", "two names"),
        ("--layout wide", "long, rows, columns"),
        ("--encoding klingon", "unknown encoding"),
    ],
)
def test_bad_options_write_nothing(run, tmp_path, options, message):
    assert message in run(f"fit gauged.csv --resolution 0.1 {options}", status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["gauged.csv"]
    assert (tmp_path / "gauged.csv").read_text() == GAUGED


def test_a_saved_fit_opens_without_the_readers(run, pytestconfig):
    run("fit simulated-wear --save wear.json")
    code = (
        f"import sys; sys.path.insert(0, {str(pytestconfig.rootpath)!r})\n"
        "from renewal.models.fitting import load_fit; load_fit('wear.json')\n"
        "print({'pandas', 'openpyxl', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
