"""Which source files can go into a module's kernels, and a stamp of what they hold.

A kernel inlines helpers and freezes constants from other modules. It can reach them only through
imports, so the stamp covers its own file and every file of this package that it imports, however
indirectly. The package has no relative imports.
"""

from __future__ import annotations

import functools
import hashlib
import re
import time
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(
    rb"^ *(?:from (ssepld[\w.]*) import (\([^)]*\)|.*)|import (ssepld[\w.]*))", re.MULTILINE
)
_LOADED_AT = time.time()


@functools.cache
def _file_of(module: str) -> Path | None:
    stem = _ROOT.joinpath(*module.split("."))
    return next((p for p in (stem.with_suffix(".py"), stem / "__init__.py") if p.is_file()), None)


@functools.cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """Give a file's hash, and the files that it imports."""
    text, modules = file.read_bytes(), []
    for parent, names, plain in _IMPORT.findall(text):
        modules.append((parent or plain).decode())
        if (origin := _file_of(modules[-1])) and origin.name == "__init__.py":
            modules += [f"{parent.decode()}.{name.decode()}" for name in re.findall(rb"\w+", names)]
    return hashlib.sha256(text).digest(), list(filter(None, map(_file_of, modules)))


def files_behind(file: Path) -> list[Path]:
    """List a file and all that it imports from this package."""
    found, waiting = {file}, [file]
    while waiting:
        new = {*_read(waiting.pop())[1]} - found
        found |= new
        waiting += new
    return sorted(found)


@functools.cache
def stamp(file: Path) -> str:
    """Hash all the source that can go into the kernels of one file."""
    return hashlib.sha256(b"".join(_read(each)[0] for each in files_behind(file))).hexdigest()[:16]


def changed_under_us(file: Path) -> bool:
    """Say whether an upgrade or an edit came while this process ran.

    The code in memory may then be a mixture, which no stamp describes.
    """
    return any(each.stat().st_ctime > _LOADED_AT for each in files_behind(file))
