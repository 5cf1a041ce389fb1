"""Send a user's code to the workers of a Dask cluster, as it is here and now.

A worker may lack the user's modules, or hold an older copy, other globals or 32-bit constants. So
they travel whole. Only a worker unpacks them, and it does so with 64-bit floats on.
"""

import dataclasses
import io
import pickle
import sys
import weakref
from collections.abc import Callable
from functools import lru_cache, partial
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import equinox as eqx
import jax

from renewal._programs._reach import Owner, owner_of
from renewal.errors import InputError

_copies: weakref.WeakSet[type] = weakref.WeakSet()


def packed(value: Any) -> bytes:
    """The value with the user's classes, functions and modules that it refers to."""
    before = cloudpickle.list_registry_pickle_by_value()
    try:
        _Pickler(content := io.BytesIO()).dump(value)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"your model refers to a value that Dask cannot send: {error}") from None
    finally:
        for name in cloudpickle.list_registry_pickle_by_value() - before:
            cloudpickle.unregister_pickle_by_value(sys.modules[name])
    return content.getvalue()


def run_packed(function: bytes, task: bytes) -> Any:
    """On a worker. The setting is for this call only, since it may run other work too."""
    with jax.enable_x64(True):
        return _unpacked(function)(pickle.loads(task))


@lru_cache(maxsize=1)
def _unpacked(function: bytes) -> Callable:
    return pickle.loads(function)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType | ModuleType):
            name = value.__name__ if isinstance(value, ModuleType) else value.__module__
            file = getattr(sys.modules.get(name), "__file__", None) or ""
            if file and owner_of(name) is Owner.USER and not file.endswith((".so", ".pyd")):
                cloudpickle.register_pickle_by_value(sys.modules[name])
        elif type(value) is type(_unpacked) and owner_of(value.__module__) is Owner.USER:
            return lru_cache(**value.cache_parameters()), (value.__wrapped__,)
        recipe = super().reducer_override(value)
        if recipe is NotImplemented or not isinstance(value, type(eqx.Module)):
            return recipe
        # Cloudpickle makes an empty class and then fills it. Equinox would register that as a
        # pytree without leaves, and every copy of a model would have the default parameters.
        make, arguments, state, _, _, fill = recipe
        fields = {one.name: one.metadata.get("static", False) for one in dataclasses.fields(value)}
        kind = partial(_with_fields, fields)
        arguments = tuple(kind if one is type(value) else one for one in arguments)
        return make, arguments, state, None, None, partial(_filled, fill)


def _with_fields(is_static: dict[str, bool], name: str, bases: tuple, space: dict) -> type:
    space |= {key: eqx.field(static=static, kw_only=True) for key, static in is_static.items()}
    space["__annotations__"] = dict.fromkeys(is_static, Any)
    make: Any = type(eqx.Module)
    _copies.add(kind := make(name, bases, space))
    return kind


def _filled(fill: Callable, kind: type, state: Any) -> None:
    # A worker in the sender's own process finds the original class, which must keep its globals.
    if kind in _copies:
        fill(kind, state)
