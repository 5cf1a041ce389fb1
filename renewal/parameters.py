"""Declare a model's parameters once, for pytrees, study files, checks and the optimiser.

Every number is a 64-bit leaf, whole numbers too, so a new value never recompiles. Keys are
dotted paths, in which a number picks from a list: ``wear.rate``, ``inspection.0.value``.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from renewal.errors import InputError

__all__ = ["Parameters", "Range", "Rule", "choice", "count", "number"]


class Rule(NamedTuple):
    """A condition on parameters. `holds` may be an array; the message names its first False."""

    key: str
    holds: Any
    demand: str


class Range(NamedTuple):
    """The values a key may take. An open end is itself not allowed."""

    low: Any = -math.inf
    high: Any = math.inf
    open_low: bool = False
    open_high: bool = True
    whole: bool = False


def number(
    *,
    above: float | None = None,
    at_least: float = -math.inf,
    at_most: float = math.inf,
    infinite: bool = False,
    whole: bool = False,
    linear: bool = False,
    ndim: int | tuple[int, ...] = 0,
    default: Any = dataclasses.MISSING,
) -> Any:
    """Declare a numeric field: its range, and its number of dimensions (or those allowed).

    `infinite` admits +∞. A default of None makes the field optional. Annotated
    ``jax.Array | Law``, it may hold a law instead, whose support is for `rules` to check.
    `linear` says that all mean
    results are linear in it, as in a price, which spares a gradient the look inside from an end.
    """
    limits = Range(
        low=at_least if above is None else above,
        high=at_most,
        open_low=above is not None or math.isinf(at_least),
        open_high=math.isinf(at_most) and not infinite,
        whole=whole,
    )
    ndims = ndim if isinstance(ndim, tuple) else (ndim,)
    metadata = {"range": limits, "ndims": ndims, "linear": linear}
    return eqx.field(default=default, converter=_as_numbers, metadata=metadata)


def count(*, at_least: int = 0, at_most: int = 1000, default: Any = dataclasses.MISSING) -> Any:
    """Declare a whole number that stays a Python one, as the length of an axis must.

    It has no derivative, and each of its values is traced anew.
    """

    def whole(value: Any) -> Any:
        plain = _as_numbers(value)
        is_number = isinstance(plain, np.ndarray) and plain.dtype.kind == "f" and not plain.ndim
        return int(plain) if is_number and float(plain).is_integer() else value

    limits = Range(at_least, at_most, open_high=False, whole=True)
    return eqx.field(default=default, static=True, converter=whole, metadata={"range": limits})


def choice(*options: str, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is one of some words, in any letter case."""
    return eqx.field(
        default=default,
        static=True,
        converter=lambda word: word.strip().lower() if isinstance(word, str) else word,
        metadata={"options": options},
    )


class Parameters(eqx.Module):
    """An immutable pytree of checked parameters. Subclasses declare fields and `rules`."""

    if not TYPE_CHECKING:
        # Equinox builds a pytree around each method that is looked up, which would take a third
        # of the time of a small solve.
        __getattribute__ = object.__getattribute__

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if kind := _table_class(field.type):
                object.__setattr__(self, field.name, value := _as_tables(kind, value, field.name))
            _check_form(field, value)
        self.check()

    def rules(self) -> Iterator[Rule]:
        """Conditions that tie fields together. Write them with operators, so that they trace.

        A fault of form, such as two lists of different lengths, raises `InputError` here.
        """
        return iter(())

    def check(self) -> None:
        """Raise `InputError` for the first broken rule among values that are not traced."""
        with jax.ensure_compile_time_eval():
            for rule in self._all_rules():
                holds = rule.holds
                if holds is True or holds is np.True_ or isinstance(holds, jax.core.Tracer):
                    continue
                if not np.all(np.asarray(holds)):
                    raise InputError(self._explain(rule))

    def is_valid(self) -> jax.Array:
        """Whether every rule holds, as a traceable flag."""
        return jnp.all(jnp.array([jnp.all(rule.holds) for rule in self._all_rules()], dtype=bool))

    def keys(self) -> list[str]:
        """The dotted keys of all numeric fields that are set."""
        paths = (path for path, _ in jax.tree.leaves_with_path(self))
        return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]

    def get(self, key: str) -> Any:
        """The value at a dotted key."""
        value: Any = self
        for part in key.split("."):
            value = _child(value, part, lambda: InputError.unknown("key", key, self._known()))
        return value

    def replace(self, changes: Mapping[str, Any] | None = None, /, **fields: Any) -> Self:
        """A checked copy with some keys changed: ``replace({"wear.rate": 2}, delay=5)``.

        The changes are checked together, so their order does not matter.
        """
        merged = {**(changes or {}), **fields}
        for key in merged:
            self.get(key)
        return _replace(self, merged, "")

    def range(self, key: str) -> Range:
        """The values that a numeric key may take while the others stay as they are.

        Override it where one key bounds another, as the failure level bounds a threshold.
        """
        self.get(key)
        name, _, rest = key.partition(".")
        field = next(field for field in dataclasses.fields(self) if field.name == name)
        if "range" in field.metadata and not isinstance(getattr(self, name), Parameters):
            return field.metadata["range"]
        value = getattr(self, name)
        while isinstance(value, tuple) and rest:
            index, _, rest = rest.partition(".")
            value = value[int(index)]
        if isinstance(value, Parameters) and rest:
            return value.range(rest)
        if isinstance(value, float | np.ndarray):
            raise InputError(f"{key} has no range: declare it with renewal.parameters.number")
        raise InputError(f"{key} is not a number. Numeric keys: {', '.join(self.keys())}")

    def unused_keys(self) -> Mapping[str, str]:
        """The keys that play no part under the choices made, each with the reason."""
        return {}

    def check_used(self, key: str) -> None:
        """Refuse a key that a caller sets or varies, if that would change nothing."""
        if reason := self.unused_keys().get(key.partition(".")[0]):
            raise InputError(f"{key} would change nothing: {reason}")

    def slope_sides(self) -> Mapping[str, Any]:
        """For some keys, the side from which a slope is taken: 1 above, −1 below, 0 as JAX does.

        Any other key is taken from inside wherever a rule bounds it. Name a key to mark a further
        place where its slope is one-sided, or an end that needs no care. The sides may be arrays,
        and are traced as the rules are.
        """
        return {}

    def __repr__(self) -> str:
        shown = (
            f"{field.name}={value.tolist() if isinstance(value, np.ndarray) else value!r}"
            for field in dataclasses.fields(self)
            if (value := getattr(self, field.name)) is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @classmethod
    def _converted(cls, value: Any) -> Any:
        """Another library's object as one of this class, or else the value as it is."""
        return value

    @classmethod
    def _chosen(cls, table: dict[str, Any]) -> type["Parameters"]:
        """The subclass that a study's table describes. A key that names it is taken out."""
        return cls

    def _known(self) -> list[str]:
        return list(dict.fromkeys([*(f.name for f in dataclasses.fields(self)), *self.keys()]))

    def _plain_keys(self, only_means: bool) -> set[str]:
        """The keys that have no slope, or the same slope at an end as inside."""
        keys = set()
        for field in dataclasses.fields(self):
            if "range" not in field.metadata or isinstance(getattr(self, field.name), Parameters):
                for prefix, part in _nested(field.name, getattr(self, field.name)):
                    keys |= {f"{prefix}.{key}" for key in part._plain_keys(only_means)}
            elif field.metadata["range"].whole or (only_means and field.metadata["linear"]):
                keys.add(field.name)
        return keys

    def _all_rules(self) -> Iterator[Rule]:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "range" in field.metadata and not isinstance(value, Parameters | None):
                yield _range_rule(field.name, value, field.metadata["range"])
            for prefix, part in _nested(field.name, value):
                for rule in part._all_rules():
                    yield Rule(f"{prefix}.{rule.key}", rule.holds, rule.demand)
        yield from self.rules()

    def _explain(self, rule: Rule) -> str:
        key, holds = rule.key, np.asarray(rule.holds)
        value = self.get(key)
        if isinstance(value, jax.core.Tracer | Parameters | tuple) or value is None:
            return f"{key} {rule.demand}"
        if holds.ndim and holds.shape == np.shape(value)[: holds.ndim]:
            index = tuple(np.argwhere(~holds)[0])
            key, value = ".".join([key, *map(str, index)]), value[index]
        return f"{key} = {np.asarray(value).tolist()!r} {rule.demand}"


def _as_numbers(value: Any) -> Any:
    """A 64-bit array, or the value unchanged for `_check_form` to refuse by name."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        return value.astype(np.float64)
    if isinstance(value, float):
        return np.array(value)
    if isinstance(value, Parameters):
        return value
    leaves = jax.tree.leaves(value, is_leaf=lambda leaf: leaf is None)
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
        return jnp.asarray(value, dtype=float)
    if any(isinstance(leaf, bool) for leaf in leaves):
        return value
    try:
        array = np.asarray(value)
    except ValueError:
        return value
    return array.astype(np.float64) if array.dtype.kind in "iuf" else value


def _table_class_of(annotation: Any) -> type[Parameters] | None:
    """The `Parameters` class that an annotation names, also inside a union or a tuple."""
    if isinstance(annotation, type) and issubclass(annotation, Parameters):
        return annotation
    return next(filter(None, map(_table_class, get_args(annotation))), None)


# Every construction of a model asks this of every field.
_table_class: Callable[[Any], type[Parameters] | None] = cache(_table_class_of)


def _as_tables(kind: type[Parameters], value: Any, key: str) -> Any:
    if type(value) is tuple:
        return tuple(_as_tables(kind, item, f"{key}.{at}") for at, item in enumerate(value))
    try:
        return kind._converted(value)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _from_table(kind: Any, table: dict[str, Any]) -> Any:
    """The parameters that a study's table describes, guided only by the annotations of fields."""
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init}
    for key in (key for key in table if key not in fields):
        tables = {name: inner for name in fields if (inner := _table_class(fields[name].type))}
        below = (
            f"{name}.{one.name}" for name in tables for one in dataclasses.fields(tables[name])
        )
        raise InputError.unknown("key", key, [n for n in below if n.endswith(f".{key}")] or fields)
    for name, field in fields.items():
        if name not in table and field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{name} is missing from the study. See `renewal example`")
    return kind(**{key: _from_entry(fields[key].type, item, key) for key, item in table.items()})


def _from_entry(annotation: Any, value: Any, key: str) -> Any:
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value)
    if isinstance(value, list):
        items = [_from_entry(annotation, item, f"{key}.{at}") for at, item in enumerate(value)]
        holds_tables = any(isinstance(item, Parameters | tuple) for item in items)
        return tuple(items) if holds_tables else items
    kind = _table_class(annotation)
    if not isinstance(value, dict) or kind is None:
        return value
    try:
        return _from_table(kind._chosen(table := dict(value)), table)
    except InputError as error:
        raise InputError(
            f"{key}{': ' if str(error).startswith('unknown') else '.'}{error}"
        ) from None


def _check_form(field: dataclasses.Field, value: Any) -> None:
    if "options" in field.metadata and value not in field.metadata["options"]:
        raise InputError.unknown(field.name, value, field.metadata["options"])
    if field.metadata.get("static") and "range" in field.metadata and type(value) is not int:
        raise InputError(f"{field.name} = {value!r} must be a plain whole number")
    if isinstance(value, _table_class(field.type) or ()):
        return
    if "ndims" in field.metadata and not (value is None and field.default is None):
        ndims = field.metadata["ndims"]
        numeric = isinstance(value, np.ndarray | jax.Array) and value.dtype.kind == "f"
        if not numeric or value.ndim not in ndims or value.size == 0:
            forms = ("a number", "a list of numbers", "a list of equally long rows of numbers")
            shown = value.tolist() if isinstance(value, np.ndarray) else value
            wanted = " or ".join(forms[ndim] for ndim in ndims)
            raise InputError(f"{field.name} = {shown!r} must be {wanted}")
    if isinstance(value, str) and field.type is str and not field.metadata.get("static"):
        raise InputError(f"{field.name} is a word: declare it with renewal.parameters.choice")
    wanted_table = isinstance(field.type, type) and issubclass(field.type, Parameters)
    if wanted_table and not isinstance(value, field.type):  # type: ignore[arg-type]
        name = getattr(field.type, "__name__", "")
        raise InputError(f"{field.name} = {value!r} must be a {name}")


def _range_rule(name: str, value: Any, limits: Range) -> Rule:
    if type(value) is int:
        value = np.float64(value)
    elif type(value) is np.ndarray:
        # Scalars compare several times quicker than arrays of one number.
        value = value[()]
    holds = (value > limits.low if limits.open_low else value >= limits.low) & (
        value < limits.high if limits.open_high else value <= limits.high
    )
    if limits.whole:
        holds &= value == value.round()
    return Rule(name, holds, _demand(limits))


@cache
def _demand(limits: Range) -> str:
    words = []
    if math.isfinite(limits.low):
        words.append(f"{'above' if limits.open_low else 'at least'} {limits.low:g}")
    if math.isfinite(limits.high):
        words.append(f"at most {limits.high:g}")
    kind = "whole " if limits.whole else "finite " if limits.open_high else ""
    return f"must be a {kind}number{', ' * bool(words)}{' and '.join(words)}"


def _nested(key: str, value: Any) -> Iterator[tuple[str, Parameters]]:
    if isinstance(value, Parameters):
        yield key, value
    elif isinstance(value, tuple):
        for index, item in enumerate(value):
            yield from _nested(f"{key}.{index}", item)


@cache
def _field_names(kind: Any) -> frozenset[str]:
    return frozenset(field.name for field in dataclasses.fields(kind))


def _child(value: Any, part: str, unknown: Callable[[], InputError]) -> Any:
    if isinstance(value, Parameters):
        if part in _field_names(type(value)):
            return getattr(value, part)
    elif isinstance(value, tuple) or getattr(value, "ndim", 0) > 0:  # noqa: SIM102
        if part.isdecimal() and int(part) < len(value):
            return value[int(part)]
    raise unknown()


def _replace(value: Any, changes: Mapping[str, Any], prefix: str) -> Any:
    if "" in changes:
        return changes[""]
    below: dict[str, dict[str, Any]] = {}
    for key, new in changes.items():
        part, _, rest = key.partition(".")
        below.setdefault(part, {})[rest] = new
    if not isinstance(value, Parameters):
        items = list(value)
        for part, inner in below.items():
            items[int(part)] = _replace(items[int(part)], inner, f"{prefix}{part}.")
        return tuple(items) if isinstance(value, tuple) else items
    fields = {
        name: _replace(getattr(value, name), inner, f"{prefix}{name}.")
        for name, inner in below.items()
    }
    try:
        return dataclasses.replace(value, **fields)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None
