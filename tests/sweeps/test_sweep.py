import csv
import json
from concurrent.futures import Future
from unittest.mock import Mock

import jax
import numpy as np
import pytest

from renewal import Grid, InputError, Model, sweep
from renewal._programs import _compiler, compiled
from renewal._sweeps import _sweep
from renewal._sweeps._grids import shared_grids
from renewal.cli.studies import load_study
from renewal.parameters import number
from tests.toy_model import TRACED, Decay

MODEL = Decay(time=2)
RATES = [0.5, 1.0, 3.0, 7.0]


def test_each_key_is_an_axis():
    found = sweep(MODEL, {"speed": ["plain", "double"], "rate": RATES, "time": [0, 1, 2]})
    exact = np.exp(-np.einsum("i,j,k", [1, 2], RATES, [0, 1, 2]))
    assert found.shape == (2, 4, 3)
    assert np.all(abs(found["reliability"].value - exact) <= found["reliability"].error)
    assert found.converged.all()
    assert found.point((1, 2, 0)) == {"speed": "double", "rate": 3.0, "time": 0.0}
    assert found.to_arrays()["rate"][1, 2, 0] == 3


def test_threads_compile_one_grid_once():
    jax.clear_caches()
    TRACED.clear()
    sweep(MODEL, {"rate": np.linspace(0.1, 7, 40)}, results=["cost"])
    assert sorted(grid.level for _, grid in TRACED) == [1, 2, 3]
    assert {grid.steps for _, grid in TRACED} == {8}


@pytest.fixture
def batches(monkeypatch):
    """The CPU stands in for an accelerator. The value lists the levels that batches gave."""
    given, evaluate = [], _sweep.evaluate_batch
    monkeypatch.setattr(_sweep, "has_accelerator", lambda: True)
    monkeypatch.setattr(_sweep, "_POINTS_TO_BATCH", 8)
    monkeypatch.setattr(_sweep, "_BATCH", 4)
    monkeypatch.setattr(
        _sweep, "evaluate_batch", lambda *a: given.append(evaluate(*a)) or given[-1]
    )
    return given


def test_batches_give_what_single_points_give(batches):
    over = {"rate": np.linspace(0, 11, 12), "noise": [0, 1e-7], "speed": ["plain", "double"]}
    with compiled():
        batched = sweep(MODEL, over)
    assert len(batches) >= 8
    assert all(batches)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_sweep, "has_accelerator", lambda: False)
        alone = sweep(MODEL, over)
    assert (batched.failures, batched.notes) == (alone.failures, alone.notes)
    for name, (value, error) in alone.results.items():
        np.testing.assert_allclose(batched[name].value, value, rtol=1e-12)
        np.testing.assert_allclose(batched[name].error, error, rtol=1e-3, atol=1e-14)


def test_points_go_on_singly_while_a_batch_compiles(batches, monkeypatch, interpreted):
    monkeypatch.setattr(_compiler, "compiling", lambda *_: Future())
    found = sweep(MODEL, {"rate": np.arange(1, 9)}, results=["mttf"])
    assert batches == [None, None]
    np.testing.assert_allclose(found["mttf"].value, 1 / np.arange(1, 9))


def test_points_go_on_singly_if_the_device_lacks_memory(batches, monkeypatch):
    monkeypatch.setattr(_sweep, "evaluate_batch", Mock(side_effect=jax.errors.JaxRuntimeError("")))
    assert sweep(MODEL, {"rate": np.arange(1, 9)}).converged.all()
    assert _sweep.evaluate_batch.call_count == 1


class Planned(Decay):
    def plan(self):
        return Grid(steps=int(self.limit), lags=int(self.limit), ticks=int(self.noise))

    def fits(self, grid):
        return grid.steps <= 16 or self.rate > 0


@pytest.mark.parametrize(
    ("odd", "shares"),
    [({"limit": 12}, True), ({"limit": 4096}, False), ({"noise": 8}, False)],
)
def test_grids_are_shared_unless_that_is_wasteful_or_changes_the_method(odd, shares):
    grids = shared_grids([Planned(limit=8)] * 50 + [Planned(limit=8).replace(odd), None])
    assert (grids[0] == grids[50]) is shares
    assert grids[-1] is None


@pytest.mark.parametrize(
    ("paced", "odd", "count", "lags"),
    [(True, 24, 2, 16), (True, 24, 5, 24), (True, 32, 2, 32), (False, 24, 2, 24)],
)
def test_only_a_few_paced_points_get_slightly_fewer_lags_than_planned(paced, odd, count, lags):
    class Lagged(Decay):
        def plan(self):
            return Grid(steps=32, lags=int(self.limit), paced=paced)

    assert shared_grids([Lagged(limit=16)] * 200 + [Lagged(limit=odd)] * count)[-1].lags == lags


def test_a_grid_is_not_shared_past_a_points_size_limit():
    small, large = shared_grids([Planned(limit=16, rate=0), Planned(limit=24)])
    assert (small.steps, large.steps) == (16, 24)


def test_a_point_that_misses_on_the_shared_grid_gets_its_own():
    class Cramped(Decay):
        def fits(self, grid):
            return grid.level <= (3 if grid.steps > 2 else 6)

        def evaluate(self, grid):
            return {"cost": self.rate + self.noise * 0.01**grid.level}

    found = sweep(Cramped(noise=1), {"rate": [0.5, 3]})
    assert found.converged.tolist() == [True, False]


def test_failed_points_are_marked_and_the_rest_kept():
    found = sweep(MODEL, {"limit": [0.1, 10, 1e10], "noise": [0, 0.01]})
    assert found.converged.tolist() == [[False, False], [True, False], [False, False]]
    assert "rate = 0.5 must not exceed limit" in found.failures[0, 0]
    assert "tolerance" in found.failures[1, 1]
    assert "size limit" in found.failures[2, 0]
    assert np.isnan(found["cost"].value[0]).all()
    assert found["cost"].value[1, 0] == 2.5
    assert 0.01 <= found["cost"].error[1, 1] < 1
    assert "at limit = 0.1, noise = 0: rate" in repr(found)


def test_a_result_that_does_not_exist_at_one_point():
    found = sweep(MODEL, {"rate": [0, 1]})
    assert np.isnan(found["log_rate"].value).tolist() == [True, False]
    assert found["mttf"].value.tolist() == [np.inf, 1]
    assert found.notes == ("log_rate: the rate is 0",)
    assert not found.failures


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({}, {}, "over = "),
        ({"rat": [1]}, {}, "Did you mean 'rate'"),
        ({"rate": []}, {}, "list of numbers"),
        ({"rate": 1}, {}, "list of numbers"),
        ({"rate": [[1], [1, 2]]}, {}, "list of numbers"),
        ({"rate": ["fast"]}, {}, "list of numbers"),
        ({"speed": [1]}, {}, "list of words"),
        ({"rate": [1, np.nan]}, {}, "nan"),
        ({"rate": [11, 12]}, {}, "rate = 11.0 must not exceed"),
        ({"weights": [1], "weights.0": [1]}, {}, "part of weights"),
        ({"rate": range(1000), "time": range(1000)}, {}, "size limit"),
        ({"rate": [1]}, {"tol": -1}, "tol = -1"),
        ({"rate": [1]}, {"results": ["cots"]}, "Did you mean 'cost'"),
        ({"rate": [1]}, {"client": "tcp://there"}, "must be a dask"),
    ],
)
def test_bad_arguments(over, options, message):
    with pytest.raises(InputError, match=message):
        sweep(MODEL, over, **options)


def test_csv_and_frame_have_a_row_for_each_point_and_time(tmp_path):
    found = sweep(Decay(time=[1, 2, 3]), {"rate": [0.5, 1, 11]})
    found.to_csv(tmp_path / "out.csv")
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert list(rows[0]) == list(found.to_frame().columns)
    assert len(rows) == len(found.to_frame()) == 9
    assert (rows[5]["rate"], rows[5]["time"], rows[5]["mttf"]) == ("1.0", "3.0", "1.0")
    assert float(rows[5]["reliability"]) == found["reliability"].value[1, 2]
    assert rows[8]["mttf"] == ""
    assert "must not exceed" in rows[8]["failure"]


def interrupt_at(count):
    def progress(done, total):
        if done == count:
            raise KeyboardInterrupt

    return progress


def test_resuming_solves_only_the_rest_and_changes_no_digit(tmp_path):
    path, over = tmp_path / "resume", {"rate": np.linspace(0, 7, 10)}
    whole = sweep(MODEL, over, resume=tmp_path / "unbroken")
    with pytest.raises(KeyboardInterrupt):
        sweep(MODEL, over, resume=path, progress=interrupt_at(6))
    path.write_bytes(path.read_bytes()[:-20])

    reports = []
    resumed = sweep(MODEL, over, resume=path, progress=lambda done, total: reports.append(done))
    assert reports == [5, 6, 7, 8, 9, 10]
    for found in (resumed, sweep(MODEL, over, resume=path)):
        np.testing.assert_equal(found.to_arrays(), whole.to_arrays())
        assert found.notes == whole.notes


@pytest.mark.parametrize(
    "change",
    [
        {"model": Decay(time=2 + 1e-15)},
        {"model": Decay(time=2, speed="double")},
        {"over": {"rate": [0.5, 1.5]}},
        {"tol": 1e-3},
        {"results": ["cost"]},
    ],
)
def test_another_studys_file_is_refused_and_untouched(tmp_path, change):
    call = {"model": MODEL, "over": {"rate": [0.5, 1]}, "resume": tmp_path / "resume"}
    sweep(**call)
    before = call["resume"].read_bytes()
    with pytest.raises(InputError, match="another study"):
        sweep(**call | change)
    assert call["resume"].read_bytes() == before


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"rate,cost\n1,2", "not a sweep's resume file"),
        (b"\x89PNG\xff", "not a sweep's resume file"),
        (json.dumps({"format": "renewal-sweep", "version": 3}).encode(), "format version is 3"),
    ],
)
def test_a_foreign_file_is_refused_and_untouched(tmp_path, content, message):
    (path := tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=message):
        sweep(MODEL, {"rate": [1]}, resume=path)
    assert path.read_bytes() == content


def priced(price):
    class Priced(Model):
        rate: float = number(default=1.0)

        def evaluate(self, grid):
            return {"cost": self.rate * price(self.rate)}

    return Priced()


def test_an_edit_that_only_a_later_point_would_show_is_refused(tmp_path):
    call = {"over": {"rate": np.arange(8)}, "resume": tmp_path / "resume"}
    with pytest.raises(KeyboardInterrupt):
        sweep(priced(lambda rate: 2 + (rate > 9)), **call, progress=interrupt_at(2))
    before = call["resume"].read_bytes()
    with pytest.raises(InputError, match="your model's code"):
        sweep(priced(lambda rate: 2 + (rate > 6)), **call)
    assert call["resume"].read_bytes() == before
    assert sweep(priced(lambda rate: 2 + (rate > 9)), **call)["cost"].value[-1] == 14


def test_a_file_of_the_first_format_opens_unless_the_model_now_gives_other_numbers(tmp_path):
    call = {"over": {"rate": [1, 2]}, "resume": (path := tmp_path / "resume")}
    sweep(priced(lambda rate: 2), **call)
    header, *points = path.read_text().splitlines()
    first = {"format": "renewal-sweep", "version": 1, "study": json.loads(header)["study"]}
    path.write_text("\n".join([json.dumps(first), points[0], ""]))
    with pytest.raises(InputError, match="no longer gives the cost"):
        sweep(priced(lambda rate: 3), **call)
    assert sweep(priced(lambda rate: 1 + rate**0), **call)["cost"].value.tolist() == [2, 4]


def test_a_resume_file_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    sweep(MODEL, {"rate": [1, 2]}, resume="~/resume")
    assert len((tmp_path / "resume").read_text().splitlines()) == 3


def test_a_key_that_the_policy_ignores_is_not_swept():
    with pytest.raises(InputError, match="threshold would change nothing"):
        sweep(load_study("usage").model.replace(policy="ubm"), {"threshold": [3, 4]})
