"""The capability of listing the steps of a process in discrete time.

It is not `Jumping`, whose users all take time to be continuous.
"""

from __future__ import annotations

from abc import abstractmethod

from ssepld.models.base import Model
from ssepld.models.jumping import JumpTable


class StepTable(JumpTable):
    """Every state and step. A ``rate`` is a probability, and those out of each state sum to 1.

    Staying put is a step like any other. All of *A* is in the increments, so ``state_rate`` is 0.
    """


class Stepping(Model):
    """A process that makes one step in each unit of time, and can list them all."""

    @abstractmethod
    def step_table(self) -> StepTable:
        """List all states, and all steps by source."""
