"""Exponential waiting times without a logarithm, by Marsaglia and Tsang's ziggurat.

The area under e^(−x) is covered by layers of equal area. A point in a random layer lies under the
curve for sure if it lies under the layer above, as nearly all do. The method is exact.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ssepld.compiled.jit import inlined
from ssepld.compiled.streams import next_bits, next_uniform
from ssepld.models.base import Floats

_LAYERS = 256
#: Where the tail begins, which is such that the last of those layers ends at the top of the curve.
_TAIL = 7.69711747013105


def _widths() -> Floats:
    """Give each layer's width, from the bottom. The first is widened to hold the tail's area."""
    area, widths = (_TAIL + 1) * math.exp(-_TAIL), [_TAIL + 1, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _widths()
_HEIGHTS = np.exp(-_WIDTHS)


@inlined
def next_exponential(stream: Any) -> Any:
    """Give a positive number of mean 1, and the stream's next state."""
    passed = 0.0
    while True:
        bits, stream = next_bits(stream)
        layer = bits & np.uint64(_LAYERS - 1)
        above = layer + np.uint64(1)
        x = (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52 * _WIDTHS[layer]
        if x < _WIDTHS[above]:
            return passed + x, stream
        if layer == 0:  # the tail is the whole law again
            passed += _TAIL
            continue
        uniform, stream = next_uniform(stream)
        if _HEIGHTS[layer] + uniform * (_HEIGHTS[above] - _HEIGHTS[layer]) < math.exp(-x):
            return passed + x, stream
