"""What the ranks do. A job is one batch: rank 0 takes the order and holds the news of it.

Rank 0 works on a background thread, so that its main thread can answer the driver. Jobs end on all
ranks together, however they end.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import io
import os
import pickle
import socket
import threading
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from ssepld.cloning.batch import Cancelled
from ssepld.cloning.checkpoint import Checkpoint
from ssepld.cloning.limits import cpu_quota
from ssepld.cloning.memory import require_memory
from ssepld.cloning.problem import Problem, Record
from ssepld.errors import ClusterError, InputError
from ssepld.models.base import Model
from ssepld.parallel.exchange import MpiTeam
from ssepld.parallel.sharing import SharedBatch
from ssepld.parallel.wire import Stopped
from ssepld.results.files import writable_path

_SPIN_SECONDS, _CROWDED_SPIN_SECONDS = 1e-2, 1e-4


@functools.lru_cache(maxsize=16)
def _model(packed: bytes) -> Any:
    """Unpack a model. One that was seen before keeps its compiled rules."""
    return pickle.loads(packed)


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Model):
            return _model, (cloudpickle.dumps(value),)
        return super().reducer_override(value)


@dataclass(frozen=True)
class Order:
    """A batch, and how to run it."""

    problems: Sequence[Problem]
    threads: int
    exchange: str
    spread: bool | None
    checkpoint: Path | None
    checkpoint_every: float

    def pack(self) -> bytes:
        """Pickle the order. Whatever its problems have in common is written once."""
        try:
            _Packer(packed := io.BytesIO()).dump(self)
        except Exception as error:
            raise InputError(
                f"The model, guide or observables cannot be sent to the cluster ({error}). Keep "
                "open files, locks and the like out of the functions, or leave cluster out."
            ) from error
        return packed.getvalue()


@dataclass(frozen=True)
class Failure:
    """An exception on one rank, in a form that any process can read."""

    rank: int
    summary: str
    trace: str
    pickled: bytes

    @classmethod
    def of(cls, rank: int, error: BaseException) -> Failure:
        pickled = b""
        with contextlib.suppress(Exception):
            pickled = cloudpickle.dumps(error)
        trace = "".join(traceback.format_exception(error))
        return cls(rank, f"{type(error).__name__}: {error}".rstrip(": ."), trace, pickled)


@dataclass
class News:
    """What has happened since the driver last asked."""

    fraction: float = 0.0
    records: dict[int, Record] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    finished: bool = False
    failure: Failure | None = None
    #: Whether the failure has left other ranks waiting for ever.
    fatal: bool = False


class Job:
    """Rank 0's side of one job. It cancels itself if no one asks for ``patience`` seconds."""

    def __init__(self, order: bytes, patience: float, previous: Job | None) -> None:
        self._news, self._lock, self.cancelled = News(), threading.Lock(), False
        self._patience, self._asked = patience, time.monotonic()
        if previous:
            previous.cancelled = True
        before = previous._thread if previous else None
        self._thread: threading.Thread = threading.Thread(
            target=self._work, args=(order, before), name="ssepld", daemon=True
        )
        self._thread.start()

    def _work(self, order: bytes, before: threading.Thread | None) -> None:
        if before:
            before.join()
        try:
            failure, fatal = _take_part(_team(), order, self), False
        except BaseException as error:
            failure, fatal = Failure.of(0, error), True
        with self._lock:
            self._news.finished, self._news.failure, self._news.fatal = True, failure, fatal

    def report(self, fraction: float) -> None:
        self._news.fraction = fraction
        if self.cancelled:
            raise Cancelled
        if time.monotonic() - self._asked > self._patience:
            raise ClusterError(
                f"The engines heard nothing from their client for {self._patience:g} s, and gave "
                "up. Call again; with checkpoint=, no work is lost."
            )

    def deliver(self, index: int, record: Record) -> None:
        with self._lock:
            self._news.records[index] = record

    def warn(self, message: str) -> None:
        with self._lock:
            self._news.warnings.append(message)

    def news(self, cancel: bool, seconds: float) -> News:
        """Wait up to ``seconds`` for the job to end, and hand over what is new."""
        self._asked, self.cancelled = time.monotonic(), self.cancelled or cancel
        self._thread.join(seconds)
        with self._lock:
            news, self._news = self._news, dataclasses.replace(self._news, records={}, warnings=[])
        return news


def _take_part(team: MpiTeam, order: bytes, job: Job | None) -> Failure | None:
    """Run one batch, and give the first rank's failure, if any. Raises only if it is fatal."""
    failure, order = None, team.broadcast(order)
    if not order:
        raise SystemExit(0)
    try:
        _run(team, pickle.loads(order), job)
        team.roll_call()
    except BaseException as error:
        if not team.in_step:
            raise
        if not isinstance(error, Stopped | Cancelled):
            failure = Failure.of(team.rank, error)
        team.stop()
    return next(filter(None, team.allgather(failure)), None)


def _run(team: MpiTeam, order: Order, job: Job | None) -> None:
    def ignore(*details: Any) -> None:
        pass

    if job:
        require_memory(order.problems, meet().hosts)
        if order.checkpoint:
            writable_path("checkpoint", order.checkpoint)
    report, deliver, warn = (job.report, job.deliver, job.warn) if job else (ignore,) * 3
    path, team.scheme = order.checkpoint, order.exchange
    checkpoint = Checkpoint(path, order.checkpoint_every, warn) if path else None
    batch = SharedBatch(order.problems, team, order.threads, report, deliver, checkpoint)
    batch.spread = order.spread
    batch.run()


@dataclass
class _Place:
    """This process's place among the ranks."""

    comm: Any
    hosts: int
    spin: float
    job: Job | None = None
    jobs: int = 0


@functools.cache
def meet() -> _Place:
    """Make a communicator that no one else uses. Every rank calls this before its first job."""
    from mpi4py import MPI

    comm, request = MPI.COMM_WORLD.Idup()
    while not request.Test():
        time.sleep(0.002)
    # Rank 0 calls MPI from its job's thread, though never from two threads at once.
    if MpiTeam(comm, 0).allgather(int(MPI.Query_thread()))[0] < MPI.THREAD_SERIALIZED:
        raise ClusterError(
            "This MPI may be called only from the main thread, and ssepld needs "
            "MPI_THREAD_SERIALIZED or more. Leave mpi4py's thread level at its default (unset "
            "MPI4PY_RC_THREAD_LEVEL and MPI4PY_RC_THREADS), or load an MPI that supports threads."
        )
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    host = socket.gethostname()
    ranks = MpiTeam(comm, 0).allgather([host, cores or range(os.cpu_count() or 1)])
    here = [cores for name, cores in ranks if name == host]
    crowded = len(here) > min(len(set().union(*here)), cpu_quota())
    hosts = len({name for name, _ in ranks})
    return _Place(comm, hosts, _CROWDED_SPIN_SECONDS if crowded else _SPIN_SECONDS)


def _team() -> MpiTeam:
    return MpiTeam(meet().comm, meet().spin)


def serve() -> None:
    """On a rank other than 0, take part in the next job. An empty order raises SystemExit."""
    _take_part(_team(), b"", None)


def dismiss() -> None:
    """On rank 0, let the job end, and then send the empty order."""
    while meet().job and not ask(meet().jobs, True, 1).finished:
        pass
    _team().broadcast(b"")


def begin(order: bytes, patience: float) -> int:
    """On rank 0, start a job in place of any other. Gives its number."""
    place = meet()
    place.job, place.jobs = Job(order, patience, place.job), place.jobs + 1
    return place.jobs


def ask(number: int, cancel: bool, seconds: float) -> News:
    """On rank 0, give the news of a job."""
    place = meet()
    if place.job is None or number != place.jobs:
        error = ClusterError("Another client has taken over these engines. Use one at a time.")
        return News(finished=True, failure=Failure.of(0, error))
    return place.job.news(cancel, seconds)
