"""Paths that are checked before a long run, and files that are replaced in one step."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from becalm._backends.ranks.communicator import Communicator
from becalm._errors import InputError, InputTypeError
from becalm._model.checks import shown


def as_path(path: Any, name: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"{name} must be a path, got {shown(path)}")
    text = os.fsdecode(path)
    if "\0" in text:
        raise InputError(f"{name} must be a path, but {shown(text)} holds a null character")
    try:
        return Path(text).expanduser()
    except RuntimeError:  # no such user, so the ~ is part of a name
        return Path(text)


def same_file(a: Path, b: Path) -> bool:
    # Unlike Path.resolve, realpath bears a loop of links.
    return os.path.realpath(as_path(a, "path")) == os.path.realpath(as_path(b, "path"))


def writable_path(path: Any, name: str, ranks: Communicator | None = None) -> Path:
    """The path, once it is certain that a file can be put there."""
    ranks, target = ranks or Communicator(), as_path(path, name)
    with ranks.together():
        if ranks.rank == 0 and (obstacle := _obstacle(target)):
            raise InputError(
                f"{name} {str(target)!r} cannot be written: {obstacle}. Choose another path."
            )
    return target


def _obstacle(target: Path) -> str | None:
    try:
        if target.exists() and not target.is_file():
            return "it is a folder" if target.is_dir() else "it is not a regular file"
        if target.exists() and not os.access(target, os.W_OK):
            return "it is read-only"
        if not target.parent.is_dir():
            return f"its folder {str(target.parent)!r} does not exist"
        with tempfile.TemporaryFile(dir=target.resolve().parent):
            return None
    except OSError as error:
        return error.strerror or str(error)
    except RuntimeError:  # from resolve
        return "it is a link that leads back to itself"


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A draft to write, which then takes the target's place. A crash leaves the old file whole."""
    target = target.resolve()
    draft = target.with_name(f".becalm-{os.urandom(6).hex()}.draft{target.suffix[:16]}")
    try:
        yield draft
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
