"""Nothing hangs, nothing is left running, and every failure says what happened."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from cluster_support import alive, descendants, need_mpi
from resume_support import FULL, NO_HANG, Stop, assert_same_bits, python, wait_until

import ssepld
from ssepld.errors import ClusterError, InputError, Interrupted
from ssepld.models.base import Guide
from ssepld.parallel import launch

pytestmark = pytest.mark.slow

MODEL = ssepld.SSEP(L=12)
QUICK = FULL | {"t_obs": 5}
ENDLESS = {"lam": 20, "n_clones": 2000, "t_obs": 1e6, "dt": 1, "seed": 1, "n_lines": 0}


def assert_usable(engines):
    assert_same_bits(ssepld.run(MODEL, **QUICK, cluster=engines), ssepld.run(MODEL, **QUICK))


def failing_guide(rank, calls, error):
    """Give a guide that raises on one rank, after it has been called some times."""
    left = [calls]

    def log_h(rows):
        from mpi4py import MPI

        left[0] -= 1
        if MPI.COMM_WORLD.rank == rank and left[0] < 0:
            raise error
        return np.zeros(len(rows))

    return Guide("failing", log_h)


@contextlib.contextmanager
def strike(action, when=0.0):
    """Give a progress function that acts once the run is under way, and the time of that."""
    times = []

    def progress(fraction):
        if fraction > when and not times:
            times.append(time.monotonic())
            action()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        yield progress, times
    finally:
        signal.signal(signal.SIGINT, previous)


def ctrl_c():
    threading.Timer(0, os.kill, [os.getpid(), signal.SIGINT]).start()


@pytest.mark.parametrize("spread", [True, False])
def test_ctrl_c_stops_every_rank(cluster, tmp_path, spread):
    engines = cluster(3, spread=spread)
    assert_usable(engines)
    options = {"checkpoint": tmp_path / "c"} if spread else {"n_runs": 3}
    with strike(ctrl_c) as (progress, times), pytest.raises(KeyboardInterrupt):
        ssepld.run(MODEL, **ENDLESS, **options, cluster=engines, progress=progress)
    engines._link.client[:].apply_sync(int)  # ranks other than 0 answer only once they have stopped
    assert time.monotonic() - times[0] < NO_HANG
    assert not spread or np.load(tmp_path / "c")["history/done"] > 0
    assert_usable(engines)


def test_a_long_interval_does_not_delay_a_cancellation(cluster):
    engines, call = (
        cluster(2),
        ENDLESS | {"lam": 0, "n_clones": 10**7, "dt": 1e5},
    )  # an hour for one interval
    began = time.monotonic()

    def progress(fraction):
        if time.monotonic() > began + 0.5:
            raise Stop

    with pytest.raises(Stop):
        ssepld.run(MODEL, **call, cluster=engines, progress=progress)
    engines._link.client[:].apply_sync(int)
    assert time.monotonic() - began < NO_HANG
    assert_usable(engines)


def test_an_interrupted_sweep_gives_its_finished_points(cluster):
    call = ENDLESS | {"t_obs": [10, 1e6], "n_runs": 2}
    with strike(ctrl_c, when=1e-4) as (progress, _), pytest.raises(Interrupted) as caught:
        ssepld.sweep(MODEL, **call, cluster=cluster(2, spread=False), progress=progress)
    assert caught.value.partial.psi.notnull().values.tolist() == [[True, True], [False, False]]


def test_cancelling_again_and_again(cluster):
    engines = cluster(3)
    for calls in range(2, 8):
        left = iter(range(calls, -1, -1))
        with pytest.raises(ZeroDivisionError):
            ssepld.run(MODEL, **ENDLESS, cluster=engines, progress=lambda _, n=left: 1 / next(n))
    assert_usable(engines)


@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize(
    ("exchange", "spread"), [("totals", True), ("one_per_message", True), ("totals", False)]
)
def test_an_exception_on_one_rank(cluster, rank, exchange, spread):
    engines, guide = cluster(3, exchange, spread), failing_guide(rank, 5, KeyError("no such site"))
    began = time.monotonic()
    with pytest.raises(ClusterError, match=f"Rank {rank} failed with KeyError.*no such") as caught:
        ssepld.run(MODEL, **ENDLESS, n_runs=3, guide=guide, cluster=engines)
    assert time.monotonic() - began < NO_HANG
    assert isinstance(caught.value.__cause__, KeyError)
    assert "in log_h" in caught.value.__notes__[0]
    assert_usable(engines)


def test_the_packages_own_errors_keep_their_type(cluster):
    guide = Guide("broken", lambda rows: np.full(len(rows), np.nan))
    with pytest.raises(InputError, match="weights are not finite"):
        ssepld.run(MODEL, **ENDLESS, guide=guide, cluster=cluster(3))
    assert_usable(cluster(3))


def test_what_cannot_be_sent_is_refused(cluster):
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent to the cluster"):
        ssepld.run(MODEL, **QUICK | {"observe": lambda _: lock.locked()}, cluster=cluster(2))


def test_only_loopback_is_listened_on(cluster):
    processes = cluster(2)._link._processes._family
    # Open MPI's own launcher listens on every interface, whatever it is told.
    processes = [each for each in processes if not each.exe().endswith(("orterun", "prte"))]
    sockets = [each for process in processes for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


@pytest.fixture
def own_cluster():
    """Give a cluster to ruin, and check afterwards that nothing of it is left."""
    need_mpi()
    before = descendants()
    with ssepld.Cluster(2, spread=True) as engines:
        processes, folder = descendants() - before, engines._link._processes._folder
        yield engines
    assert len(processes) >= 5
    assert (alive(processes), folder.exists()) == ([], False)
    with pytest.raises(ClusterError, match="Start a new cluster"):
        ssepld.run(MODEL, **QUICK, cluster=engines)


def test_a_killed_engine(own_cluster):
    pid = own_cluster._link.client[1].apply_sync(os.getpid)
    with (
        strike(lambda: os.kill(pid, signal.SIGKILL)) as (progress, times),
        pytest.raises(ClusterError, match="engine of rank 1 died"),
    ):
        ssepld.run(MODEL, **ENDLESS, cluster=own_cluster, progress=progress)
    assert time.monotonic() - times[0] < NO_HANG
    assert own_cluster.closed


def test_a_failure_in_the_middle_of_an_exchange(own_cluster):
    own_cluster._link.client[1].execute(
        "import ssepld.parallel.wire as wire\n"
        "def fail(*arguments): raise MemoryError('no room for clones')\n"
        "wire.Wire.send_clones = wire.Wire.receive_clones = fail",
        block=True,
    )
    with pytest.raises(ClusterError, match="no room for clones"):
        ssepld.run(MODEL, **ENDLESS, cluster=own_cluster)
    assert own_cluster.closed


KERNEL = """
import json, sys, ssepld
def progress(fraction):
    if fraction:
        print("running", flush=True)
ssepld.run(ssepld.SSEP(12), **json.loads(sys.argv[1]), cluster=ssepld.Cluster(2), progress=progress)
"""


def test_a_killed_kernel_leaves_nothing():
    need_mpi()
    with python(KERNEL, json.dumps(ENDLESS), stdout=subprocess.PIPE) as kernel:
        try:
            assert kernel.stdout.readline() == b"running\n"
            processes = descendants(kernel.pid)
        finally:
            kernel.kill()
    assert len(processes) >= 5
    wait_until(lambda: not alive(processes))


def start_in_vain(expected):
    """Try to start a cluster, and check that every process that appeared is gone."""
    before, seen, done = descendants(), set(), threading.Event()

    def watch():
        while not done.wait(0.05):
            with contextlib.suppress(psutil.Error):
                seen.update(descendants() - before)

    (watcher := threading.Thread(target=watch)).start()
    try:
        with expected:
            ssepld.Cluster(2)
    finally:
        done.set()
        watcher.join()
    assert seen
    assert alive(seen) == []


def test_a_failed_start(monkeypatch, tmp_path):
    need_mpi()
    (mpiexec := tmp_path / "mpiexec").write_text("#!/bin/sh\nsleep 1; echo no slots; exit 3\n")
    mpiexec.chmod(0o755)
    monkeypatch.setattr(launch, "find_mpiexec", lambda: str(mpiexec))
    start_in_vain(pytest.raises(ClusterError, match=r"(?s)failed to start.*no slots.*status 3"))


def test_ctrl_c_during_the_start():
    need_mpi()
    with strike(None):
        threading.Timer(1, ctrl_c).start()
        start_in_vain(pytest.raises(KeyboardInterrupt))


def test_a_missing_mpi_library(monkeypatch, tmp_path):
    need_mpi()
    monkeypatch.setenv("MPI4PY_LIBMPI", str(tmp_path / "libmpi.so"))
    start_in_vain(pytest.raises(ClusterError, match=r"no MPI library.*ssepld\[mpich\]"))


def test_a_missing_mpiexec(monkeypatch):
    need_mpi()
    monkeypatch.setattr(launch.shutil, "which", lambda *arguments, **options: None)
    with pytest.raises(ClusterError, match=r"no mpiexec.*ssepld\[mpich\]"):
        ssepld.Cluster(2)


def test_missing_packages(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(ClusterError, match=r"needs .*mpi4py.*ssepld\[mpich\]"):
        ssepld.Cluster(2)
