"""Hops that follow the guide exactly, as those of a driven process must.

A hop that changes ln h by γ is made at the rate q = exp(γ − s). To find q at every bond after every
hop would be dear. So each bond between a particle and a hole has a clock whose rate Λ is above any
q, and when that rings, the hop is made with the chance q/Λ. The plain process would make it with
the chance 1/Λ, and the weight is the ratio of the two chances, times e⁻ˢ for each hop.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ssepld.compiled.jit import kernel
from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.models.base import Dynamics, Floats, Ints, Model, Rows
from ssepld.models.drivable import Limiting
from ssepld.models.jumping import Exits
from ssepld.models.ssep.kernels import bits, shape
from ssepld.models.ssep.kernels.bits import U
from ssepld.models.ssep.kernels.observables import density_modes
from ssepld.models.ssep.kernels.shape import Ring

#: No γ may exceed a positive s, or 0, by more than this. The ideal one seldom does so by ln 2.
_STEEPEST = 1.3
#: Λ is this many times the greatest rate, so that a ring of the clock may always come to nothing.
_HEADROOM = 1.1
#: Rough seconds of one hop, and of each site in a hop.
_HOP_SECONDS, _SITE_SECONDS = 2.5e-7, 5e-10


def _greatest_gain(s: float) -> float:
    return max(s, 0.0) + _STEEPEST


@kernel(error_model="numpy")
def _evolve(
    ring: Ring,
    bends: shape.Bends,
    second: Floats,
    mixture: Floats,
    s: float,
    greatest: float,
    rows: Rows,
    modes: Floats,
    slots: Ints,
    key: Any,
    duration: float,
    log_weights: Floats,
    increments: Floats,
) -> None:
    """``second`` is the coupling's second difference at each distance, written twice over."""
    L, clock = ring.L, _HEADROOM * max(1.0, math.exp(greatest - s))
    twice, slopes, moved = np.empty(2 * L), np.empty(L), np.empty(modes.shape[1])
    active, place = np.empty(L, np.int64), np.empty(L, np.int64)
    for i in range(len(rows)):
        shape.unroll(rows, i, twice)
        shape.pair_slopes(twice, bends, 0, slopes)
        count = 0
        for bond in range(L):
            if twice[bond] != twice[bond + 1]:
                active[count], place[bond], count = bond, count, count + 1
        stream, own = open_stream(key, U(slots[i])), modes[i]
        height, time, weight, log_weight, hops = shape.mixed(ring, own, mixture), 0.0, 1.0, 0.0, 0
        while count:
            uniform, stream = next_uniform(stream)
            time -= math.log(uniform) / (clock * count)
            if time >= duration:
                break
            uniform, stream = next_uniform(stream)
            bond = active[min(int(uniform * count), count - 1)]
            beyond = (bond + 1) % L
            direction = twice[bond] - twice[beyond]
            for part in range(len(moved)):
                moved[part] = own[part] + direction * ring.hop[part, bond]
            after = shape.mixed(ring, moved, mixture)
            gain = min(direction * slopes[bond] + after - height, greatest)
            rate = math.exp(gain - s)
            uniform, stream = next_uniform(stream)
            if uniform * clock >= rate:
                weight *= (clock - 1) / (clock - rate)
                if not 1e-100 < weight < 1e100:
                    log_weight, weight = log_weight + math.log(weight), 1.0
                continue
            height, log_weight, hops = after, log_weight - gain, hops + 1
            for part in range(len(moved)):
                own[part] = moved[part]
            for other in range(L):
                slopes[U(other)] -= direction * second[U(other + L - bond)]
            for site in (bond, beyond):
                twice[site] = 1 - twice[site]
                bits.flip(rows, i, site)
            for other in ((bond + L - 1) % L, beyond):  # each wakes, or falls asleep
                if twice[other] != twice[(other + 1) % L]:
                    active[count], place[other], count = other, count, count + 1
                else:
                    count -= 1
                    active[place[other]] = active[count]
                    place[active[count]] = place[other]
        log_weights[i], increments[i] = log_weight + math.log(weight), hops


class _Hops(Dynamics):
    def __init__(
        self, ring: Ring, coupling: Floats, mixture: Floats, s: float, jump_rate: float
    ) -> None:
        bends, second = shape.bends_of(coupling[None], ring.L, smooth=False), np.zeros(ring.L)
        second[bends.distance] = bends.size
        self._L = ring.L
        self._field = ring, bends, np.tile(second, 2), mixture, s, _greatest_gain(s)
        self.cost = jump_rate * (_HOP_SECONDS + _SITE_SECONDS * ring.L)

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        modes = density_modes(rows, self._L, shape.MODES).view(float)
        _evolve(*self._field, rows, modes, slots, U(key), float(duration), log_weights, increments)


class Unfrozen(Limiting):
    """Steering by a coupling between pairs, and a mixture of shapes."""

    def __init__(self, ring: Ring, coupling: Floats, mixture: Floats, jump_rate: float) -> None:
        self._ring, self._coupling, self._mixture = ring, coupling, mixture
        self._jump_rate = jump_rate

    def dynamics(self, model: Model, s: float, strength: float = 1.0) -> Dynamics:
        guide = strength * self._coupling, strength * self._mixture
        return _Hops(self._ring, *guide, float(s), self._jump_rate)

    def limited(self, exits: Exits, gains: Floats, s: float) -> Floats:
        return np.minimum(gains, _greatest_gain(s))
