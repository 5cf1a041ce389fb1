"""Independent checks of the solvers: simulators, published values and benchmarks.

Names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from renewal.validation._audit import audit_errors as audit_errors
    from renewal.validation._simulate import Simulation as Simulation
    from renewal.validation._simulate import simulate as simulate
    from renewal.validation._suite import validate as validate

_HOMES = {
    "Simulation": "_simulate",
    "audit_errors": "_audit",
    "simulate": "_simulate",
    "validate": "_suite",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
