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


def compile_quickly(runs_often: bool = False) -> None:
    """Halve the time to compile and triple the run, or else save a fifth and run no slower."""
    flag = "extra_options=xla_cpu_disable_loop_unrolling" if runs_often else "optimization_level=0"
    if "jax" not in sys.modules:
        os.environ.setdefault("XLA_FLAGS", f"--xla_backend_{flag}")
