"""The rate of a channel, as compiled loops find it.

Mass action is a product of factors n, n − 1, ..., which is 0 by itself once a reactant is missing.
It needs no compilation of its own. A user's function is called by its address, and ``work`` notes
the channel, so that Python can say where one has failed.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import njit, types
from numpy.typing import NDArray

from ssepld.compiled import jit
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.functions.compiling import caller

#: Unsigned, so that an index needs no test of its sign.
Indices = NDArray[np.uint32]
COUNTS = types.Array(types.int64, 1, "C")
#: Sums of rates below this cannot overflow, even when tilted and steered.
HUGE = 1e250

# Nothing here allocates, so reference counting is off.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
kernel: Any = jit.kernel(**_OPTIONS)
inline: Any = njit(forceinline=True, **_OPTIONS)
_ask = caller(types.float64, COUNTS)


class BadRate(Exception):
    """A function gave a rate that is negative or not finite."""


class Lists(NamedTuple):
    """A list for each channel r: the ``entries`` from ``first[r]`` to ``first[r + 1]``."""

    first: Indices
    entries: Indices

    @classmethod
    def of(cls, lists: Any) -> Lists:
        first = np.cumsum([0, *map(len, lists)])
        return cls(first.astype(np.uint32), np.concatenate(lists).astype(np.uint32))


class Code(NamedTuple):
    """A network as the kernels see it."""

    constant: Floats
    #: Up to second order the rate is constant·n[first]·(n[second] − taken). A last count, which is
    #: always 1, stands in for a missing factor.
    first_factor: Indices
    second_factor: Indices
    taken: Ints
    #: Whether that holds for all channels.
    is_common: bool
    #: For the other channels: the address of their function, or 0 for a higher order. Else −1.
    address: Ints
    reactants: Lists
    arguments: Lists
    #: The species that a channel changes, and the channels whose rates then change.
    changed: Lists
    dependents: Lists
    #: By channel and species: the molecules that it needs, and its net change.
    needs: Ints
    change: Ints
    #: What a channel adds to *A*, and what a molecule adds in a unit of time.
    increment: Floats
    weight: Floats


class Work(NamedTuple):
    """One call's own scratch space."""

    counts: Ints
    arguments: Ints
    #: The channel whose function was called last, and the number that it gave.
    asked: Ints
    answer: Floats


@inline
def _uncommon_rate(code: Code, work: Work, r: Any) -> float:
    rate, counts = code.constant[r], work.counts
    for j in range(code.reactants.first[r], code.reactants.first[r + 1]):
        i = code.reactants.entries[j]
        if counts[i] < code.needs[r, i]:
            return 0.0
        if not code.address[r]:
            for taken in range(code.needs[r, i]):
                rate *= counts[i] - taken
    if code.address[r]:
        first = code.arguments.first[r]
        for j in range(first, code.arguments.first[r + 1]):
            work.arguments[j - first] = counts[code.arguments.entries[j]]
        work.asked[0] = r
        work.answer[0] = rate = _ask(code.address[r], work.arguments)
        if not 0 <= rate < HUGE:
            raise BadRate
    return rate


@inline
def common_rate(code: Code, work: Work, r: Any) -> float:
    """Give the rate of a channel of mass action, up to second order."""
    a, b = code.first_factor[r], code.second_factor[r]
    return code.constant[r] * work.counts[a] * (work.counts[b] - code.taken[r])


@inline
def rate_of(code: Code, work: Work, r: Any) -> float:
    """Give the rate of channel r at the counts in ``work``."""
    return _uncommon_rate(code, work, r) if code.address[r] >= 0 else common_rate(code, work, r)


@inline
def load(work: Work, rows: Rows, row: int) -> None:
    for i in range(len(work.counts) - 1):
        work.counts[i] = rows[row, i]


@inline
def store(work: Work, rows: Rows, row: int) -> None:
    for i in range(len(work.counts) - 1):
        rows[row, i] = work.counts[i]


@inline
def fire(code: Code, work: Work, r: Any, times: int) -> None:
    for j in range(code.changed.first[r], code.changed.first[r + 1]):
        i = code.changed.entries[j]
        work.counts[i] += times * code.change[r, i]


@kernel
def fill_rates(code: Code, work: Work, rows: Rows, rates: Floats) -> None:
    """Fill in the rates, by state and channel."""
    for row in range(len(rows)):
        load(work, rows, row)
        for r in range(len(code.constant)):
            rates[row, r] = rate_of(code, work, r)


@kernel
def fill_values(address: int, counts: Ints, values: Floats, done: Ints) -> None:
    """Apply a function to each row of its arguments."""
    for row in range(len(counts)):
        done[0] = row
        values[row] = _ask(address, counts[row])
