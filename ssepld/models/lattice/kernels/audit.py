"""Try out a lattice model's jumps, to find mistakes that would otherwise pass in silence.

The walk picks among the possible jumps without regard to their rates, so it tries slow ones too.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.streams import derive_key
from ssepld.errors import InputError
from ssepld.models.base import Ints, Observable, Rows
from ssepld.models.lattice.kernels.geometry import with_self
from ssepld.models.lattice.kernels.rules import Rules, pack, unpack

_WALKERS = 16
#: Steps of the walk that every model takes before it is used.
SHORT_WALK = 24
#: Steps of the walk in `check_model`, where the states are too many to list.
_LONG_WALK = 300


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
        rules.compare_moves(rows, rules.walked, 0, 8)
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


def _check_neighbours(rules: Rules, jumps: Jumps, changed: Any) -> None:
    """Neighbours are the sites that the rules use. The sites that a jump affects serve as well."""
    assert rules.neighbours is not None
    listed = with_self(rules.neighbours)
    written = unpack(jumps.before ^ jumps.after, rules.n_sites, rules.bits) != 0
    own = listed[jumps.sites].toarray()
    unexplained = changed & ~(listed @ written.T).T.astype(bool)
    if (written & ~rules.links[jumps.sites].toarray()).any():
        i, other = np.argwhere(written & ~own)[0]
        site, cause = jumps.sites[i], f"changes site {other}"
    elif unexplained.any() and (changed & ~own).any():
        i, site = np.argwhere(unexplained)[0]
        other = " or ".join(map(str, np.flatnonzero(written[i])))
        cause = f"changes a rate, increment or integrand at site {site}"
    else:
        return
    raise InputError(
        f"neighbours leaves one out: move {jumps.moves[i]} at site {jumps.sites[i]} of "
        f"state={rules.show(jumps.before[i])} {cause}. Add {other} to neighbours[{site}], or mend "
        "the rules: a missing neighbour is -1, which as an index means the last site."
    )


def check_reach(rules: Rules, jumps: Jumps) -> None:
    """Check that no jump changes what the rules give beyond the stated reach or neighbours."""
    old, new = rules.survey(jumps.before), rules.survey(jumps.after)
    changed = ((old[0] != new[0]) | (old[1] != new[1])).any(2) | (old[2] != new[2])
    if rules.neighbours is not None:
        _check_neighbours(rules, jumps, changed)
        return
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


def try_jumps(rules: Rules, states: Rows | None, observables: Sequence[Observable]) -> list[str]:
    """Make every check, at all jumps out of ``states`` or else along walks. Says what passed."""
    count = 0
    for jumps in walk(rules, _LONG_WALK) if states is None else every_jump(rules, states):
        check_reach(rules, jumps)
        check_effect(rules, jumps)
        for observable in observables:
            observable.measure(jumps.after)
        count += len(jumps.after)
    if not count:
        raise InputError(
            "Nothing can happen: every rate is 0 in the initial states. Check rate and initial."
        )
    tried = f"{count:,} sampled" if states is None else f"all {count:,}"
    return [
        "its functions compile, and only jump changes the state",
        f"rates, values, reach and observables are sound at {tried} jumps",
    ]


def tolerant_walk(rules: Rules) -> Iterator[Jumps]:
    """Walk on from the short walk, as far as the rules hold."""
    with contextlib.suppress(InputError):
        yield from walk(rules, 2 * SHORT_WALK)


def written_stretch(rules: Rules) -> tuple[int, int]:
    """Give the least and the greatest step from a jump's site to one that it was seen to change."""
    n, low, high = rules.n_sites, 0, 0
    for jumps in tolerant_walk(rules):
        jump, site = np.nonzero(unpack(jumps.before ^ jumps.after, n, rules.bits))
        steps = (site - jumps.sites[jump] + n // 2) % n - n // 2
        low, high = int(steps.min(initial=low)), int(steps.max(initial=high))
    return low, high


def _keeps_the_rules(rules: Rules, rows: Rows, order: Ints) -> bool:
    states = unpack(rows, rules.n_sites, rules.bits)[:, order]
    moved = np.array([pack(state, rules.bits) for state in states], np.uint64)
    try:
        pairs = zip(rules.survey(rows), rules.survey(moved.reshape(rows.shape)), strict=True)
    except InputError:
        return False
    return all(np.allclose(old[:, order], new, atol=0) for old, new in pairs)


def is_uniform(rules: Rules) -> bool:
    """Say whether a shift by one site shifts what the rules give, wherever it is tried."""
    sites = np.arange(rules.n_sites)
    shifts = [np.roll(sites, 1)] if rules.neighbours is None else list(rules.neighbours.T)
    return all((np.sort(order) == sites).all() for order in shifts) and all(
        _keeps_the_rules(rules, jumps.after[:_WALKERS], order)
        for jumps in tolerant_walk(rules)
        for order in shifts[:8]
    )
