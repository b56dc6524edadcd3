"""Find extreme states of a lattice model, using only moves that its rules allow.

Moves are proposed without regard to their rates, so rare ones are no obstacle, and Metropolis's
rule accepts them. Cooling the whole lattice at once traps defects in a constrained model, because
nothing can reach them any more. So most attempts use *zone melting*: a hot zone travels round
the ring, and each site behind it sets while its neighbours can still move. One attempt first
dams the moves of a single site, because whatever flows then piles up into one jam.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.streams import derive_key, next_uniform, open_stream
from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.jumps.starts import Extremes
from ssepld.models.jumps.tilt import MAX_TILT, tilted
from ssepld.models.lattice.kernels.calls import (
    Code,
    Work,
    inline,
    kernel,
    make_jump,
    pack_row,
    rate_of,
    unpack_row,
)
from ssepld.models.lattice.kernels.counting import increment_of, integrand_of
from ssepld.models.lattice.kernels.geometry import Around, count_around, site_around
from ssepld.models.lattice.kernels.rules import Rules

#: How much colder each site is than the one that set after it. 0 cools all sites together.
_STEEPNESS = (16.0, 16.0, 0.0, 2.0, 2.0, 0.0)
#: Sites over which that steepness applies, and in the hot zone for each site of reach.
_RAMP, _ZONE = 8, 12
#: Proposals that one move of the lattice may have in one attempt, for each step by which the sites'
#: values can rise, and at most. More would find nothing new.
_PER_STEP, _MOST_PER_MOVE = 25, 4000
#: Attempts at a slow state, and their rough seconds in all. Every run pays for these.
_QUICK_ATTEMPTS, _QUICK_SECONDS = 6, 0.05
#: The same for each kind of extreme state before a fit, which costs far more anyway.
_ATTEMPTS, _SECONDS = 12, 0.25
#: Walkers that scatter over the states.
_WALKERS = 64
#: Jumps of the longest of their walks: per site, and at most.
_WALK, _LONGEST_WALK = 30, 5000


class Goal(NamedTuple):
    """The cost of a site is Σ rate·(plain − tilted·e^(−sa)) + integrand·g."""

    s: float
    plain: float
    tilted: float
    integrand: float


class Annealer(NamedTuple):
    """One attempt's scratch space."""

    near: Around
    #: The state as last accepted, and the best one so far.
    accepted: Ints
    best: Ints
    #: For each site: its cost, its cost after the proposed move, and its inverse temperature.
    costs: Floats
    proposed: Floats
    coldness: Floats
    #: The total cost, the least total, the least cost of a site, and the largest change of a total.
    tally: Floats


@inline
def _cost(code: Code, work: Work, goal: Goal, site: int) -> float:
    cost = goal.integrand * integrand_of(code, work, site)
    for move in range(code.n_moves):
        rate = rate_of(code, work, site, move)
        cost += rate * goal.plain
        if goal.tilted and rate:
            tilt = -goal.s * increment_of(code, work, site, move, rate)
            cost -= rate * goal.tilted * math.exp(min(tilt, MAX_TILT))
    return cost


@inline
def _copy(source: Ints, target: Ints) -> None:
    for site in range(len(source)):
        target[site] = source[site]


@inline
def _in_range(code: Code, state: Ints) -> bool:
    outside = 0
    for site in range(len(state)):
        outside += int(np.uint64(state[site]) >= np.uint64(code.n_values))
    return outside == 0


@kernel
def _propose(
    code: Code, work: Work, goal: Goal, annealer: Annealer, stream: Any, count: int, zone: Any
) -> Any:
    """Make some proposals within ``zone``, a first site and a length. Gives the stream."""
    n_sites, tally, (first, length) = len(work.state), annealer.tally, zone
    for _ in range(count):
        uniform, stream = next_uniform(stream)
        place, move = divmod(int(uniform * length * code.n_moves), code.n_moves)
        site = (first + place) % n_sites
        if rate_of(code, work, site, move) == 0:
            continue
        make_jump(code, work, site, move)
        n_near, change, felt = count_around(annealer.near, site), 0.0, math.inf
        if _in_range(code, work.state):
            felt = 0.0
            for i in range(n_near):
                other = site_around(annealer.near, site, i, n_sites)
                annealer.proposed[other] = _cost(code, work, goal, other)
                change += annealer.proposed[other] - annealer.costs[other]
                felt += (annealer.proposed[other] - annealer.costs[other]) * annealer.coldness[
                    other
                ]
        uniform, stream = next_uniform(stream)
        if felt > 0 and uniform > math.exp(-felt):
            _copy(annealer.accepted, work.state)
            continue
        _copy(work.state, annealer.accepted)
        for i in range(n_near):
            other = site_around(annealer.near, site, i, n_sites)
            annealer.costs[other] = annealer.proposed[other]
            tally[2] = min(tally[2], annealer.costs[other])
        tally[0] += change
        tally[3] = max(tally[3], abs(change))
        if tally[0] < tally[1]:
            tally[1] = tally[0]
            _copy(work.state, annealer.best)
    return stream


@kernel
def _anneal(
    code: Code,
    work: Work,
    goal: Goal,
    annealer: Annealer,
    row: Rows,
    key: np.uint64,
    budget: int,
    steepness: float,
    direction: int,
) -> None:
    """Replace a row by the best state that about ``budget`` proposals find from it."""
    n_sites, tally, stream = len(work.state), annealer.tally, open_stream(key, np.uint64(0))
    unpack_row(row, code.bits, work.state)
    _copy(work.state, annealer.accepted)
    _copy(work.state, annealer.best)
    for site in range(n_sites):
        annealer.costs[site] = _cost(code, work, goal, site)
        tally[2] = min(tally[2], annealer.costs[site])
    dam = int(steepness == 0 and direction < 0 and n_sites > 1)
    stream = _propose(code, work, goal, annealer, stream, budget // 10, (dam, n_sites - dam))
    cold = 1 / max(tally[3], 1e-280)
    if steepness:
        uniform, stream = next_uniform(stream)
        seam, length = int(uniform * n_sites), min(n_sites, _ZONE * max(code.reach, 1))
        for front in range(n_sites):
            site = (seam + direction * front) % n_sites
            for behind in range(min(front + 1, _RAMP)):
                annealer.coldness[(site - direction * behind) % n_sites] = (
                    8 * cold * steepness**behind
                )
            first = site - code.reach - 1 if direction > 0 else site + code.reach + 2 - length
            for _ in range(1 + budget // (n_sites * length)):
                stream = _propose(code, work, goal, annealer, stream, length, (first, length))
                if annealer.costs[site] <= tally[2]:
                    break
    for stage in range(12 if steepness else 0, 16):
        for site in range(n_sites):
            annealer.coldness[site] = cold * 1.5**stage
        stream = _propose(code, work, goal, annealer, stream, budget // 16, (0, n_sites))
    _copy(annealer.best, work.state)
    pack_row(code, work, row)


@kernel
def _random_walk(
    code: Code, work: Work, saved: Ints, rows: Rows, key: np.uint64, steps: Ints
) -> None:
    n_moves = len(work.state) * code.n_moves
    for i in range(len(rows)):
        stream, left = open_stream(key, np.uint64(i)), steps[i]
        unpack_row(rows[i], code.bits, work.state)
        for _ in range(4 * n_moves * steps[i]):  # enough to find the only possible move
            uniform, stream = next_uniform(stream)
            site, move = divmod(int(uniform * n_moves), code.n_moves)
            if left and rate_of(code, work, site, move) > 0:
                _copy(work.state, saved)
                make_jump(code, work, site, move)
                if not _in_range(code, work.state):
                    _copy(saved, work.state)
                left -= 1
            if not left:
                break
        pack_row(code, work, rows[i])


def random_walk(rules: Rules, rows: Rows, steps: Ints, key: int) -> Rows:
    """Give the states after so many jumps each, chosen without regard to their rates."""
    rows = rows.copy()
    with contextlib.suppress(InputError):  # as in `_least_costly`
        rules.call(_random_walk, np.zeros(rules.n_sites, np.int64), rows, np.uint64(key), steps)
    return rows


def _least_costly(rules: Rules, goal: Goal, key: int, attempts: int, seconds: float) -> Rows:
    """Give the result of each attempt, the least costly first, for about so much work in all."""
    n_sites, code = rules.n_sites, rules.code
    proposal_seconds = 1e-8 * (2 + rules.near.counts.max() * code.n_moves / 2) + 3e-10 * n_sites
    most = min(_PER_STEP * n_sites * (code.n_values - 1), _MOST_PER_MOVE) * n_sites * code.n_moves
    budget = int(min(most, seconds / attempts / proposal_seconds))
    rows = np.zeros((attempts, rules.n_words), np.uint64)
    rules.start(rows, np.arange(attempts), key)
    for i, row in enumerate(rows):
        scratch = [*np.zeros((2, n_sites), np.int64), *np.zeros((3, n_sites))]
        annealer = Annealer._make([rules.near, *scratch, np.array([0, 0, math.inf, 0])])
        steepness = _STEEPNESS[i % len(_STEEPNESS)] * (budget > _ZONE * code.reach * n_sites)
        # Rules may fail in states that no run comes near. The row then stays as it was.
        with contextlib.suppress(InputError):
            attempt = np.uint64(derive_key(key, i)), budget, steepness, 1 - 2 * (i % 2)
            rules.call(_anneal, goal, annealer, row, *attempt)
    costs = []
    for batch in rules.batches(rows):
        rates, increments, integrands = rules.survey(batch)
        factors = goal.plain - tilted(goal.tilted, increments, goal.s)[0]
        costs.append((rates * factors).sum((1, 2)) + goal.integrand * integrands.sum(1))
    return rows[np.argsort(np.concatenate(costs), kind="stable")]


def slow_states(rules: Rules, s: float) -> Rows:
    """Search briefly for the best states to sit still in."""
    goal = Goal(s, 1.0, 0.0, s)
    return _least_costly(rules, goal, derive_key("slow"), _QUICK_ATTEMPTS, _QUICK_SECONDS)


def extremes(rules: Rules, s: float, key: int, recall: Callable[[Any, Any], Rows]) -> Extremes:
    """Anneal towards each kind of extreme state, and scatter walkers from the initial states.

    ``recall`` keeps what does not depend on the bias.
    """
    tilt = s if rules.code.integrand else 0.0
    goals = Goal(0.0, 1.0, 0.0, tilt), Goal(s, 1.0, 1.0, s), Goal(0.0, -1.0, 0.0, 0.0)
    slow, favoured, fast = (
        recall((goal, key), partial(_least_costly, rules, goal, key, _ATTEMPTS, _SECONDS))
        for goal in goals
    )
    rows = np.zeros((_WALKERS, rules.n_words), np.uint64)
    rules.start(rows, np.arange(_WALKERS), key)
    steps = np.geomspace(1, min(_WALK * rules.n_sites, _LONGEST_WALK), _WALKERS).astype(np.int64)
    scattered = [random_walk(rules, rows, steps, key), slow, favoured, fast]
    return Extremes(slow, favoured, fast, np.concatenate(scattered))
