"""`DiscreteChain`: a chain in discrete time."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from ssepld.models.base import Floats, Observable
from ssepld.models.chain import graph
from ssepld.models.chain.description.common import Chain
from ssepld.models.chain.description.matrices import Entries, as_probabilities
from ssepld.models.chain.features import look_up
from ssepld.models.chain.kernels import sums
from ssepld.models.description import Description
from ssepld.models.jumping import JumpTable
from ssepld.models.stepping import Stepping, StepTable


class DiscreteChain(Chain, Stepping):
    """A Markov chain in discrete time. Every time, such as ``t_obs``, is a number of steps.

    A step from i to j adds ``jumps[i, j] + state[i]`` to the observable A, also if j is i. With
    neither ``jumps`` nor ``state``, A counts the changes of state.

    Parameters
    ----------
    probabilities
        A square matrix, dense or sparse, in which ``probabilities[i, j]`` is the chance of a step
        from i to j. Each row sums to 1. Rounding to four or more digits is mended.
    jumps
        The increment of A at a step from i to j: a matrix like ``probabilities``, or one number.
    state
        What a step adds to A, by the state in which it starts.
    initial, counters, observables, parameters, name
        As for :class:`MarkovChain`, like the forms that ``state`` may take and the use of labels.

    Examples
    --------
    The number of heads of a fair coin has ψ = ln((1 + e⁻ˢ)/2):

    >>> import ssepld
    >>> coin = DiscreteChain([[0.5, 0.5], [0.5, 0.5]], state=[0, 1])
    >>> round(float(ssepld.exact(coin, s=1).psi), 6)
    -0.379885
    """

    _matrix_name, _edge_name = "probabilities", "probability"

    def __init__(
        self,
        probabilities: Any,
        jumps: Any = None,
        state: Any = None,
        initial: Any = None,
        *,
        counters: Mapping[str, Any] | None = None,
        observables: Mapping[str, Any] | None = None,
        parameters: Mapping[str, int | float | str] | None = None,
        name: str | None = None,
    ) -> None:
        self._from_matrix(
            probabilities, jumps, state, initial, counters, observables, parameters, name
        )

    @classmethod
    def from_edges(
        cls,
        source: Any,
        target: Any,
        probability: Any,
        increment: Any = None,
        *,
        state: Any = None,
        initial: Any = None,
        counters: Mapping[str, Any] | None = None,
        observables: Mapping[str, Any] | None = None,
        parameters: Mapping[str, int | float | str] | None = None,
        name: str | None = None,
    ) -> Self:
        """Make a chain from a list of its steps, as :meth:`MarkovChain.from_edges` does.

        The probabilities out of each state sum to 1, so list the steps that stay put too.
        """
        rest = state, initial, counters, observables, parameters, name
        return cls._from_edges(source, target, probability, increment, *rest)

    def _checked(self, name: str, entries: Entries, is_matrix: bool) -> Entries:
        return as_probabilities(name, entries)

    def _counted(self, jumps: Entries) -> Floats:
        return 1.0 * (jumps.source != jumps.target)

    def _tabulate(self, table: JumpTable) -> StepTable:
        increment = table.increment + table.state_rate[table.source]
        steps = table.source, table.target, table.rate, increment
        return StepTable(table.states, table.initial, np.zeros(self._n), *steps)

    def _describe(self) -> Description:
        plain = super()._describe()
        # The state of a periodic chain tells the time for ever, which would pass for a slow mode.
        watched = () if graph.period(self._table) > 1 else plain.slow_observables
        return dataclasses.replace(plain, time_step=1, slow_observables=watched)

    def _escape_observable(self) -> Observable:
        table = self._table
        leaving = sums(table.source, table.rate * (table.source != table.target), self._n)
        return Observable("chance of leaving the state", partial(look_up, leaving))

    def step_table(self) -> StepTable:
        return self._listed()
