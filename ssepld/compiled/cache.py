"""Machine code on disk, in a form that cannot be mistaken for other code.

Numba's own cache numbers a kernel's variants in an index that it writes without a lock, so two
processes can file one variant under the other's number. It also watches only the kernel's own
file. Here there is no index. Each variant is one file, named by a hash of everything that
determines its code, and renamed into place whole. It opens with a checksum over that hash and
its content, so a file that is damaged or misplaced is simply compiled again.

Files go to ``NUMBA_CACHE_DIR`` if that is set. Otherwise they go beside the source, or failing
that to the user's cache folder.

Storing and loading need Numba's private methods. If those have changed, kernels are just compiled.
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

from ssepld.compiled import sources
from ssepld.errors import SsepldWarning

_TOOLS = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
#: Numba's settings that change the machine code, beyond the choice of CPU.
_SETTINGS = ("OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE")
_first_failure = threading.Lock()  # taken once and for good, by whoever gives the warning


def _folders(source: Path) -> list[Path]:
    from numba.misc.appdirs import AppDirs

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


def _warn_once(cause: str, remedy: str) -> None:
    if _first_failure.acquire(blocking=False):
        warnings.warn(
            f"Compiled code cannot be {cause}. The run goes on, but each new process will compile "
            f"again. {remedy}",
            SsepldWarning,
            stacklevel=3,
        )


def keep_on_disk(dispatcher: Any, function: FunctionType) -> None:
    """Give a Numba dispatcher this cache, if it has one of its own to replace."""
    if hasattr(dispatcher, "_cache"):  # it has none under NUMBA_DISABLE_JIT
        dispatcher._cache = KernelCache(function, dispatcher._cache)


class KernelCache:
    """The compiled variants of one function. Whatever else Numba asks goes to its empty cache."""

    def __init__(self, function: FunctionType, empty: Any) -> None:
        self._empty = empty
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

    def __getattr__(self, name: str) -> Any:
        return getattr(self._empty, name)

    def load_overload(self, *arguments: Any, **options: Any) -> Any:
        try:
            return self._load(*arguments, **options)
        except Exception as error:
            self._give_up(error)
            return None

    def save_overload(self, *arguments: Any, **options: Any) -> None:
        try:
            self._save(*arguments, **options)
        except Exception as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        if isinstance(error, Warning):  # the user has asked for warnings to be errors
            raise error
        _warn_once(f"kept with Numba {numba.__version__} ({error!r})", "Upgrade ssepld.")

    def _load(self, sig: Any, target_context: Any) -> Any:
        from numba.core import compiler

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

    def _save(self, sig: Any, cres: Any) -> None:
        from numba.core import serialize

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
        _warn_once(
            f"stored in {cause}", "Set NUMBA_CACHE_DIR to a writable folder with free space."
        )

    def _remove_outdated(self, folder: Path) -> None:
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{self._kernel}.*.kernel"):
                if not path.name.startswith(self._prefix):
                    path.unlink()
