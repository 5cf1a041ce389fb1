"""Compile a trace with XLA, and keep the machine code."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.core import Literal

from renewal._programs import _store
from renewal._programs._operations import Unsuited
from renewal._programs._rewriting import rewritten
from renewal._programs._steps import Steps, inner_traces

# From the leaves of the arguments to the results, as NumPy arrays.
Code = Callable[[list[np.ndarray]], Any]

# With these the CPU compiler takes under half the time, and the code is no slower.
_WANTED_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": min((os.cpu_count() or 1) // 2, 4) or 1,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
    "xla_llvm_enable_alias_scope_metadata": False,
    # The first pass would take out the barriers of `_rewriting` before they have any effect. The
    # others split sums and loops into parts, which costs more than it saves on arrays like ours.
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter,"
    "cpu-parallel-task-assigner",
}
# Ctrl-C reaches the main thread only. There it would free what the compiler is still reading.
# A compilation takes some hundred megabytes, and itself uses several cores.
_THREADS = ThreadPoolExecutor(max(2, (os.cpu_count() or 1) // 2), "renewal-compiler")


class Lowered(NamedTuple):
    """A function of packed leaves, as traced and in the compiler's language, and its results."""

    traced: Any
    lowering: Any
    outputs: Any


def lowered(function: Any, leaves: list[np.ndarray], title: str = "program") -> Lowered:
    """From a jitted function of the leaves, rewritten for a CPU. Profiles show `title`."""
    traced = function.trace(*leaves)

    def lower(function: Callable) -> Lowered:
        def of_packed(numbers: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
            parts = (iter(arrays), iter(jax.numpy.unstack(numbers)))
            return jax.tree.leaves(function(*(next(parts[_is_number(leaf)]) for leaf in leaves)))

        of_packed.__name__ = title
        packed = jax.jit(of_packed, keep_unused=True).trace(*_packed(leaves))
        return Lowered(packed, packed.lower(), jax.tree.structure(traced.out_info))

    if _device().platform == "cpu":
        with suppress(Unsuited):
            return lower(rewritten(Steps.of(traced)))
    return lower(function)


def compiling(lowered: Lowered, name: str | None) -> Future[Code]:
    """Machine code for a trace. Without a name, it is kept under what it lowers to."""
    settings = jax.enable_x64.value, _device()

    def compiled() -> Code:
        with jax.enable_x64(settings[0]), jax.default_device(settings[1]):
            return _compiled(lowered, name)

    return _THREADS.submit(compiled)


def kept(name: str, outputs: Any = None) -> Code | None:
    """The machine code that was kept under a name, or None. `outputs` is known from a trace."""
    if (parts := _store.load(_on_device(name))) is None:
        return None
    (content, given, found), kept_outputs = parts
    linking, device = _link_lapack(), _device()
    executable = deserialize_and_load(content, given, found, device.client, [device])
    linking.result()
    return _code(executable, kept_outputs if outputs is None else outputs)


def _compiled(lowered: Lowered, name: str | None) -> Code:
    traced, lowering, outputs = lowered
    text = lowering.as_text()
    key = name or hashlib.sha256(b"".join([text.encode(), *_constants(traced.jaxpr)])).hexdigest()
    if name is None and (found := kept(key, outputs)) is not None:
        return found
    executable = lowering.compile(options())
    # A call back into Python holds an address in this process.
    if "callback" not in text:
        # How JAX says that it cannot save a program.
        with suppress(ValueError, NotImplementedError):
            _store.save(_on_device(key), (serialize(executable), name and outputs))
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


def _code(run: Callable[..., list[jax.Array]], outputs: Any) -> Code:
    return lambda leaves: outputs.unflatten(map(np.asarray, run(*_packed(leaves))))


def _packed(leaves: list[np.ndarray]) -> list[np.ndarray]:
    """The real numbers as one vector, and then the other leaves. Each array takes time to pass."""
    numbers = np.array([leaf for leaf in leaves if _is_number(leaf)], float)
    return [numbers, *(leaf for leaf in leaves if not _is_number(leaf))]


def _is_number(leaf: np.ndarray) -> bool:
    return not leaf.ndim and leaf.dtype == np.float64


def _device() -> Any:
    """Where JAX would run a function of NumPy arrays."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def _on_device(name: str) -> str:
    return f"{name} compiled for {_device()!r} {_device().device_kind}"


@functools.cache
def _link_lapack() -> Future:
    """JAX links LAPACK when it first lowers a call to it, which a loaded program never does.

    That imports SciPy, for as long as a program takes to load, so it runs meanwhile.
    """
    return ThreadPoolExecutor(1).submit(jax.jit(jax.lax.linalg.lu).lower, np.eye(2, dtype="f"))
