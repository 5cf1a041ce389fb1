"""Set JAX up for the command line: 64-bit floats, and compiled programs kept between runs.

Settings travel in the environment, so that they need no import of JAX and reach local workers.
"""

import gc
import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

_FOLDER = "RENEWAL_CACHE_DIR"


def prepare() -> None:
    """Turn 64-bit floats on, and choose the cache folder if one can be written."""
    if "jax" in sys.modules:
        # Called from another Python program, which keeps its own choice of cache.
        sys.modules["jax"].config.update("jax_enable_x64", True)
        return
    os.environ["JAX_ENABLE_X64"] = "1"
    # The matrices are small and the cores already in use: more threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and tracing make many objects and few cycles.
    gc.set_threshold(100_000)
    chosen = os.environ.pop(_FOLDER, "")
    with suppress(OSError, RuntimeError):
        folder = Path(chosen or platformdirs.user_cache_path("renewal", appauthor=False))
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
        os.environ[_FOLDER] = str(folder)


def compile_quickly() -> None:
    """For work that runs each program a few times: half the compile time, three times the run."""
    if "jax" not in sys.modules:
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


def keep_compiled() -> None:
    """From now on, keep the models' programs in the chosen folder. This imports JAX."""
    if folder := os.environ.get(_FOLDER):
        import jax

        from renewal import models
        from renewal._programs import keep_programs

        # A program from JAX's own cache is saved again without its machine code, and then fails.
        jax.config.update("jax_enable_compilation_cache", False)
        keep_programs(Path(folder) / "programs", models.__path__)


def dask_setup(worker: object) -> None:
    """Dask calls this in each worker that preloads this module."""
    keep_compiled()
