"""Which states of a chain reach which. SciPy is imported only when a chain is made."""

from __future__ import annotations

import dataclasses
from typing import TypeVar

import numpy as np

from ssepld.models.base import Ints
from ssepld.models.jumping import JumpTable

Table = TypeVar("Table", bound=JumpTable)


def communicating_classes(n: int, source: Ints, target: Ints) -> Ints:
    """Number the sets of states that all reach each other, and give the set of each state."""
    from scipy.sparse import csgraph, csr_array

    graph = csr_array((np.ones(len(source)), (source, target)), shape=(n, n))
    return csgraph.connected_components(graph, connection="strong")[1]


def one_way_pair(n: int, source: Ints, target: Ints) -> tuple[int, int] | None:
    """Give states ``(i, j)`` with no path from i to j, or None if the chain is irreducible."""
    classes = communicating_classes(n, source, target)
    if not classes.any():
        return None
    leaky = classes[source[classes[source] != classes[target]]]
    trapped = int(np.argmin(np.isin(classes, leaky)))
    return trapped, int(np.argmax(classes != classes[trapped]))


def period(table: JumpTable) -> int:
    """Give a divisor of every loop's length: the greatest, if the chain is irreducible."""
    from scipy.sparse import csgraph, csr_array

    n, source, target = len(table.states), table.source, table.target
    graph = csr_array((np.ones(len(source)), np.array([source, target], np.int32)), shape=(n, n))
    starts = np.flatnonzero(table.initial)[:1]
    depth = csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True)
    classes = communicating_classes(n, source, target)
    on_loops = (classes[source] == classes[target]) & np.isfinite(depth[source])
    source, target = source[on_loops], target[on_loops]
    return int(np.gcd.reduce((depth[source] + 1 - depth[target]).astype(np.int64)))


def reachable(table: JumpTable) -> Ints:
    """Give, in order, the states to which some path leads from the start."""
    from scipy.sparse import csgraph, csr_array

    n, first = len(table.states), np.flatnonzero(table.initial)
    if len(first) == n:
        return first
    ends = np.append(table.source, np.full(len(first), n)), np.append(table.target, first)
    graph = csr_array((np.ones(len(ends[0])), ends), shape=(n + 1, n + 1))
    return np.sort(csgraph.breadth_first_order(graph, n, return_predecessors=False))[:-1]


def among(table: Table, kept: Ints) -> Table:
    """Give a copy of the table with these states alone, and the jumps between them."""
    place = np.full(len(table.states), -1)
    place[kept] = np.arange(len(kept))
    source, target = place[table.source], place[table.target]
    inside = (source >= 0) & (target >= 0)
    return dataclasses.replace(
        table,
        states=table.states[kept],
        initial=table.initial[kept],
        state_rate=table.state_rate[kept],
        source=source[inside],
        target=target[inside],
        rate=table.rate[inside],
        increment=table.increment[inside],
    )
