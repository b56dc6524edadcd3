"""The capability of listing the jumps out of a state, and the one search over states that uses it.

It gives diagonalisation its matrix, and `estimate` its lower bounds.
"""

from __future__ import annotations

from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssepld.errors import SolverError
from ssepld.models.base import Floats, Ints, Model, Rows, row_keys

#: The longest list of states. Diagonalising it takes about a minute.
MAX_STATES = 300_000
#: Words of the states that one batch of jumps should reach, which bounds the memory of a search.
_BATCH_WORDS = 1 << 18


class Exits(NamedTuple):
    """Jumps out of some states."""

    #: For each jump: the place of its state, the state that it leads to, and what it adds to *A*.
    source: Ints
    reached: Rows
    rate: Floats
    increment: Floats
    #: For each of the states: the total rate of leaving it, and the rate at which *A* grows in it.
    escape: Floats
    state_rate: Floats


@dataclass(frozen=True)
class JumpTable:
    """Every state and jump of a small model. Jumps may share their ends."""

    states: Rows
    #: Probability of each state at time 0.
    initial: Floats
    #: Rate at which *A* grows while the process sits in each state.
    state_rate: Floats
    source: Ints
    target: Ints
    rate: Floats
    increment: Floats


def fastest(source: Ints, rate: Floats, most: int | None) -> Ints | slice:
    """Choose at ``most`` so many jumps out of each state, the fastest, keeping their order."""
    if most is None:
        return slice(None)
    order = np.lexsort((-rate, source))
    return np.sort(order[np.arange(len(order)) - np.searchsorted(source, source) < most])


def search_outwards(
    exits: Callable[[Rows], Exits], first: Rows, most: int
) -> Iterator[tuple[Rows, Exits, Ints]]:
    """Number states as they are found, breadth first, until there are ``most`` of them.

    Gives them in batches, with their jumps and the number of each jump's target. That is −1 for a
    state that got no number. The sources are numbers too.
    """
    numbers = {key: number for number, key in enumerate(row_keys(first).tolist())}
    waiting, done, batch = deque([first]), 0, 1
    while waiting:
        rows = waiting.popleft()
        while waiting and len(rows) < batch:
            rows = np.concatenate([rows, waiting.popleft()])
        if len(rows) > batch:
            waiting.appendleft(rows[batch:])
        out, known = exits(rows := rows[:batch]), len(numbers)
        target = np.array(
            [
                numbers.setdefault(key, len(numbers))
                if len(numbers) < most
                else numbers.get(key, -1)
                for key in row_keys(out.reached).tolist()
            ],
            np.int64,
        )
        if len(new := np.flatnonzero(target >= known)):
            waiting.append(out.reached[new[np.unique(target[new], return_index=True)[1]]])
        yield rows, out._replace(source=done + out.source), target
        done += len(rows)
        batch = min(8 * batch, 1 + _BATCH_WORDS * len(rows) // (len(rows) + out.reached.size))


class Jumping(Model):
    """A process that jumps between discrete states, and can say where to."""

    @abstractmethod
    def exits(self, rows: Rows, most: int | None = None) -> Exits:
        """List the jumps out of some states: all of them, or the ``most`` fastest of each."""

    @abstractmethod
    def initial_states(self, most: int) -> tuple[Rows, Floats]:
        """List the states of time 0 with their chances, or raise SolverError beyond ``most``."""

    @abstractmethod
    def log_initial(self, row: Rows) -> float:
        """Give the logarithm of the probability of starting in one state."""

    @abstractmethod
    def slow_states(self, s: float) -> Rows:
        """Give a few of the best states to sit still in, the best first, for little work."""

    def escape_rates(self, rows: Rows) -> Floats:
        """Give the total rate of leaving each state."""
        return self.exits(rows, 0).escape

    def audit(self, table: JumpTable | None) -> list[str]:
        """Look for a user's mistakes, in all the states if they are given. Says what passed."""
        return []

    def jump_table(self, most: int = MAX_STATES) -> JumpTable:
        """List all states, and all jumps by source. Beyond ``most`` states, raise SolverError."""
        first, chances = self.initial_states(most)
        pieces = []
        for rows, out, target in search_outwards(self.exits, first, most):
            if (target < 0).any():
                raise self.too_many_states(most)
            pieces.append((rows, out.state_rate, out.source, target, out.rate, out.increment))
        states, *columns = map(np.concatenate, zip(*pieces, strict=True))
        return JumpTable(states, np.pad(chances, (0, len(states) - len(first))), *columns)

    def too_many_states(self, most: int) -> SolverError:
        """Give the error for a list that would be longer than ``most``."""
        return SolverError(
            f"{self!r} has more than {most:,} states, which is too many to list. Use a smaller "
            "model, or ssepld.estimate, which lists none."
        )


class StateIndex:
    """Finds the places of rows in a list of states."""

    def __init__(self, states: Rows) -> None:
        self._n_words, keys = states.shape[1], row_keys(states)
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]

    def find(self, rows: Rows) -> Ints | None:
        """Give the place of each row's state, or None if one of them is not listed."""
        if rows.shape[1] < self._n_words:
            return None
        keys = row_keys(rows[:, : self._n_words])
        at = np.searchsorted(self._sorted[:-1], keys)
        return self._order[at] if np.array_equal(self._sorted[at], keys) else None
