import json

import pytest

from renewal.cli import main


@pytest.fixture
def command_line(capsys, tmp_path, monkeypatch):
    """Run a line in an empty folder, and give its text, its JSON or its error."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        found = main(line.split())
        out, err = capsys.readouterr()
        assert found == status, err
        return err if status else json.loads(out) if "--json" in line else out

    return command
