"""The one way in which this package's own functions are compiled."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar, overload

import numba
from numba.core import event
from numba.extending import register_jitable

from ssepld.compiled.cache import keep_on_disk

F = TypeVar("F", bound=Callable[..., Any])


@overload
def kernel(function: F, **options: Any) -> F: ...
@overload
def kernel(**options: Any) -> Callable[[F], F]: ...
def kernel(function: Any = None, **options: Any) -> Any:
    """Compile a function when it is first called, and keep its machine code on disk.

    It releases the GIL. ``options`` go to Numba. Never use Numba's own ``cache=True``, which can
    hand back the wrong code: see `ssepld.compiled.cache`.
    """
    if function is None:
        return functools.partial(kernel, **options)
    compiled: Any = numba.njit(nogil=True, **options)(function)
    keep_on_disk(compiled, function)
    return compiled


#: Marks a helper that is compiled into each kernel that calls it. Python can call it too.
inlined: Any = register_jitable(forceinline=True)


class _Stopwatch(event.Listener):
    """Runs while Numba compiles, which it does on one thread at a time."""

    def __init__(self) -> None:
        self.depth, self.began, self.total = 0, 0.0, 0.0

    def on_start(self, details: Any) -> None:
        self.began = self.began if self.depth else time.monotonic()
        self.depth += 1

    def on_end(self, details: Any) -> None:
        self.total += 0.0 if self.depth > 1 else time.monotonic() - self.began
        self.depth -= 1


event.register("numba:compile", _compiling := _Stopwatch())


def working_time() -> float:
    """Read a clock that stands still while code is compiled, so a first call is not cut short."""
    return (_compiling.began if _compiling.depth else time.monotonic()) - _compiling.total
