"""The memory and CPU time that this process may take: the machine's, its job's, and its own limits.

Containers and schedulers limit a job through control groups. These nest, the limits of all that lie
above a process bind it, and their files have other names in version 1 than in version 2.
"""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_ROOT, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""


def _groups(controller: str) -> Iterator[Path]:
    """Give the folders of this process's control group and all above it, in both versions."""
    for line in ["0::/", *_text(_OWN_GROUPS).splitlines()]:
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if controllers and controller not in controllers.split(","):
            continue
        own = PurePosixPath(group.lstrip("/"))
        # Version 1 mounts a controller under its own name, or together with others: cpu,cpuacct.
        for mount in {controller, controllers} if controllers else {""}:
            yield from (_ROOT / mount / each for each in (own, *own.parents))


def _held(folder: Path) -> int:
    """Give a group's memory that cannot give way. Cached files can, but those in tmpfs cannot."""
    sizes = dict(re.findall(r"^(\w+) (\d+)", _text(folder / "memory.stat"), re.M))

    def total(*names: str) -> int:  # in version 1, only "total_" includes the groups below
        return sum(int(sizes.get(f"total_{name}", sizes.get(name, 0))) for name in names)

    # Older kernels do not report shmem, but keep its pages on the anonymous lists.
    return max(total("anon", "rss", "shmem"), total("active_anon", "inactive_anon", "unevictable"))


def _left_in_groups() -> Iterator[int]:
    for folder in _groups("memory"):
        limit = _text(folder / "memory.max") or _text(folder / "memory.limit_in_bytes")
        if limit.strip().isdecimal():
            yield int(limit) - _held(folder)


def _left_under_ulimit() -> Iterator[int]:
    if sys.platform == "linux":  # other systems do not enforce these
        import resource

        used = psutil.Process().memory_info()
        for kind, size in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - size


def available_bytes() -> int:
    """Give the least of what the machine, the control groups and ``ulimit`` leave free."""
    free = int(psutil.virtual_memory().available)
    return max(0, min([free, *_left_in_groups(), *_left_under_ulimit()]))


def cpu_quota() -> float:
    """Give the cores' worth of time that the control groups allow. Without a quota it is inf."""
    least = math.inf
    for folder in _groups("cpu"):
        first_version = (_text(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period"))
        text = _text(folder / "cpu.max") or " ".join(first_version)
        if numbers := re.fullmatch(r"([1-9]\d*)\s+([1-9]\d*)\s*", text):  # not "max", nor -1
            least = min(least, int(numbers[1]) / int(numbers[2]))
    return least
