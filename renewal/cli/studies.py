"""Turn a study into a model."""

import dataclasses
import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import renewal.models.wear  # noqa: F401  (it registers the names of the processes)
from renewal import InputError, Model
from renewal.cli.own_code import load_models
from renewal.cli.study_fits import anchor_fits, clear_for_fit, fill_fits
from renewal.cli.study_levels import Levels
from renewal.cli.study_text import find_study, parse_value, read_study, set_key, split_setting
from renewal.models import MODEL_NAMES, model_class
from renewal.parameters import _from_table


class Study(NamedTuple):
    """A model, the saved fits that fill it if any, the files read, and the scale of its levels."""

    model: Model
    fit: Any
    inputs: tuple[Path, ...]
    levels: Levels

    @property
    def notes(self) -> list[str]:
        """Those of the fits."""
        return [] if self.fit is None else self.fit.notes


def load_study(
    source: str, settings: Sequence[str] | None = None, code: Sequence[Path] | None = None
) -> Study:
    """Read a study file or an example, and apply overrides of the form ``KEY=VALUE``.

    `code` names Python files whose models and laws the study may use.
    """
    own = load_models(code or ())
    path = find_study(source)
    study = read_study(path)
    anchor_fits(study, path.parent)
    texts = {}
    for setting in settings or ():
        key, text = split_setting("--set", setting, "KEY=VALUE, as in wear.rate=2")
        clear_for_fit(study, key)
        set_key(study, key, parse_value(text))
        texts[key] = text
    if "model" not in study:
        raise InputError(f'{path} needs a line model = "NAME", one of: {", ".join(MODEL_NAMES)}')
    kind = _model_named(study.pop("model"), own)
    fits = fill_fits(kind, study, settings or ())
    inputs = (path, *(fits.paths if fits else ()), *(code or ()))
    # A user's model may have a key of that name.
    is_taken = "levels" in (field.name for field in dataclasses.fields(kind))
    word = "wear" if is_taken else study.pop("levels", None)
    levels = fits.levels(word, study) if fits else Levels.of(word, {})
    with levels.explaining():
        model = _from_table(kind, {key: levels.to_wear(key, one) for key, one in study.items()})
    for key in (key for key, text in texts.items() if str(parse_value(text)).lower() != "none"):
        model.check_used(key)
    return Study(model, fits, inputs, levels)


def _model_named(name: Any, own: dict[str, Any]) -> Any:
    for known, kind in own.items():
        if known.lower() == str(name).strip().lower():
            if inspect.isabstract(kind):
                raise InputError(f"{known} lacks the method {min(kind.__abstractmethods__)}")
            return kind
    try:
        return model_class(name)
    except InputError:
        error = InputError.unknown("model", name, [*own, *MODEL_NAMES])
        raise InputError(f"{error}{'. For your own, add --load FILE.py' * (not own)}") from None
