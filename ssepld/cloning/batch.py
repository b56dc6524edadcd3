"""Run a list of problems. Large populations are shared out; small runs are dealt out whole."""

from __future__ import annotations

import _thread
import contextlib
import functools
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

from ssepld.cloning.bundle import Bundle, bundled
from ssepld.cloning.checkpoint import Checkpoint
from ssepld.cloning.limits import cpu_quota
from ssepld.cloning.loop import Cloning
from ssepld.cloning.memory import require_memory
from ssepld.cloning.problem import Problem, Record
from ssepld.cloning.team import Team
from ssepld.cloning.workers import Workers
from ssepld.models.functions.interpreting import is_interpreting
from ssepld.models.functions.stopping import Tasks, polling

SMALL_POPULATION = 50_000
_POLL_SECONDS = 0.02
#: A run whose intervals are cheaper than this is mostly Python, which threads would only slow.
_WORTH_A_THREAD = 1e-4
#: How long a cancelled run may go on, to end its interval and write a last checkpoint.
_GRACE_SECONDS = 0.8


class Cancelled(Exception):
    """Unwinds a thread or a rank whose batch has been stopped."""


@contextlib.contextmanager
def _handling(numbers: Sequence[int], usual: Any, handler: Any) -> Iterator[None]:
    """Replace the handler of those signals that have their usual one, if this thread can."""
    on_main = threading.current_thread() is threading.main_thread()
    ours = [number for number in numbers if on_main and signal.getsignal(number) is usual]
    try:
        for number in ours:
            signal.signal(number, handler)
        yield
    finally:
        for number in ours:
            signal.signal(number, usual)


def terminable() -> contextlib.AbstractContextManager[None]:
    """Treat SIGTERM, with which a scheduler ends a job, as Ctrl-C."""
    return _handling([signal.SIGTERM], signal.SIG_DFL, signal.default_int_handler)


class Cancellation:
    """A request to stop, held until the work reaches a good place to do so."""

    def __init__(self) -> None:
        self.reason: BaseException | None = None
        self._since = 0.0

    def request(self, reason: BaseException) -> None:
        self.reason, self._since = reason, time.monotonic()

    def watch(self, report: Callable[[float], None], fraction: float, grace: float) -> None:
        """Report progress and hold what that raises, but for no more than ``grace`` seconds."""
        if self.reason is None:
            try:
                report(fraction)
            except BaseException as reason:
                self.request(reason)
        elif time.monotonic() - self._since > grace:
            raise self.reason

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Hold a first Ctrl-C too, and raise what is held at the end of the block."""
        over, thread = threading.Event(), threading.get_ident()

        def insist(number: int) -> None:
            """A user's function that runs in Python never polls, and may never return."""
            while not over.wait(2 * _GRACE_SECONDS):
                if is_interpreting(thread):
                    _thread.interrupt_main(signal.Signals(number))

        def interrupt(number: int, frame: object) -> None:
            if self.reason is not None:
                raise KeyboardInterrupt
            self.request(KeyboardInterrupt())
            threading.Thread(target=insist, args=(number,), daemon=True).start()

        with _handling((signal.SIGINT, signal.SIGTERM), signal.default_int_handler, interrupt):
            try:
                yield
            finally:
                over.set()
        if self.reason is not None:
            raise self.reason


def usable_cores() -> int:
    """Count the cores that this process may run on, and has the CPU quota to keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, cpu_quota()))


def run_batch(
    problems: Sequence[Problem],
    threads: int,
    report: Callable[[float], None],
    deliver: Callable[[int, Record], None],
    checkpoint: Checkpoint | None = None,
) -> None:
    """Run every problem, and ``deliver`` each record with its index as soon as it is ready.

    ``report`` gets the fraction of the work done, many times a second, and cancels by raising.
    Both are called on the calling thread.
    """
    require_memory(problems)
    Batch(problems, Team(), threads, report, deliver, checkpoint).run()


class Batch:
    """One rank's work on a list of problems. A cluster overrides how runs are dealt out."""

    def __init__(
        self,
        problems: Sequence[Problem],
        team: Team,
        threads: int,
        report: Callable[[float], None],
        deliver: Callable[[int, Record], None],
        checkpoint: Checkpoint | None,
    ) -> None:
        self.problems, self.team, self.threads = problems, team, threads
        self.report, self.deliver, self.checkpoint = report, deliver, checkpoint
        self.costs = [problem.seconds for problem in problems]
        self._total, self._finished = sum(self.costs), 0.0
        #: The estimated seconds of work done on whatever is in progress, under any key.
        self.partly: dict[int, float] = {}
        self._cancellation: Cancellation | None = None

    def run(self) -> None:
        left, checkpoint, running = set(range(len(self.problems))), self.checkpoint, None
        if checkpoint:
            if self.team.rank == 0:
                checkpoint.load(self.problems, self.poll)
            for index, record in checkpoint.records.items():
                self._finished += self.costs[index]
                self.deliver(index, record)
            kept, running = self.team.allgather((set(checkpoint.records), checkpoint.running))[0]
            left -= {*kept, running}
        # A run that is dealt out is saved only once it has finished, so it must be a short one.
        short = [i for i in sorted(left) if not checkpoint or self.costs[i] < checkpoint.every]
        dealt = self.choose_dealt(short)
        try:
            with Workers(self.threads, self.poll) as workers, polling(self.poll):
                if running is not None:
                    self._share(running, workers, resume=True)
                if dealt:
                    self.deal(dealt)
                for index in sorted(left - set(dealt)):
                    self._share(index, workers)
        finally:
            if checkpoint:
                checkpoint.save_records()

    def poll(self) -> None:
        fraction = (self._finished + sum(list(self.partly.values()))) / self._total
        if self._cancellation:
            self._cancellation.watch(self.report, fraction, _GRACE_SECONDS)
        else:
            self.report(fraction)

    def finish(self, index: int, record: Record, extras: Record | None = None) -> None:
        """Take in a finished run. ``extras`` tell how it was run, and are not checkpointed."""
        if self.team.rank:
            return
        self.partly.pop(index, None)
        self._finished += self.costs[index]
        if self.checkpoint:
            self.checkpoint.keep(index, record)
        self.deliver(index, record | (extras or {}))

    def save_if_due(self) -> None:
        if self.checkpoint and self.checkpoint.due:
            self.checkpoint.save_records()

    def _advance(self, index: int, cloning: Cloning) -> Iterator[int]:
        for interval in cloning:
            self.partly[index] = self.costs[index] * interval / cloning.problem.n_intervals
            yield interval

    def _share(self, index: int, workers: Workers, resume: bool = False) -> None:
        cloning = Cloning(self.problems[index], self.team, workers)
        if self.checkpoint and resume:
            self.checkpoint.resume(cloning)
        extras = self.evolve(index, cloning)
        self.finish(index, cloning.finish(), extras)
        self.save_if_due()

    def evolve(self, index: int, cloning: Cloning) -> Record:
        """Take a shared population through its intervals. Gives the extras for `finish`."""
        if self.checkpoint is None:
            for _ in self._advance(index, cloning):
                pass
            return {}
        self._cancellation = cancellation = Cancellation()
        with cancellation.held():
            for _ in self._advance(index, cloning):
                stopping = cancellation.reason is not None
                if self.team.allgather(int(stopping or self.checkpoint.due))[0]:
                    self.checkpoint.save_run(index, cloning)
                if stopping:
                    break
        self._cancellation = None
        return {}

    def choose_dealt(self, indices: Sequence[int]) -> Sequence[int]:
        """Choose the runs to deal out whole."""
        together = {index for bundle in bundled(self.problems, indices) for index in bundle}
        small = [
            index
            for index in indices
            if self.problems[index].n_clones <= SMALL_POPULATION
            and self._is_worth_a_thread([index])
            and index not in together
        ]
        spare = 0 if together else len(small) % self.threads
        return sorted([*together, *(small[: len(small) - spare] if self.threads > 1 else [])])

    def _is_worth_a_thread(self, indices: Sequence[int]) -> bool:
        problems = (self.problems[index] for index in indices)
        return sum(p.n_clones * p.clone_seconds for p in problems) > _WORTH_A_THREAD

    def _run_whole(self, indices: Sequence[int], together: bool, workers: Workers) -> list[Record]:
        problems = [self.problems[index] for index in indices]
        loop = Bundle(problems, workers) if together else Cloning(problems[0], Team(), workers)
        cost = sum(self.costs[index] for index in indices) / problems[0].n_intervals
        for interval in loop:
            self.partly[indices[0]] = cost * interval
        return loop.finish() if isinstance(loop, Bundle) else [loop.finish()]

    def _finish_all(self, indices: Sequence[int], records: Sequence[Record]) -> None:
        for index, record in zip(indices, records, strict=True):
            self.finish(index, record)

    def deal(self, indices: Sequence[int]) -> None:
        """Give each thread whole runs or bundles of them, while the calling thread watches."""
        bundles = bundled(self.problems, indices)
        alone = set(indices).difference(*bundles)
        jobs = sorted([(each, True) for each in bundles] + [([each], False) for each in alone])
        if self.threads == 1 or not any(self._is_worth_a_thread(own) for own, _ in jobs):
            for own, together in jobs:
                self._finish_all(own, self._run_whole(own, together, Workers(1, self.poll)))
                self.save_if_due()
            return
        stop = threading.Event()

        def obey() -> None:
            if stop.is_set():
                raise Cancelled

        pool, tasks = ThreadPoolExecutor(self.threads, "ssepld"), Tasks()
        running: dict[Future[list[Record]], list[int]] = {}
        try:
            for own, together in jobs:
                work = functools.partial(self._run_whole, own, together, Workers(1, obey))
                running[pool.submit(tasks.run, work)] = own
            while running:
                for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                    self._finish_all(running.pop(future), future.result())
                self.save_if_due()
                self.poll()
        finally:
            stop.set()
            tasks.end(running)
            pool.shutdown(cancel_futures=True)
