"""A chain's guide has one free value for each state."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ssepld.models.base import Floats, Ints, Model, Rows
from ssepld.models.chain.kernels import SteeredChain, Tallies, jumps_out_of, sums, tilt
from ssepld.models.jumping import JumpTable
from ssepld.models.jumps.starts import Extremes, StartedFromExtremes
from ssepld.models.steerable import Survey
from ssepld.models.stepping import StepTable

#: States offered as extremes of each kind: enough for a few to differ in their rates.
_EXTREMES = 12
#: States offered as scattered ones, which bounds the population of that start.
_SCATTERED = 4096


def look_up(values: Floats, rows: Rows) -> Floats:
    """Give the value of each row's state."""
    return values[rows[:, 0]]


def cheapest_states(cost: Floats, among: Ints) -> Rows:
    """Give the few states of least cost among these."""
    return among[np.argsort(cost[among], kind="stable")[:_EXTREMES], None].astype(np.uint64)


class States(StartedFromExtremes):
    """Feature i is 1 in state i."""

    complete = True

    def __init__(
        self, model: Model, table: JumpTable, reached: Ints, tallies: Tallies | None = None
    ) -> None:
        """No fit starts outside ``reached``, the states to which the chain can get."""
        self.model, self._table, self.size = model, table, len(table.states)
        self._reached, self._tallies = reached, tallies

    def log_h(self, theta: Floats) -> Callable[[Rows], Floats]:
        return partial(look_up, theta)

    def steered(self, theta: Floats, s: float, jump_rate: float) -> SteeredChain:
        return SteeredChain(self.model, self._table, s, theta, jump_rate, self._tallies)

    def survey(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        from scipy.sparse import csr_array

        table, n = self._table, len(rows)
        states, which = np.unique(rows[:, 0].astype(np.int64), return_inverse=True)
        place, jump = jumps_out_of(table.source, states)
        source, target = states[place], table.target[jump]
        gain = theta[target] - theta[source]
        steered, growth = tilt(table, s, theta, states)
        if isinstance(table, StepTable):  # staying put is no jump
            steered = steered * (source != target)
        ends, flux = np.concatenate([target, source]), steered * sums(which, weights)[place]
        changes = (np.concatenate([steered, -steered]), (np.tile(place, 2), ends))
        return Survey(
            values=csr_array((np.ones(n), states[which], np.arange(n + 1)), (n, self.size)),
            drift=csr_array(changes, (len(states), self.size))[which],
            mobility=sums(ends, np.tile(flux, 2), self.size),
            growth=growth[which],
            escape=sums(place, steered, len(states))[which],
            noise=sums(place, steered * gain**2, len(states))[which],
        )

    def similar(self) -> tuple[Ints, Ints]:
        return self._table.source, self._table.target

    def search_extremes(self, s: float, key: int) -> Extremes:
        table, reached = self._table, self._reached
        escape = sums(table.source, table.rate, self.size)
        sitting = escape + s * table.state_rate
        if isinstance(table, StepTable):
            stays = table.source == table.target
            escape = sums(table.source, table.rate * ~stays, self.size)
            sitting = np.full(self.size, np.inf)
            costs = s * table.increment[stays] - np.log(table.rate[stays])
            np.minimum.at(sitting, table.source[stays], costs)
        scattered = reached[np.random.default_rng(key).permutation(len(reached))[:_SCATTERED]]
        return Extremes(
            slow=cheapest_states(sitting, reached),
            favoured=cheapest_states(-tilt(table, s, None).growth, reached),
            fast=cheapest_states(-escape, reached),
            scattered=table.states[scattered],
        )

    def perturb(self, rows: Rows, steps: Ints, key: int) -> Rows:
        table, random = self._table, np.random.default_rng(key)
        states = rows[:, 0].astype(np.int64)
        for step in range(steps.max(initial=0)):
            first, stop = (np.searchsorted(table.source, states + i) for i in (0, 1))
            jump = random.integers(first, np.maximum(stop, first + 1))
            moving = (step < steps) & (first < stop)  # an absorbing state has no jump
            states[moving] = table.target[jump[moving]]
        return table.states[states]
