"""Compile a trace with XLA in another thread, and keep the machine code."""

import functools
import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import nullcontext, suppress
from itertools import chain
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.core import Literal, jaxpr_as_fun

from renewal._cores import cores
from renewal._programs import _process_state, _store
from renewal._programs._operations import Unsuited
from renewal._programs._rewriting import rewritten
from renewal._programs._steps import Steps, inner_traces

# From the leaves of the arguments to the results, as NumPy arrays.
Code = Callable[[list[np.ndarray]], Any]

# With these the CPU compiler takes under half the time, and the code is no slower.
_WANTED_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": min(cores() // 2, 4) or 1,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
    "xla_llvm_enable_alias_scope_metadata": False,
    # The first pass would take out the barriers of `_rewriting` before they have any effect. The
    # others split sums and loops into parts, which costs more than it saves on arrays like ours.
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter,"
    "cpu-parallel-task-assigner",
}
# Compilations that nobody waits for leave half the cores to the work that goes on meanwhile.
_spare_cores = threading.Semaphore(max(cores() // 2, 1))


@functools.cache
def device(is_large: bool) -> Any:
    """JAX's first device for large work. Small work is several times quicker on the CPU."""
    try:
        return jax.local_devices(backend=None if is_large else "cpu")[0]
    except RuntimeError:
        # JAX_PLATFORMS leaves the CPU out.
        return jax.local_devices()[0]


def compiling(traced: Any, leaves: list, name: str | None, device: Any, is_awaited: bool) -> Future:
    """Machine code for the trace of a function of leaves, from a thread of its own.

    Ctrl-C reaches the main thread only, where it would free what the compiler is still reading.
    Python waits for the thread before it ends, since it would crash if it ended during a
    compilation. So one that nobody waits for does not begin by then.
    """
    future: Future[Code | None] = Future()
    is_x64 = jax.enable_x64.value

    def work() -> None:
        with nullcontext() if is_awaited else _spare_cores:
            if not (is_awaited or threading.main_thread().is_alive()):
                future.cancel()
            if future.set_running_or_notify_cancel():
                try:
                    with jax.enable_x64(is_x64), jax.default_device(device):
                        future.set_result(_compiled(traced, leaves, name, device))
                except Exception as error:
                    future.set_exception(error)

    threading.Thread(target=work, name="renewal-compiler", daemon=False).start()
    return future


def kept(name: str, device: Any, outputs: Any = None) -> Code | None:
    """The machine code that was kept under a name, or None. `outputs` is known from a trace."""
    if _process_state.is_forked or (parts := _store.load(f"{name} compiled")) is None:
        return None
    (content, given, found), kept_outputs = parts
    _link_lapack()
    executable = deserialize_and_load(content, given, found, device.client, [device])
    return _code(executable, kept_outputs if outputs is None else outputs)


def _compiled(traced: Any, leaves: list[np.ndarray], name: str | None, device: Any) -> Code:
    """Without a name, it is kept under what it lowers to."""
    packed, is_cpu = None, device.platform == "cpu"
    with suppress(Unsuited):
        packed = _of_packed(rewritten(Steps.of(traced)), leaves) if is_cpu else None
    packed = packed or _of_packed(jaxpr_as_fun(traced.jaxpr), leaves)
    lowering, outputs = packed.lower(), jax.tree.structure(traced.out_info)
    text = lowering.as_text()
    parts = chain([f"{device} {device.device_kind} {text}".encode()], _constants(packed.jaxpr))
    key = name or hashlib.sha256(b"".join(parts)).hexdigest()
    if name is None and (found := kept(key, device, outputs)):
        return found
    executable = lowering.compile(options() if is_cpu else None)
    # A call back into Python holds an address in this process.
    if "callback" not in text:
        # How JAX says that it cannot save a program.
        with suppress(ValueError, NotImplementedError):
            _store.save(f"{key} compiled", (serialize(executable), name and outputs))
    return _code(executable, outputs)


@functools.cache
def options() -> dict[str, Any]:
    """The wanted options that this compiler knows, unless the user has chosen otherwise."""
    flags, known = os.environ.get("XLA_FLAGS", ""), {}
    trivial = jax.jit(jax.lax.optimization_barrier).lower(np.float32(0))
    for name, value in _WANTED_OPTIONS.items():
        if name not in flags:
            with suppress(jax.errors.JaxRuntimeError):
                trivial.compile({name: value})
                known[name] = value
    return known


def _constants(traced: Any) -> Iterator[bytes]:
    """JAX may leave large ones out of the text, and save them beside the machine code."""
    jaxpr = getattr(traced, "jaxpr", traced)
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    for value in (*getattr(traced, "consts", ()), *(a.val for a in atoms if type(a) is Literal)):
        is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value).tobytes()
    for equation in jaxpr.eqns:
        for inner in inner_traces(tuple(equation.params.values())):
            yield from _constants(inner)


def _of_packed(function: Callable, leaves: list[np.ndarray]) -> Any:
    """The trace of a function of the leaves, as one of what `_packed` makes of them."""

    def program(numbers: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
        parts = (iter(arrays), iter(jax.numpy.unstack(numbers)))
        return function(*(next(parts[_is_number(leaf)]) for leaf in leaves))

    return jax.jit(program, keep_unused=True).trace(*_packed(leaves))


def _code(run: Callable[..., list[jax.Array]], outputs: Any) -> Code:
    return lambda leaves: outputs.unflatten(map(np.asarray, run(*_packed(leaves))))


def _packed(leaves: list[np.ndarray]) -> list[np.ndarray]:
    """The real numbers as one vector, and then the other leaves. Each array takes time to pass."""
    numbers = np.array([leaf for leaf in leaves if _is_number(leaf)], float)
    return [numbers, *(leaf for leaf in leaves if not _is_number(leaf))]


def _is_number(leaf: np.ndarray) -> bool:
    return not leaf.ndim and leaf.dtype == np.float64


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which a loaded program never does."""
    with jax.default_device(device(False)):
        jax.jit(jax.lax.linalg.lu).lower(np.eye(2, dtype="f"))
