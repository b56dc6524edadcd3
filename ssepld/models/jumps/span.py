"""The least and the greatest that *A* can be by some time, from a list of the jumps.

Beyond them a tail is exactly 0 or 1, which no sample could show.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ssepld.models.base import Floats
from ssepld.models.jumping import JumpTable
from ssepld.models.stepping import StepTable

#: Jumps of the longest path that is followed. Beyond them the bound is a loose one.
_LONGEST_PATH = 2048
#: Sums that agree to this share are equal, apart from rounding.
ROUNDING = 1e-10


def oriented(table: JumpTable, sign: float) -> JumpTable:
    """Give the table whose observable is sign·*A*."""
    increment, state_rate = sign * table.increment + 0.0, sign * table.state_rate + 0.0
    return dataclasses.replace(table, increment=increment, state_rate=state_rate)


def _greatest(table: JumpTable, t_obs: float) -> float:
    """Bound the total from above, by the best path of ever more jumps out of each state."""
    best, largest = np.zeros(len(table.states)), float(table.increment.max(initial=-math.inf))
    if isinstance(table, StepTable):
        for _ in range(steps := min(round(t_obs), _LONGEST_PATH)):
            gains, best = table.increment + best[table.target], np.full(len(best), -np.inf)
            np.maximum.at(best, table.source, gains)
        return float(best[table.initial > 0].max() + (round(t_obs) - steps) * largest)
    for _ in range(min(len(best) + 1, _LONGEST_PATH)):
        before = best.copy()
        np.maximum.at(best, table.source, table.increment + before[table.target])
        if (best - before).max() <= 1e-14 * best.max():
            return float(best[table.initial > 0].max() + t_obs * table.state_rate.max())
    return math.inf


def foregone(table: JumpTable, t_obs: float, values: Floats) -> Floats:
    """Give the chance of a total of at least each value if it is 0 or 1, and otherwise NaN."""
    least, greatest = -_greatest(oriented(table, -1), t_obs), _greatest(table, t_obs)
    size = np.abs(table.increment).max(initial=0) + t_obs * np.abs(table.state_rate).max()
    impossible = values > greatest + ROUNDING * (np.abs(values) + size)
    if table.state_rate[table.initial > 0].max() < table.state_rate.max():
        impossible |= values >= greatest  # it takes some time to reach the best state
    certain = values <= least + ROUNDING * np.abs(values)
    return np.where(impossible, 0.0, np.where(certain, 1.0, np.nan))
