"""Solve Markov renewal equations, with error estimates and gradients.

Names load on first use, so that the command line starts without importing JAX.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# In a checkout, models/ and validation/ lie beside this package rather than inside it.
if not (Path(__file__).parent / "models").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

if TYPE_CHECKING:
    from renewal._conformance import check_kernel as check_kernel
    from renewal._errors import InputError as InputError
    from renewal._errors import ToleranceError as ToleranceError
    from renewal._grid import Grid as Grid
    from renewal._model import Model as Model
    from renewal._optimize import Optimum as Optimum
    from renewal._optimize import optimize as optimize
    from renewal._optimize import trade_off as trade_off
    from renewal._process import Process as Process
    from renewal._results import Result as Result
    from renewal._results import Results as Results
    from renewal._solve import Solution as Solution
    from renewal._solve import solve as solve
    from renewal._sweep import Sweep as Sweep
    from renewal._sweep import sweep as sweep

_HOMES = {
    "Grid": "_grid",
    "InputError": "_errors",
    "Model": "_model",
    "Optimum": "_optimize",
    "Process": "_process",
    "Result": "_results",
    "Results": "_results",
    "Solution": "_solve",
    "Sweep": "_sweep",
    "ToleranceError": "_errors",
    "check_kernel": "_conformance",
    "optimize": "_optimize",
    "solve": "_solve",
    "sweep": "_sweep",
    "trade_off": "_optimize",
}
_SUBMODULES = (
    "display",
    "files",
    "kernels",
    "laws",
    "models",
    "parameters",
    "special",
    "validation",
)

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"renewal.{_HOMES[name]}"), name)
    if name in _SUBMODULES:
        return import_module(f"renewal.{name}")
    raise AttributeError(f"module 'renewal' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
