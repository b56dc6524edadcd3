"""Start an ipyparallel controller and MPI engines on this machine, on loopback only."""

from __future__ import annotations

import contextlib
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path

import psutil

from ssepld.errors import ClusterError
from ssepld.parallel import keeper, restore

INSTALL = (
    "Run `pip install 'ssepld[mpich]'`, which brings its own MPI, or load your site's MPI and "
    "run `pip install 'ssepld[mpi]'`."
)
_CONTROLLER = (
    *("-m", "ipyparallel.controller", "--ip=127.0.0.1", "--location=127.0.0.1", "--nodb"),
    *("--log-level=ERROR", "--IPController.broadcast_scheduler_depth=0"),
    # Engines register at the next heartbeat. The keeper, not the heart, tells if one has died.
    *("--HeartMonitor.period=1000", "--HeartMonitor.max_heartmonitor_misses=100000"),
)
_ENGINE = (
    *("-m", "ipyparallel.engine", "--mpi", "--log-level=ERROR", "--IPEngine.enable_nanny=False"),
    *("--IPEngine.max_heartbeat_misses=0", "--IPEngine.timeout=600"),
    "--IPEngine.wait_for_url_file=600",
)
#: Variables by which a launcher finds an allocation's other hosts, or takes us for a rank.
_SCHEDULERS = re.compile(
    "(IPP|SLURM|SLURMD|SRUN|PBS|LSB|LOADL|COBALT|SGE|PMI|PMIX|OMPI_COMM)_|PE_HOSTFILE|.*_HOST_?FILE"
)
_ON_THIS_MACHINE = {
    "HYDRA_LAUNCHER": "fork",
    "HYDRA_BOOTSTRAP": "fork",
    "I_MPI_HYDRA_BOOTSTRAP": "fork",
    "PYTHONIOENCODING": "ascii:backslashreplace",  # mpiexec.gforker drops a pipe at any other byte
}
#: Keep MPI's traffic in shared memory. Let Open MPI start more ranks than there are cores, and not
#: bind each to one core, where its threads and the ranks of other clusters would crowd together.
_DEFAULTS = {
    "UCX_TLS": "self,sm",
    "OMPI_MCA_btl": "^tcp",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}
#: What mpiexec.gforker and a bare Python need in order to start.
_FOR_STARTING = re.compile(
    "PATH|HOME|TMPDIR|LANG|LC_ALL|LC_CTYPE|PYTHONHOME|(DY)?LD_(LIBRARY_PATH|PRELOAD)|MPIEXEC_.*"
)


def local_environment() -> dict[str, str]:
    """Give the environment of ranks on this machine. The user's own choice of transport stands."""
    own = {key: value for key, value in os.environ.items() if not _SCHEDULERS.match(key)}
    # libfabric has shared memory only on Linux.
    fabric = {"FI_PROVIDER": "shm"} if sys.platform == "linux" else {"FI_PROVIDER": "tcp"}
    fabric["FI_TCP_IFACE"] = "lo" if sys.platform == "linux" else "lo0"
    return _DEFAULTS | fabric | own | _ON_THIS_MACHINE | {"OPENBLAS_NUM_THREADS": "1"}


def require_packages(*names: str) -> None:
    if missing := [name for name in names if not importlib.util.find_spec(name)]:
        raise ClusterError(f"A cluster needs {' and '.join(missing)}, not found here. {INSTALL}")


def find_mpiexec() -> str:
    """Give the launcher of this environment's MPI, or else of the one on the PATH."""
    if os.name == "nt":
        raise ClusterError("Engines cannot be started on Windows. Use WSL, or attach with client=.")
    require_packages("ipyparallel", "mpi4py")
    scripts = sysconfig.get_path("scripts")  # not on the PATH if the environment is not activated
    found = shutil.which("mpiexec", path=scripts) or shutil.which("mpiexec")
    if found is None:
        raise ClusterError(f"MPI is missing: there is no mpiexec. {INSTALL}")
    # MPICH's usual launcher listens on every interface. This one opens no port.
    return shutil.which(f"{found}.gforker") or found


def _on_ranks(
    mpiexec: str, n: int, command: list[str], environment: dict[str, str], folder: Path
) -> keeper.Command:
    """Give what runs a command on n ranks, in an environment of any size."""
    if not mpiexec.endswith(".gforker"):
        return [mpiexec, "-n", str(n), *command], None
    (kept := folder / "environment.json").write_text(json.dumps(environment))
    few = list(filter(_FOR_STARTING.fullmatch, environment))
    restoring = [sys.executable, "-P", "-S", restore.__file__, str(kept)]
    return [mpiexec, "-n", str(n), *restoring, *command], few


class Processes:
    """The processes of a local cluster, through their keeper."""

    def __init__(self, n: int) -> None:
        mpiexec = find_mpiexec()
        self._folder = Path(tempfile.mkdtemp(prefix="ssepld-"))
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115 (it outlives the folder)
        profile = f"--profile-dir={self._folder}"
        # Users' functions may refer to any module that this process can import.
        path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        environment = local_environment() | {"PYTHONPATH": path, "IPYTHONDIR": str(self._folder)}
        engine = [sys.executable, *_ENGINE, profile]
        commands = {
            "The controller": ([sys.executable, *_CONTROLLER, profile], None),
            "mpiexec": _on_ranks(mpiexec, n, engine, environment, self._folder),
        }
        self._keeper = subprocess.Popen(
            [sys.executable, "-P", keeper.__file__, str(self._folder), json.dumps(commands)],
            stdin=subprocess.PIPE,
            stdout=self._log,
            stderr=subprocess.STDOUT,
            bufsize=0,
            env=environment,
            start_new_session=True,  # Ctrl-C at the terminal is for the caller alone
        )
        self._family = {psutil.Process(self._keeper.pid)}
        self._ranks: dict[int, psutil.Process] = {}
        self._owner = os.getpid()

    def connection(self) -> dict[str, object] | None:
        """Give what a client needs to connect, once the controller has written it."""
        try:
            return json.loads((self._folder / "security/ipcontroller-client.json").read_text())
        except (OSError, ValueError):
            return None

    def started(self, ranks: Sequence[int]) -> None:
        """Note every process, so that one can be found after its parent has died."""
        self._family = keeper.with_descendants(self._family)
        self._ranks = {ranks.index(each.pid): each for each in self._family if each.pid in ranks}
        assert self._keeper.stdin
        with contextlib.suppress(OSError):
            self._keeper.stdin.write(b".")

    def death(self) -> str | None:
        """Say which process has died, and how, if any has."""
        dead = [rank for rank, process in self._ranks.items() if not keeper.is_alive(process)]
        if not dead and self._keeper.poll() is None:
            return None
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._keeper.wait(1)  # for mpiexec to report the signal, if it will
        alone = len(dead) == 1
        who = f"The engine of rank {dead[0]}" if alone else "An engine or the controller"
        return f"{who} died, perhaps for lack of memory.\n{self.last_words() or ''}".strip()

    def last_words(self) -> str | None:
        """Give the end of the processes' output if they have ended, and otherwise None."""
        if self._keeper.poll() is None:
            return None
        self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - 4000))
        lines = self._log.read().decode(errors="replace").splitlines()
        return "\n".join([line for line in lines if line.strip()][-15:])

    def stop(self) -> None:
        if os.getpid() != self._owner:
            return
        assert self._keeper.stdin
        self._keeper.stdin.close()
        self._keeper.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._keeper.wait(5)
        keeper.kill(self._family)  # in case the keeper itself was killed
        self._keeper.wait()
        shutil.rmtree(self._folder, ignore_errors=True)
        self._log.close()
