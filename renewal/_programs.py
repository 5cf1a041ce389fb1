"""Compile a function of a model once: per process, and if asked, per machine.

JAX's own cache on disk saves the compilation but not the tracing, which for a large model takes
longer than a hundred solves. So the command line also keeps whole programs, under a key that
needs no tracing.
"""

import functools
import hashlib
import os
import pickle
import platform
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from renewal._errors import InputError
from renewal.files import written_whole

# With these the CPU compiler takes under half the time, and the code is no slower.
_WANTED_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
    "xla_cpu_prefer_vector_width": 512,
}
_MAX_BYTES_KEPT = 1 << 30

_folder: Path | None = None
_sources: tuple[Path, ...] = ()


def keep_programs(folder: Path | None, sources: Iterable[str | Path] = ()) -> None:
    """Keep the programs of built-in models in a folder that only this user can write to.

    `sources` are the folders of those models; a change to any file there retires the programs.
    """
    global _folder, _sources
    _folder, _sources = folder, (Path(__file__).parent, *map(Path, sources))


def is_traced(tree: Any) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, for a function whose keyword arguments are the static ones."""

    jits: dict[tuple[tuple, bool], Any] = {}

    def jitted(statics: tuple, nested: bool) -> Any:
        if (statics, nested) not in jits:
            # Only the outermost jit may carry options.
            bound = functools.wraps(function)(functools.partial(function, **dict(statics)))
            new = jax.jit(bound, compiler_options=None if nested else _options())
            # Threads that meet here must get the same one, or what the loser compiles is lost.
            jits.setdefault((statics, nested), new)
        return jits[statics, nested]

    loaded: dict[Any, Any] = {}
    locks: dict[Any, threading.Lock] = {}

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        statics = tuple(sorted(keywords.items()))
        if is_traced(args):
            return jitted(statics, True)(*args)
        with jax.core.eval_context():
            if _folder is None:
                return jitted(statics, False)(*args)
            leaves, structure = jax.tree.flatten(args)
            key = (statics, structure, tuple(str(jax.typeof(leaf)) for leaf in leaves))
            with locks.setdefault(key, threading.Lock()):
                if key not in loaded:
                    name = f"{function.__module__}.{function.__qualname__} {key}"
                    loaded[key] = _load(
                        _path(_folder, name) if _is_built_in(structure) else None,
                        lambda: _compile(
                            functools.partial(function, **keywords), structure, leaves
                        ),
                    )
            return loaded[key](*leaves)

    return call


def _compile(function: Callable[..., Any], structure: Any, leaves: list[Any]) -> Any:
    """A program of the leaves alone, because the structure of a model does not survive pickling."""
    flat = jax.jit(lambda *given: function(*jax.tree.unflatten(structure, given)))
    return flat.lower(*leaves).compile(_options())


@functools.cache
def _options() -> dict[str, Any]:
    """The wanted options that this compiler knows, unless the user has chosen otherwise."""
    known: dict[str, Any] = {}
    trivial = jax.jit(lambda x: x).lower(np.float32(0))
    for name, value in _WANTED_OPTIONS.items():
        if name in os.environ.get("XLA_FLAGS", ""):
            continue
        with suppress(jax.errors.JaxRuntimeError):
            trivial.compile({name: value})
            known[name] = value
    return known


def _is_built_in(structure: Any) -> bool:
    """Whether all classes in a pytree are ours or JAX's, so that our source decides the program."""
    node = structure.node_data()
    if node and node[0].__module__.partition(".")[0] not in ("renewal", "builtins", "collections"):
        return False
    return "<function" not in str(structure) and all(map(_is_built_in, structure.children()))


def _path(folder: Path, name: str) -> Path:
    return folder / f"{hashlib.sha256(_fingerprint(_sources) + name.encode()).hexdigest()}.program"


@functools.cache
def _fingerprint(sources: tuple[Path, ...]) -> bytes:
    """Everything but the arguments that a compiled program depends on."""
    digest = hashlib.sha256()
    for folder in sources:
        for source in sorted(folder.rglob("*.py")):
            digest.update(source.read_bytes())
    # Programs use this processor's instructions, and a home folder may serve several machines.
    machine = (platform.node(), platform.machine(), platform.python_version(), jax.devices()[0])
    compiler = (version("jax"), version("jaxlib"), os.environ.get("XLA_FLAGS"))
    digest.update(repr((machine, compiler)).encode())
    return digest.digest()


def _load(path: Path | None, build: Callable[[], Any]) -> Any:
    """The program kept at `path`, or else a new one, which is then kept if it can be."""
    from jax.experimental.serialize_executable import deserialize_and_load, serialize

    if path is None:
        return build()
    # A missing or damaged file can fail in any way, and costs only a compilation.
    with suppress(Exception):
        _link_lapack()
        return deserialize_and_load(*pickle.loads(path.read_bytes()))
    compiled = build()
    # A program that calls back into Python cannot be kept; pickling it fails in several ways.
    with suppress(OSError, InputError, AttributeError, TypeError, pickle.PicklingError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with written_whole(path) as draft:
            draft.write_bytes(pickle.dumps(serialize(compiled)))
        _prune(path.parent)
    return compiled


@functools.cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it, which a loaded program never does."""
    jax.jit(jax.numpy.linalg.inv).lower(np.eye(2))


def _prune(folder: Path) -> None:
    kept = 0
    for path in sorted(folder.glob("*.program"), key=lambda one: -one.stat().st_mtime):
        kept += path.stat().st_size
        if kept > _MAX_BYTES_KEPT:
            path.unlink()
