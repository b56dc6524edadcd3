"""The entropy ln(w/w_reverse) of a move, whose reverse is found by trying moves out.

A move that undoes itself, as a flip or a swap does, is its own reverse. So two baths on one spin
stay apart. Otherwise the moves nearby are searched. Parallel ones must then be at one site, and the
first that leads there goes with the first that leads back.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Ints
from ssepld.models.lattice.kernels.calls import (
    INCREMENT,
    Code,
    Work,
    inline,
    kernel,
    make_jump,
    note,
    rate_of,
)
from ssepld.models.lattice.kernels.geometry import Around, count_around, site_around


class Search(NamedTuple):
    """One call's own scratch space."""

    #: Around a move: the sites that it may change, and those at which its reverse may be.
    zone: Around
    #: Whether a move other than itself may be the reverse.
    widely: bool
    #: The values in a zone: before the move, after it, and before another that is being tried.
    before: Ints
    after: Ints
    kept: Ints
    #: The moves that lead there, and those that lead back.
    there: Ints
    back: Ints


def empty_search(zone: Around, n_moves: int, widely: bool) -> Search:
    width = zone.steps.shape[1]
    (before, after, kept), moves = np.zeros((3, width), np.int64), np.zeros((2, width * n_moves))
    return Search(zone, widely, before, after, kept, *moves.astype(np.int64))


@inline
def _save(state: Ints, zone: Around, site: int, values: Ints) -> None:
    for i in range(count_around(zone, site)):
        values[i] = state[site_around(zone, site, i, len(state))]


@inline
def _restore(state: Ints, zone: Around, site: int, values: Ints) -> None:
    for i in range(count_around(zone, site)):
        state[site_around(zone, site, i, len(state))] = values[i]


@inline
def _differences(state: Ints, zone: Around, site: int, values: Ints) -> int:
    count = 0
    for i in range(count_around(zone, site)):
        count += state[site_around(zone, site, i, len(state))] != values[i]
    return count


@kernel
def _rate_to(code: Code, work: Work, search: Search, at: int, centre: int, goal: Ints) -> float:
    """Give the rate of a move if it turns the zone of ``centre`` into ``goal``, and no more."""
    state, zone, site, move = work.state, search.zone, at // code.n_moves, at % code.n_moves
    rate = rate_of(code, work, site, move)
    if rate == 0:
        return 0.0
    wanted = _differences(state, zone, centre, goal)
    _save(state, zone, site, search.kept)
    make_jump(code, work, site, move)
    left = _differences(state, zone, centre, goal)
    made = _differences(state, zone, site, search.kept)
    _restore(state, zone, site, search.kept)
    return rate if left == 0 and made == wanted else 0.0


@kernel
def _moves_to(code: Code, work: Work, search: Search, centre: int, goal: Ints, found: Ints) -> int:
    count = 0
    for i in range(count_around(search.zone, centre)):
        first = site_around(search.zone, centre, i, len(work.state)) * code.n_moves
        for at in range(first, first + code.n_moves):
            if _rate_to(code, work, search, at, centre, goal) > 0:
                found[count], count = at, count + 1
    return count


@inline
def _partner(code: Code, search: Search, n_there: int, n_back: int, at: int) -> Any:
    """Give the move that is paired with this one, or −1 if that is not clear."""
    there, back, n_left = search.there, search.back, 0
    for i in range(n_there):  # moves that are their own reverses drop out of both lists
        is_own = False
        for j in range(n_back):
            if back[j] == there[i]:
                back[j], is_own = -1, True
        there[n_left] = there[i]
        n_left += not is_own
    partner, place, first = -1, 0, -1
    for j in range(n_back):
        if back[j] >= 0:
            first = back[j] if place == 0 else first
            if place == n_left or back[j] // code.n_moves != first // code.n_moves:
                return -1
            if there[place] // code.n_moves != at // code.n_moves:
                return -1
            partner = back[j] if there[place] == at else partner
            place += 1
    return partner if place == n_left else -1


@kernel
def entropy_of(code: Code, work: Work, search: Search, site: int, move: int, rate: float) -> float:
    """Give the entropy of a possible move, or NaN if it has no one reverse."""
    state, zone, at = work.state, search.zone, site * code.n_moves + move
    _save(state, zone, site, search.before)
    make_jump(code, work, site, move)
    back = _rate_to(code, work, search, at, site, search.before)
    if back == 0 and search.widely:
        n_back = _moves_to(code, work, search, site, search.before, search.back)
        _save(state, zone, site, search.after)
        _restore(state, zone, site, search.before)
        n_there = _moves_to(code, work, search, site, search.after, search.there)
        _restore(state, zone, site, search.after)
        partner = _partner(code, search, n_there, n_back, at)
        if partner >= 0:
            back = rate_of(code, work, partner // code.n_moves, partner % code.n_moves)
    _restore(state, zone, site, search.before)
    note(work, INCREMENT, site, move)
    return math.log(rate) - math.log(back) if back > 0 else math.nan
