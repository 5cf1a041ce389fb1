"""Maintenance models, each a pytree of the same keys as its study file.

Names load on first use, so that one model does not pay for the imports of another.
"""

import lazy_loader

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
    "inspection": ("inspection", "Inspection"),
    "virtual-age": ("virtual_age", "VirtualAge"),
    "semi-markov": ("semi_markov", "SemiMarkov"),
    "wear-and-shocks": ("wear_and_shocks", "WearAndShocks"),
    "lead-time": ("lead_time", "LeadTime"),
    "worsening-repairs": ("worsening_repairs", "WorseningRepairs"),
    "wear-and-age": ("wear_and_age", "WearAndAge"),
    "environment": ("environment", "Environment"),
    "delay-time": ("delay_time", "DelayTime"),
    "system": ("system", "System"),
}
_EXPORTS = {module: [name] for module, name in _MODELS.values()} | {
    "wear": ["GammaWear", "InverseGaussianWear", "WienerWear"],
    "fitting": ["fit", "forecast", "load_fit"],
}

MODEL_NAMES = tuple(_MODELS)

__getattr__, _, _names = lazy_loader.attach(__name__, submod_attrs=_EXPORTS)
__all__ = ["MODEL_NAMES", "model_class", *_names]
__dir__ = __all__.copy


def model_class(name: str) -> type[Model]:
    """The class that a study file's `model` key names, in any letter case."""
    if (key := str(name).strip().lower()) not in _MODELS:
        raise InputError.unknown("model", name, _MODELS)
    return __getattr__(_MODELS[key][1])
