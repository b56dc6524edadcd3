"""Exact continuous-time dynamics without logarithms, move lists or branches.

Give every bond a Poisson clock. In an interval the clocks ring a Poisson number of times, each
time at a uniformly random bond, whose two sites then swap. Only the order of the rings matters
for the final state, so a clone needs one Poisson number and a list of bonds, and many clones
can take their steps together. There is no time step, hence no time-step error.

The bias enters in one of two ways, which sample the same ensemble.

Weak bias
    The dynamics are unbiased, and Υ = exp(−sK) for K hops.
Strong bias
    Steps come at a rate Λ. With c = 1 − exp(−s), escape rate r and a constant r₀, each step
    multiplies the weight by f = 1 − c(r − r₀)/Λ and swaps with probability L·exp(−s)/(Λf). The mean
    step is then 1 + (W + c·r₀)/Λ for the tilted generator W, so a last factor exp(−c·r₀·Δt) makes
    the interval exp(WΔt).
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ssepld.compiled import lanes
from ssepld.compiled.jit import inlined, kernel
from ssepld.compiled.streams import derive_key, next_bits, open_stream
from ssepld.errors import InputError
from ssepld.models.base import Dynamics, Floats, Ints, Rows
from ssepld.models.ssep.kernels import bits
from ssepld.models.ssep.kernels.bits import U

#: Up to this |s|, counting hops adds less weight noise than its cheaper steps make up for.
WEAK_BIAS = 0.05
#: Steps of one clone in one interval, times words. Keeps each call short enough for Ctrl-C.
MAX_STEPS = 2e6

_LOW_HALF = U(0xFFFFFFFF)
_BATCH = 1024  # clones sorted together; small enough to stay in the first-level cache
_QUANTILE_BITS = 7


class VectorDynamics(Dynamics):
    """Uniformised, bit-packed dynamics of the SSEP."""

    def __init__(self, L: int, s: float, most_hops: int, typical_hops: float) -> None:
        self.L, self.s, self.words = L, s, bits.words_of(L)
        self.step_rate, self.drift = float(L), 0.0
        self.tilt: tuple[float, float, float] | None = None
        if abs(s) > WEAK_BIAS:
            c, hop_rate = -math.expm1(-s), L * math.exp(-s)
            # The least Λ that keeps the swap probability at or below 1 in every state.
            worst = most_hops if s > 0 else min(2, most_hops)
            self.step_rate = hop_rate + c * (worst - typical_hops)
            self.drift = -c * typical_hops
            slope = c / self.step_rate
            self.tilt = (1 + slope * typical_hops, slope, 2.0**32 * hop_rate / self.step_rate)
        self.cost = self.step_rate * len(self.words) * (1e-9 if self.tilt else 4e-10)

    def advance(
        self,
        rows: Rows,
        slots: Ints,
        key: int,
        duration: float,
        log_weights: Floats,
        increments: Floats,
    ) -> None:
        steps, order = self._count_steps(slots, key, duration)
        self._take_steps(rows, slots, key, duration, steps, order, log_weights, increments)

    def partway(
        self, row: Rows, slot: int, key: int, duration: float, times: Floats
    ) -> tuple[Rows, Floats]:
        # Given their number, the steps fall at independent uniform times, which affect nothing
        # else. So they are drawn only now, and each frame replays the steps that precede it.
        slots = np.full(len(times), slot)
        (total,), _ = self._count_steps(slots[:1], key, duration)
        clock = np.random.default_rng(derive_key(key, slot, "times"))
        steps = np.searchsorted(np.sort(clock.random(total)) * duration, times, side="right")
        rows, increments = np.tile(row, (len(times), 1)), np.empty(len(times))
        order, unused = np.arange(len(times)), np.empty(len(times))
        self._take_steps(rows, slots, key, duration, steps, order, unused, increments)
        return rows, increments

    def _count_steps(self, slots: Ints, key: int, duration: float) -> tuple[Ints, Ints]:
        longest = MAX_STEPS / (self.step_rate * len(self.words))
        if duration > longest:
            raise InputError(
                f"dt={duration:g} puts too much work into one interval at L={self.L}, "
                f"s={self.s:g}. Use dt ≤ {longest:.2g}."
            )
        return _poisson_steps(slots, U(key), *_poisson_table(self.step_rate * duration))

    def _take_steps(self, rows: Rows, slots: Ints, key: int, duration: float, *arrays: Any) -> None:
        offset = self.drift * duration
        _evolve(rows, slots, U(key), self.L, self.words, self.s, offset, self.tilt, *arrays)


@functools.lru_cache(maxsize=16)
def _poisson_table(mean: float) -> tuple[int, Ints, Ints]:
    """Tabulate a Poisson distribution, out to where its tails are below 2⁻⁶².

    Gives the least count, the cumulative probabilities in units of 2⁻⁶², and for each quantile the
    place from which to search them.
    """
    reach = 10 * math.sqrt(mean) + 20
    least = max(0, int(mean - reach))
    counts = range(least, int(mean + reach))
    log_mean = math.log(max(mean, 1e-300))
    cumulative = np.cumsum([math.exp(n * log_mean - mean - math.lgamma(n + 1)) for n in counts])
    thresholds = (cumulative / cumulative[-1] * 2.0**62).astype(np.int64)
    quantiles = np.arange(1 << _QUANTILE_BITS) << (62 - _QUANTILE_BITS)
    return least, thresholds, np.searchsorted(thresholds, quantiles, side="right")


@kernel
def _poisson_steps(
    slots: Ints, key: Any, least: int, thresholds: Ints, entry: Ints
) -> tuple[Ints, Ints]:
    """Draw each clone's number of steps, and an order that puts similar numbers side by side.

    Lanes wait for the slowest among them, so sorting by quantile saves most of that idle time.
    """
    n = len(slots)
    steps, order = np.empty(n, np.int64), np.empty(n, np.int64)
    draws, starts = np.empty(_BATCH, np.int64), np.empty(len(entry) + 1, np.int64)
    for first in range(0, n, _BATCH):
        size = min(_BATCH, n - first)
        for i in range(size):
            draws[i] = next_bits(open_stream(key, U(slots[U(first + i)])))[0] >> U(2)
        for quantile in range(len(starts)):
            starts[quantile] = 0
        for i in range(size):
            quantile = draws[i] >> (62 - _QUANTILE_BITS)
            starts[quantile + 1] += 1
            place = entry[quantile]
            place += thresholds[place] <= draws[i]  # nearly always the only move; not a branch
            while thresholds[place] <= draws[i]:
                place += 1
            steps[first + i] = least + place
        for quantile in range(1, len(starts)):
            starts[quantile] += starts[quantile - 1]
        for i in range(size):
            quantile = draws[i] >> (62 - _QUANTILE_BITS)
            order[first + starts[quantile]] = first + i
            starts[quantile] += 1
    return steps, order


@inlined
def _steps_per_half(words: Any, tilt: Any) -> int:
    """Say how many bonds to take from 32 random bits.

    Bonds are the leading base-L digits of a 32-bit fraction. Taking at most 18 bits' worth leaves
    the bond rates equal to a few parts in 10⁶. A tilted step needs the remainder for itself.
    """
    if tilt is not None or len(words) > 4:
        return 1
    return 3 if len(words) == 1 else 2


@inlined
def _step(walk: Any, fraction: Any, L: int, words: Any, tilt: Any, running: Any) -> Any:
    """Ring one bond in each running lane. Gives the walk and what is left of the fraction."""
    ring, hops, weight = walk
    scaled = fraction * (U(L) & _LOW_HALF)  # both below 2³², which makes the product cheap
    bond, fraction = scaled >> U(32), scaled & _LOW_HALF
    allowed = running
    if tilt is not None:
        intercept, slope, threshold = tilt
        factor = intercept - slope * bits.escape_rate(ring, bits.top_site(L))
        weight = lanes.where(running, weight * factor, weight)
        allowed &= fraction * factor < threshold
    ring, hopped = bits.swap_across(ring, bond, allowed, L, words)
    return (ring, lanes.where(hopped, hops + 1.0, hops), weight), fraction


@inlined
def _burst(walk: Any, draw: Any, L: int, words: Any, tilt: Any, done: int, wanted: Any) -> Any:
    """Take all the steps that one 64-bit draw pays for. ``wanted`` is None if no lane ends."""
    per_half = _steps_per_half(words, tilt)
    for half in range(2):
        fraction = (draw >> U(32 * half)) & _LOW_HALF
        for digit in range(per_half):
            running = (draw & U(0)) | U(1)
            if wanted is not None:
                running = U(done + half * per_half + digit) < wanted
            walk, fraction = _step(walk, fraction, L, words, tilt, running)
    return walk


@inlined
def _rescale(walk: Any, doublings: Any) -> Any:
    """Move the weight's binary exponent into an integer, so that it cannot overflow."""
    ring, hops, weight = walk
    pattern = lanes.reinterpret(weight)
    exponent = (pattern >> U(52)) - U(1023)
    return (ring, hops, lanes.reinterpret(pattern - (exponent << U(52)))), doublings + exponent


@kernel
def _evolve(
    rows: Rows,
    slots: Ints,
    key: Any,
    L: int,
    words: Any,
    s: float,
    offset: float,
    tilt: Any,
    steps: Ints,
    order: Ints,
    log_weights: Floats,
    increments: Floats,
) -> None:
    n, per_draw = len(slots), 2 * _steps_per_half(words, tilt)
    exponents = np.empty(n, np.int64)
    for first in range(0, n, lanes.WIDTH):
        clones = lanes.gather(order, lanes.lane_numbers(first, n))
        _, stream = next_bits(open_stream(key, lanes.gather(slots, clones)))  # spent on `steps`
        wanted = lanes.gather(steps, clones)
        fewest, most = lanes.extremes(wanted)
        doublings = zero = clones & U(0)
        walk = (lanes.gather_words(rows, clones, words), zero + 0.0, zero + 1.0)
        done = 0
        while done + per_draw <= fewest:
            draw, stream = next_bits(stream)
            walk = _burst(walk, draw, L, words, tilt, done, None)
            if tilt is not None:
                walk, doublings = _rescale(walk, doublings)
            done += per_draw
        while done < most:
            draw, stream = next_bits(stream)
            walk = _burst(walk, draw, L, words, tilt, done, wanted)
            if tilt is not None:
                walk, doublings = _rescale(walk, doublings)
            done += per_draw
        ring, hops, weight = walk
        lanes.scatter(rows, clones, ring)
        lanes.scatter(increments, clones, hops)
        if tilt is not None:
            lanes.scatter(log_weights, clones, weight)
            lanes.scatter(exponents, clones, doublings)
    for i in range(n):
        if tilt is None:
            log_weights[i] = -s * increments[i]
        else:
            log_weights[i] = math.log(log_weights[i]) + math.log(2.0) * exponents[i] + offset
