"""`MarkovChain`: a chain in continuous time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np

from ssepld.models.base import Floats, Observable, Rows
from ssepld.models.chain.description.common import Chain
from ssepld.models.chain.description.matrices import Entries, as_rates
from ssepld.models.chain.features import cheapest_states
from ssepld.models.chain.kernels import jumps_out_of
from ssepld.models.jumping import Exits, Jumping, JumpTable, fastest


class MarkovChain(Chain, Jumping):
    """A Markov chain in continuous time.

    The observable is A = Σ jumps[i, j] + ∫ state[i(t)] dt, where the sum runs over the jumps of a
    trajectory. With neither ``jumps`` nor ``state``, A counts the jumps.

    Parameters
    ----------
    rates
        A square matrix, dense or sparse, in which ``rates[i, j]`` is the rate from i to j. Its
        diagonal is zero, or makes each row sum to zero. A masked entry is no jump.
    jumps
        The increment of A at a jump from i to j: a matrix like ``rates``, one number, or a
        dictionary by pairs of states.
    state
        The rate at which A grows in each state: one number per state, a dictionary of those that
        are not 0, or a function of the state's number.
    initial
        One state, by its label or its number, or probabilities in a list or a dictionary. The
        default is the stationary distribution, for which every state must reach every other.
        Absorbing and transient states need ``initial``, and have answers only at finite time.
    counters
        Further additive observables by name, which ``s`` can bias and results report. Each is
        given as ``jumps`` or as ``state`` is, or as ``{"jumps": ..., "state": ...}``.
    observables
        Named quantities that ``observe=`` accepts, and that every run watches. Each is given as
        ``state`` is, or as a function of the sites.
    parameters
        Named numbers or strings that label the model's datasets.
    name
        What datasets call the model.

    Notes
    -----
    pandas and xarray objects are aligned by their labels, and the states are numbered in the order
    of the rows of ``rates``.

    Kymographs and your own functions see one site per state, which holds 1 while the chain is
    there. So the mean of ``"occupancy"`` is the probability of each state. The observable
    ``"state"`` is the state's number.

    Examples
    --------
    The time that a two-state chain spends in state 1:

    >>> import ssepld
    >>> chain = ssepld.MarkovChain([[0, 1], [3, 0]], state=[0, 1])
    >>> round(float(ssepld.exact(chain, s=0).mean_rate), 6)
    0.25
    """

    _matrix_name, _edge_name = "rates", "rate"

    def __init__(
        self,
        rates: Any,
        jumps: Any = None,
        state: Any = None,
        initial: Any = None,
        *,
        counters: Mapping[str, Any] | None = None,
        observables: Mapping[str, Any] | None = None,
        parameters: Mapping[str, int | float | str] | None = None,
        name: str | None = None,
    ) -> None:
        self._from_matrix(rates, jumps, state, initial, counters, observables, parameters, name)

    @classmethod
    def from_edges(
        cls,
        source: Any,
        target: Any,
        rate: Any,
        increment: Any = None,
        *,
        state: Any = None,
        initial: Any = None,
        counters: Mapping[str, Any] | None = None,
        observables: Mapping[str, Any] | None = None,
        parameters: Mapping[str, int | float | str] | None = None,
        name: str | None = None,
    ) -> Self:
        """Make a chain from a list of its jumps. Repeated pairs are parallel channels.

        Parameters
        ----------
        source, target
            The two ends of each jump, as whole numbers or as any labels. The states are those that
            occur, in sorted order. A jump may end where it starts.
        rate, increment
            The rate of each jump and what it adds to A, or one number for all.
        state, initial, counters, observables, parameters, name
            As for a matrix. A function is given the state's label. If the labels are not numbers,
            values need labels too: give a dictionary or a pandas Series. A counter that is a list
            goes by edge, as ``increment`` does.

        Examples
        --------
        A quantum dot between two leads, and the current through the left one:

        >>> import ssepld
        >>> dot = ssepld.MarkovChain.from_edges(
        ...     source=["empty", "empty", "full", "full"],
        ...     target=["full", "full", "empty", "empty"],
        ...     rate=[0.9, 0.2, 0.1, 0.8],
        ...     increment=[1, 0, -1, 0],
        ... )
        >>> round(float(ssepld.exact(dot, s=0).mean_rate), 6)
        0.35
        """
        rest = state, initial, counters, observables, parameters, name
        return cls._from_edges(source, target, rate, increment, *rest)

    def _checked(self, name: str, entries: Entries, is_matrix: bool) -> Entries:
        return as_rates(name, entries, is_matrix)

    def _counted(self, jumps: Entries) -> Floats:
        return np.ones(len(jumps.source))

    def _tabulate(self, table: JumpTable) -> JumpTable:
        return table

    @cached_property
    def _escape(self) -> Floats:
        return np.bincount(self._table.source, self._table.rate, self._n).astype(float)

    def _escape_observable(self) -> Observable:
        return Observable("escape rate", self.escape_rates)

    def jump_table(self, most: int | None = None) -> JumpTable:
        """A chain is its list, so by default no size is refused."""
        if most is not None and len(self._reached) > most:
            raise self.too_many_states(most)
        return self._listed()

    def slow_states(self, s: float) -> Rows:
        """The first is one in which the chain can start: a barrier may keep it from the others."""
        cost = self._escape + s * self._table.state_rate
        first = cheapest_states(cost, np.flatnonzero(self._table.initial))[:1]
        best = cheapest_states(cost, self._reached)
        return np.concatenate([first, best[best[:, 0] != first[0]]])

    def exits(self, rows: Rows, most: int | None = None) -> Exits:
        table, states = self._table, rows[:, 0].astype(np.int64)
        place, jump = jumps_out_of(table.source, states)
        place, jump = place[kept := fastest(place, table.rate[jump], most)], jump[kept]
        jumps = table.states[table.target[jump]], table.rate[jump], table.increment[jump]
        return Exits(place, *jumps, self._escape[states], table.state_rate[states])

    def escape_rates(self, rows: Rows) -> Floats:
        return self._escape[rows[:, 0]]

    def initial_states(self, most: int) -> tuple[Rows, Floats]:
        if len(states := np.flatnonzero(self._table.initial)) > most:
            raise self.too_many_states(most)
        return self._table.states[states], self._table.initial[states]

    def log_initial(self, row: Rows) -> float:
        return math.log(chance) if (chance := self._table.initial[row[0]]) else -math.inf
