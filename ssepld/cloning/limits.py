"""The memory that this process may still take: the machine's, its job's, and its own limits."""

from __future__ import annotations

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


def _left_in_groups() -> Iterator[int]:
    """Look at this process's control group and all above it, in version 2 and in version 1."""
    for line in ["0::/", *_text(_OWN_GROUPS).splitlines()]:
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (_ROOT / "memory", "limit_in_bytes") if controllers else (_ROOT, "max")
        own = PurePosixPath(group.lstrip("/"))
        for folder in (root / each for each in (own, *own.parents)):
            if (limit := _text(folder / f"memory.{name}").strip()).isdecimal():
                # Cached files count towards the usage, but give way.
                held = re.search(r"^(?:anon|total_rss) (\d+)", _text(folder / "memory.stat"), re.M)
                yield int(limit) - (int(held[1]) if held else 0)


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
