"""Functions of a ring: its escape rate and the Fourier modes of its density."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

from ssepld.compiled.jit import kernel
from ssepld.models.base import Floats, Rows
from ssepld.models.ssep.kernels import bits


def escape_rate(rows: Rows, L: int) -> Floats:
    """Count the bonds that join a particle to a hole."""
    sites = bits.unpack(rows, L)
    return (sites != np.roll(sites, -1, axis=1)).sum(axis=1, dtype=float)


def density_modes(rows: Rows, L: int, modes: tuple[int, ...]) -> NDArray[np.complex128]:
    """Give δρ_n = Σ_j n_j·exp(−2πi·nj/L)/√L for each ring and each n in ``modes``."""
    table = _octet_table(L, modes)
    sums = np.zeros((len(rows), table.shape[2]))
    _add_octets(np.ascontiguousarray(rows).view(np.uint8), table, sums)
    return sums.view(np.complex128)


@functools.lru_cache(maxsize=8)
def _octet_table(L: int, modes: tuple[int, ...]) -> Floats:
    """Tabulate what each pattern of eight sites adds to each mode, as real and imaginary parts."""
    sites = np.arange(-(-L // 8) * 8).reshape(-1, 1, 8, 1)
    waves = np.exp(-2j * np.pi * (sites * np.array(modes) % L) / L) / np.sqrt(L)
    patterns = (np.arange(256)[:, None] >> np.arange(8)) & 1
    return np.ascontiguousarray((patterns[:, :, None] * waves).sum(axis=2)).view(float)


@kernel
def _add_octets(octets: NDArray[np.uint8], table: Floats, sums: Floats) -> None:
    for i in range(len(sums)):
        for part in range(0, table.shape[2], 2):
            real = imaginary = 0.0
            for place in range(len(table)):
                real += table[place, octets[i, place], part]
                imaginary += table[place, octets[i, place], part + 1]
            sums[i, part], sums[i, part + 1] = real, imaginary
