"""A lattice model as local terms, read from the table of its moves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Ints
from ssepld.models.functions.source import Source
from ssepld.models.lattice.kernels.rules import Rules
from ssepld.models.lattice.kernels.tabulation import Terms, tabulate_leniently
from ssepld.models.local import LocalTerms, Term

#: Patterns of one term, once it also has the sites of its counters.
_MOST_PATTERNS = 1 << 16


#: Terms by their site and their move, which is −1 for an integrand.
Placed = dict[tuple[int, int], Term]


def placed_terms(rules: Rules, sources: Mapping[str, Source], table: Terms | None) -> Placed | None:
    """``table`` is the kernel's, if there is one."""
    if (table := table or tabulate_leniently(rules, sources)) is None:
        return None
    n_sites, n_values, terms = rules.n_sites, rules.code.n_values, {}
    by_term = table.places.tolist(), table.origins, table.sites.tolist()
    for (site, move), origin, row in zip(*by_term, strict=True):
        sites = tuple(other for other in row if other < n_sites)
        entries = origin + np.arange(n_values ** len(sites))
        changes = table.changes[entries, : len(sites)]
        after = entries - origin + changes @ n_values ** np.arange(changes.shape[1])
        numbers = table.rates[entries], table.increments[entries], table.integrands[entries]
        terms[site, move] = Term(sites, *numbers, after)
    return terms


def local_terms(rules: Rules, terms: Placed | None) -> LocalTerms | None:
    if terms is None:
        return None
    return LocalTerms(rules.n_sites, rules.code.n_values, list(terms.values()), rules.bits)


def _digits(patterns: Ints, n_values: int, width: int) -> Ints:
    return patterns[:, None] // n_values ** np.arange(width) % n_values


def _footprints(term: Term, n_values: int) -> Iterator[frozenset[int]]:
    """Give each set of sites that the move changes."""
    ends = (np.arange(len(term.after)), term.after)
    before, after = (_digits(each, n_values, len(term.sites)) for each in ends)
    for changed in np.unique((before != after)[term.rate > 0], axis=0):
        yield frozenset(np.array(term.sites)[changed].tolist())


def weighted_terms(rules: Rules, tables: Sequence[Placed], needs_reverses: bool) -> Placed | None:
    """Give the terms of a weighted sum, from the model's own table and those of its counters.

    Each term gets the sites of all its counters, and of any move that may be its reverse. The
    compiled rules then give its numbers.
    """
    own, n_values, used = (
        tables[0],
        rules.code.n_values,
        defaultdict[tuple[int, int], list[int]](list),
    )
    for table in tables:
        for place, term in table.items():
            used[place] += term.sites
    alike = defaultdict[frozenset[int], list[tuple[int, int]]](list)
    for place, term in own.items() if needs_reverses else ():
        for footprint in _footprints(term, n_values):
            alike[footprint].append(place)
    for places in alike.values():
        for place in places:
            used[place] += [site for other in places for site in own[other].sites]
    terms = {}
    for place, listed in used.items():
        sites = tuple(dict.fromkeys(listed))
        if n_values ** len(sites) > _MOST_PATTERNS:
            return None
        try:
            terms[place] = _evaluated(rules, place, sites, own.get(place))
        except InputError:
            return None
    return {place: t for place, t in terms.items() if t.rate.any() or t.integrand.any()}


def _evaluated(
    rules: Rules, place: tuple[int, int], sites: tuple[int, ...], own: Term | None
) -> Term:
    """The model's own sites come first, so its pattern is the lowest digits of the wide one."""
    assert rules.counters
    n_values, weights = rules.code.n_values, rules.counters.weights
    patterns = np.arange(n_values ** len(sites))
    rate, after, numbers = np.zeros(len(patterns)), patterns, np.zeros(len(patterns))
    if own:
        narrow = patterns % len(own.rate)
        rate, after = own.rate[narrow], patterns + own.after[narrow] - narrow
    asked = np.flatnonzero(rate > 0 if place[1] >= 0 else rate == 0)
    states = np.zeros((len(asked), rules.n_sites), np.int64)
    states[:, sites] = _digits(asked, n_values, len(sites))
    rows = LocalTerms(rules.n_sites, n_values, [], rules.bits).pack(states)
    counts = rules.counts(rows, np.arange(len(rows)), *np.tile(place, (len(rows), 1)).T)
    numbers[asked] = (counts * weights)[:, weights != 0].sum(axis=1)
    rate, numbers = np.where(np.isnan(numbers), np.nan, rate), np.nan_to_num(numbers)
    parts = (numbers, 0 * numbers) if place[1] >= 0 else (0 * numbers, numbers)
    return Term(sites, rate, *parts, after)
