"""Linear equations of a chain, solved accurately entry by entry.

Take a chain with the rates W, which is also killed at the rate dᵢ in state i. The matrix
K = diag(W·1 + d) − W has the inverse N, whose entry (i, j) is the time spent in j after a start in
i. Forming that diagonal rounds away every slow rate beside a fast one, and with it the passage over
any high barrier.

Grassmann, Taksar and Heyman never form it. Removing a state leaves a smaller chain, whose rates and
killing are sums of positive terms, and each pivot is the sum of what leaves its state. So nothing
is subtracted, and however slowly the chain mixes, every entry of N keeps its relative accuracy.
A negative d is growth. It costs accuracy only in proportion to its own size.

Many states are removed at once: first sets with no jump inside them, which keep a sparse chain
sparse, and then blocks of the dense chain that is left.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ssepld.models.base import Floats, Ints

#: The largest dense chain that may be left. It takes some seconds, and about 1 GB.
DENSE_STATES = 6000
#: The most jumps that a sparse chain may come to have, which bounds the memory likewise.
_SPARSE_JUMPS = 20_000_000
#: Beyond this share of all possible jumps, or below this many states, dense algebra is quicker.
_DENSE_SHARE, _FEW_STATES = 0.04, 64
#: Sweeps that each add states to a set. Later ones would add few.
_SWEEPS = 3
#: States in a dense block: enough for matrix products to be efficient.
_BLOCK = 160


class TooDense(RuntimeError):
    """Removing states would link too many of the others."""


class Growing(RuntimeError):
    """Growth outweighs the killing, so the time spent in some state is infinite."""


class _Level(NamedTuple):
    """One set of removed states."""

    #: N within the set.
    time: Any
    #: Rates into the set, and the chances of leaving it for each state that remains.
    into: Any
    out: Any


def _without_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matrix.data[rows == matrix.indices] = 0
    matrix.eliminate_zeros()
    return matrix


def _unlinked(links: sparse.csr_array, random: np.random.Generator) -> Any:
    """Choose states with few neighbours, no two of which are neighbours of each other."""
    degree = np.diff(links.indptr)
    rank, chosen = degree + random.random(len(degree)), degree == 0
    free = (degree <= max(2 * degree.min(), np.quantile(degree, 0.3))) & ~chosen
    firsts = links.indptr[:-1]
    for _ in range(_SWEEPS):
        offered = np.append(np.where(free, rank, np.inf)[links.indices], np.inf)
        chosen |= free & (rank < np.minimum.reduceat(offered, firsts))
        free &= ~chosen & ~(links @ chosen)
    return chosen


class _Block(NamedTuple):
    """N for a small dense chain, as triangular factors.

    Multiplied out, they would give each state its own error where values of both signs cancel.
    """

    factors: Floats
    transposed: bool = False

    @classmethod
    def of(cls, rates: Floats, leaving: Floats) -> _Block:
        """Factorise a chain whose states are also left at the rates ``leaving``."""
        work = np.column_stack([rates, leaving])
        for k, row in enumerate(work):
            if not (pivot := row[k + 1 :].sum()) > 0:
                raise Growing
            row[k] = -pivot
            work[k + 1 :, k] /= pivot
            work[k + 1 :, k + 1 :] += np.outer(work[k + 1 :, k], row[k + 1 :])
        return cls(np.asfortranarray(-work[:, :-1]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.factors.shape

    @property
    def T(self) -> _Block:
        return _Block(self.factors, not self.transposed)

    def __matmul__(self, values: Floats) -> Floats:
        in_order = np.arange(len(self.factors), dtype=np.int32)
        return lapack.dgetrs(self.factors, in_order, values, trans=int(self.transposed))[0]


class Times:
    """The matrix N, as its factors."""

    def __init__(self, order: Ints, levels: list[_Level]) -> None:
        self._order, self._levels = order, levels
        self._reversed = [_Level(each.time.T, each.out.T, each.into.T) for each in levels]

    def from_each(self, values: Floats) -> Floats:
        """Give N·values: their integral over time, after a start in each state."""
        rest, parts = values[self._order], []
        for time, into, _ in self._levels:
            parts.append(time @ rest[: time.shape[0]])
            rest = rest[time.shape[0] :] + into @ parts[-1]
        for (_, _, out), part in zip(self._levels[::-1], parts[::-1], strict=True):
            rest = np.concatenate([part + out @ rest, rest])
        return self._unsorted(rest)

    def in_each(self, start: Floats) -> Floats:
        """Give start·N: the time spent in each state."""
        rest, parts = start[self._order], []
        for time, out, _ in self._reversed:
            parts.append(rest[: time.shape[0]])
            rest = rest[time.shape[0] :] + out @ parts[-1]
        for (time, _, into), part in zip(self._reversed[::-1], parts[::-1], strict=True):
            rest = np.concatenate([time @ (part + into @ rest), rest])
        return self._unsorted(rest)

    def _unsorted(self, values: Floats) -> Floats:
        result = np.empty_like(values)
        result[self._order] = values
        return result


class Elimination:
    """An order in which to remove the states of a graph. It serves for any rates on its jumps."""

    def __init__(self, n: int, source: Ints, target: Ints) -> None:
        """No jump may end where it starts. Raises `TooDense` if the work would be too much."""
        links = sparse.csr_array((np.ones(len(source), bool), (source, target)), (n, n))
        links, left, sets = (links + links.T).tocsr(), np.arange(n), []
        random = np.random.default_rng(0)
        while len(left) > _FEW_STATES and links.nnz < _DENSE_SHARE * len(left) ** 2:
            if links.nnz > _SPARSE_JUMPS:
                raise TooDense
            chosen = _unlinked(links, random)
            sets.append(left[chosen])
            rows, left = links[~chosen], left[~chosen]
            through = rows[:, chosen]
            links = _without_diagonal((rows[:, ~chosen] + through @ through.T).tocsr())
        if len(left) > DENSE_STATES:
            raise TooDense
        self._order, self._sizes = np.concatenate([*sets, left]), [len(each) for each in sets]
        place = np.argsort(self._order)
        self._ends = place[source], place[target]

    def times(self, rate: Floats, killing: Floats) -> Times:
        """Factorise for these rates of the jumps and of killing, or raise `Growing`."""
        n, killing, levels = len(killing), killing[self._order], []
        rates: Any = sparse.csr_array((rate, self._ends), (n, n))
        for size in self._sizes:
            out, rows = rates[:size][:, size:], rates[size:]
            if not ((pivots := out.sum(axis=1) + killing[:size]) > 0).all():
                raise Growing
            time = sparse.diags_array(1 / pivots, format="csr")
            levels.append(level := _Level(time, rows[:, :size], time @ out))
            rates = _without_diagonal(rows[:, size:] + level.into @ level.out)
            killing = killing[size:] + level.into @ (killing[:size] / pivots)
        rates = rates.toarray()
        while size := min(len(rates), _BLOCK):
            out = rates[:size, size:]
            time = _Block.of(rates[:size, :size], out.sum(axis=1) + killing[:size])
            levels.append(level := _Level(time, rates[size:, :size], out))
            out[:] = time @ out
            rates = rates[size:, size:]
            for first in range(0, len(rates), 4 * _BLOCK):  # in pieces, to need no second copy
                rates[first : first + 4 * _BLOCK] += level.into[first : first + 4 * _BLOCK] @ out
            killing = killing[size:] + level.into @ (time @ killing[:size])
        return Times(self._order, levels)
