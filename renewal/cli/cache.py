"""Set the process up for the command line: 64-bit floats, and a quick start.

Settings travel in the environment, so that they need no import of JAX and reach local workers.
"""

import gc
import os
import sys


def prepare() -> None:
    """Turn 64-bit floats on."""
    if "jax" in sys.modules:
        # Called from another Python program, which keeps its other settings.
        sys.modules["jax"].config.update("jax_enable_x64", True)
        return
    os.environ["JAX_ENABLE_X64"] = "1"
    # The matrices are small and the cores already in use: more threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and tracing make many objects and few cycles.
    gc.set_threshold(2_000_000)


def compile_quickly() -> None:
    """For work that runs each program a few times: half the compile time, three times the run."""
    if "jax" not in sys.modules:
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


def skip_unrolling() -> None:
    """For work that waits for the compiler: a fifth less time, for code that is no slower.

    No single program can ask for this, so the library leaves it alone.
    """
    if "jax" not in sys.modules:
        flag = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
        os.environ.setdefault("XLA_FLAGS", flag)
