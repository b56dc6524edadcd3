"""A driven chain is a chain with the same jumps at other rates."""

from __future__ import annotations

import copy
import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from ssepld.models.base import Floats, Observable, Rows
from ssepld.models.chain import DiscreteChain, MarkovChain, graph
from ssepld.models.chain.description.common import Chain
from ssepld.models.chain.kernels import Tallies, tilt
from ssepld.models.driven.base import Driven
from ssepld.models.driven.drive import Drive

#: A matrix is dense up to so many states.
_DENSE = 2000


class _DrivenChain(Driven, Chain):
    original: Chain

    def __init__(self, original: Chain, drive: Drive) -> None:
        """The states that the original never reaches have no h, and keep their rates."""
        for name, value in vars(copy.copy(original)).items():
            if not isinstance(getattr(type(original), name, None), cached_property):
                vars(self)[name] = value
        self.original, self.drive = original, drive
        table, reached = original._table, original._reached
        log_h, start = np.zeros((2, self._n))
        log_h[reached] = drive.log_h(table.states[reached])
        start[drive.states[:, 0]] = drive.chances
        rates, self._growth = tilt(table, drive.s, log_h)
        rates = np.where(np.isin(table.source, reached), rates, table.rate)
        self._table = dataclasses.replace(table, initial=start, rate=rates)
        self._reached, self._has_initial = graph.reachable(self._table), True

    def growth(self, rows: Rows) -> Floats:
        return self._growth[rows[:, 0]]

    def _escape_observable(self) -> Observable:
        return self.original.observable("escape_rate")

    @cached_property
    def _all_counters(self) -> Tallies:
        """The entropy too stays that of the original's rates."""
        return self.original._all_counters

    def _matrix(self) -> Any:
        from scipy.sparse import csr_array

        table = self._table
        matrix = csr_array((table.rate, (table.source, table.target)), (self._n, self._n))
        return matrix.toarray() if self._n <= _DENSE else matrix


class DrivenMarkovChain(_DrivenChain, MarkovChain):
    @property
    def rates(self) -> Any:
        """The rate from i to j, summed over parallel channels. Beyond 2,000 states it is sparse."""
        return self._matrix()


class DrivenDiscreteChain(_DrivenChain, DiscreteChain):
    @property
    def probabilities(self) -> Any:
        """The chance of a step from i to j. Beyond 2,000 states the matrix is sparse."""
        return self._matrix()
