"""Machine code on disk, in a form that cannot be mistaken for other code.

Numba's own cache numbers a kernel's variants in an index that it writes without a lock, so two
processes can file one variant under the other's number. It also watches only the kernel's own
file. Here there is no index. Each variant is one file, named by a hash of everything that
determines its code, and renamed into place whole. It opens with a checksum over that hash and
its content, so a file that is damaged or misplaced is simply compiled again.

Files go to ``NUMBA_CACHE_DIR`` if that is set. Otherwise they go beside the source, or failing
that to the user's cache folder.
"""

from __future__ import annotations

import contextlib
import hashlib
import pickle
import secrets
import sys
import threading
import warnings
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.misc.appdirs import AppDirs

from ssepld.compiled import sources
from ssepld.errors import SsepldWarning

_TOOLS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
#: Numba's settings that change the machine code, beyond the choice of CPU.
_SETTINGS = ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE")
_first_failure = threading.Lock()  # taken once and for good, by whoever gives the warning


def _folders(source: Path) -> list[Path]:
    config: Any = numba.config
    own = f"ssepld-{hashlib.sha256(bytes(source.parent)).hexdigest()[:16]}"
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR, own)]
    users = AppDirs(appname="numba", appauthor=False).user_cache_dir
    return [source.parent / "__pycache__", Path(users, own)]


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _write(path: Path, content: bytes) -> None:
    draft = path.with_name(f"{secrets.token_hex(8)}.part")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class KernelCache(caching.NullCache):
    """The compiled variants of one function, for its Numba dispatcher."""

    def __init__(self, function: FunctionType) -> None:
        self._source = Path(function.__code__.co_filename)
        self._kernel = f"{self._source.stem}.{function.__name__}"
        try:
            self._prefix = f"{self._kernel}.{sources.stamp(self._source)}."
        except OSError:  # installed without its source, so nothing could vouch for stored code
            self._prefix = ""

    def _name(self, signature: Any, codegen: Any) -> str:
        settings = [str(getattr(numba.config, name, None)) for name in _SETTINGS]
        variant = repr((str(signature), codegen.magic_tuple(), _TOOLS, settings))
        return f"{self._prefix}{hashlib.sha256(variant.encode()).hexdigest()[:24]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        name = self._name(sig, target_context.codegen())
        for folder in _folders(self._source):
            with contextlib.suppress(OSError):
                content = (folder / name).read_bytes()
                if content[:32] == _checksum(name, content[32:]):
                    return compiler.CompileResult._rebuild(
                        target_context, *pickle.loads(content[32:])
                    )
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        try:
            if not self._prefix or sources.changed_under_us(self._source):
                return
        except OSError:  # uninstalled meanwhile
            return
        if cres.library.has_dynamic_globals:  # addresses that hold only in this process
            return
        name, payload = self._name(sig, cres.codegen), serialize.dumps(cres._reduce())
        for folder in _folders(self._source):
            try:
                _write(folder / name, _checksum(name, payload) + payload)
            except OSError as error:
                cause = f"{str(folder)!r}: {error.strerror}"
            else:
                self._remove_outdated(folder)
                return
        if _first_failure.acquire(blocking=False):
            warnings.warn(
                f"Compiled code cannot be stored in {cause}. The run goes on, but each new process "
                "will compile again. Set NUMBA_CACHE_DIR to a writable folder with free space.",
                SsepldWarning,
                stacklevel=2,
            )

    def _remove_outdated(self, folder: Path) -> None:
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{self._kernel}.*.kernel"):
                if not path.name.startswith(self._prefix):
                    path.unlink()
