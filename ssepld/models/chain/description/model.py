"""The model behind `MarkovChain`. A state is one word, which holds the state's number."""

from __future__ import annotations

import hashlib
import json
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld import checks
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Observable, Rows, recall
from ssepld.models.chain.description import matrices
from ssepld.models.chain.description.labels import aligned
from ssepld.models.chain.features import States, cheapest_states, jumps_out_of
from ssepld.models.chain.kernels import ChainDynamics, draw_states
from ssepld.models.description import Description, Geometry
from ssepld.models.jumping import Exits, Jumping, JumpTable, fastest
from ssepld.models.steerable import Steerable

_JUMPS_IN_FULL = 64
_MAX_CELLS = 10**9


class MarkovChain(Jumping, Steerable):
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
    dynamics_names = ("bkl",)

    def __init__(self, rates: Any, jumps: Any = None, state: Any = None) -> None:
        rates, jumps, state = aligned(rates=rates, jumps=jumps, state=state)
        n, source, target, rate = matrices.read_rates(rates)
        if jumps is None:
            jumps = 1 if state is None else 0
        self._n, self._source, self._target, self._rate = n, source, target, rate
        self._increment = matrices.read_jumps(jumps, n, source, target)
        self._state_rate = np.zeros(n) if state is None else matrices.read_state(state, n)
        self._escape = np.bincount(source, rate, n).astype(float)
        self._initial = matrices.stationary(n, source, target, rate)

    def __repr__(self) -> str:
        return f"<{self.name} with {self._n:,} states and {len(self._rate):,} jumps>"

    @cached_property
    def description(self) -> Description:
        return Description(
            type(self).__name__,
            "chain",
            {"n_states": self._n},
            Geometry("states"),
            definition=self._definition(),
            slow_observables=("state",),
        )

    def _definition(self) -> str:
        """Give the jumps and the function of the state, as JSON; for a large chain, their hash."""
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
        known = {
            "state": Observable("number of the state", lambda rows: rows[:, 0].astype(float)),
            "escape_rate": Observable("escape rate", self.escape_rates),
            "occupancy": Observable("occupancy of each state", self.configurations),
        }
        return known[checks.choice("observe", name, known)]

    def jump_table(self, most: int | None = None) -> JumpTable:
        """A chain is its list, so by default no size is refused."""
        if most is not None and self._n > most:
            raise self.too_many_states(most)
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
        return recall(self, "features", lambda: States(self, self.jump_table()))

    def slow_states(self, s: float) -> Rows:
        return cheapest_states(self.jump_table(), self._rate, s * self._state_rate)

    def exits(self, rows: Rows, most: int | None = None) -> Exits:
        states = rows[:, 0].astype(np.int64)
        place, jump = jumps_out_of(self._source, states)
        place, jump = place[kept := fastest(place, self._rate[jump], most)], jump[kept]
        jumps = self._target[jump, None].astype(np.uint64), self._rate[jump], self._increment[jump]
        return Exits(place, *jumps, self._escape[states], self._state_rate[states])

    def escape_rates(self, rows: Rows) -> Floats:
        return self._escape[rows[:, 0]]

    def initial_states(self, most: int) -> tuple[Rows, Floats]:
        if len(states := np.flatnonzero(self._initial)) > most:
            raise self.too_many_states(most)
        return states[:, None].astype(np.uint64), self._initial[states]

    def log_initial(self, row: Rows) -> float:
        return math.log(chance) if (chance := self._initial[row[0]]) else -math.inf
