"""The states within a box of counts, and what becomes of a jump that leaves it.

Such a jump ends the trajectory, which then has no weight. So the box holds a part of all
trajectories, and its ψ rises to the true one as it grows. To forbid the jump instead would make the
walls quiet places, which a bias might favour. Only at s = 0, where nothing is favoured and ψ must
be 0, is it forbidden.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ssepld.models.base import Floats, Ints, Rows
from ssepld.models.counting import Counting
from ssepld.models.jumping import Exits, JumpTable, search_outwards

#: A table has no entry for an end. It has a jump that stays put, and that the bias weighs by e to
#: minus this power, which is nothing in double precision.
_FATAL = 90.0
#: A first box reaches beyond the states that it is built around by this share of their range, and
#: by this many times √n, which is six more deviations of Poisson's law for a few of them.
_FIRST_SHARE, _FIRST_ROOTS = 0.25, 1.5
#: A wall that moves does so by at least this many counts.
_LEAST_MOVE = 2


class Box(NamedTuple):
    low: Ints
    high: Ints

    @classmethod
    def around(cls, states: Rows) -> Box:
        low, high = states.min(axis=0).astype(np.int64), states.max(axis=0).astype(np.int64)
        room = _FIRST_SHARE * (high - low) + _FIRST_ROOTS * np.sqrt([low, high])
        return cls(low, high).moved(room)

    def moved(self, distances: Floats) -> Box:
        """Move the lower and the upper walls outwards, apart from those whose distance is 0."""
        down, up = np.where(distances > 0, np.maximum(np.ceil(distances), _LEAST_MOVE), 0)
        return Box(np.maximum(self.low - down.astype(np.int64), 0), self.high + up.astype(np.int64))


class Truncated(NamedTuple):
    """The jumps within a box, and those that leave it."""

    table: JumpTable
    #: For each jump that leaves: its source, rate and increment, and how far it goes beyond each
    #: lower and each upper wall.
    source: Ints
    rate: Floats
    increment: Floats
    beyond: Ints

    @property
    def lost(self) -> Floats:
        """The rate of leaving the box from each state."""
        return np.bincount(self.source, self.rate, len(self.table.states)).astype(float)


def listed(model: Counting, seeds: Rows, box: Box, most: int) -> Truncated | None:
    """List what can be reached from these states, or give None if that is more than ``most``."""
    leaving: list[tuple[Any, ...]] = []
    done = 0

    def exits(rows: Rows) -> Exits:
        nonlocal done
        out = model.lumped_exits(rows)
        reached = out.reached.astype(np.int64)
        stays = ((reached >= box.low) & (reached <= box.high)).all(axis=1)
        beyond = np.stack([box.low - reached[~stays], reached[~stays] - box.high], axis=1)
        gone = done + out.source[~stays], out.rate[~stays], out.increment[~stays]
        leaving.append((*gone, np.maximum(beyond, 0)))
        done += len(rows)
        return Exits._make([*(by_jump[stays] for by_jump in out[:4]), *out[4:]])

    pieces = []
    for rows, out, target in search_outwards(exits, seeds, most):
        if (target < 0).any():
            return None
        pieces.append((rows, out.state_rate, out.source, target, out.rate, out.increment))
    states, *columns = map(np.concatenate, zip(*pieces, strict=True))
    table = JumpTable(states, 1.0 * (np.arange(len(states)) == 0), *columns)
    return Truncated(table, *map(np.concatenate, zip(*leaving, strict=True)))


def _fatal(s: float) -> float:
    return math.copysign(min(_FATAL / abs(s), 1e100), s)


def is_end(table: JumpTable, s: float) -> Any:
    """Say which jumps `with_ends` has added."""
    return (table.source == table.target) & (table.increment == (_fatal(s) if s else np.nan))


def with_ends(table: JumpTable, rates: Floats, s: float) -> JumpTable:
    """Let trajectories end at these rates, by state."""
    ending = np.flatnonzero(rates)
    if not (s and len(ending)):
        return table
    fatal = np.full(len(ending), _fatal(s))
    more = {"source": ending, "target": ending, "rate": rates[ending], "increment": fatal}
    order = np.argsort(np.append(table.source, ending), kind="stable")
    joined: Any = {name: np.append(getattr(table, name), new)[order] for name, new in more.items()}
    return dataclasses.replace(table, **joined)
