"""Merge the states of a ring that differ only by a rotation or a reflection.

If turning the ring maps every jump onto one of the same rate and increment, all states of an orbit
have the same future, and the orbits form a smaller Markov process with the same statistics of *A*.
That shrinks the matrix up to 2L times. It also removes the nearly degenerate levels, one for each
position of a cluster, which would defeat an eigensolver at strong bias. A symmetry is never
assumed: it is checked against the jump table.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ssepld.models.base import Ints, Model, Rows, row_keys
from ssepld.models.jumping import JumpTable

_MAX_ENTRIES = 2 * 10**7


def _sorted_rows(sites: NDArray[Any]) -> Ints:
    return np.argsort(row_keys(sites))


def _permutation(sites: NDArray[Any], moved: NDArray[Any]) -> Ints | None:
    """Give the index in ``sites`` of each row of ``moved``, or None if some row is missing."""
    image = np.empty(len(sites), np.int64)
    image[_sorted_rows(moved)] = _sorted_rows(sites)
    return image if np.array_equal(sites[image], moved) else None


def _mix(words: Rows) -> Rows:
    """Scramble 64-bit words, so that sums of different sets of them all but never coincide."""
    for _ in range(2):
        words = (words ^ (words >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> np.uint64(32))


def _is_symmetry(table: JumpTable, image: Ints) -> bool:
    rate, increment = (np.add(x, 0.0).view(np.uint64) for x in (table.rate, table.increment))
    kind = _mix(_mix(rate) ^ increment)
    own, mapped = np.zeros((2, len(image)), np.uint64)
    np.add.at(own, table.source, _mix(kind + table.target.astype(np.uint64)))
    np.add.at(mapped, image[table.source], _mix(kind + image[table.target].astype(np.uint64)))
    return np.array_equal(own, mapped) and np.array_equal(table.state_rate, table.state_rate[image])


def orbits(model: Model, table: JumpTable) -> Ints:
    """Number the orbits from 0, and give the orbit of each state."""
    n = len(table.states)
    width = model.configurations(table.states[:1]).size
    links = sparse.eye_array(n, format="csr")
    if width > 1 and n * width <= _MAX_ENTRIES:
        sites = model.configurations(table.states).reshape(n, width)
        for moved in (np.roll(sites, 1, axis=1), sites[:, ::-1]):
            image = _permutation(sites, moved)
            if image is not None and _is_symmetry(table, image):
                links += sparse.csr_array((np.ones(n), (np.arange(n), image)), (n, n))
    return connected_components(links, directed=False)[1].astype(np.int64)


def merged(table: JumpTable, orbit: Ints) -> JumpTable:
    """Give the process on orbits, each represented by its first state."""
    first = np.unique(orbit, return_index=True)[1]
    kept = (first[orbit[table.source]] == table.source) & (table.rate > 0)
    return type(table)(
        states=table.states[first],
        initial=np.bincount(orbit, table.initial).astype(float),
        state_rate=table.state_rate[first],
        source=orbit[table.source[kept]],
        target=orbit[table.target[kept]],
        rate=table.rate[kept],
        increment=table.increment[kept],
    )
