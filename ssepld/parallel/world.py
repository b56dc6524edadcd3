"""Ranks that ``mpiexec`` started, each as a copy of one command.

Rank 0 carries on as the program, and the others serve its jobs. So only one process draws a seed,
reads the clock, prints and saves.
"""

from __future__ import annotations

import contextlib
import io
import math
import os
import re
import signal
import sys
import traceback
from collections.abc import Iterator
from typing import NoReturn

import psutil

from ssepld.errors import ClusterError, InputError
from ssepld.parallel import job
from ssepld.parallel.cluster import Cluster
from ssepld.parallel.driver import TICK_SECONDS, Link
from ssepld.parallel.launch import INSTALL
from ssepld.results.text import SPELT

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHERS = re.compile("mpiexec|mpirun|hydra|orte|prte")
#: How long a rank outlives a signal. Some launchers send one because another rank has died.
_LAST_SECONDS = 8


def _is_typed_into_srun() -> bool:
    """Say whether the sizes are only those of ``srun --pty``, whose shell runs us alone."""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    names = []
    with contextlib.suppress(psutil.Error):
        names = [parent.name() for parent in psutil.Process().parents()[:2]]
    return names[:1] != ["slurmstepd"] and not any(map(_LAUNCHERS.match, names))


def _launched_ranks() -> int:
    if _is_typed_into_srun():
        return 1
    sizes = (os.environ.get(name, "") for name in _SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdecimal()), 1)


def _abort(message: str) -> NoReturn:
    print(f"error: {message}", file=sys.stderr, flush=True)
    job.meet().comm.Abort(2)
    raise SystemExit(2)


class _World(Link):
    def begin(self, order: bytes) -> None:
        self._number = job.begin(order, math.inf)

    def hear(self, cancel: bool, seconds: float) -> job.News | None:
        return job.ask(self._number, cancel, TICK_SECONDS)

    def abandon(self, reason: str) -> None:
        _abort(f"Rank 0 failed with {reason}")


class _WorldCluster(Cluster):
    def __init__(self, size: int, exchange: str) -> None:
        self.exchange, self.spread, self._link = exchange, None, _World()
        self._link.size = size


def _serve(rank: int) -> NoReturn:
    for number in (signal.SIGINT, signal.SIGTERM):  # rank 0 decides, unless it is gone
        signal.signal(number, lambda *details: _die_soon())
    while True:
        try:
            job.serve()
        except Exception:
            _abort(f"Rank {rank} failed.\n{traceback.format_exc()}")


def _die_soon() -> None:
    if hasattr(signal, "alarm"):
        signal.alarm(_LAST_SECONDS)


def _terminate(*details: object) -> None:
    """Treat the end of a batch job's time as Ctrl-C, which writes a last checkpoint."""
    signal.raise_signal(signal.SIGINT)


@contextlib.contextmanager
def launched_cluster(exchange: str) -> Iterator[Cluster | None]:
    """Give rank 0 the ranks as a cluster, or None without mpiexec. The other ranks exit here."""
    size = _launched_ranks()
    if size == 1:
        yield None
        return
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ClusterError(f"MPI is missing on these {size} ranks ({error}). {INSTALL}") from error
    if MPI.COMM_WORLD.size != size:
        raise ClusterError(
            f"The {size} processes do not share one MPI communicator. Launch them with the mpiexec "
            "of the MPI that mpi4py uses, or give srun its --mpi option."
        )
    rank = job.meet().comm.rank
    if any(command != sys.argv[1:] for command in MPI.COMM_WORLD.allgather(sys.argv[1:])):
        raise InputError("The ranks were given different options. Give them all the same.")
    if (parent := psutil.Process().parent()) and parent.name().endswith("gforker"):
        for stream in (sys.stdout, sys.stderr):  # this launcher drops a pipe at any other byte
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="ascii", errors=SPELT)
    if rank:
        _serve(rank)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a batch shell leaves it ignored
    signal.signal(signal.SIGTERM, _terminate)
    try:
        yield _WorldCluster(size, exchange)
    except KeyboardInterrupt:
        _die_soon()
        raise
    finally:
        job.dismiss()
