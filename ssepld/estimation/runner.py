"""What a search needs of the threads or the cluster that do its work."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from ssepld.cloning.problem import Problem, Record


class Runner(Protocol):
    #: Threads in all processes together.
    cores: int

    def run(
        self,
        problems: Sequence[Problem],
        report: Callable[[float], None],
        deliver: Callable[[int, Record], None],
    ) -> None:
        """Run every problem. See `ssepld.cloning.batch.run_batch` for the two callbacks."""
