"""Gillespie's method on a lattice, at the tilted rates of `ssepld.models.events`.

A ledger holds the rate of every move. After a jump, the rules are asked again only within the
model's reach, so the cost of a jump grows only as the logarithm of the number of sites.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.events import MAX_JUMPS, MAX_TILT
from ssepld.models.lattice.calls import (
    ENDLESS,
    STALE,
    TILT,
    Code,
    Fault,
    Work,
    check_value,
    choose,
    increment_of,
    inline,
    integrand_of,
    kernel,
    make_jump,
    pack_row,
    rate_of,
    unpack_row,
)
from ssepld.models.lattice.tree import Tree, add_up, draw, grand_total

#: Tilts of whole increments up to this size are looked up, which saves an exponential.
TABULATED = 4


class Ledger(NamedTuple):
    """What the rules last said about one clone. Moves are numbered ``site * n_moves + move``."""

    rates: Floats
    increments: Floats
    tilted: Floats
    integrands: Floats
    #: Sums of tilted rates.
    tree: Tree


@inline
def tilt_of(work: Work, s: float, tilts: Floats, increment: float, rate: float) -> float:
    """Give e^(−s·increment). ``tilts`` holds it for small whole increments, or 0 if too large."""
    if abs(increment) <= TABULATED:
        whole = np.int64(increment)
        tilt = tilts[np.uint64(whole + TABULATED)]
        if whole == increment and tilt > 0:
            return tilt
    if rate == 0:
        return 0.0
    if -s * increment > MAX_TILT:
        work.culprit[0] = increment
        raise Fault(TILT)
    return math.exp(-s * increment)


@kernel
def total_of(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@kernel
def check_ledger(code: Code, work: Work, ledger: Ledger) -> None:
    """Check that updates within the stated reach have kept up with the state."""
    for site in range(len(work.state)):
        for move in range(code.n_moves):
            j, rate = site * code.n_moves + move, rate_of(code, work, site, move)
            increment = increment_of(code, work, site, move, rate)
            if rate != ledger.rates[j] or increment != ledger.increments[j]:
                raise Fault(STALE)
        if integrand_of(code, work, site) != ledger.integrands[site]:
            raise Fault(STALE)


@inline
def _evolve(
    code: Code,
    work: Work,
    ledger: Ledger,
    s: float,
    tilts: Floats,
    rows: Rows,
    slots: Ints,
    key: np.uint64,
    duration: float,
    log_weights: Floats,
    increments: Floats,
) -> int:
    """Evolve each row by Gillespie's method at the tilted rates; give the number of jumps."""
    n_sites, n_moves, tree = len(work.state), code.n_moves, ledger.tree
    # Without a rule for increments, all moves share one tilt.
    shared = 0.0 if code.increment else tilts[TABULATED + int(code.default_increment)]
    all_jumps = 0
    for i in range(len(rows)):
        stream = open_stream(key, np.uint64(slots[i]))
        unpack_row(rows[i], code.bits, work.state)
        for j in range(len(ledger.rates)):
            ledger.rates[j] = 0.0
        for site in range(n_sites):
            ledger.integrands[site] = 0.0
        time = excess = counted = integral = escape = peak = integrand = 0.0
        site, count = 0, n_sites  # the sites whose rates are out of date
        for _ in range(MAX_JUMPS):
            uniform, stream = next_uniform(stream)
            exponential = -math.log(uniform)
            for left in range(count - 1, -1, -1):
                total = 0.0
                for move in range(n_moves):
                    at, rate = np.uint64(site * n_moves + move), rate_of(code, work, site, move)
                    increment = increment_of(code, work, site, move, rate)
                    tilted = rate * (shared or tilt_of(work, s, tilts, increment, rate))
                    escape += rate - ledger.rates[at]
                    ledger.rates[at], ledger.increments[at] = rate, increment
                    ledger.tilted[at] = tilted
                    total += tilted
                tree.nodes[np.uint64(tree.first_leaf + site)] = total
                if (left == 0) | (site & 7 == 7) | (site == n_sites - 1):
                    add_up(tree, site)
                if code.integrand:
                    value = integrand_of(code, work, site)
                    integrand += value - ledger.integrands[site]
                    ledger.integrands[site] = value
                site = site + 1 if site + 1 < n_sites else 0
            peak = max(peak, escape)
            if escape < 1e-4 * peak:  # rounding left behind by a fast move would swamp slow ones
                peak = escape = total_of(ledger.rates)

            wait = exponential / grand_total(tree)  # infinite in a frozen state
            stay = min(wait, duration - time)
            excess += (grand_total(tree) - escape) * stay
            integral += integrand * stay
            time += wait
            if time >= duration:
                break

            uniform, stream = next_uniform(stream)
            site, mark = draw(tree, uniform)
            site = min(site, n_sites - 1)  # whatever subnormal rates do to the sums
            move = choose(ledger.tilted, site * n_moves, n_moves, mark) if n_moves > 1 else 0
            counted += ledger.increments[site * n_moves + move]
            make_jump(code, work, site, move)
            check_value(code, work, site)
            all_jumps += 1
            count = min(2 * code.reach + 1, n_sites)
            site += n_sites - code.reach if site < code.reach else -code.reach
        else:
            raise Fault(ENDLESS)
        pack_row(code, work, rows[i])
        log_weights[i] = excess - s * integral if s else 0.0
        increments[i] = counted + integral
        if slots[i] % 32 == 0:
            check_ledger(code, work, ledger)
    return all_jumps


@kernel
def evolve(code: Code, *arguments: Any) -> int:
    """Call `_evolve`. The compiler makes a faster copy of it wherever it is given constants."""
    if code.n_moves > 1 or code.integrand:
        return _evolve(code, *arguments)
    rest = (code.default_increment, 1, code.n_values, code.bits, code.reach)
    if code.increment:
        return _evolve(Code(code.rate, code.increment, 0, code.jump, *rest), *arguments)
    return _evolve(Code(code.rate, 0, 0, code.jump, *rest), *arguments)
