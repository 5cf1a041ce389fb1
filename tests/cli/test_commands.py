import json
import math
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from renewal import __version__, solve
from renewal.cli import main, studies
from renewal.cli.study_text import EXAMPLES
from renewal.models import MODEL_NAMES, model_class
from renewal.models.fitting import load_fit
from tests.toy_model import Decay


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds toy.toml; give status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(studies, "model_class", lambda n: Decay if n == "toy" else model_class(n))
    (tmp_path / "toy.toml").write_text('model = "toy"\ntime = 2\n')

    def run(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        assert "Traceback" not in err
        is_json = "--json" in line and out
        return status, json.loads(out, parse_constant=pytest.fail) if is_json else out, err

    return run


def test_solve_prints_a_table_or_json(run):
    status, table, errors = run("solve toy.toml")
    assert (status, errors) == (0, "")
    assert table.splitlines()[1].split()[:2] == ["reliability", "0.3678794412"]
    results = run("solve toy.toml --json")[1]["results"]
    assert list(results) == ["reliability", "mttf", "log_rate", "cost"]
    assert abs(results["reliability"]["value"] - math.exp(-1)) <= results["reliability"]["error"]
    assert list(run("solve toy.toml --json --result Cost")[1]["results"]) == ["cost"]


def test_infinity_is_a_string_and_notes_stay_out_of_the_json(run):
    status, document, errors = run("solve toy.toml --set rate=0 --json")
    assert (status, document["results"]["mttf"]["value"]) == (0, "inf")
    assert "log_rate" not in document["results"]
    assert "log_rate: the rate is 0" in errors


def test_a_missed_tolerance_still_prints_results(run):
    status, document, errors = run("solve toy.toml --set noise=1e-4 --json")
    assert (status, document["converged"]) == (1, False)
    assert document["results"]["cost"]["error"] > 1e-4
    assert "not reached" in errors
    assert run("solve toy.toml --set noise=1e-4 --tol 0.1")[0] == 0
    assert run("solve toy.toml --set noise=1e-4 --tol 0.1 --rtol 1e-6")[0] == 1


def test_gradients_in_numbers_lists_and_entries(run):
    line = "solve toy.toml --set time=[1,2] --gradient rate --gradient weights --gradient weights.1"
    results = run(f"{line} --json")[1]["results"]
    assert results["cost"]["gradient"] == {"rate": 5, "weights": [1, 2], "weights.1": 2}
    slopes = results["reliability"]["gradient"]
    assert slopes["rate"] == pytest.approx([-math.exp(-0.5), -2 * math.exp(-1)])
    assert slopes["weights"] == [[0, 0], [0, 0]]
    errors = results["reliability"]["gradient_error"]
    assert np.shape(errors["weights"]) == (2, 2) and 0 < max(errors["rate"]) < 1e-9
    table = run(line)[1].splitlines()
    assert table[0].endswith("d/d rate  d/d weights.0  d/d weights.1")
    assert table[-1].split()[-3:] == ["5", "1", "2"]


def test_sweep_json_csv_and_status(run, tmp_path):
    line = "sweep toy.toml --over speed=plain,double --over rate=0:1:11"
    status, document, _ = run(f"{line} --json --csv out.csv --resume kept")
    points = document["points"]
    assert (status, len(points)) == (0, 22)
    assert points[14]["at"] == {"speed": "double", "rate": 0.3}
    assert points[14]["results"]["cost"]["value"] == pytest.approx(3)
    assert "log_rate" not in points[0]["results"]
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 23
    assert run(f"{line} --json --resume kept")[1] == document
    assert run(f"{line} --set time=3 --resume kept")[0] == 2


def test_a_failed_point_is_printed_with_its_reason(run):
    status, document, errors = run("sweep toy.toml --over rate=1,11 --json")
    good, bad = document["points"]
    assert (status, bad["results"], good["results"]["mttf"]["value"]) == (1, {}, 1)
    assert "rate = 11.0 must not exceed limit" in bad["failure"]
    assert "1 of 2 points failed" in errors


@pytest.mark.parametrize(
    "line",
    [
        "solve toy.toml",
        "solve toy.toml --set time=none",
        "sweep toy.toml --over rate=0:11:5 --over speed=plain,double",
    ],
)
def test_plots(run, tmp_path, line):
    run(f"{line} --plot out.svg")
    assert "</svg>" in (tmp_path / "out.svg").read_text()


def test_simulate_is_seeded(run):
    line = "simulate imperfect-repair --paths 300 --json --seed"
    first, again, other = (run(f"{line} {seed}")[1]["results"]["cost"] for seed in (1, 1, 2))
    assert first == again != other
    assert "standard error" in run("simulate imperfect-repair --paths 300")[1]


def test_a_saved_fit_gives_the_wear_and_intervals(run, tmp_path):
    (tmp_path / "plant").mkdir()
    fitted = run("fit simulated-wear --save plant/wear.json --json")[1]["results"]
    text = EXAMPLES["continuous-monitoring"].read_text().partition("[wear]")[0]
    (tmp_path / "plant/study.toml").write_text(text + 'wear = { fit = "wear.json" }')
    study = studies.load_study("plant/study.toml")
    assert study.model.wear.shape == fitted["shape"]["value"]
    by_setting = studies.load_study("continuous-monitoring", ["wear.fit=plant/wear.json"])
    assert repr(by_setting.model) == repr(study.model)

    line = "solve plant/study.toml --result mean_cycle_length"
    result = run(f"{line} --json")[1]["results"]["mean_cycle_length"]
    low, high = result["interval"]
    assert low < result["value"] < high
    expected = load_fit("plant/wear.json").intervals(solve(study.model))
    assert (low, high) == pytest.approx(expected.interval("mean_cycle_length"), rel=1e-5)
    assert result["error"] < 1e-3 * result["standard_error"]
    assert "95% interval" in run(line)[1]
    assert "wear.fit gives the whole wear" in run(f"{line} --set wear.rate=2")[2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve absent.toml", "no such file"),
        ("solve toy.toml --set rate=-1", "rate = -1.0"),
        ("solve toy.toml --set limit=1e15", "size limit"),
        ("solve toy.toml --tol 0", "tol = 0"),
        ("solve toy.toml --tol nan", "tol = nan"),
        ("solve toy.toml --tol tight", "--tol"),
        ("solve toy.toml --result cots", "Did you mean 'cost'"),
        ("solve continuous-monitoring --result unavailability", "mean 'long_run_unavailability'"),
        ("solve toy.toml --gradient rat", "Did you mean 'rate'"),
        ("solve toy.toml --gradient units", "whole number"),
        ("solve toy.toml --gradient speed", "speed is not a number"),
        ("solve imperfect-repair --gradient wear.scale", "does not set it"),
        ("solve toy.toml --plot absent/out.png", "cannot write"),
        ("solve toy.toml --plot out.txt", ".png"),
        ("simulate imperfect-repair --paths 0", "paths = 0"),
        ("sweep toy.toml", "--over"),
        ("sweep toy.toml --over rate", "FIRST:LAST:COUNT"),
        ("sweep toy.toml --over rate=0:1", "FIRST:LAST:COUNT"),
        ("sweep toy.toml --over rate=0:inf:3", "finite"),
        ("sweep toy.toml --over rate=0:1:2.5", "whole number"),
        ("sweep toy.toml --over rate=0:1:1e12", "size limit"),
        ("sweep toy.toml --over rate=1 --over rate=2", "twice"),
        ("sweep toy.toml --over rate=1 --csv toy.toml", "it is an input"),
        ("sweep toy.toml --over rate=1 --csv same --resume ./same", "own file"),
        ("sweep toy.toml --over rate=1,2 --over time=1,2 --over units=1,2 --plot a.png", "or two"),
        ("example two-units", "Did you mean 'two-unit'"),
        ("compare --output toy.toml", "cannot make the folder"),
        ("slove", "slove"),
    ],
)
def test_bad_input(run, tmp_path, line, message):
    status, out, errors = run(line)
    assert (status, out) == (2, "")
    assert message in errors
    assert [path.name for path in tmp_path.iterdir()] == ["toy.toml"]


@pytest.mark.parametrize(
    ("name", "advice"),
    [("a.py", "--load a.py"), ("a.json", "fit=a.json"), ("a.CSV", "renewal fit")],
)
def test_another_kind_of_file_is_sent_to_its_place(run, tmp_path, name, advice):
    (tmp_path / name).write_text("{")
    assert advice in run(f"solve {name}")[2]


def test_a_fault_of_ours_gives_a_message(run, monkeypatch):
    monkeypatch.setattr(Decay, "plan", lambda self: 1 / 0)
    status, _, errors = run("solve toy.toml")
    assert status == 1
    assert "ZeroDivisionError" in errors


def test_examples_are_listed_and_printed(run):
    assert set(MODEL_NAMES) <= set(run("example --json")[1]["examples"])
    assert run("example usage")[1] == EXAMPLES["usage"].read_text()


def test_help_and_version_import_nothing_heavy():
    code = (
        "import sys; from renewal.cli import main; "
        "[main(line.split()) for line in ('--help', 'sweep --help', 'example', '--version')]; "
        "print({'jax', 'numpy', 'scipy', 'matplotlib', 'pandas'} & set(sys.modules))"
    )
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert lines[-2:] == [f"renewal {__version__}", "set()"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems ignore XDG_CACHE_HOME")
@pytest.mark.parametrize("writable", [True, False])
def test_a_new_process_has_64_bits_and_a_cache_if_it_can(tmp_path, writable):
    if not writable:
        (tmp_path / "renewal").touch()
    environment = {key: value for key, value in os.environ.items() if "CACHE" not in key}
    environment["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "jax")
    environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    done = subprocess.run(
        [sys.executable, "-m", "renewal.cli", "solve", "two-unit", "--json"],
        env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout)["results"]["cost_rate"]["value"] == pytest.approx(9.59958)
    assert any(tmp_path.rglob("*.program")) is writable
    # Nothing was compiled, whether or not the trace could be kept.
    assert not any(tmp_path.glob("jax/*"))


def test_ctrl_c_is_quiet_and_leaves_only_the_resume_file(tmp_path):
    (tmp_path / "toy.toml").write_text('model = "toy"')
    code = (
        "import signal, sys; from renewal.cli import main, studies; "
        "from renewal._sweeps._journal import Journal; from tests.toy_model import Decay; "
        "signal.signal(signal.SIGINT, signal.default_int_handler); "
        "studies.model_class = lambda name: Decay; add = Journal.add; "
        f"Journal.add = lambda *all: (add(*all), signal.raise_signal({signal.SIGINT:d})); main()"
    )
    line = "sweep toy.toml --over rate=1:2:50 --csv out.csv --resume kept"
    done = subprocess.run(
        [sys.executable, "-c", code, *line.split()],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "error: interrupted\n")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["kept", "toy.toml"]
