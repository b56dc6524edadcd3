"""The counters of a network, and the part of its entropy that changes with the counts.

All other code takes what a channel adds to *A* for a constant. The entropy ln(w/w_reverse) is not
one, so it is split into its value at some usual counts, and a *remainder*. The remainder's share of
the tilt is one more factor on the rate. Under mass action it adds up to a function of the last
state, so it changes neither ψ nor the phases that the constants give.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.reactions.kernels.rates import Code, Work, fire, inline, kernel, load, rate_of


class OneWay(Exception):
    """A channel's reverse has the rate 0. ``work`` has the channel and the counts."""


class Counters(NamedTuple):
    #: What each counter gains at each channel, and from a molecule in a unit of time.
    increments: Floats
    state_rates: Floats
    #: The place of the entropy among the counters, or −1, and its weight in *A*.
    entropy: int
    entropy_weight: float
    #: Each channel's reverse.
    reverse: Ints


NO_COUNTERS = Counters(np.zeros((0, 0)), np.zeros((0, 0)), -1, 0.0, np.zeros(0, np.int64))


@kernel
def _remainder(code: Code, work: Work, counters: Counters, r: Any, rate: float) -> float:
    """Give the remainder for a channel that can fire, or NaN if its reverse then cannot."""
    fire(code, work, r, 1)
    back = rate_of(code, work, counters.reverse[r])
    fire(code, work, r, -1)
    if back == 0:
        return math.nan
    return math.log(rate) - math.log(back) - counters.increments[r, counters.entropy]


@inline
def remainder_of(code: Code, work: Work, counters: Counters, r: Any, rate: float) -> float:
    """Give what a channel adds to *A* at these counts, beyond its constant."""
    if rate == 0:
        return 0.0
    remainder = _remainder(code, work, counters, np.int64(r), rate)
    if math.isnan(remainder):
        work.asked[0] = r
        raise OneWay
    return counters.entropy_weight * remainder


@kernel
def fill_remainders(
    code: Code, work: Work, counters: Counters, rows: Rows, remainders: Floats
) -> None:
    """Fill in `remainder_of`, by state and channel."""
    for row in range(len(rows)):
        load(work, rows, row)
        for r in range(len(code.constant)):
            remainders[row, r] = remainder_of(code, work, counters, r, rate_of(code, work, r))


@inline
def begin_tally(work: Work, counters: Counters, counts: Floats, row: int, duration: float) -> None:
    """Give each counter what it would gain if nothing fired."""
    for c in range(counts.shape[1]):
        counts[row, c] = 0.0
        for species in range(len(counters.state_rates)):
            counts[row, c] += counters.state_rates[species, c] * work.counts[species] * duration


@inline
def tally(
    code: Code,
    work: Work,
    counters: Counters,
    counts: Floats,
    row: int,
    r: Any,
    rate: float,
    time_left: float,
) -> None:
    """Count a channel that is about to fire, and all that its molecules will add."""
    for c in range(counts.shape[1]):
        change = 0.0
        for j in range(code.changed.first[r], code.changed.first[r + 1]):
            species = code.changed.entries[j]
            change += code.change[r, species] * counters.state_rates[species, c]
        counts[row, c] += counters.increments[r, c] + change * time_left
    if counters.entropy >= 0:
        counts[row, counters.entropy] += _remainder(code, work, counters, np.int64(r), rate)
