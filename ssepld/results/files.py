"""Replace a file all at once, so that a failed write never destroys what was there."""

from __future__ import annotations

import contextlib
import os
import re
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ssepld.errors import FileError, InputError


def as_path(name: str, value: Any) -> Path:
    """Return the path that the argument ``name`` spells, with ``~`` and links resolved."""
    if not isinstance(value, str | os.PathLike) or not str(value).strip() or "\0" in str(value):
        raise InputError(f"{name}={value!r} is not a path. Give a file name.")
    return Path(os.path.realpath(Path(value).expanduser()))


def _draft_beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.part")


def writable_path(name: str, value: Any) -> Path:
    """Return a path, having checked that a file can be written there. Changes nothing."""
    path = as_path(name, value)
    if re.search(r"(^|[/\\])\.{0,2}$" if os.name == "nt" else r"(^|/)\.{0,2}$", os.fspath(value)):
        raise FileError(f"{name}={str(value)!r} names a folder. Add a file name to it.")
    try:
        if path.exists() and not path.is_file():
            raise FileError(f"{name}={str(value)!r} is a folder or a device. Give a file name.")
        draft = _draft_beside(path)
        draft.touch()
        draft.unlink()
    except FileError:
        raise
    except OSError as error:
        raise FileError(
            f"{name}={str(value)!r} cannot be written: {error.strerror}. "
            "Choose a folder that exists and that you may write to."
        ) from error
    return path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft to write. It is flushed and renamed to ``path`` only if the block succeeds."""
    draft = _draft_beside(path)
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
