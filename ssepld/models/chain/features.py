"""A chain's guide has one free value for each state."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ssepld.models.base import Floats, Ints, JumpTable, Model, Rows
from ssepld.models.chain.dynamics import ChainDynamics
from ssepld.models.features import Features, Survey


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


class _Steered(ChainDynamics):
    def __init__(
        self, model: Model, table: JumpTable, s: float, theta: Floats, pace: float
    ) -> None:
        super().__init__(model, table, s, theta[table.target] - theta[table.source])
        self._theta, self.cost = theta, pace * self._jump_cost

    def _evolve(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> int:
        before = _look_up(self._theta, rows)
        jumps = super()._evolve(rows, slots, key, duration, log_weights, increments)
        log_weights[: len(rows)] -= _look_up(self._theta, rows) - before
        return jumps


class States(Features):
    """Feature i is 1 in state i."""

    complete = True

    def __init__(self, model: Model) -> None:
        self._model, self._table = model, model.jump_table()
        self.size = len(self._table.states)

    def log_h(self, theta: Floats) -> Callable[[Rows], Floats]:
        return partial(_look_up, theta)

    def steered(self, theta: Floats, s: float, pace: float) -> ChainDynamics:
        return _Steered(self._model, self._table, s, theta, pace)

    def survey(self, theta: Floats, s: float, rows: Rows, weights: Floats) -> Survey:
        from scipy.sparse import csr_array

        table, n = self._table, len(rows)
        states, which = np.unique(rows[:, 0].astype(np.int64), return_inverse=True)
        place, jump = jumps_out_of(table.source, states)
        source, target = states[place], table.target[jump]
        gain = theta[target] - theta[source]
        tilt = gain - s * table.increment[jump]
        steered = table.rate[jump] * np.exp(tilt)
        excess = _sums(place, table.rate[jump] * np.expm1(tilt))
        ends, flux = np.concatenate([target, source]), steered * _sums(which, weights)[place]
        changes = (np.concatenate([steered, -steered]), (np.tile(place, 2), ends))
        return Survey(
            values=csr_array((np.ones(n), states[which], np.arange(n + 1)), (n, self.size)),
            drift=csr_array(changes, (len(states), self.size))[which],
            mobility=_sums(ends, np.tile(flux, 2), self.size),
            growth=(excess - s * table.state_rate[states])[which],
            pace=_sums(place, steered)[which],
            noise=_sums(place, steered * gain**2)[which],
        )

    def kin(self) -> tuple[Ints, Ints]:
        return self._table.source, self._table.target
