"""All that some code can read: its functions, globals, closures, classes and tables.

A trace holds the values that these had when it was made. So they are followed once, by name. Their
digest tells whether a trace or a resume file still stands for the code, and a check of some
microseconds whether the digest does.
"""

import dataclasses
import dis
import hashlib
import io
import os
import pickle
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from enum import Enum
from functools import cache, partial
from itertools import chain
from operator import is_
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, np.generic)
_CONTAINERS = (dict, list, set, deque)
_WRAPPED = ("__name__", "__wrapped__", "__func__", "__self__", "fget", "func", "args", "keywords")
_END = (object(),)


class Owner(Enum):
    """Whose code or value something is. A library's code is taken not to change."""

    PACKAGE, USER, LIBRARY = range(3)


class Reach:
    """What the roots lead to, as it is now.

    Attributes
    ----------
    digest
        Of all of it. Equal code and values give equal digests in any process.
    users_digest
        Of the user's part alone, so that it outlasts a release. None if there is no such part.
    unknown
        The identities of objects whose content cannot be read.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self._waiting = deque((root, Owner.PACKAGE) for root in roots)
        kinds = (kind for root, _ in self._waiting for kind in getattr(root, "__mro__", ()))
        # An installed package counts as the user's if the model or the law comes from it.
        self._packages = {_top(k) for k in kinds if "renewal" in map(_top, k.__mro__)}
        self.unknown: list[int] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self._named: dict[tuple[int, str], dict] = {}
        self._views: list[Iterable[Any]] = []
        self._readers: list[tuple[Callable[[], Any], Any]] = []
        self._labels: dict[bool, list[Any]] = {True: [], False: []}
        while self._waiting:
            self._visit(*self._waiting.popleft())
        self.digest = _hashed(self._labels)
        self.users_digest = _hashed(self._labels[True]) if self._labels[True] else None
        self._spaces, self._names = [*self._named.values()], [name for _, name in self._named]
        self._values = list(self._watched())

    def holds(self) -> bool:
        """Whether nothing has been replaced or changed since."""
        is_same = all(map(is_, self._watched(), self._values))
        return is_same and all(read() == value for read, value in self._readers)

    def includes(self, value: Any) -> bool:
        """Whether the roots lead to this function or object."""
        return id(value) in self._seen

    def _watched(self) -> Iterator[Any]:
        return chain(map(dict.get, self._spaces, self._names), *self._views, _END)

    def _owner(self, module: Any) -> Owner:
        owner = owner_of(str(module))
        is_theirs = owner is Owner.LIBRARY and str(module).partition(".")[0] in self._packages
        return Owner.USER if is_theirs and not module.startswith("renewal") else owner

    def _author(self, function: FunctionType) -> Owner:
        # Not its `__module__`, which a wrapper copies from the function that it replaces.
        return self._owner(function.__globals__.get("__name__"))

    def _visit(self, value: Any, holder: Owner) -> None:
        label = self._labels[holder is Owner.USER].append
        if isinstance(value, _PLAIN):
            label(value)
        elif isinstance(value, tuple | frozenset):
            label(len(value))
            self._follow([type(value), *_ordered(value)], holder)
        elif id(value) in self._seen:
            # Among the user's part, a place would count the package's objects too.
            label((_name(value), holder is Owner.USER or self._seen[id(value)][0]))
        else:
            self._seen[id(value)] = (len(self._seen), value)
            label(_name(value))
            if isinstance(value, FunctionType):
                self._function(value)
            elif isinstance(value, type):
                self._class(value)
            elif isinstance(value, ModuleType):
                if self._owner(value.__name__) is Owner.USER:
                    self._namespace(vars(value), Owner.USER)
            else:
                self._object(value, holder)

    def _function(self, function: FunctionType) -> None:
        owner, space = self._author(function), function.__globals__
        self._labels[False].append(space.get("__name__"))
        cells = [cell for cell in function.__closure__ or () if cell != type(cell)()]
        self._follow([cell.cell_contents for cell in cells], owner)
        if owner is Owner.LIBRARY:
            return
        code, names, read, imported = _studied(function.__code__, owner is Owner.USER)
        self._labels[owner is Owner.USER].append(code)
        self._follow([function.__defaults__, function.__kwdefaults__], owner)
        # A user may yet define a name that is missing.
        read = [name for name in read if name in space or owner is Owner.USER]
        modules = [self._variable(space, name, owner) for name in read]
        if owner is Owner.USER:
            self._namespace(space if "globals" in read else vars(function), owner)
            self._read(partial(_identities, function, cells))
            modules += [self._variable(sys.modules, name, owner) for name in imported]
            if "environ" in names or "getenv" in names:
                keys = (key for key in function.__code__.co_consts if isinstance(key, str))
                self._follow([self._read(partial(os.getenv, key)) for key in keys], owner)
        else:
            self._follow(loaded := [sys.modules.get(name) for name in imported], owner)
            modules += loaded
        self._attributes([one for one in modules if isinstance(one, ModuleType)], names)

    def _attributes(self, modules: list[ModuleType], names: list[str]) -> None:
        """Of a module that is not the user's, only what the code names can matter."""
        for module in modules:
            owner, space = self._owner(module.__name__), vars(module)
            # A user's is followed whole. The process's streams decide no trace.
            if owner is Owner.USER or module in (sys, os):
                continue
            for name in [name for name in names if name in space]:
                value = space[name]
                if is_module := type(value) is ModuleType:
                    modules += [value] * (value not in modules)
                is_patch = type(value) is FunctionType and self._author(value) is not owner
                # Libraries load their parts late, which must not change the digest.
                if owner is Owner.LIBRARY and (is_module or (callable(value) and not is_patch)):
                    self._named[id(space), name] = space
                else:
                    self._variable(space, name, Owner.PACKAGE)

    def _variable(self, space: dict, name: str, holder: Owner) -> Any:
        value = space.get(name)
        if (id(space), name) not in self._named and not _is_state(name, value, holder):
            self._named[id(space), name] = space
            self._follow([name, value], holder)
        return value

    def _class(self, kind: type) -> None:
        if (owner := self._owner(kind.__module__)) is not Owner.LIBRARY:
            self._follow(kind.__bases__, owner)
            self._namespace(vars(kind), owner)

    def _namespace(self, space: Any, holder: Owner) -> None:
        self._views.append(space.values())
        for name, value in sorted(space.items()):
            # Python, dataclasses and pickle keep their books under such names.
            is_books = name.startswith(("__", "_abc_")) and not isinstance(value, FunctionType)
            if not is_books and not _is_state(name, value, holder):
                self._follow([name, value], holder)

    def _object(self, value: Any, holder: Owner) -> None:
        if isinstance(value, _CONTAINERS):
            if holder is not Owner.LIBRARY:
                views = [value, value.values()] if isinstance(value, dict) else [value]
                self._views += views
                self._follow([len(value), *chain(*map(_ordered, views))], holder)
        elif self._owner(type(value).__module__) is not Owner.LIBRARY:
            self._follow([type(value)], holder)
            self._namespace(getattr(value, "__dict__", {}), holder)
            if not hasattr(value, "__dict__"):
                self._content(value, holder)
        elif callable(value) or hasattr(type(value), "__get__"):
            held = [name for name in _WRAPPED if hasattr(type(value), name)]
            self._follow([getattr(value, name, None) for name in held], holder)
            self._follow(getattr(value, "__dict__", {}).values(), Owner.LIBRARY)
        elif holder is not Owner.LIBRARY or isinstance(value, np.ndarray):
            self._content(value, holder)

    def _content(self, value: Any, holder: Owner) -> None:
        is_watched = holder is Owner.USER
        content = self._read(partial(_pickled, value)) if is_watched else _pickled(value)
        self._labels[is_watched].append(content)
        if content is None:
            self.unknown.append(id(value))

    def _follow(self, values: Iterable[Any], holder: Owner) -> None:
        self._waiting.extend((value, holder) for value in values)

    def _read(self, read: Callable[[], Any]) -> Any:
        self._readers.append((read, value := read()))
        return value


@cache
def owner_of(module: str) -> Owner:
    """By where the module of this name lies."""
    if (top := module.partition(".")[0]) == "renewal":
        return Owner.LIBRARY if module.startswith(__package__) else Owner.PACKAGE
    if top in sys.builtin_module_names or top.startswith(("namedtuple_", "_cython_")):
        return Owner.LIBRARY
    files = (getattr(sys.modules.get(name), "__file__", None) for name in (top, module))
    file = Path(next(filter(None, files), ""))
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(file.parts)
    is_library = is_installed or file.is_relative_to(sysconfig.get_path("stdlib"))
    return Owner.LIBRARY if is_library and top != "__main__" else Owner.USER


def roots_of(structure: Any) -> Iterator[Any]:
    """The classes of a pytree, and the objects among its static fields."""
    if (node := structure.node_data()) is not None:
        yield node[0]
        if not issubclass(node[0], dict):
            yield from objects_in(node[1])
    for child in structure.children():
        yield from roots_of(child)


def objects_in(value: Any) -> Iterator[Any]:
    """All but the numbers and words in nested tuples and grids."""
    if isinstance(value, tuple):
        yield from chain([type(value)], *map(objects_in, value))
    elif _top(type(value)) == "renewal" and dataclasses.is_dataclass(value):
        yield from chain([type(value)], *map(objects_in, vars(value).values()))
    elif not isinstance(value, _PLAIN):
        yield value


def _is_state(name: str, value: Any, holder: Owner) -> bool:
    """The package's tables have capital names. Its other containers remember earlier work."""
    return holder is Owner.PACKAGE and isinstance(value, _CONTAINERS) and not name.isupper()


@cache
def _studied(code: CodeType, is_exact: bool) -> tuple[str, list[str], list[str], list[str]]:
    """A digest of the code, all names in it, the globals that it reads, and what it imports.

    Unless `is_exact`, each name is taken for a global, which spares the reading of instructions.
    """
    codes = [code]
    for one in codes:
        codes += [inner for inner in one.co_consts if isinstance(inner, CodeType)]
    names = sorted({name for one in codes for name in one.co_names})
    parts = [(one.co_code, one.co_names, [*map(_constant, one.co_consts)]) for one in codes]
    if not is_exact:
        return _hashed(parts), names, names, [name for name in names if name.startswith("renewal.")]
    used = [(one.opname, one.argval) for one in chain(*map(dis.get_instructions, codes))]
    read = sorted({name for kind, name in used if kind in ("LOAD_GLOBAL", "LOAD_NAME")})
    return _hashed(parts), names, read, sorted({n for kind, n in used if kind == "IMPORT_NAME"})


def _constant(value: Any) -> Any:
    return None if isinstance(value, CodeType) else _ordered(value)


def _ordered(values: Any) -> Any:
    """The order of a set differs between processes."""
    return sorted(values, key=repr) if isinstance(values, set | frozenset) else values


def _identities(function: FunctionType, cells: list) -> list[tuple[int, Any]]:
    """Reloading a module in a notebook replaces the code of its functions in place."""
    parts = (function.__code__, function.__defaults__, *(cell.cell_contents for cell in cells))
    # With the part itself, which keeps another from taking its address.
    return [(id(part), part) for part in parts]


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        # Each law of SciPy holds NumPy's global generator, which any draw changes.
        is_generator = isinstance(value, np.random.RandomState | np.random.Generator)
        return _name(value) if is_generator or isinstance(value, type | FunctionType) else None


def _pickled(value: Any) -> bytes | None:
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return f"{value.dtype.str}{value.shape}".encode() + value.tobytes()
    try:
        _Pickler(content := io.BytesIO()).dump(value)
    except (pickle.PicklingError, AttributeError, RuntimeError, TypeError, ValueError):
        return None
    return content.getvalue()


def _name(value: Any) -> str:
    named = value if isinstance(value, type | FunctionType | ModuleType) else type(value)
    return named.__name__


def _top(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def _hashed(labels: Any) -> str:
    return hashlib.sha256(repr(labels).encode()).hexdigest()
