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
import stat
import sys
import traceback
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

import psutil

from ssepld.errors import ClusterError, InputError
from ssepld.parallel import job
from ssepld.parallel.cluster import Cluster
from ssepld.parallel.driver import TICK_SECONDS, Link
from ssepld.parallel.launch import INSTALL
from ssepld.results.text import SPELT

#: An mpiexec inherits the variables of any srun around it, so those that srun may set come last.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_LAUNCHERS = re.compile("mpiexec|mpirun|hydra|orte|prte|slurmstepd")
#: How long a rank outlives a signal. Some launchers send one because another rank has died.
_LAST_SECONDS = 8


class _Ancestry(NamedTuple):
    #: The name of the nearest launcher above this process, or nothing.
    launcher: str
    #: Whether a process between the two has a terminal.
    terminal: bool


def _ancestry() -> _Ancestry:
    """Look for the launcher, through any number of wrappers such as scripts and ``timeout``."""
    terminal = False
    with contextlib.suppress(psutil.Error):
        for parent in psutil.Process().parents():
            if _LAUNCHERS.match(name := parent.name()):
                return _Ancestry(name, terminal)
            terminal = terminal or (os.name == "posix" and parent.terminal() is not None)
    return _Ancestry("", terminal)


def _is_typed_into_srun(size: str) -> bool:
    """Say whether a size is only that of ``srun --pty``, whose shell runs us alone.

    A launcher that is typed into that shell hands on its variables. But the ranks of an mpiexec
    descend from it, and those of another srun have no terminal.
    """
    if "SLURM_PTY_PORT" not in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ:
        return False
    if os.environ.get("SLURM_STEP_NUM_TASKS", size) != size:
        return False
    launcher, terminal = _ancestry()
    return terminal if launcher == "slurmstepd" else not launcher


def _launched_ranks() -> int:
    size = next(filter(str.isdecimal, (os.environ.get(name, "") for name in _SIZE_VARIABLES)), "1")
    return 1 if _is_typed_into_srun(size) else int(size)


def _require_line_to_launcher() -> None:
    """Refuse to start MPI without the socket that the launcher left open, as MPI would crash."""
    number = os.environ.get("PMI_FD", "")
    if not number.isdecimal() or "OMPI_COMM_WORLD_SIZE" in os.environ:
        return
    with contextlib.suppress(OSError):
        if stat.S_ISSOCK(os.fstat(int(number)).st_mode):
            return
    raise ClusterError(
        f"The ranks cannot find each other: a wrapper has closed file descriptor {number} "
        "(PMI_FD), which leads to the launcher. In Python, give subprocess close_fds=False."
    )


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
    _require_line_to_launcher()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ClusterError(f"MPI is missing on these {size} ranks ({error}). {INSTALL}") from error
    if MPI.COMM_WORLD.size != size:
        raise ClusterError(
            f"The {size} processes do not share one MPI communicator. Launch them with the mpiexec "
            "of the MPI that mpi4py uses, or give srun its --mpi option."
        )
    try:
        rank = job.meet().comm.rank
    except ClusterError:
        if MPI.COMM_WORLD.rank:  # all have met the same error, and rank 0 reports it
            raise SystemExit(2) from None
        raise
    if any(command != sys.argv[1:] for command in MPI.COMM_WORLD.allgather(sys.argv[1:])):
        raise InputError("The ranks were given different options. Give them all the same.")
    if _ancestry().launcher.endswith("gforker"):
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
