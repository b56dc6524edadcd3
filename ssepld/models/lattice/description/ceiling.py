"""Notice a process that presses against the top value of a site.

A site that stands for an unbounded count needs a cap, and a bias can push the count up to it. The
sign is a wall: one move raises the site at a rate that runs smoothly up to the top, and stops
there. The states of an enzyme or of a rotor have no such ladder, or go round.

A wall shifts the mean count by about the chance of being at it, times its height. The chance alone
would not do: biased trajectories avoid a wall, at which they can gain nothing, so it stays small
however hard they press.
"""

from __future__ import annotations

import numpy as np

from ssepld.errors import InputError
from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.lattice.kernels.rules import Rules, pack, unpack

#: With fewer values, they are more likely kinds than counts.
_FEWEST_VALUES = 6
#: Values below the top at which the rate is looked at: enough to show a bend.
_RUNGS = 3
#: Rates that fall by more than this factor on the last step are fading out by design.
_STEADY = 0.75
#: A count's rate changes by a factor that itself changes less than this, in logarithms.
_SMOOTH = 0.3
#: States at the top in which a wall is looked for.
_SAMPLES = 32


def _is_wall(rules: Rules, state: Ints, site: int) -> bool:
    states = np.tile(state, (_RUNGS + 1, 1))
    states[:, site] -= np.arange(_RUNGS + 1)
    rows = np.array([pack(each, rules.bits) for each in states])
    rates = rules.survey(rows)[0]

    def steps(rung: int, chosen: Ints) -> Ints:
        sites, moves = np.nonzero(chosen)
        reached = rules.after(np.repeat(rows[rung : rung + 1], len(sites), axis=0), sites, moves)
        return unpack(reached, rules.n_sites, rules.bits)[:, site] - states[rung, site]

    with np.errstate(all="ignore"):
        smooth = np.abs(np.log(rates[1] * rates[3] / rates[2] ** 2)) < _SMOOTH
    stopped = (rates[0] == 0) & smooth & (rates[1] >= _STEADY * rates[2])
    goes_round = (steps(0, (rates[0] > 0) & (rates[1] == 0)) < 0).any()
    return bool((steps(1, stopped) == 1).any() and not goes_round)


def pressure(rules: Rules, rows: Rows, weights: Floats) -> float:
    """Give the chance that the worst site is at a wall, times its height."""
    if (top := rules.code.n_values - 1) < _FEWEST_VALUES - 1:
        return 0.0
    states = unpack(rows, rules.n_sites, rules.bits)
    row, site = np.nonzero(states == top)
    if not len(row) or not (running := weights[row].cumsum())[-1]:
        return 0.0
    marks = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * running[-1]
    chosen, counts = np.unique(running.searchsorted(marks), return_counts=True)
    try:
        walls = [_is_wall(rules, states[row[i]].astype(int), int(site[i])) for i in chosen]
    except InputError:  # a lowered site may break what the rules rely on
        return 0.0
    return float(top * running[-1] * np.bincount(site[chosen], counts * walls).max() / _SAMPLES)
