import json
import os
import signal
import sys

import distributed
import numpy as np
import psutil
import pytest

from renewal import InputError, sweep
from renewal._programs import compiled
from renewal._programs._parallel import map_tasks
from renewal.cli import main
from renewal.cli.cluster import local_cluster
from tests.toy_model import Decay

SIMULATE = ["simulate", "imperfect-repair", "--paths", "25000", "--result", "cost", "--json"]


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


def test_the_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *map(psutil.Process, client.run(os.getpid).values())]
    sockets = [one for process in processes for one in process.net_connections()]
    assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}


def test_simulation_does_not_depend_on_the_workers(client, capsys):
    printed = []
    for where in ([], ["--scheduler", client.scheduler.address], ["--workers", "1"]):
        assert main([*SIMULATE, *where]) == 0
        printed.append(json.loads(capsys.readouterr().out))
    assert printed[0] == printed[1] == printed[2]


def test_a_scheduler_without_the_package_is_named(client, monkeypatch):
    monkeypatch.setattr(client, "run_on_scheduler", lambda function: None)
    with pytest.raises(InputError, match=r"not installed on the scheduler\. .*pip install"):
        sweep(Decay(time=2), {"rate": [1, 2]}, client=client)


def test_a_sweep_survives_a_killed_worker(client):
    model, over = Decay(time=2), {"rate": np.linspace(0, 11, 120)}
    before = set(client.run(os.getpid).values())

    def kill_one(done, total):
        if done == 20:
            os.kill(min(before), signal.SIGKILL)

    with compiled():
        found, local = sweep(model, over, client=client, progress=kill_one), sweep(model, over)
    np.testing.assert_equal(found.to_arrays(), local.to_arrays())
    assert found.failures == local.failures


class StubFuture:
    def __init__(self, outcome):
        self.outcome = outcome

    def exception(self):
        return self.outcome if isinstance(self.outcome, Exception) else None

    def result(self):
        if self.exception():
            raise self.outcome
        return self.outcome


def test_only_the_task_that_kills_workers_is_lost():
    class Blaming:
        """Gives up on all of the first tasks, as Dask does when they share a dying worker."""

        submitted = 0

        def nthreads(self):
            return {"worker": 1}

        def run_on_scheduler(self, call):
            return call()

        def run(self, call):
            return {"worker": call()}

        def submit(self, call, pure):
            self.submitted += 1
            lost = self.submitted <= 3 or call() == 2
            return StubFuture(distributed.KilledWorker("task", None, 3) if lost else call())

    outcomes = map_tasks(abs, [-1, -2, -3], client=Blaming(), if_lost=lambda task: "lost")
    assert list(outcomes) == [1, "lost", 3]


def test_an_unreachable_scheduler_is_reported(capsys, monkeypatch):
    monkeypatch.setattr("renewal.cli.cluster._SECONDS_TO_CONNECT", 0.3)
    with local_cluster(0) as cluster:
        address = cluster.scheduler_address
    assert main([*SIMULATE, "--scheduler", address]) == 2
    assert f"--scheduler {address}: cannot reach" in capsys.readouterr().err


def test_without_dask_the_install_command_is_named(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main([*SIMULATE, "--workers", "1"]) == 2
    assert 'pip install ".[dask]"' in capsys.readouterr().err
    assert main(SIMULATE) == 0


@pytest.mark.parametrize(
    "flags", [["--workers", "0"], ["--workers", "99999"], ["--workers", "1", "--scheduler", "x"]]
)
def test_bad_cluster_options(flags, capsys):
    assert main([*SIMULATE, *flags]) == 2
    assert "--workers" in capsys.readouterr().err


OWN = """
import functools, jax.numpy as jnp, renewal, own_prices
from renewal.blocks import failed, life
from renewal.laws import Law
from renewal.parameters import choice, number

class Steady(Law):
    mean_life: float = number(above=0, default=1.0)
    def survival(self, time):
        return jnp.exp(-time / self.mean_life)
    def sample(self, rng, count):
        return rng.exponential(self.mean_life, count)

@functools.cache
def times(word):
    return {"once": 1, "twice": 2}[word]

class Lives(renewal.Process):
    law: Law
    paid: str = choice("once", "twice", default="once")
    price: float = number(default=1.0)
    def transitions(self, x, to):
        cost = times(self.paid) * self.price * own_prices.RATES[0]
        return life(self.law).outcomes(failed(cost=cost))
"""


def test_a_users_files_reach_the_workers_as_they_are_here(client, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own_prices.py").write_text("import jax.numpy as jnp\nRATES = jnp.array([0.1])")
    (tmp_path / "own.py").write_text(OWN)
    study = 'model = "Lives"\npaid = "twice"\nlaw = { law = "Steady", mean_life = 4 }'
    (tmp_path / "own.toml").write_text(study)
    common = ["own.toml", "--load", "own.py", "--result", "cost_rate", "--json"]
    common += ["--scheduler", client.scheduler.address]
    for rate in (0.1, 0.3):
        assert main(["sweep", *common, "--over", "price=3,5"]) == 0
        points = json.loads(capsys.readouterr().out)["points"]
        found = [point["results"]["cost_rate"]["value"] for point in points]
        assert found == pytest.approx([1.5 * rate, 2.5 * rate], rel=1e-9)
        sys.modules["own_prices"].RATES = np.array([0.3])
    assert main(["simulate", *common, "--paths", "30000"]) == 0
    found = json.loads(capsys.readouterr().out)["results"]["cost_rate"]
    assert abs(found["value"] - 0.15) < 4 * found["error"] < 0.01
