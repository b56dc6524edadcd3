"""Threads that share out chunks of a population. Kernels release the GIL, so they run at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

from ssepld.compiled.lanes import WIDTH
from ssepld.models.functions.stopping import Tasks, polling

T = TypeVar("T")

_LONGEST_CHUNK = 0.02  # seconds; compiled code cannot be interrupted, so return to Python often
_LONGEST_WAIT = 0.1  # seconds without a poll, while another thread ends its chunk
_WORTH_SHARING = 3e-4  # seconds; waking a thread takes a good part of this
_MOST_CLONES = 1 << 14  # a chunk's arrays stay in the second-level cache


class Workers:
    """The calling thread and ``threads - 1`` more.

    ``poll`` is called on the calling thread before each of its chunks, and cancels by raising. It
    is also called while a user's function keeps any of the threads for long.
    """

    def __init__(self, threads: int = 1, poll: Callable[[], None] = lambda: None) -> None:
        self.threads, self.poll = threads, poll
        self._pool = ThreadPoolExecutor(threads - 1, "ssepld") if threads > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool:
            self._pool.shutdown()

    def split(self, n: int, clone_seconds: float) -> list[slice]:
        """Cut ``n`` clones into chunks. They shrink towards the end, so threads finish together."""
        largest = max(1, min(_MOST_CLONES, int(_LONGEST_CHUNK / clone_seconds)))
        smallest = int(_WORTH_SHARING / clone_seconds) + 1
        chunks, first = [], 0
        while first < n:
            fair = (n - first) * 2 // (3 * self.threads) if self._pool else n
            size = min(largest, max(smallest, fair))
            size -= size % WIDTH if size > WIDTH else 0
            size = n - first if n - first < size * 1.5 else size
            chunks.append(slice(first, first + size))
            first += size
        return chunks

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Apply ``function`` to every item, each thread taking the next as it falls free."""
        results: list[Any] = [None] * len(items)
        waiting = list(enumerate(items))[::-1]

        futures: list[Future[None]] = []

        def drain(poll: Callable[[], None] = lambda: None) -> None:
            try:
                while True:
                    poll()
                    try:
                        index, item = waiting.pop()
                    except IndexError:
                        return
                    results[index] = function(item)
            finally:
                waiting.clear()  # after a failure or Ctrl-C, the other threads stop too

        def watch() -> None:
            self.poll()
            for future in futures:
                if future.done():
                    future.result()

        tasks, others = Tasks(), min(self.threads, len(items)) - 1
        try:
            futures += (self._pool.submit(tasks.run, drain) for _ in range(others) if self._pool)
            with polling(watch):
                drain(self.poll)
            while futures and wait(futures, _LONGEST_WAIT).not_done:
                watch()
        except BaseException:
            waiting.clear()
            tasks.end(futures)
            raise
        for future in futures:
            future.result()
        return results
