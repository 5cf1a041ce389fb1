"""Writing over what is already there."""

import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from renewal import InputError
from renewal.files import check_writable, contents, written_whole

pytestmark = pytest.mark.skipif(os.name != "posix", reason="modes, pipes and descriptors")


def write(path):
    with written_whole(path) as draft:
        draft.write_text("new")


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_keeps_its_mode_and_is_flushed_before_it_is_replaced(tmp_path, monkeypatch, mode):
    path, seen = tmp_path / "fit.json", []
    path.write_text("old")
    path.chmod(mode)
    monkeypatch.setattr(
        os, "fsync", lambda number: seen.append((os.pread(number, 9, 0), path.read_text()))
    )
    write(path)
    assert seen == [(b"new", "old")]
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", mode)


def test_a_pipe_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor() as pool:
        received = pool.submit(pipe.read_text)
        write(pipe)
        assert received.result() == "new"
    assert pipe.is_fifo()


def test_a_link_to_standard_output_writes_between_its_other_lines(tmp_path):
    (link := tmp_path / "out.csv").symlink_to("/dev/stdout")
    code = (
        "from renewal.files import written_whole\n"
        "print('before')\n"
        f"with written_whole({str(link)!r}) as draft: draft.write_text('table')\n"
        "print(' after')"
    )
    with (tmp_path / "log").open("w") as log:
        subprocess.run([sys.executable, "-c", code], stdout=log, check=True)
    assert link.is_symlink() and (tmp_path / "log").read_text() == "before\ntable after\n"


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    for name in ("~/fit.json", "~draft.json"):
        write(name)
        assert contents(name, 3) == b"new"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.json", "~draft.json"]
    with pytest.raises(InputError, match="it is an input"):
        check_writable("fit.json", inputs=["~/fit.json"])
    with pytest.raises(InputError, match="size limit"):
        contents("~/fit.json", 2)
