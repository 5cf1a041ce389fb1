"""Maintenance models, each a pytree of the same keys as its study file.

Names load on first use, so that one model does not pay for the imports of another.
"""

from importlib import import_module
from typing import Any

from renewal import InputError, Model

# The `model` key of a study file: the module here, and the class.
_MODELS = {
    "imperfect-repair": ("imperfect_repair", "ImperfectRepair"),
    "sequential-checking": ("sequential_checking", "SequentialChecking"),
    "continuous-monitoring": ("continuous_monitoring", "ContinuousMonitoring"),
    "two-unit": ("two_unit", "TwoUnit"),
    "usage": ("usage", "Usage"),
    "renewal-process": ("renewal_process", "RenewalProcess"),
    "age-replacement": ("age_replacement", "AgeReplacement"),
}
_HOMES = {name: module for module, name in _MODELS.values()} | {
    "GammaWear": "wear",
    "fit": "fitting",
    "load_fit": "fitting",
}

MODEL_NAMES = tuple(_MODELS)

__all__ = ["MODEL_NAMES", "model_class", *_HOMES]


def model_class(name: str) -> type[Model]:
    """The class that a study file's `model` key names, in any letter case."""
    if (key := str(name).strip().lower()) not in _MODELS:
        raise InputError.unknown("model", name, _MODELS)
    return __getattr__(_MODELS[key][1])


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
