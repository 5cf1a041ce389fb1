"""The comparisons, on a stand-in for the two models whose gaps and optima are known."""

import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest

from renewal import Grid, Result
from renewal.cli import main
from renewal.models import ImperfectRepair
from renewal.validation import compare, maps


class Parabolas(ImperfectRepair):
    """Model I is best at a threshold of 4.2, and Model II one `efficiency` above it.

    At the threshold 0 they agree, as the real ones do.
    """

    def plan(self):
        return Grid()

    def fits(self, grid):
        return True

    def undefined(self):
        return {}

    def notes(self):
        return []

    def evaluate(self, grid):
        best = 4.2 + self.efficiency * (self.repair == "age") * (self.threshold > 0)
        share = 1 - self.threshold / 20
        cost = 10 * self.delay + (self.threshold - best) ** 2
        return {"availability": share, "reliability": share, "cost": cost}


@pytest.fixture(autouse=True)
def stand_in(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    keys = ("failure_level", "threshold", "delay", "efficiency", "time", "wear", "costs")
    monkeypatch.setattr(compare, "PAPER", Parabolas(**{k: compare.PAPER.get(k) for k in keys}))
    monkeypatch.setattr(compare, "exact_results", closed_form)


def closed_form(model):
    return {name: Result(value, 0.0) for name, value in model.evaluate(None).items()}


def simulator(bias):
    def simulate(model, *, seed, **options):
        noise = np.random.default_rng(seed).normal()
        values = model.evaluate(None).items()
        found = {name: Result(v + 0.01 * (noise + bias), 0.01) for name, v in values}
        return SimpleNamespace(_as_seen=found)

    return simulate


def test_figures_gaps_and_files(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(compare, "simulate", simulator(bias=0))
    assert main(["compare", "--thresholds", "21", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    figures = report["figures"]
    assert figures[1]["largest_gap"] == pytest.approx(5.3**2 - 5.8**2)
    assert figures[5]["largest_gap"] == pytest.approx(5.05**2 - 5.8**2)
    assert (figures[1]["threshold"], figures[0]["largest_gap"]) == (10, 0)

    folder = tmp_path / "renewal-compare"
    assert {path.name for path in folder.iterdir()} == set(compare.file_names())
    rows = list(csv.DictReader((folder / "figure-6.csv").read_text().splitlines()))
    assert float(rows[2]["cost_age"]) == pytest.approx(20 + 3.95**2)
    assert (len(rows), sum(bool(row["cost_age_simulated"]) for row in rows)) == (21, 10)


def test_disagreement_with_simulation_fails(monkeypatch, capsys):
    monkeypatch.setattr(compare, "simulate", simulator(bias=8))
    monkeypatch.setattr(compare, "save_figures", lambda figures, folder: None)
    assert main(["compare", "--thresholds", "3"]) == 1
    assert "standard errors from simulation" in capsys.readouterr().err


def test_maps_find_optima_between_the_solved_thresholds(tmp_path, capsys):
    sizes = ["--thresholds", "5", "--side", "3"]
    assert main(["compare", "--maps", *sizes, "--output", "out", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["failures"] == []
    assert {path.name for path in (tmp_path / "out").iterdir()} == set(maps.FILE_NAMES)
    found = np.genfromtxt(tmp_path / "out/maps.csv", delimiter=",", names=True)
    delay, efficiency = found["delay"], found["efficiency"]
    np.testing.assert_allclose(found["best_threshold_age"], 4.2 + efficiency, atol=0.003)
    for name in ("loss_if_age", "loss_if_degradation"):
        np.testing.assert_allclose(found[name], 10 * efficiency**2 / delay, rtol=0.01, atol=0.003)


def test_a_failed_point_blanks_only_its_cell(tmp_path):
    cube = maps.solve_cube(thresholds=4, side=2, resume=tmp_path / "r", client=None, progress=None)
    cube.failures[1, 2, 0, 1] = "failed"
    for values in maps.summarise(cube).values():
        assert np.isnan(values).tolist() == [[False, True], [False, False]]
