import tracemalloc

import jax
import numpy as np
import pytest

from renewal import InputError, Model, Result, solve
from renewal.cli.studies import load_study
from renewal.models import ContinuousMonitoring, GammaWear, ImperfectRepair
from renewal.validation import simulate
from renewal.validation._tally import merge, summarise
from renewal.validation.simulators import Derived, Omitted, ratio

WEAR = GammaWear(shape=1.5, rate=3)
CYCLES = ContinuousMonitoring(failure_level=2, threshold=1, delay=1, repair_time=1, wear=WEAR)
PATHS = ImperfectRepair(failure_level=10, threshold=4, delay=10, efficiency=0.5, wear=WEAR, time=30)


def estimate(tally):
    return tally.estimate()


def test_merged_batches_equal_one_pass_despite_a_large_offset():
    values = 1e9 + np.random.default_rng(0).normal(size=(1000, 3))
    tally = summarise(values[:1])
    for part in np.split(values[1:], [10, 700]):
        tally = merge(tally, summarise(part))
    found = estimate(tally)
    np.testing.assert_allclose(found.value, values.mean(0), rtol=1e-14)
    np.testing.assert_allclose(found.error, values.std(0, ddof=1) / 1000**0.5, rtol=1e-7)


def test_a_constant_has_its_own_value_and_no_error():
    assert estimate(summarise(np.full(999, 0.1))) == Result(0.1, 0.0)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_a_ratio_has_the_regenerative_standard_error(scale):
    length = np.random.default_rng(1).exponential(scale, size=500)
    reward = np.sqrt(length)
    found = estimate(summarise(ratio(reward, length)))
    rate = reward.sum() / length.sum()
    error = (reward - rate * length).std(ddof=1) / length.mean() / 500**0.5
    np.testing.assert_allclose(found, (rate, error), rtol=1e-12)


def test_a_function_of_means_uses_their_covariance():
    one, other = np.random.default_rng(2).normal(size=(2, 400))
    found = estimate(summarise(Derived(lambda a, b: a - b, (one + other, other))))
    np.testing.assert_allclose(found, estimate(summarise(one)), rtol=1e-12)


def test_a_ratio_over_a_rare_event_is_left_out():
    assert "3 of 100" in estimate(summarise(ratio(np.ones(100), np.arange(100) < 3))).reason
    omitted, tally = Omitted("no"), summarise(np.ones(2))
    assert merge(tally, omitted) is merge(omitted, tally) is omitted


def test_standard_errors_match_the_spread_between_seeds():
    runs = [simulate(CYCLES, paths=500, seed=seed)["long_run_availability"] for seed in range(200)]
    values, errors = np.array(runs).T
    assert values.std(ddof=1) / errors.mean() == pytest.approx(1, abs=4 / np.sqrt(2 * 200))


def test_an_event_that_was_never_seen_has_the_error_of_three():
    costs = {"costs.corrective": 100, "costs.repair": 5}
    model = PATHS.replace(costs, delay=0.01, threshold=1, time=[0.001, 4])
    found = simulate(model, paths=1000)
    for name, event in {
        "reliability": 1,
        "corrective_replacements": 1,
        "downtime": model.time,
    }.items():
        np.testing.assert_allclose(found[name].error, 3e-3 * event)
    # Repairs make the later cost vary, and their scatter says nothing of a failure.
    assert 0 == found._as_seen["cost"].error[0] < found._as_seen["cost"].error[1] < 0.3
    np.testing.assert_allclose(found["cost"].error, 0.3)
    assert found["long_run_availability"] == (1, 3e-3)
    assert "reliability" in found.notes[-1]
    spread = simulate(model, paths=300, results="reliability_deviation")["reliability_deviation"]
    np.testing.assert_allclose(spread, [[0, 0], [0.1, 0.1]])
    assert simulate(PATHS, paths=100, results="cost")["cost"] == (0, 0)  # Nothing has a price.


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_the_bound_of_an_unseen_rate_is_per_unit_of_time_simulated(unit):
    model = load_study("age-replacement").model.replace({"lifetime.scale": 1e6 * unit}, age=unit)
    found = simulate(model.replace(time=None), paths=1000)
    assert found["corrective_replacement_rate"] == pytest.approx((0, 3 / (1000 * unit)))
    assert found["cost_rate"] == pytest.approx((1 / unit, 5 * 3 / (1000 * unit)))


@pytest.mark.parametrize("name", ["usage", "two-unit", "inspection", "semi-markov", "lead-time"])
def test_the_error_of_a_cost_rate_is_its_scatter_where_failures_are_seen(name):
    model = load_study(name).model
    runs = [simulate(model, paths=4000, seed=seed, results="cost_rate") for seed in range(8)]
    values, errors = np.transpose([run["cost_rate"] for run in runs])
    # The deviation of 8 values lies within a factor of 3 of the true one in 99.7 % of samples.
    assert 1 / 3 < errors.mean() / values.std(ddof=1) < 3


def test_the_seed_fixes_every_digit_whatever_else_is_asked():
    whole = simulate(PATHS, paths=12_345, seed=7)
    for name in ("downtime", "long_run_availability"):
        assert simulate(PATHS, paths=12_345, seed=7, results=name).results == {name: whole[name]}
    assert simulate(PATHS, paths=12_345, seed=8)["downtime"] != whole["downtime"]


def test_dask_gives_the_digits_of_threads():
    from distributed import Client

    # The default protocol for threads looks for a route to the internet; this stays on loopback.
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = {"processes": False, "n_workers": 1, "scheduler_kwargs": {"dashboard": False}}
    with Client(threads_per_worker=3, **local, **options) as dask:
        spread = simulate(PATHS, paths=25_000, client=dask)
    assert spread.results == simulate(PATHS, paths=25_000).results


def test_progress_counts_every_batch():
    calls = []
    simulate(CYCLES, paths=25_000, progress=lambda *call: calls.append(call))
    assert calls == [(1, 3), (2, 3), (3, 3)]


def test_memory_does_not_grow_with_paths(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: {0}, raising=False)
    peaks = []
    for paths in (20_000, 400_000):
        tracemalloc.start()
        simulate(CYCLES, paths=paths)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"paths": bad}, "paths = ") for bad in (1, -5, 2.5, "many", None, np.nan, np.inf)),
        *(({"seed": bad}, "seed = ") for bad in (-1, 0.5, "x", True)),
        ({"paths": 10**15}, "Ask for at most"),
        ({"results": ["cots"]}, "Did you mean 'cost'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(PATHS, **arguments)


def test_a_horizon_past_the_limit_is_refused():
    with pytest.raises(InputError, match=r"time = 1e\+15"):
        simulate(PATHS.replace(time=1e15), paths=2)


def test_only_untraced_models_with_a_simulator_are_taken():
    class Mine(Model):
        def evaluate(self, grid):
            return {}

    with pytest.raises(InputError, match="Mine has no simulator"):
        simulate(Mine())
    with pytest.raises(InputError, match=r"needs a renewal\.Model"):
        simulate("imperfect-repair")
    with pytest.raises(InputError, match="under jit"):
        jax.jit(simulate)(CYCLES)


@pytest.mark.usefixtures("interpreted")
def test_the_error_of_a_mean_life_allows_for_survivors_that_were_not_drawn():
    changes = {"generator.3": [0.01, 0, 0, -100], "start": 3, "time": None}
    model = load_study("sequential-checking").model.replace(changes)
    mean, error = simulate(model, paths=2_000, results="mttf")["mttf"]
    assert 1.2 * mean < solve(model, results="mttf")["mttf"].value < mean + 4 * error

    new, worn = (simulate(PATHS.replace(start=x), paths=2_000, results="mttf") for x in (0, 10))
    assert worn["mttf"].value < 1e-12
    assert worn["mttf"].error == pytest.approx(2 * new["mttf"].value / 2_000, rel=0.3)
