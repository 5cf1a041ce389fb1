"""When programs are interpreted, compiled and kept, and that none is ever stale."""

import gc
import json
import os
import pickle
import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import renewal
from renewal._programs import _compiler, _store, compiled, program
from renewal._programs._steps import Steps
from renewal._solving._evaluate import _evaluate
from renewal.kernels._methods import _linear
from renewal.models import GammaWear
from tests.toy_model import Decay

WEAR = GammaWear(shape=1, rate=4)


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """Programs are kept in a new folder. The value lists them."""
    monkeypatch.delenv("RENEWAL_CACHE")
    monkeypatch.setenv("RENEWAL_CACHE_DIR", str(tmp_path))
    return lambda: sorted(tmp_path.glob("programs/*"))


@pytest.fixture
def compilations(monkeypatch):
    join_compilers()
    count, options = [], _compiler.options()
    monkeypatch.setattr(_compiler, "options", lambda: count.append(1) or options)
    return count


@pytest.fixture
def traces(monkeypatch):
    count, of = [], Steps.of
    monkeypatch.setattr(Steps, "of", lambda traced: count.append(1) or of(traced))
    return count


def built_in():
    """A program of the package's own code, as a new process would have it."""
    return program(_linear.linear_solve.__wrapped__)(4 * np.eye(2), np.ones(2))[0]


@pytest.fixture
def held(monkeypatch):
    """The compiler is wanted at the first call, and then stands still until the event is set."""
    join_compilers()
    event, options = threading.Event(), _compiler.options
    monkeypatch.setattr("renewal._programs._LEAST_PATIENCE", -1)
    monkeypatch.setattr(_compiler, "options", lambda: event.wait(60) and options())
    yield event
    event.set()
    join_compilers()


def join_compilers():
    for thread in threading.enumerate():
        if thread.name == "renewal-compiler":
            thread.join()


def test_a_short_loop_of_values_and_gradients_compiles_nothing(monkeypatch):
    class Fresh(Decay):
        """No other test has called its programs."""

    monkeypatch.setattr(_compiler, "compiling", None)
    cost = jax.value_and_grad(lambda model: renewal.solve(model)["mttf"].value)
    for rate in range(1, 7):
        value, slopes = cost(Fresh(rate=rate))
        assert (value, slopes.rate) == pytest.approx((1 / rate, -1 / rate**2))


def test_calls_of_several_threads_go_on_while_one_compiles_and_then_switch(held):
    double = program(lambda x: 2 * x)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(double, np.arange(40.0))) == list(range(0, 80, 2))
    (form,) = double._forms.values()
    assert not form._compiling.done()
    held.set()
    join_compilers()
    assert [double(1.5), bool(form._code), double(2.5)] == [3, True, 5]


def test_an_edit_during_a_compilation_is_seen(held):
    factor = [2.0]
    scaled = program(lambda x: factor[0] * x)
    assert scaled(1.0) == 2
    factor[0] = 3.0
    held.set()
    join_compilers()
    assert [scaled(1.0), scaled(1.0)] == [3, 3]


def test_a_call_that_needs_machine_code_does_not_queue_behind_others(held):
    with _compiler._spare_cores:
        double = program(lambda x: 2 * x)
        assert double(1.0) == 2
        held.set()
        with compiled():
            assert double(2.0) == 4


def test_a_command_that_ends_does_not_wait_for_the_compiler():
    code = """
        import sys, time
        from renewal import _programs, cli
        _programs._LEAST_PATIENCE, _programs._compiler._compiled = -9, lambda *_: time.sleep(600)
        sys.argv = ["renewal", "solve", "two-unit", "--json"]
        cli.main()
    """
    printed = subprocess.check_output([sys.executable, "-c", textwrap.dedent(code)], timeout=300)
    assert "cost_rate" in json.loads(printed)["results"]


def test_what_numpy_lacks_or_is_slow_at_is_compiled_within_the_first_call(compilations):
    assert program(lambda x: jax.lax.igamma(1.0, x))(2.0) == pytest.approx(1 - np.exp(-2))
    assert program(lambda x: jax.lax.fori_loop(0, 10**8, lambda _, y: y + x, x))(1.0) == 10**8 + 1
    assert len(compilations) == 2


@pytest.mark.parametrize("waits", [True, False], ids=["compiled", "interpreted"])
def test_programs_on_disk_are_reused_and_damage_is_survived(kept, traces, waits):
    def run_as_new_process():
        with compiled(waits):
            return built_in()

    assert [run_as_new_process(), run_as_new_process(), len(traces)] == [0.25, 0.25, 1]
    (file,) = kept()
    whole, rng = file.read_bytes(), np.random.default_rng(0)
    flipped = [
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        for at in rng.integers(len(whole), size=3)
    ]
    for count, damaged in enumerate([b"damaged", b"", whole[:-1], *flipped], 2):
        file.write_bytes(damaged)
        assert [run_as_new_process(), len(traces)] == [0.25, count]


def test_code_that_calls_back_into_python_runs_and_is_not_kept(kept):
    def function(wear):
        root = jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), float), wear.rate)
        return jnp.max(root * np.linspace(0, 1, 1000))

    assert [program(function)(WEAR), program(function)(WEAR), kept()] == [2, 2, []]


def test_numbers_and_arrays_of_any_type_reach_machine_code_in_their_places():
    given = (np.arange(3), 0.5, True, np.float32(2), np.ones((2, 0)), -7.0, 2**60 + 1)
    with compiled():
        found = program(lambda *given: given[::-1])(*given)
    for one, other in zip(given, found[::-1], strict=True):
        np.testing.assert_array_equal(other, np.asarray(one), strict=True)


def test_a_program_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(_evaluate)) is _evaluate


def test_one_kept_program_cannot_pass_for_another(kept):
    _store.save("one", 1)
    (first,) = kept()
    _store.save("other", 2)
    (second,) = set(kept()) - {first}
    second.write_bytes(first.read_bytes())
    assert (_store.load("one"), _store.load("other")) == (1, None)


def test_a_users_code_is_found_by_what_it_traces_to(kept, compilations):
    def run_as_new_process(factor):
        class Mine(GammaWear):
            @property
            def inverse_scale(self):
                return factor * self.rate

        def function(wear):
            table = np.where(np.arange(10_000) == 5000, factor, 0.0)
            return jnp.sum(table * wear.inverse_scale)

        with compiled():
            return program(function)(Mine(shape=1, rate=4))

    assert [run_as_new_process(factor) for factor in (1, 1, 3, 1)] == [4, 4, 36, 4]
    assert len(compilations) == len(kept()) == 2


@pytest.mark.parametrize("unit", [1, 1j], ids=["rewritten", "as it is"])
def test_an_edit_of_a_large_table_alone_is_seen(kept, unit):
    def run_as_new_process(entry):
        table = np.where(np.arange(10_000) == 5000, entry, 0.0)
        with compiled():
            return program(lambda x: abs(unit * x @ table))(np.ones(10_000))

    assert [run_as_new_process(entry) for entry in (1, 3, 1)] == [1, 3, 1]
    assert len(kept()) == 2


def test_a_patched_function_neither_meets_nor_leaves_a_kept_program(kept, monkeypatch):
    assert built_in() == 0.25
    before = kept()
    with monkeypatch.context() as patch:
        patch.setattr(_linear, "_permuted", lambda given, rows: 2 * given)
        assert built_in() == 0.5
    assert (built_in(), kept()) == (0.25, before)


def test_a_patched_constant_has_programs_of_its_own(kept, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(_linear._upper.keywords, "unit_diagonal", True)
        assert built_in() == 1
    assert (built_in(), len(kept())) == (0.25, 2)


def test_nothing_is_kept_once_the_source_has_been_edited(kept, monkeypatch):
    monkeypatch.setattr(_store, "_source", lambda: b"edited")
    assert (built_in(), kept()) == (0.25, [])


def test_nothing_is_kept_if_turned_off_or_where_others_can_write(kept, monkeypatch):
    folder = _store.folder()
    folder.chmod(0o777)
    assert (built_in(), kept()) == (0.25, [])
    folder.chmod(0o700)
    monkeypatch.setenv("RENEWAL_CACHE", "off")
    assert (built_in(), kept()) == (0.25, [])


def test_the_key_follows_the_processor_and_not_the_host(monkeypatch):
    fingerprint = _store._fingerprint.__wrapped__
    here = fingerprint()
    monkeypatch.setattr("platform.node", lambda: "another host")
    assert fingerprint() == here
    fewer = _store.processor()[:-1]
    monkeypatch.setattr(_store, "processor", lambda: fewer)
    assert fingerprint() != here


def test_the_settings_of_the_process_are_put_back(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    with threadpoolctl.threadpool_limits(2):
        before = threadpoolctl.threadpool_info()
        assert program(lambda x: x @ x)(np.ones(3)) == 3
        assert threadpoolctl.threadpool_info() == before
    assert gc.isenabled()


def test_a_second_process_with_two_devices_loads_the_machine_code(kept):
    code = """
        import jax, renewal
        from renewal._programs import _compiler, compiled
        from renewal.laws import Exponential
        from renewal.models import RenewalProcess
        jax.config.update("jax_enable_x64", True)
        compiling, count = _compiler.compiling, []
        _compiler.compiling = lambda *given: count.append(1) or compiling(*given)
        with compiled():
            found = renewal.solve(RenewalProcess(lifetime=Exponential(rate=2), time=3))
        print(len(jax.devices()), round(found["renewal_function"].value, 6), bool(count))
    """
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    printed = [
        subprocess.check_output([sys.executable, "-c", textwrap.dedent(code)], env=environment)
        for _ in range(2)
    ]
    assert [line.split() for line in printed] == [[b"2", b"6.0", b"True"], [b"2", b"6.0", b"False"]]


def test_only_large_work_goes_to_the_accelerator():
    code = """
        import jax, renewal
        from renewal._programs import _compiler, compiled
        from tests.toy_model import Decay
        jax.config.update("jax_enable_x64", True)
        # The second CPU stands in for it, and is JAX's default device, as a GPU would be.
        jax.config.update("jax_default_device", jax.devices()[1])
        _compiler.device, code = lambda is_large: jax.devices()[is_large], _compiler._code
        def spied(run, outputs):
            print(*{device.id for device in run.output_shardings[0].device_set})
            return code(run, outputs)
        _compiler._code = spied
        class Large(Decay):
            def is_large(self, grid):
                return grid.level > 2
        with compiled():
            print(jax.grad(lambda model: renewal.solve(model)["mttf"].value)(Large()).rate)
    """
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    printed = subprocess.check_output(
        [sys.executable, "-uc", textwrap.dedent(code)], env=environment
    )
    assert sorted("".join(printed.decode().split()[:-1])) == list("0011")
    assert float(printed.split()[-1]) == pytest.approx(-4)


def test_ctrl_c_leaves_the_compiler_working_for_the_next_call(compilations, monkeypatch, request):
    options, threads = _compiler.options, []
    # A shell starts its background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupted():
        threads.append(threading.current_thread())
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return options()

    monkeypatch.setattr(_compiler, "options", interrupted)
    function = program(lambda x: jax.lax.igamma(1.0, x))
    with pytest.raises(KeyboardInterrupt):
        function(2.0)
    assert function(2.0) == pytest.approx(1 - np.exp(-2))
    assert len(threads) == 1
    assert threads[0] is not threading.main_thread()


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_forked_process_solves_and_simulates_or_says_why_not():
    code = """
        import multiprocessing, jax, renewal
        from renewal.validation import simulate
        from renewal._programs import program
        # The compiler is at work during the fork, and still when the script ends.
        renewal._programs._LEAST_PATIENCE = -9
        from renewal.laws import Exponential
        from renewal.models import RenewalProcess
        jax.config.update("jax_enable_x64", True)
        model = RenewalProcess(lifetime=Exponential(rate=2), time=3)
        def work(call):
            found = call(model, results=["renewal_function"])
            return round(float(found["renewal_function"].value), 1)
        def compiling(wrap):
            try:
                wrap(lambda x: jax.lax.igamma(x, x))(1.0)
            except RuntimeError as error:
                return "spawn" in str(error)
        calls = [simulate, *[renewal.solve] * 4]
        print(*map(work, calls))
        with multiprocessing.get_context("fork").Pool(1) as pool:
            print(*pool.map_async(work, calls).get(60))
            print(*pool.map_async(compiling, [program, jax.jit]).get(60))
    """
    printed = subprocess.check_output([sys.executable, "-Wignore", "-c", textwrap.dedent(code)])
    assert printed.split() == [b"6.0"] * 10 + [b"True"] * 2
