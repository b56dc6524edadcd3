"""Let one job at a time use a checkpoint.

A checkpoint is replaced at every write, so it cannot carry a lock itself. A job claims it through a
hidden file beside it, which it removes at the end. That the file exists proves nothing, since a
killed job leaves it behind. Two things show that its owner lives:

- The owner holds the system's lock on it, which ends with the process, however that ends.
- The owner rewrites it every few seconds. Some disks have no locks, and some clusters' locks reach
  only one machine. Where the lock settles nothing, a newcomer watches the file for a change.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import io
import itertools
import os
import re
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

from ssepld.errors import FileError

#: The time between signs of life. Each is a write to a disk that thousands of jobs may share.
_BEAT_SECONDS = 2.0
#: An owner that has missed this many is taken for dead. A busy one may be late with a few.
_MISSED_BEATS = 4
#: Most disks allow names of 255 bytes, and encrypted ones only 143.
_LONGEST_NAME = 130
#: Windows lets no one read a locked byte, so that byte lies beyond the text.
_LOCKED_BYTE = 4096
#: A claim that vanishes as it is taken is tried again. On a few disks no file seems to stay put.
_TRIES = 3
_OWNER = re.compile(r"process \d+ on (\S+)")

_open_files: set[io.FileIO] = set()


def _leave_to_parent() -> None:
    """Close the claims in a forked child, which would keep them locked after its parent's death."""
    while _open_files:
        _open_files.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_to_parent)


def _beside(checkpoint: Path) -> Path:
    name = checkpoint.name
    if len(os.fsencode(name)) > _LONGEST_NAME:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()
    return checkpoint.with_name(f".{name}.lock")


def _read(path: Path) -> str:
    try:  # only a fresh opening sees what another machine has written
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _in_use(checkpoint: Path) -> FileError:
    owner = _OWNER.match(_read(_beside(checkpoint)))
    return FileError(
        f"checkpoint={str(checkpoint)!r} is in use by another job"
        f"{f' ({owner[0]})' if owner else ''}. The file is untouched: wait until that job has "
        "ended, or give each job a checkpoint of its own."
    )


def _open(path: Path) -> tuple[io.FileIO, bool]:
    """Open or make the file, and say whether it is new."""
    while True:
        with contextlib.suppress(FileExistsError):
            return io.FileIO(path, "x+"), True
        try:
            # One that a colleague's job made may be read-only.
            return io.FileIO(path, "r+" if os.access(path, os.W_OK) else "r"), False
        except FileNotFoundError:  # its owner has just ended, unless it is a link to nowhere
            if path.is_symlink():
                raise


def _lock(file: io.FileIO) -> None:
    """Take the system's lock without waiting, or raise OSError."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(_LOCKED_BYTE)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_at(file: io.FileIO, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except OSError:
        return False


def _is_rewritten(path: Path, locked: bool) -> bool:
    """Say whether a live owner, whom the lock did not reveal, is writing to the file."""
    text = _read(path)
    if locked and (owner := _OWNER.match(text)) and owner[1] == socket.gethostname():
        return False  # any lock reaches this far
    deadline = time.monotonic() + _MISSED_BEATS * _BEAT_SECONDS
    while time.monotonic() < deadline and path.exists():
        time.sleep(_BEAT_SECONDS / 100)
        if _read(path) not in (text, ""):
            return True
    return False


def _close(file: io.FileIO) -> None:
    _open_files.discard(file)
    with contextlib.suppress(OSError):
        file.close()


def _take(checkpoint: Path) -> io.FileIO | None:
    """Give the claim's file, or None if the disk cannot hold one. Refuse a live job's."""
    path = _beside(checkpoint)
    for _ in range(_TRIES):
        try:
            file, is_new = _open(path)
        except OSError:
            return None  # the run goes on, and a checkpoint that cannot be written says so
        with contextlib.ExitStack() as unless_taken:
            _open_files.add(file)
            unless_taken.callback(_close, file)
            try:
                _lock(file)
                locked = True
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    raise _in_use(checkpoint) from None
                locked = False
            if not is_new and _is_rewritten(path, locked):
                raise _in_use(checkpoint)
            if is_new or _is_at(file, path):  # or else its owner has removed it meanwhile
                unless_taken.pop_all()
                return file
    return None


def _sign(file: io.FileIO, beat: int) -> None:
    with contextlib.suppress(OSError):
        file.seek(0)
        file.write(f"process {os.getpid()} on {socket.gethostname()} beat {beat}\n".encode())
        file.truncate()
        os.fsync(file.fileno())


def _release(file: io.FileIO, path: Path) -> None:
    """Remove the file while it is still locked, so that it cannot be a successor's."""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":  # which removes no file that anyone has open
            file.close()
        if file.closed or _is_at(file, path):
            path.unlink()
    _close(file)


@contextlib.contextmanager
def claimed(checkpoint: Path) -> Iterator[None]:
    """Keep every other thread and process from this checkpoint, whose links are resolved."""
    if (file := _take(checkpoint)) is None:
        yield
        return
    ended = threading.Event()

    def keep_signing() -> None:
        for beat in itertools.count(1):
            if ended.wait(_BEAT_SECONDS):
                return
            _sign(file, beat)

    signer = threading.Thread(target=keep_signing, name="ssepld-claim", daemon=True)
    try:
        _sign(file, 0)
        signer.start()
        yield
    finally:
        if file in _open_files:  # as it is not in a forked child
            ended.set()
            try:
                if signer.is_alive():
                    signer.join()
            finally:
                _release(file, _beside(checkpoint))
