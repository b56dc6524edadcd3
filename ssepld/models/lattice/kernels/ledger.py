"""The ledger holds what the rules last said of every move of one clone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ssepld.models.base import Floats
from ssepld.models.jumps.tilt import MAX_TILT
from ssepld.models.lattice.kernels.calls import (
    STALE,
    TILT,
    Code,
    Fault,
    Work,
    inline,
    kernel,
    rate_of,
)
from ssepld.models.lattice.kernels.counting import increment_of, integrand_of
from ssepld.models.lattice.kernels.tree import Tree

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
