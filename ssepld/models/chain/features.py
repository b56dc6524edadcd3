"""A chain's guide has one free value for each state."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ssepld.models.base import Floats, Ints, Model, Rows
from ssepld.models.chain.kernels import SteeredChain
from ssepld.models.jumping import JumpTable
from ssepld.models.jumps.starts import Extremes, StartedFromExtremes
from ssepld.models.jumps.tilt import tilted
from ssepld.models.steerable import Survey

#: States offered as extremes of each kind: enough for a few to differ in their rates.
_EXTREMES = 12
#: States offered as scattered ones, which bounds the population of that start.
_SCATTERED = 4096


def _sums(places: Ints, values: Floats, size: int = 0) -> Floats:
    return np.bincount(places, values, size).astype(float)


def _look_up(theta: Floats, rows: Rows) -> Floats:
    return theta[rows[:, 0]]


def jumps_out_of(sources: Ints, states: Ints) -> tuple[Ints, Ints]:
    """List the jumps out of these states: the place of each one's state, and its own number."""
    first = np.searchsorted(sources, states)
    counts = np.searchsorted(sources, states, side="right") - first
    place = np.repeat(np.arange(len(states)), counts)
    return place, np.arange(len(place)) + (first + counts - counts.cumsum())[place]


def cheapest_states(table: JumpTable, by_jump: Floats, by_state: Floats | float) -> Rows:
    """Give the states of least cost, which is a sum over their jumps and a part of their own."""
    cost = np.bincount(table.source, by_jump, len(table.states)) + by_state
    return np.argsort(cost, kind="stable")[:_EXTREMES, None].astype(np.uint64)


class States(StartedFromExtremes):
    """Feature i is 1 in state i."""

    complete = True

    def __init__(self, model: Model, table: JumpTable) -> None:
        self.model, self._table, self.size = model, table, len(table.states)

    def log_h(self, theta: Floats) -> Callable[[Rows], Floats]:
        return partial(_look_up, theta)

    def steered(self, theta: Floats, s: float, jump_rate: float) -> SteeredChain:
        return SteeredChain(self.model, self._table, s, theta, jump_rate)

    def survey(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        from scipy.sparse import csr_array

        table, n = self._table, len(rows)
        states, which = np.unique(rows[:, 0].astype(np.int64), return_inverse=True)
        place, jump = jumps_out_of(table.source, states)
        source, target = states[place], table.target[jump]
        gain = theta[target] - theta[source]
        steered, excess = tilted(table.rate[jump], table.increment[jump], s, gain)
        ends, flux = np.concatenate([target, source]), steered * _sums(which, weights)[place]
        changes = (np.concatenate([steered, -steered]), (np.tile(place, 2), ends))
        return Survey(
            values=csr_array((np.ones(n), states[which], np.arange(n + 1)), (n, self.size)),
            drift=csr_array(changes, (len(states), self.size))[which],
            mobility=_sums(ends, np.tile(flux, 2), self.size),
            growth=(_sums(place, excess, len(states)) - s * table.state_rate[states])[which],
            escape=_sums(place, steered, len(states))[which],
            noise=_sums(place, steered * gain**2, len(states))[which],
        )

    def similar(self) -> tuple[Ints, Ints]:
        return self._table.source, self._table.target

    def search_extremes(self, s: float, key: int) -> Extremes:
        table = self._table
        excess = tilted(table.rate, table.increment, s)[1]
        return Extremes(
            slow=cheapest_states(table, table.rate, s * table.state_rate),
            favoured=cheapest_states(table, -excess, s * table.state_rate),
            fast=cheapest_states(table, -table.rate, 0.0),
            scattered=table.states[np.random.default_rng(key).permutation(self.size)[:_SCATTERED]],
        )

    def perturb(self, rows: Rows, steps: Ints, key: int) -> Rows:
        table, random = self._table, np.random.default_rng(key)
        states = rows[:, 0].astype(np.int64)
        for step in range(steps.max(initial=0)):
            first, stop = (np.searchsorted(table.source, states + i) for i in (0, 1))
            states = np.where(step < steps, table.target[random.integers(first, stop)], states)
        return table.states[states]
