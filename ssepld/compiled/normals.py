"""Normal deviates by Box and Muller's method, in arithmetic that vectorises."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ssepld.compiled.jit import inlined
from ssepld.compiled.streams import U, counted_bits, exponential_of

#: Taylor's series of sin(x)/x in x², the last term first. Up to π/4 it holds 13 digits.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6, -1, -1))


@inlined
def normal_pair(start: Any, count: Any) -> Any:
    """Give pair number ``count`` of a stream. Both arguments must be ``uint64``."""
    radius = math.sqrt(2 * exponential_of(counted_bits(start, count + count)))
    bits = counted_bits(start, count + count + U(1))
    half = (np.int64(bits >> U(12)) + 0.5) * (2.0**-53 * math.pi) - math.pi / 4
    square, series = half * half, 0.0
    for term in _SINE:
        series = series * square + term
    sine = half * series
    # Twice that angle covers the right half of the circle, and the last bit chooses a half.
    cosine = 1 - 2 * sine * sine
    across = 2 * sine * math.sqrt(1 - sine * sine)
    return radius * (cosine if bits & U(1) else -cosine), radius * across
