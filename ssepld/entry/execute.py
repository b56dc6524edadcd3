"""Where problems are run: on this process's threads, or on a cluster."""

from __future__ import annotations

import contextlib
import secrets
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from ssepld import checks
from ssepld.cloning.batch import run_batch, terminable, usable_cores
from ssepld.cloning.checkpoint import Checkpoint, stored_seed
from ssepld.cloning.claim import claimed
from ssepld.cloning.memory import require_memory
from ssepld.cloning.problem import Problem, Record
from ssepld.compiled.interrupts import interruptible
from ssepld.errors import InputError
from ssepld.parallel import Cluster
from ssepld.parallel.job import Order
from ssepld.results.files import writable_path


class Executor:
    """The checked arguments that say where and how to run. None of them changes a result."""

    def __init__(
        self, threads: Any, cluster: Any, checkpoint: Any = None, checkpoint_every: Any = 30
    ) -> None:
        if not (cluster is None or isinstance(cluster, Cluster)):
            raise InputError(
                f"cluster={cluster!r} is not a Cluster. Give ssepld.Cluster(n=...), or wrap an "
                "ipyparallel client as ssepld.Cluster(client=...)."
            )
        self._cluster: Cluster | None = cluster
        default = 1 if cluster else usable_cores()
        #: Threads in each process, and in all of them together.
        self.threads = default if threads is None else checks.integer("threads", threads, 1, 1024)
        self.cores = self.threads * (cluster.n if cluster else 1)
        self._every = checks.positive("checkpoint_every", checkpoint_every)
        self.path = None if checkpoint is None else writable_path("checkpoint", checkpoint)

    @contextlib.contextmanager
    def working(self, checkpoint: Path | None) -> Iterator[None]:
        """Surround all the work of one call, which keeps it in this checkpoint, if any."""
        with terminable(), claimed(checkpoint) if checkpoint else contextlib.nullcontext():
            yield

    def choose_seed(self, seed: Any) -> int:
        """Check a seed, take the checkpoint's, or draw one.

        A dataset stores its seed as text, so digits are accepted too.
        """
        if isinstance(seed, str) and seed.isascii() and seed.isdigit():
            return int(seed)
        if seed is None and self.path:
            seed = stored_seed(self.path)
        return secrets.randbits(48) if seed is None else checks.integer("seed", seed, 0)

    def check_memory(self, problems: Sequence[Problem]) -> None:
        """Refuse at once what cannot fit on this machine. Remote ranks check for themselves."""
        if self._cluster is None or self._cluster._link.local:
            require_memory(problems)

    def run(
        self,
        problems: Sequence[Problem],
        report: Callable[[float], None],
        deliver: Callable[[int, Record], None],
    ) -> None:
        """Run every problem. See `run_batch` for the two callbacks."""
        cluster, path, every = self._cluster, self.path, self._every
        if cluster:
            order = Order(problems, self.threads, cluster.exchange, cluster.spread, path, every)
            cluster._link.run(order, report, deliver)
        else:
            checkpoint = Checkpoint(path, every) if path else None
            with interruptible():
                run_batch(problems, self.threads, report, deliver, checkpoint)
