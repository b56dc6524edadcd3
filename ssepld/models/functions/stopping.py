"""End a user's function that loops for ever.

Python handles signals between two instructions, so compiled code never sees them. Each loop of a
user's function therefore counts its turns, and a call that has gone on for long visits Python now
and then. There Ctrl-C is raised as usual, and so is whatever the thread's poll raises. Nothing more
is needed on the main thread. Other threads get no signals, so they run their work as `Tasks`.
"""

from __future__ import annotations

import contextlib
import ctypes
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Future, wait
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

T = TypeVar("T")

#: Turns of a loop between two readings of the clock, which take about as long as 300 turns.
_TURNS = 1 << 13
#: Between two visits to Python: 50 ms, in the units of C's clock(). Sound calls end sooner.
_TICKS = 50 if sys.platform == "win32" else 50_000
#: Seconds in which a cancelled task may end by itself. Sound ones poll every 20 ms.
_PATIENCE = 0.5

_thread = threading.local()


class Stopped(BaseException):
    """Unwinds a call whose result is no longer wanted."""


@contextlib.contextmanager
def polling(poll: Callable[[], None]) -> Iterator[None]:
    """Let long compiled calls on this thread call ``poll``, which ends them by raising."""
    outer = getattr(_thread, "polls", ())
    _thread.polls = (*outer, poll)
    try:
        yield
    except Stopped as stop:
        raise stop.args[0] if stop.args else stop from None
    finally:
        _thread.polls = outer


def _visit() -> None:
    try:
        for poll in getattr(_thread, "polls", ()):
            poll()
    except Exception as reason:  # on its way out, it must not pass for an error of the user's
        raise Stopped(reason) from None


def _raise_in(thread: int, kind: type[BaseException]) -> None:
    """Raise at the thread's next instruction of Python."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(kind))


class Tasks:
    """Work on other threads, which can be ended even inside a user's function."""

    def __init__(self) -> None:
        self._busy: set[int] = set()
        self._lock = threading.Lock()

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function. Submit this to the pool."""
        thread = threading.get_ident()
        try:
            self._busy.add(thread)
            return function(*arguments)
        finally:
            with self._lock:
                self._busy.discard(thread)

    def end(self, futures: Collection[Future[Any]]) -> None:
        """Wait for tasks that have been told to stop, and raise `Stopped` in those that go on."""
        started = [future for future in futures if not future.cancel()]
        while wait(started, _PATIENCE).not_done:
            with self._lock:
                for thread in list(self._busy):
                    _raise_in(thread, Stopped)


def python_object(context: Any, builder: Any, value: Any) -> Any:
    """Give compiled code a pointer to an object that lives as long as the process."""
    address = context.get_constant(types.uintp, id(value))
    return builder.inttoptr(address, context.get_value_type(types.pyobject))


def _visit_python(context: Any, builder: Any) -> None:
    python = context.get_python_api(builder)
    lock = python.gil_ensure()
    answer = python.call_function_objargs(python_object(context, builder, _visit), [])
    python.decref(answer)
    python.gil_release(lock)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, answer)):
        context.call_conv.return_exc(builder)


@intrinsic
def turn(typing_context: Any) -> Any:
    """Count one turn of a loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, function = ir.IntType(32), builder.function
        if not hasattr(function, "loop_counters"):
            function.loop_counters = [cgutils.alloca_once(builder, word) for _ in range(2)]
            with builder.goto_entry_block():
                for counter in function.loop_counters:
                    builder.store(word(0), counter)
        turns, visited = function.loop_counters
        count = builder.add(builder.load(turns), word(1))
        builder.store(count, turns)
        due = cgutils.is_null(builder, builder.and_(count, word(_TURNS - 1)))
        with cgutils.if_unlikely(builder, due):
            clock = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(word, []), "clock"
            )
            now = builder.call(clock, [])
            with builder.if_then(builder.icmp_unsigned("==", count, word(_TURNS))):
                builder.store(now, visited)
            elapsed = builder.sub(now, builder.load(visited))
            with builder.if_then(builder.icmp_unsigned(">", elapsed, word(_TICKS))):
                builder.store(now, visited)
                _visit_python(context, builder)
        return context.get_dummy_value()

    return types.none(), generate
