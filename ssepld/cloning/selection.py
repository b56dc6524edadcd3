"""Selection: lay the weights end to end, and copy the clone under each of n points.

With equally spaced points, [eq], a clone gets within one copy of its fair share. With independent
points, [iid], the counts are multinomial, and clones are lost even when all weights are equal.

Weights are whole numbers here. Their sums are exact, so no result depends on how the number line
is cut up among threads or ranks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssepld.compiled.jit import inlined, kernel
from ssepld.compiled.streams import next_bits, open_stream
from ssepld.models.base import Floats, Ints, Rows

U = np.uint64


def weight_unit(n_clones: int) -> float:
    """Give the whole number that stands for the largest weight. n of them fit in 62 bits."""
    return 2.0 ** (62 - n_clones.bit_length())


@kernel
def quantise(log_weights: Floats, peak: float, unit: float, weights: Ints) -> tuple[int, int]:
    """Fill in whole-number weights; give their sum, and their sum of squares over ``unit``."""
    total = squares = 0
    for i in range(len(weights)):
        weight = math.exp(log_weights[i] - peak)
        weights[i] = int(weight * unit + 0.5)
        total += weights[i]
        squares += int(weight * weight * unit + 0.5)
    return total, squares


def growth_and_ess(
    peak: float, total: int, squares: int, n_clones: int, unit: float
) -> tuple[float, float]:
    """Give the logarithm of the mean weight and the effective sample size, from those sums."""
    return peak + math.log(total / n_clones / unit), total * total / squares / unit


def offset_of(key: int) -> float:
    """Give the place of the first of the equally spaced points, as a share of their spacing."""
    # Few enough bits that slot + offset is exact: equal weights then give one copy each.
    return ((key >> 44) + 0.5) / 2**20


@inlined
def _points_below(place: int, total: int, n: int, offset: float) -> int:
    return n if place >= total else min(n, int(place * (n / total) + offset))


@dataclass(frozen=True)
class Selection:
    """The choice of ``n_clones`` points on a number line of length ``total``."""

    method: str
    key: int
    n_clones: int
    total: int

    def first_child(self, place: int) -> int:
        """For [eq], give the slot of the first child of the clones from ``place`` onwards."""
        return _points_below(place, self.total, self.n_clones, offset_of(self.key))

    def children(
        self, weights: Ints, place: int, first_slot: int, parents: Ints, skip: int = 0
    ) -> int:
        """For [eq], select within the stretch of the line that starts at ``place``.

        ``weights`` belong to the slots from ``first_slot``. ``parents`` has one entry for each of
        the stretch's children, or for as many as fit after the first ``skip``. Gives the number of
        distinct parents.
        """
        total, n = self.total, self.n_clones
        return equally_spaced(
            weights, place, total, n, offset_of(self.key), first_slot, parents, skip
        )

    def draw(self, ends: Ints, index: Ints, first_slot: int, parents: Ints) -> None:
        """For [iid], fill in the parents of the slots from ``first_slot``. See `index_line`."""
        _iid(ends, index, U(self.key), first_slot, parents)

    def all_parents(self, weights: Ints) -> Ints:
        """Give the parent of every slot, from the weights of the whole population."""
        parents = np.empty(self.n_clones, np.int64)
        if self.method == "eq":
            self.children(weights, 0, 0, parents)
        else:
            self.draw(*index_line(weights), 0, parents)
        return parents


@kernel
def equally_spaced(
    weights: Ints,
    place: int,
    total: int,
    n: int,
    offset: float,
    first_slot: int,
    parents: Ints,
    skip: int,
) -> int:
    """Do the work of `Selection.children`."""
    # Each clone signs the place of its first child, and a childless one is overwritten by the
    # next. A running maximum then fills the gaps. No branch depends on a weight.
    size, base = len(parents), _points_below(place, total, n, offset) + skip
    for j in range(size):
        parents[j] = 0
    start = survivors = 0
    for i in range(len(weights)):
        if start >= size:
            break
        parents[U(start)] = first_slot + i
        place += weights[i]
        stop = max(0, _points_below(place, total, n, offset) - base)
        survivors += stop > start
        start = stop
    latest = 0
    for j in range(size):
        parents[j] = latest = max(latest, parents[j])
    return survivors


@kernel
def index_line(weights: Ints) -> tuple[Ints, Ints]:
    """Give where each clone's stretch ends, and the clone at the start of each of n equal bins.

    The bins replace a binary search, whose cache misses would dominate a large run.
    """
    n = len(weights)
    ends, index = np.empty(n, np.int64), np.empty(n, np.int64)
    total = 0
    for i in range(n):
        ends[i] = total = total + weights[i]
    width, clone = total // n + 1, 0
    for cell in range(n):
        while clone < n - 1 and ends[clone] <= cell * width:
            clone += 1
        index[cell] = clone
    return ends, index


@kernel
def _iid(ends: Ints, index: Ints, key: Any, first_slot: int, parents: Ints) -> None:
    total = ends[-1]
    width = total // len(ends) + 1
    for j in range(len(parents)):
        bits, _ = next_bits(open_stream(key, U(first_slot + j)))
        place = min(total - 1, int(np.int64(bits >> U(11)) * 2.0**-53 * total))
        clone = index[place // width]
        while ends[clone] <= place:
            clone += 1
        parents[j] = clone


def count_distinct(parents: Ints, n_clones: int) -> int:
    """Count the clones that have at least one child."""
    chosen = np.zeros(n_clones, bool)
    chosen[parents] = True
    return int(np.count_nonzero(chosen))


@kernel
def copy_rows(rows: Rows, first_slot: int, parents: Ints, out: Rows) -> None:
    """Set ``out[j]`` to the row of slot ``parents[j]``, where ``rows`` starts at ``first_slot``."""
    for j in range(len(parents)):
        parent = U(parents[j] - first_slot)
        for word in range(rows.shape[1]):
            out[j, word] = rows[parent, word]
