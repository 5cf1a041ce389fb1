"""The file of a saved fit. Every version that was ever written must stay readable."""

import dataclasses
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from renewal import InputError, models
from renewal.files import contents, written_whole
from renewal.laws import law_class
from renewal.models.fitting._estimate import Estimate
from renewal.models.fitting._lives._data import REPAIRS

_FORMAT = "renewal-fit"
_VERSION = 4
_OF_THE_AXES = ("ends", "unlimited", "widening")
_MOST_BYTES = 1_000_000
_HOW_TO_SAVE = "Write one with `renewal fit DATA --save FILE`"

_NULL = type(None)
_KINDS = {int: "a whole number", float: "a number", str: "a name", list: "a list"}
_KINDS |= {bool: "true or false", _NULL: "null"}
_NUMBER, _NAME = (float, int), (str, _NULL)
# Beside the parameters, in the order of the file.
_FIELDS: dict[str, tuple[type, ...]] = {
    "covariance": (list,),
    "confidence": _NUMBER,
    "log_likelihood": _NUMBER,
    "units": (int,),
    "increments": (int,),
    "resolution": (*_NUMBER, _NULL),
    "reading": (list,),
    "notes": (list,),
    "process": _NAME,
    "law": _NAME,
    "failures": (int,),
    "new_level": (*_NUMBER, _NULL),
    "falling": (bool,),
    "levels": _NAME,
    "time_unit": _NAME,
    "level_unit": _NAME,
    "profiles": (list,),
    "parameters": (int,),
    "ends": (list, _NULL),
    "unlimited": (list, bool),
    "widening": (list, *_NUMBER),
    "keys": (list,),
    "covariates": (list,),
    "repairs": _NAME,
    "fixed": (list,),
}
# The classes check their own keys. Any other number is 0 or more.
_SIGNED = ("log_likelihood", "new_level", "covariance", "ends", "widening", "effect")
_CHANCES = ("confidence", "transition", "efficiency")
_WEARS = {"gamma": "GammaWear", "inverse-gaussian": "InverseGaussianWear", "wiener": "WienerWear"}


def kind_of(process: Any, law: Any) -> Any:
    """The class of a process or of a law."""
    return getattr(models, _WEARS[process]) if process else law_class(law)


def write_fit(estimate: Estimate, fields: Callable[[str], Any], path: str | Path) -> None:
    """Write an estimate, from a function that gives the other fields of its fit."""
    own = {"parameters": estimate.free} | {key: getattr(estimate, key) for key in _OF_THE_AXES}
    own["keys"] = list(estimate.values)
    document: dict[str, Any] = {"format": _FORMAT, "version": _VERSION}
    for key in estimate.values.keys() & {*document, *_FIELDS}:
        raise InputError(f"a saved fit has its own use for {key}. Rename that key of your law")
    document |= {name: np.asarray(value).tolist() for name, value in estimate.values.items()}
    document |= {
        key: np.asarray(own[key] if key in own else fields(key)).tolist() for key in _FIELDS
    }
    with written_whole(path) as draft:
        draft.write_text(json.dumps(document, indent=2, allow_nan=False) + "\n", "utf-8")


def read_fit(path: str | Path) -> tuple[Estimate, dict[str, Any]]:
    """The checked estimate of a saved fit, and its other fields."""
    document = _read_document(path)

    def check(key: str, holds: Any, wanted: str) -> None:
        if key not in document:
            raise InputError(f"{path} is damaged: it lacks {key}. Fit the data again")
        if not holds:
            cause = f"{key} = {repr(document[key])[:200]} must be {wanted}"
            raise InputError(f"{path} is damaged: {cause}. Fit the data again")

    def numbers(key: str, *shape: int) -> Any:
        found, wanted = _as_array(document.get(key)), " by ".join(map(str, shape))
        wanted = f"{wanted} numbers" if shape else "a number"
        check(key, found.shape == shape and np.isfinite(found).all(), wanted)
        check(key, key in (*_SIGNED, *own) or np.all(found >= 0), "0 or more")
        check(key, key not in _CHANCES or key in own or np.all(found <= 1), "at most 1")
        return found[()]

    own: list[str] = []
    document = _migrated(document, numbers("version"))
    for key, kinds in _FIELDS.items():
        check(key, type(document.get(key)) in kinds, " or ".join(map(_KINDS.__getitem__, kinds)))
        if type(document[key]) in _NUMBER:
            numbers(key)
    fields = {key: document[key] for key in _FIELDS}
    for key in ("reading", "notes", "profiles", "keys", "covariates", "fixed"):
        check(key, all(isinstance(line, str) for line in fields[key]), "a list of texts")
    check("levels", fields["levels"] in ("wear", None), '"wear" or null')
    check("repairs", fields["repairs"] in (None, *REPAIRS), "a kind of repair, or null")
    is_one = fields["process"] in ([None] if fields["law"] else _WEARS)
    check("process", is_one, "a process of wear, or else null beside a law")
    try:
        kind = kind_of(fields["process"], fields["law"])
    except InputError as error:
        raise InputError(f"{path} has an {error}. For your own, load its code first") from None
    own += [one.name for one in dataclasses.fields(kind) if one.name in fields["keys"]]
    count = len(fields["profiles"])
    shapes: dict[str, Any] = dict.fromkeys(fields.pop("keys"), ())
    shapes |= {"shape": (count,), "transition": (count, count)} if count else {}
    shapes |= {"effect": (len(fields["covariates"]),)} if fields["covariates"] else {}
    values = {name: numbers(name, *shape) for name, shape in shapes.items()}
    try:
        built = kind(**{name: values[name] for name in own})
    except (InputError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error}. Fit the data again") from None

    ends, unlimited, widening, _ = map(fields.pop, (*_OF_THE_AXES, "covariance"))
    size, axes = sum(map(np.size, values.values())), len(ends or ())
    estimate = Estimate(
        values,
        numbers("covariance", size, size),
        fields.pop("log_likelihood"),
        fields.pop("parameters"),
        ends=None if ends is None else numbers("ends", axes, 2, size),
        unlimited=unlimited is not False and numbers("unlimited", 2, size) > 0,
        widening=widening if widening == 0 else numbers("widening", axes, 2, axes),
    )
    logs = estimate.with_ranges(built).scales == "log"
    is_right = _is_covariance(estimate.covariance, logs & (not fields["fixed"]))
    check("covariance", is_right, "a covariance matrix")
    check("ends", estimate.ends is None or np.all(estimate.ends[..., logs] > 0), "in range")
    return estimate, fields


def _migrated(document: dict[str, Any], version: int) -> dict[str, Any]:
    """The document as the present version would hold it."""
    if version == 1:
        # Plain gamma wear, with the delta method's intervals.
        document = document | {"process": "gamma", "law": None, "failures": 0, "parameters": 2}
        document |= {"new_level": None, "profiles": [], "ends": None}
    if version <= 2:
        # Only a falling measure had a new level, and only a sentence told the unit of time.
        lines = json.dumps(document.get("reading"))
        unit = re.search(r'(?<!\\)"times are in (\w+)', lines)
        document = document | {"time_unit": unit and unit[1], "level_unit": None}
        document |= {"unlimited": False, "widening": 0}
        document |= {"falling": document.get("new_level") is not None, "levels": "wear"}
    if version <= 3:
        keys = "mean shape rate scale mu sigma exponent rate_variation noise transition"
        document = document | {"keys": [key for key in keys.split() if key in document]}
        document |= {"covariates": [], "repairs": None, "fixed": []}
    return document


def _read_document(path: str | Path) -> dict[str, Any]:
    try:
        document = json.loads(contents(path, _MOST_BYTES))
    except InputError as error:
        raise InputError(f"{error}. {_HOW_TO_SAVE}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not a saved fit, or is damaged: it is not JSON ({error}). {_HOW_TO_SAVE}"
        ) from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise InputError(
            f'{path} is not a saved fit: it lacks "format": "{_FORMAT}". {_HOW_TO_SAVE}'
        )
    if isinstance(version := document.get("version"), int) and version > _VERSION:
        raise InputError(
            f"{path} has format version {version}, and this renewal reads up to version "
            f"{_VERSION}. Upgrade renewal, or fit the data again"
        )
    return document


def _as_array(value: Any) -> np.ndarray:
    """NaN for what is no array of numbers."""
    try:
        return np.array(value).astype(float, casting="safe")
    except (TypeError, ValueError):
        return np.array(np.nan)


def _is_covariance(matrix: np.ndarray, logs: np.ndarray) -> bool:
    """Symmetric and not negative. Only a parameter that can be 0 may have no variance."""
    variances = np.diag(matrix)
    errors = np.sqrt(np.where(variances > 0, variances, 1.0))
    with np.errstate(over="ignore"):
        scaled = matrix / errors / errors[:, None]
    is_bounded = np.abs(scaled).max() < 2 and np.allclose(scaled, scaled.T, rtol=1e-9, atol=1e-12)
    is_positive = variances.min() >= 0 and variances[logs].all()
    return bool(is_bounded and is_positive and np.linalg.eigvalsh(scaled)[0] > -1e-12)
