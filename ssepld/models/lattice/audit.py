"""Try out a lattice model's jumps, to find mistakes that would otherwise pass in silence.

The walk picks among the possible jumps without regard to their rates, so it tries slow ones too.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError
from ssepld.models.base import Ints, Rows
from ssepld.models.lattice.rules import Rules, pack, unpack

_WALKERS = 16
#: Steps of the walk that every model takes before it is used.
SHORT_WALK = 24


class Jumps(NamedTuple):
    """Some jumps, each with the states at its two ends."""

    before: Rows
    sites: Ints
    moves: Ints
    after: Rows


def _jumps_from(rules: Rules, rows: Rows, most: int, random: np.random.Generator) -> Jumps:
    possible = np.argwhere(rules.survey(rows)[0])
    source, sites, moves = possible[random.permutation(len(possible))[:most]].T
    return Jumps(rows[source], sites, moves, rules.after(rows[source], sites, moves))


def walk(rules: Rules, steps: int) -> Iterator[Jumps]:
    """Give batches of jumps along random walks from the initial states."""
    random = np.random.default_rng(derive_key("audit"))
    most = int(np.clip(30_000 // (rules.n_sites * rules.code.n_moves), 2, 512))
    rows = np.zeros((min(most, _WALKERS), rules.n_words), np.uint64)
    rules.start(rows, np.arange(len(rows)), derive_key("audit"))
    for _ in range(steps):
        jumps = _jumps_from(rules, rows, most, random)
        yield jumps
        rows = jumps.after[:_WALKERS]


def every_jump(rules: Rules, states: Rows) -> Iterator[Jumps]:
    """Give all the jumps out of these states, in batches."""
    for rows in rules.batches(states):
        source, sites, moves = np.nonzero(rules.survey(rows)[0])
        first = 0
        for before in rules.batches(rows[source]):
            part = slice(first, first := first + len(before))
            yield Jumps(
                before, sites[part], moves[part], rules.after(before, sites[part], moves[part])
            )


def check_reach(rules: Rules, jumps: Jumps) -> None:
    """Check that no jump changes what the rules give beyond the stated reach."""
    old, new = rules.survey(jumps.before), rules.survey(jumps.after)
    changed = ((old[0] != new[0]) | (old[1] != new[1])).any(2) | (old[2] != new[2])
    gap = np.abs(np.arange(rules.n_sites) - jumps.sites[:, None])
    distance = np.minimum(gap, rules.n_sites - gap) * changed
    if distance.max(initial=0) > rules.code.reach:
        i, site = np.unravel_index(distance.argmax(), distance.shape)
        raise InputError(
            f"reach={rules.code.reach} is too small: move {jumps.moves[i]} at site "
            f"{jumps.sites[i]} of state={rules.show(jumps.before[i])} changes a rate, increment "
            f"or integrand at site {site}. Give reach={distance.max()} or more, or leave it out."
        )


def check_effect(rules: Rules, jumps: Jumps) -> None:
    """Check that every possible jump changes the state."""
    idle = (jumps.before == jumps.after).all(1)
    if idle.any():
        i = idle.argmax()
        raise InputError(
            f"Move {jumps.moves[i]} at site {jumps.sites[i]} has a positive rate, but leaves "
            f"state={rules.show(jumps.before[i])} as it is, and would still count as a jump. Give "
            "it the rate 0, or make jump change the state in place, as in `state[site] = 1`."
        )


def _tolerant_walk(rules: Rules) -> Iterator[Jumps]:
    """Walk on from the short walk, as far as the rules hold."""
    with contextlib.suppress(InputError):
        yield from walk(rules, 2 * SHORT_WALK)


def written_stretch(rules: Rules) -> tuple[int, int]:
    """Give the least and the greatest step from a jump's site to one that it was seen to change."""
    n, low, high = rules.n_sites, 0, 0
    for jumps in _tolerant_walk(rules):
        jump, site = np.nonzero(unpack(jumps.before ^ jumps.after, n, rules.bits))
        steps = (site - jumps.sites[jump] + n // 2) % n - n // 2
        low, high = int(steps.min(initial=low)), int(steps.max(initial=high))
    return low, high


def is_uniform(rules: Rules) -> bool:
    """Say whether turning the ring by one site turns what the rules give, wherever it is tried."""
    for jumps in _tolerant_walk(rules):
        rows = jumps.after[:_WALKERS]
        states = np.roll(unpack(rows, rules.n_sites, rules.bits), 1, axis=1)
        turned = np.array([pack(state, rules.bits) for state in states], np.uint64)
        try:
            pairs = zip(rules.survey(rows), rules.survey(turned.reshape(rows.shape)), strict=True)
        except InputError:
            return False
        if not all(np.allclose(np.roll(old, 1, axis=1), new, atol=0) for old, new in pairs):
            return False
    return True
