"""Ctrl-C during a kernel that returns an array."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Raise Ctrl-C as itself.

    Python handles a signal as soon as it runs again, which is while Numba wraps the kernel's array.
    Numba does not expect that to fail, and the interrupt comes out as the cause of a SystemError.
    """
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
