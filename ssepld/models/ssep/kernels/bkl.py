"""The rejection-free method of Bortz, Kalos and Lebowitz, as the paper uses it.

Every possible hop has the rate exp(−s). A clone waits an exponential time, makes one of its r
possible hops, and earns the weight Υ = exp(−(1 − exp(−s))·∫r dt).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ssepld.compiled.jit import inlined, kernel
from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.models.base import Dynamics, Floats, Ints, Rows
from ssepld.models.ssep.kernels.bits import U, flip, occupied


class BklDynamics(Dynamics):
    """Event-driven dynamics of the SSEP."""

    def __init__(self, L: int, s: float, most_hops: int) -> None:
        self.L, self.s = L, s
        self.cost = 2e-8 * (1 + most_hops * math.exp(-s))

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        _evolve(rows, slots, U(key), self.L, self.s, float(duration), log_weights, increments)


@inlined
def _toggle(bond: int, moves: Ints, place: Ints, r: int) -> int:
    """Add a bond to the list of the r active ones, or remove it. Gives the new r."""
    if place[bond] < 0:
        moves[r], place[bond] = bond, r
        return r + 1
    last = moves[r - 1]
    moves[place[bond]], place[last] = last, place[bond]
    place[bond] = -1
    return r - 1


@kernel
def _evolve(
    rows: Rows,
    slots: Ints,
    key: Any,
    L: int,
    s: float,
    duration: float,
    log_weights: Floats,
    increments: Floats,
) -> None:
    moves, place = np.empty(L, np.int64), np.empty(L, np.int64)
    hop_rate = math.exp(-s)
    for i in range(len(slots)):
        stream = open_stream(key, U(slots[i]))
        r = 0
        for bond in range(L):
            place[bond] = -1
            if occupied(rows, i, bond) != occupied(rows, i, bond + 1 if bond + 1 < L else 0):
                r = _toggle(bond, moves, place, r)
        left, area, hops = duration, 0.0, 0
        while r > 0:
            u, stream = next_uniform(stream)
            wait = -math.log(u) / (hop_rate * r)
            area += r * min(wait, left)
            left -= wait
            if left < 0:
                break
            u, stream = next_uniform(stream)
            bond = moves[int(u * r)]
            after = bond + 1 if bond + 1 < L else 0
            flip(rows, i, bond)
            flip(rows, i, after)
            r = _toggle(after, moves, place, r)
            r = _toggle(bond - 1 if bond else L - 1, moves, place, r)
            hops += 1
        log_weights[i], increments[i] = math.expm1(-s) * area, hops
