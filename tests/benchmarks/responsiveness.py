"""How soon a cluster stops after Ctrl-C, and reports a failed or a dead engine. Half a minute."""

import os
import signal
import time

from harness import store

import ssepld
from ssepld.errors import ClusterError
from ssepld.models.base import Guide

MODEL = ssepld.SSEP(12)
ENDLESS = {"lam": 20, "n_clones": 2000, "t_obs": 1e6, "dt": 1, "seed": 1, "n_lines": 0}
TARGETS = {"ctrl_c": 2, "ctrl_c_in_a_long_interval": 2, "exception": 10, "killed_engine": 10}


def delay(engines, action, **changes):
    """Act once a run is under way; give the seconds until every living rank has stopped."""
    began, acted = time.monotonic(), []

    def progress(fraction):
        if not acted and time.monotonic() > began + 1:
            acted.append(time.monotonic())
            action()

    try:
        ssepld.run(MODEL, **ENDLESS | changes, cluster=engines, progress=progress)
    except (KeyboardInterrupt, ClusterError):
        if not engines.closed:
            engines._link.client[:].apply_sync(int)
    return time.monotonic() - (acted or [began])[0]


def ctrl_c():
    raise KeyboardInterrupt


if __name__ == "__main__":
    with ssepld.Cluster(2, spread=True) as engines:
        ssepld.run(MODEL, **ENDLESS | {"t_obs": 5}, cluster=engines)  # compiles
        pid = engines._link.client[1].apply_sync(os.getpid)
        seconds = {
            "ctrl_c": delay(engines, ctrl_c),
            "ctrl_c_in_a_long_interval": delay(engines, ctrl_c, lam=0, n_clones=10**6, dt=1e4),
            "exception": delay(engines, lambda: None, guide=Guide("failing", lambda rows: 1 / 0)),
            "killed_engine": delay(engines, lambda: os.kill(pid, signal.SIGKILL)),
        }
    store("responsiveness", {"seconds": seconds, "targets": TARGETS})
