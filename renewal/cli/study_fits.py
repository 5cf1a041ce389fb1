"""Saved fits in a study: `{ fit = "FILE" }` in place of a wear or of a law."""

import dataclasses
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from renewal import InputError, Model
from renewal.blocks import Wear
from renewal.cli.study_levels import LEVEL_KEYS, Levels
from renewal.cli.study_text import set_key
from renewal.laws import Law
from renewal.parameters import _table_class


class StudyFits:
    """The fits that fill a study, each with its keys. Fits in different files are independent.

    Attributes
    ----------
    gauges
        The fits by which the study's levels, which are wear, differ from readings.
    notes
        Their warnings, and what they did to the study. Where levels are wear and a new unit does
        not read 0, `intervals` adds what they are as readings.
    """

    def __init__(self) -> None:
        self._fits: dict[Path, tuple[Any, list[str]]] = {}
        self._values: dict[Path, Any] = {}
        self.notes: list[str] = []
        self.gauges: list[Any] = []

    @property
    def paths(self) -> tuple[Path, ...]:
        """The files that were read."""
        return tuple(self._fits)

    def levels(self, word: Any, study: dict[str, Any]) -> Levels:
        """The scale that the study's key `levels` names."""
        wears = {path.name: fit for path, (fit, _) in self._fits.items() if fit.process}
        levels = Levels.of(word, wears)
        if levels.fit is None:
            self.gauges = [fit for fit in wears.values() if fit.new_level]
            return levels
        if levels.fit.falling and levels.fit.new_level > 0 and study.get("start") == 0:
            raise InputError(
                'with levels = "readings", start = 0 is a reading of 0. For a new unit, leave '
                "start out, as --set start=none does"
            )
        keys = ", ".join(key for key in LEVEL_KEYS if key in study)
        self.notes.append(
            f"a new unit reads {levels.fit.new_level:.6g}, and these are readings: {keys}"
        )
        return levels

    def intervals(self, solution: Any) -> Any:
        """The uncertainty that the fits together leave in a solution or an optimum."""
        from renewal.models.fitting._decision import intervals_of

        fits, model = self._fits.values(), solution.model
        uses = [fit._use(model, keys) for fit, keys in fits]
        found = intervals_of(solution, uses, uses[0].confidence)
        self.notes += [_as_readings(model, found, fit) for fit in self.gauges]
        return found

    def fill(
        self, kind: type[Model], study: dict[str, Any], key: str, kept: Collection[str]
    ) -> None:
        """Put the parameters of the fit at a key into the study, except those that are `kept`."""
        from renewal.models.fitting import load_fit

        table = dict(_references(study))[key]
        if not isinstance(name := table["fit"], str):
            raise InputError(f"{key}.fit = {name!r} must be the name of a saved fit, in quotes")
        wanted = _wanted(kind, key)
        if others := [f"{key}.{one}" for one in table if one not in ("fit", "at")]:
            raise InputError(
                f"{key}.fit gives the whole {wanted}. Remove it, or {' and '.join(others)}"
            )
        path, at = Path(name).resolve(), table.get("at")
        if not isinstance(at, dict | None) or self._values.setdefault(path, at) != at:
            raise InputError(
                f"{key}.at = {at!r} must be a table such as {{ Celsius = 40 }}, and the same at "
                "each key that takes this fit"
            )
        if path not in self._fits:
            try:
                fit = load_fit(Path(name))
                self._fits[path] = fit.at(at) if at or fit.covariates else fit, []
            except InputError as error:
                raise InputError(f"{key}.fit: {error}") from None
            self.notes += fit.notes
            self._check_time_unit(path)
        fit, keys = self._fits[path]
        if wanted != ("law" if fit.law else "wear"):
            held, remedy = ("lives", "without") if fit.law else ("wear", "with")
            raise InputError(
                f"{key}.fit: {name} is a fit of {held}, and {key} is a {wanted}. Give it a fit "
                f"that `renewal fit` made {remedy} --law"
            )
        keys.append(key)
        values = {one: np.asarray(value).tolist() for one, value in fit.beside.items()}
        inside = {one: np.asarray(fit[one].value).tolist() for one in fit if one not in values}
        table.clear()
        table |= ({"law": fit.law} if fit.law else {"process": fit.process}) | inside
        fields = [field.name for field in dataclasses.fields(kind)]
        if fit.repairs and not {*values} <= {*fields}:
            self.notes.append(f"{key} is the first life of the fit, whose repairs play no part")
            values = {}
        for one in values:
            if one not in fields:
                if np.any(values[one]):
                    raise InputError(f"{key}.fit: {name} {_refusal(one, values[one], key, inside)}")
            elif any(f"{given}.".startswith(f"{one}.") for given in kept):
                self.notes.append(f"{one} is that of --set, not that of the fit")
            else:
                if study.get(one) not in (None, 0, values[one]):
                    self.notes.append(f"{one} is that of the fit, not that of the study")
                study[one] = values[one]
        if fit.profiles:
            self.notes.append(f"the profiles, counted from 0, are {', '.join(fit.profiles)}")

    def _check_time_unit(self, newest: Path) -> None:
        units = {path: fit.time_unit for path, (fit, _) in self._fits.items() if fit.time_unit}
        if len(set(units.values())) > 1:
            both = " and ".join(f"{path.name} is in {unit}" for path, unit in units.items())
            raise InputError(
                f"a study has one unit of time, but {both}. Fit them again with one --time-unit"
            )
        if list(units) == [newest]:
            self.notes.append(
                f"the study's times are in {units[newest]}, as those of {newest.name} are"
            )


def anchor_fits(study: dict[str, Any], folder: Path) -> None:
    """Make the names of fits relative to the folder of their study."""
    for _, table in _references(study):
        if isinstance(table["fit"], str):
            table["fit"] = str(folder / Path(table["fit"]).expanduser())


def clear_for_fit(study: dict[str, Any], key: str) -> None:
    """A setting of KEY.fit replaces all that the study has at KEY."""
    if key.endswith(".fit"):
        set_key(study, key.removesuffix(".fit"), {})


def fill_fits(
    kind: type[Model], study: dict[str, Any], settings: Collection[str]
) -> StudyFits | None:
    """Replace each fit by its parameters. A key that one of the `settings` gives stays."""
    fits, kept = StudyFits(), [setting.partition("=")[0].strip().lower() for setting in settings]
    for key, _ in list(_references(study)):
        fits.fill(kind, study, key, kept)
    return fits if fits.paths else None


def _references(value: Any, key: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    if key and isinstance(value, dict) and "fit" in value:
        yield key, value
    elif isinstance(value, dict | list):
        for part, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _references(item, f"{key}.{part}" if key else str(part))


def _wanted(kind: Any, key: str) -> str:
    """Whether a key of a model holds a "wear" or a "law"."""
    for part in (part for part in key.split(".") if not part.isdecimal()):
        fields: Any = {field.name: field.type for field in dataclasses.fields(kind)} if kind else {}
        if kind and part not in fields:
            raise InputError(f"{key}.fit: {InputError.unknown('key', part, fields)}")
        kind = _table_class(fields.get(part))
    if kind is None or not issubclass(kind, Wear | Law):
        raise InputError(f"{key}.fit: a fit gives a wear or a law, and {key} is neither")
    return "law" if issubclass(kind, Law) else "wear"


def _refusal(name: str, value: Any, key: str, wear: dict[str, Any]) -> str:
    if name == "transition":
        return (
            "has a transition between profiles, and this model has no such key. Use the usage "
            "model, or fit without --profile"
        )
    numbers = ", ".join(
        f"{one} = {np.array2string(np.array(wear[one]), separator=', ')}" for one in wear
    )
    return (
        f"has noise = {value:.4g}, and this model has no key noise: it reads the wear exactly. Use "
        f"the inspection model. Or, to leave the noise out, give {key} its numbers: {numbers}"
    )


def _as_readings(model: Model, found: Any, fit: Any) -> str:
    parts = []
    for key in (key for key in list(model.keys()) if key in LEVEL_KEYS):
        wear = model.get(key)
        part = f"{key} {_listed(wear)} is the reading {_listed(fit.as_reading(wear))}"
        if key in found:
            low, high = np.sort(fit.as_reading(found.interval(key)), axis=0)
            part += f" ({_listed(low)} to {_listed(high)})"
        parts.append(part)
    return f"levels here are wear, and a new unit reads {fit.new_level:.6g}: {'; '.join(parts)}"


def _listed(numbers: np.ndarray) -> str:
    return ", ".join(f"{number:.6g}" for number in np.ravel(numbers))
