"""The ring as bits: site j is bit j % 64 of word j // 64, and bond j joins sites j and j + 1.

The ring functions act on lanes, for any number of words. ``top`` is the place of the last site in
the last word. Bits above it are always 0 in a ring.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssepld.compiled.jit import inlined
from ssepld.compiled.lanes import (
    any_word,
    last_word_differs,
    next_word,
    one_hot,
    popcount,
    previous_word,
    where,
)
from ssepld.models.base import Rows

U = np.uint64


def words_of(L: int) -> tuple[int, ...]:
    """Give a tuple as long as the ring has words. Its type selects the compiled kernel."""
    return (0,) * -(-L // 64)


def pack(occupancy: NDArray[Any]) -> Rows:
    """Turn rows of 0s and 1s into rings."""
    padded = np.pad(np.asarray(occupancy, np.uint8), ((0, 0), (0, -occupancy.shape[1] % 64)))
    return np.packbits(padded, axis=1, bitorder="little").view(U)


def unpack(rows: Rows, L: int) -> NDArray[np.int8]:
    """Turn rings into rows of 0s and 1s."""
    octets = np.ascontiguousarray(rows[:, : len(words_of(L))]).view(np.uint8)
    return np.unpackbits(octets, axis=1, count=L, bitorder="little").view(np.int8)


@inlined
def top_site(L: int) -> Any:
    return U((L - 1) % 64)


@inlined
def on_ring(x: Any, top: Any) -> Any:
    """Clear the bits beyond the last site."""
    return x & last_word_differs(x, ~U(0), ~U(0) >> (U(63) - top))


@inlined
def right_neighbours(ring: Any, top: Any) -> Any:
    """Put site j + 1 in the place of site j. Leaves stray bits beyond the last site."""
    return (ring >> U(1)) | (next_word(ring) << last_word_differs(ring, U(63), top))


@inlined
def active_bonds(ring: Any, top: Any) -> Any:
    """Mark the bonds that join a particle to a hole. Leaves stray bits beyond the last site."""
    return ring ^ right_neighbours(ring, top)


@inlined
def escape_rate(ring: Any, top: Any) -> Any:
    """Count the possible hops: each active bond allows exactly one."""
    return popcount(on_ring(active_bonds(ring, top), top))


@inlined
def swap_across(ring: Any, bond: Any, allowed: Any, L: int, words: Any) -> Any:
    """Swap the two sites of each lane's bond where ``allowed``. Gives the ring, and who hopped.

    A swap changes something only if the sites differ, and is then a flip of both.
    """
    if len(words) == 1:
        return _swap_within_word(ring, bond, allowed, L)
    top = top_site(L)
    left = active_bonds(ring, top) & one_hot(ring, where(allowed, bond, ~U(0)))
    right = (left << U(1)) | previous_word(left >> last_word_differs(ring, U(63), top))
    return on_ring(ring ^ left ^ right, top), any_word(left) != U(0)


@inlined
def _swap_within_word(ring: Any, bond: Any, allowed: Any, L: int) -> Any:
    """Do the same in two thirds of the operations, for a ring that fits in one word."""
    ends = where(bond == U(L - 1), U(1) << U(L - 1) | U(1), U(3) << bond)
    # The sites differ if 0 < (ends & ring) < ends. Subtracting 1 wraps 0 round, so one test does.
    hopped = ((ends & ring) - U(1) < ends - U(1)) & allowed
    return where(hopped, ring ^ ends, ring), hopped


@inlined
def occupied(rows: Any, i: int, site: int) -> Any:
    """Read one site of one ring."""
    return (rows[i, site >> 6] >> U(site & 63)) & U(1)


@inlined
def flip(rows: Any, i: int, site: int) -> None:
    """Add or remove the particle on one site of one ring."""
    rows[i, site >> 6] ^= U(1) << U(site & 63)
