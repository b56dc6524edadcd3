"""What a move and a site add to *A*: by the model's own rules, or as a weighted sum of counters.

A counter's integrand is tallied by its changes. One of Δg, with the time t left in the interval,
adds Δg·t. So nothing is kept from one jump to the next.

Most models have None for their counters. The compiler drops every branch that tests an argument for
that, so their kernels hold nothing of this.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.jumps.events import NO_COUNTS
from ssepld.models.lattice.kernels.calls import (
    INCREMENT,
    ONE_WAY,
    Code,
    Fault,
    Work,
    ask_increment,
    ask_integrand,
    inline,
    kernel,
    make_jump,
    note,
    rate_of,
    unpack_row,
)
from ssepld.models.lattice.kernels.entropy import Search, entropy_of
from ssepld.models.lattice.kernels.geometry import count_around, site_around

#: These stand in for the address of a rule: in `Code`, and for a counter's increment.
WEIGHTED, EVERY_JUMP, ENTROPY = -1, -2, -3


class Counters(NamedTuple):
    """For each counter: the addresses of its two rules or 0, and its weight in *A*."""

    increments: Ints
    integrands: Ints
    weights: Floats
    search: Search
    #: The totals by row and counter. It has no rows if they are not wanted.
    counts: Floats = NO_COUNTS


@inline
def _increment(code: Code, work: Work, counter: int, site: int, move: int, rate: float) -> float:
    rule = work.counters.increments[counter]
    if rule > 0:
        return ask_increment(work, rule, site, move)
    if rule == ENTROPY:
        return entropy_of(code, work, work.counters.search, site, move, rate)
    return 1.0 if rule == EVERY_JUMP else 0.0


@kernel
def _weighted_increment(code: Code, work: Work, site: int, move: int, rate: float) -> float:
    total, weights = 0.0, work.counters.weights
    for counter in range(len(weights)):
        if weights[counter]:
            total += weights[counter] * _increment(code, work, counter, site, move, rate)
    if math.isnan(total):
        note(work, INCREMENT, site, move)
        raise Fault(ONE_WAY)
    return total


@kernel
def _weighted_integrand(work: Work, site: int) -> float:
    total, counters = 0.0, work.counters
    for counter in range(len(counters.weights)):
        if counters.weights[counter] and counters.integrands[counter]:
            value = ask_integrand(work, counters.integrands[counter], site)
            total += counters.weights[counter] * value
    return total


@inline
def _increment_of(
    code: Code, work: Work, counters: Any, site: int, move: int, rate: float
) -> float:
    if code.increment == 0:
        return code.default_increment
    if rate == 0:  # the rule need not make sense for an impossible move
        return 0.0
    if counters is not None:
        return _weighted_increment(code, work, site, move, rate)
    return ask_increment(work, code.increment, site, move)


@inline
def increment_of(code: Code, work: Work, site: int, move: int, rate: float) -> float:
    return _increment_of(code, work, work.counters, site, move, rate)


@inline
def _integrand_of(code: Code, work: Work, counters: Any, site: int) -> float:
    if code.integrand == 0:
        return 0.0
    if counters is not None:
        return _weighted_integrand(work, site)
    return ask_integrand(work, code.integrand, site)


@inline
def integrand_of(code: Code, work: Work, site: int) -> float:
    return _integrand_of(code, work, work.counters, site)


@inline
def begin_tally(work: Work, counters: Any, row: int, duration: float) -> None:
    """Give each counter what it would gain if nothing moved."""
    if counters is not None:
        for counter in range(counters.counts.shape[1]):
            total, rule = 0.0, counters.integrands[counter]
            for site in range(len(work.state) if rule else 0):
                total += ask_integrand(work, rule, site)
            counters.counts[row, counter] = total * duration


@inline
def _add_integrands(work: Work, row: int, site: int, time: float) -> None:
    counters, zone = work.counters, work.counters.search.zone
    for counter in range(len(counters.weights)):
        total, rule = 0.0, counters.integrands[counter]
        for i in range(count_around(zone, site) if rule else 0):
            total += ask_integrand(work, rule, site_around(zone, site, i, len(work.state)))
        counters.counts[row, counter] += total * time


@kernel
def _tally(code: Code, work: Work, row: int, site: int, move: int, time_left: float) -> None:
    rate = rate_of(code, work, site, move)
    for counter in range(len(work.counters.weights)):
        work.counters.counts[row, counter] += _increment(code, work, counter, site, move, rate)
    _add_integrands(work, row, site, -time_left)
    make_jump(code, work, site, move)
    _add_integrands(work, row, site, time_left)


@inline
def make_tallied_jump(
    code: Code, work: Work, counters: Any, row: int, site: int, move: int, time_left: float
) -> None:
    """Make a jump, and count it if the counts are wanted."""
    if counters is not None:  # noqa: SIM102
        if len(counters.counts):
            _tally(code, work, row, site, move, time_left)
            return
    make_jump(code, work, site, move)


@kernel
def count_each(code: Code, work: Work, rows: Rows, source: Ints, sites: Ints, moves: Ints) -> None:
    """Fill in the counts of some possible moves. The move −1 stands for a site's integrand."""
    counters = work.counters
    for i in range(len(source)):
        if i == 0 or source[i] != source[i - 1]:
            unpack_row(rows[source[i]], code.bits, work.state)
        site, move = sites[i], moves[i]
        rate = rate_of(code, work, site, move) if move >= 0 else 0.0
        for counter in range(len(counters.weights)):
            if move >= 0:
                counters.counts[i, counter] = _increment(code, work, counter, site, move, rate)
            elif counters.integrands[counter]:
                counters.counts[i, counter] = ask_integrand(
                    work, counters.integrands[counter], site
                )
