"""Files as users stored them. If one stops opening, write a migration: never edit stored/."""

import json
import shutil
from pathlib import Path

import pytest

from renewal._sweeps import _journal, _sweep
from renewal.cli import main

STORED = Path(__file__).parent / "stored"
SWEEPS = {
    "age-replacement": "age=400,500",
    "continuous-monitoring": "threshold=13,14",
    "imperfect-repair": "threshold=4,4.5",
    "renewal-process": "lifetime.scale=1,1.5",
    "sequential-checking": "maintenance.rate=3,4",
    "two-unit": "costs.setup=10,20",
    "usage": "threshold=12,12.5",
}


@pytest.mark.parametrize("name", SWEEPS)
def test_a_later_release_opens_the_study_and_its_resume_file(name, tmp_path, monkeypatch, capsys):
    resume = Path(shutil.copy(STORED / f"{name}.jsonl", tmp_path))
    stored = [json.loads(line) for line in resume.read_text().splitlines()[1:]]
    monkeypatch.setattr(_sweep, "map_tasks", None)
    monkeypatch.setattr(_journal, "__version__", "99.0")
    study = str(STORED / f"{name}.toml")
    assert main(["sweep", study, "--over", SWEEPS[name], "--resume", str(resume), "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert len(stored) == len(shown["points"]) == 2
    for index, results, *_ in stored:
        found = shown["points"][index]["results"]
        assert {key: [one["value"], one["error"]] for key, one in found.items()} == results
    assert "computed by renewal 0.1.0" in shown["notes"][-1]
