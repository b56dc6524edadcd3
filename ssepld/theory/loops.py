"""Clear the increments of the busiest loops of jumps.

Where fast jumps to and fro add opposite amounts to *A*, those must cancel to more digits than there
are. Adding x(target) − x(source) to every increment changes *A* only by x at its two ends. So we
choose x to clear the increments along a tree of the busiest jumps. Any loop that adds nothing in
all, and is closed by one more jump, is then clear too.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ssepld.models.base import Floats
from ssepld.models.jumping import JumpTable
from ssepld.theory.generator import ROUNDING


def can_cancel(table: JumpTable) -> bool:
    """Say whether there are increments of both signs."""
    return bool(table.increment.min(initial=0) < 0 < table.increment.max(initial=0))


def round_trips(table: JumpTable) -> Floats:
    """Guess how busy each jump is: its rate, or that of the way back if there is a slower one."""
    n = len(table.states)
    back = sparse.csr_array((table.rate, (table.target, table.source)), (n, n))
    rates = back[table.source, table.target]
    return np.where(rates > 0, np.minimum(rates, table.rate), table.rate)


def cleared(table: JumpTable, busy: Floats) -> tuple[Floats, Floats]:
    """Give x and the new increments, given how ``busy`` each jump is."""
    n, source, target = len(table.states), table.source, table.target
    order = np.argsort(-busy, kind="stable")
    pairs = (np.minimum(source, target) * n + np.maximum(source, target))[order]
    pairs, ranks = np.unique(pairs, return_index=True)
    # One further state joins all parts of the graph, by links that come last.
    ends = np.append(pairs // n, np.arange(n)), np.append(pairs % n, np.full(n, n))
    weights = np.append(ranks + 1.0, np.full(n, len(order) + 1))
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((weights, ends), (n + 1, n + 1)))
    states, parents = csgraph.breadth_first_order(tree, n, directed=False)
    states = states[1:][parents[states[1:]] < n]
    x = np.zeros(n)
    if len(states):
        jumps = order[(tree + tree.T)[states, parents[states]].astype(np.int64) - 1]
        steps = np.where(target[jumps] == states, -1, 1) * table.increment[jumps]
        for state, step in zip(states, steps, strict=True):
            x[state] = x[parents[state]] + step
    increment = table.increment + (x[target] - x[source])
    noise = 2 * ROUNDING * (np.abs(x[target]) + np.abs(x[source]))
    return x, np.where(np.abs(increment) > noise, increment, 0.0)
