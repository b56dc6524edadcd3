"""Tabulate a model's moves by the pattern of the few sites that each of them uses.

Which sites those are is learnt by running the rules in Python, on a state that notes every access,
for every pattern of the sites met so far. When no new site turns up, the table is complete: that
is a proof, where sampling states would be a guess. The compiled rules then confirm each entry.

The table kernel needs a small table that is sound on every pattern. An exact solver can afford a
larger one, and can tell whether a pattern ever occurs, so its table marks those on which the rules
fail with a rate of NaN.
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
    inline,
    kernel,
    make_jump,
    rate_of,
)
from ssepld.models.lattice.kernels.counting import increment_of, integrand_of
from ssepld.models.lattice.kernels.rules import Rules

#: Moves that can happen. The kernel draws one of them with 14 bits.
MOST_MOVES = 1 << 14
#: Accesses in one call. A rule may loop for ever on a pattern that the process never shows.
_MOST_ACCESSES = 1000


class _Limits(NamedTuple):
    #: Patterns and sites of one term, and calls of the rules in all.
    patterns: int
    sites: int
    calls: int
    #: Whether the rules may fail on a pattern, and treat the state as an array.
    lenient: bool


#: These are about a second's worth of calls, and about ten.
_FOR_KERNEL, _FOR_SOLVER = _Limits(1024, 10, 400_000, False), _Limits(1 << 16, 10, 4_000_000, True)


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
    """The rules use too many sites, or take too long."""


class _Unsound(ValueError):
    """The rules make no sense on a pattern."""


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
        if len(self.values) > self._most:
            raise _Untabulable
        if self.accesses > _MOST_ACCESSES:
            raise _Unsound
        return site

    def __getitem__(self, index: Any) -> int:
        return self.values[self._site(index)]

    def __setitem__(self, index: Any, value: Any) -> None:
        self.values[self._site(index)] = int(value)


class _WatchedArray(_Watched):
    """Also gives slices and an array's methods, as copies. The compiled rules catch any misuse."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice | np.ndarray):
            return np.array([self[site] for site in np.arange(self.size)[index]], np.int64)
        return super().__getitem__(index)

    def __setitem__(self, index: Any, value: Any) -> None:
        for site, each in (
            np.broadcast(np.arange(self.size)[index], value)
            if isinstance(index, slice)
            else [(index, value)]
        ):
            super().__setitem__(site, each)

    def __getattr__(self, name: str) -> Any:
        return getattr(self[:], name)


class _Tracer:
    def __init__(self, rules: Rules, sources: Mapping[str, Source], limits: _Limits) -> None:
        self._n_values, self._calls, self._limits = rules.code.n_values, 0, limits
        self._default_increment = rules.code.default_increment
        self._functions = {role: source.function for role, source in sources.items()}
        most = min(math.floor(math.log(limits.patterns, self._n_values) + 1e-9), limits.sites)
        self._state = (_WatchedArray if limits.lenient else _Watched)(rules.n_sites, most)

    def _numbers(self, site: int, move: int) -> tuple[float, float, float]:
        state, functions = self._state, self._functions
        rate = increment = integrand = 0.0
        if move < 0:
            integrand = float(functions["integrand"](state, site))
        elif rate := float(functions["rate"](state, site, move)):
            rule = functions.get("increment")
            increment = float(rule(state, site, move)) if rule else self._default_increment
            functions["jump"](state, site, move)
        sound = 0 <= rate < HUGE and abs(increment) + abs(integrand) < HUGE
        if not (sound and all(0 <= v < self._n_values for v in state.values.values())):
            raise _Unsound
        return rate, increment, integrand

    def _entry(self, sites: list[int], pattern: int, site: int, move: int) -> tuple[Any, ...]:
        state, n = self._state, self._n_values
        before = [pattern // n**j % n for j in range(len(sites))]
        state.values, state.accesses = dict(zip(sites, before, strict=True)), 0
        self._calls += 1
        if self._calls > self._limits.calls:
            raise _Untabulable
        try:
            numbers = self._numbers(site, move)
        except (ArithmeticError, AssertionError, LookupError, ValueError):
            if not self._limits.lenient:
                raise
            return math.nan, 0.0, 0.0, ()
        return *numbers, tuple(map(operator.sub, state.values.values(), before))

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
            if math.isnan(terms.rates[at]):
                continue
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


def _trace_all(rules: Rules, sources: Mapping[str, Source], limits: _Limits) -> Terms:
    tracer, code, n_sites = _Tracer(rules, sources, limits), rules.code, rules.n_sites
    empty = ((0.0, 0.0, 0.0, ()),)
    origins, size, terms = {empty: 0}, 1, []
    places = [(site, move) for site in range(n_sites) for move in range(code.n_moves)]
    for place in places + [(site, -1) for site in range(n_sites) if code.integrand]:
        sites, entries = tracer.trace(*place)
        if any(rate or integrand for rate, _, integrand, _ in entries):
            if entries not in origins:  # like terms share their entries, which then stay in cache
                origins[entries], size = size, size + len(entries)
            terms.append((place, origins[entries], sites))
    if not (limits.lenient or 0 < sum(move >= 0 for (_, move), _, _ in terms) <= MOST_MOVES):
        raise _Untabulable
    terms = terms or [((0, 0), 0, [])]
    kept, starts, used = zip(*terms, strict=True)
    *numbers, made = zip(*(entry for table in origins for entry in table), strict=True)
    changes = filled(made, 0)
    changes = changes[:, : 1 + np.flatnonzero(changes.any(axis=0)).max(initial=0)].copy()
    rates, increments, integrands = map(np.array, numbers)
    by_term = np.array(kept), np.array(starts), filled(used, n_sites)
    return Terms(*by_term, rates, increments, integrands, changes)


def _proven(rules: Rules, sources: Mapping[str, Source], limits: _Limits) -> Terms | None:
    if rules.n_sites * rules.code.n_moves > 4 * MOST_MOVES:
        return None
    try:
        with np.errstate(all="ignore"):
            terms = _trace_all(rules, sources, limits)
    except Exception:  # Python declines in many ways, and the compiled rules need no table
        return None
    try:
        return terms if rules.call(_confirm, terms) else None
    except InputError:
        return None


def tabulate(rules: Rules, sources: Mapping[str, Source]) -> Terms | None:
    """Give the kernel's table of the moves, or None if they cannot have one."""
    return _proven(rules, sources, _FOR_KERNEL)


def tabulate_leniently(rules: Rules, sources: Mapping[str, Source]) -> Terms | None:
    """Give a solver's table for rules that `tabulate` gave up on, or None."""
    return _proven(rules, sources, _FOR_SOLVER)
