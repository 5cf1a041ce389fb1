"""Simulations in processes of their own, beside a command's solves."""

import json
import os
import subprocess
import sys

import pytest

from renewal.cli import main
from renewal.cli.cluster import background

forks = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="threads do the work here"
)


def printed(body):
    """It returns only when no process holds the pipe any more."""
    opening = "import os; from renewal.cli.cluster import background\n"
    code = f"{opening}with background('json', 2) as pool:\n    {body}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert not done.stderr
    return done.stdout.split()


@forks
def test_a_simulation_has_the_same_digits_there():
    body = (
        "from renewal.validation import simulate; from renewal.validation.compare import PAPER; "
        "print(*(simulate(PAPER, paths=10_500, results='cost', client=client)['cost'].value "
        "for client in (pool, None)), pool.submit(os.getpid).result() != os.getpid())"
    )
    there, here, is_apart = printed(body)
    assert (there, is_apart) == (here, "True")


@forks
def test_no_process_outlives_a_command_that_is_killed():
    assert printed("print(pool.submit(abs, -1).result(), flush=True); os.kill(os.getpid(), 9)") == [
        "1"
    ]


def test_a_process_that_has_loaded_jax_is_not_copied():
    with background("json", 2) as pool:
        assert pool is None


@forks
def test_a_sweep_of_the_command_line_gives_the_numbers_of_threads(capsys):
    words = ["sweep", "two-unit", "--over", "costs.setup=1:5:12", "--json"]
    line = [sys.executable, "-m", "renewal.cli", *words]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120, check=True)
    assert (main(words), done.stderr) == (0, "")
    there, here = (
        [point["results"]["cost_rate"]["value"] for point in json.loads(text)["points"]]
        for text in (done.stdout, capsys.readouterr().out)
    )
    assert there == pytest.approx(here, rel=1e-12)
