"""Engines that the user started: they are checked, used, and left running."""

import contextlib
import logging
import os
import signal
import time

import pytest
from cluster_support import descendants, need_mpi
from resume_support import FULL, NO_HANG, assert_same_bits

import ssepld
from ssepld.errors import ClusterError
from ssepld.parallel import engines as engines_module
from ssepld.parallel import keeper, launch

MODEL = ssepld.SSEP(L=12)
QUICK = FULL | {"t_obs": 5}
ENDLESS = {"lam": 20, "n_clones": 2000, "t_obs": 1e6, "dt": 1, "seed": 1, "n_lines": 0}


@pytest.fixture
def users_engines(monkeypatch, tmp_path):
    """Start two engines as a user of ipyparallel would, under the profile "mine"."""
    need_mpi()
    import ipyparallel
    from traitlets.config import Config

    for name, value in (launch.local_environment() | {"IPYTHONDIR": str(tmp_path)}).items():
        monkeypatch.setenv(name, value)
    config, before, clients = Config(), descendants(), []
    config.MPIEngineSetLauncher.mpi_cmd = [launch.find_mpiexec()]

    def start(launcher):
        theirs = ipyparallel.Cluster(
            n=2,
            engines=launcher,
            profile="mine",
            cluster_id="",
            config=config,
            controller_ip="127.0.0.1",
            controller_location="127.0.0.1",
            controller_args=["--HeartMonitor.period=1000"],
            delay=0,
            log_level=logging.CRITICAL,
            shutdown_atexit=False,
        )
        clients.append(theirs.start_and_connect_sync())
        return clients[0]

    yield start
    for client in clients:
        client.close()
    keeper.kill(descendants() - before)


@pytest.mark.slow
def test_attaching_leaves_engines_running_until_one_is_killed(users_engines, monkeypatch):
    client, expected = users_engines("mpi"), ssepld.run(MODEL, **QUICK)
    for where in ({"client": client}, {"profile": "mine"}):
        with ssepld.Cluster(**where, spread=True) as engines:
            assert engines.n == 2
            assert_same_bits(ssepld.run(MODEL, **QUICK, cluster=engines), expected)
    pids = client[:].apply_sync(os.getpid)

    engines = ssepld.Cluster(client=client, spread=True)
    with monkeypatch.context() as patch, pytest.raises(ClusterError, match="heard nothing"):
        patch.setattr(engines_module, "_PATIENCE_SECONDS", 0.3)
        ssepld.run(MODEL, **ENDLESS, cluster=engines, progress=lambda done: done and time.sleep(1))

    killed = []

    def kill(fraction):
        if fraction and not killed:
            killed.append(time.monotonic())
            os.kill(pids[1], signal.SIGKILL)

    with pytest.raises(ClusterError, match="died"):
        ssepld.run(MODEL, **ENDLESS, cluster=engines, progress=kill)
    assert time.monotonic() - killed[0] < NO_HANG


@pytest.mark.slow
def test_engines_that_share_no_communicator(users_engines):
    client = users_engines("local")
    with pytest.raises(ClusterError, match="do not share one MPI communicator"):
        ssepld.Cluster(client=client)
    assert client[:].apply_sync(int) == [0, 0]


@contextlib.contextmanager
def altered(engine, change, undo):
    engine.execute(f"import sys, ssepld; {change}", block=True)
    try:
        yield
    finally:
        engine.execute(undo, block=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "undo", "message"),
    [
        (
            "ssepld.__version__ = '0.0.1'",
            "ssepld.__version__ = ssepld._version.__version__",
            r"Engine 1 has ssepld version 0\.0\.1",
        ),
        ("sys.modules['ssepld'] = None", "sys.modules['ssepld'] = ssepld", "cannot import ssepld"),
        (
            "kept, sys.modules['mpi4py.MPI'] = sys.modules['mpi4py.MPI'], None",
            "sys.modules['mpi4py.MPI'] = kept",
            "MPI is missing on the engines",
        ),
    ],
)
def test_engines_with_other_software(cluster, change, undo, message):
    client = cluster(2)._link.client
    with altered(client[1], change, undo), pytest.raises(ClusterError, match=message):
        ssepld.Cluster(client=client)


def test_a_profile_that_is_not_running(monkeypatch, tmp_path):
    need_mpi()
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    with pytest.raises(ClusterError, match="No ipyparallel controller answers"):
        ssepld.Cluster(profile="nobody")
