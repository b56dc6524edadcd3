"""All the local jumps of a model in one table, with its sites in the order of the row.

Jumps that change the same sites are listed over the same neighbours. So each stands beside its
reverse and its parallel channels, whichever of the model's moves they came from.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Floats, Ints
from ssepld.models.local import LocalTerms, Term
from ssepld.theory.mps.ordering import not_a_chain

#: Patterns in the whole table, which then takes a few hundred megabytes.
_MOST_PATTERNS = 6_000_000


class Jumps(NamedTuple):
    """One row for each jump, and for each pattern with an integrand."""

    n_sites: int
    n_values: int
    #: The places that a row uses, in rising order, and their values. Place L, with 0, fills up.
    places: Ints
    before: Ints
    after: Ints
    #: NaN marks a pattern on which the model's rules make no sense.
    rate: Floats
    increment: Floats
    integrand: Floats

    def rows(self, chosen: Any) -> Jumps:
        return Jumps(self.n_sites, self.n_values, *(column[chosen] for column in self[2:]))

    @property
    def moving(self) -> Any:
        """Whether each row changes the state."""
        return (self.before != self.after).any(axis=1)


@functools.lru_cache(maxsize=8)
def _digits(n_values: int, n_sites: int) -> Ints:
    return np.arange(n_values**n_sites)[:, None] // n_values ** np.arange(n_sites) % n_values


def group_rows(keys: Ints) -> tuple[Ints, Ints]:
    """Give one row's number for each distinct row, in sorted order, and each row's group."""
    order = np.lexsort(keys.T[::-1])
    is_new = np.ones(len(keys), bool)
    is_new[1:] = (np.diff(keys[order], axis=0) != 0).any(axis=1)
    groups = np.empty(len(keys), np.int64)
    groups[order] = np.cumsum(is_new) - 1
    return order[is_new], groups


def _by_change(local: LocalTerms, place_of: list[int]) -> dict[Any, list[tuple[Term, Any]]]:
    """Sort the terms' patterns by the places that they change."""
    blocks = defaultdict(list)
    for term in local.terms:
        if not term.sites:  # a constant is a function of any site
            rate, increment, integrand = (np.repeat(x, local.n_values) for x in term[1:4])
            term = Term((0,), rate, increment, integrand, np.arange(local.n_values))
        term = term._replace(sites=tuple(place_of[site] for site in term.sites))
        digits = _digits(local.n_values, len(term.sites))
        changed = (digits != digits[term.after]) @ (1 << np.arange(len(term.sites)))
        changed[(term.rate == 0) & (term.integrand == 0)] = -1
        for mask in sorted(set(changed.tolist()) - {-1}):
            places = frozenset(place for j, place in enumerate(term.sites) if mask >> j & 1)
            blocks[places or term.sites].append((term, changed == mask))
    return blocks


def list_jumps(local: LocalTerms, order: Ints) -> Jumps:
    n_sites, n_values = local.n_sites, local.n_values
    blocks = list(_by_change(local, np.argsort(order).tolist()).values())
    used = [sorted({place for term, _ in block for place in term.sites}) for block in blocks]
    if sum(n_values ** len(places) for places in used) > _MOST_PATTERNS:
        raise not_a_chain("this model's moves depend on too many patterns of their sites")
    width = max([1, *map(len, used)])
    pieces: list[Any] = [(*np.zeros((3, 0, width), np.int64), *np.zeros((3, 0)))]
    for block, places in zip(blocks, used, strict=True):
        digits = _digits(n_values, len(places))
        for term, chosen in block:
            columns = [places.index(place) for place in term.sites]
            pattern = digits[:, columns] @ n_values ** np.arange(len(columns))
            rows = np.flatnonzero(chosen[pattern])
            pattern, table = pattern[rows], np.zeros((3, len(rows), width), np.int64)
            table[0] = places + [n_sites] * (width - len(places))
            table[1:, :, : len(places)] = digits[rows]
            table[2][:, columns] = _digits(n_values, len(columns))[term.after[pattern]]
            numbers = term.rate[pattern], term.increment[pattern], term.integrand[pattern]
            pieces.append((*table, *numbers))
    return Jumps(n_sites, n_values, *map(np.concatenate, zip(*pieces, strict=True)))
