"""Notice a process that presses against the top value of a site.

A site that stands for an unbounded count needs a cap, and a bias can push the count up to it. The
sign is a wall: moves that raise a site are as fast as ever just below the top, and stop there.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.jumps.tilt import tilted
from ssepld.models.lattice.kernels.rules import Rules, pack, unpack

#: With fewer values, they are more likely kinds than counts.
_FEWEST_VALUES = 4
#: Rates that fall by more than this factor on the last step are fading out by design.
_STEADY = 0.75
_SAMPLES = 32


def _blocked_share(rules: Rules, state: Ints, site: Any, s: float) -> float:
    """Give the rate of the moves that one full site blocks, as a share of all the rates."""
    top, states = state[site], np.tile(state, (3, 1))
    states[:, site] -= np.arange(3)
    rows = np.array([pack(each, rules.bits) for each in states])
    rates, increments, _ = rules.survey(rows)
    biased, _ = tilted(rates, increments, s)
    stopped = (rates[0] == 0) & (rates[1] > 0) & (rates[1] >= _STEADY * rates[2])
    sites, moves = np.nonzero(stopped)
    reached = rules.after(np.repeat(rows[1:2], len(sites), axis=0), sites, moves)
    blocked = biased[1][stopped][unpack(reached, rules.n_sites, rules.bits)[:, site] == top].sum()
    return float(blocked / (blocked + biased[0].sum())) if blocked else 0.0


def pressure(rules: Rules, rows: Rows, weights: Floats, s: float) -> float:
    """Give the share of all moves that the top value blocks, over some weighted states."""
    if rules.code.n_values < _FEWEST_VALUES:
        return 0.0
    states = unpack(rows, rules.n_sites, rules.bits)
    row, site = np.nonzero(states == rules.code.n_values - 1)
    if not len(row):
        return 0.0
    running = weights[row].cumsum()
    marks = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * running[-1]
    chosen, counts = np.unique(running.searchsorted(marks), return_counts=True)
    try:
        shares = [_blocked_share(rules, states[row[i]].astype(int), site[i], s) for i in chosen]
    except InputError:  # a lowered site may break what the rules rely on
        return 0.0
    return float(running[-1] * np.average(shares, weights=counts))
