"""Short ways to write models down and to pick among them."""

import tomllib
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import jax
import numpy as np

import renewal.models.wear  # noqa: F401  (it registers the names of the processes)
from renewal import InputError, Model, models
from renewal.laws import law_class
from renewal.parameters import _from_table


def build(name: str, costs: dict[str, Any] | None = None, **keys: Any) -> Any:
    """The model that a study file with these keys describes."""
    model = models.model_class(name)(**keys)
    return model.replace({f"costs.{key}": price for key, price in (costs or {}).items()})


def example(name: str) -> Any:
    """The model of a study that `renewal example` prints."""
    study = tomllib.loads(files("renewal").joinpath(f"cli/examples/{name}.toml").read_text("utf-8"))
    return _from_table(models.model_class(study.pop("model")), study)


def law(name: str, **keys: Any) -> Any:
    """The law that a study file with these keys describes."""
    return law_class(name)(**keys)


def wear(shape: Any, rate: Any) -> Any:
    """Gamma wear."""
    return models.GammaWear(shape=shape, rate=rate)


def name_of(model: Model) -> str:
    """The `model` key of a study file."""
    names = (name for name in models.MODEL_NAMES if isinstance(model, models.model_class(name)))
    return next(names, type(model).__name__)


def form_of(model: Model) -> Any:
    """What two models must have in common to share a compiled program."""
    leaves, structure = jax.tree.flatten(model)
    return structure, tuple(map(np.shape, leaves))


def chosen(kind: str, wanted: Sequence[str] | None, known: Sequence[str]) -> list[str]:
    """The names that were asked for, in the order of `known`; all of them if none were."""
    names = [wanted] if isinstance(wanted, str) else wanted or known
    for name in names:
        if name not in known:
            raise InputError.unknown(kind, name, known)
    return [name for name in known if name in names]
