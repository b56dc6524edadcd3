"""What the tests and benchmarks of clusters share."""

import subprocess
import sys

import psutil
from support import require

from ssepld.errors import ClusterError
from ssepld.parallel import keeper, launch


def need_mpi():
    try:
        launch.find_mpiexec()
    except ClusterError:
        require(False, "MPI")


def mpiexec(n, *arguments, **options):
    """Start ``python ARGUMENTS`` on n ranks of this machine, with no port open to the network."""
    need_mpi()
    command = [launch.find_mpiexec(), "-n", str(n), sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    environment = launch.local_environment() | {"PYTHONIOENCODING": "utf-8"}
    return subprocess.Popen(command, text=True, **pipes | {"env": environment} | options)


def descendants(pid=None):
    return set(psutil.Process(pid).children(recursive=True))


def alive(processes):
    return list(filter(keeper.is_alive, processes))
