"""Steer any model that can list its states, by any guide: a listed model is a chain.

With the ideal h this is the driven process (Doob's transform). Every trajectory then gains the same
weight, so selection deletes nothing until the end, when it takes h off again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Dynamics, Floats, Ints, Model, Rows, Steering, require
from ssepld.models.chain.kernels import SteeredChain, draw_states, tilt
from ssepld.models.jumping import Jumping, JumpTable, StateIndex
from ssepld.models.stepping import Stepping


class Lookup:
    """Gives the value that a table holds for each row's state."""

    def __init__(self, states: Rows, values: Floats, owner: str) -> None:
        self.places, self.values, self.owner = StateIndex(states), values, owner

    def __call__(self, rows: Rows) -> Floats:
        if (places := self.places.find(rows)) is None:
            raise InputError(
                f"guide was made for {self.owner}, which lacks a state of this run. "
                "Call exact_guide with the model that you run."
            )
        return self.values[places]


class _Listed(NamedTuple):
    """A model's jumps, and the guide in each of its states."""

    table: JumpTable
    places: StateIndex
    log_h: Floats


class _OnList(Dynamics):
    """Turns states into their numbers, moves those, and turns them back."""

    def __init__(self, listed: _Listed, chain: Dynamics) -> None:
        self._listed, self._chain, self.cost = listed, chain, chain.cost

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        states, places = self._listed.table.states, self._listed.places.find(rows)
        assert places is not None
        numbers = places.astype(np.uint64)[:, None]
        self._chain.advance(numbers, slots, key, duration, log_weights, increments)
        rows[:, : states.shape[1]] = states[numbers[:, 0]]


class ListedSteering(Steering):
    """Steering by a guide that is known in every state. It never fades, which would spoil it."""

    def __init__(self, log_h: Callable[[Rows], Floats], typical_states: Rows) -> None:
        """``typical_states`` are drawn from p_ave, and tell what the dynamics cost."""
        self._log_h, self._typical = log_h, typical_states
        # The tables are large, so only the latest are kept.
        self._listed = functools.lru_cache(1)(self._list)
        self._dynamics = functools.lru_cache(1)(self._steer)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._log_h, self._typical)

    def _list(self, model: Model) -> _Listed:
        """List the model that is run. The guide may have been made for one with other rates."""
        instead = "Call exact_guide with the model that you run"
        if isinstance(model, Stepping):
            table: JumpTable = model.step_table()
        else:
            table = require(model, Jumping, "list its states", instead).jump_table()
        return _Listed(table, StateIndex(table.states), self._log_h(table.states))

    def _steer(self, model: Model, s: float, strength: float) -> Dynamics:
        table, places, log_h = listed = self._listed(model)
        log_h, typical = strength * log_h, places.find(self._typical)
        escape = np.bincount(table.source, tilt(table, s, log_h).weight, len(log_h))
        jump_rate = float((escape if typical is None else escape[typical]).mean())
        return _OnList(listed, SteeredChain(model, table, s, log_h, jump_rate))

    def dynamics(self, model: Model, s: float, strength: float = 1.0) -> Dynamics:
        return self._dynamics(model, s, strength)

    def start(self, model: Model, rows: Rows, slots: Ints, key: int) -> Floats:
        """Draw from the initial distribution times h, which spares the first selection."""
        table, _, log_h = self._listed(model)
        peak = log_h[table.initial > 0].max()
        running = np.cumsum(table.initial * np.exp(np.minimum(log_h - peak, 0)))
        numbers = np.zeros((len(rows), 1), np.uint64)
        draw_states(numbers, slots, np.uint64(key), running)
        rows[:, : model.n_words] = table.states[numbers[:, 0]]
        return log_h[numbers[:, 0]] - peak - np.log(running[-1])
