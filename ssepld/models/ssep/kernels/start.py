"""Draw rings from equilibrium."""

from __future__ import annotations

from typing import Any

import numpy as np

from ssepld.compiled.jit import kernel
from ssepld.compiled.streams import next_uniform, open_stream
from ssepld.models.base import Ints, Rows


@kernel
def scatter_particles(rows: Rows, slots: Ints, key: Any, L: int, N: int) -> None:
    """Fill each site with probability (particles left)/(sites left), which is uniform overall."""
    for i in range(len(slots)):
        stream, left = open_stream(key, np.uint64(slots[i])), N
        for word in range((L + 63) // 64):
            filled = np.uint64(0)
            for site in range(64 * word, min(L, 64 * word + 64)):
                u, stream = next_uniform(stream)
                take = u * (L - site) < left
                filled |= np.uint64(take) << np.uint64(site & 63)
                left -= take
            rows[i, word] = filled
