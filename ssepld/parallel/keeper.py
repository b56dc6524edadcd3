"""A small process that starts a local cluster, and sees that nothing of it is left behind.

It runs the controller and ``mpiexec``. When either ends, or its own parent closes the pipe or dies,
it kills them with all their descendants, and removes their folder. It is run as a script, so that
it loads nothing else of the package.
"""

from __future__ import annotations

import contextlib
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path

import psutil

#: The words of a command, and the names of the environment variables that it inherits, unless all.
Command = tuple[list[str], list[str] | None]


def with_descendants(processes: Iterable[psutil.Process]) -> set[psutil.Process]:
    family: set[psutil.Process] = set()
    for process in processes:
        if process not in family:
            with contextlib.suppress(psutil.Error):
                family.update([process, *process.children(recursive=True)])
    return family


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def kill(processes: Iterable[psutil.Process]) -> None:
    """Kill these processes and their descendants, and wait until they are gone."""
    family, deadline = with_descendants(processes), time.monotonic() + 5
    for process in family:
        with contextlib.suppress(psutil.Error):
            process.kill()
    while any(map(is_alive, family)) and time.monotonic() < deadline:
        time.sleep(0.01)


def keep(folder: Path, commands: dict[str, Command]) -> None:
    """Run the commands. One byte from the parent says that they have finished starting."""
    parent, children, starting = os.getppid(), {}, True
    family: set[psutil.Process] = set()
    signal.signal(signal.SIGTERM, lambda *details: sys.exit())
    try:
        for name, (words, inherited) in commands.items():
            only = None if inherited is None else {key: os.environ[key] for key in inherited}
            children[name] = subprocess.Popen(
                words, stdin=subprocess.DEVNULL, env=only, process_group=0
            )
        while os.getppid() == parent:  # a fork of the parent may hold the pipe open
            if starting:
                family |= set(psutil.Process().children(recursive=True))
            if select.select([0], [], [], 0.2 if starting else 0.5)[0]:
                if not os.read(0, 1):
                    break
                family, starting = family | set(psutil.Process().children(recursive=True)), False
            for name, child in children.items():
                if child.poll() is not None:
                    print(f"{name} ended with status {child.returncode}.", flush=True)
                    return
    except OSError as error:
        print(error, flush=True)
    finally:
        family = with_descendants([*psutil.Process().children(), *family])
        for child in children.values():  # this catches a process that was forked a moment ago
            with contextlib.suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
        kill(family)
        for child in children.values():
            child.wait()
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    keep(Path(sys.argv[1]), json.loads(sys.argv[2]))
