"""Write files whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from renewal._errors import InputError

__all__ = ["check_writable", "written_whole"]


def check_writable(path: str | Path, *, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before long work, a path that cannot be written or that is one of `inputs`."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if path.exists() and any(Path(one).exists() and path.samefile(one) for one in inputs):
            raise InputError(f"cannot write {path}: it is an input. Choose another name")
        probe = _draft_of(path)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def written_whole(path: str | Path) -> Iterator[Path]:
    """Give a draft with the same suffix, which takes the place of `path` if the block ends well."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    draft = _draft_of(target)
    try:
        yield draft
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        draft.unlink(missing_ok=True)


def _draft_of(path: Path) -> Path:
    return path.with_name(f".draft-{secrets.token_hex(4)}{path.suffix}")
