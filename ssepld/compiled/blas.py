"""Linear algebra on one thread, whose rounding does not depend on how many cores there are."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold BLAS to one thread.

    Some libraries have one limit for the whole process, and some one for each thread. So enter this
    before starting threads, and again in each of them.
    """
    with _libraries().limit(limits=1, user_api="blas"):
        yield
