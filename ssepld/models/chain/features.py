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
        self._first = np.searchsorted(table.source, np.arange(self.size + 1))

    def log_h(self, theta: Floats) -> Callable[[Rows], Floats]:
        return partial(look_up, theta)

    def steered(self, theta: Floats, s: float, jump_rate: float) -> SteeredChain:
        return SteeredChain(self.model, self._table, s, theta, jump_rate, self._tallies)

    def _look(self, theta: Floats, s: float, rows: Rows) -> tuple[Survey, Ints, Ints, Floats, Ints]:
        """Give a glance, the distinct states' jumps (place, ends, rate), and each row's place."""
        table = self._table
        states, which = np.unique(rows[:, 0].astype(np.int64), return_inverse=True)
        place, jump = jumps_out_of(table.source, states)
        source, target = states[place], table.target[jump]
        steered, growth = tilt(table, s, theta, states)
        if isinstance(table, StepTable):  # staying put is no jump
            steered = steered * (source != target)
        squares = steered * (theta[target] - theta[source]) ** 2
        totals = growth, sums(place, steered, len(states)), sums(place, squares, len(states))
        glance = Survey(None, None, np.empty(0), *(each[which] for each in totals))
        return glance, place, np.column_stack([target, source]).ravel(), steered, which

    def glance(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        return self._look(theta, s, rows)[0]

    def survey(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        from scipy.sparse import csr_array

        glance, place, ends, steered, which = self._look(theta, s, rows)
        # Each jump is two entries of the drift: one for its target, and one for its source.
        row, entry = jumps_out_of(np.repeat(place, 2), which)
        changes, shape = np.outer(steered, [1, -1]).ravel()[entry], (len(rows), self.size)
        firsts, states = np.arange(len(rows) + 1), rows[:, 0].astype(np.int64)
        return glance._replace(
            values=csr_array((np.ones(len(rows)), states, firsts), shape),
            drift=csr_array((changes, ends[entry], np.searchsorted(row, firsts)), shape),
            mobility=sums(ends[entry], np.abs(changes) * weights[row], self.size),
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
            first, stop = self._first[states], self._first[states + 1]
            jump = first + (random.random(len(states)) * (stop - first)).astype(np.int64)
            moving = (step < steps) & (first < stop)  # an absorbing state has no jump
            states[moving] = table.target[jump[moving]]
        return table.states[states]
