"""Which sites lie around each site: on a ring, or as a table of neighbours says."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Ints
from ssepld.models.lattice.kernels.calls import inline

U = np.uint64
#: Entries in one table of sites around sites. Beyond it, every site counts as near every other.
_MOST_ENTRIES = 20_000_000


class Around(NamedTuple):
    """For each site, the steps to some others. A single row serves every site of a ring."""

    steps: Ints
    counts: Ints


def stretch(low: int, high: int, n_sites: int) -> Around:
    """Give the sites from ``low`` to ``high`` steps round a ring, each at most once."""
    steps = np.arange(low, high + 1) if high - low < n_sites else np.arange(n_sites)
    return Around(steps[None], np.array([len(steps)]))


def links(table: Ints, n_sites: int) -> Any:
    """Give a sparse matrix that is true where a row of ``table`` names a site. −1 names none."""
    from scipy.sparse import csr_array

    row, column = np.nonzero(table >= 0)
    return csr_array((np.ones(len(row), bool), (row, table[row, column])), (len(table), n_sites))


def with_self(table: Ints) -> Any:
    """Give the links from each site to itself and to its neighbours."""
    return links(np.column_stack([np.arange(len(table)), table]), len(table))


def mutual(table: Ints) -> Any:
    """Give the links from each site to itself, its neighbours, and those whose neighbour it is."""
    one_way = with_self(table)
    return (one_way + one_way.T).tocsr()


def around(*matrices: Any) -> Around:
    """Give the sites that are reached by one link of each matrix in turn."""
    n_sites, reached = matrices[0].shape[0], matrices[0]
    for matrix in (*matrices[1:], None):
        further = 1 if matrix is None else int(np.diff(matrix.indptr).max())
        if int(np.diff(reached.indptr).max()) * further * n_sites > _MOST_ENTRIES:
            return stretch(0, n_sites, n_sites)
        reached = reached if matrix is None else (reached @ matrix).tocsr()
    reached = reached.sorted_indices()
    counts = np.diff(reached.indptr).astype(np.int64)
    steps, site = np.zeros((n_sites, counts.max()), np.int64), np.repeat(range(n_sites), counts)
    steps[site, np.arange(len(site)) - reached.indptr[site]] = reached.indices - site
    return Around(steps, counts)


@inline
def count_around(around: Around, site: int) -> Any:
    return around.counts[U(min(site, len(around.counts) - 1))]


@inline
def site_around(around: Around, site: int, i: int, n_sites: int) -> Any:
    other = site + around.steps[U(min(site, len(around.counts) - 1)), U(i)]
    return other + n_sites * (other < 0) - n_sites * (other >= n_sites)
