import gc
import math
import os
from importlib.metadata import version

# Most tests run a program once, so compiling it quickly matters more than running it quickly.
flags = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes many objects and few cycles.
gc.set_threshold(100_000)
# A program kept on disk would not see what a test patches.
os.environ["RENEWAL_CACHE"] = "off"

import jax  # noqa: E402
import matplotlib  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")


@pytest.fixture
def interpreted():
    """Interpret every program that NumPy can run, however long that takes."""
    from renewal import _programs

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_programs, "_LEAST_PATIENCE", math.inf)
        patch.setattr(_programs._interpreter, "_LARGEST_ARRAY", 1e8)
        yield
