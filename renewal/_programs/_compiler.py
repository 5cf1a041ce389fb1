"""Compile a trace with XLA, and keep the machine code."""

import functools
import hashlib
import os
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.extend.mlir.passmanager import PassManager

from renewal._programs import _store
from renewal._programs._process_state import compiling
from renewal._programs._storing import storing

# With these the CPU compiler takes under half the time, and the code is no slower.
_WANTED_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_prefer_vector_width": 512,
    # The first pass would take out the barriers of `_storing` before they have any effect. The
    # others split sums and loops into parts, which costs more than it saves on arrays like ours.
    "xla_disable_hlo_passes": "cse_barrier_expander,tree_reduction_rewriter,"
    "cpu-parallel-task-assigner",
}


def device() -> Any:
    """Where JAX would run a function of NumPy arrays."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def lowered(function: Any, leaves: list[np.ndarray], title: str = "program") -> Any:
    """A jitted function in the compiler's language, rewritten for a CPU. Profiles show `title`."""
    traced = function.trace(*leaves)
    if device().platform == "cpu":
        # A user's code may hold operations that cannot be rewritten, which fails in several ways.
        with suppress(Exception):
            rewritten = storing(traced)
            rewritten.__name__ = title
            return jax.jit(rewritten).lower(*leaves)
    return traced.lower()


def compiled(lowered: Any, name: str | None) -> Any:
    """Machine code for a trace. Without a name, it is kept under the text that it lowers to."""
    if name is None:
        text = f"{lowered.as_text()} {lowered.in_tree} {lowered.out_tree}"
        name = hashlib.sha256(text.encode()).hexdigest()
        if (found := kept(name)) is not None:
            return found
    # Each instruction would carry its line of source through every pass, and into the kept file.
    module = lowered.compiler_ir()
    PassManager.parse("builtin.module(strip-debuginfo)", module.context).run(module.operation)
    with compiling():
        code = lowered.compile(_options())
    # Code that came from JAX's own cache would be saved without its instructions.
    config: Any = jax.config
    if not (config.jax_compilation_cache_dir and config.jax_enable_compilation_cache):
        # Code that calls back into Python cannot be saved, which fails in several ways.
        with suppress(Exception):
            _store.save(_on_device(name), serialize(code))
    return code


def kept(name: str) -> Any:
    """The machine code that was kept under a name, or None."""
    if (parts := _store.load(_on_device(name))) is not None:
        code, given, found = parts
        with suppress(Exception):
            linking = _link_lapack()
            loaded = deserialize_and_load(code, given, found, device().client, [device()])
            linking.result()
            return loaded
    return None


def _on_device(name: str) -> str:
    return f"{name} compiled for {device()!r} {device().device_kind}"


@functools.cache
def _options() -> dict[str, Any]:
    """The wanted options that this compiler knows, unless the user has chosen otherwise."""
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = {name: value for name, value in _WANTED_OPTIONS.items() if name not in flags}
    trivial = jax.jit(jax.lax.optimization_barrier).lower(np.float32(0))
    known = {}
    for name, value in wanted.items():
        with suppress(jax.errors.JaxRuntimeError):
            trivial.compile({name: value})
            known[name] = value
    return known


@functools.cache
def _link_lapack() -> Future:
    """JAX links LAPACK when it first lowers a call to it, which a loaded program never does.

    That imports SciPy, for as long as a program takes to load, so it runs meanwhile.
    """
    return ThreadPoolExecutor(1).submit(jax.jit(jax.lax.linalg.cholesky).lower, np.eye(2))
