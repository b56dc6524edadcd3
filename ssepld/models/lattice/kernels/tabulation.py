"""Tabulate a model's moves by the pattern of the few sites that each of them uses.

Which sites those are is learnt by running the rules in Python, on a state that notes every access,
for every pattern of the sites met so far. When no new site turns up, the table is complete: that
is a proof, where sampling states would be a guess. The compiled rules then confirm each entry.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints
from ssepld.models.functions.source import Source
from ssepld.models.lattice.kernels.calls import (
    HUGE,
    Code,
    Work,
    increment_of,
    inline,
    integrand_of,
    kernel,
    make_jump,
    rate_of,
)
from ssepld.models.lattice.kernels.rules import Rules

#: Moves that can happen. The kernel draws one of them with 14 bits.
MOST_MOVES = 1 << 14
#: Patterns of one term, and calls of the rules in all, which is about a second's worth.
_MOST_PATTERNS, _MOST_CALLS = 1024, 400_000
#: Accesses in one call. A rule may loop for ever on a pattern that the process never shows.
_MOST_ACCESSES = 1000


class Terms(NamedTuple):
    """First the moves that can happen, then the integrands of the sites.

    A pattern's entry is its term's origin plus Σ value·n_values^j over the term's sites. Site L,
    which holds 0, fills up the rows of sites. Entry 0 belongs to no term, and does nothing.
    """

    #: For each term: its site and its move, or −1 for an integrand; its origin; and the sites that
    #: it uses, those that it may change first.
    places: Ints
    origins: Ints
    sites: Ints
    #: For each entry.
    rates: Floats
    increments: Floats
    integrands: Floats
    changes: Ints


class _Untabulable(Exception):
    """The rules use too many sites, or make no sense on some pattern."""


class _Watched:
    """Stands in for a state. A site that is touched for the first time holds 0."""

    def __init__(self, n_sites: int, most: int) -> None:
        self.size, self.shape, self._most = n_sites, (n_sites,), most
        self.values: dict[int, int] = {}
        self.accesses = 0

    def __len__(self) -> int:
        return self.size

    def _site(self, index: Any) -> int:
        site = range(self.size)[operator.index(index)]
        self.values.setdefault(site, 0)
        self.accesses += 1
        if len(self.values) > self._most or self.accesses > _MOST_ACCESSES:
            raise _Untabulable
        return site

    def __getitem__(self, index: Any) -> int:
        return self.values[self._site(index)]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.values[self._site(index)] = int(value)


class _Tracer:
    def __init__(self, rules: Rules, sources: Mapping[str, Source]) -> None:
        self._n_values, self._calls = rules.code.n_values, 0
        self._default_increment = rules.code.default_increment
        self._functions = {role: source.function for role, source in sources.items()}
        most = math.floor(math.log(_MOST_PATTERNS, self._n_values) + 1e-9)
        self._state = _Watched(rules.n_sites, most)

    def _entry(self, sites: list[int], pattern: int, site: int, move: int) -> tuple[Any, ...]:
        state, functions, n = self._state, self._functions, self._n_values
        before = [pattern // n**j % n for j in range(len(sites))]
        state.values, state.accesses = dict(zip(sites, before, strict=True)), 0
        self._calls += 1
        rate = increment = integrand = 0.0
        if move < 0:
            integrand = float(functions["integrand"](state, site))
        elif rate := float(functions["rate"](state, site, move)):
            rule = functions.get("increment")
            increment = float(rule(state, site, move)) if rule else self._default_increment
            functions["jump"](state, site, move)
        after = list(state.values.values())
        sound = 0 <= rate < HUGE and abs(increment) + abs(integrand) < HUGE
        if not (sound and all(0 <= v < n for v in after)) or self._calls > _MOST_CALLS:
            raise _Untabulable
        return rate, increment, integrand, tuple(map(operator.sub, after, before))

    def trace(self, site: int, move: int) -> tuple[list[int], tuple[Any, ...]]:
        """Give the sites that a term uses, those that it changes first, and its entries."""
        sites: list[int] = []
        while True:
            entries = []
            for pattern in range(self._n_values ** len(sites)):
                entries.append(self._entry(sites, pattern, site, move))
                if len(self._state.values) > len(sites):
                    wanted = list(self._state.values)
                    break
            else:
                changed = {sites[j] for *_, made in entries for j, x in enumerate(made) if x}
                wanted = sorted(sites, key=lambda other: other not in changed)
                if wanted == sites:
                    return sites, tuple(entries)
            sites = wanted


@inline
def _differ(compiled: float, traced: float) -> bool:
    return abs(compiled - traced) > 1e-12 * abs(compiled)


@kernel
def _confirm(code: Code, work: Work, terms: Terms) -> bool:
    state, n_sites, n = work.state, len(work.state), code.n_values
    for term in range(len(terms.places)):
        site, move, used = terms.places[term, 0], terms.places[term, 1], 0
        while used < terms.sites.shape[1] and terms.sites[term, used] < n_sites:
            used += 1
        for pattern in range(n**used):
            at = terms.origins[term] + pattern
            for j in range(used):
                state[terms.sites[term, j]] = pattern // n**j % n
            if move < 0:
                wrong = _differ(integrand_of(code, work, site), terms.integrands[at])
            else:
                rate = rate_of(code, work, site, move)
                wrong = _differ(rate, terms.rates[at])
                if rate:
                    wrong |= _differ(
                        increment_of(code, work, site, move, rate), terms.increments[at]
                    )
                    make_jump(code, work, site, move)
            for j in range(used):
                change = terms.changes[at, j] if j < terms.changes.shape[1] else 0
                wrong |= state[terms.sites[term, j]] != pattern // n**j % n + change
                state[terms.sites[term, j]] = 0
            if wrong:
                return False
    return True


def filled(rows: Sequence[Sequence[Any]], filler: int) -> Ints:
    """Make a table of rows that differ in length."""
    width = max(1, *map(len, rows))
    return np.array([[*row, *[filler] * (width - len(row))] for row in rows], np.int64)


def _trace_all(rules: Rules, sources: Mapping[str, Source]) -> Terms:
    tracer, code, n_sites = _Tracer(rules, sources), rules.code, rules.n_sites
    empty = ((0.0, 0.0, 0.0, ()),)
    origins, size, terms = {empty: 0}, 1, []
    places = [(site, move) for site in range(n_sites) for move in range(code.n_moves)]
    for place in places + [(site, -1) for site in range(n_sites) if code.integrand]:
        sites, entries = tracer.trace(*place)
        if any(rate or integrand for rate, _, integrand, _ in entries):
            if entries not in origins:  # like terms share their entries, which then stay in cache
                origins[entries], size = size, size + len(entries)
            terms.append((place, origins[entries], sites))
    if not 0 < sum(move >= 0 for (_, move), _, _ in terms) <= MOST_MOVES:
        raise _Untabulable
    kept, starts, used = zip(*terms, strict=True)
    *numbers, made = zip(*(entry for table in origins for entry in table), strict=True)
    changes = filled(made, 0)
    changes = changes[:, : 1 + np.flatnonzero(changes.any(axis=0)).max(initial=0)].copy()
    rates, increments, integrands = map(np.array, numbers)
    by_term = np.array(kept), np.array(starts), filled(used, n_sites)
    return Terms(*by_term, rates, increments, integrands, changes)


def tabulate(rules: Rules, sources: Mapping[str, Source]) -> Terms | None:
    """Give the table of the moves, or None if they cannot have one."""
    if rules.n_sites * rules.code.n_moves > 4 * MOST_MOVES:
        return None
    try:
        with np.errstate(all="ignore"):
            terms = _trace_all(rules, sources)
    except Exception:  # Python declines in many ways, and the compiled rules need no table
        return None
    try:
        return terms if rules.call(_confirm, terms) else None
    except InputError:
        return None
