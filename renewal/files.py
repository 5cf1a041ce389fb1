"""Read files up to a size, and write them whole or not at all."""

import errno
import os
import secrets
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from renewal.errors import InputError

__all__ = ["check_writable", "contents", "expanded", "written_whole"]


def expanded(path: str | os.PathLike[str]) -> Path:
    """The path, with `~` as the home folder. A name such as `~draft.csv` stays as it is."""
    # Path.expanduser raises an error for a user who does not exist.
    return Path(os.path.expanduser(path))  # noqa: PTH111


def contents(path: str | os.PathLike[str], most: int) -> bytes:
    """The bytes of a file or a pipe, which is refused if it has more than `most`."""
    try:
        with expanded(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size to check beforehand.
            content = b"" if size > most else file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if max(size, len(content)) > most:
        raise InputError(f"{path} is past the size limit of {most / 1e6:g} MB")
    return content


def check_writable(path: str | Path, *, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before long work, a path that cannot be written or that is one of `inputs`."""
    path, inputs = expanded(path), [expanded(one) for one in inputs]
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if path.exists() and any(one.exists() and path.samefile(one) for one in inputs):
            raise InputError(f"cannot write {path}: it is an input. Choose another name")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"cannot write {path}: {os.strerror(errno.EACCES)}")
        if not _is_stream(path):
            probe = _draft_of(Path(os.path.realpath(path)))
            probe.touch()
            probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def written_whole(path: str | Path) -> Iterator[Path]:
    """Give a draft with the same suffix, which takes the place of `path` if the block ends well.

    A file keeps its mode. A pipe, a device or an open descriptor is written into instead.
    """
    check_writable(path := expanded(path))
    try:
        with _poured(path) if _is_stream(path) else _replacing(path) as draft:
            yield draft
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    target = Path(os.path.realpath(path))
    draft, old = _draft_of(target), target.stat() if target.exists() else None
    try:
        # Private from the start, since the content may be.
        draft.touch(0o600 if old else 0o666, exist_ok=False)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if old:
            with suppress(OSError, AttributeError):
                os.chown(draft, old.st_uid, old.st_gid)
            draft.chmod(stat.S_IMODE(old.st_mode))
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _poured(path: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        draft = _draft_of(Path(folder, path.name))
        yield draft
        sys.stdout.flush()
        # Opening a descriptor's name again would write over what it has received, or will.
        number = _descriptor(path)
        with path.open("wb") if number is None else os.fdopen(os.dup(number), "wb") as stream:
            stream.write(draft.read_bytes())


def _is_stream(path: Path) -> bool:
    return path.exists() and (not path.is_file() or _descriptor(path) is not None)


def _descriptor(path: Path) -> int | None:
    """The open descriptor that an existing path leads to, as /dev/stdout does to 1."""
    while path.parent.resolve() != Path("/dev/fd").resolve():
        if not path.is_symlink():
            return None
        path = path.parent / path.readlink()
    return int(path.name)


def _draft_of(path: Path) -> Path:
    return path.with_name(f".draft-{secrets.token_hex(4)}{path.suffix}")
