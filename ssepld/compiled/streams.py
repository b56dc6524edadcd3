"""Keyed random streams.

No generator is ever stored. A clone's random numbers are a pure function of a 64-bit key, which
stands for the seed, the run and the interval, and of the clone's slot in the population. So any
thread or rank can evolve any clone, and a surviving line can be replayed long afterwards.

The generator is Blackman and Vigna's xoroshiro128++, seeded through SplitMix64. The functions
below work alike on one ``uint64`` and on a vector of lanes.
"""

from __future__ import annotations

import hashlib
import math
from typing import Any

import numpy as np

from ssepld.compiled.jit import inlined

U = np.uint64
_GOLDEN = U(0x9E3779B97F4A7C15)
_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)


def derive_key(*parts: int | float | str) -> int:
    """Hash plain Python values into a key. Different parts give independent streams."""
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little")


@inlined
def _scramble(z: Any) -> Any:
    z = (z ^ (z >> U(30))) * U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> U(27))) * U(0x94D049BB133111EB)
    return z ^ (z >> U(31))


@inlined
def _rotate(x: Any, bits: int) -> Any:
    return (x << U(bits)) | (x >> U(64 - bits))


@inlined
def open_stream(key: Any, slot: Any) -> Any:
    """Give the generator state of one slot. Both arguments must be ``uint64``."""
    counter = (slot + slot) * _GOLDEN + key
    return _scramble(counter), _scramble(counter + _GOLDEN)


@inlined
def next_bits(stream: Any) -> Any:
    """Give 64 random bits and the stream's next state."""
    a, b = stream
    bits = _rotate(a + b, 17) + a
    b = b ^ a
    return bits, (_rotate(a, 49) ^ b ^ (b << U(21)), _rotate(b, 28))


@inlined
def next_uniform(stream: Any) -> Any:
    """Give one float strictly between 0 and 1, and the stream's next state."""
    bits, stream = next_bits(stream)
    return (np.int64(bits >> U(12)) + 0.5) * 2.0**-52, stream


@inlined
def counted_bits(start: Any, count: Any) -> Any:
    """Give SplitMix64's draw number ``count``. No draw waits for another, so loops vectorise."""
    return _scramble(start + count * _GOLDEN)


@inlined
def exponential_of(bits: Any) -> Any:
    """Turn 64 random bits into −ln u, to 13 digits. Unlike `math.log`, this vectorises."""
    u = np.float64((np.int64(bits >> U(12)) + 0.5) * 2.0**-52)
    raw = u.view(np.int64)
    power = (raw - _ROOT_HALF) >> 52  # leaves a factor from √½ to √2
    rest = np.int64(raw - (power << 52)).view(np.float64)
    z = (rest - 1) / (rest + 1)
    y = z * z
    tail = 1 / 9 + y * (1 / 11 + y * (1 / 13 + y * (1 / 15)))
    return -power * math.log(2.0) - 2 * z * (1 + y * (1 / 3 + y * (1 / 5 + y * (1 / 7 + y * tail))))


@inlined
def next_poisson(stream: Any, mean: float) -> Any:
    """Give a Poisson number and the stream's next state, by inversion outwards from the mode."""
    mode = int(mean)
    at_mode = math.exp(mode * math.log(max(mean, 1e-300)) - mean - math.lgamma(mode + 1.0))
    while True:  # rounding can leave a sliver of probability to no count; it is then drawn again
        left, stream = next_uniform(stream)
        left -= at_mode
        above = below = at_mode
        step = 0
        while left > 0 and above > 1e-22:
            step += 1
            above *= mean / (mode + step)
            left -= above
            if left > 0 and step <= mode:
                below *= (mode - step + 1) / mean
                left -= below
                if left <= 0:
                    return mode - step, stream
        if left <= 0:
            return mode + step, stream
