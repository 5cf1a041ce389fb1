"""A user's model on the command line."""

import json

import pytest

from renewal import Grid, solve
from renewal.cli import main
from renewal.validation._suite._general import refined
from tests.toy_model import Decay

pytestmark = pytest.mark.usefixtures("interpreted")


@pytest.fixture
def files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for example, name in (("own-model", "own.py"), ("own-study", "own.toml")):
        assert main(["example", example]) == 0
        (tmp_path / name).write_text(capsys.readouterr().out)
    return tmp_path


OWN = """
import jax.numpy as jnp, renewal
from renewal.blocks import failed, life
from renewal.laws import Law
from renewal.parameters import number

class Rayleigh(Law):
    mode: float = number(above=0)
    def density(self, t):
        return t / self.mode**2 * jnp.exp(-(t / self.mode) ** 2 / 2)
    def survival(self, t):
        return jnp.exp(-(t / self.mode) ** 2 / 2)
    def sample(self, rng, count):
        return rng.rayleigh(FACTOR * self.mode, count)

class Lives(renewal.Process):
    law: Law
    def transitions(self, x, to):
        return life(self.law).outcomes(failed(cost=2))
"""


@pytest.mark.parametrize(("factor", "status"), [(1, 0), (1.02, 1)])
def test_validate_checks_one_study_and_can_fail(factor, status, files, capsys):
    (files / "lives.py").write_text(OWN.replace("FACTOR", str(factor)))
    (files / "lives.toml").write_text('model = "lives"\nlaw = { law = "Rayleigh", mode = 2 }\n')
    groups = ["--group", "simulation"] * status
    assert main(["validate", "lives.toml", "--load", "lives.py", "--json", *groups]) == status
    checks = json.loads(capsys.readouterr().out)["checks"]
    assert status or {check["group"] for check in checks} == {
        "kernels",
        "simulation",
        "convergence",
        "gradients",
    }


def test_the_example_is_simulated_and_says_how(files, capsys):
    assert (
        main(["simulate", "own.toml", "--load", "own.py", "--paths", "500", "--result", "cost"])
        == 0
    )
    assert "blocks are drawn" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "shown"),
    [
        ("def states(self):", "def states(self)", "SyntaxError"),
        ("after=self.period", "after=self.perod", "AttributeError"),
        ("after=self.period", "after=2 if x < 3 else 1", "jnp.where"),
        ("0.4 * wear", "0.4 * waer", "NameError"),
        ("import renewal\n", "import renewl\n", "ModuleNotFoundError"),
    ],
)
def test_an_error_shows_the_users_own_line(old, new, shown, files, capsys):
    text = (files / "own.py").read_text().replace(old, new)
    (files / "own.py").write_text(text)
    assert main(["solve", "own.toml", "--load", "own.py"]) == 2
    message, line = capsys.readouterr().err, text[: text.index(new)].count("\n") + 1
    assert f"own.py, line {line}:" in message
    assert shown in message


def test_a_study_alone_runs_no_code(files, capsys):
    assert main(["solve", "own.toml"]) == 2
    assert "add --load" in capsys.readouterr().err
    assert main(["solve", "own.toml", "--load", "missing.py"]) == 2
    assert (
        main(["sweep", "own.toml", "--load", "own.py", "--over", "period=1,2", "--csv", "own.py"])
        == 2
    )


def test_validate_checks_a_coarser_grid_if_no_finer_one_fits(monkeypatch):
    monkeypatch.setattr(Decay, "plan", lambda self: Grid(level=4))
    checks = list(refined(Decay(), solve(Decay())))
    assert checks
    assert all(check.passed and "no finer grid fits" in check.note for check in checks)


@pytest.mark.parametrize(
    ("encoding", "status"), [("utf-8-sig", 0), ("utf-16", 2), ("utf-16-le", 2), ("cp1252", 2)]
)
def test_a_file_in_the_home_folder_is_read_as_python_reads_it(
    encoding, status, files, capsys, monkeypatch
):
    monkeypatch.setenv("HOME", str(files))
    (files / "lives.py").write_text(OWN + 'UNIT = "€"\n', encoding, newline="\r\n")
    (files / "lives.toml").write_text('model = "lives"\nlaw = { law = "Rayleigh", mode = 2 }\n')
    assert main(["solve", "lives.toml", "--load=~/lives.py", "--result", "cost_rate"]) == status
    assert not status or "utf-8" in capsys.readouterr().err.lower()
