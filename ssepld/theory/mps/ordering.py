"""Put a model's sites in a row, so that each move uses sites that lie close together.

A ring is folded, so that its sites alternate from both ends. A model whose sites are numbered in
any other way is ordered by the method of Cuthill and McKee.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ssepld.errors import SolverError
from ssepld.models.base import Ints

#: Sites on each side of a cut that may be tied to the other. A ring of moves on five sites has 8.
_WIDEST_CUT = 8
#: In a plane, the sites at some distance from a site outnumber its neighbours by this factor, and
#: are at least this many. Along a chain or a ladder their number stays about the same.
_GROWTH, _WIDE_SHELL = 1.5, 6


def not_a_chain(cause: str) -> SolverError:
    return SolverError(
        f"Matrix product states need short-ranged moves on a chain or a ring, but {cause}. "
        "Use ssepld.estimate, which takes any model."
    )


def folded(n_sites: int) -> Ints:
    """Give 0, L − 1, 1, L − 2 and so on."""
    places = np.arange(n_sites)
    return np.where(places % 2, n_sites - 1 - places // 2, places // 2)


def _widest_cut(places: Ints, first: Ints, second: Ints) -> int:
    """Give the most sites that a cut ties to its other side, on the side with fewer."""
    low, high = places.copy(), places.copy()
    np.minimum.at(low, first, places[second])
    np.maximum.at(high, first, places[second])
    count = lambda marks: np.cumsum(np.bincount(marks, minlength=len(places)))  # noqa: E731
    return int(np.minimum(count(places) - count(high), count(low) - count(places)).max())


def _is_planar(links: sparse.csr_array, middle: int) -> bool:
    distances = csgraph.dijkstra(links, indices=middle, unweighted=True)
    shells = np.bincount(distances[np.isfinite(distances)].astype(int))
    degree = np.diff(links.indptr).max()
    return max(_WIDE_SHELL, _GROWTH * degree, len(shells) / 2) <= shells.max()


def order_sites(n_sites: int, groups: set[tuple[int, ...]]) -> Ints:
    """Give the site at each place of the row. ``groups`` are the sites of each term."""
    pairs = {pair for group in groups for pair in itertools.permutations(group, 2)}
    if not pairs:
        return np.arange(n_sites)
    first, second = np.array(sorted(pairs), np.int32).T
    links = sparse.csr_array((np.ones(len(first)), (first, second)), (n_sites, n_sites))
    banded = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True).astype(np.int64)

    def longest_link(order: Ints) -> int:
        places = np.argsort(order)
        return np.abs(places[first] - places[second]).max()

    order = min((np.arange(n_sites), folded(n_sites), banded), key=longest_link)
    too_wide = _widest_cut(np.argsort(order), first, second) > _WIDEST_CUT
    if too_wide or _is_planar(links, int(banded[n_sites // 2])):
        raise not_a_chain("this model's moves are long-ranged, or its lattice is two-dimensional")
    return order
