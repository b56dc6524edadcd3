"""The family tree: who was copied from whom, in about two bits per clone and interval.

No state is stored, apart from the population where the tree begins. A line's states are replayed
afterwards from its keyed streams.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from ssepld.cloning.collectors import spread_slots
from ssepld.cloning.problem import Problem
from ssepld.cloning.team import Team
from ssepld.compiled.jit import kernel
from ssepld.compiled.lanes import intrinsic
from ssepld.models.base import Floats, Ints, Rows

U = np.uint64


def tree_bytes(n_clones: int, selection: str) -> int:
    """Give the size of one encoded generation."""
    return 128 + (n_clones // 4 if selection == "eq" else 4 * n_clones)


def encode(parents: Ints) -> NDArray[Any]:
    """Pack the parents of consecutive slots.

    [eq] keeps clones in order, so ``parents[j] + j`` rises strictly, and one set bit per child
    records it. That code is ``uint64``, and opens with the first parent. Any other is ``int32``.
    """
    code = _unary(parents)
    return code if len(code) else parents.astype(np.int32)


def look_up(code: NDArray[Any], children: Ints) -> Ints:
    """Give the parents of sorted children, which are counted from the code's first slot."""
    return _read_unary(code, children) if code.dtype == U else code[children].astype(np.int64)


@kernel
def _unary(parents: Ints) -> NDArray[np.uint64]:
    n, disorder = len(parents), 0
    for j in range(1, n):
        disorder += parents[U(j)] < parents[U(j - 1)]
    if disorder or n == 0:
        return np.empty(0, U)
    code = np.empty(2 + (parents[-1] - parents[0] + n) // 64, U)
    for word in range(len(code)):
        code[word] = 0
    code[0], word, pending = parents[0], 1, U(0)
    for j in range(n):
        place = 64 + parents[j] - parents[0] + j
        pending = (pending if place >> 6 == word else U(0)) | U(1) << U(place & 63)
        word = place >> 6
        code[U(word)] = pending
    return code


@kernel
def _read_unary(code: NDArray[np.uint64], children: Ints) -> Ints:
    parents = np.empty(len(children), np.int64)
    word, bits, child = 1, code[1], 0  # the lowest set bit of `bits` belongs to `child`
    for i, wanted in enumerate(children):
        while child + _count_bits(bits) <= wanted:
            child += _count_bits(bits)
            word += 1
            bits = code[word]
        while child < wanted:
            bits &= bits - U(1)
            child += 1
        below = _count_bits((bits - U(1)) & ~bits)
        parents[i] = np.int64(code[0]) + 64 * (word - 1) + below - child
    return parents


@intrinsic
def _count_bits(typer: Any, x: Any) -> Any:
    return numba.int64(numba.uint64), lambda context, builder, kinds, args: builder.ctpop(args[0])


def _distinct(slots: Ints) -> Ints:
    """Sort and drop repeats; much faster than ``np.unique`` when, as usual, they come sorted."""
    if (slots[1:] < slots[:-1]).any():
        slots = np.sort(slots)
    keep = np.ones(len(slots), bool)
    np.not_equal(slots[1:], slots[:-1], out=keep[1:])
    return slots if keep.all() else slots[keep]


def _parents_of(children: Ints, parents: Ints, some: Ints) -> Ints:
    return parents[children.searchsorted(some)]


@dataclass(frozen=True)
class Ancestry:
    """Some final clones, followed back through the recorded intervals."""

    #: The slot in which each line spent each interval.
    slots: Ints
    #: Each line's state before the first of those intervals.
    roots: Rows
    #: The total of the observable that each final clone carries.
    totals: Floats
    #: For each interval, how many clones have descendants in the whole final population.
    ancestors: Ints


class Genealogy:
    """One rank's part of the tree, over the last ``window`` intervals."""

    def __init__(self, problem: Problem, first_slot: int) -> None:
        self.problem, self.first_slot = problem, first_slot
        self.first_interval = problem.n_intervals - problem.recording.window
        #: This rank's states before ``first_interval``, once the run has got there.
        self.roots: Rows = np.empty((0, problem.model.n_words), U)
        #: For each recorded interval, the encoded parents of this rank's slots.
        self.generations: list[NDArray[Any]] = []

    def before_interval(self, interval: int, rows: Rows) -> None:
        if interval == self.first_interval:
            self.roots = rows[:, : self.problem.model.n_words].copy()

    def after_selection(self, interval: int, parents: Ints) -> None:
        if interval >= self.first_interval:
            self.generations.append(encode(parents))

    def trace(self, totals: Floats, team: Team, poll: Callable[[], None]) -> Ancestry:
        """Follow the final population back, and a sample of it line by line."""
        problem, first = self.problem, self.first_slot
        bounds = team.bounds(problem.n_clones)
        key = problem.stream("lines")
        lines = spread_slots(key, problem.recording.n_lines, problem.n_clones)
        np.random.default_rng(key).shuffle(lines)  # so that the first few are a fair sample too

        def fetch(slots: Ints, read: Callable[[Ints], NDArray[Any]]) -> NDArray[Any]:
            """Read one value for each slot, from whichever rank holds it."""
            if team.size == 1:
                return read(slots)
            owners = np.searchsorted(bounds, slots, side="right") - 1
            pieces = np.concatenate(team.allgather(read(slots[owners == team.rank] - first)))
            return pieces[np.argsort(np.argsort(owners, kind="stable"))]

        final_totals = fetch(lines, totals.__getitem__)
        slots = np.empty((len(self.generations), len(lines)), np.int64)
        counts = np.empty(len(self.generations), np.int64)
        alive = np.arange(len(totals))
        for interval in reversed(range(len(self.generations))):
            poll()
            parents = look_up(self.generations[interval], alive)
            lines = slots[interval] = fetch(lines, functools.partial(_parents_of, alive, parents))
            alive = _distinct(parents)
            if team.size > 1:
                arrivals = team.alltoall(np.split(alive, alive.searchsorted(bounds[1:-1])))
                alive = _distinct(np.concatenate(arrivals)) - first
            counts[interval] = len(alive)
        roots = fetch(lines, self.roots.__getitem__)
        return Ancestry(slots, roots, final_totals, np.sum(team.allgather(counts), axis=0))
