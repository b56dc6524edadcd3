"""Who holds the clones. A team is all that differs between a local run and a distributed one.

Rank r of a team holds the slots from ``bounds(n)[r]`` up to ``bounds(n)[r + 1]``. Every rank calls
the same methods in the same order.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ssepld.cloning.means import Means, fixed_point_means
from ssepld.cloning.selection import Selection, copy_rows, count_distinct, index_line
from ssepld.cloning.workers import Workers
from ssepld.models.base import Ints, Rows

T = TypeVar("T")


@dataclass(frozen=True)
class NumberLine:
    """One rank's view of the whole-number weights."""

    weights: Ints
    #: Consecutive pieces of ``weights``, and the sum of each.
    chunks: Sequence[slice]
    chunk_totals: Sequence[int]
    #: The sum of each rank's weights.
    rank_totals: Sequence[int]


class Team:
    """A single process that holds every clone. Other teams override the first four methods."""

    rank, size = 0, 1

    def allgather(self, value: T) -> list[T]:
        """Give every rank's value to every rank."""
        return [value]

    def alltoall(self, values: Sequence[T]) -> list[T]:
        """Send ``values[r]`` to rank r, and give what each rank sent here."""
        return list(values)

    def hand_over(self, value: T, source: int, target: int) -> T | None:
        """Give the value of rank ``source`` to rank ``target``, and None to every other."""
        return value

    def resample(
        self,
        selection: Selection,
        line: NumberLine,
        rows: Rows,
        out: Rows,
        parents: Ints,
        workers: Workers,
    ) -> int:
        """Fill ``out`` with this rank's next generation, and ``parents`` with the slots copied.

        Gives this rank's share of the number of clones that survive.
        """
        if selection.method == "iid":
            ends, index = index_line(line.weights)

            def draw(chunk: slice) -> None:
                selection.draw(ends, index, chunk.start, parents[chunk])
                copy_rows(rows, 0, parents[chunk], out[chunk])

            workers.map(draw, line.chunks)
            return count_distinct(parents, selection.n_clones)

        places = [0, *itertools.accumulate(line.chunk_totals)]

        def multiply(i: int) -> int:
            chunk = line.chunks[i]
            children = slice(selection.first_child(places[i]), selection.first_child(places[i + 1]))
            alive = selection.children(
                line.weights[chunk], places[i], chunk.start, parents[children]
            )
            copy_rows(rows, 0, parents[children], out[children])
            return alive

        return sum(workers.map(multiply, range(len(line.chunks))))

    def bounds(self, n_clones: int) -> list[int]:
        """Give the first slot of each rank, and then ``n_clones``."""
        return [n_clones * rank // self.size for rank in range(self.size + 1)]

    def means(self, n_clones: int) -> Means:
        """Give the function that averages over a run, from the clones that this rank holds."""
        first, stop = self.bounds(n_clones)[self.rank : self.rank + 2]
        return fixed_point_means([stop - first], [n_clones], self._combined)

    def _combined(self, operation: np.ufunc, own: NDArray[Any]) -> NDArray[Any]:
        """Reduce over the ranks. A single number travels more cheaply than an array."""
        shares = self.allgather(own.item() if own.size == 1 else own)
        return np.reshape(operation.reduce(np.array(shares, own.dtype)), own.shape)
