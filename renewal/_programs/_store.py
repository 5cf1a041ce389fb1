"""Programs on disk, each under a hash of all that it depends on.

A stale program would be a wrong number, and a damaged one can crash the process. So the name
covers the machine and the libraries, and a file is loaded only if its checksum holds.
"""

import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
import numpy as np
import platformdirs
import scipy

import renewal
from renewal.files import expanded

_MAX_BYTES_KEPT = 1 << 30
_OFF = ("off", "0", "no", "false")
_PACKAGE = Path(renewal.__file__).parent
# In a checkout, the last two lie beside the package.
SOURCES = (
    _PACKAGE,
    *(Path(top, name) for top in renewal.__path__[1:] for name in ("models", "validation")),
)


def folder() -> Path | None:
    """Where programs are kept. None if that is turned off, or if others could write there."""
    if os.environ.get("RENEWAL_CACHE", "").strip().lower() in _OFF:
        return None
    with suppress(OSError, RuntimeError):
        chosen = os.environ.get("RENEWAL_CACHE_DIR")
        usual = platformdirs.user_cache_path("renewal", appauthor=False)
        path = expanded(chosen or usual) / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
        is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        if not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not is_shared):
            return path
    return None


def load(name: str) -> Any:
    """What was saved under a name, or None."""
    if (path := _path(name)) is None:
        return None
    with suppress(OSError):
        content = path.read_bytes()
        if content[:32] == _checksum(path, content[32:]):
            with suppress(OSError):
                path.touch()
            return pickle.loads(content[32:])
    return None


def save(name: str, value: Any) -> None:
    """Keep a value if that is possible, and drop the files that were used longest ago."""
    # After an edit, a module that was imported since may be newer than the source in the name.
    if (path := _path(name)) is None or _source() != _SOURCE:
        return
    content = pickle.dumps(value)
    with suppress(OSError):
        # A reader that meets half of it sees the checksum fail, so it needs no draft and no flush.
        path.write_bytes(_checksum(path, content) + content)
        kept = 0
        files = ((one.stat(), one) for one in path.parent.glob("*.program"))
        for status, one in sorted(files, key=lambda file: -file[0].st_mtime):
            kept += status.st_size
            if kept > _MAX_BYTES_KEPT:
                one.unlink()


def _path(name: str) -> Path | None:
    if (place := folder()) is None:
        return None
    return place / f"{hashlib.sha256(_fingerprint() + name.encode()).hexdigest()}.program"


def _checksum(path: Path, content: bytes) -> bytes:
    """It covers the file's name, so that one program cannot pass for another."""
    return hashlib.sha256(path.name.encode() + content).digest()


@functools.cache
def _fingerprint() -> bytes:
    """The source, the libraries and the processor."""
    versions = [library.__version__ for library in (jax, jaxlib, np, scipy, equinox)]
    # The command line's own flag changes no result, and must not part its programs from Python's.
    flags = [one for one in os.environ.get("XLA_FLAGS", "").split() if "loop_unrolling" not in one]
    return repr((_SOURCE, versions, sys.version, flags, processor())).encode()


def _source() -> bytes:
    return hashlib.sha256(b"".join(file.read_bytes() for file in _FILES if file.is_file())).digest()


def processor() -> tuple[Any, ...]:
    """The instructions that machine code may use here. One home folder may serve many machines."""
    features: set[str] = set()
    with suppress(OSError), Path("/proc/cpuinfo").open(errors="replace") as lines:
        listed = (line for line in lines if line.lower().startswith(("flags", "features", "isa")))
        features.update(next(listed, "").split())
    features.update(np.show_config("dicts")["SIMD Extensions"].get("found", ()))
    return sys.platform, platform.machine(), *sorted(features)


# Taken at once, since the files may be edited while this process runs the code that it loaded.
_FILES = [file for source in SOURCES for file in sorted(source.rglob("*.py"))]
_SOURCE = _source()
