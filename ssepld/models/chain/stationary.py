"""The stationary distribution of an irreducible chain, accurate entry by entry.

A small residual proves nothing here: two wells balance almost perfectly whatever their shares. So
each of the three methods has a proof of its own, and a chain that none of them suits is refused.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ssepld.compiled.blas import one_thread
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints
from ssepld.models.chain.elimination import Elimination, TooDense

#: Up to this many states, elimination is as quick as anything.
_SMALL = 500
#: Changing each rate by a share δ changes no probability by more than 2nδ. This bounds 2nδ.
_BALANCE = 1e-6
#: Two different starts must lead to laws that agree to this share, in all but negligible entries.
_AGREEMENT, _NEGLIGIBLE = 1e-11, 1e-200
#: Elimination restarts the chain with this chance at each jump, which keeps all numbers in range.
_RESTART = 1e-250
#: Jumps to follow in a quick try of iteration, and in a last one. Each try has a limit of steps.
_QUICK, _PATIENT = (3e8, 500), (1e10, 100_000)


def _by_detailed_balance(rates: sparse.csr_array) -> Floats | None:
    """Multiply ratios of rates along a tree, and check them on every other pair of states."""
    n, back = rates.shape[0], rates.T.tocsr()
    if not (np.array_equal(rates.indptr, back.indptr) and (rates.indices == back.indices).all()):
        return None
    gain = np.log(rates.data) - np.log(back.data)
    source, target = np.repeat(np.arange(n), np.diff(rates.indptr)), rates.indices
    parent = np.maximum(csgraph.breadth_first_order(rates, 0)[1], 0)
    on_tree, log_p = parent[target] == source, np.zeros(n)
    log_p[target[on_tree]] = gain[on_tree]
    while parent.any():
        log_p, parent = log_p + log_p[parent], parent[parent]
    imbalance = np.abs(log_p[target] - log_p[source] - gain)[~on_tree]
    return np.exp(log_p - log_p.max()) if 2 * n * imbalance.max(initial=0) <= _BALANCE else None


def _two_starts(n: int) -> Floats:
    starts = np.random.default_rng(0).uniform(0.1, 1, (n, 2))
    return starts / starts.sum(axis=0)


def _agreed(visits: Floats) -> Floats | None:
    one, other = (visits / visits.sum(axis=0)).T
    return one if np.allclose(one, other, _AGREEMENT, _NEGLIGIBLE) else None


def _by_iteration(chances: sparse.csr_array, work: float, most: int) -> Floats | None:
    """Follow two starts until they meet. That suits graphs that elimination fills in."""
    forward, visits = chances.T.tocsr(), _two_starts(chances.shape[0])
    for step in range(min(int(work / chances.nnz), most)):
        visits = 0.75 * (forward @ visits) + 0.25 * visits  # resting at times breaks any period
        if step % 10 == 9 and (law := _agreed(visits)) is not None:
            return law
    return None


def _by_elimination(chances: sparse.csr_array) -> Floats | None:
    n, jumps = chances.shape[0], chances.tocoo()
    try:
        times = Elimination(n, jumps.row, jumps.col).times(jumps.data, np.full(n, _RESTART))
    except TooDense:
        return None
    return _agreed(times.in_each(_RESTART * times.in_each(_two_starts(n))))


@one_thread()
def stationary(n: int, source: Ints, target: Ints, rate: Floats) -> Floats:
    """Give the stationary distribution: each state's share of the visits, times its mean wait."""
    moves = source != target
    rates = sparse.csr_array((rate[moves], (source[moves], target[moves])), shape=(n, n))
    if (law := _by_detailed_balance(rates)) is None:
        out = rates.sum(axis=1)
        chances = sparse.diags_array(1 / out) @ rates
        visits = _by_iteration(chances, *_QUICK) if n > _SMALL else None
        visits = _by_elimination(chances) if visits is None else visits
        visits = _by_iteration(chances, *_PATIENT) if visits is None and n > _SMALL else visits
        if visits is None:
            raise InputError(
                f"The stationary distribution of these {n:,} states cannot be found reliably: the "
                "chain mixes too slowly, and has no detailed balance. Say where it starts, with "
                "initial=. Long-time answers do not depend on that."
            )
        law = visits * (out.min() / out)
    return law / law.sum()
