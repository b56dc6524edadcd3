"""The capability of saying where a list of states should be cut off, if counts have no cap."""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

from ssepld.models.base import Floats, Rows, Runaway
from ssepld.models.jumping import Exits, Jumping


class Haunts(NamedTuple):
    """Where the biased process spends its time, as far as a rough look can tell."""

    #: Reachable states in each phase, the best first.
    phases: list[Rows]
    #: How many of those phases might be the best, given how rough the look is.
    contenders: int
    #: The rough change of ln h with each count, in the best phase.
    slopes: Floats
    #: Why there is no long-time answer, if there is none.
    runaway: Runaway | None
    #: Whether a barrier may lie between the phases and wherever it runs away to.
    barriers: bool


class Counting(Jumping):
    """A jump process whose state is a row of counts, one in each word."""

    @abstractmethod
    def lumped_exits(self, rows: Rows) -> Exits:
        """List all jumps, but leave alone the counts that cannot affect *A*."""

    @abstractmethod
    def haunts(self, s: float) -> Haunts:
        """Look for the phases. In their states, those counts have their initial values."""
