"""Widen each move's pattern until it also tells what the move does to the terms around it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Ints
from ssepld.models.lattice.kernels.tabulation import Terms, filled

#: Wide patterns of one move, and of all unlike moves together. More would not stay in cache.
_MOST_PATTERNS, _MOST_ENTRIES = 1 << 13, 1 << 17
#: Terms that one move may alter.
_MOST_ALTERED = 64


class Effects(NamedTuple):
    """The moves by their wide patterns, laid out as `Terms` are."""

    terms: Terms
    #: For each move.
    origins: Ints
    sites: Ints
    #: For each wide entry: the move's own entry in ``terms``, and the entries of the terms that it
    #: alters, before it and after it.
    own: Ints
    before: Ints
    after: Ints


def _entries(terms: Terms, n_values: int, width: int, shape: Any) -> tuple[Ints, Ints, Ints]:
    """``shape`` has the origin and the places in the wide pattern of each term, the move first."""
    values = np.arange(n_values**width)[:, None] // n_values ** np.arange(width) % n_values

    def seen(patterns: Ints) -> Any:
        entries = np.zeros((len(patterns), _MOST_ALTERED), np.int32)
        for i, (origin, places) in enumerate(shape):
            entries[:, i] = origin + patterns[:, list(places)] @ n_values ** np.arange(len(places))
        return entries

    before, written = seen(values), min(width, terms.changes.shape[1])
    values[:, :written] += terms.changes[before[:, 0], :written]
    return before[:, 0], before, seen(values)


def effects_of(terms: Terms, n_sites: int, n_values: int) -> Effects | None:
    """Give the wide table, or None if it would be too large."""
    used = [[site for site in row if site < n_sites] for row in terms.sites.tolist()]
    origins, users = terms.origins.tolist(), [list[int]() for _ in range(n_sites)]
    for term, sites in enumerate(used):
        for site in sites:
            users[site].append(term)
    nothing = np.zeros((1, _MOST_ALTERED), np.int32)
    pieces: list[Any] = [(nothing[:, 0], nothing, nothing)]
    starts, moves, size = dict[Any, int](), [], 1
    for move in np.flatnonzero(terms.places[:, 1] >= 0).tolist():
        made = terms.changes[origins[move] : origins[move] + n_values ** len(used[move])]
        written = used[move][: np.count_nonzero(made.any(axis=0))]
        altered = dict.fromkeys([move, *(term for site in written for term in users[site])])
        wide = list(dict.fromkeys(site for term in altered for site in used[term]))
        if n_values ** len(wide) > _MOST_PATTERNS or len(altered) > _MOST_ALTERED:
            return None
        shape = tuple((origins[term], tuple(map(wide.index, used[term]))) for term in altered)
        if shape not in starts:
            starts[shape], size = size, size + n_values ** len(wide)
            if size > _MOST_ENTRIES:
                return None
            pieces.append(_entries(terms, n_values, len(wide), shape))
        moves.append((starts[shape], wide))
    own, before, after = map(np.concatenate, zip(*pieces, strict=True))
    most, (firsts, rows) = max(map(len, starts)), zip(*moves, strict=True)
    altering = before[:, :most].copy(), after[:, :most].copy()
    return Effects(terms, np.array(firsts), filled(rows, n_sites), own, *altering)
