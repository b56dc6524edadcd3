"""Hops steered by a field that is frozen for one interval.

The guide is long-ranged, so following it exactly would make every hop change every rate. Instead
each clone takes the field u(j) = ∂ ln h/∂n(j) at the start of an interval, and keeps it. A hop
from j to j ± 1 then has the rate exp(u(j ± 1) − u(j) − s), and

    ln Υ = ∫E dt − Σ u(j)·(n_end(j) − n_start(j)).

That is exact for any field. Guided selection adds the true change of ln h, which nearly cancels
the second term.

As in `ssepld.models.ssep.vector`, each bond has a Poisson clock, here of a rate Λ. E is a sum of
terms e, one for each bond, that depend on its two sites alone. When a clock rings, the weight is
multiplied by f = 1 + (e − e₀)/Λ, where e₀ is that bond's term at the start, and the two sites
swap with probability rate/(Λf). A last factor exp(Δt·Σe₀) makes the mean exact. So a step is two
look-ups in tables by bond and sites, without a branch, and costs the same on any ring.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ssepld.compiled.jit import inlined, kernel
from ssepld.compiled.streams import counted_bits, derive_key, next_bits, next_poisson, open_stream
from ssepld.models.base import Dynamics, Floats, Ints, Rows
from ssepld.models.ssep.kernels import shape
from ssepld.models.ssep.kernels.bits import U
from ssepld.models.ssep.kernels.observables import density_modes
from ssepld.models.ssep.kernels.shape import Bends, Ring

#: Steps whose random numbers are drawn together, in a loop that the compiler vectorises.
_BLOCK = 256
#: No slope of the field may exceed |s| by more than this. The ideal one is below |s| + ln 2.
_STEEPEST = 2.0
_STEP_SECONDS = 2.2e-9


class Field(NamedTuple):
    """A guide at one bias."""

    ring: Ring
    bends: Bends
    mixture: Floats
    s: float


class SteeredDynamics(Dynamics):
    """Uniformised dynamics of the SSEP, in each clone's own frozen field."""

    def __init__(self, field: Field) -> None:
        self.field, s = field, field.s
        clock = math.exp(-s) * (1 + min(1.0, 2 * math.sqrt(abs(s)))) + 3 * max(0, -math.expm1(-s))
        self.cost = _STEP_SECONDS * field.ring.L * clock

    def _evolve(
        self, rows: Rows, slots: Ints, key: int, duration: float, most: Ints, *results: Floats
    ) -> None:
        modes = density_modes(rows, self.field.ring.L, shape.MODES).view(float)
        _evolve(self.field, rows, modes, slots, U(key), float(duration), most, *results)

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        most = np.full(len(rows), np.iinfo(np.int64).max)
        self._evolve(rows, slots, key, duration, most, log_weights, increments)

    def partway(
        self, row: Rows, slot: int, key: int, duration: float, times: Floats
    ) -> tuple[Rows, Floats]:
        rows, slots = np.tile(row, (len(times), 1)), np.full(len(times), slot)
        unused, increments = np.empty((2, len(times)))
        count = np.zeros(1, np.int64)  # takes no step, and learns how many there are
        self._evolve(rows[:1], slots[:1], key, duration, count, unused, increments)
        # Given their number, the steps fall at independent uniform times.
        shares = np.diff(np.clip(times / duration, 0, 1), prepend=0, append=1)
        between = np.random.default_rng(derive_key(key, slot, "times")).multinomial(
            count[0], shares
        )
        self._evolve(rows, slots, key, duration, between.cumsum()[:-1], unused, increments)
        return rows, increments


@inlined
def _exp(x: float) -> float:
    """Give eˣ for |x| up to 13, to ten digits or better, in a form that vectorises."""
    x *= 1 / 256
    y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(8):
        y *= y
    return y


@kernel(error_model="numpy")
def _freeze(field: Field, twice: Floats, modes: Floats, slopes: Floats) -> None:
    """Give the slope of the field at each bond."""
    ring, L = field.ring, len(slopes)
    shape.pair_slopes(twice, field.bends, 0, slopes)
    for part in range(len(modes)):
        centre, step = modes[part], 1e-4
        modes[part] = centre + step
        above = shape.mixed(ring, modes, field.mixture)
        modes[part] = centre - step
        pull = (above - shape.mixed(ring, modes, field.mixture)) / (2 * step)
        modes[part] = centre
        for bond in range(L):
            slopes[bond] += pull * ring.hop[part, bond]
    limit, too_steep = abs(field.s) + _STEEPEST, 0
    for bond in range(L):
        too_steep += abs(slopes[bond]) > limit
    if too_steep:
        slopes *= limit / np.abs(slopes).max()


@kernel(error_model="numpy", fastmath={"nnan", "nsz", "reassoc"})
def _tabulate(
    s: float, slopes: Floats, twice: Floats, work: Floats, factor: Floats, chance: Any
) -> tuple[float, float]:
    """Fill in f, and the chance of a swap out of 2³², by bond and its two sites.

    Gives Λ and Σe₀. Index 1 means a particle on the left of the bond, and 2 one on its right.
    """
    L, plain = len(slopes), math.exp(-s)
    right, left, own = work[0], work[1], work[2]
    empty, on_left, on_right, full = work[3], work[4], work[5], work[6]
    for bond in range(L):
        push = _exp(slopes[bond])
        right[bond], left[bond] = plain * push, plain / push
    # E = Σ 2·own(j)·n(j) + Σ (2 − right − left)·n(j)·n(j + 1). Sharing each site's term between its
    # two bonds leaves every e far smaller than the change that the field makes to a rate.
    own[0] = own[L] = (right[0] + left[L - 1]) / 2 - 1
    for site in range(1, L):
        own[site] = (right[site] + left[U(site - 1)]) / 2 - 1
    clock = at_start = 0.0
    for bond in range(L):
        here, there, a, b = twice[bond], twice[U(bond + 1)], own[bond], own[U(bond + 1)]
        pair = 2 - right[bond] - left[bond]
        start = a * here + b * there + pair * here * there
        empty[bond], on_left[bond], on_right[bond] = -start, a - start, b - start
        full[bond] = a + b + pair - start
        at_start += start
    for bond in range(L):
        fastest = max(right[bond] - on_left[bond], left[bond] - on_right[bond])
        lowest = min(min(empty[bond], full[bond]), min(on_left[bond], on_right[bond]))
        clock = max(clock, max(fastest, -2 * lowest))  # keeps a chance below 1, and f above ½
    clock *= 1 + 1e-6
    for bond in range(L):
        at = U(4 * bond)
        factor[at], factor[at + U(3)] = 1 + empty[bond] / clock, 1 + full[bond] / clock
        factor[at + U(1)], factor[at + U(2)] = 1 + on_left[bond] / clock, 1 + on_right[bond] / clock
        chance[at + U(1)] = np.int64(2.0**32 * right[bond] / (clock + on_left[bond]) + 0.5)
        chance[at + U(2)] = np.int64(2.0**32 * left[bond] / (clock + on_right[bond]) + 0.5)
    return clock, at_start


@kernel(error_model="numpy", _nrt=False)
def _take_steps(
    sites: Any, factor: Floats, chance: Any, draws: Any, counter: Any, steps: int
) -> tuple[float, int]:
    """Give the logarithm of the product of the factors f, and the number of hops."""
    L, log_weight, weight, hops = U(len(sites)), 0.0, 1.0, 0
    for first in range(0, steps, _BLOCK):
        size = min(_BLOCK, steps - first)
        for k in range(size):
            random = counted_bits(counter, U(first + k))
            bond = (random >> U(32)) * (L & U(0xFFFFFFFF)) >> U(32)
            draws[U(k)], draws[U(k + 2 * _BLOCK)] = bond, random
            draws[U(k + _BLOCK)] = bond + U(1) if bond + U(1) < L else U(0)
        for k in range(size):
            bond, beyond = U(draws[U(k)]), U(draws[U(k + _BLOCK)])
            here, there = U(sites[bond]), U(sites[beyond])
            at = U(4) * bond + here + U(2) * there
            weight *= factor[at]
            swap = U(draws[U(k + 2 * _BLOCK)] < chance[at])  # 0 where the two sites are alike
            sites[bond], sites[beyond] = here ^ swap, there ^ swap
            hops += int(np.int64(swap))
        if not 1e-30 < weight < 1e30:
            log_weight, weight = log_weight + math.log(weight), 1.0
    return log_weight + math.log(weight), hops


@kernel(error_model="numpy")
def _evolve(
    field: Field,
    rows: Rows,
    modes: Floats,
    slots: Ints,
    key: Any,
    duration: float,
    most: Ints,
    log_weights: Floats,
    increments: Floats,
) -> None:
    """Take no more than ``most`` steps in each row, and replace that by the whole number."""
    L = field.ring.L
    twice, slopes, work = np.empty(2 * L), np.empty(L), np.empty((7, L + 1))
    sites, draws = np.empty(L, np.uint8), np.empty(3 * _BLOCK, np.uint32)
    factor, chance = np.empty(4 * L), np.zeros(4 * L, np.uint32)
    for i in range(len(rows)):
        shape.unroll(rows, i, twice)
        for site in range(L):
            sites[site] = twice[site] > 0
        _freeze(field, twice, modes[i], slopes)
        clock, at_start = _tabulate(field.s, slopes, twice, work, factor, chance)
        counter, stream = next_bits(open_stream(key, U(slots[i])))
        steps, _ = next_poisson(stream, clock * L * duration)
        log_weight, hops = _take_steps(sites, factor, chance, draws, counter, min(steps, most[i]))
        potential = 0.0
        for site in range(L):
            change = sites[site] - twice[site]
            log_weight -= potential * change
            potential += slopes[site]
        for word in range((L + 63) // 64):
            filled = U(0)
            for site in range(64 * word, min(L, 64 * word + 64)):
                filled |= U(sites[U(site)]) << U(site & 63)
            rows[i, word] = filled
        most[i], log_weights[i], increments[i] = steps, log_weight + at_start * duration, hops
