"""The model behind `MarkovChain`. A state is one word, which holds the state's number."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Ints, JumpTable, Model, Observable, Rows, recall
from ssepld.models.chain import matrices
from ssepld.models.chain.dynamics import ChainDynamics, draw_states
from ssepld.models.chain.features import States, jumps_out_of
from ssepld.models.chain.labels import aligned
from ssepld.models.features import Exits, Landmarks

_JUMPS_IN_FULL = 64
_MAX_CELLS = 10**9
#: States offered as landmarks of each kind, and as scattered ones.
_LANDMARKS, _SCATTERED = 12, 4096


class MarkovChain(Model):
    """A Markov chain in continuous time, which starts from its stationary distribution.

    The observable is A = Σ jumps[i, j] + ∫ state[i(t)] dt, where the sum runs over the jumps of a
    trajectory. With neither ``jumps`` nor ``state``, A counts the jumps.

    Parameters
    ----------
    rates
        A square matrix, dense or sparse, in which ``rates[i, j]`` is the rate from i to j. Its
        diagonal is zero, or makes each row sum to zero. Every state must reach every other.
    jumps
        The increment of A at a jump from i to j: a matrix like ``rates``, or one number.
    state
        The rate at which A grows in each state: one number per state, or a function of the
        state's number.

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

    n_words = 1
    slow_observables = ("state",)

    def __init__(self, rates: Any, jumps: Any = None, state: Any = None) -> None:
        rates, jumps, state = aligned(rates=rates, jumps=jumps, state=state)
        n, source, target, rate = matrices.read_rates(rates)
        if jumps is None:
            jumps = 1 if state is None else 0
        self._n, self._source, self._target, self._rate = n, source, target, rate
        self._increment = matrices.read_jumps(jumps, n, source, target)
        self._state_rate = np.zeros(n) if state is None else matrices.read_state(state, n)
        self._initial = matrices.stationary(n, source, target, rate)

    def __repr__(self) -> str:
        return f"<{self.name} with {self._n:,} states and {len(self._rate):,} jumps>"

    @property
    def parameters(self) -> Mapping[str, int | float | str]:
        return {"n_states": self._n}

    @cached_property
    def definition(self) -> str:
        """The jumps and the function of the state, as JSON; for a large chain, their hash."""
        arrays: dict[str, NDArray[Any]] = {
            "from": self._source,
            "to": self._target,
            "rates": self._rate,
            "jumps": self._increment,
            "state": self._state_rate,
        }
        if len(self._rate) <= _JUMPS_IN_FULL:
            return json.dumps({name: array.tolist() for name, array in arrays.items()})
        digest = hashlib.sha256(np.concatenate(list(arrays.values())).astype("<f8").tobytes())
        return json.dumps({"n_jumps": len(self._rate), "sha256": digest.hexdigest()})

    def start(self, rows: Rows, slots: Ints, key: int) -> None:
        draw_states(rows, slots, np.uint64(key), np.cumsum(self._initial))

    def dynamics(self, name: str, s: float) -> ChainDynamics:
        checks.choice("dynamics", name, self.dynamics_names)
        return ChainDynamics(self, self.jump_table(), checks.real("s", s))

    def default_dt(self, s: float) -> float:
        return self.dynamics("bkl", s).default_dt(self.dynamics("bkl", 0.0))

    def configurations(self, rows: Rows) -> NDArray[Any]:
        if len(rows) * self._n > _MAX_CELLS:
            raise InputError(
                f"{len(rows):,} configurations with a site for each of {self._n:,} states would "
                "fill the memory. Observe 'state', the number of the state, instead."
            )
        sites = np.zeros((len(rows), self._n), np.int8)
        sites[np.arange(len(rows)), rows[:, 0]] = 1
        return sites

    def observable(self, name: str) -> Observable:
        escape = np.bincount(self._source, self._rate, self._n)
        known = {
            "state": Observable("number of the state", lambda rows: rows[:, 0].astype(float)),
            "escape_rate": Observable("escape rate", lambda rows: escape[rows[:, 0]]),
            "occupancy": Observable("occupancy of each state", self.configurations),
        }
        return known[checks.choice("observe", name, known)]

    def jump_table(self) -> JumpTable:
        return JumpTable(
            states=np.arange(self._n, dtype=np.uint64)[:, None],
            initial=self._initial.copy(),
            state_rate=self._state_rate.copy(),
            source=self._source.copy(),
            target=self._target.copy(),
            rate=self._rate.copy(),
            increment=self._increment.copy(),
        )

    def features(self, variant: int) -> States:
        return recall(self, "features", lambda: States(self))

    def _least(self, by_jump: Any, by_state: Any) -> Rows:
        cost = np.bincount(self._source, by_jump, self._n) + by_state
        return np.argsort(cost, kind="stable")[:_LANDMARKS, None].astype(np.uint64)

    def slow_states(self, s: float) -> Rows:
        return self._least(self._rate, s * self._state_rate)

    def landmarks(self, s: float, key: int) -> Landmarks:
        favoured = self._least(-self._rate * np.expm1(-s * self._increment), s * self._state_rate)
        scattered = np.random.default_rng(key).permutation(self._n)[:_SCATTERED, None]
        fast = self._least(-self._rate, 0.0)
        return Landmarks(self.slow_states(s), favoured, fast, scattered.astype(np.uint64))

    def wander(self, rows: Rows, steps: Ints, key: int) -> Rows:
        states, random = rows[:, 0].astype(np.int64), np.random.default_rng(key)
        for step in range(steps.max(initial=0)):
            first, stop = (np.searchsorted(self._source, states + i) for i in (0, 1))
            states = np.where(step < steps, self._target[random.integers(first, stop)], states)
        return states[:, None].astype(np.uint64)

    def exits(self, rows: Rows) -> Exits:
        states = rows[:, 0].astype(np.int64)
        place, jump = jumps_out_of(self._source, states)
        reached, state_rate = self._target[jump, None].astype(np.uint64), self._state_rate[states]
        return Exits(place, reached, self._rate[jump], self._increment[jump], state_rate)

    def state_rate(self, row: Rows) -> float:
        return float(self._state_rate[row[0]])

    def log_initial(self, row: Rows) -> float:
        return math.log(chance) if (chance := self._initial[row[0]]) else -math.inf
