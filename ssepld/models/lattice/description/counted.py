"""The counters of a lattice model: read their functions, and find out how its moves are undone."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ssepld.errors import InputError
from ssepld.models.functions.decorated import python_of
from ssepld.models.functions.source import Source, freeze
from ssepld.models.lattice.kernels import audit, counting
from ssepld.models.lattice.kernels.entropy import Search, empty_search
from ssepld.models.lattice.kernels.geometry import Around, stretch
from ssepld.models.lattice.kernels.rules import ARGUMENTS, Rules, one_way, unpack

#: The functions that make up an additive observable.
ROLES = ("increment", "integrand")
#: Moves of each step of a walk whose reverses are looked for, beyond those of its first state.
_TRIED_MOVES = 2000


def read_counter(value: Any) -> dict[str, Source]:
    """Freeze a counter's functions. A lone one is known by the number of its arguments."""
    if inspect.isfunction(function := python_of(value)):
        required = function.__code__.co_argcount - len(function.__defaults__ or ())
        value = {"integrand" if required == len(ARGUMENTS["integrand"]) else "increment": value}
    if not (isinstance(value, Mapping) and value and value.keys() <= {*ROLES}):
        raise InputError(
            f"{value!r:.60} is no counter. Give a function increment(state, site, move), a "
            "function integrand(state, site), or a dictionary of both under those names."
        )
    return {role: freeze(role, value[role], ARGUMENTS[role]) for role in ROLES if role in value}


class Reversal(NamedTuple):
    """What a walk shows of the reverses of the moves."""

    search: Search
    #: Whether some move is undone by another.
    by_others: bool
    #: A move that has none, in words.
    one_way: str


def _zone(rules: Rules) -> Around:
    """A move's reverse writes to the same sites, so it is within twice the distance of a write."""
    if rules.neighbours is not None:
        return rules.near
    low, high = audit.written_stretch(rules)
    far = max(rules.code.reach, -low, high, high - low) + 1  # a walk may miss the longest move
    return stretch(-far, far, rules.n_sites)


def reversal(rules: Rules, may_search: bool) -> Reversal:
    """Try the moves along a walk. One that it misses shows when it is made, or listed."""
    zone, only = _zone(rules), np.array([counting.ENTROPY])
    own, wide = (empty_search(zone, rules.code.n_moves, widely) for widely in (False, may_search))
    entropy = counting.Counters(only, 0 * only, np.zeros(1), own)
    n_rows = 1 + _TRIED_MOVES // (rules.n_sites * rules.code.n_moves)
    # Where the zone is a whole lattice, a search costs as much as all the moves of a state.
    most = max(8, 50 * _TRIED_MOVES // len(wide.back) // zone.steps.shape[1])
    by_others, random = False, np.random.default_rng(0)
    for jumps in audit.tolerant_walk(rules):
        rows = np.ascontiguousarray(jumps.before[:n_rows])
        moves = np.argwhere(rules.survey(rows)[0])
        for attempt in (own, wide):
            counts = rules.weighted(entropy._replace(search=attempt)).counts(rows, *moves.T)
            if not len(moves := moves[np.isnan(counts[:, 0])]):
                break
            by_others, moves = may_search, moves[np.sort(random.permutation(len(moves))[:most])]
        else:
            row, site, move = moves[0]
            state = unpack(rows, rules.n_sites, rules.bits)[row]
            return Reversal(wide, by_others, one_way(state, site, move))
    return Reversal(wide, by_others, "")
